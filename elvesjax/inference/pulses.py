"""What the draws say of the pulses: their number, times and currents, and why there are rings."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from elvesjax.model.posterior import Derived, Posterior
from elvesjax.parts.part import Values
from elvesjax.parts.waveform import OnePulse
from elvesjax.priors.quantiles import quantiles
from elvesjax.results.result import Pulse, RecoveredWaveform
from elvesjax.utils.compiling import in_float32, lean_jit, on_host

Draws = Mapping[str, Float[np.ndarray, " draw"]]
Counts = Int[np.ndarray, " draw"]
PerPulse = Float[np.ndarray, "draw pulse"]

CANNOT_TELL = "cannot tell"
_CONFIDENT = 0.9
_FAINTEST_ECHO, _SHORTEST_GAP = 0.15, 15.0  # reflection coefficient and µs that make a ring
_WAVEFORMS, _TIMES = 80, 160


def _emitted(waveform: OnePulse, draws: Values, edges: Any) -> Any:
    def one(values: Values, own: Any) -> Any:
        delays, energies = waveform.train(values)
        return energies @ waveform.shape(values).emitted(own - delays[:, None])

    return jax.vmap(one)(draws, edges)


_emitted_energy = lean_jit(_emitted, seldom=True)


def _trains(draws: Draws, counts: Counts) -> tuple[PerPulse, PerPulse]:
    """Each pulse's time and energy. One that a draw does not have lies at infinity."""
    later = [n for n in range(2, 1 + len(draws)) if f"gap_{n}" in draws]
    times = np.cumsum([draws["t0"], *(draws[f"gap_{n}"] for n in later)], axis=0).T
    energies = np.transpose([np.ones(len(counts)), *(draws[f"energy_{n}"] for n in later)])
    present = np.arange(times.shape[1]) < counts[:, None]
    return np.where(present, times, np.inf), energies * present


def ring_causes(
    posterior: Posterior, draws: Draws, counts: Counts, derived: Derived
) -> dict[str, Any]:
    """The posterior and the prior probability of each cause of rings, and the verdict.

    An echo that is faint, or that follows too closely to make a ring of its own, counts as edges.
    """
    echo = (draws["reflection"] > _FAINTEST_ECHO) & (derived.echo_gap > _SHORTEST_GAP)
    causes = {
        "edges": (counts == 1) & ~echo,
        "reflection": (counts == 1) & echo,
        "pulses": counts > 1,
    }
    chances = {name: float(np.mean(own)) for name, own in causes.items()}
    prior, levels, summaries = (
        posterior.model.prior,
        (np.arange(400) + 0.5) / 400,
        posterior.summaries,
    )
    per_km = np.median(summaries.shares @ summaries.geometry.echo_gap)
    loud = np.mean(quantiles(prior["reflection"], levels) > _FAINTEST_ECHO)
    apart = loud * np.mean(per_km * quantiles(prior["h0"], levels) > _SHORTEST_GAP)
    one, best = posterior.model.waveform.pulse_prior[0], max(chances, key=chances.__getitem__)
    return {
        "verdict": best if chances[best] >= _CONFIDENT else CANNOT_TELL,
        "ring_probabilities": chances,
        "ring_prior": dict(zip(causes, (one * (1 - apart), one * apart, 1 - one), strict=True)),
    }


def recovered_train(
    posterior: Posterior, draws: Draws, counts: Counts, derived: Derived
) -> tuple[RecoveredWaveform, Float[np.ndarray, " draw"], dict[str, Any]]:
    """The waveform with the likeliest number of pulses, draws of the strongest one's time, and
    diagnostics. In a draw with another number, the pulse that is nearest to that one stands for it.
    """
    waveform, (times, energies) = posterior.model.waveform, _trains(draws, counts)
    chances = np.bincount(counts, minlength=times.shape[1] + 1)[1:] / len(counts)
    count = int(chances.argmax()) + 1
    likeliest = np.flatnonzero(counts == count)
    own_times, own_energies = times[likeliest, :count], energies[likeliest, :count]
    strongest = int(np.median(own_energies, axis=0).argmax())
    nearest = np.abs(times - np.median(own_times[:, strongest])).argmin(axis=1)
    after = own_times - own_times[:, [strongest]]
    shares = np.median(own_energies / own_energies[:, [strongest]], axis=0)
    pulses = tuple(
        Pulse(*map(float, row))
        for row in zip(np.median(after, 0), after.std(0), shares, strict=True)
    )

    rows, lags = (
        np.resize(likeliest[:: max(len(likeliest) // _WAVEFORMS, 1)], _WAVEFORMS),
        posterior.summaries.lags,
    )
    edges = np.linspace(lags[0], lags[-1], _TIMES + 1) - np.median(
        derived.delay[likeliest] - after[:, 0]
    )
    chosen = {name: draws[name][rows] for name in waveform.names} | {"pulses": counts[rows]}
    since = edges + times[rows, strongest, None] - times[rows, :1]
    power = np.maximum(np.diff(on_host(_emitted_energy(*in_float32((waveform, chosen, since))))), 0)
    power /= power.sum(axis=1, keepdims=True) + 1e-30
    diagnostics = {
        "pulses": count,
        "pulse_probabilities": chances.tolist(),
        "pulse_prior": list(waveform.pulse_prior),
    }
    if "peak_current" in draws:
        currents = draws["peak_current"][likeliest, None] * derived.currents[likeliest, :count]
        diagnostics |= {
            "pulse_currents": np.median(currents, 0).tolist(),
            "pulse_currents_sd": currents.std(0).tolist(),
        }
    recovered = RecoveredWaveform(
        (edges[1:] + edges[:-1]) / 2, power / (np.median(power, axis=0).max() or 1), pulses
    )
    return recovered, times[np.arange(len(times)), nearest], diagnostics

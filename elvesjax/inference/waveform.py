"""What a result says of the free current: its waveform, its pulses, and t0 and the peak."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from elvesjax.models.reference import Reference
from elvesjax.models.valleys import Fit
from elvesjax.models.waveform import LOOSENING, Powers
from elvesjax.pulses.evidence import TrainFit, fit_trains
from elvesjax.pulses.linear import linear_near
from elvesjax.pulses.trains import MOST_PULSES, pulse_energies, pulse_times
from elvesjax.results.result import Pulse, RecoveredWaveform, Result

Modes = Float[np.ndarray, "draw mode"]

_WAVEFORMS = 80


def _pulses(train: TrainFit) -> tuple[tuple[Pulse, ...], np.ndarray]:
    """The pulses as the strongest one sees them, and draws of that one's time."""
    times, energies = pulse_times(train.train), pulse_energies(train.train)
    strongest, drawn = int(np.argmax(energies)), pulse_times(train.draws)
    errors = np.std(drawn - drawn[:, [strongest]], axis=0)
    columns = (times - times[strongest], errors, energies / energies[strongest])
    return tuple(Pulse(*map(float, row)) for row in np.transpose(columns)), drawn[:, strongest]


def _waveforms(reference: Reference, modes: Modes, random: np.random.Generator) -> Powers:
    """The best non-negative waveform for data with fresh noise, which scatters as the posterior.

    Their prior is the likeliest one, and not the looser one of the geometry.
    """
    waveform, size = reference.host.waveform, reference.host.grid.lags
    assert waveform is not None
    spread = reference.host.likelihood.inverse[:size].astype(float)
    precision = np.linalg.inv(spread @ spread.T)
    root = np.linalg.cholesky(precision + (LOOSENING**2 - 1) * np.eye(size))
    pulls = np.linalg.solve(root, precision @ modes[:, :size].T).T
    design = root.T @ waveform.whitening
    pulls += random.standard_normal(pulls.shape)
    return np.array([nnls(design, pull, maxiter=30 * size)[0] for pull in pulls])


def with_waveform(result: Result, fit: Fit, modes: Modes, random: np.random.Generator) -> Result:
    """`modes` are the best ones for each of the result's draws, whose t0 is that of knot 0."""
    reference, host, count = fit.reference, fit.reference.host, len(modes)
    linear = linear_near(reference, fit.optima[0].point, ())
    train = fit_trains(linear, range(1, MOST_PULSES + 1), random)[0]
    (pulses, moments), chosen = _pulses(train), random.integers(len(train.draws), size=count)
    powers = _waveforms(reference, modes[random.choice(count, _WAVEFORMS)], random)
    times = reference.knots.times - np.median(moments)
    recovered = RecoveredWaveform(times, powers / (np.median(powers, axis=0).max() or 1), pulses)

    draws = dict(result.draws)
    draws["t0"] = draws["t0"] + moments[chosen]
    peak_sd = np.linalg.norm(host.peak_modes @ host.likelihood.inverse)
    draws["peak"] = np.abs(draws["peak"] + peak_sd * random.standard_normal(count))
    # A real elve never gets the fit of one pulse, so give the edges where that would have done.
    if host.scene.flight and len(pulses) == 1 and train.edges == ("gaus", "gaus"):
        draws["tau_r"], draws["tau_d"] = np.exp(train.draws[chosen, :2]).T
    diagnostics = {**result.diagnostics, "pulses": len(pulses), "likelihood": "pooled_gaussian"}
    return replace(result, draws=draws, current="free", waveform=recovered, diagnostics=diagnostics)

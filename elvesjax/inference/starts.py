"""Elves to start a fit from, made of the ring finder's geometry and the stacked light curve."""

import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d

from elvesjax.detection.ring import Ring
from elvesjax.models.nuisance import as_curves
from elvesjax.models.passage import (
    passage_slopes,
    passage_times,
    pixel_angle,
    ring_light,
    smear,
    stacked_light,
)
from elvesjax.models.problem import Problem, Solution
from elvesjax.models.scene import Elve
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere
from elvesjax.physics.current import Current, Waveform, emitted_energy
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.priors.prior import Prior
from elvesjax.utils.compiling import lean_jit

_STEP, _BINS = 4.0, 256  # µs, and bins of the stacked curve
_USUAL_HEIGHT = 89.0  # km, of the light in the default ionosphere
_TAUS = 7  # values tried for each edge
_HEIGHTS = (0.15, 0.3, 0.45, 0.6, 0.75, 0.95)  # shares of the range of h0
_REFLECTIONS = (0.3, 0.6, 0.9)


@partial(lean_jit, seldom=True)
def _pulses(current: Current, tau_r: Array, tau_d: Array) -> Float[Array, "pulse bin"]:
    edges = (np.arange(_BINS + 1) - _BINS // 2 - 0.5) * _STEP
    energy = emitted_energy(current, Parameters(tau_r=tau_r, tau_d=tau_d), jnp.asarray(edges))
    return energy[:, 1:] - energy[:, :-1]


def _within(prior: Prior, name: str, value: float) -> float:
    return float(np.clip(value, prior[name].low, prior[name].high))


def ring_elve(problem: Problem, ring: Ring) -> dict[str, float]:
    """The ring finder's geometry, with no echo, and the middle of the prior for all else."""
    prior, middles = problem.prior, {}
    for name in (name for name in problem.names if name in prior):
        own = prior[name]
        middle = np.sqrt(own.low * own.high) if own.logarithmic else (own.low + own.high) / 2
        middles[name] = own.normal[0] if own.normal else middle
    he = _within(prior, "he", ring.he)
    blur = 0.4 if problem.free else 0.7  # a free waveform can add width, but not take it away
    guesses = {"he": he, "h0": he - ring.height, "psf": blur * problem.event.camera.psf}
    guesses |= {
        "alpha0": 45.0,
        "reflection": 0.05,
        "layer_sigma": 1.0,
        "halo": 0.05,
        "linearity": 0.5,
    }
    guesses["h_prime"] = he + float(Ionosphere().h_prime) - _USUAL_HEIGHT
    kept = {name: _within(prior, name, value) for name, value in guesses.items() if name in prior}
    return middles | kept | {"x0": ring.x0, "y0": ring.y0, "t0": ring.t0}


def first_solution(problem: Problem, elve: Elve) -> Solution:
    """The elve, as bright as the event. The free current starts as the ring's own light curve."""
    event, source = problem.event, None
    if problem.free:
        times, light = ring_light(event, passage_times(elve, event.camera), problem.lit)
        edges = np.append(times, 2 * times[-1] - times[-2]) - event.camera.frame_length / 2
        source = Waveform(edges, np.maximum(light / light.max(), 0))
    unit = problem.plain_signal(Solution({**elve, "strength": 1.0}, source))
    unit = unit[:, : len(event.values)] * as_curves(event.valid)
    # By the lit pixels' sums, which a wrong axis or time hardly changes.
    sums = [problem.lit @ each.sum(axis=1) for each in (as_curves(event.excess), unit)]
    scale = max(sums[0], 1e-3 * float(event.noise.max())) / max(sums[1], 1e-12)
    source = source and Waveform(source.times, scale * source.power)
    return Solution({**elve, "strength": scale}, source)


def pulse_starts(problem: Problem, ring: Ring) -> list[dict[str, float]]:
    """The best pulse for each of a few heights of the source, best first. The axis is a guess."""
    event, prior, base = problem.event, problem.prior, ring_elve(problem, ring)
    camera, he, psf, lit = event.camera, base["he"], base["psf"], problem.lit
    passage = passage_times(base, camera)
    signal, weight = (each[:-1] for each in stacked_light(event, passage, lit, _STEP, _BINS // 2))

    ranges = [
        (max(prior[name].low, 0.5), max(prior[name].high, 0.5)) for name in ("tau_r", "tau_d")
    ]
    taus = np.array(list(itertools.product(*(np.geomspace(*each, _TAUS) for each in ranges))))
    pulses = np.asarray(
        _pulses(problem.scene.current, *taus.T[..., None].astype(np.float32)), float
    )
    steepest = 3 * np.deg2rad(pixel_angle(camera)) * 400 / LIGHT_SPEED
    blur = smear(min(lit @ passage_slopes(passage, camera), steepest), camera, psf)
    pulses = gaussian_filter1d(pulses, max(blur / _STEP, 0.5), axis=1)

    spectra, frequencies = np.fft.rfft(pulses), np.fft.rfftfreq(_BINS, _STEP)
    starts = []
    for h0 in np.unique(np.interp(_HEIGHTS, [0, 1], [prior["h0"].low, prior["h0"].high])):
        own = base | {"h0": h0, "he": _within(prior, "he", (ring.height + h0 + he) / 2)}
        direct = passage_times(own, camera)
        gap = lit @ (passage_times(own | {"h0": -h0}, camera) - direct)
        echoes = np.clip(_REFLECTIONS, prior["reflection"].low, prior["reflection"].high)
        echo = 1 + echoes[:, None, None] ** 2 * np.exp(-2j * np.pi * frequencies * gap)
        shapes = np.fft.irfft(spectra * echo)
        match, size = (
            np.fft.irfft(np.fft.rfft(curve) * np.fft.rfft(each).conj())
            for curve, each in ((signal, shapes), (weight, shapes**2))
        )
        gains = np.maximum(match, 0) ** 2 / (size + 0.01 * size.max(axis=-1, keepdims=True))
        strength, pulse, shift = np.unravel_index(np.argmax(gains), gains.shape)
        lag = ((shift + _BINS // 2) % _BINS - _BINS // 2) * _STEP
        own |= {"tau_r": taus[pulse, 0], "tau_d": taus[pulse, 1], "reflection": echoes[strength]}
        own["t0"] += lag + lit @ (passage - direct)
        starts.append((gains.max(), own))
    return [own for _, own in sorted(starts, key=lambda start: -start[0])]

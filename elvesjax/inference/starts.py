"""Points to start a fit from. They only propose: the posterior does not depend on them."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.model.posterior import Posterior
from elvesjax.samplers.density import Point
from elvesjax.samplers.levenberg_marquardt import Linearised

# Tilts and azimuths that cover the dipole's directions, about 35° apart.
_AXES = [(3, 0), *product([40], range(0, 360, 60)), *product([78], range(15, 360, 45))]
_GLOWS = (
    {"linearity": 0.02, "peak_current": 130},
    {"linearity": 0.02, "peak_current": 280},
    {"linearity": 0.97},
)
_HEIGHTS = np.array(
    [[0.13, 0.2, 0.28], [0.36, 0.44, 0.52], [0.6, 0.7, 0.8], [0.86, 0.92, 0.97]]
)  # of the range of h0
_REFLECTIONS = (0.55, 0.9)
_SHAPES = (
    (2.5, 5, 0.5),
    (4, 12, 0.7),
    (8, 9, 0.7),
    (7, 24, 0.02),
    (16, 30, 0.02),
    (28, 14, 0.02),
)  # τr, τd, tail
_SLOW = 35.0  # µs of rise and decay together
_LIGHT_ABOVE_H_PRIME = 3.5  # km
_SUBSTEPS = 3  # times that are tried for a pulse, in each step of lag
_SHORTEST_GAP = 16.0  # µs
_STACK_ERROR = 0.015  # of the ring's light curve, over its peak
_PER_PULSE, _PER_LOG_MISFIT = 5.0, 15.0  # nats, for ranking trains by that curve alone


class Start(NamedTuple):
    point: Point
    pulses: int


def ring_start(posterior: Posterior) -> Start:
    """The ring finder's geometry, with the other parameters at likely values."""
    ring, coordinates, camera = posterior.ring, posterior.coordinates, posterior.model.camera
    values = {
        "x0": ring.x0,
        "y0": ring.y0,
        "he": ring.he,
        "h0": max(ring.h0, 0.7),
        "alpha0": 3,
        "phi0": 0,
    }
    values |= {
        "h_prime": ring.he - _LIGHT_ABOVE_H_PRIME,
        "layer_sigma": 1.5,
        "psf": 0.65 * camera.psf,
    }
    if not coordinates.forms.passage:
        values["t0"] = posterior.summaries.origins[-1] if coordinates.forms.arrival else ring.t0
    return Start(coordinates.moved(np.zeros(len(coordinates.names)), **values), 1)


def pattern_starts(posterior: Posterior, start: Start) -> list[list[Start]]:
    """Other dipoles and glows, in families: for each law, upright and tilted. Real air leads."""
    move, has_laws = posterior.coordinates.moved, "linearity" in posterior.coordinates.names
    families = []
    for glows in (_GLOWS[:2], _GLOWS[2:]) if has_laws else (({},),):
        for axes in (_AXES[:1], _AXES[1:7], _AXES[7:]):
            points = (
                move(start.point, alpha0=a, phi0=p, **g) for (a, p), g in product(axes, glows)
            )
            families.append([Start(point, start.pulses) for point in points])
    return families


def other_law(posterior: Posterior, optimum: Linearised) -> list[Start]:
    """The same dipole under the paper's glow if it has real air's, and the other way round."""
    coordinates = posterior.coordinates
    if "linearity" not in coordinates.names or posterior.model.prior["linearity"].fixed:
        return []
    is_linear = posterior.values_at(optimum.point, optimum.label)["linearity"] > 0.5
    return [
        Start(coordinates.moved(optimum.point, **_GLOWS[0 if is_linear else -1]), optimum.label)
    ]


def opposite(posterior: Posterior, optimum: Linearised, least_tilt: float = 45.0) -> list[Start]:
    """A level dipole is the same as its opposite, which lies far away in the coordinates."""
    values = posterior.values_at(optimum.point, optimum.label)
    turned = posterior.coordinates.moved(
        optimum.point, alpha0=values["alpha0"], phi0=values["phi0"] + 180
    )
    return [Start(turned, optimum.label)] if values["alpha0"] > least_tilt else []


def _trains(
    curves: Float[np.ndarray, "trial lag"], posterior: Posterior, most: int
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For 1 to `most` copies of each curve: the shifts and sizes that fit the ring's light curve.

    It is a matching pursuit in which each pulse is placed anew in turn. Also returns the misfits.
    """
    summaries, (count, lags) = posterior.summaries, curves.shape
    stack, precision = summaries.stack
    root = np.sqrt(precision / (1 + precision * (_STACK_ERROR * stack.max()) ** 2)).astype("f4")
    fine = np.fft.irfft(np.fft.rfft(curves), _SUBSTEPS * lags).astype("f4")
    places = np.arange(_SUBSTEPS * lags)
    shifts = places - fine.argmax(axis=1)[:, None]  # which put the curve's peak at each place
    index = _SUBSTEPS * np.arange(lags) - shifts[..., None]
    rows = np.arange(count)
    basis = (
        _SUBSTEPS
        * np.pad(fine, ((0, 0), (1, 1)))[rows[:, None, None], index.clip(-1, len(places)) + 1]
        * root
    )
    norms = np.sum(basis**2, axis=-1)
    norms += 1e-3 * norms.max() + 1e-30
    chosen, sizes = np.full((count, most), -(10**6)), np.zeros((count, most))
    left, found = np.tile(root * stack, (count, 1)).astype("f4"), []
    for pulses in range(1, most + 1):
        for pulse in [pulses - 1, *list(range(pulses)) * 3 * (pulses > 1)]:
            left += sizes[:, pulse, None] * basis[rows, chosen[:, pulse].clip(0)]
            chosen[:, pulse] = -(10**6)
            apart = np.abs(places - chosen[..., None]).min(axis=1) * summaries.step / _SUBSTEPS
            match = np.maximum((basis @ left[..., None])[..., 0], 0)
            chosen[:, pulse] = best = np.argmax(
                np.where(apart < _SHORTEST_GAP, -1, match**2 / norms), axis=1
            )
            sizes[:, pulse] = (match / norms)[rows, best]
            left -= sizes[:, pulse, None] * basis[rows, best]
        times = shifts[rows[:, None], chosen[:, :pulses]] * summaries.step / _SUBSTEPS
        found.append((times, sizes[:, :pulses] + 1e-3, np.sum(left**2, axis=1)))
    return found


def waveform_starts(posterior: Posterior, start: Start, own_shape: bool) -> list[Start]:
    """Other echoes, shapes and trains, ranked by the light curve of the whole ring.

    It gives the best for each band of heights, and for each number of pulses up to one more. That
    curve has lost some of a slow pulse to the other light, so the best slow one is given too.
    """
    coordinates, h0 = posterior.coordinates, posterior.model.prior["h0"]
    echoes = [
        (0, {}),
        (1, {"h0": h0.low + 0.7, "reflection": 0.6}),
        (2, {"h0": (h0.low + h0.high) / 3, "reflection": 0.1}),
    ]
    for band, shares in enumerate(_HEIGHTS, 3):
        heights = h0.low + shares * (h0.high - h0.low)
        echoes += [(band, {"h0": h, "reflection": r}) for h, r in product(heights, _REFLECTIONS)]
    shapes = [
        {"tau_r": r, "tau_d": d, "rise_tail": t, "decay_tail": t, "decay_light": 0}
        for r, d, t in _SHAPES
    ]
    shapes = [{}, *shapes] if own_shape else shapes
    trials = np.array(
        [coordinates.moved(start.point, **e, **s) for (_, e), s in product(echoes, shapes)]
    )
    bands = np.repeat([band for band, _ in echoes], len(shapes))
    curves = np.nan_to_num(posterior.evaluate(trials, np.ones(len(trials), int)).derived.curve)
    trains = _trains(curves, posterior, len(posterior.model.waveform.pulse_prior))
    misfits = np.array([misfit for *_, misfit in trains]) + len(posterior.summaries.lags) / 2
    scores = _PER_LOG_MISFIT * np.log(misfits) + _PER_PULSE * np.arange(len(trains))[:, None]
    best = int(scores.min(axis=1).argmin())
    counts = np.arange(len(trains))[:, None]
    families = [
        (abs(counts - best) == 0) & (bands >= 0),
        *((bands == band) & (counts >= 0) for band in np.unique(bands)),
    ]
    families += [(counts == count) & (bands >= 0) for count in range(best + 2)]
    lengths = [shape.get("tau_r", 0) + shape.get("tau_d", 0) for shape in shapes]
    slow = np.tile(lengths, len(echoes)) > _SLOW
    families += [(counts == 0) & slow & (bands == 0), (counts == 0) & slow, (counts == best) & slow]
    picks = dict.fromkeys(
        int(np.argmin(np.where(own, scores, np.inf))) for own in families if own.any()
    )
    starts = []
    for count, trial in (divmod(pick, len(trials)) for pick in picks):
        times, sizes = (each[trial] for each in trains[count][:2])
        times, sizes = times[order := np.argsort(times)], sizes[order]
        later = {f"gap_{n}": max(gap, _SHORTEST_GAP) for n, gap in enumerate(np.diff(times), 2)}
        later |= {
            f"energy_{n}": np.clip(size / sizes[0], 0.085, 12)
            for n, size in enumerate(sizes[1:], 2)
        }
        point = coordinates.shifted(trials[trial], t0=times[0], peak=np.log(sizes[0]))
        point[coordinates.indices(*posterior.model.waveform.unused(count + 1))] = 0
        starts.append(Start(coordinates.moved(point, **later), count + 1))
    return starts

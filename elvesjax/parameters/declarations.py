"""Every quantity that a prior or a result can name, each declared once.

Priors, samplers, result files, the command line and reports iterate over `DECLARATIONS`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

from elvesjax.errors import UsageError, unknown_name

# `elve` is the paper's model, and the next five groups belong to other parts of a `Model`. A
# `stand_in` can replace a parameter in a prior, and a `derived` quantity is only reported.
Part = Literal["elve", "optics", "ionosphere", "glow", "air", "train", "stand_in", "derived"]
MOST_PULSES = 5
Entry = float | Mapping[str, Any] | None  # a marginal, as a prior file writes it


class Declaration(NamedTuple):
    """What a quantity means, which values are possible, and how it is inferred."""

    description: str
    unit: str
    low: float
    high: float
    part: Part = "elve"
    prior: Entry = None  # by default; None where a stand-in or the camera supplies it
    scale: float = 1.0  # the change that alters the signal by a fair part of itself
    logarithmic: bool = False  # samplers then work with its logarithm, and `scale` is of that
    nonlinear: bool = False  # the signal may bend within its posterior, however narrow that is
    least_start: float = -math.inf  # the signal goes as its square, so a fit would stick at 0
    of_pulse: bool = False  # the free current has no use for it, or no prior on it
    usual: bool = False  # a corner plot shows it unless told otherwise
    reported: bool = True  # results hold its draws


def _uniform(low: float, high: float, **more: Any) -> dict[str, Any]:
    return {"uniform": [low, high], **more}


def _normal(mean: float, sd: float) -> dict[str, Any]:
    return {"normal": [mean, sd]}


def _log_uniform(low: float, high: float) -> dict[str, Any]:
    return {"log_uniform": [low, high]}


# fmt: off
DECLARATIONS = {
    "x0": Declaration("position along x", "km", -1000, 1000, scale=5, usual=True),
    "y0": Declaration("position along y", "km", -1000, 1000, scale=5, usual=True),
    "z0": Declaration("position along z", "km", -100, 40, "derived"),
    "h0": Declaration(
        "altitude of the discharge", "km", 0, 40,
        prior=_uniform(0, 20), scale=5, nonlinear=True, usual=True),
    "he": Declaration(
        "altitude of the emitting layer", "km", 60, 130,
        prior=_uniform(80, 100), scale=5, usual=True),
    "alpha0": Declaration(
        "tilt from the vertical", "deg", 0, 180,
        prior=_uniform(0, 90, near_low=[0.15, 12]),
        scale=30, nonlinear=True, usual=True),
    "phi0": Declaration(
        "azimuth of the tilt", "deg", -360, 360,
        prior=_uniform(0, 360), scale=30, nonlinear=True, usual=True),
    "tau_r": Declaration(
        "rise time of the current", "µs", 0.1, 500,
        prior=_log_uniform(2, 40), scale=0.5, logarithmic=True, of_pulse=True, usual=True),
    "tau_d": Declaration(
        "decay time of the current", "µs", 0.1, 500,
        prior=_log_uniform(4, 60), scale=0.5, logarithmic=True, of_pulse=True, usual=True),
    "t0": Declaration("time of the current's peak", "µs", -1e6, 1e6, scale=15, of_pulse=True),
    "psf": Declaration("blur of the optics", "deg", 0, 5, prior=_uniform(0.3, 1.3), scale=0.4),
    "reflection": Declaration(
        "reflection coefficient of the ground", "", 0, 1,
        prior=_uniform(0, 1, near_low=[0.15, 0.1]), scale=0.5, nonlinear=True, least_start=0.05),
    "peak": Declaration(
        "signal in the brightest bin", "counts", 0, 1e7,
        prior=_log_uniform(2, 150), scale=0.5, logarithmic=True, of_pulse=True),
    "layer_sigma": Declaration(
        "thickness (σ) of the emitting layer", "km", 0, 8,
        prior=0, scale=3, nonlinear=True, least_start=0.3, usual=True),

    "tilt_x": Declaration("lean of the optical axis towards x", "deg", -30, 30, "optics", scale=2),
    "tilt_y": Declaration("lean of the optical axis towards y", "deg", -30, 30, "optics", scale=2),
    "orbit": Declaration("height of the camera", "km", 150, 2000, "optics", scale=15),
    "halo": Declaration(
        "share of the light in the blur's halo", "", 0, 0.9, "optics",
        prior=_uniform(0, 0.4), scale=0.3),
    "halo_width": Declaration(
        "σ of the blur's halo", "deg", 0, 10, "optics", prior=_normal(1.7, 0.25), scale=1),
    "psf_growth": Declaration(
        "blur at the corners over that on the axis", "", 0.5, 4, "optics",
        prior=_normal(1.4, 0.3), scale=1),
    "flattening": Declaration(
        "share of the cos⁴γ fall-off that a flat field took out", "", -1, 2, "optics",
        prior=_normal(0.6, 0.45), scale=2),
    "distortion": Declaration(
        "share of the measured distortion of the sight lines", "", -1, 2, "optics",
        prior=0, scale=5),

    "peak_current": Declaration(
        "peak current of the equivalent return stroke", "kA", 20, 1000, "ionosphere",
        prior=_log_uniform(50, 450), scale=0.4, logarithmic=True, nonlinear=True, usual=True),
    "h_prime": Declaration(
        "reference height of the D region (Wait's h′)", "km", 70, 100, "ionosphere",
        prior=_uniform(78, 92), scale=3),
    "beta": Declaration(
        "sharpness of the D region (Wait's β)", "1/km", 0.2, 1.2, "ionosphere",
        prior=_uniform(0.35, 0.9), scale=0.3, nonlinear=True),
    "linearity": Declaration(
        "glow law, from the full-wave one (0) to the paper's (1)", "", -0.5, 1.5, "ionosphere",
        prior=_uniform(0, 1.05, near_low=[0.35, 0.05]), scale=0.3, nonlinear=True),
    "delay_slope": Declaration(
        "error of the glow's timing, in proportion to range", "µs", -20, 20, "ionosphere",
        prior=_normal(0, 0.7), scale=10, reported=False),
    "delay_bend": Declaration(
        "error of the glow's timing, even in range", "µs", -20, 20, "ionosphere",
        prior=_normal(0, 1), scale=10, reported=False),
    "delay_ripple": Declaration(
        "error of the glow's timing, odd in range", "µs", -20, 20, "ionosphere",
        prior=_normal(0, 1), scale=10, reported=False),

    "lopsided_x": Declaration(
        "geomagnetic lopsidedness of the glow towards x; 1 in the tropics", "", -4, 4, "glow",
        prior=_normal(0, 0.7), reported=False),
    "lopsided_y": Declaration(
        "geomagnetic lopsidedness of the glow towards y; 1 in the tropics", "", -4, 4, "glow",
        prior=_normal(0, 0.7), reported=False),
    "afterglow": Declaration(
        "decay time of the air's light near the source", "µs", 0, 40, "glow",
        prior=_uniform(1, 12), scale=4, reported=False),
    "echo_gain": Declaration(
        "ln of the echo's light over the law's", "", -5, 5, "glow",
        prior=_normal(0, 0.3), scale=1.5, reported=False),
    "echo_slope": Declaration(
        "the same, in proportion to range", "", -5, 5, "glow",
        prior=_normal(0, 0.4), scale=2, reported=False),
    "echo_delay": Declaration(
        "delay of the echo's light behind the law's", "µs", -20, 20, "glow",
        prior=_normal(0, 1.2), scale=6, reported=False),
    "law_error": Declaration(
        "error of the glow law's current, in its σ", "", -6, 6, "glow",
        prior=_normal(0, 1), scale=3, reported=False),

    "optical_depth": Declaration(
        "optical depth of the air straight up", "", 0, 5, "air",
        prior=_normal(0.57, 0.12), scale=0.2),

    "rise_tail": Declaration(
        "shape of the rising edge, from Gaussian (0) to exponential (1)", "", 0, 1, "train",
        prior=_uniform(0, 1, near_low=[0.25, 0.05]), nonlinear=True, reported=False),
    "decay_tail": Declaration(
        "shape of the decaying edge, from Gaussian (0) to exponential (1)", "", 0, 1, "train",
        prior=_uniform(0, 1, near_low=[0.25, 0.05]), nonlinear=True, reported=False),
    "decay_light": Declaration(
        "ln of the decaying edge's light over that of the paper's model", "", -8, 8, "train",
        prior=_normal(0, 1), scale=0.7, nonlinear=True, reported=False),
    **{f"gap_{n}": Declaration(
        f"time from pulse {n - 1} to pulse {n}", "µs", 1, 1000, "train",
        prior=_log_uniform(15, 250), scale=0.12, logarithmic=True, reported=False)
       for n in range(2, MOST_PULSES + 1)},
    **{f"energy_{n}": Declaration(
        f"light of pulse {n} over that of the first", "", 1e-3, 1e3, "train",
        prior=_log_uniform(0.07, 14), scale=0.5, logarithmic=True, reported=False)
       for n in range(2, MOST_PULSES + 1)},

    "distance": Declaration(
        "distance from nadir", "km", 0, 1000, "stand_in", prior=_uniform(0, 600), scale=5),
    "bearing": Declaration(
        "direction from nadir, from x towards y", "deg", -360, 360, "stand_in",
        prior=_uniform(0, 360), scale=5),
    "arrival": Declaration(
        "when the current's peak is first seen", "µs", -1e6, 1e6, "stand_in",
        scale=15, of_pulse=True),

    "latitude": Declaration("north, WGS 84", "deg", -90, 90, "derived"),
    "longitude": Declaration("east, WGS 84", "deg", -360, 360, "derived"),
}
# fmt: on


def names_of(*parts: Part) -> tuple[str, ...]:
    """The declared names that belong to these parts, in the order of their declaration."""
    return tuple(name for name, declared in DECLARATIONS.items() if declared.part in parts)


def check_values(values: Mapping[str, float], known: Iterable[str] = names_of("elve")) -> None:
    """Refuse a misspelt parameter or an impossible value."""
    known = tuple(known)
    for name, value in values.items():
        if name not in known:
            raise UsageError(unknown_name("parameter", name, known))
        description, unit, low, high = DECLARATIONS[name][:4]
        if not (math.isfinite(value) and low <= value <= high):
            allowed = f"{low:g} to {high:g} {unit}".strip()
            raise UsageError(f"{name} = {value:g} is impossible: the {description} is {allowed}.")

"""A result in plain words: the answer, and how far to trust it."""

import json
import re
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from elvesjax.instrument.camera import Camera
from elvesjax.results.overview import listed, percent, pulse_gaps, pulses_in, pulses_in_words
from elvesjax.results.result import Result
from elvesjax.results.summary import Estimate, table_row

VERDICTS = {
    "ok": "The model fits, and these numbers can be used",
    "unchecked": "A quick answer: check it before you publish",
    "poor_fit": "Do not trust these numbers",
    "no_elve": "No elve was found",
    "error": "This file could not be used",
}
_FITS = "The model explains the recorded light within the errors that it allows for."
_METHODS = {
    "auto": f"{_FITS} The intervals come from sequential Monte Carlo on the pixels' pooled light "
    "curves, and were not widened afterwards.",
    "abc": "Summaries of the recorded light were compared with simulated ones, so the intervals "
    "may be wider than the data allow.",
    "npe": "The neural network alone gave this answer. The default method, auto, checks that the "
    "model fits, and usually narrows the intervals.",
    "kinematic": "Only the time of each pixel's peak was used, so this says nothing of the tilt or "
    "the current. The default method, auto, uses all of the light.",
}
_LIMITS = {
    "ideal": "The intervals hold if the camera, its pointing and its orbit are as stated, and the "
    "glow is the paper's. An error in those can move the answer without spoiling the fit.",
    "flight": "The intervals include the uncertainty of the camera and of the glow, as far as the "
    "prior at the end of this page does.",
}
_TRIED = (
    "elvesjax was validated on model events. One recorded elve has been reconstructed, from the "
    "ground, with no stroke to check it by."
)
_CAUSES = {
    "counting": ("noise, blur, gains and glow", "--flat-field"),
    "pointing": ("the camera's tilt", "elvesjax calibrate"),
    "orbit": ("the camera's height and place", "--tle"),
    "heading": ("the camera's turn about the vertical", "elvesjax calibrate"),
    "clock": ("where the camera was along its track", "elvesjax match"),
}
# What a stroke's place and type can change.
UPDATED = (
    "latitude",
    "longitude",
    "x0",
    "y0",
    "h0",
    "he",
    "alpha0",
    "peak_current",
    "h_prime",
    "tilt_x",
    "tilt_y",
)


def verdict(status: str, method: str) -> str:
    """A key of VERDICTS."""
    return "unchecked" if status == "ok" and method in ("npe", "kinematic") else status


def quote(name: str, estimate: Estimate) -> str:
    """Such as 10.02 ± 0.11 km."""
    _, median, sd, _, unit, _ = table_row(name, estimate)
    unit = "°" if unit == "deg" else f"\xa0{unit}".rstrip()
    text = f"{median}{unit} (fixed)" if sd == "fixed" else f"{median}\xa0±\xa0{sd}{unit}"
    return text.replace("-", "−")


def camera(camera: Camera) -> str:
    place = "on the ground" if camera.site else f"at {camera.orbit:.1f}\xa0km"
    return f"{camera.name} {place}"


def _when(utc: str) -> str:
    day, _, time = utc.rstrip("Z").partition("T")
    return f"on {day} at {time}\xa0UTC"


def answer(result: Result) -> list[str]:
    """Sentences on the discharge and the layer. What the data leave open is no finding."""
    summary = result.summary()
    if "x0" not in summary:
        return []
    said = {n: quote(n, each) for n, each in summary.items() if n not in summary.unconstrained}
    distance = np.hypot(summary["x0"]["median"], summary["y0"]["median"])
    origin = "the camera" if result.event and result.event.camera.site else "nadir"
    # Of each group, the first sentence whose numbers are all known is used.
    groups = [
        [f"The discharge was {distance:.0f}\xa0km from {origin}, at x = {{x0}}, y = {{y0}}."],
        ["That is latitude {latitude}, longitude {longitude}."],
        [
            "Its altitude was {h0}, and that of the glowing layer {he}.",
            "Its altitude was {h0}.",
            "The glowing layer was at {he}.",
        ],
        [
            "It was tilted {alpha0} from the vertical, towards azimuth {phi0}.",
            "It was tilted {alpha0} from the vertical.",
        ],
        ["Its current rose in {tau_r} and decayed in {tau_d}."],
        ["It radiated like a return stroke of {peak_current}."],
        ["The D region had h′ = {h_prime} and β = {beta}."],
    ]
    sentences = []
    for group in groups:
        known = (text for text in group if said.keys() >= set(re.findall(r"{(\w+)}", text)))
        sentences += [text.format(**said).replace(" = ", "\xa0=\xa0") for text in islice(known, 1)]
    sentences += pulses_in_words(json.loads(result.to_json()))
    about = result.diagnostics
    if (chance := about.get("ground_stroke_probability")) is not None:
        sentences.append(
            f"The probability that it was an upright stroke to the ground is {percent(chance)}."
        )
    if stroke := about.get("stroke"):
        used = "place and the type" if stroke.get("type_used") else "place"
        sentences.append(f"This uses the {used} of its stroke, which was {_when(stroke['utc'])}.")
    elif "utc" in about:
        clock = "calibrated" if about.get("clock_offset") else "recording's"
        seconds = (about.get("utc_sd_us") or 0) / 1e6
        when = _when(about["utc"])
        if seconds >= 1:  # its fraction of a second then says nothing
            when = f"{_when(about['utc'].partition('.')[0])}, give or take {seconds:.0f}\xa0s"
        sentences.append(f"By the {clock} clock it was {when}.")
    return sentences


def trust(result: Result) -> list[str]:
    """Why to believe the answer, or why not. The numbers behind this are in the diagnostics."""
    reason = [result.message[0].upper() + result.message[1:]] if result.message else []
    if result.status != "ok" or not result.draws:
        return reason
    summary = result.summary()
    # Results of earlier releases come from another sampler, which may have widened them.
    pooled = result.diagnostics.get("likelihood") == "pooled_gaussian"
    how = _METHODS.get(result.method, _FITS) if pooled or result.method != "auto" else _FITS
    left_open = [name for name in summary if name in summary.unconstrained - summary.hidden]
    unknown = ""
    if left_open:
        unknown = f"The data do not constrain {listed(left_open)}. Do not quote "
        unknown += "it as measured." if len(left_open) == 1 else "those as measured."
    limits = f"{_LIMITS[result.assume]} {_TRIED}"
    return list(filter(None, [*reason, how, unknown, limits]))


def pulse_rows(result: Result) -> list[tuple[str, ...]]:
    """For a source with several pulses: each one's time, gap, energy and peak current."""
    entry = json.loads(result.to_json())
    pulses, gaps = pulses_in(entry), ["", *(f"{gap:.1f}" for gap in pulse_gaps(entry))]
    has_current = "peak_current" not in result.summary().unconstrained
    return [
        (
            f"{pulse['time']:z.1f} ± {pulse['time_sd']:.1f}".replace("-", "−"),
            gap,
            f"{pulse['energy']:.2f}",
            f"{pulse['peak_current']:.0f}" if has_current and pulse.get("peak_current") else "",
        )
        for pulse, gap in zip(pulses, gaps, strict=False)
        if len(pulses) > 1
    ]


def pulse_chances(result: Result) -> list[tuple[str, str, str]]:
    """Each number of pulses, with its probability from the data and before them."""
    chances, prior = (result.diagnostics.get(f"pulse_{n}", ()) for n in ("probabilities", "prior"))
    pairs = enumerate(zip(chances, prior, strict=False), 1)
    return [(str(count), percent(after), percent(before)) for count, (after, before) in pairs]


def budget(result: Result) -> list[tuple[str, str, str, str]]:
    """Each cause of the location's σ, the largest first: its km, its meaning and its cure."""
    parts = sorted((result.error_budget or {}).items(), key=lambda part: -part[1])
    rows = [(name, f"{km:.1f}", *_CAUSES.get(name, ("", ""))) for name, km in parts]
    total = np.linalg.norm([km for _, km in parts])
    return rows and [*rows, ("all", f"{total:.1f}", "added in quadrature", "")]


def changes(first: Result, updated: Result) -> list[tuple[str, str, str]]:
    """What the stroke did to each parameter that it can change."""
    before, after = first.summary(), updated.summary()
    names = (name for name in UPDATED if name in before and before[name]["sd"])
    rows = [(name, quote(name, before[name]), quote(name, after[name])) for name in names]
    old, new = (each.diagnostics.get("ground_stroke_probability") for each in (first, updated))
    if old is not None and new is not None:
        rows.append(("ground stroke", percent(old), percent(new)))
    return rows


def flat(diagnostics: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Diagnostics as text, with nested ones under dotted names."""
    lines: dict[str, str] = {}
    for name, value in diagnostics.items():
        if name == "constrained":  # the table of estimates marks these
            continue
        if isinstance(value, Mapping):
            lines |= flat(value, f"{prefix}{name}.")
        else:
            lines[prefix + name] = _brief(value)
    return lines


def _brief(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_brief, value))
    if isinstance(value, float | np.floating):
        return f"{value:.3g}" if abs(float(value)) < 100 else f"{value:.1f}"
    return str(value)

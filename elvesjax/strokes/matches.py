"""One event's match, and its result once the stroke's place and type are taken into account."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from elvesjax.errors import ElvesError
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.recording.timing import utc
from elvesjax.results.cautions import cautions
from elvesjax.results.netcdf import load_result
from elvesjax.results.result import Result
from elvesjax.results.strict_json import strict_json
from elvesjax.strokes.elve import Elve, ground_places
from elvesjax.strokes.nadir import NadirFrame, ellipse_covariance, gaussian, geodetic, on_ground
from elvesjax.strokes.strokes import Stroke, Strokes
from elvesjax.utils.files import PathLike

SURE = 0.9  # the probability above which a stroke updates a result or calibrates a camera

_FARTHEST = 3.7  # σ between a place and its stroke, which chance exceeds once in a thousand
_FEWEST_DRAWS = 50  # effective ones, after an update
_MISCLASSIFIED = 0.1  # assumed share of strokes that a network lists as the other type
_SHIFTED = 0.1  # change in the probability of a ground stroke that outdates the verdict on rings
_OF_RINGS = ("verdict", "ring_probabilities", "ring_prior")


@dataclass(frozen=True, eq=False, repr=False)
class Match:
    """An event and its stroke. With a `message`, it could not be matched, or no list reaches it.

    `probability` is that of the likeliest stroke, and `stroke` is None unless that is likelier
    than none. `clock_offset` is the recording's clock less the network's, in seconds, and
    `clock_drift` its rate of change. `moved` says that the position was looked up by that clock,
    so that the offset moves the sub-satellite point too.
    """

    source: Result | PathLike
    file: str | None = None  # the recording
    frames: tuple[int, int] | None = None
    stroke: Stroke | None = None
    probability: float = 0.0
    probability_none: float = 1.0
    clock_offset: float | None = None
    clock_offset_sd: float | None = None
    clock_drift: float | None = None
    clock_drift_sd: float | None = None
    moved: bool = False
    message: str | None = None
    failed: bool = False  # the source is no result, or one without a place or a time
    warnings: tuple[str, ...] = ()
    elve: Elve | None = None
    nearby: Strokes | None = field(default=None)  # within a minute, for maps

    @property
    def result(self) -> Result:
        """The result as it was given."""
        return self.source if isinstance(self.source, Result) else load_result(self.source)

    @property
    def sure(self) -> bool:
        return self.stroke is not None and self.probability > SURE

    @property
    def nadir_frame(self) -> NadirFrame:
        """The nadir frame, by the clock that was found."""
        assert self.elve is not None
        return self.elve.nadir_frame(self.clock_offset or 0.0, self.moved)

    def stroke_in_frame(self) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, "2 2"]]:
        """The stroke's x and y, and their covariance without the frame's own doubt."""
        assert self.elve is not None and self.stroke is not None
        stroke, frame = self.stroke, self.nadir_frame
        ellipse = ellipse_covariance(stroke.major_sd, stroke.minor_sd, stroke.angle, frame.heading)
        slack = self.elve.added_variance(self.clock_offset, self.moved) * np.eye(2)
        return frame.coordinates(on_ground(stroke.latitude, stroke.longitude)), ellipse + slack

    @property
    def disagreement(self) -> str | None:
        """Says so if the stroke lies where the result and the two errors all but rule it out."""
        if self.elve is None or self.stroke is None:
            return None
        (place, error), places = self.stroke_in_frame(), self.elve.places
        miss = place - places.mean(axis=0)
        covariance = np.cov(places.T) + self.elve.frame_covariance() + error
        if (distance := np.sqrt(miss @ np.linalg.solve(covariance, miss))) < _FARTHEST:
            return None
        return (
            f"The stroke is {np.hypot(*miss):.0f} km, or {distance:.0f} σ, from the elve's own "
            "place. Either the camera was not as the result took it, or the network misplaced it."
        )

    def entry(self) -> dict[str, Any]:
        """The content of `to_json`."""
        entry: dict[str, Any] = {"file": self.file, "frames": self.frames}
        names = ("probability", "probability_none", "clock_offset", "clock_offset_sd")
        entry |= {name: getattr(self, name) for name in (*names, "clock_drift", "clock_drift_sd")}
        entry["stroke"] = None
        if self.elve is not None and (stroke := self.stroke) is not None:
            miss = self.stroke_in_frame()[0] - self.elve.places.mean(axis=0)
            entry["stroke"] = {
                "utc": utc(stroke.time),
                "latitude": round(stroke.latitude, 6),
                "longitude": round(stroke.longitude, 6),
                "peak_current": stroke.peak_current,
                "network": stroke.network,
                "to_ground": stroke.to_ground,
            }
            entry |= {"distance": float(np.hypot(*miss)), "moved": self.moved}
        if self.message:
            entry["message"] = self.message
        return entry | {"warnings": self.warnings}

    def to_json(self) -> str:
        """The line that `elvesjax match --json` prints."""
        return strict_json(self.entry())

    def __repr__(self) -> str:
        name = ", frames ".join(
            filter(None, [self.file or "a result", self.frames and "{}:{}".format(*self.frames)])
        )
        return f"{name}: {' '.join(self.sentences())}"

    def sentences(self) -> list[str]:
        """The match in words."""
        if self.message:
            return [self.message]
        entry = self.entry()
        said = [
            f"No stroke is likelier than none. The best has probability {self.probability:.2f}."
        ]
        if stroke := entry["stroke"]:
            current = f" of {stroke['peak_current']:+.0f} kA" if stroke["peak_current"] else ""
            chance = "over 0.999" if self.probability > 0.999 else f"{self.probability:.3f}"
            said = [
                f"With probability {chance}, its stroke is the one{current} at {stroke['utc']}, "
                f"latitude {stroke['latitude']:.3f}, longitude {stroke['longitude']:.3f}, "
                f"{entry['distance']:.1f} km from the elve's own place."
            ]
        if self.clock_offset is not None and self.clock_offset_sd is not None:
            condition = "If so, the" if stroke and not self.sure else "The"
            digits = int(np.clip(1 - np.floor(np.log10(self.clock_offset_sd)), 0, 6))
            said.append(
                f"{condition} clock is {abs(self.clock_offset):.{digits}f} ± "
                f"{self.clock_offset_sd:.{digits}f} s "
                f"{'fast' if self.clock_offset > 0 else 'slow'}."
            )
        return said

    def updated(self, seed: int = 0) -> Result:
        """A new result, given that this is the event's stroke. The first one stays as it is.

        Each draw is weighted by N(the stroke's place − its own), and they are drawn again by those
        weights. A list that tells strokes to the ground from pulses in cloud also weights each draw
        by the chance of being listed so, with one in ten listed wrongly. Where too few draws would
        be left, the error of the stroke's place is widened until enough are.
        Where the two disagree, only the place on the map and the time are the stroke's, and the
        status is `poor_fit`.
        """
        if self.elve is None or self.stroke is None:
            raise ElvesError("this event has no stroke to update it with.")
        result, random = self.result, np.random.default_rng(seed)
        places, (place, error) = ground_places(result), self.stroke_in_frame()
        turning = self.elve.frame_covariance()
        conflict, widening = self.disagreement, 1.0
        chosen, effective = np.arange(len(places)), float(len(places))
        grounded = _ground_chances(result)
        typed = grounded is not None and self.stroke.to_ground is not None and not conflict
        if not conflict:
            by_type = np.ones(len(places))
            if grounded is not None and typed:
                by_type, grounded = _given_type(grounded, bool(self.stroke.to_ground))
            weights, widening = _weights(place - places, turning, error, by_type)
            chosen = random.choice(len(weights), len(weights), p=weights)
            effective = 1 / (weights @ weights)
        draws = {name: np.asarray(values)[chosen] for name, values in result.draws.items()}
        # On the map, the stroke also tells where the discharge lies on the arc of its heading.
        error = widening**2 * error
        seen = random.multivariate_normal(place, error, len(chosen))
        turned = places[chosen] + random.multivariate_normal([0, 0], turning, len(chosen))
        turned += (seen - turned) @ np.linalg.solve(turning + error, turning)
        draws["latitude"], longitude = geodetic(
            self.nadir_frame.point(seen if conflict else turned)
        )
        centre = places[chosen].mean(axis=0)
        on_arc = self.elve.heading_covariance() @ np.linalg.solve(turning + error, place - centre)
        swing = np.angle(complex(*(centre + on_arc)) / complex(*centre), deg=True)
        middle = self.stroke.longitude
        draws["longitude"] = middle + (longitude - middle + 180) % 360 - 180

        outdated = ("chains", "heading_sd")
        diagnostics = {n: value for n, value in result.diagnostics.items() if n not in outdated}
        before = diagnostics.get("effective_sample_size") or len(places)
        diagnostics |= {
            "stroke": self.entry()["stroke"]
            | {"probability": self.probability, "moved": self.moved, "type_used": typed},
            "heading": float(self.elve.heading - swing) % 360,
            "clock_offset": self.clock_offset,
            "clock_sd": self.clock_offset_sd,
            "utc": utc(self.stroke.time),
            "utc_sd_us": 1e6 * self.stroke.time_sd,
            "effective_sample_size": float(effective * min(before / len(places), 1)),
        }
        diagnostics = _of_new_draws(diagnostics, result, chosen, grounded)
        warnings = _renewed_warnings(result, draws)
        chance = diagnostics.get("ground_stroke_probability", 0.0)
        if typed and (chance > 0.5) != self.stroke.to_ground:
            listed = "a stroke to the ground" if self.stroke.to_ground else "a pulse in cloud"
            warnings += (
                f"The network lists {listed}, and the elve speaks against that. Check the match "
                "before you quote h0.",
            )
        if widening > 1:
            warnings += (
                f"Few draws lie at the stroke, so its error was widened {widening:.2g} times. "
                "These intervals use only part of what it tells.",
            )
        if conflict:
            result = replace(result, status="poor_fit", message=result.message or conflict)
            warnings += (conflict,)
        return replace(
            result, draws=draws, diagnostics=diagnostics, warnings=warnings, error_budget=None
        )


def _ground_chances(result: Result) -> Float[np.ndarray, " draw"] | None:
    """That each draw is a stroke to the ground. None where the prior has no such class."""
    prior, draws = result.prior, result.draws
    if prior is None or not all(name in prior and name in draws for name in ("h0", "alpha0")):
        return None
    if (strokes := GroundStrokes.of(prior)) is None:
        return None
    return strokes.probability(np.asarray(draws["h0"], float), np.asarray(draws["alpha0"], float))


def _given_type(
    grounded: Float[np.ndarray, " draw"], to_ground: bool
) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, " draw"]]:
    """Each draw's chance of being listed as this type, and its `grounded` once it is so listed."""
    if_ground = 1 - _MISCLASSIFIED if to_ground else _MISCLASSIFIED
    listed = grounded * if_ground + (1 - grounded) * (1 - if_ground)
    return listed, grounded * if_ground / listed


def _of_new_draws(
    diagnostics: dict[str, Any],
    first: Result,
    chosen: Int[np.ndarray, " draw"],
    grounded: Float[np.ndarray, " draw"] | None,
) -> dict[str, Any]:
    """The diagnostics, with those that summarise the draws taken from the `chosen` ones.

    A result does not keep each draw's pulses. So the probabilities of their number stay those from
    the elve alone, and the verdict on the rings is dropped where the stroke has outdated it.
    """
    about = dict(diagnostics)
    if "pulse_currents" in about and "peak_current" in first.draws:
        currents = np.asarray(first.draws["peak_current"], float)
        growth = np.median(currents[chosen]) / np.median(currents)
        for name in about.keys() & {"pulse_currents", "pulse_currents_sd"}:
            about[name] = [float(growth * each) for each in about[name]]
    if grounded is None:
        return about
    before = about.get("ground_stroke_probability")
    about["ground_stroke_probability"] = after = float(grounded[chosen].mean())
    outdated = _OF_RINGS if before is not None and abs(after - before) > _SHIFTED else ()
    return {name: value for name, value in about.items() if name not in outdated}


def _renewed_warnings(first: Result, draws: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The first result's warnings, with those about its draws judged anew from `draws`."""
    if first.prior is None or not {"h0", "he"} <= draws.keys():
        return first.warnings
    old, new = (cautions(each, first.prior) for each in (first.draws, draws))
    return (*(each for each in first.warnings if each not in old), *new)


def _weights(
    misses: Float[np.ndarray, "draw 2"],
    turning: Float[np.ndarray, "2 2"],
    error: Float[np.ndarray, "2 2"],
    by_type: Float[np.ndarray, " draw"],
) -> tuple[Float[np.ndarray, " draw"], float]:
    """Each draw's share of `by_type`·N(miss; turning + error), and how `error` was widened."""
    fewest = min(_FEWEST_DRAWS, by_type.sum() ** 2 / (by_type @ by_type) / 2)
    for widening in 1.25 ** np.arange(60):
        weights = by_type * gaussian(misses, turning + widening**2 * error)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= fewest:
            break
    return weights, widening

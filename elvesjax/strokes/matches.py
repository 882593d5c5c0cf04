"""One event's match, and its result once the stroke's place is taken into account."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError
from elvesjax.recording.timing import utc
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
        weights. Where too few would be left, the stroke's error is widened until enough are.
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
        if not conflict:
            weights, widening = _weights(place - places, turning, error)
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
            | {"probability": self.probability, "moved": self.moved},
            "heading": float(self.elve.heading - swing) % 360,
            "clock_offset": self.clock_offset,
            "clock_sd": self.clock_offset_sd,
            "utc": utc(self.stroke.time),
            "utc_sd_us": 1e6 * self.stroke.time_sd,
            "effective_sample_size": float(effective * min(before / len(places), 1)),
        }
        warnings = result.warnings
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


def _weights(
    misses: Float[np.ndarray, "draw 2"],
    turning: Float[np.ndarray, "2 2"],
    error: Float[np.ndarray, "2 2"],
) -> tuple[Float[np.ndarray, " draw"], float]:
    """Each draw's share of N(miss; turning + error), and how much `error` had to be widened."""
    for widening in 1.25 ** np.arange(60):
        weights = gaussian(misses, turning + widening**2 * error)
        weights /= weights.sum()
        if 1 / (weights @ weights) >= min(_FEWEST_DRAWS, len(weights) / 2):
            break
    return weights, widening

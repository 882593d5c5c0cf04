"""Why an elve has several rings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from elvesjax.detection.search import elve_events
from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import UsageError
from elvesjax.options import Options, PriorLike
from elvesjax.priors.flight import Assumptions
from elvesjax.reconstruct import as_recording, reconstruct_event
from elvesjax.recording.pixel_maps import PixelMap
from elvesjax.recording.recording import Recording
from elvesjax.results.result import Result, strict_json
from elvesjax.results.summary import Estimate, estimates, table_row
from elvesjax.utils.files import PathLike
from elvesjax.utils.terminal import printable

_HIGH = 10.0  # km; the paper's sign of a compact intracloud discharge
_LOOSE_HEIGHT = 1.5  # km
_MEANINGS = {
    "edges": "the rise and the decay of one pulse",
    "reflection": "one pulse and its echo from the ground",
    "pulses": "several pulses, a constant time apart",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The explanations of an elve's rings, weighed. Print it.

    `verdict` is `edges`, `reflection`, `pulses` or `cannot tell`. The `probabilities` are those
    of the posterior that `reconstruct` gives with the free current. `log_evidence` has their prior
    divided out, and counts from the best. `probability_high` is that of h0 > 10 km. `pulse_delays`
    are in µs after the first pulse, where several are likeliest.
    """

    file: str | None
    frames: tuple[int, int]
    status: str
    verdict: str
    probabilities: Mapping[str, float]
    log_evidence: Mapping[str, float]
    h0: Estimate
    probability_high: float
    pulse_delays: tuple[float, ...]
    warnings: tuple[str, ...]
    seconds: float
    assume: str = "ideal"
    pulse_probabilities: tuple[float, ...] = ()  # of one pulse, two, and so on

    def to_json(self) -> str:
        """The line that `elvesjax compare --json` prints."""
        return strict_json({part.name: getattr(self, part.name) for part in fields(self)})

    def __repr__(self) -> str:
        where = ", ".join(filter(None, [self.file, "frames {}:{}".format(*self.frames)]))
        lines = [f"{where}: {self.verdict}", f"{'':10}  probability  log evidence"]
        lines += [
            f"{name:10}  {chance:11.1%}  {self.log_evidence[name]:z12.1f}  {_MEANINGS[name]}"
            for name, chance in self.probabilities.items()
        ]
        if self.pulse_delays:
            delays = ", ".join(f"{delay:.0f}" for delay in self.pulse_delays)
            lines.append(f"As pulses, they come at {delays} µs.")
        _, median, sd, *_ = table_row("h0", self.h0)
        lines.append(
            f"h0 = {median}{f' ± {sd}' * (sd != 'fixed')} km. The probability of "
            f"h0 > {_HIGH:g} km, a sign of a compact intracloud discharge, is "
            f"{self.probability_high:.0%}."
        )
        return printable("\n".join([*lines, *(f"warning: {each}" for each in self.warnings)]))


def compare(
    recording: Recording | Result | PathLike,
    *,
    frames: tuple[int, int] | None = None,
    fix: Mapping[str, float] | None = None,
    prior: PriorLike | None = None,
    seed: int = 0,
    flat_field: PixelMap | None = None,
    mask: PixelMap | None = None,
    assume: str | None = None,
    tilt: tuple[float, float] | None = None,
    tilt_sd: float | None = None,
    orbit_sd: float | None = None,
) -> Comparison:
    """Weigh the explanations of the rings of the most significant elve in a recording or a file.

    The keywords are those of `reconstruct`. A `Result` of the free current is read as it stands,
    and not fitted again. A recording without an elve raises `ElvesError`.
    """
    if isinstance(recording, Result):
        if (comparison := comparison_of(recording)) is None:
            raise UsageError("this result did not weigh several pulses. Give the recording.")
        return comparison
    trust = Assumptions(assume, tilt, tilt_sd, orbit_sd)
    options = Options(fix=fix, prior=prior, current="free", seed=seed, assumptions=trust)
    found = elve_events(
        as_recording(recording, trust.tilt), frames, flat_field=flat_field, mask=mask
    )
    return compare_event(max(found, key=lambda sighting: sighting.significance), options)


def comparison_of(result: Result) -> Comparison | None:
    """What a result's own posterior says of its rings. None if it did not weigh several pulses."""
    about, draws = result.diagnostics, result.draws
    if "ring_probabilities" not in about or result.frames is None or result.waveform is None:
        return None
    chances, before = about["ring_probabilities"], about["ring_prior"]
    # A cause that no draw has is given half a draw, which bounds its evidence from above.
    least = 0.5 / len(draws["h0"])
    logs = {
        n: math.log(max(chances[n], least) / before[n]) if before[n] else -math.inf for n in chances
    }
    times = [pulse.time for pulse in result.waveform.pulses]
    warnings = [f"{result.message} Do not trust this comparison."] if result.message else []
    if np.std(draws["h0"]) > _LOOSE_HEIGHT:
        warnings.append("No echo fixes h0, so it leans on the prior of he. Fix he if you know it.")
    return Comparison(
        file=result.file,
        frames=result.frames,
        status=result.status,
        verdict=about["verdict"],
        probabilities=chances,
        log_evidence={name: each - max(logs.values()) for name, each in logs.items()},
        h0=estimates({"h0": draws["h0"]})["h0"],
        probability_high=float(np.mean(draws["h0"] > _HIGH)),
        pulse_delays=tuple(time - times[0] for time in times) if len(times) > 1 else (),
        warnings=tuple(warnings),
        seconds=round(result.seconds, 4),
        assume=result.assume,
        pulse_probabilities=tuple(about["pulse_probabilities"]),
    )


def compare_event(sighting: Sighting, options: Options) -> Comparison:
    """`compare` for one elve that has been found. The `options` ask for the free current."""
    comparison = comparison_of(reconstruct_event(sighting, options))
    assert comparison is not None
    return comparison

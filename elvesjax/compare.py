"""Why an elve has several rings."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import softmax

from elvesjax.detection.search import elve_events
from elvesjax.detection.search_verdict import Sighting
from elvesjax.inference.auto import settled_draws
from elvesjax.inference.current import chosen_fit
from elvesjax.inference.plan import make_plan, network_start
from elvesjax.options import Options, PriorLike
from elvesjax.priors.flight import Assumptions
from elvesjax.pulses.explanations import Weighed, weigh_explanations
from elvesjax.pulses.trains import pulse_times
from elvesjax.reconstruct import as_recording
from elvesjax.recording.pixel_maps import PixelMap
from elvesjax.recording.recording import Recording
from elvesjax.results.result import strict_json
from elvesjax.results.summary import Estimate, estimates, table_row
from elvesjax.samplers.weights import resample
from elvesjax.utils.files import PathLike
from elvesjax.utils.stopwatch import Stopwatch
from elvesjax.utils.terminal import printable
from elvesjax.utils.threads import single_threaded_algebra

CANNOT_TELL = "cannot tell"
_CONFIDENT = 0.9
_HIGH = 10.0  # km; the paper's sign of a compact intracloud discharge
_EFFECTIVE_DRAWS, _DRAWS = 300, 2000
_MEANINGS = {
    "edges": "the rise and the decay of one pulse",
    "reflection": "one pulse and its echo from the ground",
    "pulses": "several pulses, a constant time apart",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The explanations of an elve's rings, weighed. Print it.

    `verdict` is `edges`, `reflection`, `pulses` or `cannot tell`. The three start out equally
    likely, and `log_evidence` counts from the best. `h0` and `probability_high`, that of
    h0 > 10 km, assume no shape for the current. `pulse_delays` are those of the best train of
    pulses, in µs after the first, unless the verdict rules it out.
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
    recording: Recording | PathLike,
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

    The keywords are those of `reconstruct`. A recording without an elve raises `ElvesError`.
    """
    trust = Assumptions(assume, tilt, tilt_sd, orbit_sd)
    options = Options(fix=fix, prior=prior, current="free", seed=seed, assumptions=trust)
    found = elve_events(
        as_recording(recording, trust.tilt), frames, flat_field=flat_field, mask=mask
    )
    return compare_event(max(found, key=lambda sighting: sighting.significance), options)


def _verdict(weighed: Mapping[str, Weighed]) -> tuple[str, dict[str, float]]:
    chances = softmax([each.log_evidence for each in weighed.values()])
    verdict = list(weighed)[int(chances.argmax())] if chances.max() >= _CONFIDENT else CANNOT_TELL
    return verdict, dict(zip(weighed, chances.tolist(), strict=True))


def compare_event(sighting: Sighting, options: Options) -> Comparison:
    """`compare` for one elve that has been found."""
    plan, random = make_plan(sighting, options), np.random.default_rng(options.seed)
    with single_threaded_algebra(), Stopwatch() as stopwatch:
        fit, _ = chosen_fit(sighting, options, plan.default, network_start(plan))
        fit, weighted = settled_draws(fit, _EFFECTIVE_DRAWS, random)
        host = fit.reference.host
        chosen = host.unpacked(weighted.derived[resample(weighted.log_weights, _DRAWS, random)])
        draws = dict(zip(host.names, chosen.values.T.astype(float), strict=True))
        weighed = weigh_explanations(fit, random)
    verdict, probabilities = _verdict(weighed)
    top, train = max(each.log_evidence for each in weighed.values()), weighed["pulses"].best
    delays: tuple[float, ...] = ()
    if train is not None and probabilities["pulses"] > 1 - _CONFIDENT:
        delays = tuple((pulse_times(train.train) - train.train[2]).tolist())
    reason, warnings = fit.reference.misfit.reason, []
    if reason:
        warnings.append(f"Poor fit, whatever the current: {reason}. Do not trust this comparison.")
    if np.std(draws["h0"]) > 1.5:
        warnings.append("No echo fixes h0, so it leans on the prior of he. Fix he if you know it.")
    return Comparison(
        file=sighting.event.path,
        frames=sighting.event.frames,
        status="poor_fit" if reason else "ok",
        verdict=verdict,
        probabilities=probabilities,
        log_evidence={name: each.log_evidence - top for name, each in weighed.items()},
        h0=estimates({"h0": draws["h0"]})["h0"],
        probability_high=float(np.mean(draws["h0"] > _HIGH)),
        pulse_delays=delays,
        warnings=tuple(warnings),
        seconds=round(stopwatch.seconds, 4),
        assume=plan.assume,
    )

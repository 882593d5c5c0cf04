"""The one call that takes a recording to a result."""

import importlib
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from elvesjax.decode.search import elve_events
from elvesjax.decode.search_verdict import Sighting
from elvesjax.errors import ElvesError, NoElveError, UsageError, unknown_name
from elvesjax.files import PathLike, checksum
from elvesjax.inference.stopwatch import Stopwatch
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.neural.estimator import Network, NetworkAnswer, load_network, network_for
from elvesjax.physics.current import GAUSSIAN_PULSE, Current
from elvesjax.physics.parameters import check_values
from elvesjax.posterior.cautions import cautions
from elvesjax.posterior.draws import tidy_draws
from elvesjax.posterior.geolocation import geolocate
from elvesjax.posterior.prior import Prior
from elvesjax.posterior.result import Result
from elvesjax.recording.pixel_maps import PixelMap
from elvesjax.recording.read import read
from elvesjax.recording.recording import Recording

METHODS = ("auto", "npe", "nuts", "abc", "kinematic")
_NETWORK_DRAWS = 2000

PriorLike = Prior | Mapping[str, Any] | PathLike


class _Request(NamedTuple):
    """One event, and how the user wants it done."""

    sighting: Sighting
    method: str
    prior: Prior
    current: str
    network: Network | None
    seed: int
    options: Mapping[str, Any]  # of the method itself


def reconstruct(
    recording: Recording | PathLike,
    *,
    method: str = "auto",
    frames: tuple[int, int] | None = None,
    fix: Mapping[str, float] | None = None,
    prior: PriorLike | None = None,
    current: str = "auto",
    checkpoint: PathLike | None = None,
    seed: int = 0,
    effective_draws: int = 1000,
    beams: int | None = None,
    peak_offset: bool = False,
    flat_field: PixelMap | None = None,
    mask: PixelMap | None = None,
    heading: float | None = None,
) -> Result:
    """Recover the discharge behind the most significant elve in a recording or a file.

    `method` is `auto` (checked against the likelihood), `npe` (the network alone), `nuts`, `abc`
    or `kinematic`. `frames` is the first frame and one past the last. `fix` holds parameters, as
    in `{"he": 90}`. `prior` is a whole `Prior`, or changes to the default one in a mapping or a
    TOML file. `current` is `auto`, `free` or two edges, such as `lin,exp`. `auto` stops at
    `effective_draws`. With `beams`, `abc` simulates by Monte Carlo. `peak_offset` is for
    `kinematic`.

    A recording without an elve gives the status `no_elve`. Bad input raises `ElvesError`.
    """
    settings: dict[str, Any] = {"method": method, "fix": fix, "prior": prior, "current": current}
    settings |= {"checkpoint": checkpoint, "beams": beams, "peak_offset": peak_offset, "seed": seed}
    settings |= {"effective_draws": effective_draws}
    check_settings(**settings)
    if isinstance(recording, str | os.PathLike):
        recording = read(recording)
    elif not isinstance(recording, Recording):
        raise UsageError("give a file's name or a Recording, such as Recording(values, camera).")
    try:
        found = elve_events(recording, frames, flat_field=flat_field, mask=mask, heading=heading)
    except NoElveError as error:
        return Result("no_elve", method, message=str(error), file=recording.path, frames=frames)
    best = max(found, key=lambda sighting: sighting.significance)
    result = reconstruct_event(best, **settings)
    if others := ["{}:{}".format(*each.frames) for each in found if each is not best]:
        note = f"Frames {', '.join(others)} hold fainter elves. Choose one with `frames`."
        result = replace(result, warnings=(*result.warnings, note))
    return result


def check_settings(
    *,
    method: str = "auto",
    fix: Mapping[str, float] | None = None,
    prior: PriorLike | None = None,
    current: str = "auto",
    checkpoint: PathLike | None = None,
    seed: int = 0,
    effective_draws: int = 1000,
    beams: int | None = None,
    peak_offset: bool = False,
) -> None:
    """Raise `UsageError` for settings that no recording could make right."""
    if method not in METHODS:
        raise UsageError(unknown_name("method", str(method), METHODS))
    if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**31:
        raise UsageError(f"the seed must be a whole number from 0 to {2**31 - 1}.")
    if not 50 <= effective_draws <= 100_000:
        raise UsageError("ask for 50 to 100,000 effective draws.")
    if beams is not None and (method != "abc" or beams < 1000):
        raise UsageError("beams are for the method abc, which needs at least 1000 of them.")
    if peak_offset and method != "kinematic":
        raise UsageError("the peak offset is for the method kinematic.")
    if checkpoint is not None:
        load_network(checkpoint)
    _pulse(current)
    if all(each.fixed for _, each in _changed(Prior.default(MINI_EUSO), prior, fix).marginals):
        raise UsageError("every parameter is fixed, so there is nothing to infer. Free one.")


def _pulse(current: str) -> Current:
    """The simple current to fit, which for `auto` is the first to try."""
    if current == "auto":
        return GAUSSIAN_PULSE
    edges = [edge.strip() for edge in str(current).split(",")]
    if len(edges) != 2:
        raise UsageError(f"the current is auto or two edges, such as lin,exp; not {current!r}.")
    if "instant" in edges:
        raise UsageError("a flash without duration cannot be fitted. Give short edges with --fix.")
    return Current(*edges)  # type: ignore[arg-type]


def _changed(default: Prior, prior: PriorLike | None, fix: Mapping[str, float] | None) -> Prior:
    if isinstance(prior, Prior):
        prior = prior.to_entries()
    try:
        fixed = {name: float(value) for name, value in (fix or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise UsageError("fix takes names and numbers, such as {'he': 90}.") from None
    check_values({name: value for name, value in fixed.items() if name not in default})
    return default.updated({} if prior is None else prior).updated(fixed)


@lru_cache(maxsize=8)
def _checksum(path: str, _size: int, _modified: int) -> str:
    return checksum(path)


def _checksum_of(path: str | None) -> str | None:
    if path is None or not os.path.isfile(path):  # noqa: PTH113
        return None
    status = os.stat(path)  # noqa: PTH116
    return _checksum(path, status.st_size, status.st_mtime_ns)


def reconstruct_event(
    sighting: Sighting,
    *,
    method: str = "auto",
    fix: Mapping[str, float] | None = None,
    prior: PriorLike | None = None,
    current: str = "auto",
    checkpoint: PathLike | None = None,
    seed: int = 0,
    effective_draws: int = 1000,
    beams: int | None = None,
    peak_offset: bool = False,
) -> Result:
    """`reconstruct` for one elve that has been found, with settings that have been checked."""
    event, notes = sighting.event, []
    network = None if method == "kinematic" else network_for(event.camera, checkpoint)
    default = Prior.default(event.camera, len(event.values))
    if network is not None and (checkpoint is not None or method == "npe"):
        default = network.prior.updated({"arrival": default["arrival"].to_entry()})
    chosen = _changed(default, prior, fix)
    if method == "npe" and chosen != default:
        method = "auto"
        notes.append("The network knows only its own prior, so auto was used.")
    options: dict[str, dict[str, Any]] = {
        "auto": {"effective_draws": int(effective_draws)},
        "abc": {"beams": beams},
        "kinematic": {"peak_offset": peak_offset},
    }
    request = _Request(
        sighting, method, chosen, current, network, int(seed), options.get(method, {})
    )

    if method != "npe":
        importlib.import_module(f"elvesjax.inference.{method}")  # start-up, and not on the clock
    with Stopwatch() as stopwatch:
        result = _infer(request)
        draws = tidy_draws(result.draws)
        notes += cautions(draws, chosen)
    result = replace(
        result,
        draws=draws,
        warnings=(*result.warnings, *notes),
        file=event.path,
        frames=event.frames,
        checksum=_checksum_of(event.path),
        seed=request.seed,
        seconds=stopwatch.seconds,
        prior=chosen,
        event=event,
    )
    return geolocate(result)


def _infer(request: _Request) -> Result:
    """Each method is imported only when it is used, which keeps `npe` quick to start."""
    event, ring = request.sighting.event, request.sighting.ring
    if request.method == "kinematic":
        from elvesjax.inference.kinematic import run_kinematic

        result = run_kinematic(event, ring, request.prior, request.seed, **request.options)
        return replace(result, current="none")
    pulse = _pulse(request.current)
    if request.method == "abc":
        from elvesjax.inference.abc import run_abc

        result = run_abc(event, ring, request.prior, pulse, request.seed, **request.options)
    elif request.method == "npe":
        result = _network_result(_ask_network(request, pulse))
    else:
        result = _with_likelihood(request, pulse)
    return replace(result, current=f"{pulse.rise},{pulse.decay}")


def _ask_network(request: _Request, pulse: Current) -> NetworkAnswer:
    if request.network is None:
        raise ElvesError(
            f"there is no network for the camera {request.sighting.event.camera.name}. Use "
            "--method auto, or train one and give it with --checkpoint."
        )
    edges = (pulse.rise, pulse.decay)
    return request.network.posterior(request.sighting.event, request.seed, _NETWORK_DRAWS, edges)


def _network_result(answer: NetworkAnswer) -> Result:
    warnings = tuple(answer.warnings)
    message = None if answer.familiar else next(iter(warnings), "The network knows no such event.")
    status = "ok" if answer.familiar else "poor_fit"
    return Result(status, "npe", answer.draws, answer.diagnostics, warnings, message)  # type: ignore[arg-type]


def _with_likelihood(request: _Request, pulse: Current) -> Result:
    from elvesjax.inference.auto import guesses_from, network_offset, run_auto
    from elvesjax.inference.fit import best_fit
    from elvesjax.inference.nuts import run_nuts

    try:
        answer = _ask_network(request, pulse)
    except ElvesError:
        answer = None
    event, ring = request.sighting.event, request.sighting.ring
    fit = best_fit(event, ring, request.prior, pulse, guesses_from(answer.draws) if answer else ())
    # Where current="auto" goes on to the free current: here, if fit.misfit.reason is set.
    if request.method == "nuts":
        result = run_nuts(fit, request.seed)
    else:
        result = run_auto(fit, request.seed, **request.options)
    start = {"start": "network" if answer else "ring"}
    offset = network_offset(answer.draws, result.draws) if answer else {}
    return replace(result, diagnostics={**result.diagnostics, **start, **offset})

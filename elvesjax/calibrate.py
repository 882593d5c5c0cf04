"""The one call that pools elves into a camera's tilt, heading and clock."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Calibration, Camera
from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.presets import PRESETS, mission_of
from elvesjax.match import Results, unmatched
from elvesjax.recording.timing import utc
from elvesjax.results.commands import value_of
from elvesjax.results.strict_json import strict_json
from elvesjax.results.summary import Summary, estimates
from elvesjax.strokes.elve import Elve
from elvesjax.strokes.matches import Match
from elvesjax.strokes.night import distinct
from elvesjax.strokes.pooling import attitude_likelihood, pooled_attitude
from elvesjax.utils.files import PathLike, atomic_path, check_replaceable, read_toml
from elvesjax.utils.seals import check_seal, sealed

_MEASURED = 5.0  # degrees; an angle with a larger σ counts as not measured
_HOLDS = 6 * 3600.0  # s from a match, for which the σ of the clock must hold at least


@dataclass(frozen=True, eq=False, repr=False)
class Calibrated:
    """`camera` is for `reconstruct`. Its σ are those of one more event, and not of the means.

    `draws` are of the mean `tilt_x`, `tilt_y` and `heading_offset`, and of the `scatter` of single
    events about them, all in degrees. What the elves do not tell is left out.
    """

    camera: Camera
    base: PathLike  # the preset or the file that `camera` builds on
    draws: Mapping[str, np.ndarray]
    elves: int
    strokes: int
    period: tuple[str | None, str | None]
    warnings: tuple[str, ...]
    carried: Mapping[str, Any] = field(default_factory=dict)  # settings that `base` lacks

    def summary(self) -> Summary:
        """The means in degrees, with the clock and the warnings as notes."""
        title = "Elves: {}, with a stroke: {}, from {} to {}. Angles are in degrees."
        known, notes = self.camera.calibration, []
        if "scatter" in self.draws:
            notes.append("These are means. Single events lie about them with a σ of `scatter`.")
        if known.clock_sd is not None:
            clock = f"{known.clock_offset:+.4f} ± {known.clock_sd:.4f} s"
            notes.append(f"The clock's offset is {clock}, with its drift counted as doubt.")
        notes += [f"warning: {each}" for each in self.warnings]
        return Summary(
            estimates(self.draws), title.format(self.elves, self.strokes, *self.period), notes
        )

    def to_json(self) -> str:
        """The line that `elvesjax calibrate --json` prints."""
        entry = {name: getattr(self, name) for name in ("elves", "strokes", "period", "warnings")}
        camera = {"tilt": self.camera.tilt, **self.camera.calibration._asdict()}
        return strict_json({"parameters": estimates(self.draws), "camera": camera, **entry})

    def save(self, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
        """Write the camera file that `reconstruct --camera` takes to `path`.

        It replaces neither `inputs` nor any other file, except an unedited one of its own.
        """
        base = str(self.base)
        if base not in PRESETS and Path(base).is_file():
            base = Path(
                os.path.relpath(Path(base).resolve(), Path(path).resolve().parent)
            ).as_posix()
        known = self.camera.calibration._asdict()
        lines = [
            "# Calibrated on {} elves from {} to {}.".format(self.elves, *self.period),
            "# It holds for that period: a clock drifts by a second a day, and a station turns.",
            f"base = {json.dumps(base, ensure_ascii=False)}",
            f"name = {json.dumps(self.camera.name, ensure_ascii=False)}",
            "tilt = [{:.4f}, {:.4f}]".format(*self.camera.tilt),
            *(f"{name} = {json.dumps(value)}" for name, value in self.carried.items()),
            "\n[calibration]",
            *(f"{name} = {value:.6f}" for name, value in known.items() if value),
        ]
        with atomic_path(path, inputs=[self.base, *inputs]) as scratch:
            check_replaceable(path, _is_own_file, "a calibration")
            scratch.write_bytes(sealed(("\n".join(lines) + "\n").encode()))

    def __repr__(self) -> str:
        return repr(self.summary())


def _is_own_file(path: Path) -> bool:
    """Releases before 0.3 did not seal theirs, which are known by their first line and keys."""
    if (seal := check_seal(path)) != "none":
        return seal == "whole"
    keys = read_toml(path, "camera file").keys()
    text = path.read_text(encoding="utf-8")
    plain = keys == {"base", "name", "tilt", "calibration"} and text.count("\n#") == 1
    return plain and text.startswith("# Calibrated on ")


def calibrate(
    events: Results | Sequence[Match], *, camera: PathLike | None = None, seed: int = 0
) -> Calibrated:
    """Pool the elves of one camera. `events` are what `match` returns, or results alone.

    The tilt needs results that were reconstructed under `flight`. The heading and the clock need
    sure matches. `camera` is the file that they were reconstructed with. Left out, it is the one
    in their own command, or else the preset with their dead pixels and blur.
    """
    given = isinstance(events, Sequence) and all(isinstance(each, Match) for each in events)
    matches: Any = events if given else list(unmatched(events))  # type: ignore[arg-type]
    warnings = [each.message for each in matches if each.message]
    pairs = [(each.elve, each) for each in matches if each.elve is not None and each.elve.fits]
    if poor := sum(each.elve is not None for each in matches) - len(pairs):
        warnings.append(f"Poor fits were left out: {poor}.")
    if not pairs:
        raise ElvesError(f"there is no elve to calibrate with. {' '.join(warnings[:1])}")
    pairs = [pairs[number] for number in sorted(set(distinct([elve for elve, _ in pairs])))]
    elves, camera = [elve for elve, _ in pairs], camera or _camera_file(pairs[0][1])
    base = _base(elves, camera)
    loaded, draws = load_camera(base), _attitude(pairs, seed)
    carried: dict[str, Any] = {}
    if camera is None:
        loaded, carried = _with_settings_of(elves, loaded)
        if _share_gains(elves, loaded):
            warnings.append(
                "The results have pixel sensitivities that the new camera lacks. Give the same "
                "--flat-field with it, or calibrate with --camera and their camera's file."
            )
    sure = [each for _, each in pairs if each.sure]
    if not (draws or sure):
        raise ElvesError(
            "these elves tell nothing of the camera. Give --strokes, or reconstruct them with "
            "--assume flight and the method auto, which measures the tilt."
        )

    def doubt(*names: str) -> float:
        variance = max(draws[name].var() for name in names)
        return float(np.sqrt(variance + np.mean(draws["scatter"] ** 2)))

    known, tilt = Calibration(), loaded.tilt
    if "tilt_x" in draws:
        tilt = float(draws["tilt_x"].mean()), float(draws["tilt_y"].mean())
        known = known._replace(tilt_sd=doubt("tilt_x", "tilt_y"))
    else:
        warnings.append("The tilt was not measured. That takes results of --assume flight.")
    if "heading_offset" in draws:
        offset = float(draws["heading_offset"].mean())
        known = known._replace(heading_offset=offset, heading_sd=doubt("heading_offset"))
    if sure:
        offsets, sds = np.array([(each.clock_offset, each.clock_offset_sd) for each in sure]).T
        middle, half = (offsets.max() + offsets.min()) / 2, np.ptp(offsets) / 2
        span = max(abs(elve.time - each.elve.time) for elve, _ in pairs for each in sure)
        drift = max(np.hypot(each.clock_drift, each.clock_drift_sd) for each in sure)
        sd = np.sqrt(half**2 + sds.max() ** 2 + (drift * max(span, _HOLDS)) ** 2)
        known = known._replace(clock_offset=float(middle), clock_sd=float(sd))
    else:
        warnings.append("The heading and the clock were not measured. They take a sure match.")
    times = [elve.time for elve, _ in pairs]
    return Calibrated(
        replace(loaded, tilt=tilt, calibration=known),
        base,
        draws,
        len(pairs),
        len(sure),
        (utc(min(times)), utc(max(times))),
        tuple(warnings),
        carried,
    )


def _attitude(pairs: Sequence[tuple[Elve, Match]], seed: int) -> dict[str, np.ndarray]:
    # A result that took the camera on trust cannot say what a stroke's distance is due to.
    likelihoods = [attitude_likelihood(elve, each) for elve, each in pairs if elve.flight]
    if not likelihoods:
        return {}
    attitude, scatter = pooled_attitude(likelihoods, seed)
    draws: dict[str, np.ndarray] = {}
    if attitude[:, :2].std(axis=0).max() < _MEASURED:
        draws |= {"tilt_x": attitude[:, 0], "tilt_y": attitude[:, 1]}
    if attitude[:, 2].std() < _MEASURED:
        draws["heading_offset"] = attitude[:, 2]
    return draws and draws | {"scatter": scatter}


def _camera_file(match: Match) -> str | None:
    """The camera file that the result's own command names, if it is still there."""
    name = value_of("--camera", match.result.commands)
    return name if name and name not in PRESETS and Path(name).is_file() else None


def _with_settings_of(elves: Sequence[Elve], preset: Camera) -> tuple[Camera, dict[str, Any]]:
    """The preset with the dead pixels and the blur that all the results have, and those keys."""
    alive = np.any([np.asarray(elve.camera.sensitivity) > 0 for elve in elves], axis=0)
    carried: dict[str, Any] = {}
    if dead := np.argwhere(~alive & (np.asarray(preset.sensitivity) > 0)).tolist():
        carried["dead_pixels"] = dead
    psf, *others = {float(elve.camera.psf) for elve in elves}
    if not others and psf != preset.psf:
        carried["psf"] = psf
    changes = {"sensitivity": preset.sensitivity * alive, "psf": carried.get("psf", preset.psf)}
    return replace(preset, **changes), carried


def _share_gains(elves: Sequence[Elve], camera: Camera) -> bool:
    """Whether the results have one map of sensitivity, and it is not the camera's."""
    first, *others = (elve.camera.sensitivity for elve in elves)
    same = all(np.allclose(first, each) for each in others)
    return same and not np.allclose(first, camera.sensitivity)


def _base(elves: Sequence[Elve], given: PathLike | None) -> PathLike:
    """The preset or the file that has these elves' pixels."""
    base = given or mission_of(elves[0].camera) or elves[0].camera.name
    if given is None and base not in PRESETS:
        raise UsageError(f"the results have the camera {base}. Give its file with --camera.")
    loaded = load_camera(base)
    for own in (elve.camera for elve in elves):
        same = own.shape == loaded.shape and np.allclose(own.centres, loaded.centres)
        names = ("focal_length", "frame_length", "blur")
        if not (same and all(getattr(own, name) == getattr(loaded, name) for name in names)):
            raise UsageError(
                f"a result's camera, {own.name}, differs from {base}. Calibrate one camera at a "
                "time, and give its file with --camera."
            )
    return base

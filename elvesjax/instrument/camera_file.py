"""Cameras by name or from a TOML file. docs/cameras.md lists the keys."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.blur import fit_blur, image_of_profile
from elvesjax.instrument.camera import Calibration, Camera, Site
from elvesjax.instrument.hexagons import hexagon_grid
from elvesjax.instrument.presets import PRESETS, pixel_grid
from elvesjax.instrument.readout import READOUTS, Readout
from elvesjax.instrument.settings import Settings
from elvesjax.instrument.sight_lines import pixels_from_sight_lines
from elvesjax.instrument.view import check_view
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.utils.files import PathLike, read_toml

_NUMBERS = {
    "frame_length": (0.05, 1000.0, "µs"),
    "focal_length": (0.1, 1e5, "mm"),
    "orbit": (200.0, 2000.0, "km"),
    "psf": (DECLARATIONS["psf"].low, DECLARATIONS["psf"].high, "degrees"),
}
_READOUT_NUMBERS = {
    "dead_time": (0.0, 10.0, "µs"),
    "switch_counts": (0.0, 1e9, "counts"),
    "switched_sensitivity": (0.0, 1.0, ""),
    "gain": (1e-6, 1e6, "codes per photoelectron"),
    "baseline": (0.0, 1e9, "codes"),
    "noise": (0.0, 1e6, "codes"),
    "full_scale": (1.0, 2e9, "codes"),
    "droop_time": (50.0, 1e12, "µs"),
    "page_length": (20.0, 1e12, "µs"),
    "baseline_sd": (0.0, 1e6, "codes"),
    "gain_sd": (0.0, 1.0, ""),
}
_SITE_NUMBERS = {
    "latitude": (-90.0, 90.0, "degrees"),
    "longitude": (-180.0, 360.0, "degrees"),
    "azimuth": (-360.0, 360.0, "degrees"),
    "elevation": (-90.0, 90.0, "degrees"),
    "altitude": (-0.5, 10.0, "km"),
}
_CALIBRATION_NUMBERS = {
    "tilt_sd": (0.0, 15.0, "degrees"),
    "heading_offset": (-180.0, 180.0, "degrees"),
    "heading_sd": (0.0, 180.0, "degrees"),
    "clock_offset": (-1e5, 1e5, "s"),
    "clock_sd": (0.0, 1e5, "s"),
}
# A preset that differs only in these is still that camera, and keeps its name.
_CONDITION = ("base", "orbit", "psf", "sensitivity", "dead_pixels", "calibration")
_LAYOUTS = ("grid", "hexagons", "sight_lines")
_DESIGN = ("name", "frame_length", "focal_length", "tilt", "site", *_LAYOUTS, "blur")
_KEYS = (*_CONDITION, *_DESIGN, *READOUTS)
_MOST_PIXELS = 2048  # along one side
_MOST_BASES = 8  # camera files that build on each other


def load_camera(camera: Camera | PathLike) -> Camera:
    """The preset `mini-euso`, `tus`, `ideal` or `auger-S-T`, or the camera of a TOML file."""
    if isinstance(camera, Camera):
        return camera
    if _spelling(str(camera)) in PRESETS:
        return PRESETS[_spelling(str(camera))]
    path = Path(camera)
    if not (path.suffix or len(path.parts) > 1 or path.is_file()):
        raise UsageError(_no_preset("camera", str(camera)))
    return _from_file(path, _MOST_BASES)


def _from_file(path: Path, bases_left: int) -> Camera:
    settings = Settings(read_toml(path, "camera file"), path.parent)
    with _blaming(f"in the camera file {path},"):
        return _camera(settings, path.stem, bases_left)


def _base(settings: Settings, bases_left: int) -> Camera:
    name = settings.text("base")
    if _spelling(name) in PRESETS:
        return PRESETS[_spelling(name)]
    path = settings.folder / Path(name).expanduser()
    if not (path.suffix or path.is_file()):
        raise UsageError(_no_preset("`base`", name))
    if not bases_left:
        raise UsageError("`base` leads in a circle. End it with a preset or a whole camera.")
    return _from_file(path, bases_left - 1)


def _no_preset(what: str, name: str) -> str:
    if _spelling(name).startswith("auger"):
        return (
            f"{what} {name!r} is no telescope of the Pierre Auger Observatory. Give auger-S-T, "
            "with the site S from 1 to 4 and the telescope T from 1 to 6, such as auger-4-4."
        )
    in_orbit = [key for key, camera in PRESETS.items() if camera.site is None]
    return f"{unknown_name(what, name, [*in_orbit, 'auger-S-T'])} Or give a TOML file."


def _spelling(name: str) -> str:
    return name.lower().replace("_", "-")


@contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{culprit} {error}") from error


def _camera(settings: Settings, file_name: str, bases_left: int) -> Camera:
    settings.allow_only(_KEYS)
    for rivals in (_LAYOUTS, ("psf", "blur"), READOUTS):
        settings.at_most_one(*rivals)
    fields: dict[str, Any] = {"name": file_name}
    if "base" in settings:
        kept = settings.entries.keys() <= set(_CONDITION)
        fields = vars(_base(settings, bases_left)) | ({} if kept else fields)
    if "blur" in settings:
        fields["psf"] = 0.0
    fields["name"] = settings.text("name", fields["name"])
    if "site" in settings:
        fields |= _site(settings.section("site", _SITE_NUMBERS), fields)
    if fields.get("site") and "orbit" in settings:
        raise UsageError("a camera on the ground has no `orbit`. Give `site.altitude`.")
    for key, limits in _NUMBERS.items():
        if not (key == "orbit" and fields.get("site")):
            fields[key] = settings.number(key, *limits, default=fields.get(key))
    camera = Camera(**fields | _pixels(settings, fields))
    if "tilt" in settings:
        wanted = "two angles of −60 to 60 degrees, towards x and y, such as [5, 0]"
        ((towards_x, towards_y),) = settings.pairs("tilt", wanted).tolist()
        if max(abs(towards_x), abs(towards_y)) > 60:
            raise settings.refuse("tilt", wanted)
        camera = replace(camera, tilt=(towards_x, towards_y))
    if "blur" in settings:
        camera = _with_blur(camera, settings.section("blur", ("table", "step", "profile")))
    if "calibration" in settings:
        section = settings.section("calibration", _CALIBRATION_NUMBERS)
        given = {key: section.number(key, *_CALIBRATION_NUMBERS[key]) for key in section.entries}
        camera = replace(camera, calibration=Calibration(**camera.calibration._asdict() | given))
    check_view(camera)
    readout = _readout(settings, camera.readout)
    return replace(camera, sensitivity=_sensitivity(settings, camera), readout=readout)


def _site(section: Settings, fields: dict[str, Any]) -> dict[str, Any]:
    base = fields.get("site")
    defaults = {**base._asdict(), "altitude": fields["orbit"]} if base else {}
    *place, altitude = (
        section.number(key, *limits, defaults.get(key)) for key, limits in _SITE_NUMBERS.items()
    )
    return {"site": Site(*place), "orbit": altitude}


def _shape(grid: Settings) -> tuple[int, int]:
    wanted = f"the numbers of pixels along x and y, 1 to {_MOST_PIXELS}, such as [48, 48]"
    (shape,) = grid.pairs("shape", wanted)
    if (shape % 1).any() or not 1 <= shape.min() <= shape.max() <= _MOST_PIXELS:
        raise grid.refuse("shape", wanted)
    return int(shape[0]), int(shape[1])


def _pixels(settings: Settings, fields: dict[str, Any]) -> dict[str, Any]:
    if "hexagons" in settings:
        grid = settings.section("hexagons", ("shape", "pixel"))
        shape = _shape(grid)
        pixel = grid.number("pixel", 1e-3, round(120 / max(shape), 3), "degrees")
        return hexagon_grid(shape, pixel, fields["focal_length"])
    if "sight_lines" in settings:
        table = settings.table("sight_lines")
        with _blaming("the table `sight_lines` cannot be used:"):
            centres, widths = pixels_from_sight_lines(table, fields["focal_length"])
        return {"centres": centres, "widths": widths, "sensitivity": np.ones(centres.shape[:2])}
    if "grid" not in settings:
        if "centres" not in fields:
            raise UsageError(
                "there are no pixels. Give a [grid], [hexagons], `sight_lines` or a `base`."
            )
        return {}
    grid = settings.section("grid", ("shape", "pixel", "tube_pixels", "tube_pitch"))
    shape = _shape(grid)
    pixel = grid.number("pixel", 1e-4, 1e3, "mm")
    tube = grid.whole_number("tube_pixels", 1, _MOST_PIXELS, 1)
    if shape[0] % tube or shape[1] % tube:
        raise grid.refuse("tube_pixels", "a number that divides both sides of `grid.shape`")
    pitch = grid.number("tube_pitch", round(tube * pixel, 9), 1e5, "mm", round(tube * pixel, 9))
    return pixel_grid(shape, pixel, tube, pitch)


def _with_blur(camera: Camera, blur: Settings) -> Camera:
    blur.at_most_one("table", "profile")
    blur.at_most_one("step", "profile")
    key = "profile" if "profile" in blur else "table"
    table = blur.table(key)
    step = blur.number("step", 1e-5, 5, "degrees") if key == "table" else None
    pixel = math.degrees(float(np.median(camera.widths)) / camera.focal_length)
    with _blaming(f"the table `blur.{key}` cannot be used:"):
        spots, psf = fit_blur(*(image_of_profile(table) if step is None else (table, step)), pixel)
        if psf > DECLARATIONS["psf"].high:
            raise UsageError(f"its σ comes to {psf:.3g}°. Are its angles in degrees?")
    return replace(camera, blur=spots, psf=psf)


def _sensitivity(settings: Settings, camera: Camera) -> Float[np.ndarray, "x y"]:
    sensitivity = np.array(camera.sensitivity, float)
    size = " × ".join(map(str, camera.shape))
    if "sensitivity" in settings:
        table = settings.table("sensitivity")
        if table.shape not in (camera.shape, (sensitivity.size, 1), (1, sensitivity.size)):
            raise settings.refuse(
                "sensitivity", f"{size} values, not {len(table)} × {len(table.T)}"
            )
        sensitivity = np.nan_to_num(table, posinf=-1).reshape(camera.shape)
        if sensitivity.min() < 0:
            raise settings.refuse("sensitivity", "positive for each pixel, or 0 for a dead one")
    if "dead_pixels" in settings:
        wanted = f"a list of [x, y] indices from 0, within the {size} pixels"
        dead = settings.pairs("dead_pixels", wanted, many=True)
        if (dead % 1).any() or (dead < 0).any() or (dead >= camera.shape).any():
            raise settings.refuse("dead_pixels", wanted)
        sensitivity[tuple(dead.astype(int).T)] = 0
    if not sensitivity.any():
        raise UsageError("`sensitivity` and `dead_pixels` leave no pixel alive.")
    return sensitivity / np.median(sensitivity[sensitivity > 0])


def _readout(settings: Settings, inherited: Readout) -> Readout:
    key = next((name for name in READOUTS if name in settings), None)
    if key is None:
        return inherited
    kind = READOUTS[key]
    values = asdict(inherited if isinstance(inherited, kind) else kind())
    section = settings.section(key, values)
    for name, default in values.items():
        if name in _READOUT_NUMBERS:
            values[name] = section.number(name, *_READOUT_NUMBERS[name], default=default)
        else:
            values[name] = section.whole_number(name, int(name != "block"), _MOST_PIXELS, default)
    if key == "adc" and values["baseline"] >= values["full_scale"]:
        raise section.refuse("baseline", "below `adc.full_scale`")
    return kind(**values)

"""A discharge's place on the map and its time of day, to compare with lightning networks."""

import math
from dataclasses import replace

import numpy as np
import pymap3d
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from scipy.special import ndtri

from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.physics.geometry import EARTH_RADIUS, z_at_altitude
from elvesjax.priors.flight import Assumptions, Doubts, doubts
from elvesjax.recording.event import Event
from elvesjax.recording.orbit_elements import EARTH_SPIN, inertial_track
from elvesjax.recording.timing import utc
from elvesjax.results.budget import fit_budget
from elvesjax.results.draws import Values
from elvesjax.results.result import Result

_POSITION_SD = 1.0  # km per axis; assumed, as of fresh two-line elements
_GROUND_SPEED = 7.0  # km/s, of a low orbit whose track is not known
_LOOSE_CLOCK = 30.0  # km along the track, beyond which the clock is worth a warning
_NO_POINT = (
    "No latitude or longitude: the file has no sub-satellite point. Give --sub-satellite or --tle."
)

Points = Float[np.ndarray, "draw 3"]  # Earth-fixed, in km


def geolocate(result: Result, assumptions: Assumptions | None = None) -> Result:
    """Add the UTC time of the current's peak, and draws of `latitude` and `longitude`.

    The place needs the sub-satellite point and the heading. Under `flight`, Mini-EUSO's heading
    defaults to its ground track + 90°, the camera's calibration is applied, place and time carry
    the doubt in heading, clock and sub-satellite point, and the result gets its error budget.
    A camera on the ground needs neither: its site gives the place, with x to the east.
    """
    event = result.event
    if event is None or not result.draws:
        return result
    if result.assume == "flight" and event.camera.site is not None:
        return _from_the_ground(result, event, doubts(event, assumptions or Assumptions()))
    if result.assume == "flight":
        return _in_flight(result, event, doubts(event, assumptions or Assumptions()))
    result = _with_utc(result, event)
    if event.heading is None:
        return result
    if event.sub_satellite is None:
        return replace(result, warnings=(*result.warnings, _NO_POINT))
    place = on_the_map(*_position(result), sub_satellite=event.sub_satellite, heading=event.heading)
    return _with_place(result, place, heading=event.heading)


def on_the_map(
    x: Values, y: Values, altitude: Values, *, sub_satellite: tuple[float, float], heading: float
) -> tuple[Values, Values]:
    """WGS 84 latitudes and longitudes. `heading` is that of +x, clockwise from north.

    The longitudes stay together across the date line, with their median within ±180°.
    """
    return _geodetic(_earth_fixed(x, y, altitude, sub_satellite, heading))


def _position(result: Result) -> list[Values]:
    return [np.asarray(result.draws.get(name, 0.0), float) for name in ("x0", "y0", "h0")]


def _with_utc(result: Result, event: Event, offset: float = 0.0, clock_sd: float = 0.0) -> Result:
    if event.start_time is None or "t0" not in result.draws:
        return result
    t0 = result.draws["t0"]
    if (time := utc(event.start_time - offset + float(np.median(t0)) * 1e-6)) is None:
        return result
    found = {"utc": time, "utc_sd_us": math.hypot(np.std(t0), clock_sd * 1e6)}
    return replace(result, diagnostics={**result.diagnostics, **found})


def _with_place(result: Result, place: tuple[Values, Values], **diagnostics: float) -> Result:
    draws = {**result.draws, "latitude": place[0], "longitude": place[1]}
    return replace(result, draws=draws, diagnostics={**result.diagnostics, **diagnostics})


def heading_in_flight(event: Event) -> float | None:
    """Mini-EUSO moves roughly along its +y (Barghini et al. 2024, A&A 687, A304)."""
    heading = event.heading
    if heading is None and event.ground_track and mission_of(event.camera) == MINI_EUSO.name:
        heading = event.ground_track[0] + 90
    return None if heading is None else (heading + event.camera.calibration.heading_offset) % 360


def _from_the_ground(result: Result, event: Event, sd: Doubts) -> Result:
    """The site is known and stays put, and the doubt in its pointing is in the draws already."""
    offset, site = event.camera.calibration.clock_offset, event.camera.site
    assert site is not None
    budget = {name: km for name, km in fit_budget(result.draws).items() if name != "orbit"}
    result = _with_utc(replace(result, error_budget=budget), event, offset, sd.clock)
    place = on_the_map(*_position(result), sub_satellite=site[:2], heading=90.0)
    return _with_place(result, place, clock_sd=sd.clock, clock_offset=offset)


def _in_flight(result: Result, event: Event, sd: Doubts) -> Result:
    offset, budget = event.camera.calibration.clock_offset, fit_budget(result.draws)
    clock = {"clock_sd": sd.clock, "clock_offset": offset}
    result = replace(result, diagnostics={**result.diagnostics, **clock}, error_budget=budget)
    result = _with_utc(result, event, offset, sd.clock)
    heading, point = heading_in_flight(event), event.sub_satellite
    if heading is None and point is None:
        return result
    if heading is None or point is None:
        why = "No latitude or longitude: the camera's heading is not known. Give --heading."
        return replace(result, warnings=(*result.warnings, _NO_POINT if point is None else why))

    x, y, altitude = _position(result)
    turn, late, *scatter = _standard_normals(4, len(x), result.seed)
    speed = event.ground_track[1] if event.ground_track else _GROUND_SPEED
    along = speed * sd.clock
    # With no track to follow, the clock's doubt goes in every direction.
    spread = _POSITION_SD if event.ground_track else math.hypot(_POSITION_SD, along / math.sqrt(2))
    points = _earth_fixed(x, y, altitude, point, heading + sd.heading * turn)
    if event.ground_track:
        # The sub-satellite point was looked up by the recording's clock.
        seconds = math.hypot(sd.clock, event.track_sd / speed) * late - offset
        points = _flown(points, point, event.ground_track, seconds)
    east, north = spread * np.array(scatter) / EARTH_RADIUS
    axes = np.stack(pymap3d.enu2uvw(-north, east, 0 * east, *point), axis=-1)
    place = _geodetic(Rotation.from_rotvec(axes).apply(points))

    # The rms chord from the mean of a Gaussian arc: the distance times σ, while σ is small.
    arc = math.sqrt(-math.expm1(-(math.radians(sd.heading) ** 2)))
    budget["orbit"] = math.hypot(budget["orbit"], math.sqrt(2) * _POSITION_SD, event.track_sd)
    budget |= {"heading": arc * float(np.median(np.hypot(x, y))), "clock": along}
    warnings = result.warnings
    if along > _LOOSE_CLOCK:
        warnings += (
            f"The clock's σ of {sd.clock:g} s moves the place on the map by {along:.0f} km. Give "
            "--clock-sd if you know the clock better.",
        )
    result = replace(result, warnings=warnings, error_budget=budget)
    return _with_place(result, place, heading=heading, heading_sd=sd.heading)


def _standard_normals(rows: int, count: int, seed: int) -> Float[np.ndarray, "row draw"]:
    """Shuffled quantiles, which add less noise to a median than random draws would."""
    quantiles = np.tile(ndtri((np.arange(count) + 0.5) / count), (rows, 1))
    return np.random.default_rng(seed).permuted(quantiles, axis=1)


def _earth_fixed(
    x: Values, y: Values, altitude: Values, point: tuple[float, float], heading: Values | float
) -> Points:
    turn = np.deg2rad(heading)
    east, north = x * np.sin(turn) - y * np.cos(turn), x * np.cos(turn) + y * np.sin(turn)
    metres = 1000 * np.array(np.broadcast_arrays(east, north, z_at_altitude(x, y, altitude)))
    return np.stack(pymap3d.enu2ecef(*metres, *point, 0), axis=-1) / 1000


def _flown(
    points: Points, point: tuple[float, float], track: tuple[float, float], seconds: Values
) -> Points:
    """Carry points with the camera along a circular orbit, while the Earth turns beneath it."""
    course, speed = inertial_track(track, point[0])
    turn = np.deg2rad(course)
    forward = pymap3d.enu2uvw(np.sin(turn), np.cos(turn), 0, *point)
    pole = np.cross(pymap3d.geodetic2ecef(*point, 0), forward)
    rate = pole / np.linalg.norm(pole) * speed / EARTH_RADIUS
    orbit, spin = (Rotation.from_rotvec(np.outer(seconds, w)) for w in (rate, [0, 0, -EARTH_SPIN]))
    return (spin * orbit).apply(points)


def _geodetic(points: Points) -> tuple[Values, Values]:
    latitude, longitude, _ = np.atleast_1d(*pymap3d.ecef2geodetic(*(1000 * points).T))
    middle = np.angle(np.exp(1j * np.deg2rad(longitude)).sum(), deg=True)
    longitude = middle + (longitude - middle + 180) % 360 - 180
    return latitude, longitude - 360 * np.round(np.median(longitude) / 360)

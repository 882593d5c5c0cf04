"""How the geomagnetic field makes a glow depend on the wave's bearing, from plane waves."""

import numpy as np
from jaxtyping import ArrayLike, Float

from elvesjax.errors import UsageError
from elvesjax.physics.glow import REFERENCE_ALTITUDE, log_peak_field
from elvesjax.reference.full_wave.plane_wave import (
    PlaneWave,
    plane_columns,
    plane_duration,
    plane_wave,
    time_step,
)
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.solve import FLOOR, ambient_density, slab_top
from elvesjax.reference.full_wave.sources import CloudPulse, ReturnStroke, Train, far_field
from elvesjax.reference.full_wave.volume import Columns, ray_to

BEARINGS = np.arange(0.0, 360.0, 60.0)
_NO_FIELD = np.zeros(3)
_CELL = 0.125  # km
_PULSE_LENGTH = 80.0  # µs


def geomagnetic_field(strength: float, dip: float, bearing: float) -> Float[np.ndarray, " 3"]:
    """A field of `strength` nT, in tesla: along a wave's `bearing`, to its left, and up.

    The dip is downwards, and the bearing clockwise from magnetic north, both in degrees.
    """
    north, up, turn = np.cos(np.radians(dip)), -np.sin(np.radians(dip)), np.radians(bearing)
    return 1e-9 * strength * np.array([north * np.cos(turn), north * np.sin(turn), up])


def _pulse(storm: Storm) -> ReturnStroke | CloudPulse:
    if isinstance(storm.source, Train):
        raise UsageError("a plane wave carries one pulse. Give it one of the train's.")
    return storm.source


def _wave(
    storm: Storm, peak_field: float, cos_incidence: float, field: Float[ArrayLike, " 3"]
) -> tuple[PlaneWave, Float[np.ndarray, " z"], float]:
    pulse, altitudes = _pulse(storm), np.arange(FLOOR, slab_top(*storm[1:]), _CELL)
    step = time_step(altitudes, cos_incidence)
    # Whole multiples of 512 steps keep the compilations few.
    length = max(_PULSE_LENGTH, 6 * pulse.tau_r + 20)
    times = step * np.arange(512 * np.ceil((length / step + len(altitudes)) / 512))
    incident = far_field(pulse, cos_incidence, times)
    incident *= peak_field / far_field(pulse, 0.0, times).max()
    electrons = ambient_density(altitudes, *storm[1:])
    wave = plane_wave(incident, cos_incidence, altitudes, electrons, np.array(field, float))
    return wave, altitudes, cos_incidence


def plane_glow(
    storm: Storm, peak_field: float, cos_incidence: float, field: Float[ArrayLike, " 3"] = _NO_FIELD
) -> Columns:
    """The column under a plane wave of the storm's waveform, and of `peak_field` V/m.

    Its delay counts from the current's peak.
    """
    light = plane_columns(*_wave(storm, peak_field, cos_incidence, field))
    return light._replace(delay=light.delay - storm.source.peak_time)


def direct_ray(storm: Storm, ground_range: float) -> tuple[float, float]:
    """The `peak_field` and the cos(incidence) of the plane wave that stands for a range in km."""
    ray = ray_to(np.array(ground_range), REFERENCE_ALTITUDE, storm.source.h0)
    distance, cos_chi, cos_incidence = map(float, ray)
    log_field = log_peak_field(_pulse(storm).peak_current, 1 - cos_chi**2, distance)
    return float(np.exp(log_field)), cos_incidence


def direct_duration(storm: Storm) -> float:
    """What `glow.effective_current_ratio` takes: `volume.duration` without a cloud pulse's echo."""
    waves = (_wave(storm, *direct_ray(storm, far), _NO_FIELD) for far in (160.0, 200.0, 240.0))
    return float(np.mean([plane_duration(*wave) for wave in waves]))


def harmonics(
    storm: Storm, peak_field: float, cos_incidence: float, strength: float, dip: float
) -> Float[np.ndarray, " 5"]:
    """What the field adds to ln(light): its mean, and its terms in cos b, sin b, cos 2b, sin 2b."""
    fields = [_NO_FIELD, *(geomagnetic_field(strength, dip, bearing) for bearing in BEARINGS)]
    plain, *turned = (plane_glow(storm, peak_field, cos_incidence, b).log_light for b in fields)
    mean, first, second = np.fft.rfft(np.array(turned) - plain)[:3] * 2 / len(BEARINGS)
    return np.array([mean.real / 2, first.real, -first.imag, second.real, -second.imag])

"""How the geomagnetic field makes a glow depend on the wave's bearing, from plane waves."""

import numpy as np
from jaxtyping import ArrayLike, Float

from elvesjax.reference.full_wave.plane_wave import plane_columns, plane_wave, time_step
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.solve import FLOOR, ambient_density, slab_top
from elvesjax.reference.full_wave.sources import far_field
from elvesjax.reference.full_wave.volume import Columns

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


def plane_glow(
    storm: Storm, peak_field: float, cos_incidence: float, field: Float[ArrayLike, " 3"] = _NO_FIELD
) -> Columns:
    """The column under a plane wave of the storm's waveform, and of `peak_field` V/m.

    Its delay counts from the current's peak.
    """
    altitudes = np.arange(FLOOR, slab_top(*storm[1:]), _CELL)
    step = time_step(altitudes, cos_incidence)
    # Whole multiples of 512 steps keep the compilations few.
    times = step * np.arange(512 * np.ceil((_PULSE_LENGTH / step + len(altitudes)) / 512))
    incident = far_field(storm.source, cos_incidence, times)
    incident *= peak_field / far_field(storm.source, 0.0, times).max()
    electrons = ambient_density(altitudes, *storm[1:])
    wave = plane_wave(incident, cos_incidence, altitudes, electrons, np.array(field, float))
    light = plane_columns(wave, altitudes, cos_incidence)
    return light._replace(delay=light.delay - storm.source.peak_time)


def harmonics(
    storm: Storm, peak_field: float, cos_incidence: float, strength: float, dip: float
) -> Float[np.ndarray, " 5"]:
    """What the field adds to ln(light): its mean, and its terms in cos b, sin b, cos 2b, sin 2b."""
    fields = [_NO_FIELD, *(geomagnetic_field(strength, dip, bearing) for bearing in BEARINGS)]
    plain, *turned = (plane_glow(storm, peak_field, cos_incidence, b).log_light for b in fields)
    mean, first, second = np.fft.rfft(np.array(turned) - plain)[:3] * 2 / len(BEARINGS)
    return np.array([mean.real / 2, first.real, -first.imag, second.real, -second.imag])

"""The geomagnetic lopsidedness against magnetised plane waves, and against known places."""

import jax
import numpy as np
import pytest

from elvesjax.errors import UsageError
from elvesjax.physics.geomagnetic import (
    LOPSIDEDNESS_ERROR,
    TROPICAL_FIELD,
    field_at,
    lopsidedness_at,
    lopsidedness_in,
)
from elvesjax.physics.glow import lopsided_pattern
from elvesjax.reference.full_wave.magnetised import geomagnetic_field, harmonics
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.sources import ReturnStroke

STORM = Storm(ReturnStroke(170), 85.0, 0.5)


def test_a_wave_that_heads_north_has_the_field_ahead_and_one_that_heads_east_on_its_left():
    assert geomagnetic_field(30_000, 0, 0) == pytest.approx([3e-5, 0, 0], abs=1e-9)
    assert geomagnetic_field(40_000, 30, 90) == pytest.approx([0, 3.464e-5, -2e-5], abs=1e-8)


def test_the_pattern_grows_towards_grazing_incidence_and_stays_bounded():
    values, slopes = jax.vmap(jax.value_and_grad(lopsided_pattern))(np.linspace(0, 1, 101))
    assert 0 < values.min() < values.max() < 3
    assert (slopes <= 0).all()


def test_the_hemispheres_mirror_each_other():
    north, south = (harmonics(STORM, 20.0, 0.4, 35_000, dip) for dip in (40, -40))
    assert south == pytest.approx(north * [1, -1, 1, 1, -1], abs=1e-3)


@pytest.mark.parametrize(("strength", "dip"), [TROPICAL_FIELD, (25_000, -35), (52_000, 68)])
def test_a_plane_wave_is_as_lopsided_as_predicted(strength, dip):
    _, north, east, *_ = harmonics(STORM, 20.0, 0.4, strength, dip) / lopsided_pattern(0.4)
    predicted = lopsidedness_in(
        strength * np.cos(np.radians(dip)), strength * np.sin(np.radians(dip))
    )
    assert (east, north) == pytest.approx(predicted, abs=LOPSIDEDNESS_ERROR)
    assert np.sign(north) == np.sign(dip)


def test_the_lopsidedness_turns_with_the_declination_and_fades_towards_the_pole():
    assert lopsidedness_at(10, 10) == pytest.approx((-1, 0), abs=0.1)  # on the magnetic equator
    assert np.hypot(*lopsidedness_at(80, -100)) < 0.15
    # Off north-east Brazil the field is level and points 20° west of north.
    field = field_at(5, -38, None)
    vector = np.array(lopsidedness_at(5, -38))
    assert field[0] < -0.25 * field[1]
    assert vector[1] < -0.1
    assert abs(vector @ field[:2]) < 0.15 * np.hypot(*field[:2])


@pytest.mark.parametrize("unix_time", [0.0, 1.6e9, 1e18, -1e18, np.nan])
def test_any_time_and_a_pole_give_an_answer(unix_time):
    assert np.isfinite(lopsidedness_at(90, 400, unix_time)).all()


@pytest.mark.parametrize("place", [(91, 0), (np.nan, 0), (0, np.inf)])
def test_a_place_off_the_earth_is_refused(place):
    with pytest.raises(UsageError, match="not on the Earth"):
        lopsidedness_at(*place)

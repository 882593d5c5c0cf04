"""Cameras on the ground: where they look, how they read out, and their files."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elvesjax import ElvesError, Parameters, expected_signal, load_camera
from elvesjax.instrument.camera import pixel_delays, sight_line
from elvesjax.instrument.camera_data import camera_from_data, camera_to_data
from elvesjax.instrument.coupling import drooped, page_numbers, undrooped
from elvesjax.instrument.hexagons import is_hexagonal
from elvesjax.instrument.presets import mission_of
from elvesjax.instrument.view import elevations
from elvesjax.physics.geometry import EARTH_RADIUS, Vector, air_mass, meet_layer

AUGER = load_camera("auger-4-4")
OWN = """
frame_length = 2
focal_length = 500
psf = 0.3
site = {latitude = 39.3, longitude = -112.9, altitude = 1.4, azimuth = 90, elevation = %d}
hexagons = {shape = [16, 16], pixel = 1.0}
ac = {droop_time = 1000}
"""


def test_the_telescopes_pixels_look_where_the_observatory_says():
    column, row = np.indices((20, 22)) + 1
    a = np.radians(1.5 * np.where(row % 2, 10 - column, 10.5 - column))
    e = np.radians(16 + 1.5 * 3**0.5 / 2 * (row - 35 / 3))
    level = (np.cos(a) * np.cos(e) + 1j * np.sin(a)) * np.exp(1j * np.radians(-116.68 + 105))
    sight, cos_gamma = sight_line(AUGER, *np.moveaxis(AUGER.centres, -1, 0))
    np.testing.assert_allclose(sight, [level.real, level.imag, np.cos(a) * np.sin(e)], atol=1e-6)
    solid_angle = AUGER.widths.prod(-1) * cos_gamma**3 / AUGER.focal_length**2
    np.testing.assert_allclose(solid_angle, np.radians(1.5) ** 2 * 3**0.5 / 2 * np.cos(a), 1e-5)
    assert mission_of(AUGER) == "auger"
    assert is_hexagonal(AUGER)
    assert not is_hexagonal(load_camera("mini-euso"))
    raised = elevations(replace(AUGER, tilt=(0.0, 1.0))) - elevations(AUGER)
    np.testing.assert_allclose(raised[9], 1, atol=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-90, 90), st.floats(70, 110))
def test_a_sight_line_from_below_ends_on_the_layer(elevation, altitude):
    x, z = np.cos(np.radians(elevation)), np.sin(np.radians(elevation))
    point = meet_layer(Vector(*np.float32([x, 0, z])), 1.7, altitude)
    length = float(point.distance)
    assert length > 0
    assert 0 < point.cos_zenith < 1.00001
    height = np.hypot(length * x, length * z + 1.7 + EARTH_RADIUS) - EARTH_RADIUS
    assert height == pytest.approx(altitude, abs=1e-3 if elevation > 0 else 0.3)


def test_the_air_mass_has_its_published_values_and_a_gradient_everywhere():
    def of(sine):
        return air_mass(Vector(0.0, 0.0, sine))

    sines = np.sin(np.radians([90, 30, 5, 0, -20]))
    np.testing.assert_allclose(of(sines), [1.0, 1.994, 10.31, 37.92, 37.92], rtol=1e-3)
    assert np.isfinite(jax.vmap(jax.grad(of))(sines)).all()


@pytest.mark.slow
def test_each_pixel_peaks_at_its_delay():
    elve = Parameters(x0=500.0, y0=-90.0, h0=0.0, psf=0.2, tau_r=5.0, tau_d=5.0, reflection=0.0)
    delays = np.asarray(pixel_delays(elve, AUGER))
    signal = np.asarray(expected_signal(elve._replace(t0=40 - delays.min()), AUGER, 300))
    early = delays < delays.min() + 60
    centroid = np.tensordot(np.arange(300) + 0.5, signal, 1)[early] / signal.sum(0)[early]
    assert np.median(np.abs(centroid - 40 - (delays - delays.min())[early])) < 1.5


def test_a_steady_light_droops_exponentially_and_the_droop_can_be_undone():
    signal = drooped(np.ones(600), 1 / 600)
    np.testing.assert_allclose(signal, np.exp(-(np.arange(600) + 0.5) / 600), rtol=1e-5)
    np.testing.assert_allclose(undrooped(signal, 1 / 600), 1)
    pages = page_numbers(replace(AUGER, frame_length=2.0), (140, 210))
    assert np.bincount(pages).tolist() == [10, 50, 10]


def test_a_camera_file_describes_another_ground_camera(tmp_path):
    (tmp_path / "own.toml").write_text(OWN % 12)
    camera = load_camera(tmp_path / "own.toml")
    assert elevations(camera).mean() == pytest.approx(12, abs=0.1)
    data, arrays = camera_to_data(camera)
    stored = camera_from_data(json.loads(json.dumps(data)), arrays)
    assert (stored.site, stored.orbit) == ((39.3, -112.9, 90, 12), 1.4)
    assert stored.readout.droop_time == 1000
    (tmp_path / "own.toml").write_text(OWN % -12)
    with pytest.raises(ElvesError, match="cannot see the layer"):
        load_camera(tmp_path / "own.toml")
    with pytest.raises(ElvesError, match="from 1 to 6"):
        load_camera("auger-4-7")

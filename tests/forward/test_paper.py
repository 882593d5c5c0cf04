"""The figures of Sharakin and Saraev, "Elveslocation"."""

import numpy as np
import pytest
from scipy.signal import find_peaks

from elvesjax import Parameters
from elvesjax.forward.integral import unit_signal
from elvesjax.instrument.camera import pixel_delays, pixels_on_layer
from elvesjax.instrument.presets import IDEAL, MINI_EUSO
from tests.brute_force import C

EVENT = Parameters(x0=10.0, y0=20.0, h0=5.0, alpha0=90.0, phi0=30.0, tau_r=20.0, tau_d=30.0)
ECHO = EVENT._replace(tau_r=10.0, tau_d=20.0, reflection=1.0)

LAYER = pixels_on_layer(IDEAL, 90.0)
_EAST, _NORTH = np.asarray(LAYER.position.x) - 10, np.asarray(LAYER.position.y) - 20
RADIUS, AZIMUTH = np.hypot(_EAST, _NORTH), np.degrees(np.arctan2(_NORTH, _EAST)) % 360
TO_CAMERA = np.asarray(LAYER.distance) / C


def ideal(parameters):
    return np.asarray(unit_signal(parameters._replace(psf=0.0), IDEAL))


def peak_times(curve):
    """In µs, from a parabola through each maximum."""
    peaks, _ = find_peaks(curve, prominence=0.005 * curve.max())
    before, at, after = (curve[peaks + shift] for shift in (-1, 0, 1))
    return 2.5 * (peaks + 0.5 + (before - after) / (before - 2 * at + after) / 2)


def pixel_at(radius, azimuth):
    miss = np.abs(RADIUS * np.exp(1j * np.radians(AZIMUTH - azimuth)) - radius)
    return np.unravel_index(miss.argmin(), miss.shape)


@pytest.mark.parametrize("radius", [10, 40, 70, 95])
def test_two_rings_50_us_apart_lie_on_the_hyperbola(radius):
    pixel = pixel_at(radius, 300)
    rings = peak_times(ideal(EVENT)[:, *pixel])
    assert np.diff(rings) == pytest.approx([50], abs=0.5)
    # The hyperbola is for a flat Earth. The layer's curvature brings the ring in a little sooner.
    travel = rings - TO_CAMERA[pixel] - (EVENT.t0 + np.array([-20, 30]))
    assert travel == pytest.approx(np.hypot(RADIUS[pixel], 85) / C, rel=0.005)


def test_the_rings_are_brightest_at_120_and_300_degrees():
    # Divided by cos⁴γ, what a pixel gathers is near enough the glow per area.
    glow = ideal(EVENT).sum(axis=0) * (TO_CAMERA / TO_CAMERA.min()) ** 4
    sectors = (AZIMUTH + 5) // 10 % 36
    ring = np.abs(RADIUS - 70) < 10
    brightness = np.array([glow[ring & (sectors == sector)].mean() for sector in range(36)])
    assert 10 * brightness[:18].argmax() == 120
    assert 180 + 10 * brightness[18:].argmax() == 300


def test_a_horizontal_discharge_is_brighter_and_peaks_earlier():
    horizontal, vertical = ideal(EVENT), ideal(EVENT._replace(alpha0=0.0))
    assert horizontal.sum() > 1.5 * vertical.sum()
    assert horizontal.max() > 3 * vertical.max()
    assert horizontal.max(axis=(1, 2)).argmax() + 10 < vertical.max(axis=(1, 2)).argmax()


def test_corner_light_arrives_about_150_us_after_that_of_the_centre():
    travel = np.asarray(pixels_on_layer(MINI_EUSO, 90.0).distance) / C
    # The paper's figure holds over a flat Earth. The layer curves away, and adds 9 µs to it.
    tan_gamma = np.hypot(*MINI_EUSO.centres[0, 0]) / MINI_EUSO.focal_length
    flat = 330 * (np.hypot(1, tan_gamma) - 1) / C
    curved = 330 * ((1 + 330 * tan_gamma**2 / (2 * 6371)) * np.hypot(1, tan_gamma) - 1) / C
    assert flat == pytest.approx(150, abs=5)
    assert travel[0, 0] - travel[24, 24] == pytest.approx(curved, abs=0.5)


@pytest.mark.parametrize(("h0", "least", "most"), [(5.0, 23, 25), (15.0, 70, 80)])
def test_the_echo_lags_by_the_height_of_the_discharge(h0, least, most):
    parameters = ECHO._replace(h0=h0, t0=-1380.0)
    direct = ideal(parameters._replace(reflection=0.0))
    pixel = pixel_at(90, 300)
    first, echo = direct[:, *pixel], (ideal(parameters) - direct)[:, *pixel]
    assert least < peak_times(echo)[0] - peak_times(first)[0] < most


@pytest.mark.parametrize(("h0", "peaks"), [(5.0, 3), (15.0, 4)])
def test_channel_25_25_shows_three_or_four_peaks(h0, peaks):
    cube = np.asarray(unit_signal(ECHO._replace(h0=h0), MINI_EUSO))
    assert len(peak_times(cube[:, 25, 25])) == peaks


def test_the_leading_peak_is_the_higher_by_the_square_of_the_times():
    parameters = ECHO._replace(reflection=0.0)
    pixel = pixel_at(0, 0)
    curve = ideal(parameters)[:, *pixel]
    middle = int((parameters.t0 + pixel_delays(parameters, IDEAL)[pixel]) / 2.5)
    assert curve[:middle].max() / curve[middle:].max() == pytest.approx((20 / 10) ** 2, rel=0.04)

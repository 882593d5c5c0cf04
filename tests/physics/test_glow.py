"""The fast glow against the waves that it stands for."""

import jax
import numpy as np
import pytest

from elvesjax.errors import UsageError
from elvesjax.physics.glow import (
    CURRENT_ERROR,
    channel_pattern,
    effective_current_ratio,
    full_wave_glow,
    log_peak_field,
)
from elvesjax.physics.glow_coefficients import COEFFICIENTS
from elvesjax.reference.full_wave.magnetised import direct_duration, plane_glow
from elvesjax.reference.full_wave.population import FAMILIES, Storm, draw_family
from elvesjax.reference.full_wave.solve import ambient_density, solve
from elvesjax.reference.full_wave.sources import ReturnStroke, far_field
from elvesjax.reference.full_wave.volume import columns, duration, ray_to
from training.glow_rings import fit_ring

STORM = Storm(ReturnStroke(170), 85.0, 0.5)


def test_the_light_rises_with_the_field_and_has_gradients_far_outside_the_fit():
    points = np.random.default_rng(0).uniform((-8, -0.2, 70, 0.2), (8, 1, 95, 1.2), (2000, 4))
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: full_wave_glow(*x))))(points)
    assert np.isfinite(slopes).all()
    assert (slopes.log_light[:, 0] > 0).all()


@pytest.mark.parametrize("cos_chi", [0.0, 0.5, 0.9])
def test_the_peak_field_is_that_of_a_long_channel(cos_chi):
    stroke, heights = ReturnStroke(100, length=1e4), np.arange(0.025, 12, 0.05)[:, None]
    times, sin_squared = np.arange(0, 30, 0.1), 1 - cos_chi**2
    leads = [sign * heights * cos_chi / 0.2998 for sign in (1, -1)]
    moment = 0.05 * sum(stroke.current(heights, times + lead).sum(0) for lead in leads)
    exact = 100 * np.gradient(moment, times).max() * np.sqrt(sin_squared) / 200
    field = np.exp(log_peak_field(100, channel_pattern(sin_squared), 200))
    assert field == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize(("h_prime", "beta"), [(83.0, 0.7), (87.0, 0.45)])
def test_the_law_glows_at_the_height_of_a_plane_wave(h_prime, beta):
    plane = plane_glow(Storm(STORM.source, h_prime, beta), 25.0, 0.4)
    law = full_wave_glow(np.log(25 / (1 - 0.4**2 / 4)), 0.4, h_prime, beta)
    assert (abs(np.subtract(law, plane))[:3] < [0.8, 0.4, 0.25]).all()


@pytest.mark.slow
def test_the_law_follows_a_new_solution_while_its_light_falls_a_thousandfold():
    volume, ranges = solve(*STORM, reach=410, cell=0.25), np.arange(60.0, 401.0, 10.0)
    light, height = (np.interp(ranges, volume.ranges, part) for part in columns(volume)[:2])
    distance, cos_chi, cos = ray_to(ranges, 88.0, 0.0)
    field = log_peak_field(170, channel_pattern(1 - cos_chi**2), distance)
    # The law lies between strokes and cloud pulses, so its current is up to 15% off for either.
    laws = full_wave_glow(field + np.linspace(-0.15, 0.15, 31)[:, None], cos, 85.0, 0.5)
    misses = np.std(laws.log_light - light, axis=1)
    assert np.ptp(light) > np.log(1000)
    assert misses.min() < 0.1
    assert abs(laws.height[misses.argmin()] - height).max() < 0.4


def test_the_current_ratio_is_bounded_and_falls_with_duration_and_height():
    durations, heights = np.array([0, 1, 3, 10, 1e3])[:, None], np.array([0, 2, 12, 22.0])
    ratios = effective_current_ratio(durations, heights)
    assert 0.6 < ratios.min() < ratios.max() < 1.2
    assert (np.diff(ratios, axis=0) < 0).all()
    assert (np.diff(ratios, axis=1) < 0).all()
    assert np.isfinite(jax.grad(effective_current_ratio, (0, 1))(0.0, 0.0)).all()


@pytest.mark.parametrize("ramp", [False, True])
@pytest.mark.parametrize("speed", [0.3, 0.8])
def test_a_network_states_the_same_current_for_any_speed_and_rise(speed, ramp):
    stroke = ReturnStroke(100, tau_r=12, speed=speed, ramp=ramp)
    field = far_field(stroke, 0.0, np.arange(0, 60, 0.05)).max()
    assert field == pytest.approx(np.exp(log_peak_field(100, 1, 1)), rel=0.01)


def test_a_bent_profile_changes_its_slope_about_h_prime():
    altitudes = np.array([40.0, 41.0, 85.0, 130.0, 131.0])
    bent, straight = (np.log(ambient_density(altitudes, 85, 0.5, bend)) for bend in (0.4, 0))
    assert bent[2] == pytest.approx(straight[2])
    assert np.diff(bent)[[0, 3]] == pytest.approx([0.35 * 0.6, 0.35 * 1.4], rel=0.01)


def test_a_larger_family_adds_to_the_same_storms_and_an_unknown_one_is_refused():
    for family in FAMILIES:
        assert draw_family(family, 5, 0)[:3] == draw_family(family, 3, 0)
    with pytest.raises(UsageError, match="slow"):
        draw_family("sloow", 1, 0)


@pytest.mark.slow
def test_a_slow_and_swift_stroke_gives_its_duration_and_its_current():
    storm = Storm(ReturnStroke(150, tau_r=18, speed=0.7, ramp=True), 85.0, 0.5)
    volume = solve(*storm, reach=450)
    assert direct_duration(storm) == pytest.approx(duration(volume), rel=0.15)
    with jax.enable_x64():
        profile = np.array([volume.ranges, *columns(volume)])
        ring = fit_ring(COEFFICIENTS, storm, profile, camera=True)
    assert abs(ring.shift - np.log(effective_current_ratio(duration(volume)))) < CURRENT_ERROR

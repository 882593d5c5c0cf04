import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elvesjax import Current, Parameters, Waveform, expected_signal
from elvesjax.forward.integral import unit_curves
from elvesjax.forward.resolution import SMOOTH
from elvesjax.generate.population import ZONES, benchmark_events
from elvesjax.instrument.presets import MINI_EUSO, TUS
from tests.brute_force import TUS_OPTICS, brute_force, relative_error
from tests.cameras import ODD_CAMERA, brute_force_for_odd_camera

PAPER = Parameters()
SHARP = Parameters(150.0, -70.0, 8.0, 91.0, 50.0, 200.0, 4.0, 10.0, -1410.0, 0.3, 0.5)


def test_the_judge_has_converged():
    options = {"rise": "lin", "decay": "exp"}
    coarse, fine = (brute_force(SHARP._asdict(), cells=n, **options) for n in (800, 1100))
    assert relative_error(coarse, fine) < 0.001


@pytest.mark.parametrize("zone", ZONES)
def test_the_population_matches_brute_force(zone):
    for parameters, _ in benchmark_events(zone, 2, seed=1):
        cube = np.asarray(expected_signal(parameters, MINI_EUSO))
        assert relative_error(cube, brute_force(parameters._asdict())) < 0.01
        assert cube.max() == pytest.approx(parameters.peak)
        assert cube.min() >= 0


@pytest.mark.parametrize(("rise", "decay"), [("lin", "exp"), ("exp", "lin"), ("instant",) * 2])
def test_sharp_edges_under_a_narrow_blur_match_brute_force(rise, decay):
    for parameters in (SHARP, SHARP._replace(x0=10.0, y0=20.0, t0=-1330.0)):
        cube = expected_signal(parameters, MINI_EUSO, current=Current(rise, decay))
        cells = 1600 if rise == "instant" else 800
        truth = brute_force(parameters._asdict(), rise=rise, decay=decay, cells=cells)
        assert relative_error(cube, truth) < 0.01


def test_tus_matches_brute_force():
    parameters = Parameters(120.0, -90.0, 4.0, 90.0, 10.0, 0.0, 8.0, 18.0, -1704.0, 0.3, 0.6)
    truth = brute_force(parameters._asdict(), TUS_OPTICS, 256)
    assert relative_error(expected_signal(parameters, TUS, 256), truth) < 0.01


def test_a_train_through_a_thick_layer_onto_an_odd_camera_matches_brute_force():
    parameters = SHARP._replace(x0=60.0, tau_r=6.0, t0=-1620.0, psf=0.5, layer_sigma=2.5)
    train = Current(pulse_delays=(0.0, 55.0, 140.0), pulse_powers=(1.0, 0.7, 0.5))
    pulses = list(zip(train.pulse_delays, train.pulse_powers, strict=True))
    truth = brute_force_for_odd_camera(parameters._asdict(), pulses=pulses, cells=200)
    assert relative_error(expected_signal(parameters, ODD_CAMERA, current=train), truth) < 0.01


def test_a_tabulated_current_matches_the_edges_that_it_samples():
    waveform = Waveform.from_current([-30.0, -20.0, 0.0, 30.0], [0.0, 0.0, 5.0, 0.0])
    truth = brute_force(PAPER._asdict(), rise="lin", decay="lin", cells=800)
    assert relative_error(expected_signal(PAPER, MINI_EUSO, current=waveform), truth) < 0.01


@jax.jit
@jax.grad
def gradient(parameters, weights):
    """Of a weighted sum over a small cube, scaled to a total of 1."""
    curves = unit_curves(parameters, TUS, 64, resolution=SMOOTH)
    return jnp.vdot(curves, weights.reshape(64, -1).T) / curves.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in Parameters._fields if name != "peak"])
def test_gradients_match_finite_differences_of_brute_force(name):
    parameters = Parameters(40.0, -30.0, 4.0, 90.0, 40.0, 70.0, 5.0, 9.0, -1595.0, 0.4, 0.6)
    parameters = parameters._replace(layer_sigma=float(name == "layer_sigma"))
    values = parameters._asdict()
    before, after = (
        brute_force(values | {name: values[name] + step}, TUS_OPTICS, 64, cells=90)
        for step in (-0.005, 0.005)
    )
    change = (after / after.sum() - before / before.sum()) / 0.01
    # With these weights the slope is 1 if the integral changes as brute force does.
    slope = getattr(gradient(parameters, change / np.vdot(change, change)), name)
    assert slope == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "special",
    [
        {"alpha0": 0.0},
        {"h0": 0.0, "reflection": 1.0},
        {"x0": 0.0, "y0": 0.0},
        {"x0": 0.0, "y0": 0.0, "alpha0": 0.0, "h0": 0.0, "psf": 0.0},
    ],
)
@pytest.mark.slow
def test_gradients_are_finite_where_the_geometry_degenerates(special):
    weights = np.random.default_rng(0).normal(size=(64, 16, 16))
    slopes = np.array(gradient(PAPER._replace(t0=-1560.0, **special), weights))
    assert np.isfinite(slopes).all()
    assert slopes.any()


def near(low, high):
    return st.floats(low, high, allow_subnormal=False)


ELVES = st.builds(
    PAPER._replace,
    x0=near(-150, 150),
    y0=near(-150, 150),
    h0=near(0, 20),
    alpha0=near(0, 90),
    phi0=near(0, 180),
    tau_r=near(4, 30),
    t0=st.just(-1400.0),
    psf=near(0.5, 1.2),
    reflection=near(0, 1),
)
quick = settings(max_examples=10, derandomize=True, deadline=None)


def signal(parameters):
    return np.asarray(expected_signal(parameters, MINI_EUSO))


@quick
@given(ELVES)
def test_mirroring_or_turning_the_discharge_does_the_same_to_the_picture(p):
    mirrored, turned = p._replace(y0=-p.y0, phi0=-p.phi0), p._replace(x0=-p.y0, y0=p.x0)
    assert relative_error(signal(mirrored), signal(p)[:, :, ::-1]) < 1e-3
    turned = turned._replace(phi0=p.phi0 + 90)
    assert relative_error(signal(turned), np.rot90(signal(p), axes=(1, 2))) < 1e-3


@quick
@given(ELVES)
def test_the_dipole_is_an_axis(p):
    reversed_dipole = p._replace(alpha0=180 - p.alpha0, phi0=p.phi0 + 180)
    assert relative_error(signal(reversed_dipole), signal(p)) < 1e-3
    vertical = p._replace(alpha0=0.0)
    assert relative_error(signal(vertical._replace(phi0=p.phi0 + 70)), signal(vertical)) < 1e-3


@quick
@given(ELVES, st.integers(1, 30))
def test_a_later_discharge_shifts_the_frames(p, frames):
    later = signal(p._replace(t0=p.t0 + 2.5 * frames))
    assert relative_error(later[frames:], signal(p)[:-frames]) < 1e-3


SHORT = PAPER._replace(x0=130.0, h0=15.0, he=84.0, alpha0=70.0, t0=-1365.0)


@pytest.mark.slow
def test_edges_of_2_to_3_microseconds_match_brute_force_under_jit_vmap_and_grad():
    elves = [
        SHORT._replace(tau_r=2.0, tau_d=10.0, psf=1.25),
        SHORT._replace(tau_r=3.0, tau_d=20.0, psf=1.05),
        SHORT._replace(x0=20.0, t0=-1295.0, tau_r=2.0, tau_d=4.0, psf=0.32),
    ]

    def cube(parameters):
        return expected_signal(parameters._replace(layer_sigma=0.0), MINI_EUSO, 64)

    truths = [brute_force(each._asdict(), frames=64, cells=600) for each in elves]
    compiled, batch = jax.jit(cube), jax.jit(jax.vmap(cube))(Parameters(*np.transpose(elves)))
    for parameters, batched, truth in zip(elves, batch, truths, strict=True):
        assert relative_error(compiled(parameters), truth) < 0.01
        assert relative_error(batched, truth) < 0.01
    # The signal is proportional to its peak, through whichever setting was taken.
    total, slopes = jax.jit(jax.value_and_grad(lambda each: cube(each).sum()))(elves[0])
    assert slopes.peak == pytest.approx(float(total) / SHORT.peak, rel=1e-3)
    assert np.isfinite(slopes).all()
    assert slopes.tau_r != 0


@pytest.mark.slow
def test_it_works_under_jit_and_vmap():
    elves = [PAPER, PAPER._replace(x0=-80.0, alpha0=20.0, reflection=0.5)]
    batched = jax.jit(jax.vmap(lambda each: expected_signal(each, MINI_EUSO)))
    for cube, parameters in zip(batched(Parameters(*np.transpose(elves))), elves, strict=True):
        assert relative_error(cube, signal(parameters)) < 1e-3

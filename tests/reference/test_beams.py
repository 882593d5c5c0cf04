import numpy as np
import pytest
from scipy.integrate import quad

from elvesjax import Current, Parameters, Response, TransmissionLine, expected_signal
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.reference.beams import beam_signal
from elvesjax.reference.emission import emission, glow
from tests.brute_force import C, brute_force, relative_error
from tests.cameras import ODD_CAMERA, brute_force_for_odd_camera


def pooled(cube):
    frames, x, y = cube.shape
    return np.asarray(cube).reshape(frames // 8, 8, x // 8, 8, y // 8, 8).sum(axis=(1, 3, 5))


@pytest.mark.parametrize(
    "parameters",
    [Parameters(), Parameters(-210.0, 180.0, 3.0, 88.0, 15.0, 70.0, 9.0, 25.0, -1546.0, 0.6, 0.7)],
)
def test_beams_approach_the_integral_as_one_over_root_n(parameters):
    truth = expected_signal(parameters, MINI_EUSO)
    counts = np.array([10**4, 10**5, 10**6, 10**7])
    cubes = [beam_signal(parameters, MINI_EUSO, count) for count in counts]
    errors = [relative_error(cube, truth) for cube in cubes]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.02)
    assert relative_error(pooled(cubes[-1]), pooled(truth)) < 0.01


def test_the_seed_decides_the_beams_and_their_number_is_exact():
    first, again, other = (beam_signal(Parameters(), MINI_EUSO, 100, seed=s) for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    assert 0 < np.count_nonzero(first) <= 100


@pytest.mark.slow
def test_a_non_linear_thick_layer_seen_by_an_odd_camera_matches_brute_force():
    parameters = Parameters(
        60.0, -70.0, 8.0, 91.0, 50.0, 200.0, 8.0, 12.0, -1620.0, 0.5, 0.8, 1.0, 2.5
    )
    train = Current("lin", "exp", (0.0, 55.0), (1.0, 1.0))
    options = {"current": train, "response": Response(exponent=3.0)}
    cube = beam_signal(parameters, ODD_CAMERA, 10**7, **options)
    truth = brute_force_for_odd_camera(
        parameters._asdict() | {"exponent": 3},
        rise="lin",
        decay="exp",
        pulses=[(0, 1), (55, 1)],
        cells=200,
    )
    other = beam_signal(parameters, ODD_CAMERA, 10**7, seed=1, **options)
    # Two independent runs differ by √2 times the noise of one, and no more is left for a bias.
    assert relative_error(cube, truth) < 1.05 * relative_error(cube, other) / np.sqrt(2)
    assert relative_error((cube + other).sum(axis=0), truth.sum(axis=0)) < 0.01
    assert relative_error((cube + other).sum(axis=(1, 2)), truth.sum(axis=(1, 2))) < 0.01


def test_nothing_glows_below_the_threshold():
    light = glow(np.array([0.1, 0.2, 0.7]) ** 2, Response(exponent=3.0, threshold=0.25))
    np.testing.assert_allclose(light, [0, 0, 0.45**3], rtol=1e-5)


@pytest.mark.parametrize("decay_length", [np.inf, 1.5])
def test_a_line_radiates_the_sum_of_its_delayed_segments(decay_length):
    line, parameters = TransmissionLine(4.0, 0.4, decay_length), Parameters(tau_r=4.0, tau_d=9.0)
    times, power = map(np.asarray, emission(Current(), parameters, line))
    middles = ((times[1:] + times[:-1]) / 2)[::40]

    def field(time, cos_chi):
        def segment(z):
            own = time - z * (1 / 0.4 - cos_chi) / C
            tau = 4 if own < 0 else 9
            return -own / tau**2 * np.exp(-((own / tau) ** 2) / 2 - z / decay_length)

        return quad(segment, 0, 4, epsabs=1e-6)[0]

    truth = np.array([[field(time, cos_chi) ** 2 for time in middles] for cos_chi in (-1, 0, 0.5)])
    assert relative_error(power[[0, 32, 48], ::40], truth) < 0.003


@pytest.mark.parametrize("alpha0", [45.0, 135.0])
def test_a_front_that_runs_towards_the_layer_is_seen_sooner(alpha0):
    parameters = Parameters(0.0, 0.0, alpha0=alpha0, tau_r=8.0, tau_d=8.0, t0=-1300.0)
    moving = beam_signal(parameters, MINI_EUSO, 3 * 10**6, line=TransmissionLine(6.0, 0.5))
    still = brute_force(parameters._asdict())

    def arrival(cube):
        curve = cube[:, 20:28, 20:28].sum(axis=(1, 2))
        return 2.5 * np.average(np.arange(128), weights=curve)

    # Overhead, the pulse is on average half of the front's apparent crossing time late.
    lag = 6.0 / 2 * (1 / 0.5 - np.cos(np.radians(alpha0))) / C
    assert arrival(moving) - arrival(still) == pytest.approx(lag, abs=1.5)

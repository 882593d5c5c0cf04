"""NLE on errors whose posterior is known, and from a toy bank to a model event."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import elvesjax
from elvesjax.errors import ElvesError, UsageError
from elvesjax.priors.quantiles import quantile_draws
from elvesjax.recording.clean import clean
from elvesjax.results.draws import axis_vector
from elvesjax.results.summary import check_against

pytestmark = pytest.mark.slow

FIXED = {"h0": 5, "tau_r": 10, "tau_d": 20, "psf": 1, "reflection": 0, "peak": 20}
PRIOR = elvesjax.Prior.default(elvesjax.load_camera("mini-euso")).updated(
    FIXED | {"alpha0": {"uniform": [0, 90]}}
)
PLACE_SD, AXIS_SD = 2.0, 3.0  # km, degrees
TOY = """
camera = "mini-euso"
seed = {seed}

[prior]
distance = {{ uniform = [0, 200] }}
peak = {{ log_uniform = [10, 60] }}

[conditions]
frames = [128, 128]
unfamiliar_share = 0

[bank]
events = 240
shard = 120
"""


@pytest.fixture(scope="module")
def nle():
    """The module, imported late so that collecting the quick tests does not load torch."""
    from elvesjax.neural import sbi_likelihood

    return sbi_likelihood


def layer_sd(he):
    """It grows with he, so a likelihood without its Jacobian would give too high a layer."""
    return 1.5 * np.exp((he - 90) / 6)


def with_errors(elves, random, count):
    noisy = {name: np.broadcast_to(values, count) for name, values in elves.items()}
    for name, sd in (("x0", PLACE_SD), ("y0", PLACE_SD), ("arrival", 1)):
        noisy[name] = random.normal(noisy[name], sd)
    noisy["he"] = random.normal(noisy["he"], layer_sd(noisy["he"]))
    axis = random.normal(axis_vector(noisy["alpha0"], noisy["phi0"]), np.deg2rad(AXIS_SD))
    x, y, z = (axis * np.sign(axis[:, 2:])).T
    noisy["alpha0"], noisy["phi0"] = np.rad2deg(np.arctan2([np.hypot(x, y), y], [z, x]))
    return noisy


@pytest.fixture(scope="module")
def draws_given(nle):
    """Posterior draws for an estimate, from one likelihood of Gaussian errors."""
    random, count = np.random.default_rng(0), 6000
    truth = {name: quantile_draws(marginal, count, random) for name, marginal in PRIOR.marginals}
    place = truth.pop("distance") * np.exp(1j * np.deg2rad(truth.pop("bearing")))
    truth |= {"x0": place.real, "y0": place.imag}
    pairs = nle.Pairs(truth, with_errors(truth, random, count), np.zeros((count, 0)))
    likelihood = nle.Likelihood(pairs, PRIOR)

    def draws(prior, **changes):
        seen = {"x0": 200, "y0": -100, "he": 90, "alpha0": 40, "phi0": 70, "arrival": 100} | changes
        estimate = {name: np.array([value], float) for name, value in seen.items()}
        start = with_errors(estimate, np.random.default_rng(1), 500)
        drawn, size = likelihood.sample(
            estimate, np.zeros((1, 0)), PRIOR.updated(prior), start, seed=0, count=4000
        )
        assert size > 300
        return drawn

    return draws


def assert_moments(values, mean, sd):
    assert values.mean() == pytest.approx(mean, abs=0.25 * sd)
    assert values.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize(
    ("entry", "density"),
    [
        ({"uniform": [80, 100]}, np.ones_like),
        ({"normal": [93, 1], "within": [80, 100]}, norm(93, 1).pdf),
        ({"uniform": [88, 91]}, lambda he: (he > 88) & (he < 91)),
    ],
    ids=["as trained", "normal", "cut"],
)
def test_one_likelihood_gives_the_exact_posterior_of_each_prior(draws_given, entry, density):
    grid = np.linspace(80, 100, 2001)
    exact = norm.pdf(90, grid, layer_sd(grid)) * density(grid)
    mean = np.average(grid, weights=exact)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=exact))
    assert_moments(draws_given({"he": entry})["he"], mean, sd)


def test_a_known_place_multiplies_in_as_a_gaussian(draws_given):
    drawn = draws_given({"x0": {"normal": [204, PLACE_SD]}, "y0": -101})
    assert_moments(drawn["x0"], 202, PLACE_SD / np.sqrt(2))
    assert (drawn["y0"] == -101).all()


def test_a_horizontal_axis_leans_either_way(draws_given):
    drawn = draws_given({}, alpha0=90, phi0=359)
    assert drawn["alpha0"].max() <= 90
    assert np.mean(np.cos(np.deg2rad(drawn["phi0"])) > 0) == pytest.approx(0.5, abs=0.2)


def test_a_vertical_axis_at_nadir_has_half_normal_radii(draws_given):
    """The prior is uniform in the distance and in the tilt, and not in area."""
    drawn = draws_given({}, x0=0, y0=0, alpha0=0)
    for radius, sd in ((np.hypot(drawn["x0"], drawn["y0"]), PLACE_SD), (drawn["alpha0"], AXIS_SD)):
        assert radius.mean() == pytest.approx(sd * np.sqrt(2 / np.pi), rel=0.25)


@pytest.mark.parametrize(
    ("prior", "words"),
    [({"he": {"uniform": [70, 90]}}, "80 to 100"), ({"h0": 6}, "h0"), ({"t0": 0}, "arrival")],
)
def test_a_prior_beyond_the_bank_is_refused(draws_given, prior, words):
    with pytest.raises(UsageError, match=words):
        draws_given(prior)


def test_the_compressors_own_bank_is_refused(nle, tmp_path):
    recipe = tmp_path / "toy.toml"
    recipe.write_text(TOY.format(seed=elvesjax.load_network("mini-euso").recipe.seed))
    with pytest.raises(UsageError, match="another seed"):
        nle.train_likelihood(recipe, work=tmp_path)


def test_a_toy_bank_recovers_a_model_event_and_follows_a_new_prior(
    nle, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.toml").write_text(TOY.format(seed=12))
    learnt = nle.train_likelihood("toy.toml", workers=1)
    assert not capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"toy.toml", "runs"}

    elve = {"x0": 60, "y0": -45, "h0": 8, "he": 88, "alpha0": 50, "tau_r": 10, "peak": 30}
    recording = elvesjax.simulate_recording(elve, seed=3)
    event = clean(recording)
    broad, told = learnt.posterior(event), learnt.posterior(event, {"he": 88})
    assert broad.status == told.status == "ok"
    before, after = (check_against(each.draws, recording.truth) for each in (broad, told))
    for name, most in {"x0": 1.5, "y0": 1.5, "h0": 4, "alpha0": 4, "t0": 20}.items():
        assert abs(before[name].error) < 3.5 * before[name].sd, name
        assert before[name].sd < most, name
    # A ring gives the source's depth below the layer, so knowing the layer narrows h0.
    assert abs(after["h0"].error) < 3.5 * after["h0"].sd < 3.5 * before["h0"].sd
    assert (told.draws["he"] == 88).all()
    np.testing.assert_array_equal(learnt.posterior(event).draws["x0"], broad.draws["x0"])

    elsewhere = learnt.posterior(event, {"x0": {"normal": [-100, 1]}, "y0": {"normal": [90, 1]}})
    assert elsewhere.status == "poor_fit"
    with pytest.raises(ElvesError, match="camera"):
        learnt.posterior(replace(event, camera=elvesjax.load_camera("tus")))

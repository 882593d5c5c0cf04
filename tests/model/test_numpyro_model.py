"""The NumPyro model: its sites, and that the density of the data depends on each of them."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import elvesjax
from elvesjax import Current, ElvesError, Parameters, Prior
from elvesjax.instrument.counting import loss_per_photon
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model import presets
from elvesjax.recording.event import Event
from tests.brute_force import brute_force

TRUTH = Parameters(70, -30, 12, 90, 55, 130, 9, 22, -1350, 0.8, 0.7, 30)
BOX = {"x0": {"uniform": [0, 100]}, "y0": {"uniform": [-100, 0]}, "t0": {"uniform": [-1400, -1300]}}
MAPS = ("centres", "widths", "sensitivity")
SMALL = replace(MINI_EUSO, **{name: getattr(MINI_EUSO, name)[2::6, 2::6] for name in MAPS})


def event_of(values, camera=SMALL, kind="counts"):
    ones, valid = np.ones(camera.shape), np.ones(values.shape, bool)
    valid[:, 0, 0] = False
    cubes = values * valid, (values - 1) * valid, valid
    return Event(*cubes, ones, 0.05 * ones, ones, 1.0, kind, camera, (0, len(values)))


@cache
def small_event(kind="counts"):
    signal = brute_force(TRUTH._asdict())[:, 2::6, 2::6]
    light = 1 + signal * TRUTH.peak / signal.max()
    counts = np.random.default_rng(0).poisson(light * np.exp(-loss_per_photon(SMALL) * light))
    return event_of(counts.astype(np.float32), kind=kind)


def blank_event(camera=SMALL, kind="counts"):
    return event_of(np.ones((128, *camera.shape), np.float32), camera, kind)


def flight_prior(event):
    return presets.for_event("flight", event, None).prior


def sites_of(*arguments, **options):
    """The free sites and their shapes, without running the model."""

    def drawn():
        model = handlers.seed(elvesjax.numpyro_model, 0)
        trace = handlers.trace(model).get_trace(*arguments, **options)
        free = (s for s in trace.values() if s["type"] == "sample" and not s["is_observed"])
        return {site["name"]: site["value"] for site in free}

    return {name: each.shape for name, each in jax.eval_shape(drawn).items()}


def density_of_data(*arguments, **options):
    @jax.jit
    def height(values):
        site = log_density(elvesjax.numpyro_model, arguments, options, values)[1]["values"]
        return site["fn"].log_prob(site["value"])

    return lambda values: float(height(jax.tree.map(jnp.float32, values)))


def test_the_ideal_sites_are_the_free_quantities_of_the_prior():
    free = {name for name, marginal in Prior.default(SMALL).marginals if not marginal.fixed}
    assert set(sites_of(blank_event())) == free
    sites = sites_of(blank_event(kind="corrected"), None, "free")
    assert set(sites) == free - {"tau_r", "tau_d"} | {"sigma", "nu", "waveform_steps"}
    assert sites["waveform_steps"] == (63,)


@pytest.mark.slow
def test_a_flight_prior_is_sampled_only_where_the_model_reads_it():
    event = blank_event()
    sites = sites_of(event, flight_prior(event))
    assert {"tilt_x", "orbit", "peak_current"} <= set(sites)
    assert not {"gap_2", "rise_tail", "pixel_gains"} & set(sites)
    # A network's prior, or an earlier release's, lacks some parameters and has `orbit` always.
    ground = blank_event(elvesjax.load_camera("auger-4-4"), "corrected")
    prior = Prior.default(ground.camera).updated({"orbit": {"normal": [420, 1]}})
    sites = sites_of(ground, prior, "free", discrepancy=True)
    assert {"optical_depth", "law_error", "backgrounds"} <= set(sites)
    assert "orbit" not in sites


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"current": "gaus"}, "or 'free'"),
        ({"pulses": 6}, "1 to 5 pulses"),
        ({"pulses": 2, "current": "free"}, "not both"),
        ({"pulses": 2, "current": Current("exp", "exp")}, "not both"),
    ],
)
def test_a_wrong_call_names_its_cause(options, message):
    with pytest.raises(ElvesError, match=message):
        elvesjax.numpyro_model(blank_event(), **options)


@pytest.mark.slow
def test_counts_are_poisson_about_the_returned_signal_and_prefer_the_truth():
    event, prior = small_event(), Prior.default(SMALL).updated(BOX)

    def run(**changes):
        values = jax.tree.map(float, TRUTH._replace(**changes)._asdict())
        with handlers.trace() as trace, handlers.substitute(data=values):
            elve, signal = elvesjax.numpyro_model(event, prior)
        return elve, signal, trace["values"]["fn"]

    elve, signal, noise = run()
    assert elve == TRUTH
    light = 1 + np.asarray(signal, float)
    mean, height = light * np.exp(-loss_per_photon(SMALL) * light), noise.log_prob(event.values)
    assert height == pytest.approx(
        stats.poisson.logpmf(event.values, mean)[event.valid].sum(), 1e-5
    )
    drawn = noise.sample(jax.random.key(0), (2,))
    assert np.mean((drawn - mean) ** 2 / mean) == pytest.approx(1, abs=0.05)
    for changes in ({"x0": 75}, {"alpha0": 75}, {"tau_r": 12}):
        assert run(**changes)[2].log_prob(event.values) < height - 20


@pytest.mark.slow
def test_the_free_waveform_prefers_the_true_one():
    height = density_of_data(small_event(), Prior.default(SMALL).updated(BOX), "free")
    times = np.arange(-77.5, 240, 5)

    def of(tau_r, tau_d):
        # The power is the square of the slope of a current with Gaussian edges.
        taus = np.where(times < 0, tau_r, tau_d)
        power = (times / taus**2 * np.exp(-((times / taus) ** 2) / 2)) ** 2
        steps = np.diff(np.log(power + 1e-4 * power.max())) / 0.7
        return height(TRUTH._asdict() | {"waveform_steps": steps})

    assert of(9, 22) > max(of(22, 9), of(9, 30), of(13, 22)) + 20


@pytest.mark.slow
@pytest.mark.parametrize("assume", ["ideal", "flight"])
def test_each_site_changes_the_density_of_the_data(assume):
    event, flight = small_event("corrected"), assume == "flight"
    prior = presets.for_event(assume, event, None).prior.updated(BOX)
    options = {"pulses": 2, "discrepancy": True} if flight else {}
    sites, height = sites_of(event, prior, **options), density_of_data(event, prior, **options)
    assert ("gap_2" in sites, "gap_3" in sites, "pixel_gains" in sites) == (flight, False, flight)

    random = np.random.default_rng(0)
    values = {name: 0.3 * random.standard_normal(shape) for name, shape in sites.items()}
    values |= {name: (each.low + each.high) / 2 for name, each in prior.marginals if name in sites}
    values |= TRUTH._asdict() | {
        "layer_sigma": 2,
        "gap_2": 60,
        "energy_2": 0.3,
        "sigma": 1,
        "nu": 9,
    }
    before = height(values)
    for name in sites:
        step = 0.1 * min(prior[name].high - prior[name].low, 100) if name in prior else 1
        assert abs(height(values | {name: values[name] + step}) - before) > 0.02, name

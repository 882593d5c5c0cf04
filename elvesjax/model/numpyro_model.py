"""The `Model` of an event as a NumPyro model, for researchers to extend."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from elvesjax.errors import UsageError
from elvesjax.forward.resolution import FINEST, finest
from elvesjax.model import presets
from elvesjax.model.model import Curves, Model
from elvesjax.parameters.declarations import MOST_PULSES, names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.discrepancy import NONE
from elvesjax.parts.part import Values, pytree
from elvesjax.parts.readout import AcCoupledChannels, Corrected, PhotonCounts
from elvesjax.parts.waveform import OnePulse
from elvesjax.physics.current import GAUSSIAN_PULSE, Current, Source, Waveform
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event

Cube = Float[Array, "frame x y"]

_EDGES = np.arange(-80.0, 241.0, 5.0)  # µs after t0, of the free waveform's steps
_LOG_STEP = 0.7  # σ of the change in ln(power) from each step to the next
_OF_FLIGHT = names_of("optics", "ionosphere", "glow", "air")


class _Length(NamedTuple):
    """All that the glow asks of a pulse's shape."""

    duration: Any  # rms, in µs


@pytree
class _Tabulated(OnePulse):
    """A source power that is given in steps."""

    names: ClassVar[tuple[str, ...]] = ()

    def shape(self, values: Values) -> Any:
        source: Any = self.current
        edges = jnp.asarray(source.times)
        middles, widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
        shares = widths * source.power / jnp.sum(widths * source.power)
        variances = (middles - jnp.sum(shares * middles)) ** 2 + widths**2 / 12
        return _Length(jnp.sqrt(jnp.sum(shares * variances)))


@pytree
class _Instant(OnePulse):
    """A flash without duration."""

    names: ClassVar[tuple[str, ...]] = ()

    def shape(self, values: Values) -> Any:
        return _Length(jnp.zeros(()))


def _as_curves(cube: Any) -> Curves:
    return jnp.reshape(cube, (len(cube), -1)).T


class _Recorded(dist.Distribution):
    """The values [frame, x, y] that a read-out makes of the `light`. Only `valid` ones count."""

    support = dist.constraints.independent(dist.constraints.real, 3)
    pytree_data_fields = ("readout", "light", "latents", "valid")

    def __init__(
        self, readout: Corrected, light: Curves, latents: Values, valid: Bool[Any, "frame x y"]
    ) -> None:
        self.readout, self.light, self.latents, self.valid = readout, light, latents, valid
        super().__init__(event_shape=valid.shape)

    def _draw(self, key: PRNGKeyArray) -> Curves:
        drawn = self.readout.sample(key, self.light, self.latents)
        if "nu" not in self.latents:
            return drawn
        nu, mean = self.latents["nu"], self.readout.mean(self.light, self.latents)
        precision = jax.random.chisquare(jax.random.fold_in(key, 1), nu, mean.shape) / nu
        return mean + (drawn - mean) * self.latents["sigma"] / jnp.sqrt(precision)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        curves = jax.vmap(self._draw)(jax.random.split(key, int(np.prod(sample_shape))))
        return curves.mT.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Float[Array, "... frame x y"]) -> Float[Array, "..."]:
        def of_one(cube: Cube) -> Float[Array, ""]:
            each = self.readout.log_prob(_as_curves(cube), self.light, self.latents)
            return jnp.sum(jnp.where(_as_curves(self.valid), each, 0.0))

        return jnp.vectorize(of_one, signature="(t,x,y)->()")(value)


def _free_waveform() -> Waveform:
    """A random walk in the log of the power, which keeps it positive. `peak` sets its size."""
    steps = numpyro.sample("waveform_steps", dist.Normal(0, 1).expand([len(_EDGES) - 2]).to_event())
    walk = _LOG_STEP * jnp.cumsum(jnp.append(0.0, steps))
    return Waveform(_EDGES, numpyro.deterministic("waveform", jnp.exp(walk - walk.max())))


def _source(current: Source | str, pulses: int | None) -> Source | None:
    """The source of one pulse, or None for a train."""
    if isinstance(current, str) and current != "free":
        raise UsageError(f"the current is a Current, a Waveform or 'free', not {current!r}.")
    if pulses is None:
        return _free_waveform() if isinstance(current, str) else current
    if isinstance(pulses, bool) or pulses not in range(1, MOST_PULSES + 1):
        raise UsageError(f"a train has 1 to {MOST_PULSES} pulses, not {pulses!r}.")
    if not isinstance(current, Current) or current != GAUSSIAN_PULSE:
        raise UsageError("a train has a shape of its own. Give `pulses` or `current`, not both.")
    return None


def _model(event: Event, prior: Prior | None, source: Source | None, assume: str) -> Model:
    """The preset with this source, under the `prior` as far as it names what the model reads."""
    tabulated = isinstance(source, Waveform)
    instant = isinstance(source, Current) and "instant" in (source.rise, source.decay)
    if instant and assume == "flight":
        raise UsageError("the glow of real air needs a pulse with a duration. Give short edges.")
    current = GAUSSIAN_PULSE if isinstance(source, Waveform) else source
    model = presets.for_event(assume, event, current)
    read = {*model.names, *names_of("stand_in")}
    given = {} if prior is None else prior.to_entries()
    if tabulated or instant:
        held: Any = source  # `_Tabulated` keeps a `Waveform` in place of the `Current`
        model = replace(model, waveform=(_Instant if instant else _Tabulated)(held))
    model = presets.with_prior(
        model, model.prior.updated({n: given[n] for n in given if n in read})
    )
    if instant:
        integral = finest(model.quadrature.integral, FINEST)
        model = replace(model, quadrature=model.quadrature._replace(integral=integral))
    return model


def _sampled_values(model: Model, pulses: int) -> Values:
    """A site for each free quantity that the model reads."""
    read = {*model.names, *names_of("stand_in")} - set(model.waveform.unused(pulses))
    quantities = {
        name: numpyro.sample(name, each.distribution())
        if name in read and not each.fixed
        else each.low
        for name, each in model.prior.marginals
    }
    values = model.completed(quantities | {"pulses": float(pulses)})
    for name in (name for name in ("x0", "y0", "t0") if name not in quantities):
        numpyro.deterministic(name, values[name])
    return values


def _sampled_latents(model: Model) -> dict[str, Array]:
    """A site for each latent variable, but zeros for the errors that this model does not have."""
    errors = model.discrepancy
    absent = {
        "sensitivity_errors": errors.sensitivity == 0,
        "glow_errors": errors.glow == errors.timing == NONE,
        "shape_errors": errors.timing == NONE,
        "waveform_errors": errors.waveform == NONE,
    }
    return {
        name: jnp.zeros(shape)
        if absent.get(name) or 0 in shape
        else numpyro.sample(name, dist.Normal(0, 1).expand(shape).to_event())
        for name, shape in model.latents().items()
    }


def numpyro_model(
    event: Event,
    prior: Prior | None = None,
    current: Source | Literal["free"] = GAUSSIAN_PULSE,
    *,
    pulses: int | None = None,
    discrepancy: bool = False,
) -> tuple[Parameters, Cube]:
    """Sample an elve from the prior, and observe an event at the site `values`.

    Each free quantity that the model reads is a site of that name. `x0`, `y0` and `t0` are
    deterministic sites where the prior has stand-ins for them. Raw counts are Poisson. Other values
    are the paper's Student-t, with the sites `sigma`, in units of the expected noise, and `nu`.
    Where the prior ties parameters together, as it ties `he` to the ionosphere, that is the factor
    `coupling`. The posterior is far narrower than the prior: start a sampler from a result's draws.

    Args:
        event: a result's `event`.
        prior: such as a result's `prior`; by default the ideal one. If it names any parameter of
            the pose, the optics or the air, the model has the parts of `flight`. What it does not
            name keeps its default prior.
        current: a `Current`, a `Waveform` or "free". With "free", the site `waveform` is the source
            power in steps of 5 µs, from 80 µs before t0 to 240 µs after, made from the site
            `waveform_steps`. Fix t0 or `arrival`, which it cannot tell from a shift of its own.
        pulses: in place of `current`, a train of 1 to 5 pulses of the flexible shape that
            `reconstruct` fits as its free current. `t0` is then the first pulse's time.
        discrepancy: whether to sample the errors of the gains, the backgrounds and the glow, and
            the sky's diffuse light, as standard normal sites. `reconstruct` always allows for
            them. Without them they count as known, and a real elve's intervals are too narrow.

    Returns:
        The elve, and its expected signal [frame, x, y] without any discrepancy, so that a model
        that calls this one can add observations of its own.
    """
    flight = prior is not None and any(name in prior for name in _OF_FLIGHT)
    model = _model(event, prior, _source(current, pulses), "flight" if flight else "ideal")
    values = _sampled_values(model, pulses or 1)
    strokes = GroundStrokes.of(model.prior)
    if flight or strokes is not None:
        lit = model.lit(values, jax.tree.map(lambda each: each[:1], model.pixels))
        numpyro.factor("coupling", model.log_coupling(values, lit, strokes))

    latents = _sampled_latents(model) if discrepancy else {}
    signal = model.signal(values)
    light = model.light(values, latents) if discrepancy else signal
    if not isinstance(model.readout, PhotonCounts):
        latents["sigma"] = numpyro.sample("sigma", dist.LogUniform(0.3, 10.0))
        latents["nu"] = numpyro.sample("nu", dist.LogUniform(3.0, 200.0))
    # An AC-coupled read-out's model starts from each page's rough baseline.
    recorded = event.excess if isinstance(model.readout, AcCoupledChannels) else event.values
    numpyro.sample("values", _Recorded(model.readout, light, latents, event.valid), obs=recorded)
    elve = Parameters(**{name: values[name] for name in Parameters._fields})
    return elve, signal.T.reshape(event.values.shape)

"""The dynamic model as a NumPyro model, for researchers to extend."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from elvesjax.errors import UsageError
from elvesjax.forward.integral import expected_signal
from elvesjax.instrument.counting import loss_per_photon
from elvesjax.models.likelihood import Poisson
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Source, Waveform
from elvesjax.priors.prior import Prior, to_parameters
from elvesjax.recording.event import Event

_EDGES = np.arange(-80.0, 241.0, 5.0)  # µs after t0, of the free waveform's steps
_LOG_STEP = 0.7  # σ of the change in ln(power) from each step to the next


def _free_waveform() -> Waveform:
    """A random walk in the log of the power, which keeps it positive. `peak` sets its size."""
    steps = numpyro.sample("waveform_steps", dist.Normal(0, 1).expand([len(_EDGES) - 2]).to_event())
    walk = _LOG_STEP * jnp.cumsum(jnp.append(0.0, steps))
    return Waveform(_EDGES, numpyro.deterministic("waveform", jnp.exp(walk - walk.max())))


def numpyro_model(
    event: Event, prior: Prior | None = None, current: Source | Literal["free"] = GAUSSIAN_PULSE
) -> tuple[Parameters, Float[Array, "frame x y"]]:
    """Sample an elve from the prior, and observe `event`, which is a result's `event`.

    Each free quantity of the prior is a site of that name. `x0`, `y0` and `t0` are deterministic
    sites where the prior has stand-ins for them. Raw counts are Poisson. Other values are the
    paper's Student-t, with the sites `sigma`, in units of the expected noise, and `nu`. It returns
    the elve and its signal, so that a model that calls it can add observations of its own.

    With `current="free"`, the site `waveform` is the source power in steps of 5 µs, from 80 µs
    before t0 to 240 µs after. Fix t0 or `arrival`, which it cannot tell from a shift of its own.

    The posterior is far narrower than the prior: start a sampler from a result's draws. Unlike
    the methods of `reconstruct`, this takes the pixels' backgrounds and gains as known.
    """
    prior = prior or Prior.default(event.camera, len(event.values))
    if isinstance(current, str):
        if current != "free":
            raise UsageError(f"the current is a Current, a Waveform or 'free', not {current!r}.")
        prior, current = prior.updated({"tau_r": 1.0, "tau_d": 1.0}), _free_waveform()
    quantities = {
        name: marginal.low if marginal.fixed else numpyro.sample(name, marginal.distribution())
        for name, marginal in prior.marginals
    }
    elve = to_parameters(quantities, event.camera)
    for name in (name for name in ("x0", "y0", "t0") if name not in quantities):
        numpyro.deterministic(name, getattr(elve, name))
    signal = expected_signal(elve, event.camera, len(event.values), current)

    light = signal + event.background
    if event.kind == "counts":
        noise = dist.Poisson(Poisson(loss_per_photon(event.camera)).mean(light))
    else:
        sigma = numpyro.sample("sigma", dist.LogUniform(0.3, 10.0))
        nu = numpyro.sample("nu", dist.LogUniform(3.0, 200.0))
        noise = dist.StudentT(
            nu, light, sigma * jnp.sqrt(event.quiet_variance + event.shot_noise * signal)
        )
    numpyro.sample("values", noise.mask(event.valid).to_event(3), obs=event.values)
    return elve, signal

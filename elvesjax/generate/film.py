"""The light of one elve in real air, from the `Model` of `flight`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.resolution import finest
from elvesjax.generate.study import Study
from elvesjax.instrument.view import is_slanted
from elvesjax.model import presets
from elvesjax.model.model import Model
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere
from elvesjax.parts.glow import Lit
from elvesjax.parts.part import Values, pytree
from elvesjax.parts.waveform import OnePulse
from elvesjax.physics.current import GAUSSIAN_PULSE, Current, Source, Waveform
from elvesjax.priors.prior import Prior
from elvesjax.priors.quantiles import quantiles

_AS_STATED = {"halo": 0.0, "psf_growth": 1.0, "flattening": 0.0, "distortion": 0.0}
_H_PRIMES = (78.0, 92.0)  # km, between which the glow's law is fitted
_MATCHING_STEPS = 5


class _Duration(NamedTuple):
    """All that the glow asks of a pulse's shape: its rms duration in µs."""

    duration: Any


@pytree
class _StatedCurrent(OnePulse):
    """Any one `pulse`, repeated at known `delays` with known `energies`."""

    pulse: Source = GAUSSIAN_PULSE
    delays: Float[Any, " pulse"] = None
    energies: Float[Any, " pulse"] = None

    def shape(self, values: Values) -> Any:
        if isinstance(self.pulse, Waveform):
            times = jnp.asarray(self.pulse.times)
            middles, steps = (times[1:] + times[:-1]) / 2, jnp.diff(times)
            shares = self.pulse.power * steps / jnp.sum(self.pulse.power * steps)
            return _Duration(jnp.sqrt(shares @ ((middles - shares @ middles) ** 2 + steps**2 / 12)))
        if "instant" in (self.pulse.rise, self.pulse.decay):
            return _Duration(jnp.zeros(()))
        return OnePulse(self.pulse).shape(values)

    def source(self, values: Values) -> Source:
        return self.pulse

    def train(self, values: Values) -> tuple[Float[Array, " pulse"], Float[Array, " pulse"]]:
        return jnp.asarray(self.delays), jnp.asarray(self.energies)


@jax.jit
def _signal(model: Model, values: Values) -> Float[Array, "frame x y"]:
    return model.signal(values).T.reshape(-1, *model.camera.shape)


@jax.jit
def _glow(model: Model, values: Values) -> tuple[Array, Float[Array, " pulse"]]:
    lit: Lit = model.lit(values, jax.tree.map(lambda each: each[:1], model.pixels))
    return values["he"] - lit.height_pull * lit.height_sd, lit.currents


class Elve(NamedTuple):
    """A model, and a value for each of its parameters."""

    model: Model
    values: dict[str, float]

    @classmethod
    def of(cls, study: Study, parameters: Parameters, others: Mapping[str, float]) -> "Elve":
        """The discharge of these `parameters`, with the `study`'s camera, frames and current.

        What `others` leaves out is the camera as it is stated, the defaults of `Ionosphere`, and
        for the rest the median of its prior.
        """
        camera, pulse = study.camera, study.current
        delays, energies = np.zeros(1), np.ones(1)
        if isinstance(pulse, Current):
            delays, energies = np.array([pulse.pulse_delays, pulse.pulse_powers], float)
            pulse = Current(pulse.rise, pulse.decay)
        model = presets.flight(camera, study.frames, GAUSSIAN_PULSE)
        pose = {"tilt_x": camera.tilt[0], "tilt_y": camera.tilt[1], "orbit": camera.orbit}
        known = {**_AS_STATED, **pose, **Ionosphere()._asdict(), **parameters._asdict(), **others}
        values = {
            name: float(known[name] if name in known else quantiles(model.prior[name], 0.5))  # type: ignore[arg-type]
            for name in model.names
        }
        integral = replace(study, current=pulse).fine_resolution(parameters)
        if not is_slanted(camera):
            integral = finest(integral, model.quadrature.integral)
        model = replace(
            model,
            waveform=_StatedCurrent(pulse=pulse, delays=delays, energies=energies / energies.max()),
            quadrature=model.quadrature._replace(integral=integral),
            prior=Prior(()),  # else each orbit would be compiled afresh
        )
        return cls(model, values)

    def with_values(self, **changes: float) -> "Elve":
        return self._replace(values=self.values | changes)

    def law_height(self) -> float:
        """The he, in km, at which the glow's law puts the light of this ionosphere."""
        return float(_glow(*self)[0])

    def with_matching_h_prime(self) -> "Elve":
        """With the h′ at which the law's height is he, as far as the law's range of h′ allows."""
        elve = self
        for _ in range(_MATCHING_STEPS):
            h_prime = elve.values["h_prime"] + elve.values["he"] - elve.law_height()
            elve = elve.with_values(h_prime=round(float(np.clip(h_prime, *_H_PRIMES)), 2))
        return elve

    def with_pulse_currents(self, currents: Float[np.ndarray, " pulse"]) -> "Elve":
        """With the light of each pulse that these currents give, over the strongest one's."""

        def with_energies(energies: np.ndarray) -> "Elve":
            waveform = replace(self.model.waveform, energies=energies)  # type: ignore[call-arg]
            return self._replace(model=replace(self.model, waveform=waveform))

        halved = with_energies(0.5 ** np.arange(len(currents)))
        power = np.log(0.5) / np.log(float(_glow(*halved)[1][1]))
        return with_energies(currents**power)

    def signal(self) -> Float[np.ndarray, "frame x y"]:
        """The expected light, with `peak` in the brightest bin."""
        return np.asarray(_signal(*self), float)

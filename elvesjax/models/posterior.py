"""Prior, forward model and noise, joined as one pure function of a vector."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.forward.spectral import frame_response, power_spectrum, to_curves
from elvesjax.models.chart import Chart, heap_residuals, log_prior, unfold
from elvesjax.models.pooled import PooledLikelihood
from elvesjax.models.scene import Grid, Scene, respond
from elvesjax.models.waveform import FreeWaveform
from elvesjax.parameters.elve import Parameters
from elvesjax.samplers.density import Evaluation, Space

# km by which the light's height may differ from that of the glow law, and more for the paper's law.
HEIGHT_SD, LINEAR_HEIGHT_SD = 0.6, 5.0


class Derived(NamedTuple):
    """What comes out of the model at a point. Each field may have a leading axis of draws."""

    values: Float[Any, "... name"]  # in the order of `Posterior.names`
    strength: Float[Any, "..."]  # the signal over that of unit energy
    data_squares: Float[Any, "..."]  # of the data's residuals alone
    modes: Float[Any, "... mode"]  # their best values, in units of their priors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The posterior near a reference elve. `jit`, `vmap` and `grad` accept its methods."""

    scene: Scene
    grid: Grid
    chart: Chart
    likelihood: PooledLikelihood
    waveform: FreeWaveform | None
    passage: Float[Any, ""]  # the reference's. The free waveform's knots keep to it
    to_peak: Float[Any, "pool lag"]  # the greatest of the curves times this is the peak
    peak_modes: Float[Any, " mode"]  # what each mode adds to it

    @property
    def space(self) -> Space:
        return self.chart.space

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.chart.names, "t0", "peak")))

    def log_density(self, point: Float[Array, " coordinate"]) -> Float[Array, ""]:
        return self.evaluate(point).log_density

    def evaluate(self, point: Float[Array, " coordinate"]) -> Evaluation:
        scene, grid, forms = self.scene, self.grid, self.chart.forms
        elve, log_jacobian = unfold(self.chart, point)
        elve.setdefault("t0", self.passage)
        response = respond(scene, grid, elve, forms.arrival, forms.passage)
        elve |= {"t0": response.t0, "arrival": response.arrival}

        held = jnp.zeros(len(self.peak_modes))
        if self.waveform is None:
            assert scene.current is not None
            taus = Parameters(tau_r=elve["tau_r"], tau_d=elve["tau_d"])
            spectrum = power_spectrum(scene.current, taus, grid.window, grid.lags)
        else:
            spectrum, own = self.waveform.refitted(response.transfer)
            held = held.at[: grid.lags].set(own)
        box = frame_response(grid.window, grid.lags, scene.camera.frame_length)
        curves = to_curves(response.transfer.times(jax.tree.map(box.__mul__, spectrum)))
        peak = jnp.max(curves * self.to_peak) + 1e-15
        size: Array | float = 1.0
        if self.waveform is None:
            size = elve["peak"] / jnp.where(forms.total, 1.0, peak)

        rows, modes = self.likelihood.residuals(size * curves, held)
        elve["peak"] = jnp.maximum(size * peak + jnp.sum(self.peak_modes * modes), 1e-6)
        heaps = heap_residuals(self.chart, elve)
        residuals = [rows, heaps]
        prior = log_jacobian + log_prior(self.chart, elve) + jnp.sum(heaps**2) / 2
        if self.waveform is not None:
            residuals.append(self.waveform.negative_light((held + modes)[: grid.lags]))
        if scene.flight:
            sd = HEIGHT_SD + LINEAR_HEIGHT_SD * elve["linearity"] ** 2
            residuals.append(((elve["he"] - response.height) / sd)[None])
            prior -= jnp.log(sd)
        more = [size / response.norm, jnp.sum(rows[: curves.size] ** 2)]
        derived = jnp.stack([*(elve[name] for name in self.names), *more])
        return Evaluation(jnp.concatenate(residuals), prior, jnp.append(derived, held + modes))

    def unpacked(self, derived: Float[Any, "... derived"]) -> Derived:
        count = len(self.names)
        values, modes = derived[..., :count], derived[..., count + 2 :]
        return Derived(values, derived[..., count], derived[..., count + 1], modes)

"""The posterior of one event: a model, its prior and the pooled data, as a function of a vector."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvesjax.detection.ring import Ring
from elvesjax.forward.spectral import Spectrum, frequencies, to_curves, transfer_function
from elvesjax.model.alignment import KERNEL, LAGS, Bins
from elvesjax.model.coordinates import Coordinates, Point, coordinates_for
from elvesjax.model.likelihood import Likelihood, likelihood_of
from elvesjax.model.model import Model
from elvesjax.model.summaries import Summaries, summarise
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parts.optics import Pixels
from elvesjax.parts.part import pytree
from elvesjax.parts.waveform import train_spectrum
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.recording.event import Event
from elvesjax.samplers.density import Evaluation, Points, Space, Warp, in_batches
from elvesjax.utils.compiling import in_float32, lean_jit, on_device, once

_MERGED = 20.0  # µs within which an echo counts as part of the ring, for its mean time and light


class Derived(NamedTuple):
    """What comes out of the model at a point. Each field may have a leading axis of draws."""

    values: Float[Any, "... name"]  # in the order of `Model.names`
    currents: Float[Any, "... pulse"]  # each pulse's, over the strongest one's
    curve: Float[Any, "... lag"]  # the mean light curve of the pools
    echo_gap: Float[Any, "..."]  # mean µs from the ring to its echo
    delay: Float[Any, "..."]  # mean µs from lag 0 to the first pulse's peak
    brightness: Float[Any, "... pool"]  # in σ of the noise


@pytree
class PooledModel:
    """The posterior as a pure function, which `jit`, `vmap` and `grad` accept."""

    model: Model
    coordinates: Coordinates
    strokes: GroundStrokes | None
    likelihood: Likelihood
    nodes: Pixels
    origins: Float[Any, " node"]
    exposure: Float[Any, "3 pool lag"]
    shares: Float[Any, " node"]  # of the light
    start: Any  # the first lag, in µs
    step: Any
    peak_ratio: Any  # of the brightest bin of all pixels to the brightest value at the nodes

    def curves(
        self, point: Float[Array, " coordinate"], pulses: Any
    ) -> tuple[Array, dict[str, Array], Any, Derived]:
        """The expected pooled curves, the parameters, the lit scene, and what follows from them."""
        model, forms = self.model, self.coordinates.forms
        values = once(self.coordinates.values(point)) | {"pulses": pulses}
        lit, shape = model.lit(values, self.nodes), model.waveform.shape(values)
        cumulants = model.cumulants(values, lit)
        direct, echo = cumulants.gain.sum(axis=0)
        delays, gaps = cumulants.mean[0, 0] - self.origins, jnp.diff(cumulants.mean[0], axis=0)[0]
        merged = echo * jnp.exp(-((gaps / _MERGED) ** 2) / 2)
        norm = jnp.sum(self.shares * (direct + merged)) + 1e-15
        delay = jnp.sum(self.shares * delays)
        passage = (
            delay
            + shape.moment(1)
            + jnp.sum(self.shares * gaps * merged / (direct + merged + 0.05 * norm))
        )
        first = cumulants.mean[0, 0, -1]
        t0 = values["t0"] - jnp.where(forms.passage, passage, forms.arrival * first)

        omega = once(frequencies(LAGS, self.step))
        placed = cumulants._replace(
            gain=cumulants.gain / norm, mean=cumulants.mean - self.origins + (t0 - self.start)
        )
        blur = jnp.exp(
            -((omega * KERNEL * self.step) ** 2) / 2 - (omega * model.camera.frame_length) ** 2 / 24
        )
        source = once(Spectrum(*(blur * part for part in shape.spectrum(omega))))
        train = train_spectrum(model.waveform.train(values)[0], lit.weights, omega)
        curves = to_curves(transfer_function(placed, omega).times(train.times(source)))
        sharpened = curves[:, 1:-1] - KERNEL**2 / 2 * jnp.diff(curves, 2)  # the kernel is undone
        peak = self.peak_ratio * jnp.max(sharpened) + 1e-15
        size = values["peak"] / jnp.where(forms.total, 1.0, peak)
        values |= {"t0": t0, "arrival": t0 + first, "peak": size * peak}
        pooled = size * sum(jnp.unstack(self.exposure * curves[:-1].reshape(self.exposure.shape)))
        stacked = jnp.stack([values[name] for name in self.coordinates.names])
        curve = size * jnp.matmul(self.shares, curves, precision="highest")
        return (
            pooled,
            values,
            lit,
            Derived(
                stacked,
                lit.currents,
                curve,
                jnp.sum(self.shares * gaps),
                delay + t0,
                jnp.sum(self.likelihood.whitening[:, 0] * pooled, axis=1),
            ),
        )

    def evaluate(self, point: Float[Array, " coordinate"], pulses: Any) -> Evaluation:
        """At a point, for a train of so many `pulses`."""
        pooled, values, lit, derived = self.curves(point, pulses)
        residuals = self.likelihood.residuals(pooled)
        log_density = self.likelihood.log_likelihood(residuals)
        log_density += self.coordinates.log_prior(point, values)
        log_density += self.model.log_coupling(values, lit, self.strokes)
        log_density += jnp.log(jnp.array(self.model.waveform.pulse_prior))[pulses - 1]
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        return Evaluation(jnp.append(residuals, lit.height_pull), log_density, derived)


@lean_jit
def evaluate_batch(pooled: PooledModel, points: Array, pulses: Int[Array, " point"]) -> Evaluation:
    """The one compiled program that the search and the sampler share."""
    return jax.vmap(pooled.evaluate)(points, pulses)


_signal = lean_jit(Model.signal)


@lean_jit
def _log_ratio(likelihood: Likelihood, curves: Array, residuals: Array) -> Array:
    return likelihood.log_likelihood(likelihood.residuals(curves)) - likelihood.log_likelihood(
        residuals
    )


@dataclass(frozen=True)
class Posterior:
    """A `samplers.density.Density`, whose labels count the pulses. `condition` makes one."""

    model: Model
    event: Event
    ring: Ring
    summaries: Summaries
    likelihood: Likelihood
    coordinates: Coordinates
    pooled: PooledModel

    def evaluate(self, points: Points, labels: Int[np.ndarray, " point"]) -> Evaluation:
        return in_batches(lambda *batch: evaluate_batch(self.pooled, *batch), points, labels)

    @cached_property
    def warp(self) -> Warp:
        return self.coordinates.warp(self.model.waveform.unused(1))

    def space(self, point: Point, label: int) -> Space:
        names, unused = self.coordinates.names, self.model.waveform.unused(label)
        free = self.coordinates.free & [name not in unused for name in names]
        nonlinear = free & [DECLARATIONS[name].nonlinear for name in names]
        return Space(free, nonlinear, self.coordinates.scales(point))

    def weighted(self, vectors: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        rows, transposed = self.likelihood.weighted(vectors[:, :-1], residuals[:-1])
        return np.hstack([rows, vectors[:, -1:]]), lambda own: np.hstack(
            [transposed(own[:, :-1]), own[:, -1:]]
        )

    def values_at(self, point: Point, pulses: int) -> dict[str, float]:
        values = self.evaluate(point[None], np.array([pulses])).derived.values[0].tolist()
        return dict(zip(self.coordinates.names, values, strict=True)) | {"pulses": float(pulses)}

    def rendered(self, point: Point, pulses: int) -> tuple[Bins, float]:
        """The light in every pixel, by the full integral; and its peak over the value `peak`.

        Its size is the one at which its pools are as bright as those of the quick integral.
        """
        found = self.evaluate(point[None], np.array([pulses]))
        values = dict(zip(self.coordinates.names, found.derived.values[0], strict=True))
        bare = replace(self.model, readout=None, prior=None)  # type: ignore[arg-type]
        signal = np.asarray(_signal(*in_float32((bare, values | {"pulses": pulses}))))
        exact = np.einsum(
            "kl,kl->k", self.likelihood.whitening[:, 0], self.summaries.pooled(signal)
        )
        scale = float(found.derived.brightness[0] @ exact / (exact @ exact + 1e-30))
        return scale * signal, scale

    def quadrature_error(self, points: Points, pulses: Int[np.ndarray, " point"]) -> float:
        """The nats by which the likelihood scatters about the full integral's, at `points`."""
        quick = self.evaluate(points, pulses).residuals[:, :-1]
        exact = [
            self.summaries.pooled(self.rendered(*each)[0])
            for each in zip(points, pulses, strict=True)
        ]
        gaps = [
            _log_ratio(self.pooled.likelihood, *in_float32(each))
            for each in zip(exact, quick, strict=True)
        ]
        return float(np.std(gaps, ddof=1))

    def with_peak_scaled(self, factor: float) -> "Posterior":
        """With `peak` redefined as so many times what it was."""
        ratio = factor * float(self.pooled.peak_ratio)
        return replace(self, pooled=replace(self.pooled, peak_ratio=on_device(ratio)))

    def holding(self, **values: float) -> "Posterior":
        """With these parameters held, in the same coordinates. None may be logarithmic."""
        tables = self.coordinates.tables.copy()
        tables[self.coordinates.indices(*values)] = np.array(list(values.values()))[:, None]
        coordinates = replace(self.coordinates, tables=tables)
        return replace(
            self,
            coordinates=coordinates,
            pooled=replace(self.pooled, coordinates=on_device(coordinates)),
        )


def condition(model: Model, event: Event, ring: Ring) -> Posterior:
    """The posterior of the `model` given the `event`. The `ring` says how to pool its pixels."""
    summaries = summarise(model, event, ring)
    model = replace(model, seen=summaries.seen)
    likelihood = in_float32(likelihood_of(model, summaries))
    light = likelihood.whitening[:, 0] * summaries.template
    weights = np.append(np.tile(np.maximum(light.sum(axis=1), 0) ** 2, 3), 0) + 1e-30
    shares = weights / weights.sum()
    coverage = np.maximum(summaries.exposure.sum(axis=0), 0.2)
    total = shares[:-1] @ np.tile((summaries.template / coverage).sum(axis=1), 3)
    place = complex(ring.x0, ring.y0)
    coordinates = coordinates_for(model.prior, model.names, place, max(total, 1e-6))
    # Only what the function reads goes into it, so that one compiled program serves all events.
    unset: dict[str, Any] = dict.fromkeys(("calibration", "centres", "widths", "sensitivity"))
    camera = replace(model.camera, name="", **unset)
    unread: dict[str, Any] = dict.fromkeys(("readout", "prior", "frames", "pixels"))
    quadrature = model.quadrature._replace(integral=None, thin=None)  # type: ignore[arg-type]
    pooled = PooledModel(
        replace(model, camera=camera, quadrature=quadrature, **unread),
        coordinates,
        GroundStrokes.of(model.prior),
        likelihood,
        summaries.nodes,
        summaries.origins,
        summaries.exposure,
        shares,
        summaries.lags[0],
        summaries.step,
        1.3,
    )
    return Posterior(model, event, ring, summaries, likelihood, coordinates, on_device(pooled))

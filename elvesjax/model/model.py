"""One model of an elve's recording, made of parts."""

import math
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from elvesjax.forward.integral import Pulses, integrate, scale_to_peak
from elvesjax.forward.rays import Scene, rays
from elvesjax.forward.resolution import Resolution
from elvesjax.forward.spectral import Cumulants, delay_cumulants
from elvesjax.instrument.camera import Camera, pixel_delays, pixels_on_layer
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.discrepancy import Discrepancy, Patterns, patterns
from elvesjax.parts.glow import LinearGlow, Lit
from elvesjax.parts.optics import ExactOptics, Pixels
from elvesjax.parts.part import Part, Shapes, Values, pytree
from elvesjax.parts.readout import Corrected
from elvesjax.parts.sky import DarkSky
from elvesjax.parts.waveform import OnePulse
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.priors.prior import Prior

Curves = Float[Array, "pixel frame"]

_OF_SOURCE = ("x0", "y0", "h0", "he", "alpha0", "phi0", "t0", "reflection", "peak", "layer_sigma")
_STATIC = {"static": True}
_SURVEYED = 300  # pixels, at about, that sample the view
_CANDIDATES = 256  # draws of the marginals, of which one is kept


class Quadrature(NamedTuple):
    """How finely the model is worked out."""

    integral: Resolution  # for every pixel
    pools: int  # light curves that the likelihood compares
    subdivisions: int  # of a pixel's side, in the quick integral
    thin: bool  # whether the layer has no thickness


@pytree
class Model:
    """A camera, the parts that make its recording of `frames`, and the prior of their parameters.

    Its methods are pure JAX functions of `values`, which has a scalar for each of `names`, and
    `pulses` where the waveform is a train. Light curves are arrays [pixel, frame]. `latents` are
    the standard normal variables of the discrepancy, the sky and the read-out. Build one with
    `presets.ideal` or `presets.flight`, and change a part with `dataclasses.replace`.
    """

    camera: Camera
    waveform: OnePulse
    glow: LinearGlow
    optics: ExactOptics
    sky: DarkSky
    readout: Corrected
    discrepancy: Discrepancy
    prior: Prior = field(metadata=_STATIC)
    frames: int = field(metadata=_STATIC)
    quadrature: Quadrature = field(metadata=_STATIC)
    pixels: Pixels
    # A few pixels whose sensitivity is their share of the light that was seen, which defines he.
    # Without them, the model's own light counts.
    seen: Pixels | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.waveform, self.glow, self.optics, self.sky, self.readout, self.discrepancy

    @property
    def names(self) -> tuple[str, ...]:
        """Of all its parameters."""
        return (*_OF_SOURCE, *self.waveform.names, *self.optics.names, *self.glow.names)

    def lit(self, values: Values, pixels: Pixels) -> Lit:
        """The scene that these pixels look at, and the light of each pulse in them."""
        parameters = Parameters(**{n: values[n] for n in Parameters._fields if n in values})
        camera = self.optics.looking(values, self.camera, pixels)
        scene = Scene(parameters, camera, self.optics.effects(values))
        seen = self._own_view(values) if self.seen is None else self.seen
        _, energies = self.waveform.train(values)
        duration = self.waveform.shape(values).duration
        view = self.optics.looking(values, self.camera, seen)
        return self.glow.light(values, scene, view, energies, duration)

    def _own_view(self, values: Values) -> Pixels:
        """A sample of the pixels, with their shares of the light that arrives within the frames."""
        count = len(self.pixels.sensitivity)
        stride = next(
            n for n in range(count // _SURVEYED + 1, count + 2) if math.gcd(n, count) == 1
        )
        sample = jax.tree.map(lambda each: each[::stride], self.pixels)
        even = sample._replace(sensitivity=jnp.full(len(sample.centres), 1 / len(sample.centres)))
        scene = replace(self, seen=even).lit(values, sample).scene
        u, v = jnp.asarray(sample.centres).T
        light, delay = (each[0] for each in rays(scene, u, v, 0.0))
        late = (values["t0"] + delay - self.frames * self.camera.frame_length) / 10
        logs = jnp.log(light * sample.sensitivity + 1e-30) + jax.nn.log_sigmoid(-late)
        return sample._replace(sensitivity=jax.nn.softmax(logs))

    def cumulants(self, values: Values, lit: Lit) -> Cumulants:
        """The quick integral: the spread of delays in each pixel of a scene."""
        parts = self.optics.patches(values, lit.scene.camera, self.quadrature.subdivisions)
        return delay_cumulants(lit.scene, parts)

    def signal(self, values: Values) -> Curves:
        """The elve's expected light in every pixel, with `peak` in the brightest bin."""
        resolution, lit = self.quadrature.integral, self.lit(values, self.pixels)
        scene = lit.scene
        if self.quadrature.thin:
            scene = scene._replace(parameters=scene.parameters._replace(layer_sigma=0.0))
        parts = self.optics.patches(values, scene.camera, resolution.subdivisions)
        pulses = Pulses(self.waveform.train(values)[0], lit.weights)
        curves = integrate(
            scene, parts, self.waveform.source(values), self.frames, resolution, pulses
        )
        return scale_to_peak(curves, values["peak"])

    def passage(self, values: Values) -> Float[Array, " pixel"]:
        """When the current's first peak is seen in each pixel, in µs from the first frame."""
        place = Parameters(**{name: values[name] for name in ("x0", "y0", "h0", "he")})
        return values["t0"] + pixel_delays(place, self.optics.pointed(values, self.camera)).ravel()

    def _patterns(self, values: Values) -> Patterns:
        layer = pixels_on_layer(self.optics.pointed(values, self.camera), values["he"]).position
        ranges = jnp.hypot(layer.x - values["x0"], layer.y - values["y0"]).ravel()
        return patterns(self.camera.shape, ranges, self.passage(values), jnp)

    def latents(self) -> Shapes:
        """The shape of each latent variable."""
        own = patterns(self.camera.shape, *np.zeros((2, math.prod(self.camera.shape))))
        shared = {"shared_gains": self.readout.shared_gains(self.camera.shape).shape[1:]}
        others = self.sky.latents() | self.readout.latents(self.frames)
        return self.discrepancy.latents(own) | shared | others

    def light(self, values: Values, latents: Values) -> Curves:
        """All the light above the steady background: the elve with its errors, and the sky's."""
        signal = self.signal(values)
        if "discrepancy_sizes" not in latents:
            return signal
        times = (jnp.arange(self.frames) + 0.5) * self.camera.frame_length
        lags, gain_sd = times - self.passage(values)[:, None], self.readout.gain_sd[:, 0]
        signal = self.discrepancy.applied(latents, signal, self._patterns(values), lags, gain_sd)
        shared = self.readout.shared_gains(self.camera.shape) @ latents["shared_gains"]
        diffuse = self.sky.light(latents, self.pixels, times, values["peak"])
        return signal * jnp.exp(shared)[:, None] + diffuse

    def draw_latents(self, key: PRNGKeyArray) -> dict[str, Array]:
        shapes = self.latents()
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        drawn = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
        return {
            n: each.reshape(shape) for (n, shape), each in zip(shapes.items(), drawn, strict=True)
        }

    def simulate(self, key: PRNGKeyArray, values: Values, latents: Values | None = None) -> Curves:
        """A recording's values. The `latents` are drawn too unless given; `{}` has no errors."""
        errors, noise = jax.random.split(key)
        latents = self.draw_latents(errors) if latents is None else latents
        return self.readout.sample(noise, self.light(values, latents), latents)

    def log_likelihood(
        self, values: Values, latents: Values, recorded: Curves, valid: Curves
    ) -> Float[Array, ""]:
        """The full likelihood of all `recorded` values that are `valid`."""
        each = self.readout.log_prob(recorded, self.light(values, latents), latents)
        return jnp.sum(jnp.where(valid, each, 0.0))

    def log_coupling(self, values: Values, lit: Lit, strokes: GroundStrokes | None) -> Array:
        """ln of the joint prior over the product of its marginals, up to a constant.

        The glow's law ties he to the ionosphere, and `strokes` ties a low source to an upright one,
        and real air to a strong echo.
        """
        log_factor = -(lit.height_pull**2) / 2 - jnp.log(lit.height_sd)
        if strokes is None:
            return log_factor
        source = (values[name] for name in ("h0", "alpha0", "reflection"))
        return log_factor + strokes.log_coupling(*source, lit.real, jnp)  # type: ignore[call-arg]

    def completed(self, quantities: Values) -> dict[str, Any]:
        """The `values` for one draw of the prior's own quantities, such as `distance`."""
        values = dict(quantities)
        if "distance" in values:
            bearing = jnp.deg2rad(values["bearing"])
            values["x0"] = values["distance"] * jnp.cos(bearing)
            values["y0"] = values["distance"] * jnp.sin(bearing)
        if "arrival" in values:
            values["t0"] = values["arrival"] - self.passage(values | {"t0": 0.0}).min()
        return values

    def draw(self, key: PRNGKeyArray) -> dict[str, Array]:
        """`values` from the joint prior, by resampling many draws of its marginals."""
        marginals, pulses, choice = jax.random.split(key, 3)
        logits = jnp.log(jnp.array(self.waveform.pulse_prior))
        count = {"pulses": 1.0 + jax.random.categorical(pulses, logits)}
        strokes, one = GroundStrokes.of(self.prior), jax.tree.map(lambda a: a[:1], self.pixels)

        def weighed(quantities: Values) -> tuple[Values, Array]:
            values = self.completed({**quantities, **count})
            return values, self.log_coupling(values, self.lit(values, one), strokes)

        drawn, log_weights = jax.vmap(weighed)(self.prior.sample(marginals, _CANDIDATES))
        index = jax.random.categorical(choice, log_weights)
        return {name: each[index] for name, each in drawn.items()}

"""The coordinates z that samplers work in. In them every marginal prior is a standard normal.

A parameter is the quantile of its marginal at Φ(z). There is one coordinate for each parameter,
fixed ones included, so that one compiled program serves every prior. Four have another form:

- x0 and y0 are `distance` and `bearing`, unless the ring is close to nadir.
- The dipole is a point in a plane, with its azimuth as the angle and its tilt from the radius.
- In place of t0 stands the mean time at which the light is seen, and in place of the peak the
  total light. The data fix these two whatever the other parameters are, which t0 and the peak are
  far from. Their own priors are then applied to the values that come out.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtr

from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parts.part import Values, pytree
from elvesjax.priors.marginal import Marginal, Shape
from elvesjax.priors.prior import Prior
from elvesjax.priors.quantiles import quantiles
from elvesjax.samplers.density import Point, Warp

_GRID = np.linspace(-6, 6, 2401)
_NEAR_NADIR = 60.0  # km
_PASSAGE_SD, _TOTAL_SD = 100.0, 2.0  # µs, and ln of the light, for each unit of z
_WIDE_TIME, _WIDE_PEAK = 200.0, 10.0  # µs, and a factor: priors whose edges hardly matter
_FARTHEST_START = 3.0  # z
_WIDTHS = ("psf", "layer_sigma", "afterglow")


class Forms(NamedTuple):
    """Which of the other forms are in use. Each is 1 or 0."""

    polar: Any
    disc: Any  # the coordinates are x0 and y0, but the prior is flat in distance and bearing
    radial: Any  # of the dipole
    arrival: Any  # the prior is on when the current's peak is first seen, and not on t0
    passage: Any
    total: Any


@pytree
class Coordinates:
    names: tuple[str, ...] = field(metadata={"static": True})
    tables: Float[Any, "coordinate knot"]  # each parameter, or its logarithm, along z
    forms: Forms
    time_prior: Shape
    peak_prior: Shape

    @property
    def logarithmic(self) -> Bool[np.ndarray, " coordinate"]:
        return np.array([DECLARATIONS[name].logarithmic for name in self.names])

    @property
    def free(self) -> Bool[np.ndarray, " coordinate"]:
        return self.tables[:, -1] > self.tables[:, 0]

    def indices(self, *names: str) -> list[int]:
        return [self.names.index(name) for name in names]

    def values(self, point: Float[Array, " coordinate"]) -> dict[str, Array]:
        """The parameters at a point. `t0` and `peak` are still in their other forms."""
        forms, (tilt, azimuth) = self.forms, self.indices("alpha0", "phi0")
        u, v = point[tilt], point[azimuth]
        point = point.at[tilt].set(jnp.where(forms.radial, jnp.sqrt(u**2 + v**2 + 1e-12), u))
        place = point * (1 / (_GRID[1] - _GRID[0]))
        knot = jnp.clip(jnp.floor(place), -(len(_GRID) // 2), len(_GRID) // 2 - 1)
        rows, index = np.arange(len(self.names)), knot.astype(int) + len(_GRID) // 2
        low, high = (jnp.asarray(self.tables)[rows, index + step] for step in (0, 1))
        own = low + (high - low) * jnp.clip(place - knot, 0, 1)
        own = jnp.where(self.logarithmic, jnp.exp(jnp.where(self.logarithmic, own, 0)), own)
        values = dict(zip(self.names, jnp.unstack(own), strict=True))
        first, angle = values["x0"], jnp.deg2rad(values["y0"])
        values["x0"] = jnp.where(forms.polar, first * jnp.cos(angle), first)
        values["y0"] = jnp.where(forms.polar, first * jnp.sin(angle), values["y0"])
        turned = jnp.rad2deg(jnp.arctan2(v, u + 1e-12))
        return values | {"phi0": jnp.where(forms.radial, turned, values["phi0"])}

    def log_prior(self, point: Float[Array, " coordinate"], values: Values) -> Float[Array, ""]:
        """The density of the marginals at a point, whose `values` have t0, arrival and peak."""
        forms, (time, peak) = self.forms, self.indices("t0", "peak")
        own = jnp.where(forms.arrival, values["arrival"], values["t0"])
        of_time = self.time_prior.log_density(own) + np.log(_PASSAGE_SD)
        of_peak = self.peak_prior.log_density(values["peak"]) + jnp.log(_TOTAL_SD * values["peak"])
        normal = -(point**2 + np.log(2 * np.pi)) / 2
        total = normal.sum() + jnp.where(forms.passage, of_time - normal[time], 0)
        total += jnp.where(forms.total, of_peak - normal[peak], 0)
        reach, distance = self.tables[0, -1], jnp.sqrt(values["x0"] ** 2 + values["y0"] ** 2 + 0.01)
        of_disc = jnp.where(
            distance < reach, jnp.log(2 * abs(reach) / (np.pi * distance)), -jnp.inf
        )
        return total + jnp.where(forms.disc, of_disc, 0)

    def moved(self, point: Point, **values: float) -> Point:
        """The point with these parameters, as far as the prior allows. Pairs come together."""
        own, point = dict(values), point.copy()
        if "x0" in own and self.forms.polar:
            place = complex(own["x0"], own["y0"])
            own["x0"], own["y0"] = abs(place), self._near(np.angle(place, deg=True), "y0")
        if "phi0" in own:
            own["phi0"] = self._near(own["phi0"], "phi0")
        for name in own.keys() & set(self.names):
            (index,) = self.indices(name)
            value = np.log(own[name]) if DECLARATIONS[name].logarithmic else own[name]
            z = np.interp(value, self.tables[index], _GRID) * (
                self.tables[index, 0] < self.tables[index, -1]
            )
            point[index] = np.clip(z, -_FARTHEST_START, _FARTHEST_START)
        if "alpha0" in own and self.forms.radial:
            tilt, azimuth = self.indices("alpha0", "phi0")
            radius = np.interp(own["alpha0"], self.tables[tilt], _GRID)
            turned = np.clip(radius, 0.1, _FARTHEST_START) * np.exp(1j * np.deg2rad(own["phi0"]))
            point[tilt], point[azimuth] = turned.real, turned.imag
        return point

    def shifted(self, point: Point, **changes: float) -> Point:
        """The point with these changes in parameters, or in their logarithms."""
        point = point.copy()
        for index, change in zip(self.indices(*changes), changes.values(), strict=True):
            value = np.interp(point[index], _GRID, self.tables[index]) + change
            point[index] = (
                np.interp(value, self.tables[index], _GRID).clip(-5, 5) * self.free[index]
            )
        return point

    def _near(self, angle: float, name: str) -> float:
        middle = self.tables[self.names.index(name), len(_GRID) // 2]
        return middle + (angle - middle + 180) % 360 - 180

    def warp(self, unused: tuple[str, ...]) -> Warp:
        """The parameters themselves, and the squares of those that add in quadrature.

        Those that may be `unused` stay as they are, since their posterior is then the prior.
        """
        tables = np.where(np.isin(self.names, _WIDTHS)[:, None], self.tables**2, self.tables)
        plain = (*unused, "alpha0", "phi0") if self.forms.radial else unused
        unwarped = ~self.free | np.isin(self.names, plain)
        return Warp.of(_GRID[-1], np.where(unwarped[:, None], _GRID, tables))

    def scales(self, point: Point) -> Point:
        """For each coordinate, the change in z over which the signal stays about linear."""
        (x, y, tilt, azimuth), z = self.indices("x0", "y0", "alpha0", "phi0"), point.copy()
        if self.forms.radial:
            z[tilt] = np.hypot(point[tilt], point[azimuth])
        knots = np.clip(np.searchsorted(_GRID, z), 20, len(_GRID) - 21)
        rows, sizes = (
            np.arange(len(z)),
            np.array([DECLARATIONS[n].scale for n in self.names], float),
        )
        slopes = (self.tables[rows, knots + 20] - self.tables[rows, knots - 20]) / 0.2
        if self.forms.polar:
            sizes[y] = np.rad2deg(sizes[x] / max(self.tables[x, knots[x]], 1.0))
        # The quantile function itself bends, unless the prior is Gaussian.
        middles = self.tables[:, len(_GRID) // 2 + np.array([-400, -200, 0, 200, 400])]
        straight = np.abs(np.diff(middles, 2)).max(axis=1) <= 0.02 * np.ptp(middles, axis=1)
        scales = np.minimum(sizes / (slopes + 1e-9), np.where(straight, 5.0, 3 / (1 + abs(z))))
        if self.forms.radial:
            scales[[tilt, azimuth]] = min(scales[tilt], 1.0)
        return scales


def _is_flat(marginal: Marginal) -> bool:
    return not (marginal.fixed or marginal.logarithmic or marginal.normal or marginal.near_low)


def _is_circle(marginal: Marginal) -> bool:
    return _is_flat(marginal) and marginal.high - marginal.low == 360


def coordinates_for(
    prior: Prior, names: tuple[str, ...], place: complex, total: float
) -> Coordinates:
    """Of the parameters `names`, for a ring around `place` whose light is about `total`."""
    marginals, polar, arrival = dict(prior.marginals), "distance" in prior, "arrival" in prior
    time, peak, tilt = prior["arrival" if arrival else "t0"], prior["peak"], prior["alpha0"]
    disc = polar and _is_circle(prior["bearing"]) and _is_flat(prior["distance"])
    disc = disc and prior["distance"].low == 0 and abs(place) < _NEAR_NADIR
    forms = Forms(
        polar=polar and not disc,
        disc=disc,
        radial=tilt.low == 0 and not tilt.fixed and _is_circle(prior["phi0"]),
        arrival=arrival,
        passage=_is_flat(time) and time.high - time.low > _WIDE_TIME,
        total=not peak.normal and peak.high > _WIDE_PEAK * peak.low,
    )
    if disc:
        marginals |= dict.fromkeys(
            ("x0", "y0"), Marginal(-prior["distance"].high, prior["distance"].high)
        )
    elif polar:
        marginals |= {"x0": prior["distance"], "y0": prior["bearing"]}
        if _is_circle(prior["bearing"]):
            bearing = float(np.angle(place, deg=True))
            marginals["y0"] = Marginal(bearing - 180, bearing + 180)
    marginals["t0"] = time

    tables = {}
    for name in names:
        radial = name == "alpha0" and forms.radial
        levels = -np.expm1(-(np.maximum(_GRID, 0) ** 2) / 2) if radial else ndtr(_GRID)
        values = quantiles(marginals[name], levels)
        tables[name] = (
            np.log(np.maximum(values, 1e-6)) if DECLARATIONS[name].logarithmic else values
        )
    if forms.passage:
        tables["t0"] = _PASSAGE_SD * _GRID
    if forms.total:
        tables["peak"] = np.log(total) + _TOTAL_SD * _GRID
    stacked = np.array(list(tables.values()))
    return Coordinates(names, stacked, Forms(*map(float, forms)), time.shape(), peak.shape())

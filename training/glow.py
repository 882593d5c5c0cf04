"""Rebuild the fast glow: solve, fit, and write elvesjax/physics/glow_coefficients.py.

    python -m training.glow FOLDER [--storms 40]

Plane waves cover the law's whole range, and axisymmetric solutions correct it where elves are
seen. Then the law is fitted to the rings of a wider family, and the currents that it needs there
give `effective_current_ratio`. FOLDER keeps the solutions.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

from elvesjax.physics import glow_coefficients
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.physics.glow import REFERENCE_ALTITUDE, current_ratio_terms, glow_law
from elvesjax.reference.full_wave.magnetised import direct_duration
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.sources import CloudPulse
from elvesjax.reference.full_wave.volume import ray_to
from elvesjax.utils.files import atomic_path
from training.glow_rings import arguments_at, fit_ring, with_echo
from training.glow_solutions import STORMS, plane_waves, profiles, wide_profiles

RANGES = np.arange(40.0, 561.0, 10.0)
# Each polynomial's number of terms in the incidence, and a first guess of its constant.
LIGHT = {"knee": (4, 2.0), "level": (4, 22.0), "slope": (2, 1.4), "fall": (2, 4.0)}
SHAPE = {
    "height": (3, 0.0), "height_v": (3, 0.0), "height_vv": (2, 0.0),
    "thickness": (2, 1.0), "thickness_v": (2, 0.0), "thickness_vv": (1, 0.0),
    "delay": (3, 0.0), "delay_v": (2, 0.0), "delay_vv": (1, 0.0),
}  # fmt: skip
# The σ of the four parts of `Glow` in bright light. Plane waves count for less.
TOLERANCE, PLANE_TOLERANCE = np.array([0.04, 0.06, 0.05, 0.3]), np.array([0.16, 0.25, 0.15, 1.5])
# How far a waveform of its own may move a solution's log field, log light and delay.
OWN_SD = np.array([0.02, 0.3, 30.0])


class Rows(NamedTuple):
    """Columns of air. `group` numbers the solutions, after the two kinds of plane wave."""

    log_field: np.ndarray
    cos_incidence: np.ndarray
    h_prime: np.ndarray
    beta: np.ndarray
    group: np.ndarray
    truth: np.ndarray
    tolerance: np.ndarray


def _faintness(log_light: np.ndarray) -> np.ndarray:
    """Widens the tolerance where the light is steep, and drops what no camera could see."""
    return (1 + 0.15 * np.maximum(24 - log_light, 0) + np.maximum(3 - log_light, 0))[:, None]


def _plane_rows(table: np.ndarray) -> Rows:
    log_field, cos_incidence, h_prime, beta, cloud = table[:, :5].T
    truth = table[:, 5:]
    tolerance = PLANE_TOLERANCE * _faintness(truth[:, 0])
    return Rows(log_field, cos_incidence, h_prime, beta, cloud.astype(int), truth, tolerance)


def _storm_rows(storm: Storm, profile: np.ndarray, group: int) -> tuple[Rows, np.ndarray]:
    """Its rows, and for each the echo's log field, cos(incidence) and lag in µs."""
    source = storm.source
    truth = np.array([np.interp(RANGES, profile[0], part) for part in profile[1:]]).T
    tolerance = TOLERANCE * _faintness(truth[:, 0])
    echo = np.array([np.full_like(RANGES, value) for value in (-5.0, 1.0, 0.0)])
    if isinstance(source, CloudPulse):
        paths = [ray_to(RANGES, REFERENCE_ALTITUDE, h0)[0] for h0 in (source.h0, -source.h0)]
        lag = (paths[1] - paths[0]) / LIGHT_SPEED
        echo = np.array([*arguments_at(storm, RANGES, -source.h0), lag])
        # Where the echo overlaps the pulse they interfere, which no law of one ray can follow.
        overlap = np.exp(-((lag / (source.tau_r + source.tau_d) / 2) ** 2))
        tolerance = tolerance * (1.3 + 20 * overlap[:, None]) * [1, 1, 1, 5]
    labels = (np.full(len(RANGES), value) for value in (storm.h_prime, storm.beta, group))
    return Rows(*arguments_at(storm, RANGES, source.h0), *labels, truth, tolerance), echo.T


def fit(planes: np.ndarray, storms: list[tuple[Storm, np.ndarray]]) -> dict[str, np.ndarray]:
    """Least squares for the light, and then for the height, thickness and delay."""
    parts = [(_plane_rows(planes), np.tile([-5.0, 1.0, 0.0], (len(planes), 1)))]
    parts += [_storm_rows(*solved, group) for group, solved in enumerate(storms, 2)]
    rows = Rows(*map(np.concatenate, zip(*(part[0] for part in parts), strict=True)))
    echo = np.concatenate([part[1] for part in parts])
    kinds = np.array([-1, 1] + [1 if storm.source.h0 else -1 for storm, _ in storms])
    state = {name: np.zeros((terms, 6)) for name, (terms, _) in (LIGHT | SHAPE).items()}
    for name, (_, guess) in (LIGHT | SHAPE).items():
        state[name][0, 0] = guess
    # The law lies midway between the two kinds of source, and plane waves may stray from it.
    state |= {"own": np.zeros((len(kinds), 2)), "kind": np.zeros(2), "flat": np.zeros(2)}
    state |= {"lateness": np.zeros(len(kinds))}

    def residuals(free: dict, outputs: slice) -> jax.Array:
        now = state | free
        law = {name: now[name] for name in LIGHT | SHAPE}
        own = (now["own"] + kinds[:, None] * now["kind"])[rows.group]
        flat = (rows.group < 2) * (now["flat"][0] + now["flat"][1] * rows.cos_incidence)
        direct, second = (
            glow_law(law, field + own[:, 0] + flat, cos, rows.h_prime, rows.beta)
            for field, cos in (rows[:2], echo.T[:2])
        )
        second = second._replace(log_light=second.log_light - 1e3 * (echo[:, 2] == 0))
        model = jnp.stack(with_echo(direct, second, echo[:, 2]), axis=1)
        model = model.at[:, 0].add(own[:, 1]).at[:, 3].add(now["lateness"][rows.group])
        misses = ((model - rows.truth) / rows.tolerance)[:, outputs]
        ridge = [3 * terms.ravel()[1:] for terms in law.values()]
        priors = (now["own"] / OWN_SD[:2]).ravel(), now["lateness"] / OWN_SD[2]
        return jnp.concatenate([misses.ravel(), *ridge, *priors])

    stages = ([*LIGHT, "own", "kind", "flat"], slice(1)), ([*SHAPE, "lateness"], slice(1, 4))
    for names, outputs in stages:
        start, unravel = ravel_pytree({name: state[name] for name in names})
        function = jax.jit(lambda x, back=unravel, chosen=outputs: residuals(back(x), chosen))
        jacobian = jax.jit(jax.jacfwd(function))
        best = least_squares(
            lambda x, f=function: np.array(f(x)),
            start,
            lambda x, f=jacobian: np.array(f(x)),
            loss="soft_l1",
            f_scale=2,
            ftol=1e-4,
        )
        state |= unravel(best.x)
        print(f"{names[0]}: rms {np.sqrt(np.mean(best.fun**2)):.2f} tolerances")
    print(f"A cloud pulse over the law, in log field and log light: {np.round(state['kind'], 3)}")
    return {name: np.asarray(state[name]) for name in LIGHT | SHAPE}


def fit_ratio(law: dict[str, np.ndarray], storms: list[tuple[Storm, np.ndarray]]) -> np.ndarray:
    """The weights of `current_ratio_terms`. The rings as a camera sees them count twice."""
    terms = np.array([current_ratio_terms(direct_duration(s), s.source.h0) for s, _ in storms])
    shifts = np.array(
        [fit_ring(law, *solved, camera=seen).shift for solved in storms for seen in (False, True)]
    )
    terms, weights = terms.repeat(2, axis=0), np.tile([1, np.sqrt(2)], len(storms))
    best = least_squares(
        lambda x: weights * (terms @ x - shifts), 0 * terms[0], loss="soft_l1", f_scale=0.1
    )
    print(f"ln of the current ratio: rms miss {np.std(terms @ best.x - shifts):.3f}")
    return best.x


def write(coefficients: dict[str, np.ndarray], ratio: np.ndarray) -> None:
    lines = ['"""Written by `python -m training.glow`. `glow.glow_law` says what they mean."""', ""]
    lines.append("COEFFICIENTS = {")
    for name, terms in coefficients.items():
        rows = [f"        {tuple(row)}," for row in terms.round(4).tolist()]
        lines += [f'    "{name}": [', *rows, "    ],"]
    lines += ["}", "", "# The weights of `glow.current_ratio_terms`."]
    lines.append(f"CURRENT_RATIO = {tuple(ratio.round(3).tolist())}")
    with atomic_path(glow_coefficients.__file__) as scratch:
        scratch.write_text("\n".join([*lines, ""]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--storms", type=int, default=len(STORMS))
    arguments = parser.parse_args()
    planes, storms = plane_waves(arguments.folder), profiles(arguments.folder, arguments.storms)
    with jax.enable_x64():
        law = fit(planes, storms)
        write(law, fit_ratio(law, wide_profiles(arguments.folder)))


if __name__ == "__main__":
    main()

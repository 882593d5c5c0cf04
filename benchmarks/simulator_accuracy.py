"""The integral against brute force, across the default prior.

    python -m benchmarks.simulator_accuracy [--count 40] [--seed 0]

The first table is the relative L2 error at equal totals. The second is how far that error moves
any parameter, in posterior σ, for the benchmark population at a peak of 50 counts.
"""

import argparse
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from elvesjax import Camera, Current, Parameters, Prior, expected_signal, load_camera
from elvesjax.forward.integral import unit_curves
from elvesjax.forward.resolution import FINEST, SMOOTH
from elvesjax.generate.population import ZONES, benchmark_events
from elvesjax.generate.study import Study
from elvesjax.priors.prior import to_parameters
from elvesjax.utils.progress import progress
from tests.brute_force import MINI_EUSO_OPTICS, TUS_OPTICS, brute_force, relative_error

# Camera, edges, changes to the prior, and the share of --count: the last two are slow to judge.
CASES = {
    "Gaussian edges": ("mini-euso", "gaus", "gaus", {}, 2),
    "lin, exp": ("mini-euso", "lin", "exp", {}, 0.5),
    "lin, exp at psf 0.3": ("mini-euso", "lin", "exp", {"psf": 0.3}, 0.5),
    "exp, lin at psf 0.3": ("mini-euso", "exp", "lin", {"psf": 0.3}, 0.5),
    "TUS": ("tus", "gaus", "gaus", {}, 0.5),
    "instant": ("mini-euso", "instant", "instant", {}, 0.25),
    "layer σ 1 to 5 km": ("mini-euso", "gaus", "gaus", {"layer_sigma": {"uniform": [1, 5]}}, 0.15),
}
FREE = Parameters._fields[:11]
# The default prior's standard deviations, which bound the directions that the data leave free.
PRIOR_SD = np.array([245, 245, 5.8, 5.8, 27, 104, 10, 15, 150, 0.29, 0.3, np.inf])

_to_parameters = jax.jit(to_parameters)
_traced = jax.jit(lambda elve, camera, current: expected_signal(elve, camera, 128, current))


def elves(camera: Camera, changes: dict, count: int, seed: int) -> Iterator[Parameters]:
    """Draws whose peak is first seen in the first two thirds of 128 frames."""
    arrival = {"arrival": {"uniform": [0, 85 * camera.frame_length]}}
    prior = Prior.default(camera).updated(changes | arrival)
    sample = jax.jit(prior.sample, static_argnums=1)
    draws = jax.tree.map(np.asarray, sample(jax.random.key(seed), count))
    for number in range(count):
        one = {name: values[number] for name, values in draws.items()}
        yield Parameters(*map(float, _to_parameters(one, camera)))


def errors_of(case: str, count: int, seed: int) -> np.ndarray:
    name, rise, decay, changes, share = CASES[case]
    camera, current = load_camera(name), Current(rise, decay)
    optics = TUS_OPTICS if name == "tus" else MINI_EUSO_OPTICS
    cells = {"gaus": 500, "instant": 1600}.get(rise, 1000)
    errors = []
    for p in progress(list(elves(camera, changes, max(1, round(count * share)), seed)), label=case):
        truth = brute_force(p._asdict(), optics, rise=rise, decay=decay, cells=cells)
        settings = (None, Study(camera, current=current).fine_resolution(p))
        cubes = [expected_signal(p, camera, 128, current, each) for each in settings]
        cubes.insert(1, _traced(p, camera, current))
        errors.append([relative_error(cube, truth) for cube in cubes])
    return np.array(errors)


@jax.jit
def tangents(values: jax.Array) -> jax.Array:
    curves = partial(unit_curves, camera=load_camera("mini-euso"), resolution=SMOOTH)
    return jax.jacfwd(lambda free: curves(Parameters(*free)).ravel())(values)


def shifts_of(parameters: Parameters, background: float) -> list[float]:
    """For each setting, the largest shift in the Gaussian approximation to the posterior."""
    truth = brute_force(parameters._asdict() | {"peak": 50}, cells=500).reshape(128, -1).T.ravel()
    camera = load_camera("mini-euso")
    models = [
        np.maximum(np.asarray(unit_curves(parameters, camera, resolution=each), float), 0).ravel()
        for each in (SMOOTH, FINEST)
    ]
    slopes = np.asarray(tangents(np.array(parameters[: len(FREE)], np.float32)), float)
    jacobian = np.c_[slopes * truth.sum() / models[0].sum(), truth]
    weighted = jacobian / (truth + background)[:, None]
    covariance = np.linalg.inv(weighted.T @ jacobian + np.diag(PRIOR_SD**-2.0))
    shifts = []
    for model in models:
        shift = covariance @ weighted.T @ (truth - model * truth.sum() / model.sum())
        shifts.append(np.abs(shift / np.sqrt(np.diag(covariance))).max())
    return shifts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=40, help="scales the number of events")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(
        "| case | events | default: median | worst | under jit: median | worst "
        "| fine: median | worst |\n" + "| --- " * 8 + "|"
    )
    for case in CASES:
        errors = errors_of(case, arguments.count, arguments.seed)
        cells = [f"{f(column):.2%}" for column in errors.T for f in (np.median, np.max)]
        print(f"| {case} | {len(errors)} | {' | '.join(cells)} |", flush=True)
    print(
        "\n| zone | events | smooth: median | worst | finest: median | worst |\n"
        + "| --- " * 6
        + "|"
    )
    for zone in ZONES:
        events = benchmark_events(zone, max(1, arguments.count // 3), arguments.seed)
        shifts = np.array([shifts_of(*event) for event in progress(events, label=zone)])
        cells = [f"{f(column):.2f} σ" for column in shifts.T for f in (np.median, np.max)]
        print(f"| {zone} | {len(shifts)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""Try a network on model events that it has not seen."""

import time
from collections.abc import Iterable
from functools import partial

import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.generate.population import BENCHMARK_FRAMES
from elvesjax.inference.limit import cramer_rao
from elvesjax.neural.estimator import Network, load_network
from elvesjax.physics.current import Current
from elvesjax.priors.flight import Assumptions, event_entries
from elvesjax.recording.clean import clean
from elvesjax.utils.cluster import local_workers, ordered_map
from elvesjax.validation.cases import Case, benchmark_cases, recipe_cases
from elvesjax.validation.scores import Score, score, with_limit

_EVENTS_A_JOB = 20
_SECONDS_AN_EVENT = 0.15


def score_cases(network: Network, cases: Iterable[Case], seed: int, limits: int) -> list[Score]:
    """Score each case that the network answers.

    Under `ideal`, the first `limits` get their Cramér–Rao limit.
    """
    scores, random = [], np.random.default_rng(seed)
    for number, case in enumerate(cases):
        try:
            event = clean(case.recording)
            prior = None
            if network.recipe.flight:
                prior = network.prior.updated(event_entries(event, Assumptions()) | case.stated)
            started, own_seed = time.perf_counter(), int(random.integers(2**31))
            answer = network.posterior(event, own_seed, edges=case.edges, prior=prior)
        except ElvesError:
            continue
        seconds = time.perf_counter() - started
        own = score(answer.draws, case.truth, random)
        # Other edges and other lengths would each need their own compiled simulator.
        usual = len(event.values) in (BENCHMARK_FRAMES, network.recipe.conditions.frames[0])
        if number < limits and usual and not prior and case.edges == Case._field_defaults["edges"]:
            best = cramer_rao(event, case.truth, network.prior, Current(*case.edges))
            own = with_limit(own, answer.draws, best, case.truth)
        scores.append(own._replace(flagged=not answer.familiar, seconds=seconds))
    return scores


def _job(
    checkpoint: str, population: str, seed: int, beams: int | None, limits: int, numbers: range
) -> list[Score]:
    network = load_network(checkpoint)
    if population == "benchmark":
        cases = benchmark_cases(numbers, seed, beams)
    else:
        cases = recipe_cases(network.recipe, numbers, seed)
    return score_cases(network, cases, seed + numbers.start, limits - numbers.start)


def score_network(
    checkpoint: str,
    population: str,
    events: int,
    *,
    seed: int = 0,
    beams: int | None = None,
    limits: int = 0,
    scheduler: str | None = None,
    workers: int | None = None,
) -> list[Score]:
    """Scores on the `benchmark` population, or on the `recipe` of the checkpoint."""
    jobs = [range(events)[n : n + _EVENTS_A_JOB] for n in range(0, events, _EVENTS_A_JOB)]
    if workers is None:
        workers = local_workers(events * (_SECONDS_AN_EVENT + (beams or 0) * 1e-7))
    parts = ordered_map(
        partial(_job, checkpoint, population, seed, beams, limits),
        jobs,
        scheduler=scheduler,
        workers=workers,
        label=f"{population} events",
        unit="batch",
    )
    scores = [each for part in parts for each in part]
    if not scores:
        raise ElvesError(f"the network answered none of {events} events. Train it for longer.")
    return scores

"""The ring finder and the summaries, on events from the brute-force integral."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

from elvesjax.detection.ring import find_ring
from elvesjax.detection.summary import mirrored, summarise
from elvesjax.generate.population import benchmark_events
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording
from tests.brute_force import brute_force


@cache
def event_in(zone):
    truth, background = benchmark_events(zone, 1, seed=11)[0]
    values = record(brute_force(truth._asdict()), background, MINI_EUSO, 0)
    return truth, clean(Recording(values, MINI_EUSO))


def moved(event, change):
    maps = ("values", "excess", "valid", "background", "background_error", "noise")
    return replace(event, **{n: np.ascontiguousarray(change(getattr(event, n))) for n in maps})


@pytest.mark.parametrize(
    ("zone", "miss"), [("central", 3), ("edge", 5), ("far", 12), ("remote", 20)]
)
def test_the_finder_lands_near_the_centre(zone, miss):
    truth, event = event_in(zone)
    ring = find_ring(event)
    assert np.hypot(ring.x0 - truth.x0, ring.y0 - truth.y0) < miss
    assert ring.significance > 50


def test_noise_gives_a_finite_ring_of_little_significance():
    night = record(np.zeros((128, 48, 48)), 1.5, MINI_EUSO, 0)
    summary = summarise(event := clean(Recording(night, MINI_EUSO)))
    assert find_ring(event).significance < 20
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(summary))


def assert_alike(one, other):
    difference = one.profile.astype(float) - other.profile
    assert np.linalg.norm(difference) < 0.05 * np.linalg.norm(one.profile.astype(float))
    np.testing.assert_allclose(np.stack(one.cells), np.stack(other.cells), atol=0.06)


def test_mirroring_a_summary_is_summarising_the_mirror_image():
    _, event = event_in("edge")
    flipped, expected = summarise(moved(event, lambda a: a[..., ::-1])), mirrored(summarise(event))
    assert_alike(flipped, expected)
    np.testing.assert_allclose(flipped.frame[:8], expected.frame[:8], atol=0.2)


def test_a_summary_does_not_depend_on_the_bearing():
    _, event = event_in("edge")
    summary, turned = summarise(event), summarise(moved(event, lambda a: np.rot90(a, 1, (-2, -1))))
    assert_alike(summary, turned)
    assert (turned.frame.x0, turned.frame.y0) == pytest.approx(
        (-summary.frame.y0, summary.frame.x0), abs=0.2
    )

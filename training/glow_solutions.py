"""The solutions that the fast glow is fitted to. Each is kept in a folder, so a run can resume."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.stats import qmc

from elvesjax.reference.full_wave.magnetised import direct_ray, harmonics, plane_glow
from elvesjax.reference.full_wave.population import FAMILIES, Storm, draw_family, draw_storms
from elvesjax.reference.full_wave.solve import solve
from elvesjax.reference.full_wave.sources import CloudPulse, ReturnStroke
from elvesjax.reference.full_wave.volume import columns
from elvesjax.utils.files import atomic_path
from elvesjax.utils.progress import progress
from training.glow_lopsidedness import real_fields

PLANE_WAVES = 2048
_MAGNETISED_RANGES = np.array([30.0, 70.0, 130.0, 210.0, 320.0, 460.0, 600.0])
# Wider than the events that judge the law, and from another seed.
_LIMITS = {"current": (65, 380), "h_prime": (81, 89), "beta": (0.37, 0.85)}
STORMS = draw_storms(40, 1, **_LIMITS)
_KINDS = [STORMS[kind:20:2] for kind in (0, 1)]
_KINDS += [draw_family(family, 10, 1, **_LIMITS) for family in FAMILIES]
WIDE_STORMS = [storm for turn in zip(*_KINDS, strict=True) for storm in turn]


def kept(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if not path.exists():
        values = compute()
        with atomic_path(path) as scratch:
            np.save(scratch, values)
    return np.load(path)


def _plane_waves() -> np.ndarray:
    """Rows of the log field, cos(incidence), h′, β, whether a cloud pulse's, and the `Columns`."""
    low, high = (np.log(1.5), np.log(0.1), 78, 0.35), (np.log(220), 0, 92, 0.9)
    draws = qmc.scale(qmc.Sobol(4, seed=0).random(PLANE_WAVES), low, high).tolist()
    rows = []
    for index, (log_field, log_cos, h_prime, beta) in enumerate(progress(draws, label="planes")):
        cloud, cos = np.random.default_rng(index).random() < 0.5, float(np.exp(log_cos))
        storm = Storm(CloudPulse() if cloud else ReturnStroke(), h_prime, beta)
        # A stroke's waveform brings its own `channel_pattern`, which the law's field includes.
        light = plane_glow(storm, np.exp(log_field) * (1 if cloud else 1 - cos**2 / 4), cos)
        rows.append((log_field, cos, h_prime, beta, cloud, *light))
    return np.array(rows)


def _profile(storm: Storm) -> np.ndarray:
    volume = solve(*storm)
    return np.array([volume.ranges, *columns(volume)])


def plane_waves(folder: Path) -> np.ndarray:
    return kept(folder / "planes.npy", _plane_waves)


def _magnetic_change(storm: Storm, field: np.ndarray) -> np.ndarray:
    """What a field adds to ln(light), as a mean over bearings, at each of a few ranges."""
    return np.array(
        [harmonics(storm, *direct_ray(storm, r), *field)[0] for r in _MAGNETISED_RANGES]
    )


def profiles(folder: Path, count: int) -> list[tuple[Storm, np.ndarray]]:
    """Each storm, with rows of the range and the `Columns` of its two-dimensional solution."""
    return [
        (storm, kept(folder / f"storm_{index:03d}.npy", partial(_profile, storm)))
        for index, storm in enumerate(STORMS[:count])
    ]


def wide_profiles(folder: Path) -> list[tuple[Storm, np.ndarray]]:
    """The same for all the families. Every other one gets the mean effect of a real field."""
    solved, fields = [], real_fields(len(WIDE_STORMS))
    for index, (storm, field) in enumerate(zip(WIDE_STORMS, fields, strict=True)):
        profile = kept(folder / f"wide_{index:03d}.npy", partial(_profile, storm))
        if index % 2:
            change = kept(
                folder / f"field_{index:03d}.npy", partial(_magnetic_change, storm, field)
            )
            profile[1] += PchipInterpolator(_MAGNETISED_RANGES, change)(profile[0])
        solved.append((storm, profile))
    return solved

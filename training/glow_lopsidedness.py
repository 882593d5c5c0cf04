"""Measure the geomagnetic lopsidedness: the constants of `physics.glow` and `physics.geomagnetic`.

    python -m training.glow_lopsidedness

Magnetised plane waves leave each of 60 storms on six bearings, once in the tropical field and once
in the real field of a place within 60° of the equator.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from elvesjax.physics.geomagnetic import TROPICAL_FIELD, field_at, lopsidedness_in
from elvesjax.physics.glow import REFERENCE_ALTITUDE, lopsided_pattern
from elvesjax.reference.full_wave.magnetised import direct_ray, harmonics, plane_glow
from elvesjax.reference.full_wave.population import FAMILIES, draw_family, draw_storms
from elvesjax.reference.full_wave.volume import ray_to
from elvesjax.utils.progress import progress

RANGES = np.array([60.0, 120.0, 180.0, 250.0, 330.0, 450.0])
STORMS = draw_storms(20, 2) + [storm for name in FAMILIES for storm in draw_family(name, 8, 2)]
_FAINTEST = 18.0  # ln of the photons per m² that give Mini-EUSO a third of a count in a bin


def real_fields(count: int) -> np.ndarray:
    """Rows of the strength in nT and the dip in degrees, for places within 60° of the equator."""
    places = qmc.scale(qmc.Halton(2, seed=0).random(count), (-60, -180), (60, 180))
    east, north, up = np.array([field_at(*place, None) for place in places]).T
    level = np.hypot(east, north)
    return np.stack([np.hypot(level, up), np.degrees(np.arctan2(-up, level))], axis=1)


def measure(fields: np.ndarray) -> np.ndarray:
    """`harmonics` [storm, range, tropical or real field, term]. NaN where it is too faint."""
    terms = np.full((len(STORMS), len(RANGES), 2, 5), np.nan)
    for n, storm in enumerate(progress(STORMS, label="storms")):
        for k, ground_range in enumerate(RANGES):
            peak, cos = direct_ray(storm, ground_range)
            if plane_glow(storm, peak, cos).log_light > _FAINTEST:
                terms[n, k] = [harmonics(storm, peak, cos, *b) for b in (TROPICAL_FIELD, fields[n])]
    return terms


def report(fields: np.ndarray, terms: np.ndarray) -> None:
    cos = ray_to(RANGES, REFERENCE_ALTITUDE, 0.0)[2]
    pattern, west = np.asarray(lopsided_pattern(cos)), -terms[:, :, 0, 2]
    print("range  cos i  columns  pattern  tropical west  its σ  real mean  real rms in 2b")
    table = [RANGES, cos, np.isfinite(west).sum(0), pattern, np.nanmean(west, 0)]
    table += [np.nanstd(west, 0), np.nanmean(terms[:, :, 1, 0], 0)]
    print(np.array2string(np.c_[*table, np.sqrt(np.nanmean(terms[:, :, 1, 3:] ** 2, (0, 2)))]))
    # Each elve's own (east, north), by least squares along the pattern.
    weights = np.where(np.isfinite(west), pattern, 0)
    own = np.einsum("srft,sr->sft", np.nan_to_num(terms[..., [2, 1]]), weights)
    own /= (weights**2).sum(1)[:, None, None] + 1e-9
    print("tropical (east, north):", own[:, 0].mean(0), "±", own[:, 0].std(0))
    dip = np.radians(fields[:, 1])
    level, down = fields[:, 0] * np.cos(dip), fields[:, 0] * np.sin(dip)

    def misses(constants: np.ndarray) -> np.ndarray:
        return (np.array(lopsidedness_in(level, down, *constants)).T - own[:, 1]).ravel()

    for name, constants in (("stored", []), ("best", least_squares(misses, [1.0, 0.5, 0.5]).x)):
        rms = np.sqrt(np.mean(misses(constants).reshape(-1, 2) ** 2, 0))
        print(f"{name} constants {constants}: rms miss (east, north) {rms}")


def main() -> None:
    np.set_printoptions(precision=3, suppress=True)
    fields = real_fields(len(STORMS))
    report(fields, measure(fields))


if __name__ == "__main__":
    main()

"""Measure the geomagnetic lopsidedness that `physics.glow.lopsidedness` states.

    python -m training.glow_lopsidedness

Magnetised plane waves leave each of 32 storms on eight bearings. The storms are spread over the
magnetic latitudes under the ISS. Each σ is the rms of a harmonic's cosine and sine terms.
"""

import numpy as np

from elvesjax.physics.glow import REFERENCE_ALTITUDE, log_peak_field
from elvesjax.reference.full_wave.magnetised import harmonics, plane_glow
from elvesjax.reference.full_wave.population import draw_storms
from elvesjax.reference.full_wave.volume import ray_to
from elvesjax.utils.progress import progress

RANGES = np.array([450.0, 330.0, 250.0, 180.0, 120.0, 70.0, 35.0])
STORMS = draw_storms(32, seed=2)
_FAINTEST = 19.0  # ln of the photons per m² that give Mini-EUSO about one count in a bin
_INCLINATION = 51.6


def main() -> None:
    latitudes = np.random.default_rng(0).permutation(np.linspace(0, _INCLINATION, len(STORMS)))
    print("range  cos i  columns   mean  σ first  σ second  σ first in ln(field)")
    for ground_range in progress(RANGES, label="ranges"):
        distance, cos_chi, cos = map(float, ray_to(ground_range, REFERENCE_ALTITUDE, 0.0))
        rows = []
        for storm, latitude in zip(STORMS, latitudes, strict=True):
            field = np.exp(log_peak_field(storm.source.peak_current, 1 - cos_chi**2, distance))
            light, brighter = (plane_glow(storm, field * k, cos).log_light for k in (1, 1.02))
            if light > _FAINTEST:
                steepness = (brighter - light) / np.log(1.02)
                rows.append([*harmonics(storm, field, cos, latitude), steepness])
        table = np.array(rows)
        terms = table[:, 1:3], table[:, 3:5], table[:, 1:3] / table[:, 5:]
        spreads = "".join(f"{np.sqrt(np.mean(each**2)):9.3f}" for each in terms)
        print(f"{ground_range:5.0f} {cos:6.3f} {len(rows):8} {table[:, 0].mean():6.2f}{spreads}")


if __name__ == "__main__":
    main()

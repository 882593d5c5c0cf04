"""How far the fast glow is from full-wave solutions that it was not fitted to.

    python -m benchmarks.full_wave_glow FOLDER

FOLDER is that of `benchmarks.full_wave_events`. Columns count from 60 to 500 km where they hold
at least e¹⁷ photons per m², a tenth of a count for Mini-EUSO. The law is given the true h′ and β.
Its current and its overall brightness are fitted to each ring, as for a camera with no calibration.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.full_wave_events import SEED, solution_path
from elvesjax.physics.glow import full_wave_glow
from elvesjax.reference.full_wave.population import Storm, draw_storms
from training.glow import arguments_at, with_echo

RANGES = np.arange(60.0, 501.0, 10.0)
BANDS = ((60, 150), (150, 250), (250, 350), (350, 510))
_FAINTEST = 17.0
_SHIFTS = np.linspace(-0.6, 0.6, 121)[:, None]  # of the log field; the middle one is 0


def misses(storm: Storm, profile: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The law less the truth [part, range]; the true current's miss in light; the best shift."""
    truth = np.array([np.interp(RANGES, profile[0], part) for part in profile[1:4]])
    truth[:, truth[0] < _FAINTEST] = np.nan
    h0 = storm.source.h0
    glow, echo = (
        full_wave_glow(field + _SHIFTS, cos, storm.h_prime, storm.beta)
        for field, cos in (arguments_at(storm, RANGES, height) for height in (h0, -h0))
    )
    apart = np.array(with_echo(glow, echo, 0 * RANGES) if h0 else glow)[:3] - truth[:, None]
    best, levels = np.nanstd(apart[0], axis=1).argmin(), np.nanmean(apart[0], axis=1)
    return apart[:, best] - [[levels[best]], [0], [0]], levels[len(levels) // 2], _SHIFTS[best, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    storms = draw_storms(len(list(solution_path(folder, 0).parent.glob("*.npy"))), SEED)
    found = [misses(storm, np.load(solution_path(folder, n))) for n, storm in enumerate(storms)]
    for kind, part in (("strokes", found[::2]), ("cloud pulses", found[1::2])):
        apart, levels, shifts = map(np.array, zip(*part, strict=True))
        print(f"{len(part)} {kind}: rms of ln light, height and thickness")
        for low, high in BANDS:
            band = apart[..., (low <= RANGES) & (high > RANGES)]
            print(f"  {low} to {high} km: {np.sqrt(np.nanmean(band**2, axis=(0, 2))).round(2)}")
        for name, values in (
            ("ln light at the true current", levels),
            ("miss in ln current", shifts),
        ):
            print(f"  {name}: {values.mean():+.3f} ± {values.std():.3f}")


if __name__ == "__main__":
    main()

"""How far away a dipole that leans by 30° can be told from an upright one, under `flight`.

    python -m benchmarks.tilt_reach [--distances 100 200 300 400]

The full-wave solver has only upright sources, so these model elves are made by the fast glow
itself: a 150 kA pulse 5 km high, seen by a known Mini-EUSO at a peak of 30 counts.
"""

import argparse

import elvesjax
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.generate.flight import simulate_real_glow
from elvesjax.generate.study import Study
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.utils.progress import progress

_FRAMES, _PEAK, _UPRIGHT = 256, 30.0, 6.0
_AZIMUTHS = (0, 90, 180, 270)  # from the direction away from the camera
_KNOWN = {"assume": "flight", "tilt_sd": 0, "orbit_sd": 0}


def tilted_elve(distance: float, azimuth: float, seed: int) -> elvesjax.Recording:
    place = {"x0": distance, "y0": 0, "h0": 5, "he": 89, "psf": 0.5, "peak": _PEAK}
    pulse = {"alpha0": 30, "phi0": azimuth, "tau_r": 4, "tau_d": 10, "reflection": 0.9}
    signal = simulate_real_glow(Study(MINI_EUSO, _FRAMES), place | pulse).values
    return elvesjax.Recording(record(signal, 1.0, MINI_EUSO, seed), MINI_EUSO)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--distances", nargs="+", type=float, default=[100, 200, 300, 400])
    keep_compiled_code()
    for distance in progress(parser.parse_args().distances, label="distances"):
        intervals = [
            elvesjax.reconstruct(
                tilted_elve(distance, azimuth, seed), effective_draws=200, **_KNOWN
            ).summary()["alpha0"]["hdi"]
            for seed, azimuth in enumerate(_AZIMUTHS)
        ]
        told = sum(low > _UPRIGHT for low, _ in intervals)
        spans = ", ".join(f"{low:.0f} to {high:.0f}°" for low, high in intervals)
        print(
            f"{distance:.0f} km: {told} of {len(intervals)} told from upright: {spans}", flush=True
        )


if __name__ == "__main__":
    main()

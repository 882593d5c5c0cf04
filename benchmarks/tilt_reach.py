"""How far away a dipole that leans by 30° can be told from an upright one, under `flight`.

    python -m benchmarks.tilt_reach [--distances 100 200 300 400]

The full-wave solver has only upright sources, so these model elves are made by the fast glow
itself: a 150 kA pulse 5 km high, seen by a known Mini-EUSO at a peak of 30 counts.
"""

import argparse

import numpy as np

import elvesjax
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.generate.full_wave import t0_in_window
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.models.nuisance import as_cube
from elvesjax.models.problem import Solution, make_problem
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere, Optics
from elvesjax.physics.current import GAUSSIAN_PULSE, Waveform, emitted_energy
from elvesjax.utils.progress import progress

_FRAMES, _PEAK, _UPRIGHT = 256, 30.0, 6.0
_AZIMUTHS = (0, 90, 180, 270)  # from the direction away from the camera
_KNOWN = {"assume": "flight", "tilt_sd": 0, "orbit_sd": 0}


def tilted_elve(distance: float, azimuth: float, seed: int) -> elvesjax.Recording:
    t0 = t0_in_window(MINI_EUSO, (distance, 0, 5), _FRAMES)
    place = {"x0": distance, "y0": 0, "h0": 5, "he": 89, "t0": t0, "psf": 0.5, "layer_sigma": 2}
    pulse = Parameters(**place, alpha0=30, phi0=azimuth, tau_r=4, tau_d=10, reflection=0.9)
    # The paper's elve in the same place shows the forward model which part of the layer is seen.
    guide = elvesjax.simulate_recording(pulse, frames=_FRAMES, seed=seed)
    seen = elvesjax.reconstruct(guide, method="npe", **_KNOWN)
    elve = pulse._asdict() | Optics()._asdict() | Ionosphere()._asdict()
    elve |= {"peak_current": 150, "linearity": 0, "tilt_x": 0, "tilt_y": 0, "orbit": 420}
    elve["t0"] -= seen.frames[0] * MINI_EUSO.frame_length
    times = np.linspace(-50, 100, 301)
    source = Waveform(times, np.diff(np.asarray(emitted_energy(GAUSSIAN_PULSE, pulse, times))))
    curves = make_problem(seen.event, seen.prior, None).plain_signal(Solution(elve, source))
    signal = np.maximum(as_cube(curves, seen.event), 0)
    return elvesjax.Recording(
        record(_PEAK * signal / signal.max(), 1.0, MINI_EUSO, seed), MINI_EUSO
    )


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

"""Matching and calibration on model nights, whose posteriors are Gaussians (tests/nights.py).

python -m benchmarks.match_nights [--nights 200] [--currents] [--true-positions] [--calibration]
"""

import argparse
import time

import numpy as np

from elvesjax import calibrate, match
from elvesjax.utils.progress import progress
from tests.nights import model_night


def matching(seeds: range, currents: bool, looked_up: bool) -> None:
    rows, clocks = [], []
    for seed in progress(seeds, label="nights"):
        night = model_night(seed, currents=currents, looked_up=looked_up)
        matches = match(night.results, night.strokes, clock_sd=300)
        for each, true, listed in zip(matches, night.true_times, night.listed, strict=True):
            right = each.stroke is not None and abs(each.stroke.time - true) < 2e-4
            rows.append((each.probability * (each.stroke is not None), right, listed))
        errors = [
            abs(each.clock_offset - true)
            for each, true in zip(matches, night.offsets, strict=True)
            if each.sure
        ]
        clocks += [max(errors)] if len(errors) >= 2 else []
    chance, right, listed = np.array(rows, float).T
    sure = chance > 0.9
    print(f"{len(seeds)} model nights, {len(rows)} elves, {listed.sum():.0f} strokes listed")
    print(f"right, of the {sure.sum()} matches over 0.9: {right[sure].mean():.1%}")
    print(f"listed strokes found: {right.sum() / listed.sum():.1%}")
    print(f"listed strokes found, over 0.9: {right[sure].sum() / listed.sum():.1%}")
    for low, high in ((0, 0.5), (0.5, 0.9), (0.9, 0.99), (0.99, 1)):
        if (among := (chance > low) & (chance <= high)).any():
            said, was = chance[among].mean(), right[among].mean()
            print(f"  {low} to {high}: {among.sum()} matches, said {said:.3f}, right {was:.3f}")
    good = np.array(clocks) < 1e-3
    print(f"clock within 1 ms in {good.sum()} of the {len(good)} nights with two sure matches")
    print(f"  median of each night's worst error: {1e3 * np.median(clocks):.3f} ms")


def calibration(seeds: range, scatter: float) -> None:
    names, rows = ("tilt_x", "tilt_y", "heading_offset"), []
    for seed in progress(seeds, label="nights"):
        night = model_night(seed, 10, offset=0.4, missed=0, rate=0.02, scatter=scatter)
        summary = calibrate(match(night.results, night.strokes, clock_sd=1)).summary()
        found = zip((summary[name] for name in names), night.attitude, strict=True)
        rows.append([(e["median"] - t, e["sd"], e["hdi"][0] < t < e["hdi"][1]) for e, t in found])
    print(f"{len(seeds)} model nights of ten matched elves, whose attitude scatters by {scatter}°")
    for name, (error, sd, inside) in zip(names, np.transpose(rows, (1, 2, 0)), strict=True):
        rms = np.sqrt(np.mean(error**2))
        print(f"{name}: rms error {rms:.3f}°, σ {np.median(sd):.3f}°, covers {inside.mean():.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="of the first night")
    parser.add_argument("--currents", action="store_true", help="the network lists peak currents")
    parser.add_argument("--true-positions", action="store_true", help="whatever the clock says")
    parser.add_argument("--calibration", action="store_true")
    parser.add_argument("--scatter", type=float, default=0.0, help="of the attitude, in degrees")
    arguments, start = parser.parse_args(), time.process_time()
    chosen = range(arguments.seed, arguments.seed + arguments.nights)
    if arguments.calibration:
        calibration(chosen, arguments.scatter)
    else:
        matching(chosen, arguments.currents, not arguments.true_positions)
    print(f"{time.process_time() - start:.0f} s of CPU")

"""A Mini-EUSO network on the benchmark population, as the brute-force integral makes it.

python -m benchmarks.make_events FOLDER
python -m benchmarks.network FOLDER [--checkpoint FILE ...] [--limits 200]
"""

import argparse
from pathlib import Path

from benchmarks.make_events import stored_case
from elvesjax.neural.checkpoint import describe
from elvesjax.neural.estimator import load_network
from elvesjax.utils.progress import progress
from elvesjax.validation.network import score_cases
from elvesjax.validation.tables import accuracy_table, calibration_table, figures_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpoint", nargs="+", default=["mini-euso"])
    parser.add_argument("--events", type=int, help="default: all in the folder")
    parser.add_argument("--limits", type=int, default=200, help="events given a Cramér–Rao limit")
    arguments = parser.parse_args()
    by_number = sorted(arguments.folder.glob("*.npz"), key=lambda path: path.stem.split("_")[::-1])
    for checkpoint in arguments.checkpoint:
        paths = progress(by_number[: arguments.events], label="events")
        cases = (stored_case(path, seed) for seed, path in enumerate(paths))
        figures = figures_of(score_cases(load_network(checkpoint), cases, 0, arguments.limits))
        print(checkpoint, describe(checkpoint)["training"] if Path(checkpoint).is_file() else "")
        print(accuracy_table(figures), calibration_table(figures), sep="\n\n")
        print(
            f"\n{figures['events']} answered, {figures['flagged']:.1%} flagged; median "
            f"{1e3 * figures['seconds']:.0f} ms for the finder and 2,000 draws\n"
        )


if __name__ == "__main__":
    main()

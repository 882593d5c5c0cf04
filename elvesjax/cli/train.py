"""`elvesjax train`: from a recipe to a checkpoint."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help="a TOML file, such as training/mini-euso.toml")
    parser.add_argument("--out", metavar="FILE", help="default: NAME.safetensors in --work")
    parser.add_argument("--backend", choices=("flax", "sbi"), default="flax")
    parser.add_argument(
        "--work", metavar="DIR", help="keeps the bank and the run's state (default: runs/NAME)"
    )
    parser.add_argument("--workers", type=int, metavar="N", help="local processes for the bank")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="make the bank on a Dask cluster")


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.neural.checkpoint import describe
    from elvesjax.neural.training import train
    from elvesjax.utils.files import check_replaceable

    if arguments.out is not None:
        check_replaceable(arguments.out, lambda path: bool(describe(path)), "a checkpoint")
    path = train(
        arguments.recipe,
        arguments.out,
        backend=arguments.backend,
        work=arguments.work,
        scheduler=arguments.scheduler,
        workers=arguments.workers,
    )
    report = describe(path)["training"]
    print(
        f"Used {report['events']:,} events, and dropped {report['dropped_events']:,} as unusable."
    )
    print(f"Held-out log probability: {report['held_out_log_prob']}")
    print(f"Wrote {path}. Before relying on it, run: elvesjax validate --checkpoint {path}")
    return 0

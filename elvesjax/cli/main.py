"""The entry point: parse the call, run one command, and turn errors into one line."""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from elvesjax.errors import ElvesError, UsageError
from elvesjax.utils.terminal import print_anywhere
from elvesjax.version import __version__

# Each is a module here with `add_arguments(parser)` and `run(arguments) -> int`. They import JAX
# only inside `run`, so that `--help` is quick.
COMMANDS = {
    "demo": "simulate an elve, reconstruct it and find its stroke",
    "reconstruct": "recover the discharge behind each elve in recordings",
    "find": "list the elves in long recordings",
    "info": "say what a recording, list, orbit, result or checkpoint holds",
    "flatfield": "measure each pixel's sensitivity from a folder of recordings",
    "compare": "weigh the explanations of an elve's rings",
    "match": "find each elve's stroke in a lightning network's list",
    "calibrate": "pool elves into the camera's tilt, heading and clock",
    "efficiency": "measure which elves would be detected on your own skies",
    "population": "infer the population behind many results",
    "plot": "draw a recording, a result or a folder of results",
    "simulate": "write a model event, a database of them, or a model night",
    "train": "train a network from a recipe",
    "validate": "measure accuracy and calibration on model events",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="elvesjax",
        description="Recover a lightning discharge from an orbital camera's film of its elve.",
        epilog="Units are km, µs and degrees. Start with `elvesjax demo`.",
    )
    parser.add_argument("--version", action="version", version=f"elvesjax {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        if name in words[:1]:
            module = importlib.import_module(f"elvesjax.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def start() -> int:
    """`main` as a process of its own.

    Importing and tracing make millions of lasting objects. Python's usual collections, and its last
    one at the exit, would go through them in vain.
    """
    gc.set_threshold(200_000, 5, 5)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0, 1 if a file could not be used, or 2 for a wrong call."""
    words = list(sys.argv[1:] if argv is None else argv)
    print_anywhere()
    try:
        arguments = _parser(words).parse_args(words)
        from elvesjax.cli.cache import keep_compiled_code

        keep_compiled_code()
        return arguments.run(arguments)
    except ElvesError as error:
        print(f"elvesjax: {' '.join(str(error).split())}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("elvesjax: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except OSError as error:  # such as a full disk under the standard output
        where = f"{error.filename}: " if error.filename else ""
        print(f"elvesjax: {where}{error.strerror or error}.", file=sys.stderr)
        return 1

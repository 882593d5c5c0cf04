"""The flags that say how well the camera is known and where it was, or give it flaws."""

import argparse
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING

from elvesjax.errors import UsageError
from elvesjax.parameters.declarations import names_of

if TYPE_CHECKING:
    from elvesjax.generate.study import Study
    from elvesjax.priors.flight import Assumptions
    from elvesjax.recording.recording import Recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "what is taken on trust", "A σ of 0 holds the value. A σ above 0 implies --assume flight."
    )
    group.add_argument(
        "--assume",
        choices=("ideal", "flight"),
        help="ideal: the camera as stated, and the paper's glow; flight: an uncertain camera and "
        "a real ionosphere. Default: flight, but ideal for an ideal model event or a --checkpoint",
    )
    group.add_argument(
        "--tilt",
        metavar=("X", "Y"),
        nargs=2,
        type=float,
        help="the optical axis's lean from nadir towards +x and +y, in degrees",
    )
    for flag, unit, text in (
        ("--tilt-sd", "DEG", "σ of each; default: 3, and 1 for TUS"),
        ("--orbit-sd", "KM", "default: 0.5 for an orbit given or read, else the mission's spread"),
        ("--heading-sd", "DEG", "default: 5"),
        ("--clock-sd", "S", "σ of the recording's clock; default: by instrument and level"),
    ):
        group.add_argument(flag, metavar=unit, type=float, help=text)
    group.add_argument(
        "--heading",
        metavar="DEG",
        type=float,
        help="of the camera's +x axis, clockwise from north; default for Mini-EUSO under flight: "
        "the ground track + 90",
    )
    group.add_argument("--tle", metavar="FILE", help="two-line elements, for position and orbit")
    group.add_argument(
        "--attitude", metavar="FILE", help="the station's ISS_ATT_EULR_LVLH, for tilt and heading"
    )


def assumptions(arguments: argparse.Namespace) -> "Assumptions":
    from elvesjax.priors.flight import Assumptions
    from elvesjax.recording.read import check_position

    check_position(heading=arguments.heading)
    return Assumptions(**{part.name: getattr(arguments, part.name) for part in fields(Assumptions)})


def add_flaw_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a real camera",
        f"Under flight, --set also takes {' '.join(names_of('optics'))}. The seed draws those "
        "that are left out, and psf. Under flight and with --into, it takes peak_current h_prime "
        "beta lopsided_x lopsided_y and linearity, whose 1 is the paper's glow. From the ground, "
        "it takes optical_depth.",
    ).add_argument
    add(
        "--assume",
        choices=("ideal", "flight"),
        help="flight: a real glow, and flaws that the file does not state (default: ideal)",
    )
    add("--flat-error", type=float, metavar="RMS", help="of the flat field (default: 0.05)")


def flaws_chosen(arguments: argparse.Namespace, values: Mapping[str, float]) -> bool:
    """Whether `simulate` was asked for a flawed camera. Flags without an effect are refused."""
    asked = [f"--set {name}" for name in values if name in names_of("optics")]
    asked += ["--flat-error"] * (arguments.flat_error is not None)
    if arguments.full_wave is not None:
        if asked or arguments.assume == "ideal":
            raise UsageError(
                f"{(*asked, '--assume ideal')[0]} does not go with --full-wave, which films a real "
                "ionosphere through the camera as stated. Leave it out."
            )
        return False
    if arguments.assume != "flight":
        if asked:
            raise UsageError(f"{asked[0]} is for a real camera. Add --assume flight.")
        of_air = [name for name in values if name in names_of("ionosphere", "glow", "air")]
        if of_air and arguments.into is None:
            raise UsageError(f"--set {of_air[0]} is for real air. Add --assume flight.")
        return False
    return True


def simulate_flawed(
    arguments: argparse.Namespace, study: "Study", values: Mapping[str, float], background: float
) -> "Recording":
    from elvesjax.generate.flight import FLAT_ERROR, simulate_flight

    error = FLAT_ERROR if arguments.flat_error is None else arguments.flat_error
    known = arguments.orbit is not None
    return simulate_flight(study, values, background, flat_error=error, orbit_known=known)

"""`elvesjax simulate --full-wave`: its flags, and the event that they ask for."""

import argparse
from collections.abc import Mapping
from typing import TYPE_CHECKING

from elvesjax.cli.assignments import number_list
from elvesjax.errors import UsageError

if TYPE_CHECKING:
    from elvesjax.recording.recording import Recording

_RAY_MODEL_ONLY = (
    "rise", "decay", "pulse_powers", "waveform", "beams", "channel_speed",
    "channel_decay_length", "response_exponent", "response_threshold",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a real ionosphere",
        "--set takes x0 y0 t0 psf peak tau_r tau_d, peak_current (kA), h_prime (km), beta (1/km)"
        " and a cloud pulse's h0. From the ground, also optical_depth."
        " --channel-length is the source's.",
    ).add_argument
    add(
        "--full-wave",
        nargs="?",
        const="stroke",
        choices=("stroke", "cloud"),
        help="solve Maxwell's equations for a return stroke (default) or a pulse in the cloud",
    )
    add(
        "--pulse-currents",
        type=number_list,
        metavar="130,180",
        help="kA of a train of pulses, one for each of --pulse-delays",
    )
    add("--cell", type=float, metavar="KM", help="of the solver (default: 0.125)")


def chosen(arguments: argparse.Namespace) -> bool:
    """Whether a full wave was asked for. Flags that would have no effect are refused."""
    if arguments.full_wave is None:
        for flag, value in (("cell", arguments.cell), ("pulse-currents", arguments.pulse_currents)):
            if value is not None:
                raise UsageError(f"--{flag} is the full-wave solver's. Add --full-wave.")
        return False
    for name in _RAY_MODEL_ONLY:
        if getattr(arguments, name) is not None:
            raise UsageError(
                f"--{name.replace('_', '-')} does not go with --full-wave, which has its own"
                " physics. Leave it out, and use tau_r, tau_d and --pulse-currents."
            )
    return True


def simulate(arguments: argparse.Namespace, values: Mapping[str, float]) -> "Recording":
    from elvesjax.generate.full_wave import simulate_full_wave

    names: tuple[str, ...] = ("camera", "orbit", "frames", "background", "cell", "seed")
    names += ("pulse_delays", "pulse_currents")
    given = {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}
    return simulate_full_wave(
        values,
        arguments.full_wave,
        length=arguments.channel_length,
        noise=arguments.noise != "none",
        **given,
    )

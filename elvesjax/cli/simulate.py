"""`elvesjax simulate`: write a model event, or a database of them."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from elvesjax.cli import flight, full_wave, simulate_into, simulate_many
from elvesjax.cli.assignments import number_list, parse_assignments
from elvesjax.errors import UsageError
from elvesjax.parameters.declarations import names_of

if TYPE_CHECKING:
    from elvesjax.generate.study import Study
    from elvesjax.physics.current import Source
    from elvesjax.recording.recording import Recording

_EDGES = ("gaus", "exp", "lin", "instant")
_REAL_LAYERS = [83, 95]  # km, at which the glow's law can put the light


def _whole_number(text: str) -> int:
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 500 or 1e8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="an HDF5 file; with --count, also a folder")
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help=f"any of {' '.join(names_of('elve'))}, in km, µs and degrees"
        " (default: the paper's event, with t0 chosen to suit the window)",
    )
    add("--seed", type=_whole_number, default=0, metavar="N", help="(default: 0)")

    add = parser.add_argument_group("the camera").add_argument
    add(
        "--camera", metavar="NAME", help="mini-euso (default), tus, ideal, auger-4-4 or a TOML file"
    )
    add("--orbit", type=float, metavar="KM", help="its height (default: the camera's own)")
    add("--frames", type=_whole_number, metavar="N", help="(default: 128)")
    add("--background", type=float, metavar="COUNTS", help="per pixel and frame (default: 1)")
    add(
        "--noise",
        choices=("poisson", "none"),
        default="poisson",
        help="none writes the expected signal alone, without background or pile-up",
    )

    add = parser.add_argument_group("the current").add_argument
    add("--rise", choices=_EDGES, help="its rising edge (default: gaus)")
    add("--decay", choices=_EDGES, help="its decaying edge (default: gaus)")
    add("--pulse-delays", type=number_list, metavar="0,55", help="a train of pulses, µs after t0")
    add("--pulse-powers", type=number_list, metavar="1,0.7", help="their powers (default: equal)")
    add("--waveform", metavar="FILE", help="a table of times (µs after t0) and currents, instead")

    add = parser.add_argument_group("the Monte Carlo generator").add_argument
    add("--beams", type=_whole_number, metavar="N", help="fire N beams, such as 1e8")
    add("--channel-length", type=float, metavar="KM", help="make the current a transmission line")
    add("--channel-speed", type=float, metavar="V/C", help="of its front (default: 0.5)")
    add("--channel-decay-length", type=float, metavar="KM", help="of its current (default: none)")
    add("--response-exponent", type=float, metavar="N", help="of the field (default: 2)")
    add(
        "--response-threshold",
        type=float,
        metavar="F",
        help="the least field that glows, as a fraction of its peak at he - h0 (default: 0)",
    )

    flight.add_flaw_arguments(parser)
    full_wave.add_arguments(parser)
    simulate_into.add_arguments(parser)

    add = parser.add_argument_group(
        "a database", "--set fixes parameters of the prior."
    ).add_argument
    add("--count", type=_whole_number, metavar="N", help="draw N events from a prior")
    add("--prior", metavar="FILE", help="a TOML file of changes to the default prior")
    simulate_many.add_arguments(parser)


def _current(arguments: argparse.Namespace) -> "Source":
    from elvesjax.forward.waveform_file import read_waveform
    from elvesjax.physics.current import Current

    delays, powers = arguments.pulse_delays, arguments.pulse_powers
    if arguments.waveform is not None:
        if arguments.rise or arguments.decay or delays or powers:
            raise UsageError("--waveform is the whole current. Leave out the edges and pulses.")
        return read_waveform(arguments.waveform)
    delays = delays or (0.0,)
    edges = arguments.rise or "gaus", arguments.decay or "gaus"
    return Current(*edges, delays, powers or (1.0,) * len(delays))


def _given(arguments: argparse.Namespace, prefix: str) -> dict[str, Any]:
    return {
        name.removeprefix(prefix): value
        for name, value in vars(arguments).items()
        if name.startswith(prefix) and value is not None
    }


def _study(arguments: argparse.Namespace) -> "Study":
    from elvesjax.generate.event import camera_in_orbit
    from elvesjax.generate.study import Study
    from elvesjax.reference.emission import Response, TransmissionLine

    line, response = _given(arguments, "channel_"), _given(arguments, "response_")
    if line and "length" not in line:
        raise UsageError("a transmission line needs --channel-length.")
    return Study(
        camera_in_orbit(arguments.camera, arguments.orbit),
        frames=arguments.frames,
        current=_current(arguments),
        noise=arguments.noise != "none",
        beams=arguments.beams,
        line=TransmissionLine(**line) if line else None,
        response=Response(**response) if response else None,
        seed=arguments.seed,
    )


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.generate.event import simulate_event
    from elvesjax.generate.flight import simulate_real_glow
    from elvesjax.recording.hdf5 import is_model_event, write_hdf5
    from elvesjax.utils.files import atomic_path, check_replaceable

    if arguments.night is not None:
        add_arguments(plain := argparse.ArgumentParser())
        simulate_many.night(arguments, plain.parse_args(["--out", ""]))
        print(f"Wrote a model night to {arguments.out}.", file=sys.stderr)
        return 0
    if arguments.area is not None:
        raise UsageError("--area sets the brightness of a model night. Add --night N.")
    values = parse_assignments(arguments.set, "--set")
    solved, flawed = full_wave.chosen(arguments), flight.flaws_chosen(arguments, values)
    flags = ("camera", "waveform", "prior", "into", "flat_field")
    named = [getattr(arguments, flag) for flag in flags]
    inputs = [name for name in named if name is not None and Path(name).is_file()]
    if (recorded := simulate_into.chosen_sky(arguments)) is not None:
        arguments.camera, arguments.frames = recorded.camera, recorded.frames
        arguments.noise = "none"  # the sky's read-out adds it
        if recorded.event.orbit_known and recorded.camera.site is None:
            arguments.orbit = float(recorded.camera.orbit)
    arguments.camera = "mini-euso" if arguments.camera is None else arguments.camera
    arguments.frames = 128 if arguments.frames is None else arguments.frames
    background = arguments.background

    def make(own: argparse.Namespace, given: Mapping[str, float], sky: float) -> "Recording":
        if solved:
            event = full_wave.simulate(argparse.Namespace(**vars(own) | {"background": sky}), given)
        elif flawed:
            event = flight.simulate_flawed(own, _study(own), given, sky)
        elif recorded is not None and own.beams is None:
            event = simulate_real_glow(_study(own), given)
        else:
            event = simulate_event(_study(own), given, sky)
        return event if recorded is None else simulate_into.laid_on(recorded, event, own)

    if arguments.count is None:
        if arguments.prior is not None:
            raise UsageError("--prior is for a database. Add --count N.")
        # Entered first, so that a bad destination is refused before the work.
        with atomic_path(arguments.out, inputs=inputs) as scratch:
            check_replaceable(arguments.out, is_model_event, "a model event")
            scratch.touch()
            event = make(arguments, values, 1.0 if background is None else background)
            write_hdf5(scratch, event)
        what = f"a model event with t0 = {event.truth['t0']:g} µs"
        what += "" if recorded is None else f", on {arguments.into} with {event.truth['gains']},"
    else:
        from elvesjax.generate.database import write_database
        from elvesjax.priors.prior import Prior

        study, out, count = _study(arguments), arguments.out, arguments.count
        if recorded is not None and Path(out).suffix.lower() in (".h5", ".hdf5"):
            raise UsageError("events on one recorded sky share its times. Give --out a folder.")
        prior = Prior.default(study.camera, study.frames)
        prior = prior.updated(simulate_many.entries_in_view(study.camera))
        alone = solved or flawed or recorded is not None
        if alone and not solved and arguments.beams is None:
            prior = prior.updated({"he": {"uniform": _REAL_LAYERS}})
        prior = prior if arguments.prior is None else prior.updated(arguments.prior)
        others = names_of("optics", "ionosphere", "glow", "air") if alone else ()
        prior = prior.updated({name: values[name] for name in values if name not in others})
        made = simulate_many.events(make, arguments, values, study, prior) if alone else None
        write_database(out, study, prior, count, background=background, inputs=inputs, made=made)
        what = f"{count:,} model event{'s' * (count > 1)}"
    print(f"Wrote {what} to {arguments.out}.", file=sys.stderr)
    return 0

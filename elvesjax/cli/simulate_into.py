"""`elvesjax simulate --into`: its flags, and the recorded sky that they name."""

import argparse
from typing import TYPE_CHECKING

from elvesjax.cli.inputs import frame_range
from elvesjax.errors import UsageError

if TYPE_CHECKING:
    from elvesjax.generate.injection import Sky
    from elvesjax.recording.recording import Recording

_THE_SKYS_OWN = {
    "frames": "Choose the recording's frames with --sky-frames A:B.",
    "background": "The recording brings its own.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a recorded sky", "It brings its own camera and orbit, which --camera and --orbit override."
    ).add_argument
    add("--into", metavar="SKY", help="lay the elve on this recording, through its read-out")
    add("--sky-frames", type=frame_range, metavar="A:B", help="(default: all, or the first packet)")
    add("--flat-field", metavar="FILE", help="the gains to inject with (default: from the sky)")


def chosen_sky(arguments: argparse.Namespace) -> "Sky | None":
    """The sky that was asked for, if any. Flags that would have no effect are refused."""
    if arguments.into is None:
        for name in ("sky_frames", "flat_field"):
            if getattr(arguments, name) is not None:
                raise UsageError(f"--{name.replace('_', '-')} goes with --into SKY.")
        return None
    for name, cure in _THE_SKYS_OWN.items():
        if getattr(arguments, name) is not None:
            raise UsageError(f"--{name} does not go with --into. {cure}")
    if arguments.noise == "none" or arguments.assume == "ideal":
        flag = "--noise none" if arguments.noise == "none" else "--assume ideal"
        raise UsageError(f"{flag} does not go with --into, whose sky is real. Leave it out.")

    from elvesjax.generate.injection import sky_of
    from elvesjax.recording.read import read

    recording = read(arguments.into, camera=arguments.camera, orbit=arguments.orbit)
    return sky_of(recording, arguments.sky_frames)


def laid_on(sky: "Sky", model: "Recording", arguments: argparse.Namespace) -> "Recording":
    from elvesjax.generate.injection import inject
    from elvesjax.recording.pixel_maps import flat_field_for

    path = arguments.flat_field
    gains = None if path is None else flat_field_for(path, sky.camera)
    return inject(sky, model, gains=gains, gains_from=path or "", seed=arguments.seed)

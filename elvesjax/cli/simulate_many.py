"""`elvesjax simulate --night`, and `--count` for events that are made one at a time."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from elvesjax.errors import UsageError

if TYPE_CHECKING:
    from elvesjax.generate.study import Study
    from elvesjax.instrument.camera import Camera
    from elvesjax.priors.prior import Prior
    from elvesjax.recording.recording import Recording

# One event, from the flags, the values of its parameters, and its background.
Maker = Callable[[argparse.Namespace, Mapping[str, float], float], "Recording"]

_OF_A_NIGHT = ("out", "seed", "camera", "orbit", "frames", "background", "night", "area")
_SECONDS_APART = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "a model night", "Recordings, quiet skies, the orbit, a stroke list and the truth."
    ).add_argument
    add("--night", type=int, metavar="N", help="write a night of N elves into the folder --out")
    add(
        "--area",
        type=float,
        metavar="M2",
        help="the aperture in m² times the counts for each photon (assumed for Mini-EUSO: 4e-4)",
    )


def night(arguments: argparse.Namespace, defaults: argparse.Namespace) -> None:
    """Write the night. Flags that would have no effect are refused."""
    for name, default in vars(defaults).items():
        if name not in _OF_A_NIGHT and getattr(arguments, name) != default:
            raise UsageError(
                f"--{name.replace('_', '-')} does not go with --night, which draws its elves from "
                "a model population. Leave it out, or use --count."
            )
    from elvesjax.generate.event import camera_in_orbit
    from elvesjax.generate.night import write_night
    from elvesjax.generate.real_glow import effective_area
    from elvesjax.generate.study import Study

    camera = camera_in_orbit(arguments.camera or "mini-euso", arguments.orbit)
    study = Study(
        camera, 128 if arguments.frames is None else arguments.frames, seed=arguments.seed
    )
    area = effective_area(camera, arguments.area)
    write_night(arguments.out, arguments.night, study, area, arguments.background)


def entries_in_view(camera: "Camera") -> dict[str, Any]:
    """What a database changes in the default prior, for a camera on the ground to see elves."""
    if camera.site is None:
        return {}
    azimuth = (camera.site.azimuth + 180) % 360 - 180
    return {
        "distance": {"uniform": [300, 800]},
        "bearing": {"uniform": [azimuth - 20, azimuth + 20]},
    }


def events(
    make: Maker,
    arguments: argparse.Namespace,
    values: Mapping[str, float],
    study: "Study",
    prior: "Prior",
) -> Iterator["Recording"]:
    """`--count` events, each with its own seed. What `values` leaves open is drawn."""
    import numpy as np

    from elvesjax.generate.database import elves_in_view
    from elvesjax.generate.night import draw_background

    random, air = np.random.default_rng(arguments.seed), np.random.default_rng([arguments.seed, 2])
    for number, elve in zip(range(arguments.count), elves_in_view(study, prior), strict=False):
        # Each kind of event places itself in the window, and a flawed camera draws its own blur.
        drawn = {name: value for name, value in elve._asdict().items() if name != "t0"}
        if arguments.full_wave is not None:
            drawn = {name: drawn[name] for name in ("x0", "y0", "psf", "peak")}
            drawn["peak_current"] = float(np.exp(random.uniform(*np.log([80, 300]))))
            drawn |= {"h_prime": random.uniform(82, 88), "beta": random.uniform(0.4, 0.8)}
        elif arguments.assume == "flight":
            del drawn["psf"], drawn["layer_sigma"]
        if arguments.full_wave is None and arguments.beams is None:
            drawn["peak_current"] = float(np.exp(air.uniform(*np.log([80, 300]))))
            drawn["beta"] = air.uniform(0.4, 0.8)
            if "h_prime" in values:  # which then decides the height
                del drawn["he"]
        own = argparse.Namespace(**vars(arguments) | {"seed": int(random.integers(2**31))})
        sky = draw_background(random) if arguments.background is None else arguments.background
        event = make(own, {**drawn, **values}, sky)
        if arguments.into is None and event.times is not None:
            event = replace(event, times=event.times + _SECONDS_APART * number)
        yield event

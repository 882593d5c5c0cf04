"""The command line as a process of its own, with a quick stand-in for the inference.

The stand-in gives draws about the ring finder's estimate, moved by 320 km for each unit of the
seed, and a page that only states its x0. The `fault` is `none`, or the moment at which the process
gets a real signal, as in `KILL@page:2` for SIGKILL while it draws the second page.
"""

import os
import resource
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np

from elvesjax.cli import batch, saved
from elvesjax.cli.main import main
from elvesjax.report import night, page
from elvesjax.results.geolocation import geolocate
from elvesjax.results.result import Result
from elvesjax.strokes.matches import Match
from elvesjax.utils.files import checksum

_calls = Counter()
_fit_and_store = batch._fit_and_store


def from_ring(sighting, options):
    event, ring = sighting.event, sighting.ring
    noise = np.random.default_rng(options.seed).normal(size=50)
    x0 = ring.x0 + 320 * options.seed
    draws = {"x0": x0 + noise, "y0": ring.y0 + noise, "t0": ring.t0 + noise}
    where = {"file": event.path, "frames": event.frames, "event": event}
    where["checksum"] = checksum(event.path) if Path(event.path).exists() else None
    return geolocate(Result("ok", "ring", draws, seed=options.seed, **where))


def plain_page(source, flags=None, seed=0):
    result = source.result if isinstance(source, Match) else source
    return f"{np.median(result.draws['x0'])}".encode()


def _meeting(function, moment):
    """`function`, with the fault first if its moment has come."""

    def faulty(*arguments, **keywords):
        _calls[moment] += 1
        name, _, when = os.environ["FAULT"].partition("@")
        if when == f"{moment}:{_calls[moment]}":
            if name == "WAIT":  # for the other process to get this far too
                Path(f"ready-{os.getpid()}").touch()
                deadline = time.monotonic() + 120
                while len(list(Path().glob("ready-*"))) < 2 and time.monotonic() < deadline:
                    time.sleep(0.01)
            elif name == "FULL":
                resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
            else:
                os.kill(os.getpid(), getattr(signal, f"SIG{name}"))
        return function(*arguments, **keywords)

    return faulty


def stand_in(set_attribute=setattr):
    for module in (batch, saved):
        set_attribute(module, "reconstruct_event", from_ring)
    set_attribute(page, "page_html", plain_page)
    set_attribute(night, "night_plates", lambda events: [])


def on_worker(settings, folder, fingerprint, job):
    if "fatal" in job.path:
        os.kill(os.getpid(), signal.SIGKILL)
    stand_in()
    return _fit_and_store(settings, folder, fingerprint, job)


def run(fault, *words):
    os.environ["FAULT"] = fault
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    stand_in()
    batch.reconstruct_event = _meeting(from_ring, "fit")
    page.page_html = _meeting(plain_page, "page")
    Path.replace = _meeting(Path.replace, "rename")
    if "--workers" in words:
        batch._fit_and_store = on_worker
    return main(words)

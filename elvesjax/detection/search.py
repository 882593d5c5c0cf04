"""Find the elves in a recording of any length."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Bool

from elvesjax.detection.search_analogue import masked_spot, particle_track, wide_flash
from elvesjax.detection.search_rejection import Rejection
from elvesjax.detection.search_several import judge_each
from elvesjax.detection.search_slant import judge_slant
from elvesjax.detection.search_verdict import NIGHT_SKY, Sighting, judge
from elvesjax.errors import NoElveError
from elvesjax.instrument.view import is_slanted
from elvesjax.recording.clean import FEWEST_FRAMES, check_frames, clean
from elvesjax.recording.event import Event
from elvesjax.recording.packets import Packet, follows_on, packet_length, split_packets
from elvesjax.recording.pixel_maps import PixelMap, flat_field_for, mask_for
from elvesjax.recording.read import check_position
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import check_pace
from elvesjax.recording.trigger import TRIGGER, brightness
from elvesjax.utils.progress import progress

_LONGEST_WINDOW = 384  # frames that the search takes as one event
_LONGEST_ASKED = 1024  # a longer range of frames is searched, not taken as one event
_EDGE = 16  # frames at a packet's end, in which light means that it runs on
_CROSSING = 1600.0  # µs in which an elve has left any camera's view

Window = tuple[int, int]


def find_elves(
    recording: Recording, *, flat_field: PixelMap | None = None, mask: PixelMap | None = None
) -> list[Sighting]:
    """The elves in a recording, each with its `frames`, `utc` and `significance`."""
    verdicts = search(recording, flat_field=flat_field, mask=mask)
    return [verdict for verdict in verdicts if isinstance(verdict, Sighting)]


def elve_events(
    recording: Recording,
    frames: Window | None = None,
    *,
    flat_field: PixelMap | None = None,
    mask: PixelMap | None = None,
    heading: float | None = None,
) -> list[Sighting]:
    """The elves to reconstruct. Raises NoElveError, with the reason, if there are none."""
    verdicts = list(search(recording, frames, flat_field=flat_field, mask=mask, heading=heading))
    sightings = [verdict for verdict in verdicts if isinstance(verdict, Sighting)]
    if not sightings:
        raise no_elve_error([v for v in verdicts if isinstance(v, Rejection)])
    return sightings


def no_elve_error(rejections: Sequence[Rejection]) -> NoElveError:
    """The error that gives the reasons, and as `seen` the commonest light other than the sky."""
    lights = Counter(each.seen for each in rejections if each.seen != "sky")
    return NoElveError(why_no_elve(rejections), lights.most_common(1)[0][0] if lights else "sky")


def why_no_elve(rejections: Sequence[Rejection]) -> str:
    told = [f"in frames {start}:{stop} {reason}" for (start, stop), reason, _ in rejections[:3]]
    if len(rejections) > 3:
        told.append(f"and {len(rejections) - 3} more, which `elvesjax find --all` lists")
    return f"no elve: {'; '.join(told) or NIGHT_SKY}."


def search(
    recording: Recording,
    frames: Window | None = None,
    *,
    flat_field: PixelMap | None = None,
    mask: PixelMap | None = None,
    heading: float | None = None,
) -> Iterator[Sighting | Rejection]:
    """A verdict on each elve and each other lit window, one by one so that memory stays flat."""
    check_position(heading=heading)
    check_pace(recording)
    cleaner = partial(
        clean,
        recording,
        flat_field=None if flat_field is None else flat_field_for(flat_field, recording.camera),
        mask=None if mask is None else mask_for(mask, recording.camera),
        heading=heading,
    )
    start, stop = check_frames(recording, frames, longest=len(recording.values))
    packets = [
        Packet(max(first, start), min(last, stop), follows if first > start else False)
        for first, last, follows in split_packets(recording)
        if min(last, stop) > max(first, start)
    ]
    asked = frames is not None and stop - start <= _LONGEST_ASKED
    yield from _Search(recording, packets, cleaner, asked).verdicts()


class _Search:
    """One pass over the packets. Windows are ranges of their indices."""

    def __init__(
        self,
        recording: Recording,
        packets: list[Packet],
        cleaner: Callable[..., Event],
        asked: bool,
    ) -> None:
        self.recording, self.packets, self.cleaner, self.asked = recording, packets, cleaner, asked
        self.longest = max(_LONGEST_WINDOW, 2 * packet_length(recording))
        self.joined = cache(self._joined)
        self.lit = cache(self._lit)
        self.latest: Event | None = None

    def verdicts(self) -> Iterator[Sighting | Rejection]:
        done, taken, blank, last_elve = 0, 0, 0, -np.inf
        indices = range(len(self.packets))
        long = len(indices) > 200  # a bar for every short file would bury the bar of the files
        for index in progress(indices, label="searching", unit="packet") if long else indices:
            if not self.joined(index):
                last_elve = -np.inf
            if index < done:
                continue
            window = self._short_run(index) or range(index, index + 1)
            lit = self.lit(window)
            if lit is None or not lit.any():
                done = window.stop
                if lit is None:
                    blank += len(window)
                elif rejection := self._in_all_channels(self._event(window), None):
                    yield rejection
                continue
            window = self._grown(window, taken)
            done = taken = window.stop
            event = self._event(window)
            now = event.frames[0] * event.camera.frame_length
            follows_an_elve = now - last_elve < _CROSSING
            for verdict in self._judged(event):
                if isinstance(verdict, Rejection):
                    verdict = self._in_all_channels(event, verdict) or verdict
                is_new = (
                    isinstance(verdict, Sighting)
                    and verdict.arrival > 0
                    # The first frames may be lit by an earlier elve of the same window.
                    and (not lit[:4].any() or (verdict.number or 1) > 1)
                )
                if follows_an_elve and not is_new:
                    continue  # the last of the elve in the window before
                if isinstance(verdict, Sighting):
                    last_elve = now + verdict.arrival
                yield verdict
        if blank == len(self.packets):
            frames = self._frames(range(blank))
            yield Rejection(frames, "every pixel is dead or masked, or the packets are too short")

    def _judged(self, event: Event) -> Sequence[Sighting | Rejection]:
        without = partial(self._without, event)
        if not is_slanted(event.camera):
            try:
                return judge_each(event, without)
            except NoElveError:
                return [Rejection(event.frames, "stray light covers every working pixel")]
        verdict = judge_slant(event)
        if isinstance(verdict, Rejection) and event.camera.site is None:
            # Near the limb, a pixel's pulse may outlast the window, so that few pixels peak in it.
            with suppress(NoElveError):
                verdict = judge(event, without)
        return [verdict]

    def _in_all_channels(self, event: Event, verdict: Rejection | None) -> Rejection | None:
        """Name the light again with the channels that cleaning masked, where those are many."""
        if event.gain_error is None or event.camera.site is not None:
            return None
        recorded = np.asarray(self.recording.values[slice(*event.frames)])
        if (track := particle_track(event, recorded)) or (verdict and verdict.seen != "sky"):
            return track
        return wide_flash(event) or masked_spot(event, recorded)

    def _frames(self, window: range) -> Window:
        return self.packets[window[0]].start, self.packets[window[-1]].stop

    def _length(self, first: int, stop: int) -> int:
        return self.packets[stop - 1].stop - self.packets[first].start

    def _joined(self, index: int) -> bool:
        if not 0 < index < len(self.packets):
            return False
        packet = self.packets[index]
        return packet.follows is not False and (self.asked or follows_on(self.recording, packet))

    def _short_run(self, index: int) -> range | None:
        """The unbroken run that starts here, if it is short enough to be a single event."""
        if self.joined(index):
            return None
        stop = index + 1
        while self.joined(stop):
            stop += 1
            if self._length(index, stop) > self.longest and not self.asked:
                return None
        return range(index, stop)

    def _grown(self, window: range, taken: int) -> range:
        """Take in the packets over whose borders the light runs on, from `taken` onwards."""
        first, stop = window.start, window.stop

        def lit_in(index: int, frames: slice) -> bool:
            lit = self.lit(range(index, index + 1))
            return lit is not None and bool(lit[frames].any())

        head, tail = slice(_EDGE), slice(-_EDGE, None)
        if first > taken and self.joined(first) and lit_in(first, head):
            first -= 1
        while (
            self.joined(stop)
            and self._length(first, stop + 1) <= self.longest
            and (lit_in(stop - 1, tail) or lit_in(stop, head))
        ):
            stop += 1
        return range(first, stop)

    def _lit(self, window: range) -> Bool[np.ndarray, " frame"] | None:
        """The frames with light in them, or None if there is nothing to look at."""
        if self._length(window.start, window.stop) < FEWEST_FRAMES:
            return None
        try:
            return brightness(self._event(window)) > TRIGGER
        except NoElveError:
            return None

    def _event(self, window: range) -> Event:
        frames = self._frames(window)
        if self.latest is None or self.latest.frames != frames:
            event = self.cleaner(frames)
            notes = []
            if len(window) > 1:
                notes.append(f"joined {len(window)} packets that follow one another")
            if self.asked and len(window) < len(self.packets):
                notes.append(
                    f"kept frames {frames[0]}:{frames[1]}, as a gap in time cuts the range"
                )
            self.latest = replace(event, decisions=(*event.decisions, *notes))
        return self.latest

    def _without(
        self, event: Event, stray: Bool[np.ndarray, "frame x y"], notes: tuple[str, ...]
    ) -> Event:
        again = self.cleaner(event.frames, stray=stray)
        kept = [note for note in event.decisions if note.startswith(("joined", "kept"))]
        return replace(again, decisions=(*again.decisions, *kept, *notes))

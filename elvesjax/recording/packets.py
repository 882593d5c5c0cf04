"""Packets of frames, and which of them follow one another without a gap."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from elvesjax.recording.pooling import frames_per_bin, pool
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import leeway, time_step

_GROUND_PACKET = 1000.0  # µs; a fluorescence telescope records up to nine pages of 100 µs


class Packet(NamedTuple):
    start: int
    stop: int
    follows: bool | None  # the packet before it, with no gap. None if the clock cannot tell


def packet_length(recording: Recording) -> int:
    if recording.camera.site is not None:
        return max(128, round(_GROUND_PACKET / recording.camera.frame_length))
    return 256 if recording.camera.name == "tus" else 128


def split_packets(recording: Recording) -> list[Packet]:
    """Cut at every gap in time, and cut what lies between into the camera's packets."""
    frames, length = len(recording.values), packet_length(recording)
    steps = np.full(frames - 1, np.nan)
    usual = time_step(recording.times)
    if recording.times is not None:
        steps = np.diff(recording.times) * 1e6
    if usual is None:
        # A coarse clock ticks where it likes, but a leap of several ticks is a gap.
        tick = np.abs(steps[np.abs(steps) > 0]).min(initial=np.inf)
        at_border = np.arange(1, frames) % length == 0
        gaps = (steps < 0) | (steps > 1.5 * tick) | (at_border & (steps > 1.5e6))
        joined = np.zeros(frames - 1, bool)
    else:
        joined = np.abs(steps - usual) <= leeway(steps, usual)
        gaps = ~joined & np.isfinite(steps)
    packets = []
    for first, last in pairwise([0, *(np.flatnonzero(gaps) + 1).tolist(), frames]):
        starts = [first, *range(first + length, last - length // 4 + 1, length)]
        for start, stop in pairwise([*starts, last]):
            follows = False if start == first else (True if joined[start - 1] else None)
            packets.append(Packet(start, stop, follows))
    return packets


def follows_on(recording: Recording, packet: Packet) -> bool:
    """Whether a packet continues the one before: by the clock, or else by the picture."""
    if packet.follows is not None:
        return packet.follows
    size = min(frames_per_bin(recording.camera), (packet.stop - packet.start) // 3)
    frames = np.asarray(recording.values[packet.start - 3 * size : packet.start + 3 * size])
    frames = np.nan_to_num(frames.astype(float), posinf=0, neginf=0).clip(-1e12, 1e12)
    cells = pool(frames, max(1, frames.shape[1] // 12))
    bins = cells.reshape(6, size, *cells.shape[1:]).sum(axis=1)
    steps = np.diff(bins, axis=0).reshape(5, -1)
    patterns, levels = np.mean(steps**2, axis=1), np.abs(np.median(steps, axis=1))
    level_error = 2 * np.median(np.abs(steps)) / np.sqrt(steps.shape[1])
    # An elve that runs on changes no more across the border than on either side of it.
    same_pattern = patterns[2] <= 2.5 * np.delete(patterns, 2).max()
    return bool(same_pattern and levels[2] <= np.delete(levels, 2).max() + 4 * level_error)

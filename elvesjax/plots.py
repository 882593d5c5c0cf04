"""Matplotlib figures of recordings, results and whole nights.

Each draws on `ax`, or on a new figure without one, and returns what it drew on.
"""

from elvesjax.report.corner import corner
from elvesjax.report.curves import light_curves, ring_profile, waveform
from elvesjax.report.decoded import azimuth_histogram, projection, radius_histogram
from elvesjax.report.frames import animation, comparison, frame
from elvesjax.report.maps import event_map
from elvesjax.report.night import layer_heights, night_map, peak_currents
from elvesjax.report.other_light import other_light
from elvesjax.report.page import write_page
from elvesjax.report.places import dipole, location
from elvesjax.report.population import population
from elvesjax.report.rings import rings

__all__ = [
    "animation",
    "azimuth_histogram",
    "comparison",
    "corner",
    "dipole",
    "event_map",
    "frame",
    "layer_heights",
    "light_curves",
    "location",
    "night_map",
    "other_light",
    "peak_currents",
    "population",
    "projection",
    "radius_histogram",
    "ring_profile",
    "rings",
    "waveform",
    "write_page",
]

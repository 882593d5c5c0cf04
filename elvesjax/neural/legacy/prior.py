"""The prior of `flight` under which the banks of format 2 were drawn."""

from typing import Any

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.distortion import has_distortion
from elvesjax.instrument.presets import mission_of

_ENTRIES: dict[str, Any] = {
    "h0": {"uniform": [0, 20], "near_low": [0.4, 1]},
    "alpha0": {"uniform": [0, 90], "near_low": [0.2, 6]},
    "layer_sigma": {"uniform": [0, 6]},
    "halo": {"uniform": [0, 0.4]},
    "psf_growth": {"normal": [1.4, 0.3]},
    "peak_current": {"log_uniform": [50, 450]},
    "h_prime": {"uniform": [78, 92]},
    "beta": {"uniform": [0.35, 0.9]},
    "linearity": {"uniform": [0, 1.05], "near_low": [0.35, 0.05]},
    "delay_slope": {"normal": [0, 0.7]},
    "delay_bend": {"normal": [0, 1]},
    "delay_ripple": {"normal": [0, 1]},
}
_HALO_WIDTH, _HALO_SD, _WIDEST_HALO = 1.7, 0.25, 10  # degrees
_MINI_EUSO_PSF = 1.0


def camera_entries(camera: Camera) -> dict[str, Any]:
    """What that prior changes in the default one, for `Prior.updated`."""
    entries = _ENTRIES | {"distortion": {"normal": [0.7, 0.4]} if has_distortion(camera) else 0}
    if mission_of(camera) == "mini-euso":
        scale = 1.0
    elif not camera.psf:
        return entries | {"halo": 0.0, "halo_width": _HALO_WIDTH, "psf_growth": 1.0}
    else:
        scale = min(float(camera.psf) / _MINI_EUSO_PSF, _WIDEST_HALO / (_HALO_WIDTH + 5 * _HALO_SD))
    return entries | {"halo_width": {"normal": [_HALO_WIDTH * scale, _HALO_SD * scale]}}

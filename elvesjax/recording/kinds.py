"""What a recording's numbers are."""

import numpy as np
from jaxtyping import Shaped

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import AcCoupled, Adc

KINDS = {
    "counts": "raw counts",
    "corrected": "counts already corrected for pile-up",
    "subtracted": "background-subtracted",
    "adc": "ADC codes",
}


def check_kind(kind: str) -> str:
    if kind not in KINDS:
        raise UsageError(unknown_name("kind", kind, KINDS))
    return kind


def kind_of(values: Shaped[np.ndarray, "frame x y"], camera: Camera) -> str:
    """Tell the kind from a sample of frames."""
    if isinstance(camera.readout, AcCoupled):
        return "subtracted"
    coded = isinstance(camera.readout, Adc)
    if values.dtype.kind in "bu":
        return "adc" if coded else "counts"
    # A pixel that never changes may hold a marker such as -1, which says nothing of the rest.
    sample = values[:, (values != values[0]).any(axis=0)]
    sample = sample[np.isfinite(sample)]
    if np.count_nonzero(sample < 0) > 0.02 * sample.size:
        return "subtracted"
    if coded:
        return "adc"
    return "counts" if np.array_equal(sample, np.rint(sample)) else "corrected"


def is_noise_free(values: Shaped[np.ndarray, "frame x y"]) -> bool:
    """Whether this is a model's expected signal: the pixels that light up start out quite dark."""
    if values.dtype.kind != "f" or not 0 < (peak := values.max()) < 1e12:
        return False
    if not values.min() > -0.01 * peak:
        return False
    dark = np.abs(values[:8]).max(axis=0) < min(1e-3 * peak, 0.05)
    light = values.sum(axis=0)
    return bool(light[dark].sum() > 0.3 * light.sum())

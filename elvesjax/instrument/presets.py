"""The cameras that come with elvesjax."""

import numpy as np
from jaxtyping import Float

from elvesjax.instrument.camera import Camera, Site
from elvesjax.instrument.hexagons import hexagon_grid
from elvesjax.instrument.readout import AcCoupled, Adc, PhotonCounter


def pixel_grid(
    shape: tuple[int, int], pixel: float, tube_pixels: int = 1, tube_pitch: float | None = None
) -> dict[str, Float[np.ndarray, "x y ..."]]:
    """A camera's `centres`, `widths` and `sensitivity` for square pixels in square tubes."""
    pitch = pixel * tube_pixels if tube_pitch is None else tube_pitch

    def positions(count: int) -> Float[np.ndarray, " count"]:
        tube, within = np.divmod(np.arange(count), tube_pixels)
        position = tube * pitch + within * pixel
        return position - position.mean()

    centres = np.stack(np.meshgrid(*map(positions, shape), indexing="ij"), axis=-1)
    return {
        "centres": centres,
        "widths": np.full_like(centres, pixel),
        "sensitivity": np.ones(shape),
    }


MINI_EUSO = Camera(
    name="mini-euso",
    frame_length=2.5,
    focal_length=205.0,
    orbit=420.0,
    psf=1.0,
    readout=PhotonCounter(dead_time=0.005, block=16),
    **pixel_grid((48, 48), 2.88, tube_pixels=8, tube_pitch=27.56),  # type: ignore[arg-type]
)

TUS = Camera(
    name="tus",
    frame_length=0.8,
    focal_length=1500.0,
    orbit=475.0,
    psf=0.3,
    readout=Adc(),
    **pixel_grid((16, 16), 15.0),  # type: ignore[arg-type]
)

# Mini-EUSO's field of view with fine pixels, and no gaps, blur or pile-up.
IDEAL = Camera(
    name="ideal",
    frame_length=2.5,
    focal_length=205.0,
    orbit=420.0,
    psf=0.0,
    **pixel_grid((160, 160), 1.0),  # type: ignore[arg-type]
)

# The fluorescence telescopes of the Pierre Auger Observatory, as in the public analysis code of
# K.-D. Merenda (github.com/kdmerenda/ANALYSIS). Each site has its latitude, longitude, altitude in
# km, and the azimuth of its back wall. Its six telescopes fan out from that wall, 30° each.
_AUGER_SITES = {
    1: (-35.495759, -69.449673, 1.45, -30.00),  # Los Leones
    2: (-35.291974, -69.012203, 1.45, 60.03),  # Los Morados
    3: (-34.935916, -69.210845, 1.45, -171.85),  # Loma Amarilla
    4: (-35.114138, -69.599633, 1.7, -116.68),  # Coihueco
}
AUGER_SHAPE = (20, 22)  # columns from the left, and rows from below
_AUGER_FOCAL_LENGTH = 1743.0
_AUGER_PIXELS = hexagon_grid(AUGER_SHAPE, 1.5, _AUGER_FOCAL_LENGTH, axis=(9.0, 32 / 3))
AUGER = [
    Camera(
        name=f"auger-{number}-{telescope}",
        frame_length=1.0,  # for simulations; a recording has its own
        focal_length=_AUGER_FOCAL_LENGTH,
        orbit=altitude,
        psf=0.2,
        readout=AcCoupled(),
        site=Site(latitude, longitude, round(wall + 30 * telescope - 15, 2), 16.0),
        **_AUGER_PIXELS,  # type: ignore[arg-type]
    )
    for number, (latitude, longitude, altitude, wall) in _AUGER_SITES.items()
    for telescope in range(1, 7)
]

PRESETS = {camera.name: camera for camera in (MINI_EUSO, TUS, IDEAL, *AUGER)}


def mission_of(camera: Camera) -> str | None:
    """`mini-euso`, `tus` or `auger`, however a camera file has renamed or refined it."""
    if camera.site is not None:
        return "auger" if camera.shape == AUGER_SHAPE else None
    for preset in (MINI_EUSO, TUS):
        if (camera.shape, camera.frame_length) == (preset.shape, preset.frame_length):
            return preset.name
    return None

"""The full-wave solvers against exact fields, and their films against the brute-force integral."""

from dataclasses import replace

import numpy as np
import pytest

import elvesjax
from elvesjax.cli.main import main
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.physics import air
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED
from elvesjax.reference.full_wave.fdtd import CELLS, STEPS, Fields, advance
from elvesjax.reference.full_wave.film import film
from elvesjax.reference.full_wave.magnetised import plane_glow
from elvesjax.reference.full_wave.plane_wave import plane_wave, time_step
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.solve import march, solve
from elvesjax.reference.full_wave.sources import CloudPulse, ReturnStroke, far_field
from elvesjax.reference.full_wave.volume import Volume, columns, ray_to
from tests.brute_force import MINI_EUSO_OPTICS, brute_force

WEAK = 1e-6  # V/m; too little to heat the electrons


def miss(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def wavelet(time):
    return WEAK * (time / 4) * np.exp(-((time / 4) ** 2) / 2)


def exact_echo(times, floor, cos=1.0, in_plane=False, gyration=0.0):
    """The horizontal E that Wait's profile returns to `floor`, for a `wavelet` that passes at 0.

    It is Fresnel's reflection from each 20 m of a Drude plasma, summed frequency by frequency.
    """
    clock = 0.5 * np.arange(-100, 1948)
    omega = 2 * np.pi * np.fft.fftfreq(len(clock), 0.5) + 1e-9
    altitudes = np.arange(floor + 0.01, 102, 0.02)[:, None]
    neutrals = air.neutral_density(altitudes)
    nu = np.asarray(air.collision_frequency(air.log_reduced_field(0.0, neutrals), neutrals))
    plasma = np.asarray(air.plasma_frequency_squared(air.electron_density(altitudes, 85, 0.5)))
    epsilon = 1 + plasma / (1j * omega * (nu + 1j * (omega - gyration)))
    q = np.sqrt(epsilon - 1 + cos**2)
    admittance, echo = epsilon / q if in_plane else q, 0
    for n in reversed(range(len(q) - 1)):
        fresnel = (admittance[n] - admittance[n + 1]) / (admittance[n] + admittance[n + 1])
        echo = (fresnel + echo) / (1 + fresnel * echo) * np.exp(-0.04j * omega * q[n] / LIGHT_SPEED)
    return np.interp(times, clock, np.fft.ifft(np.fft.fft(wavelet(clock)) * echo))


@pytest.mark.parametrize("source", [ReturnStroke(), CloudPulse(h0=5.0)], ids=["stroke", "cloud"])
def test_the_field_in_a_vacuum_is_that_of_the_current_and_its_image(source):
    cell = 0.0625
    done, start, fields, _ = next(s for s in march(source, np.zeros(2), cell, 30) if s[0] >= 112)
    time = (done - 0.5 / STEPS) * CELLS * cell / LIGHT_SPEED
    field = np.asarray(fields.h)[:240:6, ::6]
    altitude = 2 * cell * (6 * np.arange(field.shape[0])[:, None] + 0.5)
    ranges = cell * (start + 6 * np.arange(field.shape[1]) + 0.5)
    exact, edges = np.zeros(field.shape), np.linspace(*source.ends, 31)
    for height in (edges[1:] + edges[:-1]) / 2:
        for sign in (1, -1):
            distance, cos, _ = ray_to(ranges, altitude, sign * height)
            early, late = (
                source.current(height, time + lag - distance / LIGHT_SPEED) for lag in (-0.01, 0.01)
            )
            terms = (early + late) / 2 / distance + (late - early) / 0.02 / LIGHT_SPEED
            exact += 29.9792 * np.sqrt(1 - cos**2) / distance * terms * (edges[1] - edges[0])
    away = ranges > 3
    assert miss(field[:, away], (exact * (1 + altitude / EARTH_RADIUS))[:, away]) < 0.015


def test_a_plane_wave_on_the_grid_is_reflected_as_by_a_drude_plasma():
    # A quarter of the way round the Earth, a wave that goes straight up is plane.
    cell, rows, low, width, strides = 0.125, 408, 280, 1200, 136
    centres, step = 2 * cell * (np.arange(rows) + 0.5), CELLS / STEPS * cell / LIGHT_SPEED
    h = wavelet((62 - centres) / LIGHT_SPEED - step / 2)
    ex = wavelet((62 - centres - cell) / LIGHT_SPEED)
    electrons = np.asarray(air.electron_density(centres[low:], 85, 0.5))
    parts = h, ex, 0 * h, 0 * electrons, 0 * electrons, electrons
    start = Fields(*(np.tile(part[:, None], width).astype("f4") for part in parts))
    equator = np.pi / 2 * EARTH_RADIUS / cell - width / 2
    fields, _ = advance(start, cell, equator, np.zeros((strides, STEPS, rows), "f4"))
    since = strides * STEPS * step - (8 + 70 - centres[:low] - cell) / LIGHT_SPEED
    assert miss(np.asarray(fields.ex)[:low, width // 2], exact_echo(since, 70).real) < 0.02


@pytest.mark.parametrize(
    ("cos", "in_plane", "upwards"), [(0.5, True, 0.0), (0.5, False, 0.0), (1.0, True, 4e-6)]
)
def test_an_oblique_or_magnetised_plane_wave_is_reflected_as_by_a_drude_plasma(
    cos, in_plane, upwards
):
    altitudes = np.arange(70, 102, 0.125)
    times = time_step(altitudes, cos) * np.arange(768) - 20
    electrons, turn = air.electron_density(altitudes, 85, 0.5), 0.0 if in_plane else np.pi / 2
    wave = plane_wave(wavelet(times), cos, altitudes, electrons, np.array([0, 0, upwards]), turn)
    echo = np.asarray(wave.reflected) @ [1, 1j] / (cos if in_plane else 1j)
    exact = exact_echo(times, 70, cos, in_plane, upwards * air.CHARGE_TO_MASS * 1e-6)
    assert miss(echo, exact) < 0.02


@pytest.mark.parametrize("source", [ReturnStroke(), ReturnStroke(150, 8, 30, 1), CloudPulse()])
def test_the_peak_current_is_what_a_network_would_state(source):
    peak = far_field(source, 0.0, np.arange(0, 60, 0.02)).max()
    assert peak == pytest.approx(2e-7 * 299792458 / 2 * 150, rel=0.005)


def test_a_volume_that_glows_by_the_papers_law_is_filmed_as_the_paper_says():
    truth = elvesjax.Parameters(x0=120.0, y0=-60.0, h0=0.0, alpha0=0.0, reflection=0.0)._asdict()
    truth |= {"he": 88.0, "tau_r": 6.0, "tau_d": 6.0, "t0": -1380.0, "psf": 0.6, "peak": 1.0}
    truth["layer_sigma"] = 2.0
    ranges, altitudes = np.arange(0.125, 400, 0.25), np.arange(81, 95.1, 0.5)
    distance, cos_chi, cos = ray_to(ranges[:, None], altitudes, 0.0)
    times = np.arange(-24.0, 24.1, 1.0)
    pulse = (times * np.exp(-((times / 6) ** 2) / 2)) ** 2
    layer = 1e9 * np.exp(-(((altitudes - 88) / 2) ** 2) / 2)
    light = ((1 - cos_chi**2) * cos / distance**2 * layer)[..., None] * pulse
    volume = Volume(light.astype("f4"), distance / LIGHT_SPEED - 24, 1.0, ranges, altitudes, 0.0)
    camera, optics = (replace(each, tilt=(2.0, -3.0)) for each in (MINI_EUSO, MINI_EUSO_OPTICS))
    signal, he = film(volume, camera, 120.0, -60.0, -1380.0, 0.6, 128)
    assert he == pytest.approx(88, abs=0.1)
    assert miss(signal / signal.max(), brute_force(truth, optics)) < 0.02


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--full-wave --set alpha0=30", "its source is vertical"),
        ("--full-wave --set h0=10", "starts at the ground"),
        ("--full-wave --set h_prime=77", "h_prime = 77"),
        ("--full-wave --set x0=1000", "Move it nearer"),
        ("--full-wave --set t0=4000", "Leave t0 out"),
        ("--full-wave cloud --set h0=0.2", "below the ground"),
        ("--full-wave --cell 0.001", "0.001 km"),
        ("--full-wave --cell nan", "nan km"),
        ("--full-wave --beams 1000", "--beams does not go"),
        ("--cell 0.25", "Add --full-wave"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(words, cause, tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path / "a.h5"), *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_halved_cells_and_a_plane_wave_give_the_same_glow():
    storm, ranges = Storm(ReturnStroke(), 85, 0.5), np.array([60.0, 75.0, 90.0])
    coarse, fine = (
        np.array([np.interp(ranges, volume.ranges, part) for part in columns(volume)])
        for volume in (solve(*storm, reach=92, cell=cell) for cell in (0.125, 0.0625))
    )
    assert (abs(coarse - fine).max(1) < [0.1, 0.15, 0.1, 0.3]).all()
    distance, cos_chi, cos = ray_to(ranges, 88.0, 0.0)
    fields = 29.98 * 150 * np.sqrt(1 - cos_chi**2) / distance
    planes = np.array([plane_glow(storm, *each) for each in zip(fields, cos, strict=True)]).T
    assert (abs(planes - fine).max(1)[:3] < [0.2, 0.3, 0.2]).all()


@pytest.mark.slow
def test_the_command_stores_the_python_calls_event_as_one_of_flight(tmp_path):
    words = "--full-wave --cell 0.25 --seed 3 --frames 64 --set x0=90 peak_current=200 beta=0.55"
    assert main(["simulate", "--out", str(tmp_path / "a.h5"), *words.split()]) == 0
    stored = elvesjax.read(tmp_path / "a.h5")
    values = {"x0": 90, "peak_current": 200, "beta": 0.55}
    direct = elvesjax.simulate_full_wave(values, cell=0.25, seed=3, frames=64)
    assert (stored.values == direct.values).all()
    assert stored.truth == direct.truth
    assert stored.truth.items() >= values.items()
    assert 86 < stored.truth["he"] < 91
    assert not stored.ideal

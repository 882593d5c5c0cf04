"""The figures, the page in a real browser, and the demo."""

import csv
import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from PIL import Image

from elvesjax import decoders, load_camera, load_result, match, plots
from elvesjax.cli.main import main
from elvesjax.detection.film import Film
from elvesjax.parameters.elve import Parameters
from elvesjax.recording.event import Event
from elvesjax.report.land import outlines
from elvesjax.report.night import night_plates
from elvesjax.report.rings import echo_gap, rings_csv
from elvesjax.report.slider import slider_data
from elvesjax.results.geolocation import geolocate
from elvesjax.strokes.strokes import make_strokes
from tests.example_results import made_up_result, made_up_waveform
from tests.nights import DUSK, on_map

ODD_TEXT = '<script>document.title = "changed"</script> & <img src=x>'


@pytest.fixture(scope="module")
def result():
    return made_up_result(waveform=made_up_waveform())


@pytest.mark.parametrize(
    "name",
    [
        "frame",
        "projection",
        "azimuth_histogram",
        "radius_histogram",
        "light_curves",
        "ring_profile",
        "location",
        "waveform",
    ],
)
def test_a_figure_draws_on_the_axes_given_and_has_units(name, result):
    ax = Figure().subplots()
    assert getattr(plots, name)(result, ax=ax) is ax
    assert ax.has_data() and "(" in ax.get_xlabel() and ax.get_ylabel()


@pytest.fixture(scope="module")
def matched(result):
    """In flight over Fiji, astride the date line, with its stroke and one other."""
    place = {"sub_satellite": (-17.0, 179.9), "ground_track": (40.0, 6.9), "start_time": DUSK}
    odd = {"file": ODD_TEXT.replace("/", ""), "warnings": (ODD_TEXT,), "assume": "flight"}
    flown = geolocate(replace(result, event=replace(result.event, **place), **odd))
    where = on_map(np.array([10.0, 60.0]), np.array([20.0, 0.0]), -17.0, 179.9, 130.0)
    return match(flown, make_strokes("GLD360", [DUSK - 0.2, DUSK + 30], *where, -150))[0]


def test_the_map_has_the_view_about_nadir_and_the_stroke_across_the_date_line(matched):
    ax = plots.event_map(matched, ax=Figure().subplots())
    drawn = {artist.get_label(): artist for artist in (*ax.lines, *ax.collections)}
    assert {"ground track", "discharge", "strokes within a minute"} < drawn.keys()
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    view = np.vstack([path.vertices for path in drawn["field of view"].get_paths()])
    assert np.median(view, axis=0) % 360 == pytest.approx([179.9, 343.0], abs=0.05)
    ((x, y),) = drawn["its stroke"].get_xydata()
    assert west < x < east < west + 6 and south < y < north
    assert [x % 360, y] == pytest.approx([matched.stroke.longitude % 360, matched.stroke.latitude])


@pytest.mark.parametrize(
    ("longitude", "latitude", "land"),
    # Moscow, Fiji, Chukotka, Antarctica, the Caspian and the Atlantic.
    [(37.6, 55.8, 1), (178, -17.8, 1), (-175, 67, 1), (0, -85, 1), (51, 42, 0), (-30, 0, 0)],
)
def test_the_land_is_where_it_should_be(longitude, latitude, land):
    points = [(longitude + turn, latitude) for turn in (-360, 0, 360)]
    assert sum(Path(each).contains_points(points).sum() for each in outlines()) % 2 == land


def test_the_rings_of_an_echo_have_the_gap_and_the_times_of_its_geometry():
    truth = Parameters(10, 20, 15, 90, 0, 0, 2.0, 2.0, -1340.0, 0.3, 0.8, 60)
    film = Film(made_up_result(truth, 200).event, *truth[:4])
    found = decoders.rings(film).sel(Re=slice(40, 140))
    radii = found.Re.values
    assert found.ring.values.tolist() == [1, 2]
    # A flat Earth is good to a few µs here.
    direct, image = (np.hypot(radii, 90 - h0) / 0.299792458 for h0 in (15, -15))
    assert found.time.sel(ring=1).values == pytest.approx(truth.t0 + direct, abs=4)
    assert echo_gap(film, radii) == pytest.approx(image - direct, abs=2)
    assert found.gap.sel(ring=2).values == pytest.approx(echo_gap(film, radii), abs=1.5)
    rows = list(csv.DictReader(io.StringIO(rings_csv(found))))
    assert len(rows) == 2 * len(radii) and rows[0]["gap"] == ""
    assert float(rows[-1]["counts"]) == pytest.approx(float(found.counts[-1, -1]), abs=1e-3)


def test_noise_alone_has_no_rings(result):
    noise = np.random.default_rng(0).poisson(1.0, result.event.excess.shape) - 1.0
    film = Film(replace(result.event, excess=noise), 10, 20, 5, 90)
    assert decoders.rings(film).ring.size == 0
    assert "no ring" in plots.rings(film, ax=Figure().subplots(2, 2))[0].texts[0].get_text()


def test_a_flash_is_shown_apart_and_taken_off_the_data(result):
    flown = replace(result, assume="flight", diagnostics={"other_light": 1.0})
    assert decoders.film(flown).other_light is None
    spot = np.exp(-np.sum((np.indices((48, 48)) - 30) ** 2, axis=0) / 100)
    flash = 8 * np.linspace(0.5, 1, 128)[:, None, None] * spot
    event = replace(result.event, excess=result.event.excess + flash * result.event.valid)
    film = decoders.film(replace(flown, event=event))
    assert film.other_light[:, 30, 30].mean() == pytest.approx(6, abs=0.5)
    assert film.signal("residual")[:, 30, 30].mean() == pytest.approx(0, abs=0.5)
    assert all(ax.has_data() for ax in plots.other_light(film, ax=Figure().subplots(1, 2)))


def test_a_camera_on_the_ground_has_hexagons_and_a_map_about_its_site(result):
    camera = load_camera("auger-4-4")
    cube, image = np.ones((40, *camera.shape), np.float32), np.ones(camera.shape)
    event = Event(cube, cube, cube > 0, image, image, image, 1.0, "subtracted", camera, (0, 40))
    draws = {**result.draws, "x0": result.draws["x0"] + 500}
    seen = geolocate(replace(result, event=event, model=cube, draws=draws, assume="flight"))
    assert slider_data(decoders.film(seen))["corners"] == 6
    ax = plots.event_map(seen, ax=Figure().subplots())
    (site,) = (line.get_xydata()[0] for line in ax.lines if line.get_label() == "camera")
    assert site == pytest.approx([camera.site.longitude, camera.site.latitude], abs=1e-3)


def test_a_night_is_drawn_from_its_sound_events_and_their_updates():
    def entry(status, he, **more):
        values = {"latitude": 5, "longitude": 179, "he": he, "peak_current": 200}
        found = {n: {"median": v, "sd": 1, "hdi": [v - 2, v + 2]} for n, v in values.items()}
        when = {"utc": "2020-09-03T07:15:02.250114Z"}
        return {"status": status, "parameters": found, "diagnostics": when, **more}

    stroke = {"stroke": {"utc": "2020-09-03T08:00:00.1Z", "peak_current": -170}}
    updated = entry("ok", 85, match=stroke, updated=entry("ok", 87)["parameters"])
    plates = night_plates([entry("ok", 89), entry("poor_fit", 99), updated])
    _, heights, currents = (plate.figure.axes[0] for plate in plates)
    assert [y for line in heights.lines for y in line.get_ydata()] == [89, 87]
    assert currents.lines[0].get_xydata().tolist() == [[170, 200]]


@pytest.mark.slow
def test_the_page_works_in_a_browser_and_needs_no_network(matched, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    path = plots.write_page(matched, tmp_path / "page.html")
    assert path.stat().st_size < 5e6
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, problems, requests = browser.new_page(), [], []
        page.on("console", lambda line: problems.append(line.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())

        def shown():
            parts = ("#data", "#model", "#residual")
            canvases = [page.eval_on_selector(part, "each => each.toDataURL()") for part in parts]
            return [page.inner_text("#moment"), *canvases]

        before = shown()
        page.locator("#frame").fill("30")
        assert all(old != new for old, new in zip(before, shown(), strict=True))
        assert ODD_TEXT in page.inner_text("#verdict") and page.title() != "changed"
        assert page.eval_on_selector_all("img", "all => all.every(each => each.naturalWidth > 0)")
        assert "-150 kA" in page.inner_text("#stroke") and "heading" in page.inner_text("#budget")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        browser.close()
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.mark.slow
def test_the_demo_ends_with_a_page_and_its_files_can_be_plotted(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out.strip()
    assert printed.endswith((tmp_path / "elve.html").as_uri())
    clock = float(printed.split("The clock is ")[1].split()[0])
    assert "-210 kA" in printed and clock == pytest.approx(0.37, abs=5e-4)
    result = load_result(tmp_path / "elve.nc")
    x0 = result.summary()["x0"]
    assert result.status == "ok" and abs(x0["median"] - 150) < 3 * x0["sd"] < 20
    out = tmp_path / "figures"
    assert main(["plot", str(tmp_path / "elve.h5"), "--animation", "--out", str(out)]) == 0
    assert Image.open(out / "film.gif").n_frames > 20
    assert {"projection.png", "rings.png", "rings.csv"} <= {path.name for path in out.iterdir()}

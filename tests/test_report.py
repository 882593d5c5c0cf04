"""The figures, the page in a real browser, and the demo."""

import shutil
from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from PIL import Image

from elvesjax import load_result, plots
from elvesjax.cli.main import main
from tests.results import made_up_result, made_up_waveform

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


def test_the_page_works_in_a_browser_and_needs_no_network(result, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    odd = replace(result, file=ODD_TEXT.replace("/", ""), warnings=(ODD_TEXT,))
    path = plots.write_page(odd, tmp_path / "page.html")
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
        browser.close()
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_the_demo_ends_with_a_page_and_its_files_can_be_plotted(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.strip().endswith((tmp_path / "elve.html").as_uri())
    assert load_result(tmp_path / "elve.nc").summary()["x0"]["median"] == pytest.approx(25, abs=1)
    out = tmp_path / "figures"
    assert main(["plot", str(tmp_path / "elve.h5"), "--animation", "--out", str(out)]) == 0
    assert Image.open(out / "film.gif").n_frames > 20
    assert {"projection.png", "radius-histogram.png"} <= {path.name for path in out.iterdir()}

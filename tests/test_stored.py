"""Files of every released format version open whole. Never write these files again."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import elvesjax
from elvesjax.neural.bank import build_bank, read_shard
from elvesjax.neural.checkpoint import load_checkpoint
from elvesjax.neural.recipe import load_recipe
from elvesjax.recording.clean import clean

STORED = Path(__file__).parent / "stored"


def test_an_event_of_format_1():
    recording = elvesjax.read(STORED / "event-1.h5")
    assert (recording.camera.name, recording.kind) == ("tus", "adc")
    assert recording.values.sum() == 1_003_537
    assert (recording.truth["x0"], list(recording.truth["pulse_delays"])) == (20, [0, 30])


def test_a_result_of_format_1():
    result = elvesjax.load_result(STORED / "result-1.nc")
    assert (result.status, result.current, result.frames) == ("ok", "free", (0, 96))
    assert result.summary()["x0"]["median"] == pytest.approx(19.8316, abs=1e-3)
    assert (result.event.values.sum(), result.model.sum()) == (1_003_537, 245830)
    assert [round(pulse.time) for pulse in result.waveform.pulses] == [0, 30]
    assert result.prior["layer_sigma"].high == 6 and len(result.checksum) == 64
    assert (result.assume, result.error_budget, result.event.ideal) == ("ideal", None, True)


def test_a_result_of_format_2():
    result = elvesjax.load_result(STORED / "result-2.nc")
    event, summary = result.event, result.summary()
    assert (result.assume, result.method, result.frames) == ("flight", "npe", (0, 96))
    assert list(result.error_budget) == ["counting", "pointing", "orbit", "heading", "clock"]
    assert result.error_budget["clock"] == pytest.approx(3.5)
    assert summary["tilt_x"]["median"] == pytest.approx(0.5, abs=1e-3)
    assert summary["latitude"]["median"] == pytest.approx(-6.7748, abs=1e-3)
    assert result.prior["tilt_x"].normal == (0.5, 0.2) and "peak_current" in summary
    assert (event.ideal, event.flat_fielded, event.orbit_known) == (False, False, True)
    assert (event.ground_track, event.clock_sd, event.values.sum()) == ((190, 7), 0.5, 1_003_537)
    assert (event.camera.calibration.tilt_sd, event.camera.calibration.clock_offset) == (0.2, 1.5)


def test_a_checkpoint_of_format_1_gives_the_answer_that_it_gave():
    event = clean(elvesjax.read(STORED / "event-1.h5"))
    draws = elvesjax.load_network(STORED / "checkpoint-1.safetensors").posterior(event).draws
    medians = [np.median(draws[name]) for name in ("x0", "y0", "he", "alpha0", "t0")]
    assert medians == pytest.approx([17.441, -10.824, 89.653, 35.453, -1530.339], abs=0.1)


def test_a_bank_of_format_1_is_taken_up_by_its_recipe(tmp_path):
    recipe = load_recipe(STORED / "recipe.toml")
    folder = shutil.copytree(STORED / "bank-1", tmp_path / "bank")
    bank = build_bank(replace(recipe, bank=replace(recipe.bank, events=4)), folder)
    x0 = read_shard(bank.shards[0]).parameters.x0
    assert x0 == pytest.approx([-16.2928, -231.7982, 200.7947, 294.3657], abs=1e-3)


WITH_A_NEW_PARAMETER = """
import sys
from dataclasses import replace
from pathlib import Path
from elvesjax import Prior, load_camera, load_result
from elvesjax.neural.bank import build_bank, read_shard
from elvesjax.neural.recipe import load_recipe

stored, folder = map(Path, sys.argv[1:])
assert Prior.default(load_camera("tus"))["haze"].low == 0.25
recipe = load_recipe(stored / "recipe.toml")
bank = build_bank(replace(recipe, bank=replace(recipe.bank, events=4)), folder)
elves = read_shard(bank.shards[0]).parameters
assert elves.haze.tolist() == [0.25] * 4 and round(float(elves.x0[0])) == -16
assert load_result(stored / "result-1.nc").status == "ok"
"""


def test_the_bank_of_format_1_opens_after_a_parameter_is_added(tmp_path):
    package = shutil.copytree(Path(elvesjax.__file__).parent, tmp_path / "elvesjax")
    with (package / "parameters/elve.py").open("a") as source:
        source.write("    haze: Scalar = 0.25\n")
    path, opening = package / "parameters/declarations.py", "DECLARATIONS = {\n"
    entry = '    "haze": Declaration("optical depth", "", 0, 5, prior=0.25),\n'
    path.write_text(path.read_text("utf-8").replace(opening, opening + entry), "utf-8")
    folder = shutil.copytree(STORED / "bank-1", tmp_path / "bank")
    command = [sys.executable, "-c", WITH_A_NEW_PARAMETER, STORED, folder]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("2-flight", [27.394, 7.53, 89.005, 14.82, -1556.271]),
        ("3", [27.035, 6.1, 89.758, 26.975, -1554.16]),
        ("2-refined", [17.448, -10.812, 89.651, 28.645, -1530.561]),
    ],
)
def test_a_checkpoint_of_format_2_or_3_gives_the_answer_that_it_gave(name, expected):
    event = clean(elvesjax.read(STORED / "event-1.h5"))
    network = elvesjax.load_network(STORED / f"checkpoint-{name}.safetensors")
    draws = network.posterior(event).draws
    medians = [np.median(draws[name]) for name in ("x0", "y0", "he", "alpha0", "t0")]
    assert medians == pytest.approx(expected, abs=0.1)


def test_a_bank_of_format_2_is_taken_up_by_its_recipe(tmp_path):
    recipe = load_recipe(STORED / "recipe-flight.toml")
    folder = shutil.copytree(STORED / "bank-2", tmp_path / "bank")
    bank = build_bank(replace(recipe, bank=replace(recipe.bank, events=4)), folder)
    batch = read_shard(bank.shards[0])
    assert batch.flight["tilt_x"] == pytest.approx([-0.391, 0.398, 0.885, -1.166], abs=1e-3)
    assert batch.stated.orbit_sd == pytest.approx([20.0, 20.0, 20.0, 0.05], abs=1e-3)
    with pytest.raises(elvesjax.ElvesError, match="earlier simulator"):
        build_bank(recipe, folder)


def test_a_bank_of_format_3_is_taken_up_by_the_recipe_in_its_checkpoint(tmp_path):
    recipe = load_checkpoint(STORED / "checkpoint-3.safetensors").recipe
    folder = shutil.copytree(STORED / "bank-3", tmp_path / "bank")
    bank = build_bank(replace(recipe, bank=replace(recipe.bank, events=4)), folder)
    assert not recipe.legacy
    assert read_shard(bank.shards[0]).parameters.he == pytest.approx(
        [83.531, 86.606, 88.945, 92.976], abs=1e-3
    )

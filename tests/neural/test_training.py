"""The smoke recipe, through both back ends, a real local cluster and interruptions."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from safetensors.numpy import load_file

import elvesjax
from elvesjax.cli.main import main
from elvesjax.errors import ElvesError, UsageError
from elvesjax.neural import bank, epochs
from elvesjax.neural.checkpoint import describe, load_checkpoint
from elvesjax.neural.recipe import load_recipe
from elvesjax.recording.clean import clean
from elvesjax.validation.cases import recipe_cases

TRAINING = Path(__file__).parents[2] / "training"
SMOKE = TRAINING / "smoke.toml"


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke")
    assert main(["train", str(SMOKE), "--work", str(folder)]) == 0
    return folder


def assert_same_arrays(one, other):
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], name)


def kill_after_two_epochs(monkeypatch):
    save = epochs._save

    def save_and_die(path, losses, *groups):
        save(path, losses, *groups)
        if len(losses) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(epochs, "_save", save_and_die)


@pytest.mark.parametrize("backend", ["flax", "sbi"])
@pytest.mark.slow
def test_a_back_end_learns_resumes_and_reconstructs(backend, work, tmp_path, monkeypatch):
    if backend == "sbi":
        pytest.importorskip("sbi")
        elvesjax.train(SMOKE, work=work, backend=backend)
    name = "smoke.safetensors" if backend == "flax" else "smoke-sbi.safetensors"
    losses = load_file(next(work.glob(f"state-{backend}-*")))["losses"]
    assert len(losses) == 4 and losses[-1] < losses[0]
    assert describe(work / name)["training"]["events"] == 96

    shutil.copytree(work / "bank", tmp_path / "bank")
    kill_after_two_epochs(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        elvesjax.train(SMOKE, work=tmp_path, backend=backend)
    resumed = elvesjax.train(SMOKE, work=tmp_path, backend=backend)
    assert_same_arrays(load_checkpoint(resumed).weights, load_checkpoint(work / name).weights)

    elve = {"x0": 60, "y0": -40, "peak": 300}
    recording = elvesjax.simulate_recording(elve, camera="tus", frames=128)
    result = elvesjax.reconstruct(recording, method="npe", checkpoint=resumed)
    assert result.diagnostics["network"] == "smoke"
    assert abs(result.summary()["x0"]["median"] - 60) < 25


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_makes_the_same_bank(work, tmp_path):
    recipe = load_recipe(SMOKE)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        killed = []

        def kill_a_busy_worker():
            for _ in range(600):
                if busy := [address for address, jobs in client.processing().items() if jobs]:
                    nanny = next(n for n in cluster.workers.values() if n.worker_address == busy[0])
                    killed.append(nanny.pid)
                    os.kill(nanny.pid, signal.SIGKILL)
                    return
                time.sleep(0.1)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        made = bank.build_bank(recipe, tmp_path, scheduler=cluster.scheduler_address)
        killer.join()
    assert killed
    for shard in made.shards:
        assert_same_arrays(load_file(shard), load_file(work / "bank" / shard.name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("opening", "closing", "assume"),
    [('assume = "flight"', "", "flight"), ("", "[refinement]\nevents = 32\nwidth = 8", "ideal")],
    ids=["flight", "refined"],
)
def test_a_flight_or_refined_network_trains_and_reconstructs(opening, closing, assume, tmp_path):
    (recipe := tmp_path / "own.toml").write_text("\n".join([opening, SMOKE.read_text(), closing]))
    trained = elvesjax.train(recipe, work=tmp_path)
    for state in tmp_path.glob("state-*"):
        losses = load_file(state)["losses"]
        assert losses.min() < losses[0]
    elve = {"x0": 60, "y0": -40, "peak": 300}
    recording = elvesjax.simulate_recording(elve, camera="tus", frames=128)
    result = elvesjax.reconstruct(recording, method="npe", checkpoint=trained)
    assert (result.method, result.assume, result.diagnostics["network"]) == ("npe", assume, "own")
    x0 = result.summary()["x0"]  # under flight, the unknown tilt and orbit leave it wider
    assert abs(x0["median"] - 60) < (25 if assume == "ideal" else min(3 * x0["sd"], 60))


@pytest.mark.slow
def test_a_bank_resumes_and_counts_a_non_finite_event(work, tmp_path, monkeypatch):
    shutil.copytree(work / "bank", tmp_path, dirs_exist_ok=True)
    (tmp_path / "shard-000003.safetensors").unlink()
    summarise, calls = bank.summarise, []

    def spoil_the_second(event):
        calls.append(summary := summarise(event))
        return summary._replace(profile=summary.profile * np.nan) if len(calls) == 2 else summary

    monkeypatch.setattr(bank, "summarise", spoil_the_second)
    made = bank.build_bank(load_recipe(SMOKE), tmp_path)
    assert (len(calls), made.dropped, sum(made.sizes)) == (16, 1, 95)
    assert np.isfinite(load_file(made.shards[3])["profile"]).all()


@pytest.mark.slow
def test_another_recipes_bank_is_left_alone(work):
    with pytest.raises(ElvesError, match="another recipe"):
        bank.build_bank(replace(load_recipe(SMOKE), seed=4), work / "bank")


@pytest.mark.slow
def test_validation_events_are_not_in_the_bank(work):
    recipe = load_recipe(SMOKE)
    banked = np.concatenate([load_file(shard)["h0"] for shard in (work / "bank").iterdir()])
    for case in recipe_cases(recipe, range(4), recipe.seed):
        assert clean(case.recording).excess.max() > 0
        assert np.float32(case.truth.h0) not in banked


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("seed = 1", "camera"),
        ('camera = "tus"\nsede = 1', "Did you mean 'seed'"),
        ('camera = "tus"\n[training]\nepoch = 3', "Did you mean 'epochs'"),
        ('camera = "tus"\n[bank]\nevents = "many"', "bank.events must be a whole number"),
        ('camera = "tus"\n[conditions]\nframes = [256, 128]', "lower end"),
        ('camera = "tus"\n[prior]\nx0 = 3', "distance"),
        ('camera = "tus"\n[prior]\nphi0 = 3', "every phi0"),
        ('camera = "tus"\nassume = "fligth"', "Did you mean 'flight'"),
        ('camera = "tus"\n[prior]\nhalo = 0.1', 'Add assume = "flight"'),
        ('camera = "tus"\nassume = "flight"\n[prior]\norbit = 480', "its own prior of orbit"),
        ('camera = "tus"\nassume = "flight"\n[refinement]\nevents = 9', "only an ideal"),
    ],
)
def test_a_wrong_recipe_says_what_is_wrong(text, complaint, tmp_path):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(UsageError, match=complaint):
        load_recipe(tmp_path / "recipe.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_reads_the_same_however_it_was_saved(encoding, tmp_path):
    text = "# 5 µs\n" + SMOKE.read_text()
    (tmp_path / "smoke.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert load_recipe(tmp_path / "smoke.toml").to_entries() == load_recipe(SMOKE).to_entries()


@pytest.mark.parametrize("name", ["mini-euso", "tus", "mini-euso-flight", "tus-flight"])
def test_a_shipped_network_is_of_its_recipe(name):
    recipe = load_recipe(TRAINING / f"{name}.toml")
    shipped = elvesjax.load_network(name).recipe
    assert shipped.to_entries() == (recipe.as_legacy() if shipped.legacy else recipe).to_entries()


@pytest.mark.parametrize(
    ("system", "directive"), [("slurm", "#SBATCH"), ("htcondor", "RequestCpus")]
)
def test_batch_systems_get_a_job_script(system, directive):
    pytest.importorskip("dask_jobqueue")
    command = [sys.executable, TRAINING / "cluster.py", system, "--show"]
    script = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert directive in script and "dask_worker" in script


@pytest.mark.slow
def test_sbi_accepts_the_prior_and_the_simulator():
    torch = pytest.importorskip("torch")
    checks = pytest.importorskip("sbi.utils.user_input_checks")
    problem = elvesjax.sbi_problem("tus", frames=128)
    prior, size, is_numpy = checks.process_prior(problem.prior)
    checks.check_sbi_inputs(checks.process_simulator(problem.simulator, prior, is_numpy), prior)
    assert size == len(problem.names) == 12

    def simulated():
        torch.manual_seed(0)
        return problem.simulator(problem.prior.sample((2,)))

    assert simulated().shape == (2, 128, 16, 16) and torch.equal(simulated(), simulated())
    assert problem.prior.log_prob(torch.full((1, 12), -1e4)) == -torch.inf

"""Limits on cores and memory, the compiler's options, and progress in a log."""

import os
from types import SimpleNamespace

import pytest

from elvesjax.utils import compiling, progress, resources

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 500 GiB, with control groups that a test writes."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(
        resources.psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GIB)
    )
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_CONTROL_GROUPS", tmp_path)
    for name in os.environ:
        if name.startswith("SLURM") or name in resources._GRANTED_CORES:
            monkeypatch.delenv(name)

    def limits(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return resources.all_cores.__wrapped__(), resources.free_memory() / GIB

    return limits


def test_a_limit_on_a_group_above_this_process_counts(machine):
    assert machine({}) == (64, 500)
    job = {
        "membership": "0::/job/step\n",
        "job/step/cpu.max": "max 100000\n",
        "job/step/memory.max": "max\n",
        "job/cpu.max": "250000 100000\n",
        "job/memory.max": f"{8 * GIB}\n",
        "job/memory.stat": f"anon {GIB}\nfile {5 * GIB}\n",
    }
    assert machine(job) == (3, 7)


def test_the_older_layout_of_control_groups_counts(machine):
    container = {
        "membership": "4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc\n",
        "cpu/cpu.cfs_quota_us": "-1\n",
        "cpu/cpu.cfs_period_us": "100000\n",
        "memory/memory.limit_in_bytes": f"{4 * GIB}\n",
        "memory/memory.stat": f"total_rss {GIB}\n",
    }
    assert machine(container) == (64, 3)
    assert machine({"cpu/cpu.cfs_quota_us": "200000\n"}) == (2, 3)


def test_a_batch_systems_grant_counts(machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "65536")
    cores, memory = machine({})
    assert cores == 4 and 48 < memory < 64


def test_an_option_that_the_compiler_lacks_does_not_take_the_others_with_it(monkeypatch):
    monkeypatch.setattr(compiling, "_SELDOM", {"xla_cpu_no_such_option": False})
    assert compiling._options.__wrapped__(True) == compiling._ONE_CORE


def test_a_log_gets_a_few_whole_lines(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    for _ in progress.progress(range(1000), label="fitting"):
        clock[0] += 2
    text = capsys.readouterr().err
    assert "\r" not in text and 10 <= text.count("\n") <= 20
    assert text.endswith("fitting: 1,000 of 1,000 after 33:20\n")

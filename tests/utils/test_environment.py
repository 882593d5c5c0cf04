"""Terminals, caches and workers."""

import io
import os
import sys
import zlib

import pytest

from elvesjax.cli.main import main
from elvesjax.results.summary import Summary
from elvesjax.utils import cluster
from elvesjax.utils.compilation_cache import Cache, remove_broken_entries
from elvesjax.utils.terminal import printable


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("utf-8", "χ² ≤ 2 µs"), ("cp1252", "chi² <= 2 µs"), ("ascii", "chi^2 <= 2 us")],
)
def test_what_the_output_lacks_is_spelt_out(encoding, expected):
    assert printable("χ² ≤ 2 µs", io.TextIOWrapper(io.BytesIO(), encoding)) == expected


def test_a_cache_entry_that_was_cut_off_is_removed(tmp_path):
    def entry(name):
        return tmp_path / f"{name}-{'0' * 64}-cache"

    def kept():
        return sorted(path.name.split("-")[0] for path in tmp_path.glob("*-cache"))

    code = zlib.compress(bytes(range(256)))
    for name, size in (("whole", None), ("cut", 100), ("empty", 0), ("later", None)):
        entry(name).write_bytes(code[:size])
    (tmp_path / "other-cache").write_text("not JAX's")
    remove_broken_entries(tmp_path)
    assert kept() == ["later", "other", "whole"]
    entry("later").write_bytes(code[:-1])
    remove_broken_entries(tmp_path)
    assert kept() == ["other", "whole"]


def _compile(size):
    import jax

    jax.jit(lambda x: x + 1)(jax.numpy.ones(size))
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")


@pytest.mark.slow
def test_workers_share_the_cache_and_the_gpu(tmp_path, monkeypatch):
    for name in ("JAX_COMPILATION_CACHE_DIR", *cluster._GPU_SETTINGS):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(cluster, "cache_in_use", lambda: Cache(str(tmp_path)))
    assert list(cluster.ordered_map(_compile, [1, 2], workers=2, label="")) == ["false"] * 2
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
    entries = list(tmp_path.glob("*/*-cache"))
    entries[0].write_bytes(entries[0].read_bytes()[:-1])
    remove_broken_entries(entries[0].parent)
    assert [entry.exists() for entry in entries] == [False] + [True] * (len(entries) - 1)


def test_a_summary_and_the_help_print_in_a_legacy_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(Summary({"alpha0": {"median": 9.0, "sd": 0.5, "hdi": [8, 10]}}, notes=["χ² is 3 σ"]))
    with pytest.raises(SystemExit):
        main(["reconstruct", "--help"])
    output.flush()
    text = output.buffer.getvalue().decode("cp1252")
    assert "chi² is 3 sigma" in text and "sigma of the recording's clock" in " ".join(text.split())

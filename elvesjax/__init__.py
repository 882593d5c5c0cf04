"""Recover a lightning discharge from an orbital camera's film of its elve.

    recording = elvesjax.read("event.h5")
    result = elvesjax.reconstruct(recording)
    print(result.summary())

The names in `__all__` are the public interface. Everything else may change.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from elvesjax.version import __version__

# Loaded on first use, so that `elvesjax --help` does not wait for JAX.
_HOMES = {
    "Camera": "instrument.camera",
    "Comparison": "compare",
    "Current": "physics.current",
    "ElvesError": "errors",
    "Match": "strokes.matches",
    "Parameters": "parameters.elve",
    "Prior": "priors.prior",
    "Recording": "recording.recording",
    "Response": "reference.emission",
    "Result": "results.result",
    "TransmissionLine": "reference.emission",
    "Waveform": "physics.current",
    "abc": "abc",
    "calibrate": "calibrate",
    "compare": "compare",
    "expected_signal": "forward.integral",
    "find_elves": "detection.search",
    "load_camera": "instrument.camera_file",
    "load_network": "neural.estimator",
    "load_result": "results.netcdf",
    "match": "match",
    "numpyro_model": "model.numpyro_model",
    "population": "population",
    "read": "recording.read",
    "read_strokes": "strokes.read",
    "reconstruct": "reconstruct",
    "sbi_problem": "neural.sbi_problem",
    "simulate_full_wave": "generate.full_wave",
    "simulate_recording": "generate.event",
    "train": "neural.training",
}

_MODULES = ("decoders", "plots")

__all__ = ["__version__", *_HOMES, *_MODULES]


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"elvesjax.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'elvesjax' has no attribute {name!r}")
        return getattr(importlib.import_module(f"elvesjax.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing a module such as `reconstruct` would hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return __all__


sys.modules[__name__].__class__ = _Package

import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

from elvesjax import Parameters, Response, TransmissionLine, expected_signal
from elvesjax.forward.batch import over_devices
from elvesjax.instrument.pixel_index import index_pixels
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.reference.beams import fire_beams

integral = partial(expected_signal, camera=MINI_EUSO)


def beams(parameters):
    physics = {"line": TransmissionLine(3.0), "response": Response(3.0, 0.1)}
    scene = (parameters, MINI_EUSO, index_pixels(MINI_EUSO))
    return fire_beams(jax.random.key(0), 10**6, *scene, **physics)


@pytest.mark.parametrize(
    "function",
    [integral, pytest.param(jax.grad(lambda p: integral(p).sum()), marks=pytest.mark.slow), beams],
)
def test_a_batch_lowers_for_cuda_without_a_host_callback(function):
    batch = Parameters(*np.ones((len(Parameters._fields), 4), np.float32))
    exported = jax.export.export(jax.jit(over_devices(function)), platforms=["cuda"])(batch)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_the_cores_keep_a_batch_in_order():
    values = np.arange(24.0)
    np.testing.assert_array_equal(over_devices(lambda x, by: x * by)(values, 3.0), 3 * values)


ON_THREE_DEVICES = """
import sys, jax, numpy as np
from elvesjax import Parameters, expected_signal, load_camera
from elvesjax.forward.batch import over_devices

def simulate(x0):
    parameters = Parameters(x0=x0, t0=-1700.0, psf=0.3)
    return expected_signal(parameters, load_camera("tus"), 256), jax.lax.axis_index("batch")

np.savez(sys.argv[1], *over_devices(simulate)(np.linspace(100.0, 140.0, 5)))
"""


@pytest.mark.slow
def test_three_devices_share_an_uneven_batch_and_give_the_same_cubes(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "out.npz"]
    subprocess.run(command, env=environment, check=True)
    with np.load(tmp_path / "out.npz") as stored:
        cubes, devices = stored.values()
    assert devices.tolist() == [0, 0, 1, 1, 2]
    for cube, x0 in zip(cubes, np.linspace(100.0, 140.0, 5).tolist(), strict=True):
        alone = expected_signal(Parameters(x0=x0, t0=-1700.0, psf=0.3), TUS, 256)
        np.testing.assert_allclose(cube, alone, atol=0.05)

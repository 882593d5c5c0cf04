"""HDF5 on a disk that fills up."""

import subprocess
import sys

FILLING = """
import errno, resource, sys
import h5py, numpy as np
from elvesjax.utils.hdf5_files import appending

h5py.File(sys.argv[1], "w").close()
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    with appending(sys.argv[1]) as (file, _):
        file.create_dataset("noise", data=np.random.random(100_000), compression="gzip")
except OSError as error:
    print(errno.errorcode[error.errno])
"""


def test_a_full_disk_is_an_error_and_no_crash(tmp_path):
    call = [sys.executable, "-c", FILLING, tmp_path / "large.h5"]
    done = subprocess.run(call, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "EFBIG\n", "")

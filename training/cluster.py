"""Start Dask workers on a batch system, and keep them until Ctrl-C.

    pip install ".[cluster]"
    python training/cluster.py slurm --jobs 50 --queue short
    elvesjax train training/mini-euso.toml --scheduler ADDRESS    # in another shell

The workers need the same Python environment. `--show` prints the job script and submits nothing.
"""

import argparse
import contextlib
import threading

from dask_jobqueue import HTCondorCluster, SLURMCluster
from dask_jobqueue.htcondor import HTCondorJob
from dask_jobqueue.slurm import SLURMJob

# One event keeps one core busy, so many small jobs do best.
WORKER = {"cores": 1, "processes": 1, "memory": "2GB"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system", choices=("slurm", "htcondor"))
    parser.add_argument("--jobs", type=int, default=10)
    parser.add_argument("--queue", help="SLURM's partition")
    parser.add_argument("--walltime", default="02:00:00", help="of each SLURM job")
    parser.add_argument("--show", action="store_true")
    arguments = parser.parse_args()
    if arguments.system == "slurm":
        cluster_type, job_type = SLURMCluster, SLURMJob
        settings = WORKER | {"queue": arguments.queue, "walltime": arguments.walltime}
    else:
        cluster_type, job_type, settings = HTCondorCluster, HTCondorJob, WORKER | {"disk": "1GB"}

    if arguments.show:
        print(job_type(scheduler="ADDRESS", name="elvesjax", **settings).job_script())
        return
    with cluster_type(**settings) as cluster, contextlib.suppress(KeyboardInterrupt):
        cluster.scale(jobs=arguments.jobs)
        print(f"--scheduler {cluster.scheduler_address}", flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    main()

"""Workers against threads, and what many workers or many chunks cost the driver and the scheduler.

python -m benchmarks.cluster [speed_up many_workers overhead]
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks import workloads
from benchmarks.harness import Job, heading, in_turns, machine, row

SMALL_GROUPS = workloads.Workload(
    "small-groups", 2_000_000, partial(workloads.dense, 10, "binomial"), files=100, row_group=200
)


@contextlib.contextmanager
def cluster(workers: int) -> Iterator[str]:
    """The scheduler file of a new cluster of single-threaded workers."""
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/scheduler.json"
        common = ["--scheduler-file", file, "--host", "127.0.0.1"]
        common += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * workers]
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *command, *common], stderr=subprocess.DEVNULL)
            for command in commands
        ]
        try:
            yield file
        finally:
            for process in processes:
                process.kill()


def speed_up() -> None:
    """The workers stay between the rounds, so the median leaves out what they load for their first fit."""
    heading("workload", "two threads", "two workers", "workers over threads (target: 1.25)")
    job = Job.of(workloads.TALL)
    with cluster(2) as file:
        on_cluster = partial(job.run, "talglm_on_cluster", limit=300, scheduler=file, workers=2)
        runs = in_turns(3, partial(job.run, "talglm_fit"), on_cluster)
    threads, workers = (run["seconds"] for run in runs)
    row("tall", f"{threads:.2f} s", f"{workers:.2f} s", f"{workers / threads:.2f}")


def many_workers() -> None:
    """The same fit each time. With more workers than cores, the fit itself cannot get any quicker."""
    heading("workers", "seconds", "driver's CPU", "scheduler's CPU", "driver sends", "driver receives")
    job = Job.of(workloads.TALL)
    for count in (1, 2, 8):
        with cluster(count) as file:
            run = job.run("talglm_on_cluster", limit=300, scheduler=file, workers=count)
        seconds = (f"{run[name]:.2f} s" for name in ("seconds", "driver", "scheduler"))
        row(count, *seconds, *(f"{run[name] / 1e6:.2f} MB" for name in ("sent", "received")))


def overhead() -> None:
    """The same rows each time, so that only the number of chunks differs."""
    heading("chunks", "a pass", "driver's CPU", "scheduler's CPU", "driver's peak", "scheduler's peak")
    job = Job.of(SMALL_GROUPS)
    for chunks in (100, 1000, 10_000):
        size = 8 * len(job.columns) * SMALL_GROUPS.rows // chunks
        with cluster(2) as file:
            run = job.run("talglm_on_cluster", limit=600, scheduler=file, workers=2, chunk_bytes=size)
        of_a_pass = (run["pass"], run["driver"] / run["reads"], run["scheduler"] / run["reads"])
        seconds = (f"{each:.2f} s" for each in of_a_pass)
        row(f"{chunks:,}", *seconds, *(f"{run[name] / 2**20:.0f} MiB" for name in ("peak", "scheduler peak")))


if __name__ == "__main__":
    os.environ["DASK_TALGLM__CACHE"] = "0"  # or two workers would also have twice the cache
    machine()
    for part in (speed_up, many_workers, overhead):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

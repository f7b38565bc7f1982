"""One worker against two, and what a pass of 10,000 chunks costs the driver and the scheduler."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import dask
import psutil
from distributed import Client

import talglm
from benchmarks import workloads
from benchmarks.harness import Job, heading, machine, row


def speed_up() -> None:
    heading("workers", "seconds", "passes", "speed-up")
    os.environ["DASK_TALGLM__CACHE"] = "0"  # or two workers would also have twice the cache
    job = Job.of(workloads.DENSE)
    runs = [job.run("talglm_fit", repeats=3, workers=count) for count in (1, 2)]
    for count, run in enumerate(runs, 1):
        row(count, f"{run['seconds']:.2f}", run["passes"], f"{runs[0]['seconds'] / run['seconds']:.2f}")


def overhead(client: Client) -> None:
    def cpu() -> tuple[float, float]:
        return time.process_time(), client.run_on_scheduler(time.process_time)

    heading(
        "chunks", "seconds a pass", "driver's CPU", "scheduler's CPU", "driver's memory", "scheduler's memory"
    )
    for chunks in (1000, 10_000):
        make = partial(workloads.dense, 10, "binomial")
        workload = workloads.Workload(
            f"chunks-{chunks}", 200 * chunks, make, files=chunks // 100, row_group=200
        )
        data = talglm.read_parquet(workload.path(), chunk_bytes=1)
        before = cpu()
        with dask.config.set({"talglm.cache": 0}):
            history = talglm.fit("y ~ .", data, family="binomial").history
        passes = history.rows.sum() / workload.rows  # the sample's share counts too
        driver, scheduler = ((after - start) / passes for after, start in zip(cpu(), before, strict=True))
        memory = (
            psutil.Process().memory_info().rss,
            client.run_on_scheduler(lambda: psutil.Process().memory_info().rss),
        )
        seconds = history.seconds[history.is_pass].mean()
        row(
            f"{chunks:,}",
            f"{seconds:.1f}",
            f"{driver:.2f} s",
            f"{scheduler:.2f} s",
            *(f"{size / 2**20:.0f} MiB" for size in memory),
        )


if __name__ == "__main__":
    machine()
    speed_up()
    with tempfile.TemporaryDirectory() as folder:
        common = [
            "--scheduler-file",
            f"{folder}/scheduler.json",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        commands = [["scheduler", "--port", "0"], *[["worker", "--no-nanny", "--nthreads", "1"]] * 2]
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *c, *common], stderr=subprocess.DEVNULL)
            for c in commands
        ]
        try:
            with Client(scheduler_file=f"{folder}/scheduler.json") as client:
                client.wait_for_workers(2, timeout=60)
                overhead(client)
        finally:
            for process in processes:
                process.kill()

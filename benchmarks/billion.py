"""A billion rows of 10 columns: 80 GB as a matrix. The data is deleted afterwards."""

import shutil
import sys

import numpy as np

from benchmarks import workloads
from benchmarks.harness import Job, gib, heading, machine, row

SLOPES = np.linspace(-0.45, 0.45, 10)
NEEDED_BYTES = 25e9


def make(random: np.random.Generator, rows: int) -> dict:
    """Float64 with two decimals, like most measurements, so that it takes 13 GB on disk and not 80."""
    x = np.round(random.standard_normal((10, rows), np.float32) * 100).astype(np.float64) / 100
    return {f"x{j}": column for j, column in enumerate(x)} | {
        "y": workloads.response("binomial", SLOPES @ x, random)
    }


if __name__ == "__main__":
    workload = workloads.Workload("billion", 10**9, make, files=500)
    workloads.FOLDER.mkdir(parents=True, exist_ok=True)
    if shutil.disk_usage(workloads.FOLDER).free < NEEDED_BYTES:
        sys.exit(f"This needs {NEEDED_BYTES / 1e9:.0f} GB of free disk.")
    try:
        job = Job.of(workload)
        run, scan = job.run("talglm_fit", limit=3000), job.run("scan", limit=3000)
    finally:
        shutil.rmtree(workloads.FOLDER / workload.name, ignore_errors=True)
    worst = max(abs(run["coef"][f"x{j}"] - slope) / run["se"][f"x{j}"] for j, slope in enumerate(SLOPES))
    machine()
    heading("seconds", "passes", "peak", "× scan", "furthest from the truth, in SE")
    row(
        f"{run['seconds']:.0f}",
        run["passes"],
        gib(run),
        f"{run['seconds'] / scan['seconds']:.1f}",
        f"{worst:.1f}",
    )

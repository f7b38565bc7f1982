"""Slides a window of a year over daily files, and times each night's refit against a fit from nothing.

Summaries are cheapest just after the first night, when none is due to be read again. So the window first
slides for months, in strides, and only then are nights timed.
"""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import talglm
from benchmarks.harness import Job, heading, machine, row
from benchmarks.workloads import FOLDER, ROW_GROUP, response, with_factors
from talglm.kernels.request import file_counts

WINDOW, ROWS = 365, 200_000
FORMULA = f"y ~ {' + '.join(f'x{j}' for j in range(10))} + c0"
DATA = FOLDER / "days"
NIGHTS = range(181, 221)  # that are timed. A night is known by the first day of its window
AGEING = {0.01: 180, 0.001: 90}  # by tol, the nights before those: longer than a summary lasts
STRIDE = 15


def write_day(day: int) -> None:
    """Over a year the log odds rise by 0.1 and one slope by 0.02. The seasons add up to 0.1 either way."""
    path = DATA / f"day={day}" / "rows.parquet"
    if path.exists():
        return
    random = np.random.default_rng([1, day])
    columns, eta = with_factors(10, (20,), random, ROWS)
    years = day / WINDOW
    eta = eta / 4 + years * (0.1 + 0.02 * columns["x0"]) + 0.1 * np.sin(2 * np.pi * years)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name("_draft")
    pq.write_table(pa.table(columns | {"y": response("binomial", eta, random)}), draft, ROW_GROUP)
    draft.rename(path)


def window(night: int) -> str:
    return f"{night} <= day < {night + WINDOW}"


def timed_fit(night: int, **options) -> tuple[talglm.Model, float]:
    started = time.perf_counter()
    model = talglm.fit(FORMULA, DATA, family="binomial", filter=window(night), **options)
    assert model.converged
    assert model.n_obs == WINDOW * ROWS
    return model, time.perf_counter() - started


def size_of(files) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())


def slide(tol: float, folder: Path, exact: talglm.Model) -> None:
    """A fit from nothing comes before the timed nights and after them, in case the machine slows."""
    first, *strides = range(NIGHTS[0] - 1 - AGEING[tol], NIGHTS[0], STRIDE)
    _, first_seconds = timed_fit(first, tol=tol, summaries=folder)
    for night in strides:
        timed_fit(night, tol=tol, summaries=folder)
    _, before = timed_fit(NIGHTS[0], tol=tol)
    seconds, n_read = [], []
    for night in NIGHTS:
        model, taken = timed_fit(night, tol=tol, summaries=folder)
        counts = file_counts(model._record.history)
        seconds.append(taken)
        n_read.append(counts["read"] + counts["read_again"])
    _, after = timed_fit(NIGHTS[-1], tol=tol)

    full, mean = (before + after) / 2, np.mean(seconds)
    error = ((model.coef - exact.coef) / exact.se).abs().max()
    share = size_of(folder.rglob("*")) / (WINDOW * size_of([DATA / "day=0" / "rows.parquet"]))
    times = (f"{each:.2f}" for each in (full, first_seconds, mean, max(seconds)))
    row(tol, *times, f"{full / mean:.1f}", f"{np.mean(n_read):.1f}", f"{error / tol:.2f}", f"{share:.2%}")


def in_new_processes(tol: float, night: int, folder: Path) -> None:
    """One more night as a scheduler runs it, with Python's start and the imports."""
    job = Job(str(DATA), FORMULA, "binomial")
    options = {"tol": tol, "filter": window(night), "limit": 600}
    refit = job.run("talglm_fit", summaries=str(folder), **options)["process"]
    full = job.run("talglm_fit", **options)["process"]
    row(tol, f"{full:.2f}", f"{refit:.2f}", f"{full / refit:.1f}")


def main() -> None:
    machine()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write_day, range(NIGHTS.stop + WINDOW)))
    for file in DATA.glob("*/rows.parquet"):  # warms the page cache
        file.read_bytes()
    exact, _ = timed_fit(NIGHTS[-1], tol=1e-5)  # which also compiles the kernels
    with tempfile.TemporaryDirectory(dir=FOLDER) as root:
        seconds = ("from nothing, s", "first night, s", "mean night, s", "slowest night, s")
        heading("tol", *seconds, "times as fast", "files read a night", "last error / tol", "summaries")
        for tol in AGEING:
            slide(tol, Path(root, str(tol)), exact)
        heading("tol", "process from nothing, s", "process of a night, s", "times as fast")
        in_new_processes(0.01, NIGHTS.stop, Path(root, "0.01"))


if __name__ == "__main__":
    main()

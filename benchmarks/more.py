"""The secondary measurements: other families and layouts, the choice of solver, prediction, small jobs.

python -m benchmarks.more [families solvers scaling smooths paths many sources layouts predict small]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial

import talglm
from benchmarks import workloads as w
from benchmarks.harness import Job, gib, heading, in_turns, machine, row
from benchmarks.peers import COLUMNS, compare

GLUM_SCRIPT = """
import sys, glum, pandas
frame = pandas.read_parquet(sys.argv[1])
print(glum.GeneralizedLinearRegressor(family="binomial", alpha=0).fit(frame.drop(columns="y"), frame.y).coef_)
"""


def families() -> None:
    heading(*COLUMNS)
    for workload in (w.GAUSSIAN, w.POISSON, w.TWEEDIE, w.SORTED):
        compare(workload.name, Job.of(workload), ["glum"])


def solvers() -> None:
    names = ("auto", "irls", "newton-stein")
    heading("workload", *names, "auto over the best", "peak of auto")
    for workload in (w.DENSE, w.WIDE, w.FACTORS, w.VERY_WIDE):
        job = Job.of(workload)
        job.run("scan")
        runs = [
            job.run("talglm_fit", repeats=1 if workload is w.VERY_WIDE else 5, limit=300, solver=name)
            for name in names
        ]
        cells = (f"{run['seconds']:.2f} s, {run['passes']} passes" for run in runs)
        row(
            workload.name,
            *cells,
            f"{runs[0]['seconds'] / min(run['seconds'] for run in runs):.2f}",
            gib(runs[0]),
        )


def scaling() -> None:
    heading("workload", "seconds", "passes", "peak", "the release", "its passes", "its time over talglm's")
    counts = replace(w.HEAVY_SORTED, family="negative-binomial")
    for workload in (w.TALL, w.FACTORS_X10, w.HEAVY_SORTED, counts):
        job = Job.of(workload)
        run, before = in_turns(3, partial(job.run, "talglm_fit"), job.release)
        ours, theirs = ((f"{each['seconds']:.2f}", each["passes"]) for each in (run, before))
        ratio = f"{before['seconds'] / run['seconds']:.2f}"
        row(f"{workload.name}, {workload.family}", *ours, gib(run), *theirs, ratio)


def smooths() -> None:
    """Needs R with mgcv."""
    heading("tool", "seconds", "passes", "peak", "effective df", "× talglm")
    job = Job.of(w.SMOOTH)
    runs = {"talglm": job.run("talglm_fit", repeats=5), "bam(discrete=TRUE)": job.run("bam_fit", limit=600)}
    for name, run in runs.items():
        ratio = run["seconds"] / runs["talglm"]["seconds"]
        row(
            name,
            f"{run['seconds']:.2f}",
            run.get("passes", ""),
            gib(run),
            f"{run['edf']:.1f}",
            f"{ratio:.1f}",
        )


def paths() -> None:
    heading("workload", "tool", "seconds", "passes", "peak", "best alpha")
    alphas = [0.05 * 0.87**step for step in range(50)]
    for workload, tool, run in (
        (w.PATH, "talglm", Job.of(w.PATH).run("talglm_many", 3, job="path", alphas=alphas)),
        (w.DENSE, "talglm", Job.of(w.DENSE).run("talglm_many", job="path", alphas=alphas)),
        (w.PATH, "glum", Job.of(w.PATH).run("glum_path", limit=900, alphas=alphas)),
    ):
        row(
            workload.name,
            tool,
            f"{run['seconds']:.2f}",
            run.get("passes", ""),
            gib(run),
            f"{run['alpha']:.2g}",
        )


def many() -> None:
    heading("job", "seconds", "passes", "peak", "one fit", "ratio")
    factors, by = Job.of(w.FACTORS), {"job": "by", "by": "c1"}
    for name, job, repeats, options in (
        ("drop1, dense", Job.of(w.DENSE), 3, {"job": "drop1"}),
        ("by 50 levels, 20 coefficients", replace(factors, formula="y ~ . - c2 - c3"), 5, by),
        ("by 50 levels, 718 coefficients", factors, 1, by),
    ):
        single, run = in_turns(
            repeats, partial(job.run, "talglm_fit"), partial(job.run, "talglm_many", limit=300, **options)
        )
        one = single["seconds"]
        row(
            name,
            f"{run['seconds']:.2f}",
            run.get("passes", ""),
            gib(run),
            f"{one:.2f}",
            f"{run['seconds'] / one:.1f}",
        )


def sources() -> None:
    heading("data", "tool", "seconds", "peak", "over talglm's")
    job = Job.of(w.CSV)
    tol = job.best("glum_from_csv", job.reference(), (1e-4, 1e-6, 1e-8))["tol"]
    ours, theirs = in_turns(5, partial(job.run, "talglm_fit"), partial(job.run, "glum_from_csv", tol=tol))
    for tool, run in (("talglm", ours), ("pandas and glum", theirs)):
        row("CSV", tool, f"{run['seconds']:.2f}", gib(run), f"{run['seconds'] / ours['seconds']:.1f}")
    run = Job.of(w.Workload("stream", 30_000_000, partial(w.dense, 10, "binomial"), files=30)).run(
        "talglm_from_duckdb"
    )
    row("DuckDB", "talglm", f"{run['seconds']:.2f}", gib(run), "")


def layouts() -> None:
    heading("layout", "seconds", "passes", "peak")
    for workload in (
        w.Workload(
            "one-row-group", 8_000_000, partial(w.dense, 20, "binomial"), files=1, row_group=8_000_000
        ),
        w.Workload("tiny-files", 1_000_000, partial(w.dense, 10, "binomial"), files=10_000),
    ):
        run = Job.of(workload).run("talglm_fit", repeats=3)
        row(workload.name, f"{run['seconds']:.2f}", run["passes"], gib(run))


def predict() -> None:
    heading("workload", "predict", "read all, write one column", "ratio", "peak")
    for workload in (w.DENSE, w.FACTORS):
        job = Job.of(workload)
        with tempfile.TemporaryDirectory(dir=w.FOLDER) as folder:
            talglm.fit(job.formula, job.path, family=job.family).save(model := f"{folder}/model.json")
            ours = job.run("talglm_predict", repeats=3, model=model, write=f"{folder}/out")
            bare = job.run("scan", repeats=3, write=folder)
        row(
            workload.name,
            f"{ours['seconds']:.2f}",
            f"{bare['seconds']:.2f}",
            f"{ours['seconds'] / bare['seconds']:.1f}",
            gib(ours),
        )


def small() -> None:
    def seconds(*command: str, **environment: str) -> float:
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, *command], check=True, capture_output=True, env=os.environ | environment
        )
        return time.perf_counter() - started

    fit = ("-m", "talglm", "fit", "--formula", "y ~ .", "--family", "binomial")
    heading("whole process", "talglm, first run", "talglm", "glum script", "talglm over glum")
    for workload in (w.SMALL, w.Workload("medium", 1_000_000, w.factors)):
        with tempfile.TemporaryDirectory() as empty:
            first = seconds(*fit, workload.path(), NUMBA_CACHE_DIR=empty)
        ours = statistics.median(seconds(*fit, workload.path()) for _ in range(7))
        cells = ["", ""]
        if workload is w.SMALL:
            theirs = statistics.median(seconds("-c", GLUM_SCRIPT, workload.path()) for _ in range(7))
            cells = [f"{theirs:.2f}", f"{ours / theirs:.2f}"]
        row(f"{workload.rows:,} rows", f"{first:.2f}", f"{ours:.2f}", *cells)


if __name__ == "__main__":
    machine()
    for part in (families, solvers, scaling, smooths, paths, many, sources, layouts, predict, small):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

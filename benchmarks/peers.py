"""talglm against its peers, on the three main workloads or on any Parquet data.

python -m benchmarks.peers [dense wide factors]
python -m benchmarks.peers --path DATA --formula 'I(delay > 15) ~ distance + origin'
"""

import argparse
from functools import partial

from benchmarks import workloads
from benchmarks.harness import AGREEMENT, LIMIT_SECONDS, Job, distance, gib, heading, in_turns, machine, row

MAIN = {w.name: w for w in (workloads.DENSE, workloads.WIDE, workloads.FACTORS)}
COLUMNS = ("workload", "tool", "seconds", "passes", "peak", "× talglm", "× scan", "off, in SE")
PEERS = {
    "glum": ("glum_fit", (1e-4, 1e-6, 1e-8, 1e-10), {}),
    "scikit-learn newton-cholesky": ("sklearn_fit", (1e-4, 1e-6, 1e-8, 1e-10), {"solver": "newton-cholesky"}),
    "scikit-learn lbfgs": ("sklearn_fit", (1e-7, 1e-9), {"solver": "lbfgs"}),
    "dask-ml newton": ("dask_ml_fit", (1e-2, 1e-4), {"solver": "newton"}),
    "dask-ml lbfgs": ("dask_ml_fit", (1e-4,), {"solver": "lbfgs"}),
}


def compare(name: str, job: Job, peers: list[str]) -> None:
    reference = job.reference()
    ours, scan, release = in_turns(5, partial(job.run, "talglm_fit"), partial(job.run, "scan"), job.release)
    assert distance(ours, reference) <= AGREEMENT

    def show(tool: str, run: dict) -> None:
        off = f"{distance(run, reference):.1g}" if "coef" in run else ""
        ratios = (f"{run['seconds'] / other['seconds']:.1f}" for other in (ours, scan))
        row(name, tool, f"{run['seconds']:.2f}", run.get("passes", ""), gib(run), *ratios, off)

    show("bare scan", scan)
    show(f"**talglm** ({ours['solver']})", ours)
    show("the release", release)
    has_factors = any("[T." in coefficient for coefficient in reference["coef"])
    for peer in peers:
        tool, tolerances, settings = PEERS[peer]
        # It takes only dense dummies, which would not fit in memory.
        if tool == "dask_ml_fit" and has_factors:
            continue
        if run := job.best(tool, reference, tolerances, **settings):
            show(
                f"{peer}, tol {run['tol']:.0e}" + ", never agrees" * (distance(run, reference) > AGREEMENT),
                run,
            )
        else:
            row(name, peer, f"over {LIMIT_SECONDS}", *[""] * 5)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", default=list(MAIN))
    parser.add_argument("--path")
    parser.add_argument("--formula", help="for the peers' sake, a sum of plain columns")
    parser.add_argument("--family", default="binomial")
    parser.add_argument("--peers", nargs="*", choices=PEERS)
    given = parser.parse_args()
    peers = (
        given.peers if given.peers is not None else list(PEERS) if given.family == "binomial" else ["glum"]
    )
    machine()
    heading(*COLUMNS)
    if given.path:
        compare("given", Job(given.path, given.formula, given.family), peers)
    for name in [] if given.path else given.workloads:
        compare(name, Job.of(MAIN[name]), peers)


if __name__ == "__main__":
    main()

"""The speed targets, each as a ratio of two runs that take turns: most against the last release.

python -m benchmarks.release [--rounds 3] [ring panel random factors-x10 auto process robust smooth wide]

A time is the median of the rounds. The first round may compile, so it takes three to be rid of that.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.harness import Job, distance, gib, heading, in_turns, machine, row

LIMIT_SECONDS = 900
COLUMNS = ("job", "talglm", "against", "its run", "its time over talglm's", "target", "apart, in SE")


def cached(workload: w.Workload) -> Job:
    """The job, with its files in the page cache, so that whichever runs first is at no loss."""
    job = Job.of(workload)
    for file in Path(job.path).iterdir():
        file.read_bytes()
    return job


def talglm_run(job: Job, **options) -> Callable[[], dict]:
    return partial(job.run, "talglm_fit", limit=LIMIT_SECONDS, **options)


def show(name: str, ours: dict, rival: str, theirs: dict, target: str, clock: str = "seconds") -> None:
    def described(run: dict) -> str:
        passes = f", {run['passes']} passes" if "passes" in run else ""
        return f"{run[clock]:.2f} s{passes}, {gib(run)}"

    apart = f"{distance(theirs, ours):.1g}" if ours["rows"] == theirs["rows"] else ""
    row(name, described(ours), rival, described(theirs), f"{theirs[clock] / ours[clock]:.2f}", target, apart)


def against_release(
    name: str, workload: w.Workload, target: str, rounds: int, clock: str = "seconds", **options
) -> None:
    job = cached(workload)
    ours, theirs = in_turns(rounds, talglm_run(job, **options), partial(job.release, **options), clock=clock)
    show(name, ours, "the release", theirs, target, clock)


def ring(rounds: int) -> None:
    """The tenfold data is fitted only once."""
    job = cached(w.RING)
    peer = partial(job.run, "pyfixest_lsmr_fit", limit=LIMIT_SECONDS)
    ours, theirs = in_turns(rounds, talglm_run(job), peer)
    show("ring", ours, "pyfixest with LSMR", theirs, "1.5")
    show("ring", ours, "talglm on ring-x10", talglm_run(cached(w.RING_X10))(), "at most 15, in 2 GiB")


def auto(rounds: int) -> None:
    job = cached(w.FACTORS)
    ours, irls = in_turns(rounds, talglm_run(job), talglm_run(job, solver="irls"))
    show("factors", ours, "talglm with irls", irls, "1")


def process(rounds: int) -> None:
    for workload in (w.DENSE, w.FACTORS):
        against_release(f"{workload.name}, the whole process", workload, "1.4", rounds, "process")


PARTS: dict[str, Callable[[int], None]] = {
    "ring": ring,
    "panel": partial(against_release, "panel, absorbed", w.PANEL, "2, in 6 passes", cluster_by="user"),
    "random": partial(against_release, "panel, random", w.RANDOM_PANEL, "1.5"),
    "factors-x10": partial(against_release, "factors-x10", w.FACTORS_X10, "1.5"),
    "auto": auto,
    "process": process,
    "robust": partial(against_release, "dense, HC1", w.DENSE, "1 pass", cov="HC1"),
    "smooth": partial(against_release, "smooth", w.SMOOTH, "1.3"),
    "wide": partial(against_release, "wide", w.WIDE, "1.3"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    if not set(given.parts) <= PARTS.keys():
        parser.error(f"the parts are {', '.join(PARTS)}")
    machine()
    heading(*COLUMNS)
    for name in given.parts:
        PARTS[name](given.rounds)


if __name__ == "__main__":
    main()

"""Poisson models with 5 slopes, and 500,000 users crossed with 5,000 items."""

import sys

from benchmarks import workloads
from benchmarks.harness import Job, distance, gib, heading, machine, row


def show(job: str, tool: str, run: dict, other: dict, remark: str = "") -> None:
    ratio = f"{run['seconds'] / other['seconds']:.1f}"
    row(job, tool, f"{run['seconds']:.1f}", run.get("passes", ""), gib(run), ratio, remark)


def absorbed() -> None:
    job = Job.of(workloads.PANEL)
    ours = job.run("talglm_fit", 3, limit=600, cluster_by="user")
    show("10M, absorbed", "talglm", ours, ours)
    theirs = job.run("pyfixest_fit", limit=1200, cluster_by="user")
    errors = max(abs(theirs["se"][name] / se - 1) for name, se in ours["se"].items())
    show(
        "10M, absorbed", "pyfixest", theirs, ours, f"{distance(theirs, ours):.1g} SE apart; SEs {errors:.1g}"
    )
    tall = Job.of(workloads.PANEL_X10)
    show("100M, absorbed", "talglm", tall.run("talglm_fit", limit=3000, cluster_by="user"), ours)


def mixed() -> None:
    job = Job.of(workloads.RANDOM_PANEL)
    ours = job.run("talglm_fit", limit=600)
    for tool, run in (("talglm", ours), ("the release", job.release())):
        show("10M, random", tool, run, ours, ", ".join(f"{variance:.4f}" for variance in run["vcov"]))


if __name__ == "__main__":
    machine()
    heading("job", "tool", "seconds", "passes", "peak", "over talglm's 10M", "agreement")
    for part in (absorbed, mixed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

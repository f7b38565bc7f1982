"""The long run: `make twin`, or `PYTHONPATH=tests python -m twin FIRST DRAWS`. It goes on past failures."""

import argparse
import multiprocessing
import os
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from twin import trial

STATUSES = ["equal", "separated", "refused", "skipped", "failed"]
ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")
SEEDS_SHOWN = 12


def outcomes_of(seeds, processes):
    if processes == 1 or len(seeds) == 1:
        yield from map(trial.run, seeds)
        return
    os.environ.update(dict.fromkeys(ONE_THREAD, "1"))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(trial.run, seeds, chunksize=20)


def by_feature(outcomes):
    counts = defaultdict(Counter)
    for outcome in outcomes:
        for topic, names in outcome.features.items():
            for name in names:
                counts[topic, name][outcome.status] += 1
    rows = {feature: [counts[feature][status] for status in STATUSES] for feature in sorted(counts)}
    return pd.DataFrame(rows, STATUSES).T


def report(outcomes):
    print(by_feature(outcomes).to_string())
    for status in ("refused", "skipped", "failed"):
        seeds = defaultdict(list)
        for outcome in outcomes:
            if outcome.status == status:
                seeds[outcome.kind].append(outcome.seed)
        print(f"\n{status.capitalize()}:" if seeds else "", end="\n" * bool(seeds))
        for kind, found in sorted(seeds.items(), key=lambda item: -len(item[1])):
            print(f"{len(found):6}  {kind}  (seeds {' '.join(map(str, found[:SEEDS_SHOWN]))})")
    totals = Counter(outcome.status for outcome in outcomes)
    print(f"\n{len(outcomes):,} draws: " + ", ".join(f"{totals[each]:,} {each}" for each in STATUSES))


def main():
    parser = argparse.ArgumentParser(description="Compare talglm with its reference twin on seeded draws.")
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("draws", type=int, help="how many seeds")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    started, outcomes = time.perf_counter(), []
    for outcome in outcomes_of(
        range(arguments.first, arguments.first + arguments.draws), arguments.processes
    ):
        outcomes.append(outcome)
        if outcome.status == "failed" or arguments.draws == 1:
            print(outcome, end="\n\n", flush=True)
        if len(outcomes) % 1000 == 0:
            print(f"{len(outcomes):,} draws in {time.perf_counter() - started:.0f} s", file=sys.stderr)
    report(outcomes)
    return int(any(outcome.status == "failed" for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())

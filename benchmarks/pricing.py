"""An actuary's model: a curve, a surface, a monotone factor and a random effect. Needs R with mgcv."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.harness import Job, gib, heading, machine, row
from benchmarks.workloads import Workload

FORMULA = "claims ~ s(age) + te(long, lat) + C(bonus) + (1 | postcode)"
FOR_BAM = "claims ~ s(age) + te(long, lat) + bonus + s(postcode, bs='re')"
MONOTONE = {"C(bonus)": "increasing"}
ROWS_PER_POSTCODE = 2000
# Some steps are level and one falls, so that the constraint binds.
BONUS_EFFECTS = np.cumsum([0, 0.1, 0.05, 0, 0.1, 0, -0.03, 0.1, 0.15, 0, 0.05, 0.1])


def make(n_postcodes: int, random: np.random.Generator, rows: int) -> dict:
    """Return policies. Each postcode is one place, and some have many times as many policies as others."""
    fixed = np.random.default_rng(0)
    long, lat = fixed.uniform(2.5, 6.4, n_postcodes), fixed.uniform(49.5, 51.5, n_postcodes)
    city = np.exp(-((long - 4.4) ** 2) - 4 * (lat - 50.8) ** 2)
    by_postcode = 0.5 * city - 0.05 * long + fixed.normal(0, 0.15, n_postcodes)
    sizes = fixed.lognormal(0, 1, n_postcodes)
    postcode = random.choice(n_postcodes, rows, p=sizes / sizes.sum())
    age = np.minimum(18 + random.gamma(4, 7, rows), 95).astype(np.int8)
    bonus = np.minimum(random.geometric(0.25, rows), len(BONUS_EFFECTS)) - 1
    eta = -2.3 + np.exp((18 - age) / 8) + (age / 100) ** 4 + by_postcode[postcode] + BONUS_EFFECTS[bonus]
    return {
        "claims": random.poisson(np.exp(eta)).astype(np.int8),
        "age": age,
        "long": long[postcode],
        "lat": lat[postcode],
        "bonus": pa.array([f"B{level:02d}" for level in range(len(BONUS_EFFECTS))]).take(bonus),
        "postcode": pa.array([f"P{level:04d}" for level in range(n_postcodes)]).take(postcode),
    }


def job_for(n_postcodes: int) -> Job:
    rows = ROWS_PER_POSTCODE * n_postcodes
    return Job.of(
        Workload(f"pricing-{n_postcodes}", rows, partial(make, n_postcodes), "poisson", formula=FORMULA)
    )


def report(n_postcodes: int, tool: str, run: dict, ratio: str = "") -> None:
    size = f"{ROWS_PER_POSTCODE * n_postcodes:,}", f"{n_postcodes:,}"
    row(*size, tool, f"{run['seconds']:.1f}", run.get("passes", ""), gib(run), f"{run['vcov'][0]:.5f}", ratio)


def at_full_size(n_postcodes: int = 5000) -> None:
    job = job_for(n_postcodes)
    report(n_postcodes, "talglm", job.run("talglm_fit", repeats=3))
    report(n_postcodes, "talglm, monotone", job.run("talglm_fit", repeats=3, monotone=MONOTONE))


def against_bam(n_postcodes: int) -> None:
    """Compare on fewer postcodes, since bam's time grows with the cube of their number."""
    job = job_for(n_postcodes)
    ours, theirs = job.run("talglm_fit", repeats=3), replace(job, formula=FOR_BAM).run("bam_fit", limit=900)
    report(n_postcodes, "talglm", ours)
    report(n_postcodes, "bam(discrete=TRUE)", theirs, f"{theirs['seconds'] / ours['seconds']:.0f}")


if __name__ == "__main__":
    machine()
    heading("rows", "postcodes", "tool", "seconds", "passes", "peak", "variance of 0.0225", "× talglm")
    at_full_size()
    for count in (500, 1500):
        against_bam(count)

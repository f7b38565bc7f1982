"""A logistic model on 20M rows, with a million users and 10,000 items."""

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.harness import Job, gib, heading, machine, row

USERS, ITEMS = 1_000_000, 10_000
TRUTH = pd.DataFrame(
    [
        ("user", "Intercept", None, 0.5),
        ("user", "x", None, 0.2),
        ("user", "Intercept", "x", 0.1),
        ("item", "Intercept", None, 0.3),
    ],
    columns=["grp", "var1", "var2", "vcov"],
)


def make(random: np.random.Generator, rows: int) -> dict:
    fixed = np.random.default_rng(0)
    users = fixed.multivariate_normal([0, 0], [[0.5, 0.1], [0.1, 0.2]], USERS)
    items = fixed.normal(0, 0.3**0.5, ITEMS)
    user = random.integers(USERS, size=rows)
    item = random.integers(ITEMS, size=rows)
    x = random.normal(size=rows)
    eta = -0.5 + 0.4 * x + users[user, 0] + users[user, 1] * x + items[item]
    return {"y": workloads.response("binomial", eta, random), "x": x, "user": user, "item": item}


if __name__ == "__main__":
    job = Job.of(workloads.Workload("mixed", 20_000_000, make, formula="y ~ x + (1 + x | user) + (1 | item)"))
    TRUTH.to_csv(given := workloads.FOLDER / "mixed-covariances.csv")
    machine()
    heading("covariances", "seconds", "passes", "peak", "estimates of 0.5, 0.2, 0.1 and 0.3")
    variants = {"given": {"random_cov": str(given)}, "estimated": {}, "estimated, nagq=1": {"nagq": 1}}
    seconds = {}
    for name, options in variants.items():
        run = job.run("talglm_fit", limit=3000, **options)
        seconds[name] = run["seconds"]
        estimates = "" if name == "given" else ", ".join(f"{v:.3f}" for v in run["vcov"])
        row(name, f"{run['seconds']:.0f}", run["passes"], gib(run), estimates)
    ratio = seconds["estimated, nagq=1"] / seconds["estimated"]
    print(f"\nnagq=1 takes {ratio:.2f} times as long as nagq=0. The target is at most 2.")

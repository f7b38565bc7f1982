"""Small mixed models, most of them singular, against lme4. Needs R with lme4, lmerTest and jsonlite.

python -m benchmarks.lme4 [COUNT [FIRST_SEED]]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import talglm
from benchmarks.lme4_answers import with_lme4

FOLDER = Path("scratch/lme4")
MOST_SHORTFALL = {"gaussian": 0.01, "binomial": 0.05, "poisson": 0.05}
MOST_SECONDS = 2.0
TERMS = (
    "x + (x | g)",
    "t + (t | g)",
    "a + (a | g)",
    "x + t + (x + t | g)",
    "x + b + (x || g)",
    "x + (x | g) + (1 | h)",
    "x + b + (1 | g) + (1 | h)",
    "x + (x | g) + (x | h)",
    "b + x + (1 | g / k)",
    "a + x + (0 + a | g) + (0 + x | g)",
    "b * t + (t | g)",
)
IN_R = """
suppressMessages(library(lmerTest))
for (path in commandArgs(TRUE)) {
  case <- jsonlite::fromJSON(path)
  d <- read.csv(sub("json$", "csv", path), stringsAsFactors = TRUE)
  f <- as.formula(case$formula)
  try(silent = TRUE, suppressWarnings(suppressMessages({
    m <- if (case$family == "gaussian") lmer(f, d, weights = w) else glmer(f, d, case$family, nAGQ = 0)
    table <- coef(summary(m))
    case$lme4 <- list(loglik = c(logLik(m)), aic = AIC(m), singular = isSingular(m),
                      coef = unname(table[, 1]), se = unname(table[, 2]), p = unname(table[, ncol(table)]))
  })))
  jsonlite::write_json(case, path, auto_unbox = TRUE, digits = 10)
}
"""


def simulated(seed):
    """Few groups, often of unequal size, whose true covariances are often zero or of rank one."""
    random = np.random.default_rng(seed)
    family = random.choice(["gaussian", "gaussian", "binomial", "poisson"])
    levels, size = random.integers(5, 25), random.integers(5, 14) + 6 * (family == "binomial")
    sizes = np.full(levels, size) if random.random() < 0.4 else 2 + random.geometric(1 / size, levels)
    g = np.repeat(np.arange(levels), sizes)
    n = len(g)
    rows = pd.DataFrame(
        {
            "g": g,
            "h": random.integers(random.integers(3, 10), size=n),
            "k": random.integers(2, size=n),
            "a": random.choice(list("pqr"), n),
            "b": np.where(g % 2, "u", "v"),
            "x": random.normal(size=n).round(3),
            "t": random.integers(8, 15, n),
            "w": random.uniform(0.5, 3, n).round(2) if seed % 5 == 0 and family == "gaussian" else 1.0,
        }
    )
    scale = random.choice([0.0, 0.2, 0.6, 1.0, 5.0 if family == "gaussian" else 0.4], 5)
    u, v = random.normal(size=(2, levels))
    v = u if random.random() < 0.4 else v
    eta = 0.3 + 0.4 * rows.x + scale[0] * u[g] + scale[1] * v[g] * rows.x / 2
    eta += scale[2] * v[g] * (rows.t - 11) / 6 + scale[3] * u[g] * (rows.a == "q") / 2
    eta += scale[4] * random.normal(size=10)[rows.h] / 2
    y = {
        "gaussian": lambda: (eta + random.normal(size=n)).round(3),
        "binomial": lambda: random.binomial(1, special.expit(eta)),
        "poisson": lambda: random.poisson(np.exp(np.minimum(eta, 6))),
    }[family]()
    return rows.assign(y=y), {"formula": f"y ~ {TERMS[seed % len(TERMS)]}", "family": str(family)}


def compared(seed, case):
    rows, started = pd.read_csv(FOLDER / f"{seed}.csv"), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = talglm.fit(case["formula"], rows, family=case["family"], weights="w")
    return {
        "seed": seed,
        "family": case["family"],
        "formula": case["formula"],
        "singular": case["lme4"]["singular"],
        "converged": model.converged,
        "shortfall": case["lme4"]["loglik"] - model.loglik,
        "passes": model.n_passes,
        "seconds": time.perf_counter() - started,
    }


def main(count=200, first=0):
    cases = with_lme4(range(first, first + count), simulated, IN_R, FOLDER)
    table = pd.DataFrame([compared(*each) for each in cases.items()])
    summary = table.groupby("family").agg(
        models=("seed", "size"),
        singular=("singular", "sum"),
        worst_shortfall=("shortfall", "max"),
        better_than_lme4=("shortfall", lambda shortfall: (shortfall < -0.01).sum()),
        median_passes=("passes", "median"),
        most_passes=("passes", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
    is_met = table.converged & (table.shortfall <= table.family.map(MOST_SHORTFALL))
    missed = table[~is_met | (table.seconds > MOST_SECONDS)]
    print(summary.to_string(), missed.to_string() if len(missed) else "No model missed a target.", sep="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

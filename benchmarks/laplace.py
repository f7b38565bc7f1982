"""Variances of nested and crossed groups against `glmer(nAGQ = 0)`. Needs R with lme4 and jsonlite.

python -m benchmarks.laplace [COUNT [FIRST_SEED]]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import talglm
from benchmarks.lme4_answers import with_lme4

FOLDER = Path("scratch/laplace")
FAMILIES = ("trials", "poisson", "binary", "probit", "negative-binomial")
TERMS = (
    "(1 | site) + (1 | nest)",
    "(1 | region) + (1 | site) + (1 | nest)",
    "(1 | site) + (1 | nest) + (1 | row)",
    "(1 | site) + (1 | item)",
    "(1 | nest) + (1 | visitor)",
    "(1 | site) + (1 | nest) + (1 | item)",
    "(x | site) + (1 | nest)",
    "(x | site) + (x | item)",
)
TRIALS, THETA = 8, 3
LEAST_VARIANCE = 0.1  # gaps in smaller variances are measured against this
IN_R = f"""
suppressMessages(library(lme4))
families <- list(trials = binomial(), poisson = poisson(), binary = binomial(), probit = binomial("probit"),
                 `negative-binomial` = MASS::negative.binomial({THETA}))
control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
for (path in commandArgs(TRUE)) {{
  case <- jsonlite::fromJSON(path)
  d <- read.csv(sub("json$", "csv", path))
  try(silent = TRUE, suppressWarnings(suppressMessages({{
    m <- glmer(as.formula(case$formula), d, families[[case$family]], control, nAGQ = 0)
    case$lme4 <- list(loglik = c(logLik(m)), cov = as.data.frame(VarCorr(m)))
  }})))
  jsonlite::write_json(case, path, auto_unbox = TRUE, digits = 10)
}}
"""


def simulated(seed):
    """Return rows in nests, sites and regions. Items cross the sites, and visitors keep to two or three."""
    random = np.random.default_rng(seed)
    family, terms = FAMILIES[seed % len(FAMILIES)], TERMS[seed % len(TERMS)]
    is_binary = family in ("binary", "probit")
    sizes = random.integers(2, 7, random.integers(50, 90)) + 3 * is_binary
    nest = np.repeat(np.arange(len(sizes)), sizes)
    n, site = len(nest), nest // random.integers(2, 5)
    groups = {
        "region": site // 3,
        "site": site,
        "nest": nest,
        "row": np.arange(n),
        "item": random.integers(random.integers(10, 40), size=n),
        "visitor": site + random.integers(3, size=n),
    }
    x, spread = random.normal(size=n).round(3), random.choice([0.5, 1.0, 1.4]) * (0.6 if is_binary else 1)
    eta = 0.3 * x
    for name, levels in groups.items():
        effects = spread * random.uniform(0.5, 1) * random.normal(size=(2, n))[:, levels]
        eta += (f"| {name})" in terms) * effects[0] + (f"(x | {name})" in terms) * effects[1] * x / 2
    mean = np.exp(np.minimum(eta, 7))
    y = {
        "trials": lambda: random.binomial(TRIALS, special.expit(eta)),
        "poisson": lambda: random.poisson(mean),
        "binary": lambda: random.binomial(1, special.expit(eta)),
        "probit": lambda: random.binomial(1, special.ndtr(eta)),
        "negative-binomial": lambda: random.poisson(random.gamma(THETA, mean / THETA)),
    }[family]()
    response = f"cbind(y, {TRIALS} - y)" if family == "trials" else "y"
    return pd.DataFrame({"y": y, "x": x, **groups}), {
        "formula": f"{response} ~ x + {terms}",
        "family": family,
    }


def options_of(family):
    """Return talglm's options for one of `FAMILIES`."""
    if family == "negative-binomial":
        return {"family": talglm.families.NegativeBinomial(THETA)}
    if family == "probit":
        return {"family": "binomial", "link": "probit"}
    return {"family": "poisson" if family == "poisson" else "binomial"}


def variances_in(table):
    """Return the variances in a table like VarCorr's, by group and effect."""
    table = table.reindex(columns=["grp", "var1", "var2", "vcov"]).replace("(Intercept)", "Intercept")
    return table[table.var2.isna()].set_index(["grp", "var1"]).vcov


def compared(seed, case):
    rows = pd.read_csv(FOLDER / f"{seed}.csv")
    with warnings.catch_warnings(action="ignore"):
        model = talglm.fit(case["formula"], rows, **options_of(case["family"]))
    ours, theirs = variances_in(model.random_cov), variances_in(pd.DataFrame(case["lme4"]["cov"]))
    return {
        "seed": seed,
        "family": case["family"],
        "formula": case["formula"],
        "converged": model.converged,
        "shortfall": case["lme4"]["loglik"] - model.loglik,
        "gap": ((ours - theirs).abs() / theirs.clip(LEAST_VARIANCE)).max(),
        "passes": model.n_passes,
    }


def main(count=160, first=0):
    cases = with_lme4(range(first, first + count), simulated, IN_R, FOLDER)
    table = pd.DataFrame([compared(*each) for each in cases.items()])
    summary = table.groupby("family").agg(
        models=("seed", "size"),
        converged=("converged", "sum"),
        worst_shortfall=("shortfall", "max"),
        median_gap=("gap", "median"),
        worst_gap=("gap", "max"),
        mean_passes=("passes", "mean"),
        most_passes=("passes", "max"),
    )
    print(summary.to_string(), table.nlargest(8, "gap").to_string(), sep="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Nested and crossed groups against `glmer`, with `nAGQ` 0 and 1. Needs R with lme4 and jsonlite.

python -m benchmarks.laplace [COUNT [FIRST_SEED]]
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

FOLDER = Path("scratch/glmer")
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
    case$lme4 <- lapply(0:1, function(nagq) {{
      m <- glmer(as.formula(case$formula), d, families[[case$family]], control, nAGQ = nagq)
      se <- sqrt(diag(as.matrix(vcov(m))))
      list(loglik = c(logLik(m)), cov = as.data.frame(VarCorr(m)), coef = unname(fixef(m)), se = unname(se))
    }})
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


def compared(seed, case, nagq):
    """Return how far talglm's fit is from lme4's, and what it cost."""
    rows, lme4 = pd.read_csv(FOLDER / f"{seed}.csv"), case["lme4"][nagq]
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = talglm.fit(case["formula"], rows, nagq=nagq, **options_of(case["family"]))
    seconds = time.process_time() - start
    ours, theirs = variances_in(model.random_cov), variances_in(pd.DataFrame(lme4["cov"]))
    return {
        "seed": seed,
        "nagq": nagq,
        "family": case["family"],
        "formula": case["formula"],
        "converged": model.converged,
        "shortfall": lme4["loglik"] - model.loglik,
        "gap": ((ours - theirs).abs() / theirs.clip(LEAST_VARIANCE)).max(),
        "coef_gap": ((model.coef - lme4["coef"]) / lme4["se"]).abs().max(),
        "se_gap": (model.se / lme4["se"] - 1).abs().max(),
        "passes": model.n_passes,
        "seconds": seconds,
    }


def main(count=160, first=0):
    cases = with_lme4(range(first, first + count), simulated, IN_R, FOLDER)
    table = pd.DataFrame([compared(*each, nagq) for each in cases.items() for nagq in (0, 1)])
    summary = table.groupby(["nagq", "family"]).agg(
        models=("seed", "size"),
        converged=("converged", "sum"),
        worst_shortfall=("shortfall", "max"),
        worst_gap=("gap", "max"),
        worst_coef_gap=("coef_gap", "max"),
        median_se_gap=("se_gap", "median"),
        worst_se_gap=("se_gap", "max"),
        mean_passes=("passes", "mean"),
        most_passes=("passes", "max"),
        seconds=("seconds", "sum"),
    )
    worst = (table.nlargest(6, column).to_string() for column in ("gap", "se_gap"))
    print(summary.to_string(), *worst, sep="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

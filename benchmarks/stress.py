"""Seeded hard fits with the sampling forced on, each against plain Newton steps taken to rounding error.

python -m benchmarks.stress [how many] [first seed] [classical, HC1, or by default both]
"""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import dask
import numpy as np
import pandas as pd
from scipy import special

import talglm
from benchmarks.harness import heading, row

KINDS = (
    "plain", "heavy tails", "rare levels", "rare events", "skewed weights", "sorted", "drifting",
    "near-collinear", "decisive last rows", "far along a collinearity", "rare dummy", "outlying responses",
)  # fmt: skip
FAMILIES = (
    ("binomial", "logit"), ("poisson", "log"), ("binomial", "probit"), ("gamma", "log"),
    ("binomial", "cloglog"), ("negative-binomial", "log"), ("gamma", "inverse"), ("poisson", "sqrt"),
    ("gaussian", "log"), ("ordinal", "logit"), ("multinomial", "logit"),
)  # fmt: skip
TOLS = (0.001, 0.01, 0.02, 0.05, 0.1)  # the larger ones let so few rows end a fit in one pass


def predictors(kind: str, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """With the true linear predictor."""
    n, p = int(random.integers(30_000, 50_000)), int(random.integers(2, 9))
    x = random.standard_t(random.choice([1.5, 2, 3]), (n, p)) if kind == "heavy tails" else None
    x = random.standard_normal((n, p)) if x is None else x
    slopes, last = random.normal(0, 0.6 / np.sqrt(p), p), np.s_[-int(random.integers(1, 12)) :]
    if kind in ("near-collinear", "far along a collinearity"):
        x[:, 1] = x[:, 0] + 10 ** random.uniform(-4, -1.5) * x[:, 1]
    if kind == "drifting":
        x[:, 0] += np.linspace(-2, 2, n)
    eta = np.clip(x @ slopes, -4, 4)
    if kind == "far along a collinearity":
        x[last, 1] += random.normal(0, 1, n)[last]
    elif kind == "decisive last rows":
        x[last, 0] = 10 ** random.uniform(1, 2.5) * random.choice([-1, 1], n)[last]
    elif kind == "rare dummy":
        x[:, 0] = random.random(n) < random.uniform(10, 200) / n
        eta += random.normal(0, 1) * x[:, 0]
    elif kind == "drifting":
        eta += np.linspace(-1, 1, n) * x[:, 1] / 3
    rows = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])
    if kind == "rare levels" or random.random() < 0.2:
        shares = random.permutation(np.arange(1.0, 21) ** (-2.5 if kind == "rare levels" else -0.5))
        levels = random.choice(20, n, p=shares / shares.sum())
        rows["g"], eta = [f"g{level:02}" for level in levels], eta + random.normal(0, 0.3, 20)[levels]
    return rows, eta - (random.uniform(4, 6.5) if kind == "rare events" else 0.0)


def response(family: str, link: str, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
    mean = {"inverse": 1 / (12 + eta), "sqrt": (12 + eta) ** 2 / 16}.get(link, np.exp(eta))
    if family == "binomial":
        return 1.0 * (random.random(len(eta)) < special.expit(eta))
    if family in ("ordinal", "multinomial"):
        return np.digitize(eta + random.logistic(size=len(eta)), [-0.5, 1.0])
    if family == "gaussian":
        return mean + mean.mean() * random.standard_normal(len(eta)) / 2
    mixed = mean * random.gamma(shape := random.choice([0.7, 3, 30]), 1 / shape, len(eta))
    return mixed if family == "gamma" else random.poisson(mean if family == "poisson" else mixed)


def made_for_robust_errors(rows: pd.DataFrame, options: dict, random: np.random.Generator) -> None:
    """Changes a case so that its robust errors may be far from the classical ones, either way."""
    if getattr(options.get("penalty"), "l1_ratio", 0):  # a lasso has no standard errors
        del options["penalty"]
    y, x = rows.y.to_numpy(float), rows.x0.to_numpy(float)
    change = random.choice(["none", "least squares", "small noise", "frequencies"])
    if change == "least squares":  # with heavy tails, and a variance that follows a column
        noise = random.standard_t(random.choice([2, 5, 30]), len(y)) * np.abs(x) ** random.choice([0, 1])
        rows["y"] = x + noise * 10 ** random.uniform(-4, 2)
        options.update(family="gaussian", link="identity")
    elif change == "small noise" and options["family"] == "poisson":
        eta = np.clip(x / 4, -4, 4)
        mean = np.exp(3 + eta) if options["link"] == "log" else (12 + eta) ** 2
        rows["y"] = mean * random.lognormal(0, 10 ** random.uniform(-4, -1), len(y))
    elif change == "frequencies":
        rows["f"], options["freq_weights"] = random.geometric(0.3, len(y)), "f"


def case(seed: int, cov: str = "classical") -> tuple[str, pd.DataFrame, dict]:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    family, link = FAMILIES[seed % len(FAMILIES)]
    rows, eta = predictors(kind, random)
    y, options = response(family, link, eta, random), {"family": family, "link": link}
    if kind == "outlying responses" and family in ("poisson", "gamma", "gaussian", "negative-binomial"):
        y[random.integers(len(y), size=5)] *= 100
    rows["y"] = y
    if kind == "skewed weights":
        rows["w"], options["weights"] = random.lognormal(0, random.uniform(1, 2.5), len(y)), "w"
    if random.random() < 0.15 and family != "negative-binomial":
        options["penalty"] = talglm.ElasticNet(10 ** random.uniform(-5, -3), random.choice([0.0, 0.5]))
    if kind == "sorted":
        rows = rows.sort_values(random.choice(["y", "x0"]), kind="stable")
    if cov != "classical":
        made_for_robust_errors(rows, options, random)
    return kind, rows, options | {"seed": seed, "cov": cov}


@contextlib.contextmanager
def sampling_forced(fewest_rows: int = 1000) -> Iterator[None]:
    """Treats small data as tall data is treated, and keeps few of its rows."""
    with (
        mock.patch("talglm.engine.dataset._SMALL_JOB", 0),
        mock.patch("talglm.engine.pilot_sample._SHARE", 1 / 16),
        mock.patch("talglm.optimize.first_pass.budget._FEWEST_ROWS", fewest_rows),
    ):
        yield


def compare(seed: int, cov: str = "classical") -> dict:
    """The errors of one fit, in units of its `tol`."""
    kind, rows, options = case(seed, cov)
    tol = TOLS[seed % len(TOLS)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(), sampling_forced():
        warnings.simplefilter("ignore", UserWarning)
        rows.to_parquet(path := f"{folder}/rows.parquet", index=False, row_group_size=len(rows) // 16 + 1)
        with dask.config.set(scheduler="synchronous"):
            model = talglm.fit("y ~ .", talglm.read_parquet(path, chunk_bytes=1), tol=tol, **options)
            exact = talglm.fit("y ~ .", path, solver="newton", tol=1e-7, **options)
            has_errors = not getattr(options.get("penalty"), "l1_ratio", 0)  # or else those of the plain fit
            se = exact.se if has_errors else talglm.fit("y ~ .", path, **options | {"penalty": None}).se
    finite = np.isfinite(se)
    return {
        "seed": seed,
        "kind": kind,
        "is_comparable": exact.converged,
        "converged": model.converged and (not has_errors or finite.equals(np.isfinite(model.se))),
        "passes": model.n_passes,
        "by_sample": bool((model.history.sampling_error <= tol).any()),
        "coefficients": ((model.coef - exact.coef) / se)[finite].abs().max() / tol,
        "errors": (model.se / se - 1)[finite].abs().max() / tol if has_errors else 0.0,
        "deviance": abs(model.deviance / exact.deviance - 1),
        "null deviance": abs(model.null_deviance / exact.null_deviance - 1),
    }


def main(count: int = 1056, first: int = 0, cov: str = "classical") -> pd.DataFrame:
    with ProcessPoolExecutor() as pool:
        fits = pd.DataFrame(pool.map(partial(compare, cov=cov), range(first, first + count), chunksize=8))
    print(f"Plain Newton steps did not converge on {(~fits.is_comparable).sum()}, which are left out.")
    fits = fits[fits.is_comparable]
    heading("data", "fits", "ended by the sample", "in one pass", "worst coefficient", "worst standard error")
    for kind, some in [*fits.groupby("kind", sort=False), ("all", fits)]:
        worst = (f"{some[name].max():.2f} tol" for name in ("coefficients", "errors"))
        row(kind, len(some), some.by_sample.sum(), (some.passes == 1).sum(), *worst)
    if len(failed := fits[~fits.converged | ~(fits[["coefficients", "errors"]] <= 2).all(axis=1)]):
        print(failed.to_string())
    return fits


if __name__ == "__main__":
    for kind in sys.argv[3:] or ["classical", "HC1"]:
        print(f"With {kind} standard errors.")
        main(*map(int, sys.argv[1:3]), cov=kind)

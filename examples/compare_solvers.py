"""The experiment of Erdogdu's Newton-Stein paper: error against passes and time, on spiked Gaussian data.

python examples/compare_solvers.py FOLDER [--rows N] [--features P]

Every solver starts from zero, with no pilot fit, and reads from memory. The error is the distance
from the optimum in standard errors, taken from the objective. Needs the extra `plot`.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyarrow as pa

import talglm
from talglm.solvers import NewtonStein

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--rows", type=int, default=500_000)
parser.add_argument("--features", type=int, default=300)
given = parser.parse_args()
PASSES, FLOOR = 40, 1e-2


def spiked(rank: int, family: str) -> pa.Table:
    """The covariance has `rank` eigenvalues between 20 and 100, and the others are 1."""
    random = np.random.default_rng(rank)
    axes = np.linalg.qr(random.normal(size=(given.features, rank)))[0]
    x = random.standard_normal((given.features, given.rows))
    x += (axes * (np.sqrt(np.linspace(100, 20, rank)) - 1)) @ (axes.T @ x)
    eta = random.normal(size=given.features) @ x
    noise = random.logistic(size=given.rows) if family == "binomial" else random.normal(size=given.rows)
    y = 1.5 * eta / eta.std() + noise
    return pa.table(
        {f"x{j}": column for j, column in enumerate(x)} | {"y": y > 0 if family == "binomial" else y}
    )


def errors(data: pa.Table, family: str, solver: object, best: talglm.Model) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since the start, and the error of the best point so far, after each pass."""
    options = {"solver": solver, "start": 0 * best.coef, "tol": 1e-6, "max_passes": PASSES + 1}
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=talglm.ConvergenceWarning):
        model = talglm.fit("y ~ .", data, family=family, progress=False, **options)
    history = model.history
    overhead = time.perf_counter() - started - history.seconds.sum()  # mostly the sample's covariance
    seconds = overhead + history.seconds.cumsum()[history.is_pass].to_numpy()
    # Each pass evaluates the point that the one before it led to.
    losses = np.fmin.accumulate([*history.objective[history.is_pass], model.deviance / 2])[1:]
    return seconds[:PASSES], np.sqrt(np.maximum(2 * losses - best.deviance, 0) / best.dispersion)[:PASSES]


figure, panels = plt.subplots(2, 4, figsize=(13, 6), sharey=True, layout="constrained")
for (family, rank), (by_pass, by_time) in zip(
    itertools.product(("binomial", "gaussian"), (3, 20)), panels.T, strict=True
):
    data = spiked(rank, family)
    title = f"{'Logistic' if family == 'binomial' else 'Least squares'}, rank {rank}"
    best = talglm.fit("y ~ .", data, family=family, tol=1e-8, progress=False)
    solvers = {
        "Newton-Stein, as in the paper": NewtonStein(rank=rank, secant=False),
        "Newton-Stein, rank and secant": NewtonStein(rank=rank),
        "Newton-Stein, default": NewtonStein(),
        "Newton": "newton",
        "BFGS": "bfgs",
        "L-BFGS": "lbfgs",
        "Gradient descent": "gradient-descent",
    }
    for name, solver in solvers.items():
        seconds, error = errors(data, family, solver, best)
        shown = np.argmax(error <= FLOOR) + 1 if (error <= FLOOR).any() else len(error)
        by_pass.semilogy(np.arange(1, shown + 1), np.maximum(error[:shown], FLOOR), ".-", label=name)
        by_time.semilogy(seconds[:shown], np.maximum(error[:shown], FLOOR), ".-")
        print(
            f"{title:<24}{name:<32}{shown:>3} passes {seconds[shown - 1]:6.1f} s   error "
            f"{max(error[shown - 1], FLOOR):.1g}"
        )
    by_pass.set(title=title, xlabel="Passes")
    by_time.set(xlabel="Seconds")
for panel in panels[:, 0]:
    panel.set_ylabel("Error, in standard errors")
figure.legend(
    *panels[0, 0].get_legend_handles_labels(),
    loc="outside lower center",
    ncols=7,
    frameon=False,
    fontsize="small",
)
given.folder.mkdir(parents=True, exist_ok=True)
figure.savefig(given.folder / "solvers.png", dpi=90)

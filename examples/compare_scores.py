"""The experiment of Lange's RandIWLS poster: the influence scores, on rows with light and heavy tails.

python examples/compare_scores.py FOLDER [--rows N] [--repeats K]

Each fit draws 1% of the rows at each step, and the sample does not grow. Needs the extra `plot`.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import talglm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--rows", type=int, default=100_000)
parser.add_argument("--repeats", type=int, default=20)
given = parser.parse_args()
SCORES, FEATURES = ("uniform", "leverage", "weighted", "weighted-squared", "working"), 10

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained")
for (name, degrees), panel in zip({"Gaussian": None, "t₃": 3, "t₁": 1}.items(), panels, strict=True):
    random = np.random.default_rng(0)
    x = random.normal(size=(given.rows, FEATURES))
    if degrees:
        x /= np.sqrt(random.chisquare(degrees, (given.rows, 1)) / degrees)
    y = random.logistic(size=given.rows) < x @ np.linspace(-0.5, 0.5, FEATURES)
    exact, errors = talglm.fit_arrays(x, y, family="binomial", progress=False).coef, {}
    for scores in SCORES:
        solver = talglm.solvers.RandIWLS(scores, sample_size=max(given.rows // 100, 200), grow=1)
        with warnings.catch_warnings(action="ignore", category=talglm.ConvergenceWarning):
            options = {"family": "binomial", "solver": solver, "max_passes": 30, "progress": False}
            fits = [talglm.fit_arrays(x, y, seed=seed, **options) for seed in range(given.repeats)]
        errors[scores] = [np.linalg.norm(fit.coef - exact) / np.linalg.norm(exact) for fit in fits]
        failed, passes = sum(not fit.converged for fit in fits), np.median([fit.n_passes for fit in fits])
        print(
            f"{name:<10}{scores:<18}median error {np.median(errors[scores]):.3f}, {passes:.0f} passes, "
            f"{failed} failed"
        )
    panel.boxplot(errors.values(), tick_labels=SCORES, orientation="horizontal")
    panel.set(title=f"{name} rows", xscale="log", xlabel="Relative distance from the exact estimate")
given.folder.mkdir(parents=True, exist_ok=True)
figure.savefig(given.folder / "scores.png", dpi=90)

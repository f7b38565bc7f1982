"""Draws a penalty whose strength matters, whatever the units of the data."""

import numpy as np
import pandas as pd

from twin.reference.fit import set_up, spreads
from twin.reference.spec import ElasticNet, Quadratic

L1_RATIOS = {"ridge": 0.0, "elastic net": 0.5, "lasso": 1.0}


def draw_penalty(dice, kind, spec, data):
    """Return a penalty that is scaled by the gradient and curvature of one slope at the null model."""
    setup = set_up(spec, data)
    problem, is_slope = setup.problem, setup.has_role("slope")
    eta = problem.family.start(problem.y, problem.weights) + problem.offsets - problem.offsets.mean()
    curvature = np.average(problem.family.derivatives(problem.y, eta)[2][:, 0, 0], weights=problem.weights)
    spread = spreads(problem.predictors, problem.weights)[is_slope]
    if kind == "quadratic":
        names = [each.name for each in setup.parameters if each.role == "slope"]
        return quadratic(dice, names, spread * np.sqrt(curvature * problem.weights.sum()))
    standardize = dice.chance(0.5)
    unit = 1.0 if standardize else dice.pick(*spread, 1.0)
    if kind == "ridge":
        alpha = dice.pick(1e-3, 0.05, 1) * curvature * unit**2
    else:
        noise = np.average(problem.family.deviance(problem.y, eta), weights=problem.weights)
        alpha = dice.pick(1e-3, 0.02, 0.1) * np.sqrt(curvature * noise) * unit
    return ElasticNet(float(f"{alpha:.3g}"), L1_RATIOS[kind], standardize)


def quadratic(dice, names, scales):
    """Return a full matrix on up to three of the slopes."""
    chosen = dice.some(range(len(names)), 3)
    root = dice.random.normal(0, 0.2, (len(chosen) + 2, len(chosen))) * scales[chosen]
    labels = [names[j] for j in chosen]
    return Quadratic(pd.DataFrame(root.T @ root, labels, labels))

"""Checks of a path on its default grid: where it starts, its coefficients, and its scores."""

from dataclasses import replace

import numpy as np

import talglm
from twin.checks.estimates import distance_from
from twin.checks.pair import assert_close, require
from twin.drawing import calls
from twin.reference import paths
from twin.reference.fit import solve

COEF_ERROR = 0.02  # the manual's bound, in standard errors
SCORE_ERROR = 0.02  # and its bound on a fold's deviance D, as a share of √(D × dispersion)


def check_path(pair):
    spec, penalty = pair.spec, pair.spec.penalty
    options = calls.options_of(replace(spec, penalty=None))
    options |= {"l1_ratio": penalty.l1_ratio, "standardize": penalty.standardize, "factors": penalty.factors}
    alphas = 5 if pair.dice.chance(0.5) else [10 * penalty.alpha, penalty.alpha, penalty.alpha / 3]
    path = talglm.fit_path(spec.formula, pair.data, alphas=alphas, folds="fold", **options)
    scores = path.scores["mean_deviance"]
    require(path.best_alpha == scores.idxmin(), "best_alpha", str(path.scores))
    near_best = scores <= scores.min() + path.scores["se"][path.best_alpha]
    require(path.one_se_alpha == scores.index[near_best].max(), "one_se_alpha", str(path.scores))
    if alphas == 5 and penalty.l1_ratio > 0 and not spec.is_constrained:
        check_first_strength(pair.twin, scores.index[0])
    if pair.twin.family.is_convex:  # otherwise each training set may have another local optimum
        check_one_strength(pair, path)


def check_one_strength(pair, path):
    alpha = pair.dice.pick(path.best_alpha, *path.scores.index[:3])
    twin = solve(paths.at_strength(pair.twin, alpha))
    distance = distance_from(twin, path.coef.loc[alpha])
    require(
        distance <= 2 * COEF_ERROR * np.sqrt(len(twin.gamma)), "path's coef", f"{distance:.3g} at {alpha}"
    )
    deviances, weights = paths.held_out_deviances(twin, alpha, twin.rows.frame["fold"].to_numpy())
    noise = deviances.sum() / twin.n_obs if twin.family.has_dispersion else 1
    slack = 2 * SCORE_ERROR * np.sqrt(deviances * noise).sum() / weights.sum()
    found = path.scores.loc[alpha, ["mean_deviance", "se"]]
    assert_close("path's scores", found, paths.score(deviances, weights), slack)


def check_first_strength(setup, alpha):
    """Require the grid to start at the least strength at which all slopes are zero."""
    for share, has_slopes in ((1.01, False), (0.99, True)):
        twin = solve(paths.at_strength(setup, share * alpha))
        require(
            twin.coef[twin.problem.lasso[twin.is_reported] > 0].any() == has_slopes,
            "first alpha",
            f"{alpha}\n{twin.coef}",
        )

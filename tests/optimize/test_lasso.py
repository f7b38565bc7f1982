"""Weak lassos on dependent columns, against least-angle regression and the conditions for an optimum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import LassoLars

import talglm
from talglm.optimize.linalg.lasso import lasso_step

RESIDUALS = {
    "binomial": lambda eta, y: special.expit(eta) - y,
    "poisson": lambda eta, y: np.exp(eta) - y,
    "gamma": lambda eta, y: 1 - y * np.exp(-eta),
}


def violation(gradient, slopes, alpha):
    """The most by which a condition for the optimum fails, as a share of the strength."""
    failures = np.where(slopes == 0, np.abs(gradient) - alpha, np.abs(gradient + alpha * np.sign(slopes)))
    return failures.max() / alpha


def columns(kind, random):
    x = random.normal(size=(25, 60) if kind == "wide" else (60, 12))
    if kind == "correlated":
        return 0.02 * x + random.normal(size=(len(x), 1))
    if kind == "dependent":
        return np.column_stack([x, x[:, 0], x[:, 1] + x[:, 2]])
    return x


@pytest.mark.parametrize("kind", ["wide", "correlated", "dependent"])
def test_a_step_is_optimal_from_any_start(kind):
    for seed in range(15):
        random = np.random.default_rng(seed)
        x, alpha = columns(kind, random), 10 ** random.uniform(-5, 1)
        y, start = x[:, 0] + random.normal(size=len(x)), random.normal(size=x.shape[1]) * (seed % 2)
        strength, frozen = np.full(len(start), alpha), np.zeros(len(start), bool)
        slopes = start + lasso_step(x.T @ x, x.T @ (x @ start - y), start, strength, frozen)
        assert violation(x.T @ (x @ slopes - y), slopes, alpha) < 1e-5


@pytest.mark.parametrize("alpha", [1e-3, 1e-5])
def test_more_columns_than_rows_agree_with_least_angle_regression(alpha):
    random = np.random.default_rng(4)
    x = columns("wide", random)
    y = x[:, 3] - x[:, 7] + random.normal(size=len(x))
    model = talglm.fit_arrays(x, y, penalty=talglm.ElasticNet(alpha, 1))
    assert_allclose(model.coef[1:], LassoLars(alpha=alpha).fit(x, y).coef_, atol=1e-6)


@pytest.mark.parametrize("kind", ["wide", "dependent"])
@pytest.mark.parametrize("family", RESIDUALS)
def test_a_weak_lasso_is_optimal_in_other_families(family, kind):
    random = np.random.default_rng(1)
    x = columns(kind, random)
    mean = np.exp(x[:, 0] / 2)
    y = random.gamma(4, mean / 4) if family == "gamma" else random.poisson(mean)
    y = np.minimum(y, 1) if family == "binomial" else y
    link = "log" if family == "gamma" else None
    coef = talglm.fit_arrays(
        x, y, family=family, link=link, penalty=talglm.ElasticNet(1e-5, 1)
    ).coef.to_numpy()
    residuals = RESIDUALS[family](coef[0] + x @ coef[1:], y)
    assert violation(x.T @ residuals / len(y), coef[1:], 1e-5) < 1e-4


def test_a_path_converges_where_the_training_sets_are_separated():
    random = np.random.default_rng(5)
    x = random.normal(size=(70, 22))
    y = 1 * (x[:, :6].sum(axis=1) + random.logistic(size=70) > 0)
    rows = pd.DataFrame(x).add_prefix("x").assign(y=y)
    found = talglm.fit_path("y ~ .", rows, alphas=5, folds=3, family="binomial")
    assert found.n_passes < 70
    for alpha, coef in zip(found.coef.index, found.coef.to_numpy(), strict=True):
        residuals = special.expit(coef[0] + x @ coef[1:]) - y
        assert violation(x.T @ residuals / len(y), coef[1:], alpha) < 1e-3


@pytest.mark.parametrize("has_empty_cell", [True, False])
def test_a_gamma_lasso_with_a_singular_curvature_takes_newtons_steps(has_empty_cell):
    """Fisher's steps overshoot for a level whose responses are far above its shrunken mean."""
    random = np.random.default_rng(0)
    x = random.normal(size=(100, 2))
    is_rare = np.arange(100) < 3
    y = random.gamma(8, 1 / 8, 100) * np.exp(0.3 * x[:, 0] + 2 * is_rare)
    x = np.column_stack([x, is_rare, np.zeros(100) if has_empty_cell else x[:, 0]])
    model = talglm.fit_arrays(x, y, family="gamma", link="log", penalty=talglm.ElasticNet(0.028, 1.0))
    intercept, slopes = model.coef.iloc[0], model.coef.to_numpy()[1:]
    gradient = x.T @ RESIDUALS["gamma"](intercept + x @ slopes, y) / len(y)
    assert violation(gradient, slopes, 0.028) < 1e-7
    assert model.history["is_pass"].sum() < 12

"""The checks of every draw: its rows, coefficients, standard errors and statistics."""

import re

import numpy as np
import pandas as pd

from twin.checks.pair import TWICE_TOL, assert_close, require
from twin.reference import covariances, hypotheses
from twin.reference.fit import POISSON_THETA
from twin.reference.rows import filtered, is_incomplete

SMOOTH_COLUMN = re.compile(r"\b(s|te|ti)\(")  # the manual says that these mean nothing one by one


def check_rows(model, setup, data):
    assert_close("n_obs", model.n_obs, setup.rows.counts.sum(), 0)
    spec = setup.spec
    if not (spec.weights or spec.freq_weights):  # the manual does not say how weightless rows are counted
        assert_close(
            "n_dropped", model.n_dropped, is_incomplete(spec.variables, filtered(spec, data)).sum(), 0
        )
    names = [name for name in model.coef.index if not SMOOTH_COLUMN.search(name)]
    require(sorted(names) == sorted(setup.names), "names", f"{names}, not {setup.names}")


def check_estimates(pair):
    if pair.twin.family.estimates_theta and not pair.spec.random:
        check_theta(pair)
    if pair.spec.has_lasso:
        check_lasso(pair)
    else:
        check_coefficients(pair)
    check_statistics(pair)


def model_based_errors(twin):
    return covariances.standard_errors(
        twin.contrasts, twin.dispersion * np.linalg.inv(twin.free_information())
    )


def check_coefficients(pair):
    twin, level = pair.twin, pair.dice.pick(0.95, 0.9)
    expected, found = hypotheses.coefficient_table(twin, level), pair.model.table(level).loc[twin.names]
    require(
        found["estimate"].isna().equals(twin.coef.isna()), "aliased", f"{pair.model.aliased}\n{twin.coef}"
    )

    # A sandwich is zero but for rounding where a row is fitted exactly, and two-way clusters can be negative.
    model_based = model_based_errors(twin)
    is_sound = ~(expected["se"].fillna(0) < 1e-3 * model_based)
    se = expected["se"].where(is_sound, model_based)
    assert_close("coef", found["estimate"], expected["estimate"], pair.within * se)
    if pair.spec.nagq:
        return  # its standard errors have a check of their own
    found, expected, se = found[is_sound], expected[is_sound], se[is_sound]
    assert_close("se", found["se"], expected["se"], TWICE_TOL * se)
    if pair.spec.random and twin.family.has_dispersion:
        return  # the twin has no Satterthwaite's degrees of freedom
    assert_close("p", found["p"], expected["p"], 2 * TWICE_TOL)
    for side in ("lower", "upper"):
        assert_close(side, found[side], expected[side], TWICE_TOL * (expected["upper"] - expected["lower"]))


def noise_of(twin):
    """Return a stand-in for the dispersion, which a lasso has too."""
    return 2 * twin.problem.loss(twin.gamma) / twin.n_obs if twin.family.has_dispersion else 1


def distance_from(twin, coef):
    """Return how far some coefficients move the linear predictors from the twin's, in standard errors."""
    problem = twin.problem
    moves = (
        problem.predictors[..., twin.is_reported]
        @ (coef[twin.names].fillna(0) - twin.coef.fillna(0)).to_numpy()
    )
    curvature = twin.family.derivatives(problem.y, twin.eta)[2]
    if not twin.is_reported.all():  # groups and smooths make up for what they can
        others = problem.keeping(~twin.is_reported).design
        weighted = problem.weights[:, None, None] * curvature @ others
        gram, pull = np.tensordot(weighted, others, ([0, 1], [0, 1])), np.tensordot(moves, weighted)
        moves = moves - others @ np.linalg.lstsq(gram, pull)[0]
    return np.sqrt(np.einsum("n,nm,nmk,nk->", problem.weights, moves, curvature, moves) / noise_of(twin))


def check_lasso(pair):
    """Compare the linear predictors and the penalty, which are unique even where the coefficients are not."""
    twin = pair.twin
    both = pd.DataFrame({"talglm": pair.model.coef[twin.names], "twin": twin.coef}).fillna(0)
    distance = distance_from(twin, both["talglm"])
    require(distance <= pair.jointly_within, "lasso", f"{distance:.3g} standard errors away\n{both}")
    found, expected = twin.problem.lasso[twin.is_reported] @ both.abs().to_numpy()
    assert_close("lasso's penalty", found, expected, pair.jointly_within * (expected + noise_of(twin)))


def check_theta(pair):
    """Compare 1 / theta in its standard error, which a Poisson model's information bounds from below."""
    twin = pair.twin
    mu = twin.family.mean(twin.eta)
    information = twin.rows.total_weights @ (mu / (1 + mu / twin.family.theta)) ** 2 / 2
    within = pair.within / np.sqrt(information) + 1 / POISSON_THETA
    assert_close("1 / theta", 1 / pair.model.family.theta, 1 / twin.family.theta, within)


def check_statistics(pair):
    model, twin, spec = pair.model, pair.twin, pair.spec
    noise = twin.deviance / twin.n_obs if twin.family.has_dispersion else 1
    digits = 1e-6 if twin.problem.is_nearly_collinear else 1e-8  # the rounding of η, or the manual's share
    slack = pair.within * noise + digits * twin.deviance
    if spec.is_penalised or twin.family.estimates_theta:
        # The deviance is not least at such an optimum, so it moves in proportion to the error.
        slack += pair.jointly_within * np.sqrt(noise * twin.null_deviance) * 2
    assert_close("deviance", model.deviance, twin.deviance, slack)
    assert_close("null_deviance", model.null_deviance, twin.null_deviance, slack + 1e-8 * twin.null_deviance)
    if spec.absorbed and not spec.random and model.family.is_quadratic:
        alone = twin.keeping(twin.has_role("intercept", "absorbed")).deviance
        if alone > 1e-9 * twin.null_deviance:
            assert_close("r2_within", model.r2_within, 1 - twin.deviance / alone, digits + 2 * slack / alone)
    if spec.has_lasso or spec.random:
        return
    assert_close("df_resid", model.df_resid, twin.df_resid, TWICE_TOL * len(twin.gamma))
    assert_close("dispersion", model.dispersion, twin.dispersion, TWICE_TOL * twin.dispersion)
    slack = slack / noise * max(1, twin.rows.total_weights.sum() / twin.n_obs) + 1e-9 * abs(twin.loglik)
    assert_close("loglik", model.loglik, twin.loglik, slack)
    assert_close("aic", model.aic, twin.criterion(2), 4 * slack)
    assert_close("bic", model.bic, twin.criterion(np.log(twin.n_obs)), 10 * slack)

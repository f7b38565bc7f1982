"""A model with one smooth: its fit at a given smoothness, and the criterion that chooses the smoothness."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from twin.reference.families import Gaussian
from twin.reference.fit import solve
from twin.reference.mixed import log_determinant, penalty_of
from twin.reference.predictions import residuals

REACH = 25  # how far log λ is sought, either way from where it halves the wiggles


def at_smoothness(setup, log_smoothness):
    """Return the setup with its penalty multiplied by λ."""
    return replace(
        setup, problem=replace(setup.problem, ridge=setup.problem.ridge * np.exp(log_smoothness / 2))
    )


def fit_with_edf(setup, edf, theta=None):
    """Return the fit whose smoothness gives this many effective parameters, or comes nearest to that."""
    problem = setup.problem
    start = problem.family.derivatives(problem.y, problem.eta(problem.start()))[2][:, 0, 0]
    wiggles = np.square(problem.predictors[..., setup.has_role("wiggle")]).mean(axis=(1, 2))
    middle = np.log((problem.weights * start) @ wiggles)

    def excess(log_smoothness):
        return solve(at_smoothness(setup, log_smoothness), theta).edf - edf

    low = high = middle
    while excess(high) > 0 and high < middle + REACH:
        low, high = high, high + 5
    while excess(low) < 0 and low > middle - REACH:
        low, high = low - 5, low
    if excess(high) > 0 or excess(low) < 0:
        return solve(at_smoothness(setup, high if high > middle else low), theta)
    return solve(at_smoothness(setup, optimize.brentq(excess, low, high, xtol=1e-5)), theta)


def working_reml(fit, log_change):
    """Return REML of the fit's working linear model, up to a constant, with λ changed by a factor."""
    weights = fit.problem.weights * fit.family.derivatives(fit.rows.y, fit.eta)[2][:, 0, 0]
    response = fit.eta[:, 0] + residuals(fit, "working")
    linear = replace(fit.problem, family=Gaussian("identity"), y=response, weights=weights)
    working = solve(at_smoothness(replace(fit, problem=linear), log_change))
    misfit, n_wiggles = working.deviance + penalty_of(working), fit.has_role("wiggle").sum()
    if fit.family.has_dispersion:
        misfit = (fit.n_obs - len(fit.gamma) + n_wiggles) * np.log(misfit)
    determinant = log_determinant(working, np.ones(len(fit.parameters), bool))
    return -(misfit + determinant - n_wiggles * log_change) / 2

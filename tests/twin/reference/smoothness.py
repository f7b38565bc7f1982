"""The criteria of a model with smooths. The smoothness maximises REML of its working linear model."""

from dataclasses import replace

import numpy as np

from twin.reference.families import Gaussian
from twin.reference.fit import precisions, set_up_on, solve
from twin.reference.mixed import log_determinant, penalty_of
from twin.reference.predictions import residuals
from twin.reference.separation import separated


def working_reml(fit, changes):
    """Return the criterion up to a constant, with some λ, named as in `Model.sp`, multiplied by factors."""
    smoothness = {name: value * changes.get(name, 1) for name, value in fit.spec.smoothness.items()}
    setup = set_up_on(replace(fit.spec, smoothness=smoothness), fit.rows, fit.design, fit.family)
    weights = fit.problem.weights * fit.family.derivatives(fit.rows.y, fit.eta)[2][:, 0, 0]
    response = fit.eta[:, 0] + residuals(fit, "working")
    linear = replace(fit.problem, family=Gaussian("identity"), y=response, weights=weights)
    working = solve(replace(setup, problem=replace(linear, ridge=setup.problem.ridge)))
    misfit = working.deviance + penalty_of(working)
    if fit.family.has_dispersion:
        misfit = (fit.n_obs - len(fit.gamma) + fit.has_role("wiggle", "random").sum()) * np.log(misfit)
    determinant = log_determinant(working, np.ones(len(fit.parameters), bool))
    of_prior = np.log(precisions(smoothness, fit.parameters)[fit.has_role("wiggle")]).sum()
    return -(misfit + determinant - of_prior) / 2


def restricted_loglik(fit, estimate):
    """Return what the variances beside smooths maximise: Laplace's approximation over all the parameters.

    The weights move only in the effects' own determinant. In the rest they stay those of the `estimate`.
    """
    if fit.family.has_dispersion:
        return working_reml(fit, {})
    is_random, held = fit.has_role("random"), replace(fit)
    vars(held)["eta"] = estimate.eta  # in the place of the cached one
    of_rest = log_determinant(held, np.ones_like(is_random)) - log_determinant(held, is_random)
    return fit.loglik - (penalty_of(fit) + log_determinant(fit, is_random) + of_rest) / 2


def bends_separate(setup):
    """Return whether the smooths would fit some rows perfectly, as they do if their λ go to zero."""
    is_wiggle = setup.has_role("wiggle")
    return is_wiggle.any() and separated(replace(setup.problem, ridge=setup.problem.ridge * ~is_wiggle)).any()


def loglik(fit):
    """Return the log-likelihood at the smooths' estimates, with only the random effects integrated out."""
    is_random = fit.has_role("random")
    squares = np.square(fit.problem.coordinates[is_random] @ fit.gamma).sum()
    given_effects = fit.loglik
    if fit.family.has_dispersion:
        constant = fit.rows.counts @ np.log(2 * np.pi * fit.dispersion / fit.rows.weights)
        given_effects = -(fit.deviance / fit.dispersion + constant) / 2
    return given_effects - (squares / fit.dispersion + log_determinant(fit, is_random)) / 2

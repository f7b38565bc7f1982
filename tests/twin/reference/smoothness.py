"""The criterion that chooses the smoothness: REML of a fit's working linear model."""

from dataclasses import replace

import numpy as np

from twin.reference.families import Gaussian
from twin.reference.fit import precisions, set_up_on, solve
from twin.reference.mixed import log_determinant, penalty_of
from twin.reference.predictions import residuals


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

"""Random effects: the joint mode at given variances, and the criterion that the variances should maximise."""

from dataclasses import replace

import numpy as np

from twin.reference.determinants import at_laplace_optimum
from twin.reference.fit import set_up, solve

NUDGE = 0.1  # the share by which a standard deviation is moved, to see whether the criterion gains


def root_of(covariance):
    """Return Λ with ΛΛ' equal to a covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def fit_at(spec, data, roots, dispersion=1.0, theta=None, near=None):
    """Return the estimate, where each random term's covariance is dispersion × ΛΛ'."""
    mode = replace(solve(set_up(spec, data, roots).starting_near(near), theta), given_dispersion=dispersion)
    return at_laplace_optimum(mode) if spec.nagq else mode


def random_effects(fit):
    """Return, for each random term, a row of effects for each level."""
    spherical = fit.problem.coordinates @ fit.gamma
    found = []
    for term, root in zip(fit.spec.random, fit.design.roots, strict=True):
        is_its = [each.term == term.text for each in fit.parameters]
        found.append(spherical[is_its].reshape(-1, len(root)) @ root.T)
    return found


def log_determinant(fit, is_kept):
    """Return the log determinant of the curvature by some parameters, in their own units."""
    problem = fit.problem.keeping(is_kept)
    curvature = fit.family.derivatives(problem.y, fit.eta)[2]
    weighted = (problem.weights[:, None, None] * curvature) @ problem.design
    information = np.tensordot(problem.design, weighted, ([0, 1], [0, 1])) + problem.prior
    transform = problem.coordinates[problem.coordinates.any(axis=1)]
    return np.linalg.slogdet(information)[1] - 2 * np.linalg.slogdet(transform)[1]


def penalty_of(fit):
    """Return ‖u‖², the squared length of the effects in their own standard deviations."""
    return fit.gamma @ fit.problem.prior @ fit.gamma


def restricted_df(fit):
    return fit.n_obs - fit.spec.reml * fit.problem.is_free_gamma.sum()


def reml_dispersion(fit):
    return (fit.deviance + penalty_of(fit)) / restricted_df(fit)


def loglik(fit):
    """Return a linear model's REML or likelihood, at its best dispersion; or else Laplace's approximation."""
    if fit.family.name != "gaussian":
        return fit.loglik - (penalty_of(fit) + log_determinant(fit, fit.has_role("random"))) / 2
    df = restricted_df(fit)
    integrated = ("intercept", "absorbed", "slope") if fit.spec.reml else ()
    determinants = log_determinant(fit, fit.has_role(*integrated, "random"))
    determinants -= fit.rows.counts @ np.log(fit.rows.weights)
    return -(determinants + df * (1 + np.log(2 * np.pi * reml_dispersion(fit)))) / 2


def neighbours(roots):
    """Yield sets of roots that differ a little from these, in one entry each."""
    for index, root in enumerate(roots):
        for row, column in np.ndindex(root.shape):
            for sign in (-1, 1):
                moved = root.copy()
                moved[row, column] += sign * NUDGE * max(np.linalg.norm(root[row]), NUDGE)
                yield [*roots[:index], moved, *roots[index + 1 :]]

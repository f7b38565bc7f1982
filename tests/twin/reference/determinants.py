"""Firth's penalty and Laplace's approximation with nagq=1, which both add half a log determinant to the loss.

Near any point that is a linear term in the parameters, a *tilt*. An estimate is right if it minimises the
loss with the tilt that is taken at the estimate itself.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from twin.reference.errors import NoAnswerError
from twin.reference.fit import set_up, solve

ETA_STEP = 1e-5
PARAMETER_STEP = 1e-2  # in about standard errors
SETTLED = 1e-7  # a move of η
MOST_STEPS = 100
FLAT = 1e-3  # a curvature, in those standard errors, at which the rows say nothing of a variance


def summed(problem, curvature, left, right):
    """Return Σ weight × left' curvature right over the rows."""
    return np.tensordot(left, problem.weights[:, None, None] * curvature @ right, ([0, 1], [0, 1]))


def by_eta(problem, eta, columns, prior):
    """Return the derivative of log|columns' W columns + prior| / 2 by each row's predictors, n × m."""
    family, y = problem.family, problem.y
    inverse = np.linalg.inv(summed(problem, family.derivatives(y, eta)[2], columns, columns) + prior)
    variances = columns @ inverse @ columns.transpose(0, 2, 1)
    size = np.abs(eta).min() if family.link in ("identity", "sqrt", "inverse", "inverse-squared") else 1
    slopes = []
    for step in ETA_STEP * size * np.eye(eta.shape[1]):
        change = family.derivatives(y, eta + step)[2] - family.derivatives(y, eta - step)[2]
        slopes.append((variances * change).sum(axis=(1, 2)) / (4 * step.max()))
    return problem.weights[:, None] * np.transpose(slopes)


def tilted(setup, by_row, is_tilted=True):
    """Return the setup with the tilt that these derivatives by the predictors give to some parameters."""
    tilt = np.tensordot(by_row, setup.problem.predictors, 2) * is_tilted
    return replace(setup, problem=replace(setup.problem, tilt=tilt))


def with_firth(setup, near):
    """Return the setup that is tilted by Firth's penalty as it is at these linear predictors."""
    problem = setup.problem
    return tilted(setup, -by_eta(problem, near[:, None], problem.design, 0)).starting_near(near)


def following(problem, eta, z):
    """Return the derivative of Laplace's term by the predictors, as the spherical effects of z follow."""
    identity = np.eye(z.shape[2])
    direct = by_eta(problem, eta, z, identity)
    observed = problem.family.derivatives(problem.y, eta)[1]
    response = np.linalg.solve(summed(problem, observed, z, z) + identity, np.tensordot(direct, z, 2))
    return direct - problem.weights[:, None] * np.einsum("nmk,nk->nm", observed, z @ response)


def at_laplace_optimum(fit):
    """Return the fit whose coefficients maximise Laplace's approximation, given the joint mode."""
    is_random = fit.has_role("random")
    for _ in range(MOST_STEPS):
        by_row = fit.dispersion * following(fit.problem, fit.eta, fit.problem.predictors[..., is_random])
        setup = tilted(fit, by_row, ~is_random)
        if not fit.family.has_classes:
            setup = setup.starting_near(fit.eta[:, 0])
        before = fit.eta
        fit = replace(solve(setup, getattr(fit.family, "theta", None)), given_dispersion=fit.dispersion)
        if np.abs(fit.eta - before).max() <= SETTLED * np.abs(before).max():
            return fit
    raise NoAnswerError("Laplace's approximation has no optimum near the joint mode")


def root_directions(fit, data):
    """Return Z, and its change for each entry of the symmetric roots of the covariances, in even units."""
    roots = fit.design.roots

    def z_of(chosen):
        return set_up(fit.spec, data, chosen).problem.predictors[..., fit.has_role("random")]

    symmetric, directions = [], []
    for index, (term, root) in enumerate(zip(fit.spec.random, roots, strict=True)):
        sizes = np.array([1, *(np.abs(slope.values(fit.rows.frame)).mean() for slope in term.slopes)], float)
        vectors, values, _ = np.linalg.svd(sizes[:, None] * root)
        symmetric.append((vectors * values) @ vectors.T / sizes[:, None])
        for i, j in combinations_with_replacement(range(len(root)), 2):
            changes = [0 * each for each in roots]
            changes[index][i, j], changes[index][j, i] = 1 / sizes[i], 1 / sizes[j]
            directions.append(z_of(changes) / np.sqrt(len(fit.design.levels[term.group])))
    return z_of(symmetric), np.array(directions)


def laplace_errors(fit, data):
    """Return `glmer`'s standard errors, from differences of the criterion in coefficients and variances."""
    problem, is_fixed = fit.problem, ~fit.has_role("random")
    family, y = problem.family, problem.y
    fixed = problem.keeping(is_fixed)
    spherical = (problem.coordinates @ fit.gamma)[~is_fixed]
    base = fit.eta - problem.predictors[..., ~is_fixed] @ spherical
    z_at_fit, directions = root_directions(fit, data)
    identity = np.eye(len(spherical))
    start = np.linalg.lstsq(z_at_fit[:, 0], (fit.eta - base)[:, 0])[0]
    unit = 1 / np.sqrt(np.average(family.derivatives(y, fit.eta)[2][:, 0, 0], weights=problem.weights))
    x = unit * fixed.design

    def criterion(by_fixed, by_roots):
        """Return its value, and its gradient in the coefficients."""
        z, effects = z_at_fit + np.tensordot(by_roots, directions, 1), start
        for _ in range(MOST_STEPS):
            eta = base + x @ by_fixed + z @ effects
            gradient, observed, expected = family.derivatives(y, eta)
            pull = problem.weights[:, None] * gradient
            step = np.linalg.solve(
                summed(problem, observed, z, z) + identity, np.tensordot(pull, z, 2) + effects
            )
            if np.abs(step).max() < 1e-11:
                break
            effects = effects - step
        determinant = np.linalg.slogdet(summed(problem, expected, z, z) + identity)[1]
        value = (problem.weights @ family.deviance(y, eta) + effects @ effects + determinant) / 2
        return value, np.tensordot(pull + following(problem, eta, z), x, 2)

    p, m = x.shape[2], len(directions)
    steps = PARAMETER_STEP * np.eye(p + m)
    hessian = np.zeros((p + m, p + m))
    for j, step in enumerate(steps):
        above, below = (criterion(*np.split(sign * step, [p]))[1] for sign in (1, -1))
        hessian[j, :p] = hessian[:p, j] = (above - below) / (2 * PARAMETER_STEP)
    for j, k in combinations_with_replacement(range(p, p + m), 2):
        corners = [
            a * b * criterion(np.zeros(p), (a * steps[j] + b * steps[k])[p:])[0]
            for a in (1, -1)
            for b in (1, -1)
        ]
        hessian[j, k] = hessian[k, j] = sum(corners) / (2 * PARAMETER_STEP) ** 2
    inverse = np.linalg.inv(hessian[:p, :p])
    dependence = inverse @ hessian[:p, p:]
    profiled = hessian[p:, p:] - hessian[p:, :p] @ dependence
    if np.linalg.eigvalsh(profiled).min() < FLAT:
        raise NoAnswerError("the rows say nothing of some variance")
    covariance = inverse + dependence @ np.linalg.solve(profiled, dependence.T)
    contrasts = unit * fixed.coordinates[fit.is_reported[is_fixed]]
    return np.sqrt(np.einsum("ip,pq,iq->i", contrasts, covariance, contrasts))

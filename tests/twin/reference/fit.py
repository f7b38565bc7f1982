"""A fitted model, with the statistics of R's `glm`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from twin.reference.constraints import inequalities
from twin.reference.design import Design
from twin.reference.errors import NoAnswerError
from twin.reference.optimum import Problem, minimise
from twin.reference.rows import Rows, offset_of, rows_of_fit
from twin.reference.spec import ElasticNet, Quadratic, Spec

POISSON_THETA = 1e7  # times the mean count, if that is above 1: where the search for theta stops
LEAST_THETA = 1e-3
TIGHT = 1e-9  # a slack, over `unit_of`, that counts as zero
HOLDING = 1e9  # times the curvature
THETA_STEP = 1e-4  # of log theta, in a numerical derivative


@dataclass(frozen=True)
class Setup:
    """A model with its rows and columns, before anything is estimated."""

    spec: Spec
    rows: Rows
    design: Design
    parameters: list
    problem: Problem

    def has_role(self, *roles):
        return np.array([each.role in roles for each in self.parameters], bool)

    def starting_near(self, eta):
        """Return the setup whose fit is the local optimum that is reached from these linear predictors."""
        return replace(self, problem=replace(self.problem, near=eta))

    @property
    def is_reported(self):
        """Return which parameters are in `coef`. Absorbed effects take the intercept with them."""
        if self.spec.absorbed and not self.problem.family.has_classes:
            return self.has_role("slope")
        return self.has_role("intercept", "slope")

    @property
    def names(self):
        return [self.parameters[j].name for j in np.flatnonzero(self.is_reported)]


def set_up(spec, data, roots=()):
    """Return the model's setup. `roots` are those of the random effects' covariances over the dispersion."""
    rows, family = rows_of_fit(spec, data)
    if len(rows.y) == 0 or np.ptp(rows.y) == 0:
        raise NoAnswerError("the response does not vary")
    return set_up_on(spec, rows, Design(spec, data, rows.frame, roots), family)


def set_up_on(spec, rows, design, family):
    parameters = family.parameters(design.columns)
    predictors = family.predictors(design.matrix(rows.frame))
    ridge, lasso = penalties(spec.penalty, parameters, predictors, rows.total_weights)
    shrinkage = precisions(spec.smoothness, parameters)
    ridge = np.vstack([ridge, np.diag(np.sqrt(shrinkage))[shrinkage > 0]])
    offsets = family.offsets(offset_of(spec, rows.frame))
    problem = Problem(
        family,
        rows.y,
        rows.total_weights,
        predictors,
        offsets,
        ridge,
        lasso,
        *inequalities(spec, design, parameters),
    )
    return Setup(spec, rows, design, parameters, problem)


def precisions(smoothness, parameters):
    """Return each parameter's prior precision: 1 for a random effect, and Σ λ × roughness for a wiggle."""
    found = np.array([each.role == "random" for each in parameters], float)
    for j, each in enumerate(parameters):
        of_class = each.name.partition(each.term or each.name)[0]
        for margin, given, roughness in each.penalties:
            found[j] += (given or smoothness.get(of_class + margin, 1.0)) * roughness
    return found


def penalties(penalty, parameters, predictors, weights):
    """Return R and λ of the penalty ‖R β‖² / 2 + Σ λⱼ |βⱼ| on the summed loss."""
    size = len(parameters)
    if isinstance(penalty, Quadratic):
        names = [each.name for each in parameters]
        chosen = np.eye(size)[[names.index(name) for name in penalty.matrix.index]]
        return np.linalg.cholesky(penalty.matrix.to_numpy()).T @ chosen, np.zeros(size)
    if isinstance(penalty, ElasticNet):
        units = np.array([each.role == "slope" for each in parameters], float)
        if penalty.standardize:
            units *= spreads(predictors, weights)
        strength = penalty.alpha * weights.sum()
        strength *= np.array([(penalty.factors or {}).get(each.term, 1) for each in parameters])
        ridge = np.diag(np.sqrt(strength * (1 - penalty.l1_ratio)) * units)
        return ridge[ridge.any(axis=1)], strength * penalty.l1_ratio * units
    return np.zeros((0, size)), np.zeros(size)


def spreads(predictors, weights):
    """Return the weighted standard deviation of each parameter's column, or 1 for a constant one."""
    centred = predictors - np.average(predictors, axis=0, weights=weights)
    deviations = np.sqrt(np.average(centred**2, axis=0, weights=weights)).max(axis=0)
    return np.where(np.ptp(predictors, axis=0).any(axis=0), deviations, 1)


def at_theta(problem, theta):
    return replace(problem, family=replace(problem.family, theta=theta))


def largest_theta(problem):
    return POISSON_THETA * max(1, np.average(problem.y, weights=problem.weights))


def spent_on_theta(problem, gamma):
    """Return what the observed information on γ loses as theta is estimated too: a Schur complement."""
    eta = problem.eta(gamma)

    def gradient(log_change):
        # Only the family moves: with a penalty, a problem at another theta has other coordinates γ.
        family = replace(problem.family, theta=problem.family.theta * np.exp(log_change))
        by_gamma = family.derivatives(problem.y, eta)[0] * problem.design[:, 0]
        by_theta = -family.theta_score(problem.y, eta)
        return problem.weights @ np.column_stack([by_gamma, by_theta])

    *cross, own = (gradient(THETA_STEP) - gradient(-THETA_STEP)) / (2 * THETA_STEP)
    return np.outer(cross, cross) / own


def estimate_theta(problem):
    """Return the theta at which the profile log-likelihood is level, or the largest one allowed."""

    def score(log_theta):
        given = at_theta(problem, np.exp(log_theta))
        return given.weights @ given.family.theta_score(given.y, given.eta(minimise(given)))

    largest = np.log(largest_theta(problem))
    low = high = 0.0
    while score(high) > 0:
        if high == largest:
            return np.exp(largest)
        low, high = high, min(high + 2, largest)
    while score(low) <= 0:
        if low < np.log(LEAST_THETA):
            raise NoAnswerError("theta goes to zero")
        low, high = low - 2, low
    return np.exp(optimize.brentq(score, low, high, xtol=1e-9))


def solve(setup, theta=None):
    """Return the fit. A `theta` is taken as the estimate, in a family that estimates one."""
    problem = setup.problem
    if problem.family.estimates_theta:
        problem = at_theta(problem, theta or estimate_theta(problem))
    return Fit(setup.spec, setup.rows, setup.design, setup.parameters, problem, minimise(problem))


def fit(spec, data):
    return solve(set_up(spec, data))


@dataclass(frozen=True)
class Fit(Setup):
    gamma: np.ndarray
    given_dispersion: float | None = None  # a mixed model's, which is estimated with its variances

    def keeping(self, is_kept):
        """Return the fit with only some of the parameters, on the same rows and at the same theta."""
        problem = self.problem.keeping(is_kept)
        parameters = [self.parameters[j] for j in np.flatnonzero(is_kept)]
        return replace(self, parameters=parameters, problem=problem, gamma=minimise(problem))

    def nearest(self, eta):
        """Return the local optimum that Newton's method reaches from these linear predictors."""
        return replace(self, gamma=minimise(self.starting_near(eta).problem))

    @property
    def family(self):
        return self.problem.family

    @cached_property
    def eta(self):
        return self.problem.eta(self.gamma)

    @cached_property
    def contrasts(self):
        """Return the matrix that turns γ into the reported coefficients."""
        return self.problem.coordinates[self.is_reported]

    @cached_property
    def coef(self):
        return pd.Series(self.contrasts @ self.gamma, self.names).where(self.contrasts.any(axis=1))

    @cached_property
    def derivatives(self):
        return self.problem.derivatives(self.gamma)

    @property
    def scores(self):
        """Return the gradient of the loss of one repeat of each row."""
        return self.rows.weights[:, None] * self.derivatives[0]

    @cached_property
    def is_tight(self):
        rows, limits = self.problem.unit_inequalities
        return rows @ self.gamma - limits < TIGHT * self.problem.unit_of(self.gamma)

    @cached_property
    def springs(self):
        """Return a curvature so great that it holds the inequalities that are tight, as equalities would."""
        tight = self.problem.unit_inequalities[0][self.is_tight]
        directions = linalg.orth(tight.T, rcond=1e-9) if len(tight) else tight.T
        return (
            HOLDING
            * directions
            @ directions.T
            * np.diag(self.derivatives[2] + self.problem.prior).max(initial=0)
        )

    def information(self, kind="expected"):
        """Return the curvature of the loss with its quadratic penalty, given any tight inequalities."""
        return self.free_information(kind) + self.springs

    def free_information(self, kind="expected"):
        """Return the curvature of the loss with its quadratic penalty."""
        _, observed, expected = self.derivatives
        if kind != "observed":
            return expected + self.problem.prior
        if self.family.estimates_theta and self.family.theta < 0.99 * largest_theta(self.problem):
            observed = observed - spent_on_theta(self.problem, self.gamma)
        return observed + self.problem.prior

    @property
    def n_obs(self):
        return self.rows.counts.sum()

    @cached_property
    def edf(self):
        """Return the effective number of parameters, which without a penalty is their rank."""
        shrinking = self.problem.prior + self.springs
        if not shrinking.any():
            return len(self.gamma)
        return len(self.gamma) - np.trace(np.linalg.solve(self.information(self.spec.cov), shrinking))

    @property
    def df_resid(self):
        return self.n_obs - self.edf

    @cached_property
    def deviance(self):
        return self.problem.deviance(self.gamma)

    @cached_property
    def null_deviance(self):
        return self.keeping(self.has_role("intercept")).deviance

    @property
    def pearson(self):
        residual, variance = self.family.residual_and_variance(self.rows.y, self.eta)
        return self.rows.total_weights @ (residual**2 / variance)

    @cached_property
    def dispersion(self):
        if not self.family.has_dispersion:
            return 1.0
        return self.given_dispersion or self.pearson / self.df_resid

    @cached_property
    def loglik(self):
        return self.family.loglik(self.rows.y, self.eta, self.rows.weights, self.rows.counts)

    def criterion(self, cost):
        """Return AIC for a cost of 2 for each parameter, and BIC for log n."""
        size = self.edf + self.family.has_dispersion + self.family.estimates_theta
        return -2 * self.loglik + cost * size

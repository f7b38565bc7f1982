"""Newton's method on a penalised loss, in coordinates that make the columns orthonormal.

The loss is Σ wᵢ dᵢ / 2 + ‖R β‖² / 2 + Σ λⱼ |βⱼ|. With β = T γ, all the algebra is done on γ, so that
calendar years and their powers are as harmless as any other column.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.reference.errors import NoAnswerError
from twin.reference.families import Family

ALIASED = 1e-12  # of a column's length: if earlier columns leave less of it, it is their combination
DISTINCT = 1e-9  # and if they leave more than this, it is not. In between, rounding decides
NEARLY_ALIASED = 1e-6  # if they leave less than this, its normal equations have few digits left
SETTLED = 1e-14  # a step's squared length in standard errors, after which the next is rounding error
SAFE = 1e-6  # a step this short is taken on trust, since rounding may hide its gain
DAMPING = 1e-13  # keeps the lasso's equations solvable where its optimum is not unique
CREEPING = 0.1  # a settled step that moves a log rate or log odds so far moves only rows without weight
UNITLESS = ("log", "logit", "probit", "cloglog", "cauchit")
WALL = 1e5  # the curvature beyond a limit, over that of the loss
MET = 1e-11  # a change of the shifts, over `unit_of`, after which the inequalities hold
MOST_STEPS = 200


@dataclass(frozen=True)
class Problem:
    family: Family
    y: np.ndarray
    weights: np.ndarray
    predictors: np.ndarray  # n × m × p
    offsets: np.ndarray  # n × m
    ridge: np.ndarray  # R, with a column for each parameter
    lasso: np.ndarray  # λ
    rows: np.ndarray  # A and c of the inequalities A β ≥ c
    limits: np.ndarray
    near: np.ndarray | None = None  # linear predictors to start from, where there may be several optima
    tilt: np.ndarray | float = 0.0  # t, of a further term t'β

    def keeping(self, is_kept):
        """Return the problem with only some of its parameters, and no inequalities."""
        parts = {name: getattr(self, name)[..., is_kept] for name in ("predictors", "ridge", "lasso")}
        return replace(
            self, **parts, rows=self.rows[:0, is_kept], limits=self.limits[:0], near=None, tilt=0.0
        )

    def rank(self, is_kept):
        """Return the rank of some parameters' columns, whatever their penalties."""
        plain = replace(self, ridge=self.ridge[:0], lasso=0 * self.lasso)
        return plain.keeping(is_kept).coordinates.shape[1]

    @cached_property
    def is_free(self):
        return (self.lasso == 0) & ~self.ridge.any(axis=0)

    @property
    def typical_curvature(self):
        """Return a row's curvature at the mean response, which puts the loss and the ridge in like units."""
        eta = self.family.start(self.y, self.weights)[None]
        curvature = self.family.derivatives(self.y[:1], eta)[2][0, 0, 0]
        return curvature if 0 < curvature < np.inf else 1.0

    @cached_property
    def coordinates(self):
        """Return T, by Gram-Schmidt in the order of the columns, with the unpenalised ones first.

        An aliased parameter has a row of zeros. A parameter of the lasso stays a multiple of one γ.
        """
        n, m, p = self.predictors.shape
        weighted = (np.sqrt(self.weights)[:, None, None] * self.predictors).reshape(n * m, p)
        stacked = np.vstack([weighted, self.ridge / np.sqrt(self.typical_curvature)]).T
        basis, recipes, found = np.empty_like(stacked), np.empty((p, p)), []
        size = 0
        for j in np.argsort(~self.is_free, kind="stable"):
            rest, recipe = stacked[j], np.eye(1, p, j)[0]
            for _ in range(2):  # the second sweep removes the rounding error of the first
                shares = basis[:size] @ rest
                rest, recipe = rest - shares @ basis[:size], recipe - shares @ recipes[:size]
            length, whole = np.linalg.norm(rest), np.linalg.norm(stacked[j])
            if length <= ALIASED * whole:
                continue
            if length <= DISTINCT * whole and self.is_free[j]:
                raise NoAnswerError("a column is aliased to within rounding")
            found.append(recipe / length)
            if self.lasso[j] == 0:
                basis[size], recipes[size] = rest / length, recipe / length
                size += 1
        return np.array(found).reshape(len(found), p).T

    @property
    def is_nearly_collinear(self):
        """Return whether some column is as nearly a combination of the others as a year's cube is."""
        lengths = np.linalg.norm(np.sqrt(self.weights)[:, None, None] * self.predictors, axis=(0, 1))
        return np.abs(lengths[:, None] * self.coordinates).max(initial=0) > 1 / NEARLY_ALIASED

    @cached_property
    def design(self):
        """Return the derivative of the predictors by γ."""
        return self.predictors @ self.coordinates

    @cached_property
    def prior(self):
        """Return the curvature of the quadratic penalty in γ."""
        root = self.ridge @ self.coordinates
        return root.T @ root

    @cached_property
    def is_free_gamma(self):
        return ~self.coordinates[~self.is_free].any(axis=0)

    @cached_property
    def unit_inequalities(self):
        """Return the inequalities on γ, with rows of length 1."""
        rows = self.rows @ self.coordinates
        lengths = np.linalg.norm(rows, axis=1)
        if self.rows[:, ~self.coordinates.any(axis=1)].any():
            raise NoAnswerError("a constrained column is aliased")
        return rows / lengths[:, None], self.limits / lengths

    def unit_of(self, gamma):
        """Return about how far γ must move to double the loss."""
        return np.sqrt(self.loss(gamma) / self.typical_curvature)

    def breaches(self, gamma, shifts):
        """Return by how much each inequality fails, once its limit has been raised by its shift."""
        rows, limits = self.unit_inequalities
        return np.maximum(limits + shifts - rows @ gamma, 0)

    @cached_property
    def slopes(self):
        """Return the tilt in γ."""
        return np.broadcast_to(self.tilt, len(self.coordinates)) @ self.coordinates

    def eta(self, gamma):
        return self.design @ gamma + self.offsets

    def deviance(self, gamma):
        return self.weights @ self.family.deviance(self.y, self.eta(gamma))

    def loss(self, gamma):
        if not self.family.allows(self.eta(gamma)).all():
            return np.inf
        penalty = gamma @ self.prior @ gamma / 2 + self.lasso @ np.abs(self.coordinates @ gamma)
        return self.deviance(gamma) / 2 + penalty + self.slopes @ gamma

    def derivatives(self, gamma):
        """Return each row's gradient at unit weight, and the summed observed and expected curvatures."""
        gradient, *curvatures = self.family.derivatives(self.y, self.eta(gamma))
        n, m, size = self.design.shape
        weighted = (self.weights[:, None, None] * self.design).reshape(n * m, size)
        summed = [weighted.T @ (each @ self.design).reshape(n * m, size) for each in curvatures]
        return np.einsum("nm,nmp->np", gradient, self.design), *summed

    def start(self):
        """Return the γ that gives `near`, or else one mean for all rows without any penalised parameter."""
        if self.near is not None:  # of several such γ, the shortest has the least penalty
            return np.linalg.lstsq(self.design[:, 0], self.near - self.offsets[:, 0])[0]
        target = self.family.start(self.y, self.weights) - self.offsets
        return np.einsum("n,nm,nmp->p", self.weights, target, self.design) * self.is_free_gamma


def minimise(problem):
    """Return the γ with the least loss. Inequalities are met by the method of multipliers."""
    shifts = np.zeros(len(problem.unit_inequalities[1]))
    gamma = minimise_with_walls(problem, problem.start(), shifts)
    if not len(shifts):
        return gamma
    for _ in range(MOST_STEPS):
        before, shifts = shifts, problem.breaches(gamma, shifts)
        if np.abs(shifts - before).max(initial=0) <= MET * problem.unit_of(gamma):
            return gamma
        gamma = minimise_with_walls(problem, gamma, shifts)
    raise NoAnswerError("the inequalities are too nearly parallel for the twin")


def walled_loss(problem, gamma, shifts):
    """Return the loss plus a steep parabola beyond each shifted limit."""
    breaches = problem.breaches(gamma, shifts)
    return problem.loss(gamma) + (
        WALL * problem.typical_curvature * breaches @ breaches / 2 if len(shifts) else 0
    )


def minimise_with_walls(problem, gamma, shifts):
    """Return the γ with the least `walled_loss`, from a start."""
    loss = walled_loss(problem, gamma, shifts)
    if not np.isfinite(loss):
        raise NoAnswerError("the start is outside the link's domain")
    for _ in range(MOST_STEPS):
        step, length = newton_step(problem, gamma, shifts)
        length /= (loss - problem.slopes @ gamma) / len(problem.y)  # which stands in for the dispersion
        if length < SETTLED and np.isfinite(problem.loss(gamma + step)):
            is_creeping = np.abs(problem.design @ step).max() > CREEPING
            if is_creeping and problem.family.link in UNITLESS:
                raise NoAnswerError("the loss is flat to within rounding, short of its optimum")
            return gamma + step
        gamma, loss = downhill(problem, gamma, step, shifts, np.inf if length < SAFE else loss)
    raise NoAnswerError("no optimum inside the link's domain")


def downhill(problem, gamma, step, shifts, ceiling):
    """Return the first point with a loss below the ceiling as the step is halved, and that loss."""
    for halvings in range(60):
        moved = gamma + step / 2**halvings
        loss = walled_loss(problem, moved, shifts)
        if loss < ceiling:
            return moved, loss
    raise NoAnswerError("no optimum inside the link's domain")


def newton_step(problem, gamma, shifts):
    """Return the step to the least point of the loss's quadratic model, and its squared length."""
    scores, observed, expected = problem.derivatives(gamma)
    gradient = problem.weights @ scores + problem.prior @ gamma + problem.slopes
    if not np.isfinite(observed).all():
        raise NoAnswerError("no optimum inside the link's domain")
    curvature = observed + problem.prior
    spectrum = np.linalg.eigvalsh(curvature)
    if spectrum.min(initial=0) < -DAMPING * spectrum.max(initial=0):
        curvature = expected + problem.prior
    if len(shifts):
        breaches, steepness = problem.breaches(gamma, shifts), WALL * problem.typical_curvature
        rows = problem.unit_inequalities[0] * (breaches > 0)[:, None]
        gradient = gradient - steepness * breaches @ rows
        curvature = curvature + steepness * rows.T @ rows
    damped = curvature + DAMPING * np.diag(np.diag(curvature))
    try:
        if problem.lasso.any():
            strengths = problem.lasso @ np.abs(problem.coordinates)
            step = lasso_step(damped, gradient, strengths, gamma)
        else:
            step = -np.linalg.solve(damped, gradient)
    except np.linalg.LinAlgError:
        raise NoAnswerError("no optimum inside the link's domain") from None
    return step, abs(step @ curvature @ step)


def lasso_step(curvature, gradient, strengths, origin):
    """Return the step d that minimises g'd + d'Hd / 2 + Σ λ |origin + d|, by an active set.

    With the signs fixed this is a linear system. A parameter leaves the set when it reaches zero, and the
    one whose gradient most exceeds its λ enters.
    """
    point, signs = origin.copy(), np.sign(origin)
    for _ in range(20 * len(origin) + 1):
        is_active = (signs != 0) | (strengths == 0)
        slope = gradient + curvature @ (point - origin) + strengths * signs
        move = np.zeros_like(point)
        move[is_active] = -np.linalg.solve(curvature[np.ix_(is_active, is_active)], slope[is_active])
        crossing = np.flatnonzero((strengths > 0) & (signs * (point + move) < 0))
        if len(crossing):
            first = crossing[np.argmin(-point[crossing] / move[crossing])]
            point -= move * point[first] / move[first]
            point[first] = signs[first] = 0
            continue
        point += move
        slope = gradient + curvature @ (point - origin)
        excess = np.where(is_active, 0, np.abs(slope) - strengths * (1 + 1e-9))
        if excess.max(initial=0) <= 0:
            break
        signs[excess.argmax()] = -np.sign(slope[excess.argmax()])
    return point - origin

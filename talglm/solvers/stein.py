"""Newton-Stein (Erdogdu, 2015): a second-order step from a first-order pass.

For Gaussian rows with mean m and covariance Z, Stein's lemma gives the curvature per unit weight as

    mu2 (Z + m m') + mu3 (m u' + u m') + mu4 u u',    u = Z b,

where mu2, mu3 and mu4 are the means of the working weight and of its first two derivatives. The
intercept is the column with m = 1 and no variance. Z + m m' comes from the sample and is factored
once; the rest has rank two, so that a step costs O(p²).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError, check_number
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Proposal, Solver

_LEAST_CURVATURE = 0.05  # as a share of mu2: mu4 is often negative, and could make the estimate indefinite
_LEAST_UNSEEN = 1e-6  # of a row: keeps a constant column's curvature positive, even in a sample of all rows
_CONSTANT = 1e-6  # of the median variance: such a column's own is float32's rounding
_PARALLEL = 1e-12  # the two vectors then span one direction, but for rounding


@dataclass(frozen=True)
class SteinMemory:
    """The sample's moments, and the last steps."""

    mean: Array  # m
    covariance: Array  # Z
    factor: Cholesky  # of Z + m m', with the penalty
    pairs: tuple[lbfgs.Pair, ...] = ()  # each step, with the change of the gradient over it


@dataclass(frozen=True)
class NewtonStein(Solver[SteinMemory]):
    """Each pass sums only the gradient and three means; the curvature comes from Stein's lemma.

    rank: keep that many eigenvalues of the covariance, and set the others to the next one.
    sample_size: the rows that the covariance is estimated from.
    radius: project the coefficients onto a ball of that radius after each step.
    step: the length of each step, as a multiple of Newton's.
    secant: correct the curvature with L-BFGS updates. False gives the paper's iteration.

    >>> solver = NewtonStein(rank=10, secant=False)
    """

    rank: int | None = None
    sample_size: int | None = None
    radius: float | None = None
    step: float = 1.0
    secant: bool = True

    name = "newton-stein"
    handles = frozenset({"quadratic penalties"})

    def __post_init__(self) -> None:
        if self.rank is not None:
            check_number("rank", self.rank, 0, whole=True)
        if self.sample_size is not None:
            check_number("sample_size", self.sample_size, 2, whole=True)
        if self.radius is not None:
            check_number("radius", self.radius, 0, exclusive=True)
        check_number("step", self.step, 0, exclusive=True)
        if not isinstance(self.secant, bool):
            raise SpecError(f"secant must be true or false, not {self.secant!r}.")

    @property
    def pilot_rows(self) -> int | None:
        """The rows that the covariance is estimated from, which are the pilot sample."""
        return self.sample_size

    @property
    def pilot_solver(self) -> Solver:
        """This method with its default options."""
        return NewtonStein()

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[SteinMemory]:
        """Estimate the mean and the covariance of the rows from the sample, and factor Z + m m'."""
        mean, second_moments = yield from sample.moments()
        covariance = second_moments - np.outer(mean, mean)
        if self.rank is not None:
            covariance = thresholded(covariance, self.rank, sample.scaling.scale, sample.scaling.dense_at)
        # One imagined row for each column stands in for the levels that the sample missed.
        sizes = start.evaluation.positive_magnitudes
        unseen = sizes**2 * max(1 - sample.share, _LEAST_UNSEEN) / sample.n_rows
        penalty = start.penalty.quadratic / start.evaluation.weight
        factor = Cholesky.of(covariance + np.outer(mean, mean) + np.diag(unseen) + penalty)
        return SteinMemory(mean, covariance, factor)

    def request(self, objective: Objective, memory: SteinMemory) -> DerivativeRequest:
        """Ask for the means of the working weight's derivatives."""
        return DerivativeRequest(stein_means=True)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: SteinMemory
    ) -> Proposal[SteinMemory]:
        """Propose Newton's step under Stein's curvature, kept within the radius."""
        pairs = lbfgs.remember(memory.pairs, search.secant(model)) if self.secant else ()
        direction = lbfgs.direction(model.gradient, pairs, stein_inverse(model.evaluation, memory))
        target = self.project(model.objective, model.parameters + self.step * direction)
        return Proposal(target - model.parameters, replace(memory, pairs=pairs))

    def project(self, objective: Objective, parameters: Array) -> Array:
        """Shrink the parameters until the user's coefficients lie within the radius, if there is one."""
        length = np.linalg.norm(objective.coordinates.to_user @ parameters)
        if self.radius is None or length <= self.radius:
            return parameters
        return np.asarray(parameters * self.radius / length)


def thresholded(covariance: Array, rank: int, scale: Array, dense_at: Array) -> Array:
    """Return the (p, p) covariance with all eigenvalues after the first `rank` set to the next one.

    Eigenvalues depend on units. Of the columns' own units and standardised ones, this takes whichever
    leaves the flatter tail, since that loses the least. The columns at `dense_at` were multiplied by `scale`.
    """
    variances = np.diag(covariance)
    varying = np.flatnonzero(variances > _CONSTANT * np.median(variances))
    if rank >= len(varying):
        return covariance
    inner = covariance[np.ix_(varying, varying)]
    own_units = np.ones(len(covariance))
    own_units[dense_at] = scale
    candidates = [_flattened(inner, rank, units) for units in (own_units[varying], np.sqrt(np.diag(inner)))]
    _, flattened = max(candidates, key=lambda candidate: candidate[0])
    result = covariance.copy()
    result[np.ix_(varying, varying)] = flattened
    return result


def _flattened(covariance: Array, rank: int, units: Array) -> tuple[float, Array]:
    """Return how flat the tail of the eigenvalues is in these units, from 0 to 1; and the new matrix."""
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])  # in ascending order
    n_tail = len(values) - rank
    level = values[n_tail - 1]
    spikes = units[:, None] * vectors[:, n_tail:]
    matrix = level * np.diag(units**2) + (spikes * (values[n_tail:] - level)) @ spikes.T
    flatness = np.median(values[:n_tail]) / level if level > 0 else 0.0
    return flatness, matrix


def stein_inverse(evaluation: Evaluation, memory: SteinMemory) -> Callable[[Array], Array]:
    """Return a function that multiplies by the inverse of the estimated curvature, by Woodbury's identity."""
    mu3, mu4 = evaluation.sums["stein"] / evaluation.weight  # both relative to mu2
    vectors = np.column_stack([memory.mean, memory.covariance @ evaluation.asked.parameters])  # m and u
    solved = memory.factor.solve(vectors)
    # In a basis of those two vectors that is orthonormal under the factored matrix, the update is 2 by 2.
    lengths, rotation = np.linalg.eigh(vectors.T @ solved)
    kept = lengths > _PARALLEL * lengths.max()
    root = rotation[:, kept] * np.sqrt(lengths[kept])
    changes, axes = np.linalg.eigh(root.T @ np.array([[0.0, mu3], [mu3, mu4]]) @ root)
    directions = solved @ (root / lengths[kept]) @ axes
    shrinkage = 1 / np.maximum(1 + changes, _LEAST_CURVATURE) - 1

    def times_inverse(vector: Array) -> Array:
        update = directions @ (shrinkage * (vector @ directions))
        return np.asarray((memory.factor.solve(vector) + update) / evaluation.weight)

    return times_inverse

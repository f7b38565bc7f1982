"""Newton-Stein (Erdogdu, 2015): a second-order step from a first-order pass.

For Gaussian rows with mean m and covariance Z, Stein's lemma gives the curvature per unit weight as

    mu2 (Z + m m') + mu3 (m u' + u m') + mu4 u u',    u = Z b,

where mu2, mu3 and mu4 are the means of the working weight and of its first two derivatives. The
intercept is the column with m = 1 and no variance. Z + m m' comes from the sample and is factored
once; the rest has rank two, so that a step costs O(p²).
"""

from collections.abc import Callable
from dataclasses import dataclass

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
from talglm.optimize.solver import Memory, Proposal, Solver

_LEAST_CURVATURE = 0.05  # as a share of mu2: mu4 is often negative, and could make the estimate indefinite
_LEAST_UNSEEN = 1e-6  # of a row: keeps a constant column's curvature positive, even in a sample of all rows
_CONSTANT = 1e-6  # of the median variance: such a column's own is float32's rounding
_PARALLEL = 1e-12  # the two vectors then span one direction, but for rounding


@dataclass(frozen=True)
class NewtonStein(Solver):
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
        return self.sample_size

    @property
    def pilot_solver(self) -> Solver:
        return NewtonStein()

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[Memory]:
        (mean, second), here = (yield from sample.moments()), start.evaluation
        covariance = second - np.outer(mean, mean)
        if self.rank is not None:
            covariance = thresholded(covariance, self.rank, sample.scaling.scale, sample.scaling.dense_at)
        # One imagined row for each column stands in for the levels that the sample missed.
        sizes = here.positive_magnitudes
        unseen = sizes**2 * max(1 - sample.share, _LEAST_UNSEEN) / sample.n_rows
        matrix = covariance + np.outer(mean, mean) + np.diag(unseen) + start.penalty.quadratic / here.weight
        return {"mean": mean, "covariance": covariance, "factor": Cholesky.of(matrix)}

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return DerivativeRequest(stein_means=True)

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        pairs = lbfgs.remember(memory.get("pairs", ()), search.secant(model)) if self.secant else ()
        direction = lbfgs.direction(model.gradient, pairs, stein_inverse(model.evaluation, memory))
        target = self.project(model.objective, model.parameters + self.step * direction)
        return Proposal(target - model.parameters, {**memory, "pairs": pairs})

    def project(self, objective: Objective, parameters: Array) -> Array:
        length = np.linalg.norm(objective.coordinates.to_user @ parameters)
        is_inside = self.radius is None or length <= self.radius
        return parameters if is_inside else parameters * self.radius / length


def thresholded(covariance: Array, rank: int, scale: Array, dense_at: Array) -> Array:
    """The covariance with all eigenvalues after the first `rank` set to the next one.

    Eigenvalues depend on units. Of the columns' own units and standardised ones, this takes whichever
    leaves the flatter tail, since that loses the least.
    """
    varying = np.flatnonzero(np.diag(covariance) > _CONSTANT * np.median(np.diag(covariance)))
    if rank >= len(varying):
        return covariance
    inner, own_units = covariance[np.ix_(varying, varying)], np.ones(len(covariance))
    own_units[dense_at] = scale
    options = []
    for units in (own_units[varying], np.sqrt(np.diag(inner))):
        values, vectors = np.linalg.eigh(inner / units / units[:, None])
        level = values[-rank - 1]
        kept = units[:, None] * vectors[:, len(values) - rank :]
        matrix = level * np.diag(units**2) + (kept * (values[len(values) - rank :] - level)) @ kept.T
        options.append((np.median(values[: len(values) - rank]) / level if level > 0 else 0.0, matrix))
    result = covariance.copy()
    result[np.ix_(varying, varying)] = max(options, key=lambda option: option[0])[1]
    return result


def stein_inverse(here: Evaluation, memory: Memory) -> Callable[[Array], Array]:
    """Multiplication by the inverse of the estimated curvature, by Woodbury's identity."""
    mu3, mu4 = here.sums["stein"] / here.weight  # both relative to mu2
    vectors = np.column_stack([memory["mean"], memory["covariance"] @ here.asked.parameters])
    solved = memory["factor"].solve(vectors)
    # In a basis of those two vectors that is orthonormal under the factored matrix, the update is 2 by 2.
    lengths, rotation = np.linalg.eigh(vectors.T @ solved)
    kept = lengths > _PARALLEL * lengths.max()
    root = rotation[:, kept] * np.sqrt(lengths[kept])
    changes, axes = np.linalg.eigh(root.T @ np.array([[0.0, mu3], [mu3, mu4]]) @ root)
    directions = solved @ (root / lengths[kept]) @ axes
    shrinkage = 1 / np.maximum(1 + changes, _LEAST_CURVATURE) - 1
    return lambda v: (memory["factor"].solve(v) + directions @ (shrinkage * (v @ directions))) / here.weight

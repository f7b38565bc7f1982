"""Solvers that see only gradients. They share a diagonal scaling, so that units do not matter."""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import check_number
from talglm.kernels.reducers.derivatives import EXPECTED, Derivatives
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.linalg import lbfgs
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Proposal, Solver


@dataclass(frozen=True)
class SecantMemory:
    """What gradient descent and L-BFGS remember."""

    diagonal: Array  # of the curvature, for each unit of the rows' weight
    pairs: tuple[lbfgs.Pair, ...] = ()  # the last steps, each with the change of the gradient over it


@dataclass(frozen=True)
class InverseMemory:
    """What BFGS remembers."""

    diagonal: Array  # of the curvature, for each unit of the rows' weight
    inverse: Array | None = None  # the estimate of the inverse curvature, once a pass has given that weight


def _sample_diagonal(start: QuadraticModel, sample: Sample) -> Requests[Array]:
    """Return the diagonal of the sample's penalised curvature, for each unit of the rows' weight."""
    asked = Derivatives(start.objective.layout, start.parameters, replace(EXPECTED, in_float32=True))
    evaluation = yield from evaluate(start.objective, asked, start.evaluation.summary)
    diagonal = np.diag(start.penalty.added_to(evaluation.curvature("expected").fixed))
    one_row = evaluation.weight / sample.n_rows  # for a level that the sample missed
    return np.asarray(np.where(diagonal > 0, diagonal, one_row) / evaluation.summary.weight)


def _inverse_diagonal(model: QuadraticModel, diagonal: Array) -> Array:
    """Scale the sample's diagonal up to all the rows, and return its inverse."""
    return np.asarray(1 / (diagonal * model.evaluation.summary.weight))


@dataclass(frozen=True)
class GradientDescent(Solver[SecantMemory]):
    """Steepest descent, with the step length set by the curvature along the last step.

    >>> solver = GradientDescent()
    """

    name = "gradient-descent"

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[SecantMemory]:
        """Take the scaling from the sample."""
        diagonal = yield from _sample_diagonal(start, sample)
        return SecantMemory(diagonal)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: SecantMemory
    ) -> Proposal[SecantMemory]:
        """Propose a step against the scaled gradient, of Barzilai and Borwein's (1988) length."""
        scale = _inverse_diagonal(model, memory.diagonal)
        pairs = lbfgs.remember(memory.pairs, search.secant(model), 1)
        length = 1.0
        if pairs:
            step, change = pairs[-1]
            length = (step @ change) / (change @ (scale * change))
        return Proposal(-length * scale * model.gradient, replace(memory, pairs=pairs))


@dataclass(frozen=True)
class LBFGS(Solver[SecantMemory]):
    """Limited-memory BFGS, from the last `memory` steps.

    >>> solver = LBFGS(memory=20)
    """

    memory: int = 10
    name = "lbfgs"

    def __post_init__(self) -> None:
        check_number("memory", self.memory, 1, whole=True)

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[SecantMemory]:
        """Take the scaling from the sample."""
        diagonal = yield from _sample_diagonal(start, sample)
        return SecantMemory(diagonal)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: SecantMemory
    ) -> Proposal[SecantMemory]:
        """Propose the quasi-Newton step that the last steps and the scaling give."""
        scale = _inverse_diagonal(model, memory.diagonal)
        pairs = lbfgs.remember(memory.pairs, search.secant(model), self.memory)
        direction = lbfgs.direction(model.gradient, pairs, lambda vector: scale * vector)
        return Proposal(direction, replace(memory, pairs=pairs))


@dataclass(frozen=True)
class BFGS(Solver[InverseMemory]):
    """BFGS, which keeps a dense estimate of the inverse curvature.

    >>> solver = BFGS()
    """

    name = "bfgs"

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[InverseMemory]:
        """Take the scaling from the sample."""
        diagonal = yield from _sample_diagonal(start, sample)
        return InverseMemory(diagonal)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: InverseMemory
    ) -> Proposal[InverseMemory]:
        """Update the inverse by the last step (Nocedal and Wright, 2006, eq. 6.17), and propose its step."""
        inverse = memory.inverse
        if inverse is None:
            inverse = np.diag(_inverse_diagonal(model, memory.diagonal))
        pairs = lbfgs.remember((), search.secant(model))
        if pairs:
            step, change = pairs[-1]
            image = inverse @ change
            curvature = step @ change
            cross = np.outer(step, (0.5 * (1 + change @ image / curvature) * step - image) / curvature)
            inverse = inverse + cross + cross.T
        return Proposal(-inverse @ model.gradient, replace(memory, inverse=inverse))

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
from talglm.optimize.solver import Memory, Proposal, Solver


@dataclass(frozen=True)
class _FirstOrder(Solver):
    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[Memory]:
        asked = Derivatives(start.objective.layout, start.parameters, replace(EXPECTED, in_float32=True))
        here = yield from evaluate(start.objective, asked, start.evaluation.summary)
        diagonal = np.diag(start.penalty.added_to(here.curvature("expected").fixed))
        one_row = here.weight / sample.n_rows  # for a level that the sample missed
        return {"diagonal": np.where(diagonal > 0, diagonal, one_row) / here.summary.weight}

    def inverse_diagonal(self, model: QuadraticModel, memory: Memory) -> Array:
        return np.asarray(1 / (memory["diagonal"] * model.evaluation.summary.weight))


@dataclass(frozen=True)
class GradientDescent(_FirstOrder):
    """Steepest descent, with the step length set by the curvature along the last step.

    >>> solver = GradientDescent()
    """

    name = "gradient-descent"

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        scale, length = self.inverse_diagonal(model, memory), 1.0
        for step, change in (pairs := lbfgs.remember(memory.get("pairs", ()), search.secant(model), 1)):
            length = (step @ change) / (change @ (scale * change))  # Barzilai and Borwein (1988)
        return Proposal(-length * scale * model.gradient, {**memory, "pairs": pairs})


@dataclass(frozen=True)
class LBFGS(_FirstOrder):
    """Limited-memory BFGS, from the last `memory` steps.

    >>> solver = LBFGS(memory=20)
    """

    memory: int = 10
    name = "lbfgs"

    def __post_init__(self) -> None:
        check_number("memory", self.memory, 1, whole=True)

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        scale = self.inverse_diagonal(model, memory)
        pairs = lbfgs.remember(memory.get("pairs", ()), search.secant(model), self.memory)
        direction = lbfgs.direction(model.gradient, pairs, lambda vector: scale * vector)
        return Proposal(direction, {**memory, "pairs": pairs})


@dataclass(frozen=True)
class BFGS(_FirstOrder):
    """BFGS, which keeps a dense estimate of the inverse curvature.

    >>> solver = BFGS()
    """

    name = "bfgs"

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        inverse = memory["inverse"] if "inverse" in memory else np.diag(self.inverse_diagonal(model, memory))
        for step, change in lbfgs.remember((), search.secant(model)):  # Nocedal and Wright (2006), eq. 6.17
            image, slope = inverse @ change, step @ change
            cross = np.outer(step, (0.5 * (1 + change @ image / slope) * step - image) / slope)
            inverse = inverse + cross + cross.T
        return Proposal(-inverse @ model.gradient, {**memory, "inverse": inverse})

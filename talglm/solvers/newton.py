"""The solvers that sum the exact curvature in every pass."""

from dataclasses import dataclass

from talglm.kernels.reducers.derivatives import EXPECTED, DerivativeRequest
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import ExactNewton, Memory, Proposal, Solver, bounded_newton


@dataclass(frozen=True)
class IRLS(Solver):
    """Fisher scoring, as in R's `glm`: each pass sums the gradient and X'WX.

    >>> solver = IRLS()
    """

    name = "irls"
    sums_curvature = True
    handles = ExactNewton.handles

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return EXPECTED

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        return Proposal(bounded_newton(model, "expected", search.damped_steps_left > 0), memory)


@dataclass(frozen=True)
class Newton(ExactNewton):
    """Newton's method on the observed information, damped where that is not positive definite.

    >>> solver = Newton()
    """

"""The solvers that sum the exact curvature in every pass."""

from dataclasses import dataclass

from talglm.kernels.reducers.derivatives import EXPECTED, DerivativeRequest
from talglm.optimize.line_search import LineSearch
from talglm.optimize.newton_step import bounded_newton
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import ExactNewton, Proposal, Solver


@dataclass(frozen=True)
class IRLS(Solver[None]):
    """Fisher scoring, as in R's `glm`: each pass sums the gradient and X'WX.

    >>> solver = IRLS()
    """

    name = "irls"
    sums_curvature = True
    handles = ExactNewton.handles

    def request(self, objective: Objective, memory: None) -> DerivativeRequest:
        """Ask for the expected information, X'WX."""
        return EXPECTED

    def propose(self, model: QuadraticModel, search: LineSearch, memory: None) -> Proposal[None]:
        """Propose Fisher's step, −(X'WX)⁻¹ g."""
        direction = bounded_newton(model, "expected", search.is_cautious)
        return Proposal(direction, None, is_newton=True, error=0.0)


@dataclass(frozen=True)
class Newton(ExactNewton):
    """Newton's method on the observed information, damped where that is not positive definite.

    >>> solver = Newton()
    """

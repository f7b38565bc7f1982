"""Diamond's method (after Böhning and Minka): one bound on the curvature gives every direction."""

from dataclasses import dataclass

from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.optimize.linalg import lbfgs
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory, Proposal, Solver

_MOST_EXTRAPOLATION = 10.0  # times the last step; its curvature says little further off


@dataclass(frozen=True)
class FixedHessian(Solver):
    """Factors a bound on the curvature once: X'X / 4 for the logit, or else the curvature at the start.

    The direction is u = bound⁻¹ g, and the step length is g'u / u'Hu.

    >>> solver = FixedHessian()
    """

    name = "fixed-hessian"
    handles = Solver.handles | {"random effects"}

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        if "factor" in memory:
            return DerivativeRequest()
        # Random effects take their scale from the true curvature.
        return DerivativeRequest(frozenset({"bound", "expected"} if objective.layout.groups else {"bound"}))

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Proposal:
        factor, back, gradient = memory.get("factor") or model.factor("bound"), 0.0, model.gradient
        # The true curvature along the last direction is the change of the gradient over it, so this
        # pass already tells the right length, and the gradient there. That saves a pass for each step.
        for step, change in lbfgs.remember((), search.secant(model)):
            more = min(-(gradient @ step) / (step @ change), _MOST_EXTRAPOLATION)
            back, gradient = more * step, gradient + more * change
        direction = back - factor.solve(gradient)
        if direction @ model.gradient >= 0:
            direction = -factor.solve(model.gradient)
        return Proposal(direction, {"factor": factor})

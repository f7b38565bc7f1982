"""Diamond's method (after Böhning and Minka): one bound on the curvature gives every direction."""

from dataclasses import dataclass

from talglm.kernels.derivatives import Need
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import State


@dataclass(frozen=True)
class FixedHessian(Solver):
    """Factors a bound on the curvature once: X'X / 4 for the logit, or else the curvature at the start.

    The direction is u = bound⁻¹ g, and the step length is g'u / u'Hu.

    >>> solver = FixedHessian()
    """

    name = "fixed-hessian"
    handles = Solver.handles | {"random effects"}

    def need(self, problem: Problem, state: State) -> Need:
        if "factor" in state.memory:
            return Need()
        # Random effects take their scale from the true curvature.
        return Need(frozenset({"bound", "expected"} if state.variances else {"bound"}))

    def propose(self, point: Point) -> Proposal:
        factor = point.state.memory.get("factor") or point.factor("bound")
        back, gradient = 0.0, point.gradient
        # The true curvature along the last direction is the change of the gradient over it, so this
        # pass already tells the right length, and the gradient there. That saves a pass for each step.
        if (secant := point.secant()) and (curvature := secant[0] @ secant[1]) > 0:
            more = min(-(gradient @ secant[0]) / curvature, 10.0)
            back, gradient = more * secant[0], gradient + more * secant[1]
        direction = back - factor.solve(gradient)
        if direction @ point.gradient >= 0:
            direction = -factor.solve(point.gradient)
        return Proposal(direction, {"factor": factor})

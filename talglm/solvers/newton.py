"""The solvers that sum the exact curvature in every pass."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.kernels.derivatives import Need
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import State

EXACT = frozenset({"expected", "observed"})
_LONGEST_MOVE = 3.0  # in eta
EVERYTHING = Solver.handles | {"L1 penalties", "random effects"}


@dataclass(frozen=True)
class IRLS(Solver):
    """Fisher scoring, as in R's `glm`: each pass sums the gradient and X'WX.

    >>> solver = IRLS()
    """

    name = "irls"
    sums_curvature = True
    handles = EVERYTHING

    def need(self, problem: Problem, state: State) -> Need:
        return Need(frozenset({"expected"}))

    def propose(self, point: Point) -> Proposal:
        return Proposal(bounded_newton(point, "expected"))


@dataclass(frozen=True)
class Newton(Solver):
    """Newton's method on the observed information, damped where that is not positive definite.

    >>> solver = Newton()
    """

    name = "newton"
    sums_curvature = True
    handles = EVERYTHING

    def need(self, problem: Problem, state: State) -> Need:
        return Need(EXACT)

    def propose(self, point: Point) -> Proposal:
        return Proposal(newton_direction(point))


def newton_direction(point: Point) -> Array:
    """Newton's step; or Fisher's, if the observed curvature is in doubt and Fisher's is shorter."""
    if not point.has("observed") or point.problem.family.is_canonical:
        return bounded_newton(point, "expected")
    steps = [bounded_newton(point, "observed")]
    if point.state.caution or point.factor("observed").is_damped:
        steps.append(bounded_newton(point, "expected"))
    return min(steps, key=lambda step: point.measure(step).drift)


def bounded_newton(point: Point, name: str, least: Array | float = 0.0) -> Array:
    """The step, with damping for each coefficient that would otherwise be thrown far past its optimum.

    A rare level's curvature can be near zero. Shortening the whole step for its sake would stall the others.
    """
    if not point.problem.family.is_eta_unitless:
        return point.newton(name)
    fixed = slice(len(point.reach))
    bound = _LONGEST_MOVE + np.abs(point.parameters[fixed]) * point.reach  # a large one may double, or vanish
    damping = np.abs(point.gradient[fixed]) * point.reach / bound
    if not point.state.caution:  # then only where the coefficient's own curvature is too little
        curvature = np.diag(point.curvature(name).fixed) + point.prior.quadratic.diagonal()
        damping = np.maximum(damping - np.abs(curvature), 0.0)
    damping = np.maximum(damping, least)
    damping[point.state.held] = 0.0
    return point.damped_newton(name, damping) if damping.any() else point.newton(name)

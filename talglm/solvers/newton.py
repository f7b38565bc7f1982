"""The solvers that sum the exact curvature in every pass."""

from dataclasses import dataclass

from talglm._types import Array
from talglm.kernels.derivatives import Need
from talglm.solvers.base import Proposal, Solver
from talglm.solvers.problem import Point, Problem
from talglm.solvers.state import State

EXACT = frozenset({"expected", "observed"})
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
        return Proposal(point.newton("expected"))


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
    """Newton's step; or Fisher's, if Newton's is far too long to trust and Fisher's is shorter."""
    if not point.has("observed"):
        return point.newton("expected")
    direction = point.newton("observed")
    if point.problem.family.is_canonical or (drift := point.measure(direction).drift) < 1:
        return direction
    scoring = point.newton("expected")
    return scoring if point.measure(scoring).drift < drift / 2 else direction

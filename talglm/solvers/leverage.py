"""Sampled curvature with an exact gradient, whose fixed point is therefore the exact estimate."""

from dataclasses import dataclass

import numpy as np

from talglm.kernels.derivatives import Need
from talglm.solvers import secant
from talglm.solvers.base import Proposal
from talglm.solvers.curvature import Cholesky
from talglm.solvers.drawing import Drawing, drawn_rows, plan_draw
from talglm.solvers.problem import Point


@dataclass(frozen=True)
class Leverage(Drawing):
    """Each pass sums the exact gradient. The curvature comes from rows drawn by their `scores`.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn.

    >>> solver = Leverage(scores="weighted", sample_size=50_000)
    """

    scores: str = "weighted"
    name = "leverage"
    handles = frozenset({"quadratic penalties"})

    def propose(self, point: Point) -> Proposal:
        memory = {**point.state.memory, "pairs": secant.remember(point, 20)}
        if point.need.draw:
            sample = drawn_rows(point)
            curvature = (
                sample.evaluate(point.state, Need(frozenset({"expected"}))).curvature("expected").fixed
            )
            unseen = np.diag(
                point.census.reach**2
                * (np.diag(curvature) == 0)
                * point.sums["weight"]
                / point.need.draw.size
            )
            memory["factor"] = Cholesky.of(point.prior.added_to(curvature + unseen), point.state.held)
        direction = secant.direction(point.gradient, memory["pairs"], memory["factor"].solve)
        if point.need.draw:  # draw again only while the weights are still changing
            is_moving = point.measure(direction).drift > 1
            memory["draw"] = plan_draw(sample, point.parameters, point.need.draw) if is_moving else None
        return Proposal(direction, memory)

"""Sampled curvature with an exact gradient, whose fixed point is therefore the exact estimate."""

from dataclasses import dataclass

import numpy as np

from talglm.kernels.request import Requests
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Memory, Proposal
from talglm.solvers.drawing import Drawing, drawn_rows, model_of, next_draw

_REDRAW = 1.0  # once the working weights change by less, secant updates keep the curvature good enough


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

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Requests[Proposal]:
        here, draw = model.evaluation, memory["draw"]
        memory = {**memory, "pairs": lbfgs.remember(memory.get("pairs", ()), search.secant(model))}
        if draw:
            local = yield from model_of(drawn_rows(model), model)
            curvature = local.evaluation.curvature("expected").fixed
            # One row stands in for each level that the draw missed.
            unseen = np.diag(here.magnitudes**2 * (np.diag(curvature) == 0) * here.weight / draw.size)
            memory["factor"] = Cholesky.of(model.penalty.added_to(curvature + unseen), model.frozen)
        direction = lbfgs.direction(model.gradient, memory["pairs"], memory["factor"].solve)
        if draw:
            is_moving, sample = model.measure(direction).weight_change > _REDRAW, local.objective
            memory["draw"] = (yield from next_draw(sample, model.parameters, draw)) if is_moving else None
        return Proposal(direction, memory)

"""Sampled curvature with an exact gradient, whose fixed point is therefore the exact estimate."""

from dataclasses import dataclass

import numpy as np

from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.reducers.sketches import Draw
from talglm.kernels.request import Requests
from talglm.kernels.sample import Sample
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import Proposal
from talglm.solvers.drawing import Drawing, drawn_model, next_draw

_REDRAW = 1.0  # once the working weights change by less, secant updates keep the curvature good enough


@dataclass(frozen=True)
class LeverageMemory:
    """The coming pass's draw, and the curvature that the earlier passes gave."""

    draw: Draw | None  # None once the curvature is good enough
    factor: Cholesky | None = None  # of the last draw's curvature
    pairs: tuple[lbfgs.Pair, ...] = ()  # the last steps, each with the change of the gradient over it


@dataclass(frozen=True)
class Leverage(Drawing[LeverageMemory]):
    """Each pass sums the exact gradient. The curvature comes from rows drawn by their `scores`.

    scores: "uniform", "leverage", "weighted", "weighted-squared" or "working".
    sample_size: about how many rows are drawn.

    >>> solver = Leverage(scores="weighted", sample_size=50_000)
    """

    scores: str = "weighted"
    name = "leverage"
    handles = frozenset({"quadratic penalties"})

    def prepare(self, start: QuadraticModel, sample: Sample) -> Requests[LeverageMemory]:
        """Plan the first draw."""
        draw = yield from self.first_draw(start, sample)
        return LeverageMemory(draw)

    def request(self, objective: Objective, memory: LeverageMemory) -> DerivativeRequest:
        """Ask for the planned rows, if any are still wanted."""
        return DerivativeRequest(draw=memory.draw)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: LeverageMemory
    ) -> Requests[Proposal[LeverageMemory]]:
        """Propose the L-BFGS step on top of the last draw's curvature. Draw again if the step is long."""
        pairs = lbfgs.remember(memory.pairs, search.secant(model))
        if memory.draw is None:
            assert memory.factor
            direction = lbfgs.direction(model.gradient, pairs, memory.factor.solve)
            return Proposal(direction, LeverageMemory(None, memory.factor, pairs))

        drawn = yield from drawn_model(model)
        curvature = drawn.evaluation.curvature("expected").fixed
        # One row stands in for each level that the draw missed.
        is_missed = np.diag(curvature) == 0
        unseen = model.evaluation.magnitudes**2 * is_missed * model.evaluation.weight / memory.draw.size
        factor = Cholesky.of(model.penalty.added_to(curvature + np.diag(unseen)), model.frozen)
        direction = lbfgs.direction(model.gradient, pairs, factor.solve)
        draw = None
        if model.measure(direction).weight_change > _REDRAW:
            draw = yield from next_draw(drawn.objective, model.parameters, memory.draw)
        return Proposal(direction, LeverageMemory(draw, factor, pairs))

"""Newton's method, with each pass's quadratic model corrected by an importance sample of its rows.

The corrected loss is minimised in memory, by the same loop. The fit ends there if the sampling error is
within `tol`. Otherwise the next pass starts from that minimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.optimize.checks.separation import may_be_at_limit
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.correction.corrected_minimum import minimum_of
from talglm.optimize.correction.error_bound import sampling_error
from talglm.optimize.correction.kept_rows import DrawPlan
from talglm.optimize.line_search import LineSearch
from talglm.optimize.newton_step import newton_direction
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate
from talglm.optimize.solver import EXACT, Proposal, Solver

_NEGLIGIBLE = 0.25  # of tol, as a change of the weights: the next pass then ends the fit without a sample
_MOST_FAILURES = 3  # in a row, to find that minimum; it is then likely on the edge of the domain


@dataclass(frozen=True)
class CorrectedProposal(Proposal[DrawPlan | None]):
    """A step to the minimum of the corrected loss, with what was found there. `corrected_fit.py` reads it."""

    optimum: Iterate | None = None  # the last iterate on that loss, if it is accurate enough to end the fit
    recession: Array | None = None  # a direction of separation that the kept rows suggest


@dataclass(frozen=True)
class CorrectedNewton(Solver[DrawPlan | None]):
    """What `auto` makes of irls and newton on tall data. Without a plan of a draw, it is plain Newton."""

    tol: float
    share: float  # of the rows, that a pass after the first keeps

    name = "newton"
    sums_curvature = True

    @property
    def closing_solver(self) -> Solver:
        """This solver itself, whose steps are Newton's already."""
        return self

    def request(self, objective: Objective, memory: DrawPlan | None) -> DerivativeRequest:
        """Ask for the exact information, and for the rows that are planned."""
        return DerivativeRequest(EXACT, draw=memory.draw if memory else None)

    def propose(
        self, model: QuadraticModel, search: LineSearch, memory: DrawPlan | None
    ) -> Requests[Proposal[DrawPlan | None]]:
        """Propose the minimum of the corrected loss; or Newton's step, if there is no such minimum."""
        newton_step = newton_direction(model, search)
        plain = CorrectedProposal(newton_step, None, is_newton=True)  # after which no more rows are drawn
        if memory is None:
            return plain
        loss = CorrectedLoss.of(model.evaluation, memory)
        asked = model.evaluation.asked
        is_ill_conditioned = asked.by_qr or isinstance(asked, WhitenedDerivatives)
        if not loss.blocks or is_ill_conditioned:
            return plain
        minimum = yield from minimum_of(loss, model, newton_step, self.tol)
        if minimum is not None:
            return (yield from self._propose_minimum(loss, minimum, model, newton_step, memory))
        failures = memory.failures + 1
        if failures == _MOST_FAILURES:
            return plain
        return replace(plain, memory=replace(memory.for_next_pass(model, self.share), failures=failures))

    def _propose_minimum(
        self, loss: CorrectedLoss, minimum: Iterate, model: QuadraticModel, newton_step: Array, plan: DrawPlan
    ) -> Requests[CorrectedProposal]:
        """Propose the step from the pass's `model` to the minimum, and end there if its error is small."""
        assert minimum.verdict
        corrected, separation = minimum.model, minimum.state.separation
        target = corrected.parameters + minimum.verdict.step.direction
        if separation.recession is not None:  # only a suspicion, until all rows have been looked at
            target = target - separation.distance * separation.recession
        elif np.array_equal(corrected.frozen, model.frozen) and not may_be_at_limit(corrected, True):
            meat = yield from loss.meat(corrected.objective, target)
            bound = yield from sampling_error(loss, corrected, minimum.verdict.step, meat, self.tol)
            model.objective.note(sampling_error=bound.total)
            if bound.total <= self.tol:
                return CorrectedProposal(target - model.parameters, None, optimum=replace(minimum, meat=meat))

        # With p parameters and k rows, the sample got the correction right to about √(p / k) of itself.
        # What is left is the next step.
        direction = target - model.parameters
        correction = corrected.measure(direction - newton_step)
        next_change = correction.weight_change * np.sqrt(len(target) / sum(map(len, loss.blocks)))
        needs_rows = separation.recession is not None or plan.draw.sums_meat
        can_end_without_rows = not needs_rows and next_change <= _NEGLIGIBLE * self.tol
        next_plan = None if can_end_without_rows else plan.for_next_pass(corrected, self.share)
        return CorrectedProposal(
            direction, next_plan, is_newton=True, is_tested=True, recession=separation.recession
        )

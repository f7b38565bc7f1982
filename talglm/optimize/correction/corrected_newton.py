"""Newton's method, with each pass's quadratic model corrected by an importance sample of its rows.

The corrected loss is minimised in memory, by the same loop. The fit ends there if the sampling error is
within `tol`. Otherwise the next pass starts from that minimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import DerivativeRequest
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.optimize.after_pass import Iterate
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import may_be_at_limit
from talglm.optimize.convergence import Status, StoppingRule
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.correction.error_bound import sampling_error
from talglm.optimize.correction.kept_rows import planned
from talglm.optimize.line_search import NONLINEAR, LineSearch
from talglm.optimize.loop import minimise
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solver import EXACT, Ending, ExactNewton, Memory, Proposal, Solver
from talglm.optimize.state import Problem, State

_INNER_TOL = 0.25  # of tol, for minimising the corrected loss
_NEGLIGIBLE = 0.25  # of tol, as a change of the weights: the next pass then ends the fit without a sample
_MOST_FAILURES = 3  # in a row, to find that minimum; it is then likely on the edge of the domain
_MOST_STEPS = 40  # on it; with separation, a search and the limit take about ten


@dataclass(frozen=True)
class CorrectedNewton(Solver):
    """What `auto` makes of irls and newton on tall data."""

    tol: float
    share: float  # of the rows, that a pass after the first keeps

    name = "newton"
    sums_curvature = True

    @property
    def closing_solver(self) -> Solver:
        return self

    def request(self, objective: Objective, memory: Memory) -> DerivativeRequest:
        return DerivativeRequest(EXACT, draw=memory.get("draw"))

    def propose(self, model: QuadraticModel, search: LineSearch, memory: Memory) -> Requests[Proposal]:
        plain = ExactNewton().propose(model, search, {})
        loss = CorrectedLoss.of(model.evaluation, len(memory.get("metrics", ())))
        asked = model.evaluation.asked
        is_ill_conditioned = asked.by_qr or isinstance(asked, WhitenedDerivatives)
        if not loss.blocks or is_ill_conditioned:  # without a memory, no more rows are drawn
            return plain
        if (last := (yield from self._minimised(loss, model, plain.direction))) is None:
            if (failures := memory.get("failures", 0) + 1) == _MOST_FAILURES:
                return plain
            return plain._replace(memory={**planned(model, memory, self.share), "failures": failures})
        assert last.verdict
        found, target = last.state.separation, last.model.parameters + last.verdict.step.direction
        if found.recession is not None:  # only a suspicion, until all rows have been looked at
            target = target - found.distance * found.recession
        elif np.array_equal(last.model.frozen, model.frozen) and not may_be_at_limit(last.model, True):
            error = yield from sampling_error(loss, last.model, target, memory["metrics"], self.tol)
            model.objective.note(sampling_error=error)
            if error <= self.tol:
                return Proposal(target - model.parameters, {}, ending=Ending(last.model, last.verdict.step))
        # The sample got the correction right to about √(p / k) of itself. What is left is the next step.
        correction = last.model.measure(target - model.parameters - plain.direction)
        left = correction.weight_change * np.sqrt(len(target) / sum(map(len, loss.blocks)))
        needs_rows = found.recession is not None or not left <= _NEGLIGIBLE * self.tol
        memory = planned(last.model, memory, self.share) if needs_rows else {}
        return Proposal(target - model.parameters, memory, recession=found.recession, is_tested=True)

    def _minimised(self, loss: CorrectedLoss, model: QuadraticModel, step: Array) -> Requests[Iterate | None]:
        """From the model's own step. Far from the pass's point there need not be a minimum."""
        objective = replace(model.objective.on(loss.blocks), frozen=model.frozen)
        start = State.at(objective, model.parameters + step * (model.measure(step).weight_change < NONLINEAR))
        start = replace(start, rank=Rank(model.frozen, is_checked=True), summary=model.evaluation.summary)
        rule = StoppingRule(_INNER_TOL * self.tol, _MOST_STEPS)
        try:
            last = yield from minimise(Problem(objective, ExactNewton(), rule, loss), start)
        except FitError:
            return None
        return last if last.status is Status.CONVERGED and last.verdict and last.verdict.is_reached else None

"""Minimises the corrected loss in memory, by the same loop that fits the data."""

from dataclasses import replace
from functools import partial

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.request import Requests
from talglm.optimize.checks.rank import Rank
from talglm.optimize.convergence import Status, StoppingRule
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.line_search import NONLINEAR
from talglm.optimize.loop import FULL_FIT, minimise
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.pilot_fit import refuse_bad_start
from talglm.optimize.procedure import Iterate, Procedure
from talglm.optimize.solver import ExactNewton
from talglm.optimize.state import Problem, State
from talglm.optimize.turn.backtracking import retry_bad_start
from talglm.optimize.turn.looking import look_through
from talglm.optimize.turn.separating import look_for_separation

_INNER_TOL = 0.25  # of tol, for minimising the corrected loss
_MOST_STEPS = 40  # on it; with separation, a search and the limit take about ten


def minimum_of(
    loss: CorrectedLoss, model: QuadraticModel, step: Array, tol: float
) -> Requests[Iterate | None]:
    """Return the last iterate of a fit to the corrected loss, or None if it reaches no minimum.

    `model` is the loss's quadratic part, and `step` is Newton's on that. Far from the model's point there
    need be no minimum, so the fit takes that step first only if it is short.
    """
    objective = replace(model.objective.on(loss.blocks), frozen=model.frozen)
    is_short = model.measure(step).weight_change < NONLINEAR
    start = State.at(objective, model.parameters + step * is_short)
    start = replace(start, rank=Rank(model.frozen, is_checked=True), summary=model.evaluation.summary)
    fit = Problem(objective, ExactNewton(), StoppingRule(_INNER_TOL * tol, _MOST_STEPS))
    try:
        last = yield from minimise(fit, start, _fit_in_memory(loss))
    except FitError:
        return None
    is_reached = last.status is Status.CONVERGED and last.verdict and last.verdict.is_reached
    return last if is_reached else None


def _fit_in_memory(loss: CorrectedLoss) -> Procedure:
    """Return the procedure of a full fit in which the corrected loss stands in for the data."""
    procedure = FULL_FIT.replacing(
        {
            retry_bad_start: [refuse_bad_start],
            look_for_separation: [partial(look_for_separation, unseen_information=loss.unseen_information)],
        }
    )
    return replace(procedure, look=partial(look_through, loss.evaluate))

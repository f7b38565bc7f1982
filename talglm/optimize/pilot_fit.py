"""Fits that are wanted only for their coefficients. They get no checks and no standard errors.

A *pilot* is such a fit to a sample that is held in memory. It gives the real fit its start.
"""

from dataclasses import replace
from functools import partial

from talglm.errors import FitError
from talglm.optimize.convergence import Status, Verdict
from talglm.optimize.procedure import Iterate, Procedure
from talglm.optimize.state import Problem
from talglm.optimize.turn import advancing, backtracking, looking

_LARGE_GAIN = 0.01  # of the loss


def refuse_bad_start(fit: Problem, here: Iterate) -> Iterate:
    """Raise a FitError if a fit to a sample starts badly. Finding another start is left to the real fit."""
    if here.state.search.is_bad_start(here.model, here.state.null):
        raise FitError("The start is outside the domain.")
    return here


def _stop_if_step_will_do(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if the step should land within `tol` of the optimum, or if no pass is left.

    What a step leaves is about its length times the relative error of its curvature.
    """
    assert here.proposal and here.step
    step = here.step
    distance_left = step.decrement * min(here.proposal.error + step.weight_change, 1.0)
    is_safe_to_take = step.weight_change < 1
    is_near = distance_left <= fit.rule.tol and (is_safe_to_take or not _has_inflated_errors(here))
    if is_near or fit.passes_left <= 0:
        return replace(here, verdict=Verdict(step, is_reached=is_safe_to_take), status=Status.CONVERGED)
    return here


def _has_inflated_errors(here: Iterate) -> bool:
    """Return whether the fit is still so poor that its dispersion makes a long step seem short."""
    assert here.step
    model = here.model
    gain = model.decrease(here.step.direction)
    return model.objective.family.has_dispersion and gain > _LARGE_GAIN * model.evaluation.loss


_STEPPING = (
    backtracking.backtrack,
    advancing.ask_solver,
    advancing.measure_step,
    _stop_if_step_will_do,
    advancing.take_step,
)

PILOT_FIT = Procedure(looking.look_at_sample, (refuse_bad_start, *_STEPPING))


def unchecked_fit(evaluator: looking.Evaluator) -> Procedure:
    """Return the procedure for such a fit to all the data, whose sums come from the evaluator."""
    return Procedure(partial(looking.look_through, evaluator), (backtracking.retry_bad_start, *_STEPPING))

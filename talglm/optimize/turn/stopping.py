"""The actions that judge Newton's step from the trial, and end the fit. `convergence.py` has the rule."""

from dataclasses import replace

import numpy as np

from talglm.optimize.convergence import Status, Verdict
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem

_NO_GAIN = 1e-10  # of the loss


def judge_newton_step(fit: Problem, here: Iterate) -> Iterate:
    """Give the iterate a verdict on Newton's step, if the pass summed the exact information."""
    if not here.has_information:
        return here
    return replace(here, verdict=newton_verdict(fit, here, is_last=fit.passes_left <= 0))


def newton_verdict(fit: Problem, here: Iterate, *, is_last: bool) -> Verdict:
    """Measure Newton's step, and return whether taking it ends the fit. `is_last` rules out another pass."""
    model, variances = here.model, here.state.variances
    has_observed = model.evaluation.has("observed")
    step = model.measure(model.newton("observed" if has_observed else "expected"))
    fit.objective.note(step=step.decrement)
    if not has_observed:  # the step is Fisher's, whose error the rule does not bound
        return Verdict(step)
    if variances and not variances.is_settled:
        return Verdict(step, is_last=is_last)
    return fit.rule.verdict(model, here.state.search, step, is_last)


def stop_outside_radius(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if Newton's closing step would go where the solver's own options forbid."""
    if here.verdict is None or not here.state.convergence.is_closing:
        return here
    target = here.model.parameters + here.verdict.step.direction
    if np.array_equal(fit.solver.project(fit.objective, target), target):
        return here
    return replace(here, verdict=None, status=Status.OUTSIDE_RADIUS)  # so that the step is not taken


def stop_at_optimum(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if Newton's step reaches the optimum, or if no step can gain anything more."""
    verdict = here.verdict
    if verdict is None:
        return here
    if verdict.is_reached:
        null = here.state.null.after(here.model.evaluation, verdict.step.direction, fit.rule.tol)
        return here.noting(null=null).stopped(Status.CONVERGED)
    if verdict.is_still:
        return here.stopped_short(Status.CONVERGED)
    if verdict.is_flat and np.isfinite(verdict.largest_move) and not fit.objective.family.can_separate:
        # One row that no coefficient can fit may inflate the dispersion until every step seems to be flat.
        gain = here.model.decrease(verdict.step.direction)
        if gain <= _NO_GAIN * here.model.evaluation.loss:
            return here.stopped(Status.DIVERGING)
    return here


def stop_after_last_pass(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if there may be no other pass. The verdict then says how far it still had to go."""
    if here.verdict and here.verdict.is_last:
        return here.stopped_short(Status.MAX_PASSES)
    return here

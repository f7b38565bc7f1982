"""The fit of an approximate solver, whose steps rest on a sample's gradient.

Such steps are noisy, so they need not go downhill, and they never reach the optimum. The solver itself says
when it is done. One pass then sums the exact information, for the standard errors, and shows whether the
estimate is as near to the optimum as the sampling noise explains.
"""

from dataclasses import replace

from talglm.optimize.loop import FULL_FIT
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem
from talglm.optimize.turn import advancing, backtracking, separating, stopping


def _stay_in_domain(fit: Problem, here: Iterate) -> Iterate:
    """Shorten the last step if it has left the domain, but not if it has merely gone uphill."""
    search = here.state.search
    if search.has_left_domain(here.model):
        return backtracking.look_again(fit, here, search.shortened(here.model))
    return here


def _judge_without_stepping(fit: Problem, here: Iterate) -> Iterate:
    """Measure Newton's step, which is not to be taken. The pass that closes the fit is its last."""
    if not here.has_information:
        return here
    is_last = fit.passes_left <= 0 or here.state.convergence.is_closing
    verdict = stopping.newton_verdict(fit, here, is_last=is_last)
    return replace(here, verdict=replace(verdict, is_reached=False))


def _stop_and_compare_with_noise(fit: Problem, here: Iterate) -> Iterate:
    """End the fit after its last pass. It has converged if Newton's step is only sampling noise."""
    if here.verdict and here.verdict.is_last:
        return here.stopped_short(here.state.convergence.status_by_noise(here.model, here.verdict.step))
    return here


def _close_when_solver_is_done(fit: Problem, here: Iterate) -> Iterate:
    """Keep the variance of the sample's gradient, and close the fit if the solver has no more to do."""
    assert here.proposal
    convergence = here.state.convergence
    if convergence.is_closing:
        return here
    convergence = convergence.iterating(here.proposal.gradient_variance)
    return here.noting(convergence=convergence.closing() if here.proposal.is_last else convergence)


def _take_step_as_proposed(fit: Problem, here: Iterate) -> Iterate:
    """Accept the trial and look next at the end of the step, even if a lower point is known."""
    assert here.proposal and here.step
    search = here.state.search.advanced(here.model, here.step, is_newton=here.proposal.is_newton)
    return here.moved(search=search, memory=here.proposal.memory)


APPROXIMATE_FIT = FULL_FIT.replacing(
    {
        backtracking.backtrack: [_stay_in_domain],
        stopping.judge_newton_step: [_judge_without_stepping],
        separating.close_if_nearly_separated: [],
        stopping.stop_after_last_pass: [_stop_and_compare_with_noise],
        advancing.close_if_near: [_close_when_solver_is_done],
        advancing.take_step: [_take_step_as_proposed],
    }
)

"""The actions that get a direction from the solver, and make the end of that step the next trial."""

from dataclasses import replace

from talglm.kernels.request import Requests
from talglm.optimize.convergence import Status, Verdict
from talglm.optimize.hyperparameters.theta import steered
from talglm.optimize.procedure import Iterate
from talglm.optimize.solver import result_of
from talglm.optimize.state import Problem


def ask_solver(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Give the iterate the solver's proposal."""
    state = here.state
    proposal = yield from result_of(fit.acting_solver(state).propose(here.model, state.search, state.memory))
    return replace(here, proposal=proposal)


def stop_if_out_of_passes(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if no pass is left to check the proposal, whose length the warning then reports."""
    assert here.proposal
    if fit.passes_left > 0:
        return here
    verdict = Verdict(here.model.measure(here.proposal.direction))
    return replace(here, verdict=verdict).stopped_short(Status.MAX_PASSES)


def measure_step(fit: Problem, here: Iterate) -> Iterate:
    """Turn the proposal into a step with its sizes, and note its length in the fit's history."""
    assert here.proposal
    direction = here.proposal.direction
    if not here.proposal.is_tested:
        direction = steered(here.model, direction)
    step = here.model.measure(direction)
    fit.objective.note(step=step.decrement)
    return replace(here, step=step)


def close_if_near(fit: Problem, here: Iterate) -> Iterate:
    """Hand over to Newton's method if the next pass is likely to be the last."""
    assert here.proposal and here.step
    convergence = here.state.convergence
    if convergence.is_closing:
        return here
    if here.proposal.is_last or fit.rule.expects_last_pass(fit.objective, here.state.search, here.step):
        return here.noting(convergence=convergence.closing())
    return here.noting(convergence=convergence.iterating())


def take_step(fit: Problem, here: Iterate) -> Iterate:
    """Accept the trial, and end the turn with the next one.

    That is the end of the step, unless the pass found a still lower point along the step before.
    """
    assert here.proposal and here.step
    before = here.state.search
    search = before.advanced(here.model, here.step, is_newton=here.proposal.is_newton)
    better_trial = before.better_trial(here.model, here.step)
    if better_trial is not None:
        search = search.redirected(better_trial)
    if here.proposal.is_tested:
        search = search.without_other_lengths()
    return here.moved(search=search, memory=here.proposal.memory)

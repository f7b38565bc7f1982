"""The pass that begins a turn: what it is to sum, and the quadratic model that its sums give."""

from collections.abc import Callable
from dataclasses import replace

from talglm.kernels.reducers.derivatives import DerivativeRequest, Derivatives
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.optimize.convergence import Phase, has_stalled
from talglm.optimize.objective.evaluation import Evaluation, evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.procedure import Iterate
from talglm.optimize.solver import EXACT
from talglm.optimize.state import Problem, State

Evaluator = Callable[[Objective, Derivatives], Requests[Evaluation]]
"""Gives the loss and its derivatives in some other way than by a pass of the fit's own."""


def look(fit: Problem, state: State) -> Requests[Iterate]:
    """Make one pass over the data at the trial point. The null model's sums ride along with it."""
    state = _within_bounds(fit, state)
    asked = _derivatives(fit, state, _request_for_data(fit, state))
    for_null = state.null.reducers(fit.objective, state.search.trial)
    evaluation = yield from evaluate(fit.objective, asked, state.summary, *for_null)
    return _iterate(fit, state, evaluation)


def look_at_sample(fit: Problem, state: State) -> Requests[Iterate]:
    """Make one pass over a sample, which has no null model, and sums only what the solver asks for."""
    state = _within_bounds(fit, state)
    request = _in_precision(state, _solvers_request(fit, state))
    evaluation = yield from evaluate(fit.objective, _derivatives(fit, state, request), state.summary)
    return _iterate(fit, state, evaluation)


def look_through(evaluator: Evaluator, fit: Problem, state: State) -> Requests[Iterate]:
    """Ask the evaluator for what a pass at the trial point would have summed."""
    state = _within_bounds(fit, state)
    asked = _derivatives(fit, state, _request_for_data(fit, state))
    evaluation = yield from evaluator(fit.objective, asked)
    return _iterate(fit, state, evaluation)


def _within_bounds(fit: Problem, state: State) -> State:
    return replace(state, search=state.search.within_bounds(fit.objective))


def _solvers_request(fit: Problem, state: State) -> DerivativeRequest:
    return fit.acting_solver(state).request(fit.objective, state.memory)


def _request_for_data(fit: Problem, state: State) -> DerivativeRequest:
    """Return the solver's request, and add the exact information if the loop needs that for itself."""
    request = _solvers_request(fit, state)
    is_last_pass = fit.passes_left <= 1  # even a fit that runs out of passes gets its standard errors
    if is_last_pass or (not request.curvatures and has_stalled(state.search)):
        return replace(request, curvatures=request.curvatures | EXACT)
    return _in_precision(state, request)


def _in_precision(state: State, request: DerivativeRequest) -> DerivativeRequest:
    """Ask for the curvature in float32, while it need only give a direction."""
    if state.convergence.phase is Phase.FLOAT32:
        return replace(request, in_float32=True)
    return request


def _derivatives(fit: Problem, state: State, request: DerivativeRequest) -> Derivatives:
    """Return the pass's main reducer: the request, with what the other parts of the state want summed."""
    layout = fit.objective.layout
    trial = state.search.trial
    other_lengths = state.search.trial_steps()
    leverages = state.variances.leverages if state.variances and request.curvatures else None
    # If columns nearly cancel, the check of the rank has chosen a more accurate form for the curvature.
    if state.rank.whitening:
        return WhitenedDerivatives(
            layout, trial, request, other_lengths, leverages=leverages, whitening=state.rank.whitening
        )
    return Derivatives(layout, trial, request, other_lengths, state.rank.by_qr, leverages)


def _iterate(fit: Problem, state: State, evaluation: Evaluation) -> Iterate:
    """Return the iterate that a pass gives, and note its objective in the fit's history."""
    null = state.null.updated(fit.objective, state.search.trial, evaluation.summary, evaluation.sums)
    model = state.model(evaluation)
    fit.objective.note(objective=model.value)
    return Iterate(replace(state, summary=evaluation.summary, null=null), model)

"""The one loop that every solver runs in.

A solver brings the fit near the optimum. Newton's method then closes it with a pass that sums the exact
information, takes one last step without checking it, and has the standard errors from the same pass.
"""

from collections.abc import Callable
from dataclasses import replace

from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.whitening import WhitenedDerivatives
from talglm.kernels.request import Requests
from talglm.optimize.after_pass import Iterate, review
from talglm.optimize.checks import separation
from talglm.optimize.convergence import Convergence, Phase, Status, Verdict, has_stalled
from talglm.optimize.hyperparameters.theta import steered
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.solver import EXACT, result_of
from talglm.optimize.state import Problem, State


def minimise(
    fit: Problem, state: State, save: Callable[[State], None] = lambda state: None
) -> Requests[Iterate]:
    """Returns the last iterate, whose status says why it is the last."""
    while True:
        here = yield from look(fit, state)
        here = _backtracked(fit, here)
        if here.is_open:
            here = yield from review(fit, here)
        if here.is_open:
            here = yield from advanced(fit, here)
        if here.status:
            return here
        state = here.state
        del here  # its matrices are not to be held during the next pass
        save(state)


def look(fit: Problem, state: State) -> Requests[Iterate]:
    """One pass at the trial, with whatever the line search, the variances and the null model want summed."""
    objective, search, trial = fit.objective, state.search, state.search.trial
    request = (fit.solver.closing_solver if state.convergence.is_final else fit.solver).request(
        objective, state.memory
    )
    # Even a fit that runs out of passes gets its standard errors, from the last one.
    if not objective.sample and (fit.passes_left <= 1 or (not request.curvatures and has_stalled(search))):
        request = replace(request, curvatures=request.curvatures | EXACT)
    elif state.convergence.phase is Phase.FLOAT32:
        request = replace(request, in_float32=True)
    leverages = state.variances.leverages if state.variances and request.curvatures else None
    asked = Derivatives(objective.layout, trial, request, search.trial_steps(), state.rank.by_qr, leverages)
    if state.rank.whitening:
        asked = WhitenedDerivatives(
            objective.layout,
            trial,
            request,
            asked.trial_steps,
            leverages=leverages,
            whitening=state.rank.whitening,
        )
    if fit.estimate:
        here = yield from fit.estimate.evaluate(objective, asked)
    else:
        here = yield from evaluate(objective, asked, state.summary, *state.null.reducers(objective, trial))
    null, model = state.null.updated(objective, trial, here.summary, here.sums), state.model(here)
    objective.note(objective=model.value)
    return Iterate(replace(state, summary=here.summary, null=null), model)


def _backtracked(fit: Problem, here: Iterate) -> Iterate:
    """Shorten the step, if the trial is outside the domain or uphill."""
    search, status = here.state.search, None
    if (shorter := search.backtracked(here.model, here.state.null, fit.solver.is_exact)) is None:
        return here
    if fit.passes_left <= 0 or shorter.is_stuck:
        status = Status.MAX_PASSES_WHILE_BACKTRACKING if fit.passes_left <= 0 else Status.NO_DESCENT
        status = Status.ON_BOUNDARY if search.boundary_steps_left else status
    return replace(here.moved(search=shorter), status=status)


def advanced(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Take the solver's step, and decide whether Newton's method is to close the fit with the next pass."""
    state, model, convergence = here.state, here.model, here.state.convergence
    solver = fit.solver.closing_solver if convergence.is_final else fit.solver
    proposal = yield from result_of(solver.propose(model, state.search, state.memory))
    if ending := proposal.ending:
        null = state.null.after(model.evaluation, proposal.direction, fit.rule.tol)
        fit.objective.note(objective=ending.model.value, step=model.measure(proposal.direction).decrement)
        return Iterate(
            replace(state, null=null), ending.model, False, Verdict(ending.step, True), Status.CONVERGED
        )
    if fit.passes_left <= 0 and not fit.is_pilot:
        status = Status.ON_BOUNDARY if state.search.boundary_steps_left else Status.MAX_PASSES
        return replace(here, verdict=Verdict(model.measure(proposal.direction)), status=status)
    step = model.measure(proposal.direction if proposal.is_tested else steered(model, proposal.direction))
    fit.objective.note(step=step.decrement)
    if proposal.recession is not None and fit.passes_left > separation.USUAL_PASSES:
        limit, _ = yield from separation.search(
            model, state.separation, state.rank.aliased, proposal.recession, fit.passes_left
        )
        if limit:
            here = here.moved(memory=proposal.memory)
            return here.at_limit(limit._replace(parameters=limit.parameters + step.direction))
    search = state.search.advanced(model, step, solver.sums_curvature, fit.solver.is_exact)
    search = replace(search, tries_lengths=search.tries_lengths and not proposal.is_tested)
    if fit.is_pilot:  # which has no final phase
        error = float(not solver.sums_curvature) if proposal.error is None else proposal.error
        left = step.decrement * min(error + step.weight_change, 1.0)
        if left <= fit.rule.tol or fit.passes_left <= 0:
            return replace(here, verdict=Verdict(step, step.weight_change < 1), status=Status.CONVERGED)
    elif not convergence.is_final:
        is_near = proposal.is_last or (solver.is_exact and fit.rule.expects_last_pass(fit.objective, search))
        convergence = Convergence(gradient_variance=proposal.gradient_variance)
        convergence = convergence.final() if is_near else convergence
    return here.moved(search=search, memory=proposal.memory, convergence=convergence)

"""The fit of `CorrectedNewton`: a full fit that may also end at the minimum of the corrected loss.

A pass may keep a sample of its rows, chosen by importance. The *corrected loss* is the pass's quadratic model
plus what those *kept rows* show that the model leaves out. Its minimum can be found without another pass.
"""

from dataclasses import replace

from talglm.kernels.request import Requests
from talglm.optimize.checks import separation
from talglm.optimize.convergence import Status
from talglm.optimize.correction.corrected_newton import CorrectedProposal
from talglm.optimize.loop import FULL_FIT
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem
from talglm.optimize.turn import advancing, separating, stopping

# Newton's step ends the fit by itself only if it changes the weights by less than this share of tol. That
# change is an estimate, and the kept rows know better how far the outlying rows move.
_SURE = 0.2


def _defer_to_kept_rows(fit: Problem, here: Iterate) -> Iterate:
    """If the pass kept rows, let them end the fit, unless Newton's step surely does or no pass is left.

    They need no pass, so even the last pass does not end the fit before they have been tried.
    """
    verdict = here.verdict
    if verdict is None or not here.model.evaluation.asked.request.draw:
        return here
    is_doubtful = verdict.step.weight_change > _SURE * fit.rule.tol and not verdict.is_last
    is_reached = verdict.is_reached and not is_doubtful
    return replace(here, verdict=replace(verdict, is_reached=is_reached, is_last=False))


def _stop_at_corrected_optimum(fit: Problem, here: Iterate) -> Iterate:
    """End the fit if the solver has found the optimum. The corrected model then stands for all the rows."""
    proposal = here.proposal
    assert isinstance(proposal, CorrectedProposal)
    optimum = proposal.optimum
    if optimum is None:
        return here
    null = here.state.null.after(here.model.evaluation, proposal.direction, fit.rule.tol)
    fit.objective.note(objective=optimum.model.value, step=here.model.measure(proposal.direction).decrement)
    state = replace(here.state, null=null, smoothing=optimum.state.smoothing)
    return Iterate(state, optimum.model, optimum.verdict, status=Status.CONVERGED, meat=optimum.meat)


def _stop_with_meat(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """If Newton's step would end the fit, first try the kept rows, which can also give the meat there."""
    plan = here.state.memory
    if not (here.verdict and here.verdict.is_reached and plan and plan.draw.sums_meat):
        return here
    asked = yield from advancing.ask_solver(fit, here)
    ended = _stop_at_corrected_optimum(fit, asked)
    return ended if ended.status else here


def _confirm_separation(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """If the kept rows suggest separation, test that on all rows. If it holds, step to the limit."""
    proposal, state = here.proposal, here.state
    assert isinstance(proposal, CorrectedProposal) and here.step
    if proposal.recession is None or fit.passes_left <= separation.USUAL_PASSES:
        return here
    limit, _ = yield from separation.search(
        here.model, state.separation, state.rank.aliased, proposal.recession, fit.passes_left
    )
    if limit is None:
        return here
    limit = limit._replace(parameters=limit.parameters + here.step.direction)
    return separating.moved_to_limit(here.noting(memory=proposal.memory), limit)


CORRECTED_FIT = FULL_FIT.replacing(
    {
        stopping.judge_newton_step: [stopping.judge_newton_step, _defer_to_kept_rows],
        stopping.stop_at_optimum: [_stop_with_meat, stopping.stop_at_optimum],
        advancing.ask_solver: [advancing.ask_solver, _stop_at_corrected_optimum],
        advancing.measure_step: [advancing.measure_step, _confirm_separation],
    }
)

"""What is looked into whenever a pass has summed the exact information, whichever solver asked for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.kernels.request import Requests
from talglm.optimize.checks import separation
from talglm.optimize.checks.rank import check_rank, without_aliased
from talglm.optimize.convergence import Status, Verdict
from talglm.optimize.hyperparameters.smoothing import smoothed
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.state import Problem, State

_SURE = 0.2  # of tol, for a change of the weights. The rows that were kept know the far-out ones better
_STILL = 1e-3  # a flat step that moves no row's eta by this much is between columns that nearly cancel


@dataclass(frozen=True)
class Iterate:
    """The state, with the quadratic model from the last pass."""

    state: State
    model: QuadraticModel
    is_stale: bool = False  # the state has moved on from that pass, and needs another
    verdict: Verdict | None = None
    status: Status | None = None  # if the fit ends here

    @property
    def is_open(self) -> bool:
        """Whether it is still to be decided what follows."""
        return not (self.is_stale or self.status)

    def moved(self, **parts: Any) -> "Iterate":
        return Iterate(replace(self.state, **parts), self.model, is_stale=True)

    def at_limit(self, limit: separation.Limit) -> "Iterate":
        search = replace(self.state.search.restarted(limit.parameters), decrements=(), weight_changes=())
        return self.moved(
            separation=limit.separation, search=search, convergence=self.state.convergence.final()
        )


def review(fit: Problem, here: Iterate) -> Requests[Iterate]:
    evaluation = here.model.evaluation
    if not evaluation.has("expected") or evaluation.asked.request.in_float32 or fit.is_pilot:
        return here
    if (here := (yield from review_model(fit, here))).is_stale:
        return here
    state = here.state
    if fit.passes_left > 0 and (limit := separation.kept_away(here.model, state.separation)):
        return here.moved(separation=limit.separation, search=state.search.restarted(limit.parameters))
    if state.variances:
        variances = state.variances.updated(here.model, state.search.weight_changes, fit.rule.tol)
        here = Iterate(state := replace(state, variances=variances), state.model(here.model.evaluation))
    return (yield from _judged(fit, here, _verdict(fit, here)))


def review_model(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """The smooths' penalties come before the rank, since they determine columns that the rows do not."""
    checked = yield from _review_rank(fit, here := _smoothed(here))
    is_narrower = checked.is_open and (checked.state.rank.aliased > here.state.rank.aliased).any()
    return _smoothed(checked) if is_narrower else checked


def _smoothed(here: Iterate) -> Iterate:
    state, model = here.state, here.model
    if not model.objective.coordinates.smooths:
        return here
    state = replace(state, smoothing=smoothed(model, state.smoothing, state.search.weight_changes))
    return Iterate(state, state.model(model.evaluation))


def _review_rank(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Once in a fit. Only Newton's steps can be trusted after it has found anything."""
    state, model, may_read = here.state, here.model, fit.passes_left > 1
    if state.rank.is_checked or model.penalty.lasso is not None:
        return here
    rank, vectors = yield from check_rank(model, state.rank, may_read, fit.rule.is_cheap)
    if rank.is_checked and not vectors.size:
        return Iterate(replace(state, rank=rank), model)
    parameters, has_moved = without_aliased(model, rank.aliased & ~state.rank.aliased, vectors)
    search = state.search.restarted(parameters)
    here = here.moved(rank=rank, search=search, convergence=state.convergence.final())
    if (has_moved and may_read) or not rank.is_checked:
        return here
    return Iterate(here.state, here.state.model(model.evaluation.at(parameters)))


def _verdict(fit: Problem, here: Iterate) -> Verdict:
    state, model, can_end = here.state, here.model, here.model.evaluation.has("observed")
    step = model.measure(model.newton("observed" if can_end else "expected"))
    fit.objective.note(step=step.decrement)
    is_last = can_end and (fit.passes_left <= 0 or (state.convergence.is_final and not fit.solver.is_exact))
    if not can_end or (state.variances and not state.variances.is_settled):
        return Verdict(step, is_last=is_last)
    verdict = fit.rule.verdict(model, state.search, step, is_last)
    if model.evaluation.asked.request.draw and fit.solver.sums_curvature:  # its sample may yet end the fit
        is_doubtful = step.weight_change > _SURE * fit.rule.tol and not is_last
        return verdict._replace(is_reached=verdict.is_reached and not is_doubtful, is_last=False)
    return verdict._replace(is_reached=verdict.is_reached and fit.solver.is_exact)


def _judged(fit: Problem, here: Iterate, verdict: Verdict) -> Requests[Iterate]:
    """Whether the fit ends here. Slow or flat steps may be separation, which passes of their own decide."""
    state, model, step, family = here.state, here.model, verdict.step, fit.objective.family
    known, aliased, target = state.separation, state.rank.aliased, model.parameters + step.direction
    if state.convergence.is_final and not np.array_equal(fit.solver.project(fit.objective, target), target):
        return replace(here, status=Status.OUTSIDE_RADIUS)

    def may_search(*, however_soon: bool = False) -> bool:
        is_due = however_soon or fit.objective.n_passes >= known.next_search
        return is_due and fit.passes_left >= separation.USUAL_PASSES

    def search(direction: Array) -> Requests[tuple[separation.Limit | None, float]]:
        unseen = (yield from fit.estimate.unseen_information(fit.objective)) if fit.estimate else None
        return (yield from separation.search(model, known, aliased, direction, fit.passes_left, unseen))

    limit, largest_move = None, np.inf if family.is_eta_unitless else 0.0  # of any row's eta, as far as known
    is_slow = verdict.is_flat or separation.is_creeping(
        model, state.search, step, state.null.loss, fit.solver.sums_curvature
    )
    was_due = may_search()  # a search along the step that fails must not put off one along the parameters
    if is_slow and largest_move and not verdict.is_reached and was_due:
        limit, largest_move = yield from search(step.direction)
        known = known.postponed(fit.objective.n_passes)
    is_ending = verdict.is_reached or (verdict.is_flat and largest_move < _STILL)
    may_go_on = not limit and may_search(however_soon=is_ending or was_due)
    if may_go_on and separation.may_be_at_limit(model, is_ending):
        limit, _ = yield from search(model.parameters)
    if limit:
        return here.at_limit(limit)
    state = replace(state, separation=known)
    if fit.solver.is_exact and separation.is_nearly_complete(model.evaluation, step, state.null.loss):
        state = replace(state, convergence=state.convergence.final())  # only Newton's steps get near that
    if verdict.is_reached:
        state = replace(state, null=state.null.after(model.evaluation, step.direction, fit.rule.tol))
    return Iterate(state, model, verdict=verdict, status=_status(here, verdict, largest_move))


def _status(here: Iterate, verdict: Verdict, largest_move: float) -> Status | None:
    on_boundary = Status.ON_BOUNDARY if here.state.search.boundary_steps_left else None
    if verdict.is_reached or (verdict.is_flat and largest_move < _STILL):
        return Status.CONVERGED if verdict.is_reached else on_boundary or Status.CONVERGED
    if verdict.is_flat and np.isfinite(largest_move) and not here.model.objective.family.can_separate:
        return Status.DIVERGING
    if verdict.is_last:
        return on_boundary or here.state.convergence.status_when_stopped(here.model, verdict.step)
    return None

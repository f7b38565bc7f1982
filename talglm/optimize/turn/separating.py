"""The actions that deal with separation. `checks/separation.py` has the signs of it, and the proof."""

from collections.abc import Callable
from dataclasses import replace

from talglm._types import Array
from talglm.kernels.request import Requests
from talglm.optimize.checks import separation
from talglm.optimize.convergence import Status
from talglm.optimize.objective.objective import Objective
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem

_PASSES_TO_SEND_FURTHER = 2  # one measures how far, and one looks there

UnseenInformation = Callable[[Objective], Requests[Array]]
"""For an objective that holds only some of the rows, gives the information of the others."""


def keep_separated_rows_away(fit: Problem, here: Iterate) -> Iterate:
    """Send the rows that are known to be separated further out, if later steps have dragged them back."""
    if not here.has_information or fit.passes_left <= 0:
        return here
    limit = separation.kept_away(here.model, here.state.separation)
    if limit is None:
        return here
    return here.moved(separation=limit.separation, search=here.state.search.restarted(limit.parameters))


def look_for_separation(
    fit: Problem, here: Iterate, unseen_information: UnseenInformation | None = None
) -> Requests[Iterate]:
    """Search for separation, in passes of its own, if the steps are slow or the coefficients suggest it.

    If it is proved, the fit moves to the limit. If not, the verdict learns how far its step moves any row.
    """
    verdict = here.verdict
    if verdict is None:
        return here
    # This is settled first: a search along the step that fails must not put off one along the parameters.
    is_due = fit.objective.n_passes >= here.state.separation.next_search and _can_afford_search(fit)

    if not fit.objective.family.is_eta_unitless:  # no move of eta is then known to be a long one
        verdict = replace(verdict, largest_move=0.0)
    elif is_due and not verdict.is_reached and _is_slow(fit, here):
        limit, largest_move = yield from _search(fit, here, verdict.step.direction, unseen_information)
        if limit:
            return moved_to_limit(here, limit)
        verdict = replace(verdict, largest_move=largest_move)
        here = here.noting(separation=here.state.separation.postponed(fit.objective.n_passes))

    is_ending = verdict.is_reached or verdict.is_still
    may_search = (is_due or is_ending) and _can_afford_search(fit)
    if may_search and separation.may_be_at_limit(here.model, is_ending):
        limit, _ = yield from _search(fit, here, here.model.parameters, unseen_information)
        if limit:
            return moved_to_limit(here, limit)
    return replace(here, verdict=verdict)


def keep_separated_rows_out_of_reach(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Send the separated rows further out, if Newton's step or a standard error would bring them back."""
    verdict, known = here.verdict, here.state.separation
    if verdict is None:
        return here
    is_ending = verdict.is_reached or verdict.is_still
    moves = separation.moves_within_reach(here.model, known, verdict.step, is_ending)
    if not moves:
        return here
    if fit.passes_left < _PASSES_TO_SEND_FURTHER:
        return here.stopped_short(Status.MAX_PASSES)
    limit = yield from separation.out_of_reach(here.model, known, moves)
    return moved_to_limit(here, limit) if limit else here


def close_if_nearly_separated(fit: Problem, here: Iterate) -> Iterate:
    """Hand over to Newton's method if nearly every row is fitted perfectly. No other solver gets there."""
    if here.verdict is None:
        return here
    if separation.is_nearly_complete(here.model.evaluation, here.verdict.step, here.state.null.loss):
        return here.noting(convergence=here.state.convergence.closing())
    return here


def moved_to_limit(here: Iterate, limit: separation.Limit) -> Iterate:
    """End the turn at the point that fits the separated rows perfectly. Newton's method fits the others."""
    return here.moved(
        separation=limit.separation,
        search=here.state.search.restarted_without_history(limit.parameters),
        convergence=here.state.convergence.closing(),
    )


def _can_afford_search(fit: Problem) -> bool:
    return fit.passes_left >= separation.USUAL_PASSES


def _is_slow(fit: Problem, here: Iterate) -> bool:
    """Return whether Newton's step is long but gains little, as it is under separation."""
    assert here.verdict
    state = here.state
    return here.verdict.is_flat or separation.is_creeping(
        here.model, state.search, here.verdict.step, state.null.loss, fit.solver.sums_curvature
    )


def _search(
    fit: Problem, here: Iterate, direction: Array, unseen_information: UnseenInformation | None
) -> Requests[tuple[separation.Limit | None, float]]:
    """Return the limit, if this direction shows new separation; and the most that it moves a row's eta."""
    unseen = None
    if unseen_information:
        unseen = yield from unseen_information(fit.objective)
    known, aliased = here.state.separation, here.state.rank.aliased
    return (yield from separation.search(here.model, known, aliased, direction, fit.passes_left, unseen))

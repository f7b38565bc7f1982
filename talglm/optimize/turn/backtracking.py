"""The actions that reject a trial point. `line_search.py` decides where to look instead."""

from talglm.optimize.convergence import Status
from talglm.optimize.line_search import LineSearch
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import Problem


def retry_bad_start(fit: Problem, here: Iterate) -> Iterate:
    """Start somewhere else, if the start is outside the domain or far worse than the null model."""
    search, null = here.state.search, here.state.null
    if not search.is_bad_start(here.model, null):
        return here
    return look_again(fit, here, search.from_another_start(here.model, null))


def backtrack(fit: Problem, here: Iterate) -> Iterate:
    """Shorten the last step, if it has left the domain or gone uphill."""
    search = here.state.search
    if search.has_left_domain(here.model) or search.has_gone_uphill(here.model):
        return look_again(fit, here, search.shortened(here.model))
    return here


def look_again(fit: Problem, here: Iterate, search: LineSearch) -> Iterate:
    """End the turn with this search's trial in place of the rejected one; or end the fit, if that is vain."""
    moved = here.moved(search=search)
    if fit.passes_left <= 0:
        status = Status.MAX_PASSES_WHILE_BACKTRACKING
    elif search.is_stuck:
        status = Status.NO_DESCENT
    else:
        return moved
    # It is the steps before the rejected one that say whether the fit was pressing against the boundary.
    return moved.stopped(Status.ON_BOUNDARY if here.state.search.is_near_boundary else status)

"""The actions that bring the model up to date: its smooths' penalties, its rank, and its variances.

They need the exact information, and run whenever a pass has summed it, whichever solver asked for that.
"""

from dataclasses import replace

import numpy as np

from talglm.kernels.request import Requests
from talglm.optimize.checks import rank as rank_check
from talglm.optimize.hyperparameters.smoothing import chooses_smoothness, smoothed
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.objective import kinks
from talglm.optimize.objective.face import Face
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate, run_actions
from talglm.optimize.state import Problem

_MOST_ROUNDS = 10  # of variances and smoothness on one pass's model; two or three are usual
_MOST_FACES = 4  # on which the smoothness is chosen in one turn
_MANY_STEPS = 8  # of the fit; after those, each is damped against a cycle, which rounds would undo
_SETTLING = 0.05  # a relative change of the working weights


def update_smoothing(fit: Problem, here: Iterate) -> Iterate:
    """Choose the penalty of each smooth again, from this pass's quadratic model.

    This comes before the check of the rank, since those penalties determine columns that the rows do not.
    """
    if not (here.has_information and chooses_smoothness(fit.objective.coordinates)):
        return here
    before, weight_changes = here.state.smoothing, here.state.search.weight_changes
    if not here.model.has_kinks:
        return here.remodelled(smoothing=smoothed(here.model, before, weight_changes))
    # The face depends on the smoothness in its turn, and least squares makes no further pass.
    face = _face_apart_from_smooths(here.model)
    for _ in range(_MOST_FACES):
        here = here.remodelled(smoothing=smoothed(kinks.on_face(here.model, face), before, weight_changes))
        used, face = face, _face_apart_from_smooths(here.model)
        if np.array_equal(face.rows, used.rows):
            break
    return here


def _face(model: QuadraticModel) -> Face:
    """Return the face of the model's minimum; or of its point, until random effects have their penalty."""
    has_minimum = bool(model.penalty.roots) or not model.objective.layout.random_groupings
    return kinks.face_of(model, at_minimum=has_minimum)


def _face_apart_from_smooths(model: QuadraticModel) -> Face:
    """Return the face without what keeps smooths monotone. With it, REML would jump as that changes."""
    smooths = model.objective.coordinates.smooths
    return _face(model).apart_from(np.concatenate([smooth.columns for smooth in smooths]))


def check_rank(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Find the aliased columns and set them aside, once in a fit. Those that a lasso holds need no check."""
    state, model = here.state, kinks.without_lasso(here.model)
    if not here.has_information or state.rank.is_checked or kinks.lasso_holds_all(here.model):
        return here
    may_read = fit.passes_left > 1
    rank, null_vectors = yield from rank_check.check_rank(model, state.rank, may_read, fit.rule.is_cheap)
    if rank.is_checked and not null_vectors.size:
        return here.noting(rank=rank)

    newly_aliased = rank.aliased & ~state.rank.aliased
    parameters, has_moved_rows = rank_check.without_aliased(model, newly_aliased, null_vectors)
    # Only Newton's steps can be trusted once anything has been found.
    moved = here.moved(
        rank=rank, search=state.search.restarted(parameters), convergence=state.convergence.closing()
    )
    if not rank.is_checked or (has_moved_rows and may_read):
        return moved

    # The new parameters fit every row as the old ones did, so this pass serves for them too.
    narrower = Iterate(moved.state, moved.state.model(model.evaluation.at(parameters)))
    return update_smoothing(fit, narrower) if newly_aliased.any() else narrower


def update_variances(fit: Problem, here: Iterate) -> Iterate:
    """Estimate the random effects' covariances again, from this pass's quadratic model.

    They compete with any smooths for the same signal. So the two are then chosen in turn until they agree,
    which spares passes.
    """
    if not (here.has_information and here.state.variances):
        return here
    variances = _next_variances(fit, here)
    here = here.remodelled(variances=variances)
    if variances.is_settled or not chooses_smoothness(fit.objective.coordinates):
        return here
    here = update_smoothing(fit, here)
    for _ in range(_MOST_ROUNDS if _is_trusted(here) else 0):
        variances = _next_variances(fit, here)
        # They have moved since the pass, so only the next one can confirm them.
        here = here.remodelled(variances=replace(variances, is_settled=False))
        if variances.is_settled:
            break
        here = update_smoothing(fit, here)
    return here


def _next_variances(fit: Problem, here: Iterate) -> Variances:
    """Return the variances that the iterate's model leads to."""
    assert here.state.variances
    model = kinks.on_face(here.model, _face(here.model)) if here.model.has_kinks else here.model
    return here.state.variances.updated(model, here.state.search.weight_changes, fit.rule.tol)


def _is_trusted(here: Iterate) -> bool:
    """Return whether the weights have so nearly settled that it pays to find this model's own optimum."""
    changes = here.state.search.weight_changes
    is_settling = 0 < len(changes) < _MANY_STEPS and changes[-1] < _SETTLING
    return here.model.objective.family.is_quadratic or is_settling


def review_model(fit: Problem, here: Iterate) -> Requests[Iterate]:
    """Settle the smooths' penalties and the rank, for a caller that has made a pass outside the loop.

    If the result is stale, the caller must `look` again.
    """
    return run_actions((update_smoothing, check_rank), fit, here)

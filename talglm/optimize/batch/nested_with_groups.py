"""Fits the models that leave out some columns of a fitted model with groupings. They keep its groupings.

Their effects are too many for a pool, so each is an ordinary fit. The caller runs them on shared reads.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.kernels.request import Requests
from talglm.optimize.batch.nested import Nested
from talglm.optimize.checks.rank import Rank
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.loop import minimise
from talglm.optimize.procedure import Iterate
from talglm.optimize.solution import Solution
from talglm.optimize.state import Problem, State


def by_profile(large: Iterate, left_out: Sequence[Array]) -> list[Nested]:
    """Return each smaller model's optimum under the large one's quadratic, with the effects eliminated.

    `left_out` has a mask over the fixed parameters for each smaller model.
    """
    model = large.model
    profile = model.profile()
    optima = []
    for mask in left_out:
        frozen = mask | large.state.rank.aliased
        step = np.where(frozen, -model.parameters[: len(frozen)], 0.0)
        step -= Cholesky.of(profile.curvature, frozen).solve(profile.gradient + profile.curvature @ step)
        rise = float(step @ (profile.gradient + profile.curvature @ step / 2)) - profile.fall
        optima.append(Nested(frozen, model.parameters + profile.with_effects(step), model.value + rise))
    return optima


def is_profile_exact(large: State, fit: Problem) -> bool:
    """Return whether `by_profile` gives the smaller models' own fits, and not only starts for them.

    It cannot tell which aliased columns gain a coefficient, and has too few digits for whitened ones.
    """
    has_plain_columns = not (large.rank.aliased.any() or large.rank.whitening)
    return fit.objective.family.is_quadratic and large.variances is None and has_plain_columns


def refitted(fit: Problem, large: State, left_out: Array, start: Array) -> Requests[Solution]:
    """Fit the model without these parameters. To the checks, they are as absent as aliased ones."""
    objective = replace(fit.objective, history=[])
    variances = large.variances and replace(large.variances, is_settled=False)
    state = State.at(objective, start)
    state = replace(state, null=large.null, summary=large.summary, rank=Rank(left_out), variances=variances)
    last = yield from minimise(replace(fit, objective=objective), state)
    return Solution.of(last, "expected", fit.rule.max_passes)

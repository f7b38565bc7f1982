"""The least losses of the models that leave out some of a fitted model's columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.recession_sums import Recession
from talglm.kernels.request import Requests
from talglm.optimize.after_pass import Iterate
from talglm.optimize.batch.pool import Pool
from talglm.optimize.batch.pooled_fits import pooled
from talglm.optimize.checks.dependence import dependencies, whitening_without
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.state import State

# A last step of d standard errors that ends within tol leaves an error of about d × tol in the deviance.
_TOL, _TOL_PER_ROOT = 2e-3, 2e-4  # the second is for each unit of the root of a statistic
_CHEAP_TOL = 1e-6


class Nested(NamedTuple):
    frozen: Array  # the columns that it leaves out, and those that are aliased in it
    parameters: Array
    loss: float
    has_converged: bool = True


def by_quadratic(large: Iterate, left_out: Sequence[Array], *, is_separated: bool) -> Requests[list[Nested]]:
    """Each model's optimum under the large one's quadratic model, which is exact for least squares."""
    model, aliased = large.model, large.state.rank.aliased
    gram, objective = model.evaluation.curvature("expected").fixed, model.objective
    if aliased.any() and is_separated:  # rows at their limit have no weight, but do count for the rank
        sums = yield from objective.reduce([Recession(objective.layout, 0.0 * aliased)], "collinearity")
        gram = take_information(objective.layout, sums, "rest")
    return [_restricted(model, out | _still_aliased(gram, aliased, out)) for out in left_out]


def _still_aliased(gram: Array, aliased: Array, left_out: Array) -> Array:
    """Return the aliased columns that those which remain still explain. The others gain a coefficient."""
    if not aliased.any():
        return aliased
    order = np.argsort(aliased, kind="stable")  # they go last, since a named base precedes what explains it
    is_explained = np.zeros_like(aliased)
    is_explained[order] = dependencies(gram[np.ix_(order, order)], ~left_out[order])[0]
    return np.asarray(aliased & is_explained)


def _restricted(model: QuadraticModel, frozen: Array) -> Nested:
    here, curvature = model.evaluation, model.evaluation.curvature("expected")
    if isinstance(curvature, Whitened):  # its columns mix those that are left out into the others
        curvature = curvature.root
    step = np.where(frozen, -model.parameters, 0.0)
    step -= curvature.factor(model.penalty, frozen).solve(here.gradient + curvature.fixed @ step)
    return Nested(
        frozen, model.parameters + step, float(here.loss + here.gradient @ step + curvature.along(step) / 2)
    )


def refitted(
    large: Iterate,
    starts: Sequence[Nested],
    statistics: Array,
    null: NullModel,
    rule: StoppingRule,
    *,
    may_borrow: bool,
) -> Requests[list[Nested]]:
    """`statistics` are about how large the differences of deviances are that will be taken."""
    here, pool = large.model.evaluation, Pool(large.model.objective)
    curvature = here.curvature("expected")
    hessian = curvature.fixed

    def borrowed(weight: float) -> Array:
        return np.asarray(hessian * (weight / here.weight))

    fits = []
    for start, statistic in zip(starts, statistics, strict=True):
        objective = replace(pool.objective, frozen=start.frozen)
        state = State.at(objective, start.parameters)
        state = replace(state, null=null, rank=replace(state.rank, suspects=large.state.rank.suspects))
        if isinstance(curvature, Whitened):
            whitening = whitening_without(curvature, large.model.penalty, start.frozen)
            state = replace(state, rank=replace(state.rank, whitening=whitening))
        tol = _CHEAP_TOL if rule.is_cheap else _TOL + _TOL_PER_ROOT * np.sqrt(max(statistic, 0.0))
        is_borrowing = may_borrow and not (rule.is_cheap or state.rank.by_qr or state.rank.whitening)
        fits.append(
            pooled(pool, objective, state, replace(rule, tol=tol), borrowed if is_borrowing else None)
        )
    found = yield from pool.run(fits)
    return [
        Nested(s.frozen, f.parameters, f.loss, f.has_converged) for s, f in zip(starts, found, strict=True)
    ]

"""Finds the least losses of the models that leave out some of a fitted model's columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.recession_sums import Recession
from talglm.kernels.request import Requests
from talglm.optimize.batch.pool import Pool
from talglm.optimize.batch.pooled_fits import pooled
from talglm.optimize.checks.dependence import dependencies, whitening_without
from talglm.optimize.convergence import StoppingRule
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.procedure import Iterate
from talglm.optimize.state import State

# A last step of d standard errors that ends within tol leaves an error of about d × tol in the deviance.
_TOL = 2e-3
_TOL_PER_ROOT = 2e-4  # is added for each unit of the root of the statistic
_CHEAP_TOL = 1e-6  # where a pass costs next to nothing


class Nested(NamedTuple):
    """The fit of a model that has only some of a larger one's columns, in the larger one's parameters."""

    frozen: Array  # the columns that it leaves out, and those that are aliased in it
    parameters: Array
    loss: float
    has_converged: bool = True


def by_quadratic(large: Iterate, left_out: Sequence[Array], *, is_separated: bool) -> Requests[list[Nested]]:
    """Return each smaller model's optimum under the large one's quadratic, which is exact for least squares.

    `left_out` has a mask over the fixed parameters for each smaller model.
    """
    model = large.model
    objective = model.objective
    aliased = large.state.rank.aliased
    gram = model.evaluation.curvature("expected").fixed
    if aliased.any() and is_separated:  # rows at their limit have no weight, but do count for the rank
        sums = yield from objective.reduce([Recession(objective.layout, 0.0 * aliased)], "collinearity")
        gram = take_information(objective.layout, sums, "rest")
    return [_restricted(model, mask | _still_aliased(gram, aliased, mask)) for mask in left_out]


def _still_aliased(gram: Array, aliased: Array, left_out: Array) -> Array:
    """Return the aliased columns that those which remain still explain. The others gain a coefficient."""
    if not aliased.any():
        return aliased
    order = np.argsort(aliased, kind="stable")  # they go last, since a named base precedes what explains it
    is_explained = np.zeros_like(aliased)
    is_explained[order] = dependencies(gram[np.ix_(order, order)], ~left_out[order])[0]
    return np.asarray(aliased & is_explained)


def _restricted(model: QuadraticModel, frozen: Array) -> Nested:
    """Minimise the quadratic L + g's + s'Hs / 2 over the steps s that bring the frozen parameters to zero."""
    evaluation = model.evaluation
    curvature = evaluation.curvature("expected")
    if isinstance(curvature, Whitened):  # its columns mix those that are left out into the others
        curvature = curvature.root
    step = np.where(frozen, -model.parameters, 0.0)
    step -= curvature.factor(model.penalty, frozen).solve(evaluation.gradient + curvature.fixed @ step)
    loss = evaluation.loss + evaluation.gradient @ step + curvature.along(step) / 2
    return Nested(frozen, model.parameters + step, float(loss))


def refitted(
    large: Iterate,
    starts: Sequence[Nested],
    statistics: Array,
    null: NullModel,
    rule: StoppingRule,
    *,
    may_borrow: bool,
) -> Requests[list[Nested]]:
    """Fit each smaller model exactly, from its start, with passes that all of them share.

    statistics: about how large each difference of deviances will be. A large one needs fewer digits.
    may_borrow: whether the fits may step with the large model's curvature in place of their own.
    """
    evaluation = large.model.evaluation
    curvature = evaluation.curvature("expected")
    hessian = curvature.fixed
    pool = Pool(large.model.objective)

    def borrowed(weight: float) -> Array:
        return np.asarray(hessian * (weight / evaluation.weight))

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
    results = yield from pool.run(fits)
    return [
        Nested(start.frozen, fit.parameters, fit.loss, fit.has_converged)
        for start, fit in zip(starts, results, strict=True)
    ]

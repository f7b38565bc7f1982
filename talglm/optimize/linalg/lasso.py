"""Minimises one pass's quadratic model plus an L1 penalty, on the driver, by an active-set method.

With r the gradient of the quadratic part and λ the strengths, a point b is the minimum exactly if

    r[j] = −λ[j] sign(b[j])  where b[j] is not zero,  and  |r[j]| ≤ λ[j]  where it is.

Each round solves the first condition, and then lets in the coefficients that break the second the most.
If all of those entered at once, most would have to leave again.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from talglm._types import Array
from talglm.errors import FitError
from talglm.optimize.linalg.cholesky import ROUNDING, Cholesky

_LEAST_ENTERING = 10  # in one round; or twice as many as the last round added, if that is more
_SPARE_ROUNDS = 1000  # beyond one for each coefficient; a few in all are usual
_STRENGTH_ACCURACY = 1e-9  # relative, to which the conditions must hold


def lasso_step(hessian: Array, gradient: Array, start: Array, strength: Array, frozen: Array) -> Array:
    """Return the step d that minimises gradient'd + d'(hessian)d / 2 + strength'|start + d|.

    `hessian` has shape (p, p), and the others (p,). The mask `frozen` marks the coefficients that stay put.
    """
    diagonal = np.diag(hessian)
    movable = ~frozen & (diagonal > 0)
    sizes = np.sqrt(np.where(movable, diagonal, 0.0))
    is_uninformed = ~frozen & ~movable  # no row depends on it, so any penalty sends it to zero
    point = np.where(is_uninformed & (strength > 0), 0.0, start)
    slope = gradient + hessian @ (point - start)
    is_active = movable & ((point != 0) | (strength == 0))
    for _ in range(_SPARE_ROUNDS + len(point)):
        moved = _coordinate_sweep(hessian, slope, point, strength, is_active)
        moved = _active_minimum(hessian, slope + hessian @ (moved - point), moved, strength, movable)
        n_added = np.count_nonzero(moved) - np.count_nonzero(point)
        point = moved
        slope = gradient + hessian @ (point - start)

        # No entry of the hessian is larger than the product of its row's size and its column's.
        rounding = ROUNDING * (np.abs(gradient) + sizes * (sizes @ (np.abs(point) + np.abs(start))))
        excess = violations(slope, point, strength) - _STRENGTH_ACCURACY * strength - rounding
        is_violated = movable & (excess > 0)
        if not is_violated.any():
            return point - start

        is_active = movable & ((point != 0) | (strength == 0))
        waiting = np.flatnonzero(is_violated & ~is_active)
        by_urgency = waiting[np.argsort(-excess[waiting] / sizes[waiting], kind="stable")]
        is_active[by_urgency[: max(2 * n_added, _LEAST_ENTERING)]] = True
    raise FitError(
        "The lasso's optimum was not found, since the columns are too nearly collinear. "
        "Raise alpha, or add a ridge part with an l1_ratio below 1."
    )


def violations(slope: Array, point: Array, strength: Array) -> Array:
    """Return by how much each coefficient breaks its condition for a minimum."""
    return np.where(point == 0, np.abs(slope) - strength, np.abs(slope + strength * np.sign(point)))


def _coordinate_sweep(hessian: Array, slope: Array, point: Array, strength: Array, is_active: Array) -> Array:
    """Return the point after one sweep of coordinate descent, which gives new coefficients their signs.

    The update is soft thresholding (Friedman, Hastie and Tibshirani, 2010, eq. 5). `slope` is r, the
    gradient of the quadratic part at `point`.
    """
    slope, point = slope.copy(), point.copy()
    for j in np.flatnonzero(is_active):
        pull = point[j] * hessian[j, j] - slope[j]
        value = np.sign(pull) * max(abs(pull) - strength[j], 0.0) / hessian[j, j]
        slope += (value - point[j]) * hessian[j]
        point[j] = value
    return point


def _active_minimum(hessian: Array, slope: Array, point: Array, strength: Array, movable: Array) -> Array:
    """Return the minimum over the nonzero coefficients, dropping each one that reaches zero on the way.

    While the signs hold, the penalty is linear, and the minimum is one Newton step away. If the columns are
    dependent, the factor is slightly damped. Its step then runs far along a direction that changes no
    fitted value and lowers the penalty, and so some coefficient always reaches zero.
    """
    is_penalised = strength > 0
    factor = Cholesky.of(hessian, ~movable | (is_penalised & (point == 0)))
    pull = -(slope + strength * np.sign(point))
    while True:
        step = factor.solve(pull)
        is_crossing = is_penalised & (np.sign(point + step) != np.sign(point))
        if not is_crossing.any():
            return np.asarray(point + step)
        lengths = -point[is_crossing] / step[is_crossing]
        length = lengths.min()
        point = point + length * step
        pull = (1 - length) * pull
        for j in np.flatnonzero(is_crossing)[lengths == length]:
            point[j] = 0.0
            factor = _with_frozen(factor, j)


def _with_frozen(factor: Cholesky, j: int) -> Cholesky:
    """Return the factor with parameter j frozen. Rotations restore its triangle in quadratic time."""
    column = np.count_nonzero(factor.free[:j])
    rotations = np.eye(len(factor.upper), order="F")
    _, upper = scipy.linalg.qr_delete(
        rotations, factor.upper, column, which="col", overwrite_qr=True, check_finite=False
    )
    free = factor.free.copy()
    free[j] = False
    return replace(
        factor, upper=np.asfortranarray(upper[:-1]), scale=np.delete(factor.scale, column), free=free
    )

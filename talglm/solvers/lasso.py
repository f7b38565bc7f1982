"""Minimises one pass's quadratic model plus an L1 penalty, on the driver."""

import numpy as np

from talglm._types import Array
from talglm.solvers.curvature import Cholesky

_MOST_ROUNDS = 500


def lasso_step(hessian: Array, gradient: Array, start: Array, strength: Array, held: Array) -> Array:
    """Coordinate descent finds which coefficients are zero; a linear solve then gives the others exactly."""
    diagonal, point = np.diag(hessian), start.copy()
    movable = ~held & (diagonal > 0)
    point[~held & ~movable & (strength > 0)] = 0.0
    for _ in range(_MOST_ROUNDS):
        slope = gradient + hessian @ (point - start)
        before = point.copy()
        for j in np.flatnonzero(movable & ((point != 0) | (np.abs(slope) > strength))):
            pull = point[j] * diagonal[j] - slope[j]
            value = np.sign(pull) * max(abs(pull) - strength[j], 0.0) / diagonal[j]
            slope += (value - point[j]) * hessian[j]
            point[j] = value
        active = movable & ((point != 0) | (strength == 0))
        step = -Cholesky.of(hessian, ~active).solve(slope + strength * np.sign(point))
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where((strength > 0) & (step * point < 0), -point / step, np.inf)
        length = min(1.0, room.min(initial=1.0))  # as far as the signs hold
        point = np.where(room <= length, 0.0, point + length * step)
        moved = point - before
        if np.array_equal(np.sign(point), np.sign(before)) and moved @ hessian @ moved <= 1e-14 * abs(
            gradient @ (point - start)
        ):
            break
    return point - start

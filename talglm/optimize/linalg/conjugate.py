"""Preconditioned conjugate gradients (Nocedal and Wright, 2006, algorithm 5.3)."""

from collections.abc import Callable

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError

_MOST_ITERATIONS = 20_000


def conjugate_gradients(
    times: Callable[[Array], Array], preconditioned: Callable[[Array], Array], vectors: Array, accuracy: float
) -> Array:
    """Return the X that solves A X = vectors, with shape (n, k). Each column has its own iteration.

    `times` multiplies by A, and `preconditioned` by an approximation P⁻¹ of A⁻¹. A column is done once its
    residual r, measured as √(r'P⁻¹r), has shrunk by the factor `accuracy`. Raise a FitError if A proves not
    to be positive definite, or the iterations run out.
    """
    solution = np.zeros_like(vectors)
    residual = vectors.copy()
    direction = preconditioned(residual)
    squared_norm = (residual * direction).sum(axis=0)
    target = accuracy**2 * squared_norm
    for _ in range(_MOST_ITERATIONS):
        is_open = ~(squared_norm <= target)  # a NaN stays open
        if not is_open.any():
            return solution
        image = times(direction)
        curvature = (direction * image).sum(axis=0)
        if not (curvature[is_open] > 0).all():
            break
        length = is_open * squared_norm / np.maximum(curvature, TINY)
        solution += length * direction
        residual -= length * image
        scaled = preconditioned(residual)
        previous = squared_norm
        squared_norm = (residual * scaled).sum(axis=0)
        direction = scaled + is_open * squared_norm / np.maximum(previous, TINY) * direction
    raise FitError("The equations for the groups' effects are too ill-conditioned. Simplify those terms.")

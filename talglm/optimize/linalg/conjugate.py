"""Preconditioned conjugate gradients (Nocedal and Wright, 2006, algorithm 5.3)."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError

Product = Callable[[Array], Array]
"""Multiplies an array of shape (n, k) by some matrix."""

_MOST_ITERATIONS = 20_000
_QUICK_ITERATIONS = 25  # a solve that is on course to need more is slow
_UNJUDGED_ITERATIONS = 4  # the first few say little of the rate


def conjugate_gradients(times: Product, preconditioned: Product, vectors: Array, accuracy: float) -> Array:
    """Return the X that solves A X = vectors, with shape (n, k). Each column has its own iteration.

    `times` multiplies by A, and `preconditioned` by an approximation P⁻¹ of A⁻¹. A column is done once its
    residual r, measured as √(r'P⁻¹r), has shrunk by the factor `accuracy`. Raise a FitError if A proves not
    to be positive definite, or the iterations run out.
    """
    for solution, shrinkage in islice(_iterates(times, preconditioned, vectors, accuracy), _MOST_ITERATIONS):
        if shrinkage <= accuracy:
            return solution
    raise FitError("The equations for the groups' effects are too ill-conditioned. Simplify those terms.")


def solve_if_quick(times: Product, preconditioned: Product, vectors: Array, accuracy: float) -> Array | None:
    """Return what `conjugate_gradients` would; or None, as soon as that looks set to take long."""
    for count, (solution, shrinkage) in enumerate(_iterates(times, preconditioned, vectors, accuracy)):
        if shrinkage <= accuracy:
            return solution
        is_on_course = shrinkage <= accuracy ** (count / _QUICK_ITERATIONS)
        if count > _UNJUDGED_ITERATIONS and not is_on_course:
            break
    return None


def _iterates(
    times: Product, preconditioned: Product, vectors: Array, accuracy: float
) -> Iterator[tuple[Array, float]]:
    """Yield each solution from zero on, with the largest share of its first residual that a column has left.

    They end only if A proves not to be positive definite.
    """
    solution = np.zeros_like(vectors)
    residual = vectors.copy()
    direction = preconditioned(residual)
    squared_norm = (residual * direction).sum(axis=0)
    first = np.maximum(squared_norm, TINY)
    while True:
        shrinkages = np.sqrt(np.abs(squared_norm) / first)
        yield solution, float(shrinkages.max(initial=0.0))
        is_open = ~(shrinkages <= accuracy)  # a NaN stays open
        image = times(direction)
        curvature = (direction * image).sum(axis=0)
        if not (curvature[is_open] > 0).all():
            return
        length = is_open * squared_norm / np.maximum(curvature, TINY)
        solution += length * direction
        residual -= length * image
        scaled = preconditioned(residual)
        previous = squared_norm
        squared_norm = (residual * scaled).sum(axis=0)
        direction = scaled + is_open * squared_norm / np.maximum(previous, TINY) * direction

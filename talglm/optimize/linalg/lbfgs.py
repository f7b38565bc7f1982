"""Limited-memory BFGS, on top of any estimate of the inverse curvature (Nocedal and Wright, 2006, §7.2)."""

from collections.abc import Callable

from talglm._types import Array

Pair = tuple[Array, Array]
"""A step s, and the change y of the gradient over it. Each has shape (parameters,)."""


def remember(pairs: tuple[Pair, ...], pair: Pair | None, most: int = 20) -> tuple[Pair, ...]:
    """Return the latest `most` pairs, with the new one unless s'y ≤ 0, which would spoil definiteness."""
    if pair is None or pair[0] @ pair[1] <= 0:
        return pairs
    return (*pairs, pair)[-most:]


def direction(gradient: Array, pairs: tuple[Pair, ...], solve: Callable[[Array], Array]) -> Array:
    """Return the step −B⁻¹ gradient, by the two-loop recursion.

    `solve` multiplies by a first estimate of the inverse curvature. B⁻¹ is that estimate after a BFGS update
    for each of the pairs, of which the oldest comes first.
    """
    vector = -gradient
    alphas = []
    for step, change in reversed(pairs):
        alphas.append(step @ vector / (step @ change))
        vector = vector - alphas[-1] * change
    vector = solve(vector)
    if pairs:  # scale the estimate to the curvature along the last step
        step, change = pairs[-1]
        vector = vector * (step @ change) / (change @ solve(change))
    for (step, change), alpha in zip(pairs, reversed(alphas), strict=True):
        beta = change @ vector / (step @ change)
        vector = vector + (alpha - beta) * step
    return vector

"""Limited-memory secant (L-BFGS) updates, on top of any estimate of the inverse curvature."""

from collections.abc import Callable

from talglm._types import Array
from talglm.solvers.problem import Point

Pairs = tuple[tuple[Array, Array], ...]


def remember(point: Point, most: int) -> Pairs:
    """The latest steps, each with the change of the gradient over it."""
    pairs: Pairs = point.state.memory.get("pairs", ())
    secant = point.secant()
    if secant is None or secant[0] @ secant[1] <= 0:  # such a pair would spoil positive definiteness
        return pairs
    return (*pairs, secant)[-most:]


def direction(gradient: Array, pairs: Pairs, solve: Callable[[Array], Array]) -> Array:
    """The two-loop recursion."""
    vector, shares = -gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    vector = solve(vector)
    if pairs:
        step, change = pairs[-1]
        vector = vector * (step @ change) / (change @ solve(change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (step @ change)) * step
    return vector

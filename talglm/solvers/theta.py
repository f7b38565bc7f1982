"""Steers a negative binomial's theta, which runs off to infinity when the counts are not overdispersed."""

import numpy as np

from talglm._types import Array
from talglm.solvers.problem import Point

POISSON_LIMIT = 1e7  # theta over the mean count, from where the family is Poisson's to all intents


def _room(point: Point) -> float:
    """How much further log(theta) may rise."""
    census = point.census
    return float(np.log(POISSON_LIMIT * max(census.response_sum / census.weight, 1.0)) - point.parameters[0])


def hold_theta(point: Point) -> Point:
    """Hold theta at its limit for as long as the data push it there."""
    if not point.problem.family.estimates_theta:
        return point
    held = point.state.held.copy()
    held[0] = _room(point) < 1e-9 and point.gradient[0] < 0
    return point.with_state(held=held)


def steer_theta(point: Point, direction: Array) -> Array:
    """Far from the optimum the likelihood is nearly quadratic in 1 / theta, and not in its log."""
    if not (point.problem.family.estimates_theta and point.has("expected")) or point.state.held[0]:
        return direction
    scoring = point.newton("expected")
    is_concave = not point.has("observed") or point.factor("observed").is_damped
    if not (scoring[0] > 0.5 or (scoring[0] < -0.5 and is_concave)):
        return direction
    scoring[0] = min(-np.log(max(1 - scoring[0], 1e-300)), _room(point))
    return scoring

"""Mends Newton's step for the effects of groups, in a model of counts under the log link.

For a level whose mean is r times too low, Newton's step is r − 1 where log(r) is right. Among many levels
with few rows, some are always far out, and the whole fit would wait for them. But a level's own equation can
be solved without the rows, since a move d multiplies all their means by exp(d).
"""

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.linalg.block_diagonal import blocks_times
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.quadratic import QuadraticModel

_ITERATIONS = 3  # on a level's own equation; each lowers a mean that is far too high by about a factor of e


def with_levels_refitted(model: QuadraticModel, step: Array) -> Array:
    """Return Newton's step, with each level's move taken on the scale of the log.

    Any level that has far to rise is held back. Under the canonical link the lead's levels then get the moves
    that solve their own equations, and give way to the other parameters as in Newton's step.
    """
    layout = model.objective.layout
    if not (layout.family.is_log_linear and layout.groups):
        return step
    factor = model.factor("expected")
    factor = factor.inner if isinstance(factor, WhitenedFactor) else factor
    assert isinstance(factor, MixedFactor)
    coupling = factor.coupling

    change = np.zeros(layout.size)
    own_steps = [_own_step(model, factor, g) for g in range(len(layout.groups))]
    for g, (moves, (_, stretch)) in enumerate(zip(layout.split(step).effects, own_steps, strict=True)):
        layout.split(change).effects[g][:] = (np.minimum(stretch, 1.0) - 1) * moves
    if layout.family.is_canonical:
        alone, stretch = own_steps[coupling.lead]
        _, of_rest = coupling.apart(change[:, None])
        response = blocks_times(factor.level_variances[coupling.lead], coupling.to_lead(of_rest))
        layout.split(change).effects[coupling.lead][:] = (stretch - 1) * alone - response.reshape(alone.shape)
    # The steps of nested levels offset one another, so that changing some of them may turn the step uphill.
    return step + change if model.decrease(step + change) > 0 else step


def _own_step(model: QuadraticModel, factor: MixedFactor, g: int) -> tuple[Array, Array]:
    """Return each level's Newton step were all else fixed, and the multiple of it that solves its equation.

    Their shapes are (levels, effects) and (levels, 1). The intercept decides, and slopes follow it.
    """
    gradient = model.objective.layout.split(model.gradient).effects[g]
    alone = -blocks_times(factor.level_variances[g], gradient)
    has_intercept = not model.objective.coordinates.encoding.groups[g].runs[0].term
    if not has_intercept:
        return alone, np.ones((len(alone), 1))
    return alone, _stretch(alone[:, 0], _shares_of_rows(model, factor, g))[:, None]


def _shares_of_rows(model: QuadraticModel, factor: MixedFactor, g: int) -> Array:
    """Return the share of each level's curvature in its intercept that comes from rows and not the prior."""
    layout = model.objective.layout
    if g in layout.absorbed:
        return np.ones(layout.groups[g][0])
    root = factor.roots[g]
    prior_precision = np.linalg.inv(root @ root.T)
    return np.asarray(np.clip(1 - factor.level_variances[g][:, 0] @ prior_precision[:, 0], TINY, 1.0))


def _stretch(newton: Array, shares: Array) -> Array:
    """Return d / newton, where d solves  shares · (exp(d) − 1) + (1 − shares) · d = newton.

    That is a level's own equation, whose linear form gives the step `newton`. It is convex, so Newton's
    method comes down on d from any upper bound, and never overshoots.

    The rows alone never ask for a step below −1, where d need not exist. What lies below comes from the prior
    or from a slope, and is taken as it is.
    """
    of_rows = np.maximum(newton, -1.0)
    moves = np.minimum(of_rows, np.log1p(np.maximum(of_rows, 0.0) / shares))
    for _ in range(_ITERATIONS):
        rise = shares * np.expm1(moves)
        moves -= (rise + (1 - shares) * moves - of_rows) / (1 + rise)
    moves += newton - of_rows
    return np.asarray(np.divide(moves, newton, out=np.ones(len(moves)), where=newton != 0))

"""Steers a negative binomial's theta, which runs off to infinity when the counts are not overdispersed.

Its log is the first parameter.
"""

from dataclasses import replace

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.line_search import NONLINEAR
from talglm.optimize.objective.quadratic import QuadraticModel

POISSON_LIMIT = 1e7  # theta over the mean count, from where the family is Poisson's to all intents
_AT_LIMIT = 1e-9  # in log(theta): a step onto the limit misses it only by rounding
_FAR = 0.5  # from such a step in log(theta), it matters whether the model is quadratic in that or 1 / theta
_HASTY = 1.5  # the longest rise of log(theta) while the other parameters take long steps too


def _room(model: QuadraticModel) -> float:
    """Return how much further log(theta) may rise before it is at the Poisson limit."""
    return float(np.log(POISSON_LIMIT * max(model.evaluation.summary.mean, 1.0)) - model.parameters[0])


def with_theta_bounded(model: QuadraticModel) -> QuadraticModel:
    """Return the model with theta frozen at its limit, for as long as the data push it there."""
    if model.objective.family.estimates_theta and model.evaluation.is_valid:
        is_at_limit = _room(model) < _AT_LIMIT and model.gradient[0] < 0
        return replace(model, frozen=np.append(is_at_limit, model.frozen[1:]))
    return model


def steered(model: QuadraticModel, direction: Array) -> Array:
    """Return the direction; or, far from the optimum, a scoring step that is taken in 1 / theta.

    That far away the likelihood is nearly quadratic in 1 / theta, and not in its log.
    """
    if not (model.objective.family.estimates_theta and model.evaluation.has("expected")) or model.frozen[0]:
        return direction
    scoring = model.newton("expected")
    may_be_concave = not model.evaluation.has("observed") or model.factor("observed").is_damped
    is_far = scoring[0] > _FAR or (scoring[0] < -_FAR and may_be_concave)
    if not is_far:
        return direction
    rise = -np.log(max(1 - scoring[0], TINY))  # multiplies 1 / theta by 1 − step
    scoring[0] = 0.0
    if (
        model.measure(scoring).weight_change > NONLINEAR
    ):  # the means are too far out to say that it is infinite
        rise = min(rise, _HASTY)
    scoring[0] = min(rise, _room(model))
    return scoring

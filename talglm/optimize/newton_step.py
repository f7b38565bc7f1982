"""Newton's step, with the safeguards that it needs far from the optimum."""

from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.optimize.level_steps import with_levels_refitted
from talglm.optimize.linalg.lasso import violations
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.quadratic import QuadraticModel

_LONGEST_MOVE = 3.0  # of eta by one coefficient: a factor of 20 in a rate or in odds


def newton_direction(model: QuadraticModel, search: LineSearch) -> Array:
    """Return Newton's step; or Fisher's, if the observed curvature is in doubt and Fisher's is shorter."""
    is_cautious = search.is_cautious
    if not model.evaluation.has("observed") or model.objective.family.is_canonical:
        return bounded_newton(model, "expected", is_cautious)
    steps = [bounded_newton(model, "observed", is_cautious)]
    # A lasso's curvature may well be singular, and its own step turns to Fisher's if that is indefinite.
    is_in_doubt = model.penalty.lasso is None and model.factor("observed").is_damped
    if is_cautious or is_in_doubt:
        steps.append(bounded_newton(model, "expected", is_cautious))
    return min(steps, key=lambda step: model.measure(step).weight_change)


def bounded_newton(
    model: QuadraticModel, curvature: str, is_cautious: bool, least: Array | float = 0.0
) -> Array:
    """Return the step −(H + D)⁻¹ g, where the diagonal D damps any coefficient that would be thrown far.

    A rare level's curvature can be near zero. Shortening the whole step for its sake would stall the others.
    With curvature |g| / bound, a coefficient that is alone moves no further than the bound. D adds that much
    if `is_cautious`, and otherwise only what the coefficient's own curvature lacks. It is at least `least`.
    """
    if not model.objective.family.is_eta_unitless:
        return model.newton(curvature)
    sizes = model.evaluation.magnitudes
    fixed = slice(len(model.frozen))
    bound = _LONGEST_MOVE + np.abs(model.parameters[fixed]) * sizes  # a large one may double, or vanish
    damping = _pulls(model, curvature) * sizes / bound
    if not is_cautious:
        diagonal = np.diag(model.evaluation.curvature(curvature).fixed) + model.penalty.quadratic.diagonal()
        damping -= np.abs(diagonal)
    damping = np.where(model.frozen, 0.0, np.maximum(damping, least))
    damped = replace(model, damping=damping) if damping.any() else model
    return with_levels_refitted(model, damped.newton(curvature))


def _pulls(model: QuadraticModel, curvature: str) -> Array:
    """Return the size of each fixed parameter's gradient, less what kinks balance: zero at the optimum."""
    fixed = slice(len(model.frozen))
    gradient, lasso = model.gradient[fixed], model.penalty.lasso
    if model.penalty.bounds is not None:
        return np.abs(gradient - model.minimum(curvature).push)
    if lasso is None:
        return np.abs(gradient)
    return np.maximum(violations(gradient, model.parameters[fixed], lasso), 0.0)

"""How Laplace's determinant, log|Z'WZ + P|, moves with the working weights W.

W is the expected curvature, as in lme4, and depends on the mode of the fixed and random effects. That mode
moves with the variances and with a negative binomial's theta, so their gradients have a term from it.
"""

from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import vector_of
from talglm.optimize.objective.curvature import MixedCurvature
from talglm.optimize.objective.quadratic import QuadraticModel


def logdet_gradient(model: QuadraticModel) -> Array:
    """Return the determinant's gradient, with shape (parameters,); zeros, if the pass did not sum it."""
    sums, layout = model.evaluation.sums, model.objective.layout
    return vector_of(layout, sums, "laplace") if "laplace" in sums else np.zeros(layout.size)


def effective_gradient(model: QuadraticModel) -> Array:
    """Return the gradient to multiply by a move of the mode that the expected curvature predicts.

    The mode really moves as the observed curvature says. With g the determinant's gradient, and E and O
    those two curvatures with the penalty, this is E O⁻¹ g = g + (E − O) O⁻¹ g. Theta is held still in the
    solve, which makes its own entry the total derivative, with the mode following it.
    """
    evaluation, family = model.evaluation, model.objective.family
    gradient = logdet_gradient(model)
    if family.is_canonical or not (evaluation.has("observed") and gradient.any()):
        return gradient
    expected, observed = evaluation.curvature("expected"), evaluation.curvature("observed")
    assert isinstance(expected, MixedCurvature)
    assert isinstance(observed, MixedCurvature)
    frozen = model.frozen.copy()
    if family.estimates_theta:
        frozen[0] = True
    try:
        response = replace(model, frozen=frozen).factor("observed").solve(gradient)
    except FitError:  # far from the mode, the observed curvature may be indefinite
        return gradient
    return np.asarray(gradient + expected.times(response) - observed.times(response))

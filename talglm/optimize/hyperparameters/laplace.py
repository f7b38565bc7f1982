"""How Laplace's determinant, log|Z'WZ + P|, moves with the working weights W.

W is the expected curvature, as in lme4, and depends on the fixed parameters and on the mode of the effects.
An *outer* parameter is one that maximises Laplace's approximation, determinant and all. The variances and a
negative binomial's theta always are, and with `nagq=1` so is every fixed parameter. The others are *inner*:
they minimise the penalised loss alone, and so follow wherever the outer ones go.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import vector_of
from talglm.optimize.objective.quadratic import QuadraticModel


class LogdetSlopes(NamedTuple):
    """The determinant's gradient through the weights, in two parts."""

    of_outer: Array  # (fixed,): in each outer parameter as the inner ones follow it; zero for those
    of_mode: Array  # (parameters,): to multiply by any other move that the expected curvature predicts


def logdet_gradient(model: QuadraticModel) -> Array:
    """Return the determinant's gradient, with shape (parameters,); zeros, if the pass did not sum it."""
    sums, layout = model.evaluation.sums, model.objective.layout
    return vector_of(layout, sums, "laplace") if "laplace" in sums else np.zeros(layout.size)


def outer_parameters(model: QuadraticModel, nagq: int) -> Array:
    """Return a mask of the fixed parameters that are outer ones."""
    is_outer = np.full(len(model.frozen), nagq == 1)
    is_outer[:1] |= model.objective.family.estimates_theta
    return is_outer


def logdet_slopes(model: QuadraticModel, is_outer: Array) -> LogdetSlopes:
    """Return the determinant's slopes, given the mask of the outer parameters.

    Let g be its gradient, E and O the expected and the observed curvature, and r = (O + P)⁻¹g over the inner
    parameters. Those move as O says, so an outer parameter's total slope is its entry of g − O r. A move that
    is predicted by E has the slopes (E + P) r, which for an inner parameter are g + (E − O) r.
    """
    evaluation = model.evaluation
    gradient = logdet_gradient(model)
    name = "observed" if evaluation.has("observed") else "expected"
    is_one_curvature = evaluation.asked.summed_as(name) == "expected"
    if not gradient.any() or (is_one_curvature and not is_outer.any()):
        return LogdetSlopes(np.zeros(len(is_outer)), gradient)
    inner = replace(model, frozen=model.frozen | is_outer)
    try:
        response = inner.factor(name).solve(gradient)
    except FitError:  # far from the mode, the observed curvature may be indefinite
        name = "expected"
        response = inner.factor(name).solve(gradient)
    remainder = gradient - evaluation.curvature(name).times(response)
    of_outer = np.where(is_outer, remainder[: len(is_outer)], 0.0)
    remainder[: len(is_outer)] -= of_outer
    return LogdetSlopes(of_outer, remainder + evaluation.curvature("expected").times(response))

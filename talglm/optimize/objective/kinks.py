"""Takes the kinks out of a quadratic model, for the rules and checks that need a smooth one.

The *kinks* are a lasso and bounds. Those that hold the parameters at the minimum are its *face*.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.optimize.objective.blocks import Spring, Tilt
from talglm.optimize.objective.face import Face
from talglm.optimize.objective.quadratic import QuadraticModel

_STIFFNESS = 1e7  # of a spring, over the curvature of what it holds


def face_of(model: QuadraticModel, *, at_minimum: bool = True) -> Face:
    """Return the bounds that are tight, and the lasso's zeros: at the minimum, or else at the point."""
    lasso, bounds = model.penalty.lasso, model.penalty.bounds
    point = model.parameters[: len(model.frozen)]
    is_tight = bounds.are_tight(point) if bounds else np.zeros(0, bool)
    if at_minimum:
        step, is_tight, _ = model.minimum("observed" if model.evaluation.has("observed") else "expected")
        point = point + step[: len(point)]
    rows = [bounds[is_tight].rows] if bounds else []
    is_zero = np.zeros(len(point), bool) if lasso is None else (lasso > 0) & (point == 0)
    rows.append(sparse.eye_array(len(point), format="csr")[np.flatnonzero(is_zero)])
    return Face.of(point, sparse.vstack(rows), is_tight, model.frozen)


def on_face(model: QuadraticModel, face: Face) -> QuadraticModel:
    """Return a model without kinks that agrees with the given one on a face.

    There a lasso is linear, and stiff springs stand for the equalities. Variances and smoothness are
    chosen on such a model, and so are those of a model that had the equalities from the start.
    """
    fixed = slice(len(model.frozen))
    springs = sparse.csr_array(springs_of(model, face))
    matrix = (springs.T @ springs).tocsr()
    penalty = model.penalty.without_kinks().plus(Spring(fixed, matrix, face.point, len(face)))
    if model.penalty.lasso is not None:
        penalty = penalty.plus(Tilt(fixed, model.penalty.lasso * np.sign(face.point)))
    return replace(model, penalty=penalty)


def springs_of(model: QuadraticModel, face: Face) -> Array:
    """Return the face's rows, each multiplied by the root of a stiffness that dwarfs the curvature."""
    variances = face.rows**2 @ (1 / model.diagonal("expected"))
    return np.asarray(face.rows * np.sqrt(_STIFFNESS / variances)[:, None])


def without_lasso(model: QuadraticModel) -> QuadraticModel:
    """Return the model with all that a lasso holds frozen. Only the rest can be aliased or separated."""
    if model.penalty.lasso is None:
        return model
    is_held = model.penalty.lasso > 0
    return replace(model, penalty=model.penalty.without_kinks(), frozen=model.frozen | is_held)


def lasso_holds_all(model: QuadraticModel) -> bool:
    """Return whether a lasso holds every slope, in a model that has no absorbed effects."""
    lasso, objective = model.penalty.lasso, model.objective
    if lasso is None or objective.layout.is_absorbed:
        return False
    return bool((lasso[objective.coordinates.is_slope] > 0).all())

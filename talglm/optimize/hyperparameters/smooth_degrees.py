"""The degrees of freedom that each smooth takes at the estimate. H is the information, P the penalty."""

from dataclasses import dataclass

import numpy as np

from talglm._types import Array
from talglm.optimize.objective.blocks import Rule
from talglm.optimize.objective.face import Face
from talglm.optimize.objective.quadratic import QuadraticModel

_FEW_DEGREES = 1e-3  # so few may be only rounding
_ABSORBED = 1e-8  # of a column's information: what rounding may leave of it within the groups


@dataclass(frozen=True)
class SmoothFit:
    """What the test of one smooth needs."""

    degrees: float  # effective: tr F over its columns, with F = (H + P)⁻¹ H
    rank: float  # tr(2F − F²), which allows for the bias of smoothing
    information: Array  # H, for its columns as the basis gives them and not centred


def smooth_fits(model: QuadraticModel, inverse: Array, face: Face | None = None) -> tuple[SmoothFit, ...]:
    """Return what each smooth's test needs, given `inverse`, the fixed parameters' block of B = (H + P)⁻¹.

    Since F = I − BP, the diagonal of F is that of I − BP, and the diagonal of 2F − F² that of I − (BP)². On a
    `face`, B is restricted to it, and each of a smooth's equalities takes one from both of its traces.
    """
    coordinates = model.objective.coordinates
    if not coordinates.smooths:
        return ()
    hessian = model.evaluation.curvature("expected").fixed
    penalty = model.penalty.quadratic
    through_effects = _through_effects(model, inverse)
    fits = []
    for smooth in coordinates.smooths:
        columns = smooth.columns
        n_free = (~model.frozen[columns]).sum()
        if face is not None:
            n_free -= len(face) - len(face.apart_from(columns))
        shrinkage = inverse[columns] @ penalty  # the smooth's rows of BP
        degrees = n_free - np.trace(shrinkage[:, columns])
        rank = n_free - np.vdot(shrinkage, penalty[columns] @ inverse) - through_effects[columns].sum()
        if degrees < _FEW_DEGREES and _is_absorbed(model, columns):
            degrees = rank = 0.0
        # The change of the parameters that raises each of its coefficients by 1.
        directions = np.array([coordinates.from_user(1.0 * (np.arange(len(inverse)) == j)) for j in columns])
        fits.append(SmoothFit(float(degrees), float(rank), directions @ hessian @ directions.T))
    return tuple(fits)


def _is_absorbed(model: QuadraticModel, columns: Array) -> bool:
    """Return whether absorbed effects leave no information on any of these columns."""
    if not model.objective.layout.is_absorbed:
        return False
    within = np.diag(model.without(Rule.SMOOTHING).profile().curvature)[columns]
    whole = np.diag(model.evaluation.curvature("expected").fixed)[columns]
    return bool((within <= _ABSORBED * whole).all())


def _through_effects(model: QuadraticModel, inverse: Array) -> Array:
    """Return what the random effects' penalty adds to the diagonal of (BP)² at the bends: shape (fixed,).

    For bend j that is Pⱼⱼ e'Pe, where e is the effects' part of column j of B.
    """
    parts = np.zeros(len(inverse))
    if not model.penalty.roots:
        return parts
    with_effects = model.profile().with_effects
    at_rest = with_effects(np.zeros(len(inverse)))
    strengths = model.penalty.quadratic.diagonal()
    for j in np.flatnonzero(model.objective.coordinates.is_bend):
        effects = with_effects(inverse[j]) - at_rest
        effects[: len(inverse)] = 0.0
        parts[j] = strengths[j] * effects @ model.penalty.times(effects)
    return parts

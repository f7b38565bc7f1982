"""Estimates the random effects' covariances on the driver, reusing one pass's quadratic model.

The update is Fellner and Schall's, extended to matrices. At the optimum, the effects' own scatter S
equals E, the part of their prior variance that the data have explained; each round multiplies the
covariance by the matrix that would make them equal. For the Gaussian family this is REML. For the
others, S is corrected for how the weights move with the effects, which makes it Laplace's approximation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.derivatives import vector_of
from talglm.solvers.mixed import MixedCurvature
from talglm.solvers.mixed_factor import MixedFactor
from talglm.solvers.problem import Point
from talglm.solvers.state import Variances

_LEAST = 1e-8  # of a variance, relative to that of one level's estimate: below this it is zero
_MOST_ROUNDS = 300
_MOST_COSTLY_ROUNDS = 3


def _apply(function: Callable[[Array], Array], matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)


def _masks(point: Point) -> list[Array]:
    return [np.equal.outer(group.blocks, group.blocks) for group in point.problem.coordinates.encoding.groups]


def _units(point: Point, dispersion: float) -> list[Array]:
    """For each grouping, the square root of the covariance that a typical level's rows alone would give."""
    curvature = point.curvature("expected")
    assert isinstance(curvature, MixedCurvature)
    units = []
    for blocks, mask in zip(curvature.blocks, _masks(point), strict=True):
        mean = blocks.mean(axis=0) * mask / dispersion
        mean += np.diag(np.where(np.diag(mean) > 0, 1e-10 * np.diag(mean), 1.0))
        units.append(np.linalg.inv(np.linalg.cholesky(mean)).T)
    return units


def _floored(covariance: Array, unit: Array) -> Array:
    """Keeps the covariance invertible, so that a zero variance is only a very large penalty."""
    inverse = np.linalg.inv(unit)
    relative = _apply(
        lambda v: np.maximum(v, _LEAST * max(1.0, 0.01 * v.max())), inverse @ covariance @ inverse.T
    )
    return np.asarray(unit @ relative @ unit.T)


def begin_variances(point: Point) -> Point:
    """Fill in what the user did not give, once a pass has shown the scale of things."""
    variances = point.state.variances
    if variances is None or variances.has_begun:
        return point
    for group in point.problem.coordinates.encoding.groups:
        if (
            variances.is_estimated
            and variances.is_dispersion_estimated
            and len(group.levels) >= point.census.rows
        ):
            raise FitError(
                f"{group.name} has a level for every row, so its variance cannot be told from the residual's."
            )
    dispersion = point.dispersion() if variances.is_dispersion_estimated else variances.dispersion
    units = _units(point, dispersion)
    given = variances.covariances or [unit @ unit.T for unit in units]
    covariances = tuple(
        _floored(c, unit) * mask for c, unit, mask in zip(given, units, _masks(point), strict=True)
    )
    vanished = tuple(np.diag(covariance) == 0 for covariance in given)
    return point.with_state(
        variances=replace(variances, covariances=covariances, dispersion=dispersion, vanished=vanished)
    )


def update_variances(point: Point, tol: float) -> Point:
    point = begin_variances(point)
    variances, family = point.state.variances, point.problem.family
    if variances is None:
        return point
    has_theta = family.estimates_theta
    needs_laplace = (variances.is_estimated or has_theta) and not family.is_quadratic
    if not (variances.is_estimated or variances.is_dispersion_estimated or has_theta):
        return point.with_state(variances=replace(variances, is_settled=True))
    if variances.is_settled and point.state.drifts and point.state.drifts[-1] < 0.02:
        return point
    laplace = vector_of(point.problem.predictor, point.sums, "laplace") if "laplace" in point.sums else None
    moved = 0.0
    if has_theta and laplace is not None:
        moved = abs(laplace[0] / 2 - variances.tilt) / np.sqrt(point.curvature("expected").fixed[0, 0])
        point = point.with_state(variances=replace(variances, tilt=float(laplace[0] / 2)))
    # Far from the optimum the quadratic model is poor, and is not worth following to its end.
    is_far = not family.is_quadratic and (not point.state.drifts or point.state.drifts[-1] > 1)
    strides = [_Stride() for _ in variances.covariances]
    for number in range(_MOST_ROUNDS):
        factor = point.factor("expected")
        assert isinstance(factor, MixedFactor)
        updated, change = _round(point, factor, laplace, strides)
        if number == 0:
            is_settled = max(change, moved) <= 10 * tol and (laplace is not None or not needs_laplace)
        levels = factor.level_variances if needs_laplace else ()
        point = point.with_state(variances=replace(updated, is_settled=is_settled, level_variances=levels))
        if change <= tol / 2 or (number + 1 >= _MOST_COSTLY_ROUNDS and (is_far or not factor.is_direct)):
            break
    return point


class _Stride:
    """Lengthens updates that keep pointing the same way, as they do near a zero variance."""

    def __init__(self) -> None:
        self._length, self._last = 1.0, np.zeros(1)

    def __call__(self, update: Array) -> Array:
        if self._last.any():
            kept = float((update * self._last).sum() / (self._last**2).sum())
            self._length = float(np.clip(self._length / max(1 - kept, 0.25), 1.0, 100.0))
        self._last = update
        return np.asarray(update * min(self._length, 3 / max(np.abs(update).sum(axis=0).max(), 1e-300)))


def _round(
    point: Point, factor: MixedFactor, laplace: Array | None, strides: list[_Stride]
) -> tuple[Variances, float]:
    """One update, and its size in about the covariances' own standard errors."""
    variances, predictor, family = point.state.variances, point.problem.predictor, point.problem.family
    assert variances
    wanted = np.column_stack([-point.gradient, np.zeros(predictor.size) if laplace is None else laplace])
    step, correction = factor.solve(wanted, 1e-5).T
    effects = predictor.split(point.parameters + step).effects
    corrections = predictor.split(correction).effects
    totals = factor.summed_variances(restricted=family.is_quadratic)
    covariances, vanished, degrees, change = list(variances.covariances), list(variances.vanished), 0.0, 0.0
    for g, (unit, mask) in enumerate(zip(_units(point, variances.dispersion), _masks(point), strict=True)):
        # Work where the prior is the identity, and a level's effects are v = root⁻¹ u.
        root = np.linalg.cholesky(covariances[g])
        inverse = np.linalg.inv(root)
        explained = (
            len(effects[g]) * np.eye(len(root)) - variances.dispersion * inverse @ totals[g] @ inverse.T
        ) * mask
        degrees += np.trace(explained)
        if not variances.is_estimated:
            continue
        v, pushed = effects[g] @ inverse.T, variances.dispersion * corrections[g] @ inverse.T
        update = _log_ratio((v.T @ v - (pushed.T @ v + v.T @ pushed) / 2) * mask, explained)
        covariances[g] = _floored(root @ _apply(np.exp, strides[g](update)) @ root.T, unit) * mask
        # A variance that is shrinking to nothing matters less and less. One that is growing always matters.
        weight = _apply(lambda e: np.sqrt(np.clip(e, 0, 100)), explained)
        change = max(
            change,
            np.abs(weight @ update).max(),
            np.linalg.eigvalsh(update).max() * (np.trace(explained) < 1),
        )
        shares = np.diag(root @ explained @ root.T) / np.diag(root @ root.T)
        vanished[g] = (shares < 1e-3) & (np.diag(update) <= 0)
    dispersion = variances.dispersion
    if variances.is_dispersion_estimated:
        gain = -(point.loss_gradient @ step + 0.5 * point.curvature("expected").along(step))
        residual = max(point.census.rows - degrees - (~point.state.aliased).sum(), 1.0)
        dispersion = point.dispersion(gain) * point.census.rows / residual
        change = max(change, 10 * abs(np.log(dispersion / variances.dispersion)))
    updated = replace(
        variances,
        covariances=tuple(covariances),
        dispersion=dispersion,
        degrees=degrees,
        vanished=tuple(vanished),
    )
    return updated, float(change)


def _log_ratio(scatter: Array, explained: Array) -> Array:
    """The log of M², for the positive M with M explained M = scatter."""
    explained = _apply(lambda v: np.maximum(v, 1e-12), explained)
    half, inverse_half = _apply(np.sqrt, explained), _apply(lambda v: v**-0.5, explained)
    middle = _apply(lambda v: np.sqrt(np.maximum(v, 0.0)), half @ scatter @ half)
    return 2 * _apply(lambda v: np.log(np.maximum(v, 0.1)), inverse_half @ middle @ inverse_half)


def laplace_term(point: Point, parameters: Array) -> float:
    """What turns the log-likelihood given the effects into the marginal one; REML's, if Gaussian."""
    variances, predictor = point.state.variances, point.problem.predictor
    factor, restricted = point.factor("expected"), point.problem.family.is_quadratic
    assert variances
    assert isinstance(factor, MixedFactor)
    term = factor.log_determinant(restricted=restricted)
    for effects, precision in zip(predictor.split(parameters).effects, point.prior.precisions, strict=True):
        term += ((effects @ precision) * effects).sum() / variances.dispersion
        term -= len(effects) * np.linalg.slogdet(precision)[1]
    if restricted:
        free = ~point.state.held
        term -= 2 * np.log(point.problem.coordinates.scale[free]).sum() + free.sum() * np.log(
            2 * np.pi * variances.dispersion
        )
    return float(-term / 2)

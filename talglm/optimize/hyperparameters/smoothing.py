"""Chooses each smooth's penalty λ by REML, on one pass's quadratic model, as mgcv's `bam` does.

With the unpenalised parameters eliminated, let A be the curvature in the penalised ones u, and Λ the diagonal
matrix of λ times each one's roughness. With t the least penalised loss, and ρ = log λ, the criterion is

    V(ρ) = t / φ + (log|A + Λ| − log|Λ|) / 2.

Where the dispersion φ is estimated, it is profiled out: t / φ becomes (n − unpenalised) log(t) / 2.
See Wood, Goude and Shaw (2015), "Generalized additive models for large data sets".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.blocks import Penalty, Ridge, Rule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.quadratic import QuadraticModel

_STIFFEST = 1e7  # a penalty over its column's information, which leaves a straight line
_LOOSEST = 1e-7  # the same ratio, where it amounts to no penalty
# After a larger change of the weights, the search starts afresh, lest the start decide the optimum.
_FAR = 0.1
_PATIENCE = 15  # steps; after each so many, ρ moves half as far: it may be chasing the weights in a cycle
_MOST_STEPS = 200  # of Newton's method, on one pass's model
_LONGEST_STEP = 3.0  # in ρ
_SHORTEST_STEP = 1e-7  # in ρ; the search ends there
_FLAT = 1e-10  # a slope of V that is only rounding, as where a level has too few rows to curve
_DISTINCT = 1e-3  # of V, between two minima
_NOISE = 1e-7  # a rise of V that may be only rounding
_LEAST_CURVATURE = 1e-6  # of a unit diagonal


def penalised(penalty: Penalty, coordinates: Coordinates, log_lambdas: Array) -> Penalty:
    """Return the penalty with a block for each smooth: its λ times its columns' roughness."""
    blocks = []
    for smooth, log_lambda in zip(coordinates.smooths, log_lambdas, strict=True):
        matrix = sparse.diags_array(np.exp(log_lambda) * smooth.roughness).tocsr()
        blocks.append(Ridge(smooth.columns, matrix, rule=Rule.SMOOTHING))
    return penalty.plus(*blocks)


def smoothed(model: QuadraticModel, before: Array | None, weight_changes: tuple[float, ...]) -> Array:
    """Return ρ = log λ for each smooth, given that from `before` and the sizes of the fit's steps so far."""
    criterion, low, high = _Criterion.of(model)
    halvings = len(weight_changes) // _PATIENCE
    is_near = bool(weight_changes) and weight_changes[-1] < _FAR
    if before is None or not (halvings or is_near):
        # V may have several minima: with one value far out, a stiff curve that serves only that row is one.
        from_middle = _minimum(criterion, (low + high) / 2, low, high)
        from_loose = _minimum(criterion, low - np.log(_LOOSEST), low, high)
        is_better = criterion.at(from_loose).value < criterion.at(from_middle).value - _DISTINCT
        return from_loose if is_better else from_middle
    after = _minimum(criterion, np.clip(before, low, high), low, high)
    return np.asarray(after + (before - after) * (1 - 0.5**halvings))


class _SmoothnessTrial(NamedTuple):
    """V at one ρ, with its gradient, of shape (smooths,), and its Hessian."""

    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class _Criterion:
    """The function V(ρ) of one pass. Below, m is the number of penalised parameters."""

    curvature: Array  # (m, m): A
    gradient: Array  # (m,): of the loss at `effects`, with the unpenalised parameters eliminated
    effects: Array  # (m,): u, where the pass was made
    roughness: Array  # (smooths, m)
    loss: float  # half of Pearson's statistic there, where φ is estimated
    residual: float  # n − unpenalised, or zero where φ is known

    @classmethod
    def of(cls, model: QuadraticModel) -> tuple["_Criterion", Array, Array]:
        """Return the criterion, and the lower and upper bounds on ρ, each with shape (smooths,)."""
        evaluation, smooths = model.evaluation, model.objective.coordinates.smooths
        n_rows = evaluation.summary.rows
        hessian = evaluation.curvature("expected").fixed
        roughness = np.zeros((len(smooths), len(model.frozen)))
        for row, smooth in zip(roughness, smooths, strict=True):
            row[smooth.columns] = smooth.roughness
        is_penalised = roughness.any(axis=0)

        unpenalised = Cholesky.of(hessian, model.frozen | is_penalised)
        solved = unpenalised.solve(np.column_stack([evaluation.gradient, hessian[:, is_penalised]]))
        curvature = hessian[np.ix_(is_penalised, is_penalised)] - hessian[is_penalised] @ solved[:, 1:]
        gradient = evaluation.gradient[is_penalised] - hessian[is_penalised] @ solved[:, 0]
        loss = residual = 0.0
        if model.objective.family.has_dispersion:
            loss = float(evaluation.dispersion() * n_rows - evaluation.gradient @ solved[:, 0]) / 2
            residual = max(n_rows - int(unpenalised.free.sum()), 1.0)
        effects = model.parameters[is_penalised]
        criterion = cls(curvature, gradient, effects, roughness[:, is_penalised], loss, residual)

        # A column that no row informs takes its scale from one typical row.
        information = np.maximum(
            np.diag(hessian), evaluation.positive_magnitudes**2 * evaluation.weight / n_rows
        )
        ratios = np.where(roughness > 0, information / np.maximum(roughness, TINY), np.nan)
        low = np.log(_LOOSEST * np.nanmin(ratios, axis=1))
        high = np.log(_STIFFEST * np.nanmax(ratios, axis=1))
        return criterion, low, high

    def at(self, log_lambdas: Array) -> _SmoothnessTrial:
        """Return V and its first two derivatives at ρ.

        With Λⱼ smooth j's part of Λ, u the penalised optimum and B = (A + Λ)⁻¹,

            ∂t/∂ρⱼ = u'Λⱼu / 2,              ∂²t/∂ρⱼ∂ρₖ = δⱼₖ u'Λⱼu / 2 − u'Λⱼ B Λₖu,
            ∂log|A + Λ|/∂ρⱼ = tr(BΛⱼ),       and its derivative in ρₖ is δⱼₖ tr(BΛⱼ) − tr(BΛⱼBΛₖ).
        """
        ridges = np.exp(log_lambdas)[:, None] * self.roughness  # the diagonal of each Λⱼ
        diagonal = ridges.sum(axis=0)
        factor = Cholesky.of(self.curvature + np.diag(diagonal))
        inverse = factor.inverse
        step = -factor.solve(self.gradient + diagonal * self.effects)
        effects = self.effects + step

        t = self.loss + step @ (self.gradient + self.curvature @ step / 2) + diagonal @ effects**2 / 2
        pulls = ridges * effects  # Λⱼu
        gradient = pulls @ effects / 2
        hessian = np.diag(gradient) - pulls @ inverse @ pulls.T
        if self.residual:  # φ is profiled out, so these become the derivatives of residual · log(t) / 2
            half = self.residual / 2
            t = max(t, np.finfo(float).eps * abs(self.loss), TINY)
            hessian = half * (hessian / t - np.outer(gradient / t, gradient / t))
            gradient = half * gradient / t
            t = half * np.log(t)

        traces = ridges @ np.diag(inverse)
        return _SmoothnessTrial(
            float(t + (factor.log_determinant - np.log(diagonal).sum()) / 2),
            gradient + (traces - (ridges > 0).sum(axis=1)) / 2,
            hessian + (np.diag(traces) - ridges @ inverse**2 @ ridges.T) / 2,
        )


def _minimum(criterion: _Criterion, start: Array, low: Array, high: Array) -> Array:
    """Return the ρ between `low` and `high` at which Newton's method, from `start`, finds V least.

    It ends by the step and not by the slope: towards a straight line, V flattens for ever.
    """
    rho = start
    current = criterion.at(start)
    for _ in range(_MOST_STEPS):
        can_descend = np.where(current.gradient > 0, rho > low, rho < high)
        step = _descent_step(current, can_descend & (np.abs(current.gradient) > _FLAT))
        while np.abs(step).max() > _SHORTEST_STEP:
            trial_rho = np.clip(rho + step, low, high)
            trial = criterion.at(trial_rho)
            is_falling = (
                trial.gradient @ (trial_rho - rho) < 0
            )  # on the flat, rounding hides that in V itself
            allowance = _NOISE if is_falling else 0.0
            if trial.value < current.value + allowance:
                break
            step /= 2
        else:
            return rho
        rho, current = trial_rho, trial
    return rho


def _descent_step(current: _SmoothnessTrial, free: Array) -> Array:
    """Return Newton's step in the free ρ, with the Hessian's eigenvalues made positive, and not too long."""
    gradient = current.gradient[free]
    hessian = current.hessian[np.ix_(free, free)]
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), np.abs(gradient) / _LONGEST_STEP))
    values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
    along_axes = gradient / scale @ vectors / np.maximum(abs(values), _LEAST_CURVATURE)
    step = np.zeros(len(free))
    step[free] = -vectors @ along_axes / scale
    step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
    return step


@dataclass(frozen=True)
class SmoothFit:
    """What the test of one smooth needs."""

    degrees: float  # effective: tr F over its columns, with F = (H + Λ)⁻¹ H
    rank: float  # tr(2F − F²), which allows for the bias of smoothing
    information: Array  # H, for its columns as the basis gives them and not centred


def smooth_fits(model: QuadraticModel, inverse: Array) -> tuple[SmoothFit, ...]:
    """Return what each smooth's test needs, given `inverse`, which is B = (H + Λ)⁻¹.

    Since F = I − BΛ, the diagonal of F is that of I − BΛ, and the diagonal of 2F − F² that of I − (BΛ)².
    """
    coordinates = model.objective.coordinates
    if not coordinates.smooths:
        return ()
    hessian = model.evaluation.curvature("expected").fixed
    ridge = model.penalty.quadratic.diagonal()
    fits = []
    for smooth in coordinates.smooths:
        columns = smooth.columns
        n_free = (~model.frozen[columns]).sum()
        degrees = n_free - ridge[columns] @ np.diag(inverse)[columns]
        rank = n_free - ridge[columns] @ inverse[columns] ** 2 @ ridge
        # The change of the parameters that raises each of its coefficients by 1.
        directions = np.array([coordinates.from_user(1.0 * (np.arange(len(ridge)) == j)) for j in columns])
        fits.append(SmoothFit(float(degrees), float(rank), directions @ hessian @ directions.T))
    return tuple(fits)

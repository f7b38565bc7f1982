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

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.penalties import Penalty
from talglm.optimize.objective.quadratic import QuadraticModel

# A penalty over its column's information: then a straight line, or no penalty.
_STIFFEST, _LOOSEST = 1e7, 1e-7
# After a larger change of the weights, the search starts afresh, lest the start decide the optimum.
_FAR = 0.1
_PATIENCE = 15  # steps; after each so many, ρ moves half as far: it may be chasing the weights in a cycle
_MOST_STEPS, _LONGEST_STEP, _SHORTEST_STEP = 200, 3.0, 1e-7  # in ρ
_FLAT = 1e-10  # a slope of V that is only rounding, as where a level has too few rows to curve
_DISTINCT = 1e-3  # of V, between two minima
_NOISE = 1e-7  # of V
_LEAST_CURVATURE = 1e-6  # of a unit diagonal


def penalised(penalty: Penalty, coordinates: Coordinates, log_lambdas: Array) -> Penalty:
    ridge = np.zeros(coordinates.layout.n_fixed)
    for smooth, log_lambda in zip(coordinates.smooths, log_lambdas, strict=True):
        ridge[smooth.columns] = np.exp(log_lambda) * smooth.roughness
    return penalty.with_ridge(ridge)


def smoothed(model: QuadraticModel, before: Array | None, weight_changes: tuple[float, ...]) -> Array:
    """log λ for each smooth."""
    criterion, low, high = _Criterion.of(model)
    halvings = len(weight_changes) // _PATIENCE
    if before is None or not (halvings or (np.inf, *weight_changes)[-1] < _FAR):
        # V may have several minima: with one value far out, a stiff curve that serves only that row is one.
        found = [
            _minimum(criterion, start, low, high) for start in ((low + high) / 2, low - np.log(_LOOSEST))
        ]
        return found[int(criterion.at(found[1]).value < criterion.at(found[0]).value - _DISTINCT)]
    after = _minimum(criterion, np.clip(before, low, high), low, high)
    return np.asarray(after + (before - after) * (1 - 0.5**halvings))


class _SmoothnessTrial(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class _Criterion:
    curvature: Array  # A
    gradient: Array  # of the loss, at
    effects: Array  # this u
    roughness: Array  # smooths by u
    loss: float  # half of Pearson's statistic there, where φ is estimated
    residual: float  # n − unpenalised, or zero where φ is known

    @classmethod
    def of(cls, model: QuadraticModel) -> tuple["_Criterion", Array, Array]:
        """With the bounds on ρ."""
        here, smooths = model.evaluation, model.objective.coordinates.smooths
        hessian, roughness = here.curvature("expected").fixed, np.zeros((len(smooths), len(model.frozen)))
        for row, smooth in zip(roughness, smooths, strict=True):
            row[smooth.columns] = smooth.roughness
        at = roughness.any(axis=0)
        others = Cholesky.of(hessian, model.frozen | at)
        solved = others.solve(np.column_stack([here.gradient, hessian[:, at]]))
        curvature = hessian[np.ix_(at, at)] - hessian[at] @ solved[:, 1:]
        gradient = here.gradient[at] - hessian[at] @ solved[:, 0]
        loss = residual = 0.0
        if model.objective.family.has_dispersion:
            loss = float(here.dispersion() * here.summary.rows - here.gradient @ solved[:, 0]) / 2
            residual = max(here.summary.rows - int(others.free.sum()), 1.0)
        # A column that no row informs takes its scale from one typical row.
        information = np.maximum(
            np.diag(hessian), here.positive_magnitudes**2 * here.weight / here.summary.rows
        )
        ratios = np.where(roughness > 0, information / np.maximum(roughness, TINY), np.nan)
        low = np.log(_LOOSEST * np.nanmin(ratios, axis=1))
        high = np.log(_STIFFEST * np.nanmax(ratios, axis=1))
        return cls(curvature, gradient, model.parameters[at], roughness[:, at], loss, residual), low, high

    def at(self, log_lambdas: Array) -> _SmoothnessTrial:
        parts = np.exp(log_lambdas)[:, None] * self.roughness  # each smooth's own diagonal of Λ
        diagonal = parts.sum(axis=0)
        factor = Cholesky.of(self.curvature + np.diag(diagonal))
        step = -factor.solve(self.gradient + diagonal * self.effects)
        effects, inverse = self.effects + step, factor.inverse
        t = self.loss + step @ (self.gradient + self.curvature @ step / 2) + diagonal @ effects**2 / 2
        pulls = parts * effects
        slope = pulls @ effects / 2
        bend = np.diag(slope) - pulls @ inverse @ pulls.T
        if self.residual:
            t, half = max(t, np.finfo(float).eps * abs(self.loss), TINY), self.residual / 2
            t, slope, bend = (
                half * np.log(t),
                half * slope / t,
                half * (bend / t - np.outer(slope / t, slope / t)),
            )
        traces = parts @ np.diag(inverse)
        return _SmoothnessTrial(
            float(t + (factor.log_determinant - np.log(diagonal).sum()) / 2),
            slope + (traces - (parts > 0).sum(axis=1)) / 2,
            bend + (np.diag(traces) - parts @ inverse**2 @ parts.T) / 2,
        )


def _minimum(criterion: _Criterion, start: Array, low: Array, high: Array) -> Array:
    """Newton's method, ended by the step and not the slope: towards a straight line, V flattens for ever."""
    place, here = start, criterion.at(start)
    for _ in range(_MOST_STEPS):
        free = np.where(here.gradient > 0, place > low, place < high) & (np.abs(here.gradient) > _FLAT)
        hessian, step = here.hessian[np.ix_(free, free)], np.zeros(len(place))
        scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), np.abs(here.gradient[free]) / _LONGEST_STEP))
        values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
        step[free] = (
            -vectors
            @ (here.gradient[free] / scale @ vectors / np.maximum(abs(values), _LEAST_CURVATURE))
            / scale
        )
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        while np.abs(step).max() > _SHORTEST_STEP:
            there = criterion.at(trial := np.clip(place + step, low, high))
            is_falling = there.gradient @ (trial - place) < 0  # on the flat, rounding hides that in V itself
            if there.value < here.value + is_falling * _NOISE:
                break
            step /= 2
        else:
            break
        place, here = trial, there
    return place


@dataclass(frozen=True)
class SmoothFit:
    """What the test of one smooth needs."""

    degrees: float  # effective: tr F over its columns, with F = (H + Λ)⁻¹ H
    rank: float  # tr(2F − F²), which allows for the bias of smoothing
    information: Array  # H, for its columns as the basis gives them and not centred


def smooth_fits(model: QuadraticModel, inverse: Array) -> tuple[SmoothFit, ...]:
    coordinates, fits = model.objective.coordinates, []
    if not coordinates.smooths:
        return ()
    hessian, ridge = model.evaluation.curvature("expected").fixed, model.penalty.quadratic.diagonal()
    for smooth in coordinates.smooths:
        at = smooth.columns
        count = (~model.frozen[at]).sum()
        degrees, rank = count - ridge[at] @ np.diag(inverse)[at], count - ridge[at] @ inverse[at] ** 2 @ ridge
        directions = np.array([coordinates.from_user(1.0 * (np.arange(len(ridge)) == j)) for j in at])
        fits.append(SmoothFit(float(degrees), float(rank), directions @ hessian @ directions.T))
    return tuple(fits)

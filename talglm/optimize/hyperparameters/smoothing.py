"""Chooses each smooth's penalty λ by REML, on one pass's quadratic model, as mgcv's `bam` does.

Let u be the parameters that the smooths penalise. With all others eliminated, the effects of groups included,
let A be the curvature in u. Λ is the diagonal matrix of each λ times its roughness, summed over a tensor's
margins. With t the least penalised loss, and ρ = log λ, the criterion is

    V(ρ) = t / φ + (log|A + Λ| − log|Λ|) / 2.

Every other penalty counts as part of the loss. A vector of ρ has an entry for each margin that is chosen.
Where the dispersion φ is estimated, it is profiled out: t / φ becomes (n − unpenalised) log(t) / 2.
See Wood, Goude and Shaw (2015), "Generalized additive models for large data sets".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, starmap
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.blocks import Penalty, Rule
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.penalties import roughness_of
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


def chooses_smoothness(coordinates: Coordinates) -> bool:
    """Return whether the model has any λ to choose."""
    return any(smooth.is_chosen.any() for smooth in coordinates.smooths)


def smoothness(coordinates: Coordinates, log_lambdas: Array | None) -> list[Array]:
    """Return the λ of each smooth's margins, given or chosen. Without `log_lambdas`, the latter are NaN."""
    by_smooth = [smooth.sp.copy() for smooth in coordinates.smooths]
    if log_lambdas is not None:
        chosen = iter(np.exp(log_lambdas))
        for smooth, lambdas in zip(coordinates.smooths, by_smooth, strict=True):
            lambdas[smooth.is_chosen] = [*islice(chosen, smooth.is_chosen.sum())]
    return by_smooth


def penalised(penalty: Penalty, coordinates: Coordinates, lambdas: Sequence[Array]) -> Penalty:
    """Return the penalty in which each smooth has a block with these λ."""
    blocks = starmap(roughness_of, zip(coordinates.smooths, lambdas, strict=True))
    return penalty.without(Rule.SMOOTHING).plus(*blocks)


def smoothed(model: QuadraticModel, before: Array | None, weight_changes: tuple[float, ...]) -> Array:
    """Return the best ρ, given that from `before` and the sizes of the fit's steps so far."""
    roughness = _chosen_roughness(model.objective.coordinates)
    low, high = _limits(model.evaluation, roughness)
    if model.objective.layout.random_groupings and not model.penalty.roots:
        # The effects cannot be eliminated before they have variances, and any penalty serves until then.
        return (low + high) / 2 if before is None else before
    criterion = _Criterion.of(model.without(Rule.SMOOTHING), roughness)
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


def _chosen_roughness(coordinates: Coordinates) -> Array:
    """Return the roughness of each margin that is chosen, with shape (chosen, fixed)."""
    parts = []
    for smooth in coordinates.smooths:
        part = np.zeros((smooth.is_chosen.sum(), coordinates.layout.n_fixed))
        part[:, smooth.columns] = smooth.roughness[smooth.is_chosen]
        parts.append(part)
    return np.vstack(parts)


def _limits(evaluation: Evaluation, roughness: Array) -> tuple[Array, Array]:
    """Return the least and the greatest ρ that can make a difference, each with shape (chosen,)."""
    # A column that no row informs takes its scale from one typical row.
    of_one_row = evaluation.positive_magnitudes**2 * evaluation.weight / evaluation.summary.rows
    information = np.maximum(np.diag(evaluation.curvature("expected").fixed), of_one_row)
    ratios = np.where(roughness > 0, information / np.maximum(roughness, TINY), np.nan)
    return np.log(_LOOSEST * np.nanmin(ratios, axis=1)), np.log(_STIFFEST * np.nanmax(ratios, axis=1))


class _SmoothnessTrial(NamedTuple):
    """V at one ρ, with its gradient, of shape (chosen,), and its Hessian."""

    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class _Criterion:
    """The function V(ρ) of one pass. Below, m is the number of penalised parameters."""

    curvature: Array  # (m, m): A
    gradient: Array  # (m,): of the loss at `effects`, with the other parameters eliminated
    effects: Array  # (m,): u, where the pass was made
    roughness: Array  # (chosen, m)
    given: Array  # (m,): the part of Λ from margins whose λ is given
    loss: float  # half of Pearson's statistic there and the other penalties, where φ is estimated
    residual: float  # n − unpenalised, or zero where φ is known

    @classmethod
    def of(cls, model: QuadraticModel, roughness: Array) -> "_Criterion":
        """Return the criterion of a model without the smooths' blocks. `roughness` is the chosen margins'."""
        evaluation, coordinates = model.evaluation, model.objective.coordinates
        given = np.zeros(len(model.frozen))
        for smooth in coordinates.smooths:
            given[smooth.columns] = np.nan_to_num(smooth.sp) @ smooth.roughness
        in_u = coordinates.is_bend & ~model.frozen

        profile = model.profile()
        hessian = profile.curvature
        others = Cholesky.of(hessian, model.frozen | in_u)
        solved = others.solve(np.column_stack([profile.gradient, hessian[:, in_u]]))
        curvature = hessian[np.ix_(in_u, in_u)] - hessian[in_u] @ solved[:, 1:]
        gradient = profile.gradient[in_u] - hessian[in_u] @ solved[:, 0]
        loss = residual = 0.0
        if model.objective.family.has_dispersion:
            n_rows = evaluation.summary.rows
            fall = profile.fall + float(profile.gradient @ solved[:, 0]) / 2
            loss = evaluation.dispersion() * n_rows / 2 + model.penalty.value(model.parameters) - fall
            residual = max(n_rows - count_unpenalised(model), 1.0)
        effects = model.parameters[: len(in_u)][in_u]
        return cls(curvature, gradient, effects, roughness[:, in_u], given[in_u], loss, residual)

    def at(self, log_lambdas: Array) -> _SmoothnessTrial:
        """Return V and its first two derivatives at ρ.

        With Λⱼ margin j's part of Λ, u the penalised optimum and B = (A + Λ)⁻¹,

            ∂t/∂ρⱼ = u'Λⱼu / 2,              ∂²t/∂ρⱼ∂ρₖ = δⱼₖ u'Λⱼu / 2 − u'Λⱼ B Λₖu,
            ∂log|A + Λ|/∂ρⱼ = tr(BΛⱼ),       and its derivative in ρₖ is δⱼₖ tr(BΛⱼ) − tr(BΛⱼBΛₖ).

        Those of log|Λ| are the same, with Λ⁻¹ in the place of B.
        """
        ridges = np.exp(log_lambdas)[:, None] * self.roughness  # the diagonal of each Λⱼ
        diagonal = ridges.sum(axis=0) + self.given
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

        shares = ridges / diagonal  # the diagonal of each Λ⁻¹Λⱼ
        traces = ridges @ np.diag(inverse) - shares.sum(axis=1)
        return _SmoothnessTrial(
            float(t + (factor.log_determinant - np.log(diagonal).sum()) / 2),
            gradient + traces / 2,
            hessian + (np.diag(traces) - ridges @ inverse**2 @ ridges.T + shares @ shares.T) / 2,
        )


def count_unpenalised(model: QuadraticModel) -> int:
    """Return how many parameters REML gives a flat prior: the absorbed ones, and all free ones but bends."""
    coordinates = model.objective.coordinates
    is_flat = ~model.frozen & ~coordinates.is_bend
    absorption = coordinates.encoding.absorption
    return int(is_flat.sum()) - model.penalty.n_held + (absorption.degrees if absorption else 0)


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
            # On the flat, rounding hides that in V itself.
            is_falling = trial.gradient @ (trial_rho - rho) < 0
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

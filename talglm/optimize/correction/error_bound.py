"""How far the corrected loss's minimum may be from the true one. This decides whether to read again.

F is the corrected loss and Q the pass's quadratic model, as in `corrected_loss.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from talglm._types import TINY, Array
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.remainders import SamplingNoise
from talglm.kernels.request import Requests
from talglm.optimize.correction.corrected_loss import CorrectedLoss
from talglm.optimize.correction.kept_rows import leverages_of, metric_of
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.quadratic import QuadraticModel, Step

SAFETY = 3.0  # standard deviations of the sampling error; twice tol is then six of them
_MISSED = 1.5  # of total chance. Twice tol then takes rows with 3, which are all missed in one draw of 20
_LONGEST_MOVE = 2.0  # as a change of its weight, of a row that was passed over: it is then inside the domain
_CANCELLATION = 1e4  # if Q's weights are so many times F's, rounding has taken too many of F's digits
_DEVIANCE_SHARE = 1e-8  # of the deviance, for its sampling error; or else tol, which no test would notice
_LEAST_RATIO = 1e-12  # of the usual ratio of a robust variance to a classical one; less is rounding
_POWER_STEPS = 8  # for a largest eigenvalue, of which a factor of two hardly matters


class _Yardstick(NamedTuple):
    """How the reported covariance differs from C = H⁻¹. `tol` is measured in its standard errors."""

    dispersion: float  # it is about this many times C
    inflation: Array | float = 1.0  # for each coefficient, of the sampling variances that this would give
    is_robust: bool = False


def sampling_error(
    loss: CorrectedLoss,
    model: QuadraticModel,
    step: Step,
    meat: Array | None,
    metrics: Sequence[Array],
    tol: float,
) -> Requests[float]:
    """Return a bound on the error of ending the fit at F's minimum; or infinity if there is none.

    It is in the units of `tol`: standard errors for the coefficients, and a share for the standard errors.
    `model` is F's quadratic model, whose `step` leads to the minimum, and `metrics` are those by which each
    stage drew its rows. With a `meat`, the standard errors are those of the sandwich.
    """
    target = model.parameters + step.direction
    factor = model.factor("observed")
    assert isinstance(factor, Cholesky)
    has_deviance = loss.quadratic.counts or not model.objective.family.estimates_theta
    has_lost_digits = loss.quadratic.weight > _CANCELLATION * model.evaluation.weight
    if factor.is_damped or has_lost_digits or not has_deviance:
        return np.inf
    yardstick = _Yardstick(model.evaluation.dispersion())
    if meat is not None:
        assert loss.meat_as_read is not None
        if not np.trace(loss.meat_as_read) < _CANCELLATION * np.trace(meat):
            return np.inf
        yardstick = _robust_yardstick(model, factor, meat)
    by_stage = [
        _missed_rows_bound(model, factor, yardstick, target, kept, metrics[stage])
        for stage, kept in loss.stages.items()
    ]
    missed = np.max(by_stage)
    if not np.isfinite(missed):
        return np.inf
    of_estimates, of_loss = yield from _standard_deviations(loss, model, factor, yardstick, target, tol)
    error = float(np.max([missed, SAFETY * of_estimates, SAFETY * of_loss]))
    return max(error, _left_by_step(model, step, yardstick)) if yardstick.is_robust else error


def _left_by_step(model: QuadraticModel, step: Step, yardstick: _Yardstick) -> float:
    """Return how far Newton's last step leaves the estimate from F's minimum, in robust standard errors.

    The stopping rule has bounded that only in classical ones, which may be far larger.
    """
    ratio = model.evaluation.dispersion() / yardstick.dispersion * np.max(yardstick.inflation)
    return float(step.decrement * step.weight_change / 2 * np.sqrt(ratio))


def _robust_yardstick(model: QuadraticModel, factor: Cholesky, meat: Array) -> _Yardstick:
    """Return the yardstick of the sandwich V = C M C, where M is the meat.

    Let r be dispersion × Cⱼⱼ / Vⱼⱼ. An error of the gradient has r times the variance in coefficient j's own
    standard errors, and an error of M has r² times the relative variance in Vⱼⱼ. An error of H enters through
    Vⱼ x in the place of Cⱼ x, which Cauchy's inequality bounds by the factor Cⱼⱼ (V H V)ⱼⱼ / Vⱼⱼ².
    """
    to_user = model.objective.coordinates.to_user
    responses = to_user @ factor.inverse
    classical = to_user.multiply(responses).sum(axis=1)
    is_free = classical > 0
    if not is_free.any():
        return _Yardstick(model.evaluation.dispersion())
    responses = responses[is_free] / np.sqrt(classical[is_free, None])  # so that each Cⱼⱼ is 1
    through_meat = responses @ meat
    robust = (through_meat * responses).sum(axis=1)
    dispersion = max(float(np.median(robust)), TINY)
    robust = np.maximum(robust, _LEAST_RATIO * dispersion)
    through_meat /= robust[:, None]
    of_bread = ((through_meat @ factor.inverse) * through_meat).sum(axis=1)
    inflation = np.zeros(len(classical))
    # The bread's factor is at least 1, so that r itself is never the largest.
    inflation[is_free] = np.maximum((dispersion / robust) ** 2, of_bread)
    return _Yardstick(dispersion, inflation, is_robust=True)


def _standard_deviations(
    loss: CorrectedLoss,
    model: QuadraticModel,
    factor: Cholesky,
    yardstick: _Yardstick,
    target: Array,
    tol: float,
) -> Requests[tuple[float, float]]:
    """Return how much the worst coefficient, and the loss, would vary between draws, in the units of `tol`.

    With V the variance of F's gradient, the coefficients vary by H⁻¹ V H⁻¹, which is set against H⁻¹.
    """
    evaluation, objective = model.evaluation, model.objective
    dispersion = evaluation.dispersion()
    leverages = leverages_of(evaluation, np.diag(metric_of(model)), factor, (objective.seed, 0))
    remainders = loss.remainders(Derivatives(objective.layout, target))
    asked = SamplingNoise(remainders, leverages, yardstick.dispersion, yardstick.is_robust)
    sums = yield from objective.reduce([asked], "sampling error")

    responses = objective.coordinates.to_user @ factor.inverse  # of each coefficient, to the gradient
    variances = objective.coordinates.to_user.multiply(responses).sum(axis=1)
    noise = ((responses @ take_information(objective.layout, sums, "noise")) * responses).sum(axis=1)
    of_dispersion = sums["pearson noise"] / (2 * dispersion * evaluation.summary.rows) ** 2
    of_estimates = np.sqrt((yardstick.inflation * noise / np.maximum(variances, TINY)).max() + of_dispersion)
    loss_unit = max(_DEVIANCE_SHARE * abs(evaluation.loss) / tol, dispersion)
    return of_estimates, float(np.sqrt(sums["loss noise"])) / loss_unit


def _missed_rows_bound(
    model: QuadraticModel, factor: Cholesky, yardstick: _Yardstick, target: Array, kept: Kept, metric: Array
) -> float:
    """Bound the error from influential rows that one stage did not draw, which no estimated variance shows.

    Let δ be the step from where the stage was read, and C = H⁻¹. Under the metric G, a row of leverage h
    moves by at most √h |δ|, and its remainder in the gradient is about steepness × weight × h |δ|² / 2. That
    moves a coefficient by √(x'Cx) ≤ √(λ h) times as much, with λ the largest eigenvalue of C G. And
    weight × h ** 1.5 is the row's chance times the threshold. Likewise its weight changes by
    steepness × weight × √h |δ|, and a standard error by λ h / 2 times that, as a share.
    """
    step = target - kept.parameters
    length = np.sqrt(max(step @ metric @ step, 0.0))
    steepness = model.evaluation.sums["steepness"].value
    move = steepness * np.sqrt(kept.leverage) * length
    if move > _LONGEST_MOVE:
        return np.inf
    stretch = _largest_eigenvalue(factor, metric)
    of_weights = steepness
    if yardstick.is_robust:  # as in `SamplingNoise`
        of_weights = 2 * steepness + kept.meat_slope / yardstick.dispersion
    of_gradient = steepness * length * (stretch / yardstick.dispersion) ** 0.5
    size = _MISSED * kept.threshold * length * exprel(move) / 2
    return float(size * max(of_gradient, of_weights * stretch) * np.sqrt(np.max(yardstick.inflation)))


def _largest_eigenvalue(factor: Cholesky, metric: Array) -> float:
    """Estimate the largest eigenvalue of H⁻¹ G by the power method, given the factor of H."""
    vector = np.random.default_rng(0).standard_normal(len(metric))
    eigenvalue = 0.0
    for _ in range(_POWER_STEPS):
        pushed = metric @ vector
        image = factor.solve(pushed)
        eigenvalue = float(image @ pushed) / max(float(vector @ pushed), TINY)
        vector = image / (np.abs(image).max() + TINY)
    return eigenvalue

"""How far the corrected loss's minimum may be from the true one. This decides whether to read again.

F is the corrected loss and Q the pass's quadratic model, as in `corrected_loss.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from talglm._types import TINY, Array
from talglm.kernels.reducers.derivatives import Derivatives
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.remainders import SamplingNoise
from talglm.kernels.request import Requests
from talglm.optimize.correction.corrected_loss import CorrectedLoss, Stage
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


class Distances(NamedTuple):
    """How far a point is from where each stage was read. Both arrays have shape (stages,)."""

    lengths: Array  # of the step δ from there, under the stage's metric G: √(δ' G δ)
    stretches: Array  # the largest eigenvalue of H⁻¹ G, where H is the curvature of all the rows

    @classmethod
    def to(cls, target: Array, stages: Sequence[Stage], factor: Cholesky) -> "Distances":
        """Return the distances to the target, given the factor of H."""
        steps = ((target - kept.parameters, metric) for kept, metric in stages)
        squares = np.array([step @ metric @ step for step, metric in steps])
        stretches = _largest_eigenvalues(factor, [stage.metric for stage in stages])
        return cls(np.sqrt(np.maximum(squares, 0.0)), stretches)


class ErrorBound(NamedTuple):
    """The parts of a bound, in the units of `tol`. Each is infinite where nothing can be said."""

    missed: Array  # for each stage, from influential rows that it did not draw
    # From the noise of all the kept rows. They are not sought, and are zero, while a stage has no bound.
    of_estimates: float = 0.0
    of_loss: float = 0.0

    @property
    def of_noise(self) -> float:
        """The larger part from the noise."""
        return float(np.max([self.of_estimates, self.of_loss]))

    @property
    def total(self) -> float:
        """The bound on the whole error."""
        return float(np.max(self.missed, initial=self.of_noise))


def sampling_error(
    loss: CorrectedLoss, model: QuadraticModel, step: Step, meat: Array | None, tol: float
) -> Requests[ErrorBound]:
    """Return a bound on the error of ending the fit at F's minimum.

    It is in the units of `tol`: standard errors for the coefficients, and a share for the standard errors.
    `model` is F's quadratic model, whose `step` leads to the minimum. With a `meat`, the standard errors are
    those of the sandwich.
    """
    target = model.parameters + step.direction
    factor = model.factor("observed")
    assert isinstance(factor, Cholesky)
    has_deviance = loss.quadratic.counts or not model.objective.family.estimates_theta
    has_lost_digits = loss.quadratic.weight > _CANCELLATION * model.evaluation.weight
    unbounded = ErrorBound(np.zeros(len(loss.stages)), np.inf)
    if factor.is_damped or has_lost_digits or not has_deviance:
        return unbounded
    yardstick = _Yardstick(model.evaluation.dispersion())
    if meat is not None:
        assert loss.meat_as_read is not None
        if not np.trace(loss.meat_as_read) < _CANCELLATION * np.trace(meat):
            return unbounded
        yardstick = _robust_yardstick(model, factor, meat)
    missed = _missed_rows_bounds(model, yardstick, loss.stages, Distances.to(target, loss.stages, factor))
    if not np.isfinite(missed).all():
        return ErrorBound(missed)
    of_estimates, of_loss = yield from _standard_deviations(loss, model, factor, yardstick, target, tol)
    of_step = _left_by_step(model, step, yardstick) if yardstick.is_robust else 0.0
    return ErrorBound(missed, float(np.max([SAFETY * of_estimates, of_step])), SAFETY * of_loss)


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
    return of_estimates, float(np.sqrt(sums["loss noise"])) / loss_unit(evaluation.loss, dispersion, tol)


def loss_unit(loss: float, dispersion: float, tol: float) -> float:
    """Return the unit in which `tol` bounds the error of a loss."""
    return max(_DEVIANCE_SHARE * abs(loss) / tol, dispersion)


def _missed_rows_bounds(
    model: QuadraticModel, yardstick: _Yardstick, stages: Sequence[Stage], distances: Distances
) -> Array:
    """Bound the error from influential rows that each stage did not draw, which no estimated variance shows.

    Let δ be the step from where the stage was read, and C = H⁻¹. Under the metric G, a row of leverage h
    moves by at most √h |δ|, and its remainder in the gradient is about steepness × weight × h |δ|² / 2. That
    moves a coefficient by √(x'Cx) ≤ √(λ h) times as much, with λ the largest eigenvalue of C G. And
    weight × h ** 1.5 is the row's chance times the threshold. Likewise its weight changes by
    steepness × weight × √h |δ|, and a standard error by λ h / 2 times that, as a share.
    """
    lengths, stretches = distances
    bounds = [(kept.threshold, kept.leverage, kept.meat_slope) for kept, _ in stages]
    thresholds, leverages, meat_slopes = np.transpose(bounds)
    steepness = model.evaluation.sums["steepness"].value
    moves = steepness * np.sqrt(leverages) * lengths
    of_weights = steepness
    if yardstick.is_robust:  # as in `SamplingNoise`
        of_weights = 2 * steepness + meat_slopes / yardstick.dispersion
    of_gradient = steepness * lengths * (stretches / yardstick.dispersion) ** 0.5
    sizes = _MISSED * thresholds * lengths * exprel(moves) / 2
    missed = sizes * np.maximum(of_gradient, of_weights * stretches) * np.sqrt(np.max(yardstick.inflation))
    return np.where(moves <= _LONGEST_MOVE, missed, np.inf)


def _largest_eigenvalues(factor: Cholesky, metrics: Sequence[Array]) -> Array:
    """Estimate the largest eigenvalue of H⁻¹ G for each metric G by the power method, given H's factor."""
    first = np.random.default_rng(0).standard_normal(len(metrics[0]))
    vectors = np.tile(first, (len(metrics), 1))  # metrics by parameters
    for _ in range(_POWER_STEPS):
        pushed = np.array([metric @ vector for metric, vector in zip(metrics, vectors, strict=True)])
        images = factor.solve(pushed.T).T
        eigenvalues = (images * pushed).sum(axis=1) / np.maximum((vectors * pushed).sum(axis=1), TINY)
        vectors = images / (np.abs(images).max(axis=1, keepdims=True) + TINY)
    return np.asarray(eigenvalues)

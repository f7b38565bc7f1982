"""How far the corrected loss's minimum may be from the true one. This decides whether to read again."""

from collections.abc import Sequence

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
from talglm.optimize.objective.quadratic import QuadraticModel

SAFETY = 3.0  # standard deviations of the sampling error; twice tol is then six of them
_MISSED = 1.5  # of total chance. Twice tol then takes rows with 3, which are all missed in one draw of 20
_LONGEST_MOVE = 2.0  # as a change of its weight, of a row that was passed over: it is then inside the domain
_CANCELLATION = 1e4  # if Q's weights are so many times F's, rounding has taken too many of F's digits
_DEVIANCE_SHARE = 1e-8  # of the deviance, for its sampling error; or else tol, which no test would notice
_POWER_STEPS = 8  # for a largest eigenvalue, of which a factor of two hardly matters


def sampling_error(
    loss: CorrectedLoss, model: QuadraticModel, target: Array, metrics: Sequence[Array], tol: float
) -> Requests[float]:
    """A bound for the coefficients, in standard errors, and for those, as a share. `model` is F's."""
    here, objective, factor = model.evaluation, model.objective, model.factor("observed")
    assert isinstance(factor, Cholesky)
    has_deviance = loss.quadratic.counts or not objective.family.estimates_theta
    if factor.is_damped or loss.quadratic.weight > _CANCELLATION * here.weight or not has_deviance:
        return np.inf
    missed = np.max([_missed(model, factor, target, kept, metrics[s]) for s, kept in loss.stages.items()])
    if not np.isfinite(missed):
        return np.inf
    leverages = leverages_of(here, np.diag(metric_of(model)), factor, (objective.seed, 0))
    remainders, dispersion = loss.remainders(Derivatives(objective.layout, target)), here.dispersion()
    sums = yield from objective.reduce([SamplingNoise(remainders, leverages, dispersion)], "sampling error")
    rows = objective.coordinates.to_user @ factor.inverse  # each coefficient's response to the gradient
    variances = objective.coordinates.to_user.multiply(rows).sum(axis=1)
    relative = ((rows @ take_information(objective.layout, sums, "noise")) * rows).sum(axis=1)
    of_dispersion = sums["pearson noise"] / (2 * dispersion * here.summary.rows) ** 2
    of_estimates = np.sqrt((relative / np.maximum(variances, TINY)).max() + of_dispersion)
    of_loss = float(np.sqrt(sums["loss noise"])) / max(_DEVIANCE_SHARE * abs(here.loss) / tol, dispersion)
    return float(np.max([missed, SAFETY * of_estimates, SAFETY * of_loss]))


def _missed(model: QuadraticModel, factor: Cholesky, target: Array, kept: Kept, metric: Array) -> float:
    """What rows that were never drawn could add, which no estimated variance shows.

    Under the metric G, a row of leverage h moves by at most √h |δ|, and its remainder in the gradient is
    about steepness × weight × h |δ|² / 2. That moves a coefficient by √(x'Cx) ≤ √(λ h) times as much,
    with λ the largest eigenvalue of C G. And weight × h ** 1.5 is the row's chance times the threshold.
    """
    here, step = model.evaluation, target - kept.parameters
    length, steepness = np.sqrt(max(step @ metric @ step, 0.0)), here.sums["steepness"].value
    if (move := steepness * np.sqrt(kept.leverage) * length) > _LONGEST_MOVE:
        return np.inf
    vector, stretch = np.random.default_rng(0).standard_normal(len(step)), 0.0
    for _ in range(_POWER_STEPS):
        image = factor.solve(pushed := metric @ vector)
        stretch = float(image @ pushed) / max(float(vector @ pushed), TINY)
        vector = image / (np.abs(image).max() + TINY)
    size = _MISSED * kept.threshold * steepness * length * exprel(move) / 2
    return float(size * max(length * (stretch / here.dispersion()) ** 0.5, stretch))

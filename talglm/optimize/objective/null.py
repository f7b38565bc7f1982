"""The model without predictors, whose deviance the real one is compared with.

Its Newton steps take their sums from the real model's passes, so that it costs none of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.families.base import Family
from talglm.families.exponential import Exponential, PowerVariance
from talglm.kernels.reducers.row_summary import NullSums
from talglm.kernels.request import Requests
from talglm.kernels.sums import Sums
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective

_LONGEST_STEP = 2.0  # as a relative change of the working weights; a quadratic model says little beyond it
_PREDICTABLE = 0.5  # after a step that short, the loss is taken from the quadratic model
_ACCURACY = 1e-9  # of the null deviance, relative


@dataclass(frozen=True)
class NullModel:
    """The fit so far of the model without predictors. Its methods each return a new one."""

    channels: Array  # the family's own parameters, and then each linear predictor's constant
    loss: float = float("nan")
    is_settled: bool = False  # the loss is final

    def reducers(self, objective: Objective, parameters: Array) -> list[NullSums]:
        """Return what a pass at those parameters should sum for it. While theta moves, it is never done."""
        family = objective.family
        with_theta_fixed, ancillary = family.frozen_at(parameters[: family.n_parameters])
        if objective.sample is not None or (self.is_settled and with_theta_fixed is family):
            return []
        return [NullSums(with_theta_fixed, self.channels[family.n_parameters - len(ancillary) :])]

    def updated(self, objective: Objective, at: Array, summary: DataSummary, sums: Sums) -> "NullModel":
        """Return the null model after a pass `at` those parameters: in closed form, or by one Newton step."""
        reducers = self.reducers(objective, at)
        if not reducers:
            return self
        family, channels = reducers[0].family, reducers[0].channels
        theta = self.channels[: len(self.channels) - len(channels)]  # empty, unless it is estimated
        has_intercept = objective.coordinates.has_constant
        has_offset = summary.extremes[2:].any()
        if family.has_classes and (has_intercept or not family.has_intercept) and not has_offset:
            counts = sums["null classes"]  # each class's probability is its share of these
            return NullModel(self.channels, float(-special.xlogy(counts, counts / counts.sum()).sum()), True)
        if isinstance(family, Exponential) and has_intercept and not has_offset:
            exact = _at_mean_response(family, theta, channels, summary, sums)
            if exact:
                return exact
        if isinstance(family, PowerVariance) and family.link == "log" and has_intercept:
            exact = _under_log_link(family, channels, sums)
            if exact:
                return exact

        loss = float(sums["null loss"])
        n_free = family.n_parameters + (family.n_predictors if has_intercept else 0)
        frozen = np.arange(len(channels)) >= n_free
        if frozen.all() or not np.isfinite(loss) or not np.isfinite(sums["null curvature"]).all():
            return NullModel(self.channels, loss, True)
        step, loss, is_settled = _newton_step(family, frozen, sums)
        return NullModel(np.append(theta, channels + step), loss, is_settled)

    def after(self, here: Evaluation, step: Array, tol: float) -> "NullModel":
        """Return the null model once the real one has taken a last step, from `here`, without a pass.

        Both deviances must be for the same theta, so the loss follows the step in log(theta).
        """
        objective, summary = here.objective, here.summary
        if not objective.family.estimates_theta:
            return self
        fits_the_mean = objective.coordinates.has_constant and not summary.extremes[2:].any()
        counts = here.counts if fits_the_mean and summary.mean > 0 else None
        if counts:
            family, _ = objective.family.frozen_at(here.asked.parameters[:1] + step[0])
            assert isinstance(family, Exponential)
            y, weights = counts
            loss = float(weights @ family.half_deviance(y, np.array(summary.mean)))
            return NullModel(self.channels, loss, True)
        loss = float(self.loss + step[0] * here.sums.get("null theta slope", 0.0))
        return NullModel(self.channels, loss, self.is_settled and bool(abs(step[0]) <= 2 * tol))

    def settled(
        self, objective: Objective, parameters: Array, summary: DataSummary, max_passes: int
    ) -> Requests["NullModel"]:
        """Return the finished null model. It seldom outlasts the real one, and then gets its own passes."""
        null = self
        while not null.is_settled and objective.n_passes < max_passes:
            sums = yield from objective.reduce(null.reducers(objective, parameters), "null model")
            null = null.updated(objective, parameters, summary, sums)
        return null


def _at_mean_response(
    family: Exponential, theta: Array, channels: Array, summary: DataSummary, sums: Sums
) -> NullModel | None:
    """Return the null model of a fit without an offset, or None if the link cannot reach the mean response.

    Its fitted value is the mean ȳ. The deviance splits exactly: D(y, μ) = D(y, ȳ) + Σw · d(ȳ, μ).
    """
    mean, link = np.array([summary.mean]), family.link_function
    excess = summary.weight * family.half_deviance(mean, link.mean(channels))[0]
    eta = link.eta(mean)
    if not np.isfinite(eta).all():
        return None
    return NullModel(np.append(theta, eta), max(float(sums["null loss"] - excess), 0.0), True)


def _under_log_link(family: PowerVariance, channels: Array, sums: Sums) -> NullModel | None:
    """Return the null model under a log link and the variance μᵖ, or None if it is a long step away.

    A step d changes the gradient to a exp((2 − p) d) − b exp((1 − p) d), where a is the information. That is
    zero at d = log(b / a), and its integral is the change of the loss.
    """
    power = family.variance_power
    a = sums["null curvature"][1, 0, 0]
    b = a - sums["null gradient"][0]
    d = np.log(b / a)
    if not (np.isfinite(d) and abs(d) < _LONGEST_STEP):
        return None
    change = d * (a * special.exprel((2 - power) * d) - b * special.exprel((1 - power) * d))
    return NullModel(channels + d, float(sums["null loss"] + change), True)


def _newton_step(family: Family, frozen: Array, sums: Sums) -> tuple[Array, float, bool]:
    """Return a safe step in the channels, the loss to report after it, and whether that loss is final."""
    loss, gradient = float(sums["null loss"]), sums["null gradient"]
    observed, expected = (Cholesky.of(matrix, frozen) for matrix in sums["null curvature"])
    factor = expected if observed.is_damped else observed
    step = -factor.solve(gradient)
    decrease = -0.5 * gradient @ step
    weight_change = np.abs(step).max() * sums["null steepness"].value
    if weight_change > _LONGEST_STEP and family.link == "log" and not observed.is_damped:
        step = np.sign(step) * np.log1p(np.abs(step))  # exact for a Poisson model that starts too low
    elif weight_change > _LONGEST_STEP:
        step *= _LONGEST_STEP / weight_change
    is_settled = bool(decrease * weight_change <= _ACCURACY * abs(loss))
    if weight_change < _PREDICTABLE:
        loss = float(loss - decrease)
    return step, loss, is_settled

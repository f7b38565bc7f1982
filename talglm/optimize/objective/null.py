"""The model without predictors, whose deviance the real one is compared with.

Its Newton steps take their sums from the real model's passes, so that it costs none of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from talglm._types import Array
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
    channels: Array
    loss: float = float("nan")
    is_settled: bool = False

    def reducers(self, objective: Objective, parameters: Array) -> list[NullSums]:
        """What a pass at those parameters should sum for it. While theta moves, it never stays settled."""
        family = objective.family
        frozen, kept = family.frozen_at(parameters[: family.n_parameters])
        if objective.sample or (self.is_settled and frozen is family):
            return []
        return [NullSums(frozen, self.channels[family.n_parameters - len(kept) :])]

    def updated(self, objective: Objective, at: Array, summary: DataSummary, sums: Sums) -> "NullModel":
        """After such a pass: the closed form, if there is one, or else one Newton step."""
        if not (reducers := self.reducers(objective, at)):
            return self
        family, channels, loss = reducers[0].family, reducers[0].channels, float(sums["null loss"])
        theta = self.channels[: len(self.channels) - len(channels)]
        has_intercept, has_offset = objective.coordinates.has_constant, summary.extremes[2:].any()
        if family.has_classes and (has_intercept or not family.has_intercept) and not has_offset:
            counts = sums["null classes"]
            return NullModel(self.channels, float(-special.xlogy(counts, counts / counts.sum()).sum()), True)
        if isinstance(family, Exponential) and has_intercept and not has_offset:
            # With no offset the answer is the mean response, and the deviance splits exactly around it.
            mean, link = np.array([summary.mean]), family.link_function
            excess = summary.weight * family.half_deviance(mean, link.mean(channels))[0]
            if np.isfinite(best := link.eta(mean)).all():
                return NullModel(np.append(theta, best), max(float(loss - excess), 0.0), True)
        if isinstance(family, PowerVariance) and family.link == "log" and has_intercept:
            # A step d changes the gradient to A exp((2 − p) d) − B exp((1 − p) d), with A the information.
            a, power = sums["null curvature"][1, 0, 0], family.variance_power
            if np.isfinite(d := np.log((b := a - sums["null gradient"][0]) / a)) and abs(d) < _LONGEST_STEP:
                loss += d * (a * special.exprel((2 - power) * d) - b * special.exprel((1 - power) * d))
                return NullModel(channels + d, float(loss), True)
        frozen = np.arange(len(channels)) >= family.n_parameters + family.n_predictors * has_intercept
        if frozen.all() or not np.isfinite(loss) or not np.isfinite(sums["null curvature"]).all():
            return NullModel(self.channels, loss, True)
        observed, expected = (Cholesky.of(matrix, frozen) for matrix in sums["null curvature"])
        step = -(expected if observed.is_damped else observed).solve(sums["null gradient"])
        decrease = -0.5 * sums["null gradient"] @ step
        change = np.abs(step).max() * sums["null steepness"].value
        if change > _LONGEST_STEP and family.link == "log" and not observed.is_damped:
            step = np.sign(step) * np.log1p(np.abs(step))  # exact for a Poisson model that starts too low
        elif change > _LONGEST_STEP:
            step *= _LONGEST_STEP / change
        is_settled = bool(decrease * change <= _ACCURACY * abs(loss))
        loss = float(loss - decrease if change < _PREDICTABLE else loss)
        return NullModel(np.append(theta, channels + step), loss, is_settled)

    def after(self, here: Evaluation, step: Array, tol: float) -> "NullModel":
        """Once the real model has taken that step without a pass. Its deviance is for the same theta."""
        objective, summary = here.objective, here.summary
        if not objective.family.estimates_theta:
            return self
        is_mean = objective.coordinates.has_constant and not summary.extremes[2:].any()
        if is_mean and summary.mean > 0 and (counts := here.counts):
            family, _ = objective.family.frozen_at(here.asked.parameters[:1] + step[0])
            assert isinstance(family, Exponential)
            y, weights = counts
            return NullModel(
                self.channels, float(weights @ family.half_deviance(y, np.array(summary.mean))), True
            )
        loss = float(self.loss + step[0] * here.sums.get("null theta slope", 0.0))
        return NullModel(self.channels, loss, self.is_settled and bool(abs(step[0]) <= 2 * tol))

    def settled(
        self, objective: Objective, parameters: Array, summary: DataSummary, max_passes: int
    ) -> Requests["NullModel"]:
        """It is nearly always done before the real model. If not, it gets passes of its own."""
        null = self
        while not null.is_settled and objective.n_passes < max_passes:
            sums = yield from objective.reduce(null.reducers(objective, parameters), "null model")
            null = null.updated(objective, parameters, summary, sums)
        return null

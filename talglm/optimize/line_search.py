"""Keeps every method inside the domain and going downhill.

A trial costs a pass. So it is accepted if it is no worse than the last point, and a step that is too long
to trust has other lengths tried beside it, in the same pass.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.derivatives import TrialSteps
from talglm.optimize.linalg.lbfgs import Pair
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.quadratic import QuadraticModel, Step

# Steps are judged by the relative change of the working weights that they cause.
_SAFE = 0.1  # below this, a Newton step cannot go uphill, whatever rounding makes the loss say
NONLINEAR = 0.5  # from here, the loss is visibly not quadratic over the step
LONG = 4.0  # past this, the quadratic model says little about a step
_WILD = 20.0  # once a step this long has failed, the next few are damped
_DAMPED_STEPS, _BOUNDARY_STEPS = 3, 2  # how many steps remember such a failure, and one outside the domain
_CREEPING = 0.6  # of the step before. Converging steps shrink far faster; under exp they hardly shrink
_STEADY, _STEADY_STEPS = 0.9, 3  # so many steps in a row, each this share of the last, are no mere poor start
FAR = 30.0  # standard errors: so far from the optimum, creeping is a poor start and not separation
_LENGTHS = (0.2, 0.5, 2, 4, 12)  # multiples of a step that are tried, each about three times the last
_MOVES, _SHORT = (1, 4, 16), 0.15  # also those that move the worst row's eta so far, if shorter than them all
_SHORTENING = 0.25  # where nothing says how much
_INTERPOLATED = (0.02, 0.5)  # bounds on the parabola's length, so that it neither stalls nor repeats
_STUCK = 1e-14  # a step this small beside the parameters is lost in their rounding
# Rounding moves the objective through the sum over rows, through the rows' own losses, and through large
# terms of eta that cancel.
_SUM_NOISE, _ROW_NOISE, _ETA_NOISE = 1e-12, 1e-7, 1e-14
_WORSE_THAN_NULL, _CHANCE = 3, 100  # a start that loses 3 null deviances, and more than chance, is given up


@dataclass(frozen=True)
class Accepted:
    """The last point accepted, from which the trial is a step."""

    parameters: Array
    loss: float
    gradient: Array  # without the penalty, which may change between passes
    saturated: float
    pearson: float
    noise: float  # how far rounding may move the objective near here

    @classmethod
    def of(cls, model: QuadraticModel) -> "Accepted":
        here, dispersion = model.evaluation, model.evaluation.dispersion()
        saturated, pearson = (float(here.sums.get(name, 0.0)) for name in ("saturated", "pearson"))
        in_eta = _ETA_NOISE * np.abs(model.parameters[: len(here.magnitudes)]) @ here.magnitudes
        noise = _SUM_NOISE * abs(model.value) + _ROW_NOISE * dispersion
        noise += in_eta * np.sqrt(dispersion * here.weight)
        return cls(model.parameters, here.loss, here.gradient, saturated, pearson, float(noise))


@dataclass(frozen=True)
class LineSearch:
    trial: Array  # where the next pass looks
    accepted: Accepted | None = None
    decrements: tuple[float, ...] = ()  # of the steps so far
    weight_changes: tuple[float, ...] = ()
    is_safe: bool = False  # the step to the trial is too short to need checking
    tries_lengths: bool = False
    damped_steps_left: int = 0
    boundary_steps_left: int = 0  # nonzero if a recent step left the domain
    restarts: int = 0  # starts that were given up

    def restarted(self, trial: Array) -> "LineSearch":
        """From a point that is not to be compared with the last."""
        return replace(self, trial=trial, accepted=None)

    def secant(self, model: QuadraticModel) -> Pair | None:
        """The step that led here, and the change of the gradient over it."""
        if self.accepted is None:
            return None
        step = model.parameters - self.accepted.parameters
        return step, model.evaluation.gradient - self.accepted.gradient + model.penalty.times(step)

    def is_creeping(self, step: Step) -> bool:
        return bool(self.weight_changes) and step.weight_change > _CREEPING * self.weight_changes[-1]

    def is_steady(self, step: Step) -> bool:
        """Return whether this long step and the few before it are about as long, as they are under exp."""
        last = np.array([*self.weight_changes[-_STEADY_STEPS:], step.weight_change])
        if len(last) <= _STEADY_STEPS or step.weight_change <= NONLINEAR or self.boundary_steps_left:
            return False
        return bool((last[1:] > _STEADY * last[:-1]).all())

    @property
    def is_stuck(self) -> bool:
        return self.accepted is not None and np.allclose(self.trial, self.accepted.parameters, _STUCK, 0)

    def trial_steps(self) -> TrialSteps | None:
        if not (self.tries_lengths and self.accepted):
            return None
        change = max((1.0, *self.weight_changes[-1:]))
        lengths = np.unique([*_LENGTHS, *(move / change for move in _MOVES if move < _SHORT * change)])
        return TrialSteps(self.trial - self.accepted.parameters, lengths)

    def backtracked(self, model: QuadraticModel, null: NullModel, must_descend: bool) -> "LineSearch | None":
        """Where to look instead, if the trial is no good."""
        here, accepted = model.evaluation, self.accepted
        if accepted is None:
            return self._from_another_start(model, null)
        step = self.trial - accepted.parameters
        before = accepted.loss + model.penalty.value(accepted.parameters)
        if here.is_valid and (self.is_safe or not must_descend or self._is_downhill(model, accepted, before)):
            return None
        length, last = _SHORTENING, self.weight_changes[-1:]
        if tried := here.asked.trial_steps:
            length, value = _best_length(model, tried)
            length = length if value < before else _SHORTENING * tried.lengths[0]
        elif here.is_valid:  # the minimum of the parabola through both values and the slope at the start
            slope = (accepted.gradient + model.penalty.times(accepted.parameters)) @ step
            slope += model.penalty.lasso_change(accepted.parameters, step)
            length = float(np.clip(-slope / (2 * (model.value - before - slope)), *_INTERPOLATED))
        return replace(
            self,
            trial=accepted.parameters + length * step,
            weight_changes=(*self.weight_changes[:-1], *(length * change for change in last)),
            is_safe=False,
            tries_lengths=not here.is_valid or length * sum(last) > LONG,
            damped_steps_left=_DAMPED_STEPS if sum(last) > _WILD else self.damped_steps_left,
            boundary_steps_left=self.boundary_steps_left if here.is_valid else _BOUNDARY_STEPS,
        )

    def _is_downhill(self, model: QuadraticModel, accepted: Accepted, before: float) -> bool:
        here, most_rise = model.evaluation, np.inf
        if model.penalty.roots and self.decrements:
            # Once a singular covariance has turned, any point beats the last, whose penalty is then immense.
            # So the loss itself may rise by no more than a few times what its quadratic model said.
            slope = max(accepted.gradient @ (self.trial - accepted.parameters), 0.0)
            most_rise = 2 * (slope + self.decrements[-1] ** 2 * here.dispersion())
        return bool(max(model.value - before, here.loss - accepted.loss - most_rise) <= accepted.noise)

    def _from_another_start(self, model: QuadraticModel, null: NullModel) -> "LineSearch | None":
        """A start that suits the sample may be outside the domain, or far worse than no predictors at all."""
        here, coordinates, family = model.evaluation, model.objective.coordinates, model.objective.family
        may_give_up = coordinates.has_constant and not (family.is_quadratic or self.decrements)
        is_wild = here.loss - here.sums.get("saturated", 0.0) > _WORSE_THAN_NULL * null.loss + _CHANCE
        if here.is_valid and not (is_wild and may_give_up and not self.restarts):
            return None
        if model.objective.sample:
            raise FitError("The start is outside the domain.")
        # The last two put the row with the greatest offset, or the least, where the mean response is.
        plain = family.start(np.array([here.summary.mean]), np.ones(1))[-1]
        shifted = [np.append(null.channels[:-1], plain - offset) for offset in here.summary.extremes[:1:-1]]
        starts = [coordinates.at_channels(channels) for channels in (null.channels, *shifted)]
        starts.insert(0, starts[0] if here.is_valid else (self.trial + starts[0]) / 2)
        if self.restarts >= len(starts):
            raise FitError(
                f"No coefficients were found that give every row a valid mean under the {family.link} link. "
                "Choose another link, check the offset, or pass start=."
            )
        return replace(self, trial=starts[self.restarts], restarts=self.restarts + 1)

    def advanced(self, model: QuadraticModel, step: Step, is_newton: bool, must_descend: bool) -> Self:
        """Accept the trial, and look next at the end of the step."""
        asked, direction, change = model.evaluation.asked, step.direction, step.weight_change
        is_slow = is_newton and self.is_creeping(step) and change > NONLINEAR
        is_slow = is_slow and (step.decrement > FAR or self.is_steady(step))
        tries_lengths = change > LONG or is_slow
        # Another length of the last step may beat the new one, unless a check has since moved the point.
        if asked.trial_steps and self.accepted and must_descend:
            length, value = _best_length(model, asked.trial_steps)
            if value < model.value - model.decrease(direction):
                direction, is_newton, tries_lengths = (length - 1) * asked.trial_steps.step, False, False
        return replace(
            self,
            trial=model.parameters + direction,
            accepted=Accepted.of(model),
            decrements=(*self.decrements, step.decrement),
            weight_changes=(*self.weight_changes, change),
            is_safe=is_newton and not asked.request.in_float32 and change < _SAFE,
            tries_lengths=tries_lengths,
            damped_steps_left=max(self.damped_steps_left - 1, 0),
            boundary_steps_left=max(self.boundary_steps_left - 1, 0),
        )


def _best_length(model: QuadraticModel, tried: TrialSteps) -> tuple[float, float]:
    """The length with the least objective, and that objective."""
    penalties = [model.penalty.value(model.parameters + more * tried.step) for more in tried.lengths - 1]
    losses = model.evaluation.sums["trial steps"]
    values = np.where(np.isfinite(losses), losses + penalties, np.inf)
    return float(tried.lengths[values.argmin()]), float(values.min())

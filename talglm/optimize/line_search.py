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
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel, Step

# Steps are judged by the relative change of the working weights that they cause.
_SAFE = 0.1  # below this, a Newton step cannot go uphill, whatever rounding makes the loss say
NONLINEAR = 0.5  # from here, the loss is visibly not quadratic over the step
LONG = 4.0  # past this, the quadratic model says little about a step
_WILD = 20.0  # once a step this long has failed, the next few are damped
_DAMPED_STEPS = 3  # how many steps remember such a failure
_BOUNDARY_STEPS = 2  # how many steps remember one that left the domain

_CREEPING = 0.6  # of the step before. Converging steps shrink far faster; under exp they hardly shrink
_STEADY = 0.9  # of the step before, for a step that has hardly shrunk
_STEADY_STEPS = 3  # so many of those in a row are no mere poor start
FAR = 30.0  # standard errors: so far from the optimum, creeping is a poor start and not separation

_LENGTHS = (0.2, 0.5, 2, 4, 12)  # multiples of a step that are tried, each about three times the last
_MOVES = (1, 4, 16)  # the lengths that move the worst row's eta so far are tried too
_SHORT = 0.15  # but only if they are under this share of the step, and so shorter than all the others
_SHORTENING = 0.25  # where nothing says how much
_INTERPOLATED = (0.02, 0.5)  # bounds on the parabola's length, so that it neither stalls nor repeats
_STUCK = 1e-14  # a step this small beside the parameters is lost in their rounding

# Rounding moves the objective in three ways.
_SUM_NOISE = 1e-12  # through the sum over rows
_ROW_NOISE = 1e-7  # through the rows' own losses
_ETA_NOISE = 1e-14  # through large terms of eta that cancel

_WORSE_THAN_NULL = 3  # a start that loses so many times what the null model does is given up
_CHANCE = 100  # unless it is over by less than this, which may be chance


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
        """Keep what later passes need to know of this model's point, and none of its matrices."""
        evaluation = model.evaluation
        dispersion = evaluation.dispersion()
        sizes = evaluation.magnitudes
        eta_noise = _ETA_NOISE * np.abs(model.parameters[: len(sizes)]) @ sizes
        noise = _SUM_NOISE * abs(model.value) + _ROW_NOISE * dispersion
        noise += eta_noise * np.sqrt(dispersion * evaluation.weight)
        return cls(
            model.parameters,
            evaluation.loss,
            evaluation.gradient,
            saturated=float(evaluation.sums.get("saturated", 0.0)),
            pearson=float(evaluation.sums.get("pearson", 0.0)),
            noise=float(noise),
        )

    def value(self, model: QuadraticModel) -> float:
        """Return the objective at this point, under the penalty of a later model."""
        return self.loss + model.penalty.value(self.parameters)


@dataclass(frozen=True)
class LineSearch:
    """Where the next pass looks, and what the steps so far say about the next. Only its methods change it.

    Each `model` that a method takes is the quadratic model from the pass at the trial.
    """

    trial: Array  # where the next pass looks
    accepted: Accepted | None = None  # None if the trial is a start
    decrements: tuple[float, ...] = ()  # of the steps so far
    weight_changes: tuple[float, ...] = ()
    is_safe: bool = False  # the step to the trial is too short to need checking
    tries_lengths: bool = False  # the next pass also sums the loss at other lengths of that step
    damped_steps_left: int = 0
    boundary_steps_left: int = 0
    restarts: int = 0  # starts that were given up

    # What the steps so far say

    @property
    def is_cautious(self) -> bool:
        """Whether a very long step has failed lately, so that the next should be damped."""
        return self.damped_steps_left > 0

    @property
    def is_near_boundary(self) -> bool:
        """Whether a recent step left the domain."""
        return self.boundary_steps_left > 0

    @property
    def is_stuck(self) -> bool:
        """Whether the step to the trial has been shortened to nothing."""
        return self.accepted is not None and np.allclose(self.trial, self.accepted.parameters, _STUCK, 0)

    def secant(self, model: QuadraticModel) -> Pair | None:
        """Return the step that led to the trial, and the change of the penalised gradient over it."""
        if self.accepted is None:
            return None
        step = model.parameters - self.accepted.parameters
        return step, model.evaluation.gradient - self.accepted.gradient + model.penalty.times(step)

    def is_creeping(self, step: Step) -> bool:
        """Return whether this step is not much shorter than the last, as it would be near an optimum."""
        return bool(self.weight_changes) and step.weight_change > _CREEPING * self.weight_changes[-1]

    def is_steady(self, step: Step) -> bool:
        """Return whether this long step and the few before it are about as long, as they are under exp."""
        last = np.array([*self.weight_changes[-_STEADY_STEPS:], step.weight_change])
        if len(last) <= _STEADY_STEPS or step.weight_change <= NONLINEAR or self.is_near_boundary:
            return False
        return bool((last[1:] > _STEADY * last[:-1]).all())

    def trial_steps(self) -> TrialSteps | None:
        """Return the other lengths of the last step at which the next pass should sum the loss, if any."""
        if not (self.tries_lengths and self.accepted):
            return None
        change = max((1.0, *self.weight_changes[-1:]))
        short_lengths = [move / change for move in _MOVES if move < _SHORT * change]
        return TrialSteps(self.trial - self.accepted.parameters, np.unique([*_LENGTHS, *short_lengths]))

    # Going on from a good trial

    def advanced(self, model: QuadraticModel, step: Step, *, is_newton: bool) -> Self:
        """Accept the trial, and look next at the end of the step. `is_newton` says that it is exact."""
        change = step.weight_change
        is_slow = is_newton and self.is_creeping(step) and change > NONLINEAR
        may_be_too_short = is_slow and (step.decrement > FAR or self.is_steady(step))
        return replace(
            self,
            trial=model.parameters + step.direction,
            accepted=Accepted.of(model),
            decrements=(*self.decrements, step.decrement),
            weight_changes=(*self.weight_changes, change),
            is_safe=is_newton and not model.evaluation.asked.request.in_float32 and change < _SAFE,
            tries_lengths=change > LONG or may_be_too_short,
            damped_steps_left=max(self.damped_steps_left - 1, 0),
            boundary_steps_left=max(self.boundary_steps_left - 1, 0),
        )

    def better_trial(self, model: QuadraticModel, step: Step) -> Array | None:
        """Return a point along the last step that is lower than the new step promises to be, if any."""
        tried = model.evaluation.asked.trial_steps
        if not tried or self.accepted is None:  # in the second case, a check has moved the point since
            return None
        length, value = _best_length(model, tried)
        if value < model.value - model.decrease(step.direction):
            return np.asarray(model.parameters + (length - 1) * tried.step)
        return None

    def redirected(self, trial: Array) -> Self:
        """Look next at a better trial, in place of the end of the step that has just been taken."""
        return replace(self, trial=trial, is_safe=False, tries_lengths=False)

    def without_other_lengths(self) -> Self:
        """Try only the step's own length, however long it is."""
        return replace(self, tries_lengths=False)

    def within_bounds(self, objective: Objective) -> Self:
        """Move a start to the nearest point within the bounds. No step from there can leave them."""
        if self.accepted is not None or objective.bounds is None:
            return self
        return replace(self, trial=objective.allowed(self.trial))

    def restarted(self, trial: Array) -> Self:
        """Look next at a point that is not to be compared with the last."""
        return replace(self, trial=trial, accepted=None)

    def restarted_without_history(self, trial: Array) -> Self:
        """Look next at a point so far away that the sizes of the earlier steps say nothing there."""
        return replace(self.restarted(trial), decrements=(), weight_changes=())

    # Going back from a bad step

    def has_left_domain(self, model: QuadraticModel) -> bool:
        """Return whether the step to the trial has given some row a mean that the family does not allow."""
        return self.accepted is not None and not model.evaluation.is_valid

    def has_gone_uphill(self, model: QuadraticModel) -> bool:
        """Return whether a valid trial is worse than the last point, by more than rounding explains."""
        accepted, evaluation = self.accepted, model.evaluation
        if accepted is None or self.is_safe:
            return False
        allowed_rise = np.inf
        if model.penalty.roots and self.decrements:
            # Once a singular covariance has turned, any point beats the last, whose penalty is then immense.
            # So the loss itself may rise by no more than a few times what its quadratic model said.
            slope = max(accepted.gradient @ (self.trial - accepted.parameters), 0.0)
            allowed_rise = 2 * (slope + self.decrements[-1] ** 2 * evaluation.dispersion())
        rise = max(model.value - accepted.value(model), evaluation.loss - accepted.loss - allowed_rise)
        return not rise <= accepted.noise

    def shortened(self, model: QuadraticModel) -> Self:
        """Reject the trial, and look next at a shorter step in the same direction."""
        assert self.accepted
        is_valid = model.evaluation.is_valid
        step = self.trial - self.accepted.parameters
        length = _shorter_length(model, self.accepted, step)
        failed_change = self.weight_changes[-1]
        return replace(
            self,
            trial=self.accepted.parameters + length * step,
            weight_changes=(*self.weight_changes[:-1], length * failed_change),
            is_safe=False,
            tries_lengths=not is_valid or length * failed_change > LONG,
            damped_steps_left=_DAMPED_STEPS if failed_change > _WILD else self.damped_steps_left,
            boundary_steps_left=self.boundary_steps_left if is_valid else _BOUNDARY_STEPS,
        )

    # Giving up a bad start

    def is_bad_start(self, model: QuadraticModel, null: NullModel) -> bool:
        """Return whether the trial is a start outside the domain, or far worse than no predictors at all.

        Either can be true of a start that suits the pilot sample.
        """
        evaluation, objective = model.evaluation, model.objective
        if self.accepted is not None:
            return False
        if not evaluation.is_valid:
            return True
        is_first_try = not (self.decrements or self.restarts)
        may_give_up = (
            is_first_try and objective.coordinates.has_constant and not objective.family.is_quadratic
        )
        loss = evaluation.loss - evaluation.sums.get("saturated", 0.0)
        return bool(may_give_up and loss > _WORSE_THAN_NULL * null.loss + _CHANCE)

    def from_another_start(self, model: QuadraticModel, null: NullModel) -> Self:
        """Look next at the first start that has not been tried, or raise a FitError if none is left."""
        evaluation, objective = model.evaluation, model.objective
        coordinates, family = objective.coordinates, objective.family
        at_null = coordinates.at_channels(null.channels)
        halfway = (self.trial + at_null) / 2
        starts = [at_null if evaluation.is_valid else halfway, at_null]
        # The last two put the row with the greatest offset, or the least, where the mean response is.
        eta_of_mean = family.start(np.array([evaluation.summary.mean]), np.ones(1))[-1]
        least_offset, greatest_offset = evaluation.summary.extremes[2:]
        for offset in (greatest_offset, least_offset):
            starts.append(coordinates.at_channels(np.append(null.channels[:-1], eta_of_mean - offset)))
        if self.restarts >= len(starts):
            raise FitError(
                f"No coefficients were found that give every row a valid mean under the {family.link} link. "
                "Choose another link, check the offset, or pass start=."
            )
        return replace(self, trial=starts[self.restarts], restarts=self.restarts + 1)


def _shorter_length(model: QuadraticModel, accepted: Accepted, step: Array) -> float:
    """Return what share of a failed step to try next."""
    value_before = accepted.value(model)
    tried = model.evaluation.asked.trial_steps
    if tried:
        length, value = _best_length(model, tried)
        return length if value < value_before else _SHORTENING * tried.lengths[0]
    if not model.evaluation.is_valid:
        return _SHORTENING
    # This is the minimum of the parabola through both values and the slope at the start.
    slope = (accepted.gradient + model.penalty.gradient(accepted.parameters)) @ step
    slope += model.penalty.lasso_change(accepted.parameters, step)
    return float(np.clip(-slope / (2 * (model.value - value_before - slope)), *_INTERPOLATED))


def _best_length(model: QuadraticModel, tried: TrialSteps) -> tuple[float, float]:
    """Return the length of the last step with the least objective, of those tried, and that objective."""
    points = [model.parameters + more * tried.step for more in tried.lengths - 1]
    losses = model.evaluation.sums["trial steps"]
    values = np.where(np.isfinite(losses), losses + [model.penalty.value(point) for point in points], np.inf)
    bounds = model.penalty.bounds
    if bounds is not None:  # the step ends within them, and so does any shorter one
        values[(tried.lengths > 1) & [not bounds.allow(point) for point in points]] = np.inf
    return float(tried.lengths[values.argmin()]), float(values.min())

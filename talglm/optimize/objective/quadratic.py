"""The objective near one point: value + gradient' step + step' (H + P) step / 2, plus any kinks.

The *kinks* are an L1 penalty and bounds. `kinks.py` has what the rules and checks make of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.inequalities import Minimum
from talglm.optimize.linalg.lasso import lasso_step
from talglm.optimize.linalg.random_effects import RandomEffectsFactor
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.blocks import Penalty, Ridge, Rule
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective

_SINGULAR = 1e-12  # of the diagonal: this much more makes a matrix definite if it was only singular
_PROXIMAL = 1e-11  # of the diagonal: the damping of what may be singular, for a minimum within bounds
_ACROSS_BOUNDS = 1e4  # times the curvature: so much more across tight bounds changes no step along them


class Step(NamedTuple):
    """A change of the parameters, with the sizes by which it is judged."""

    direction: Array
    decrement: float  # Newton's, √(step' H step / dispersion): no coefficient moves more standard errors
    weight_change: float  # about the largest relative change of a working weight, and so of H
    slopes_weight_change: float  # the part of that which is due to the fixed slopes


class Profile(NamedTuple):
    """A quadratic model of the fixed parameters, in which the effects are always at their optimum.

    After a step d the objective has changed by gradient'd + d'(curvature)d / 2 − fall, plus any L1 part.
    """

    curvature: Array  # (fixed, fixed), with the penalty's
    gradient: Array  # (fixed,), with the penalty's
    fall: float  # of the objective, as the effects alone go to their optimum
    with_effects: Callable[[Array], Array]  # takes a step d, and returns the step of all the parameters


@dataclass(frozen=True)
class QuadraticModel:
    """The penalised objective about the point of one pass. H is the loss's curvature, and P the penalty's.

    A method that takes a `curvature` takes its name, such as "expected" or "observed".
    """

    evaluation: Evaluation
    penalty: Penalty
    frozen: Array  # the fixed parameters that no step moves
    damping: Array | None = None  # added to the diagonal of their curvature, to shorten a step

    @classmethod
    def of(cls, evaluation: Evaluation) -> "QuadraticModel":
        """Return the model with the objective's own penalty and frozen parameters."""
        objective = evaluation.objective
        frozen = np.zeros(objective.layout.n_fixed, bool) | objective.frozen
        penalty = objective.penalty(evaluation.summary)
        return cls(evaluation, penalty.plus(objective.bounds) if objective.bounds else penalty, frozen)

    @property
    def objective(self) -> Objective:
        """Return the objective that is modelled."""
        return self.evaluation.objective

    @property
    def parameters(self) -> Array:
        """Return the point at which the model is taken, with shape (parameters,)."""
        return self.evaluation.asked.parameters

    @cached_property
    def value(self) -> float:
        """Return the loss plus the penalty, at that point."""
        return self.evaluation.loss + self.penalty.value(self.parameters)

    @cached_property
    def gradient(self) -> Array:
        """Return the gradient of the loss and of all but the L1 penalty, with shape (parameters,)."""
        return np.asarray(self.evaluation.gradient + self.penalty.gradient(self.parameters))

    @property
    def _damped_penalty(self) -> Penalty:
        return self.penalty if self.damping is None else self.penalty.plus(Ridge.diagonal(self.damping))

    @cached_property
    def _factors(self) -> dict[str, Cholesky | MixedFactor | WhitenedFactor]:
        """Return the cache of `factor`. It is no field, so that a changed copy of the model starts afresh."""
        return {}

    @cached_property
    def _profiles(self) -> dict[str, Profile]:
        """Return the cache of `profile`."""
        return {}

    @cached_property
    def _minima(self) -> dict[str, Minimum]:
        """Return the cache of `minimum`."""
        return {}

    def factor(self, curvature: str) -> Cholesky | MixedFactor | WhitenedFactor:
        """Return the factor of H + P, with any damping, over the parameters that are not frozen."""
        name = self.evaluation.asked.summed_as(curvature)
        if name not in self._factors:
            self._factors[name] = self.evaluation.curvature(name).factor(self._damped_penalty, self.frozen)
        return self._factors[name]

    @property
    def absorbed(self) -> AbsorbedFactor | WhitenedFactor:
        """Return the factor of the expected curvature, for a model that has absorbed effects.

        Any random effects stay where they are in its solves.
        """
        factor = (self._with_random_effects_held if self.penalty.roots else self).factor("expected")
        assert isinstance(factor, AbsorbedFactor | WhitenedFactor)
        return factor

    @cached_property
    def _with_random_effects_held(self) -> "QuadraticModel":
        return replace(self, penalty=self.penalty.with_roots(()))

    @property
    def mixed(self) -> RandomEffectsFactor:
        """Return the factor of a model with random effects, in the columns that it was summed in."""
        factor = self.factor("expected")
        inner = factor.inner if isinstance(factor, WhitenedFactor) else factor
        assert isinstance(inner, RandomEffectsFactor)
        return inner

    def without(self, rule: Rule) -> "QuadraticModel":
        """Return the model without the blocks whose strength that rule chooses."""
        return replace(self, penalty=self.penalty.without(rule))

    def profile(self, curvature: str = "expected") -> Profile:
        """Return the model of the fixed parameters alone, with the effects of all groupings eliminated.

        With f the fixed parameters and e the effects, and M = H + P, its curvature is M_ff − M_fe M_ee⁻¹ M_ef
        and its gradient g_f − M_fe M_ee⁻¹ g_e. It covers the frozen parameters too.
        """
        name = self.evaluation.asked.summed_as(curvature)
        if name not in self._profiles:
            self._profiles[name] = self._profile(name)
        return self._profiles[name]

    def _profile(self, name: str) -> Profile:
        """Compute what `profile` caches."""
        summed = self.evaluation.curvature(name)
        if not self.objective.layout.groups:
            return Profile(self._damped_penalty.added_to(summed.fixed), self.gradient, 0.0, np.copy)
        n_fixed = len(self.frozen)
        of_effects = summed.factor(self._damped_penalty, np.ones(n_fixed, bool))
        assert not isinstance(of_effects, Cholesky)
        alone = -of_effects.solve(self.gradient)  # the step of the effects, were the others to stay

        def with_effects(fixed_step: Array) -> Array:
            step = np.pad(fixed_step, (0, len(alone) - n_fixed))
            return np.asarray(step + alone - of_effects.solve(summed.times(step)))

        gradient = (self.gradient + summed.times(alone))[:n_fixed]
        return Profile(of_effects.within, gradient, -float(self.gradient @ alone) / 2, with_effects)

    def in_summed_columns(self) -> "QuadraticModel":
        """Return a mixed model in the columns that its curvature was summed in, which may be whitened.

        The effects and their variances are the same in either.
        """
        curvature = self.evaluation.curvature("expected")
        if not isinstance(curvature, Whitened):
            return self
        penalty = curvature.inner_penalty(self.penalty)
        return replace(self, evaluation=self.evaluation.in_whitened_columns(), penalty=penalty)

    @property
    def has_kinks(self) -> bool:
        """Return whether the model has a lasso or bounds."""
        return self.penalty.lasso is not None or self.penalty.bounds is not None

    def newton(self, curvature: str) -> Array:
        """Return the step to the model's minimum. Without kinks, that is −(H + P)⁻¹ gradient."""
        return self.minimum(curvature).step.copy()

    def minimum(self, curvature: str) -> Minimum:
        """Return the step to the model's minimum, and which bounds are tight there."""
        name = self.evaluation.asked.summed_as(curvature)
        if name not in self._minima:
            try:
                self._minima[name] = self._minimum(name)
            except FitError:  # conjugate gradients cannot damp an observed curvature that is indefinite
                if name == "expected":
                    raise
                self._minima[name] = self.minimum("expected")
        return self._minima[name]

    def _minimum(self, name: str) -> Minimum:
        """Compute what `minimum` caches."""
        lasso, bounds = self.penalty.lasso, self.penalty.bounds
        if not self.has_kinks:
            return Minimum(-self.factor(name).solve(self.gradient))
        if name == "observed" and self.is_indefinite:
            return self._minimum_if_indefinite()
        profile, fixed = self.profile(name), self.parameters[: len(self.frozen)]
        if bounds is not None:
            minimum = bounds.minimum(self.inverse_root(name), profile.gradient, fixed, lasso)
            return minimum._replace(step=profile.with_effects(minimum.step))
        assert lasso is not None
        step = lasso_step(profile.curvature, profile.gradient, fixed, lasso, self.frozen)
        return Minimum(profile.with_effects(step))

    def _minimum_if_indefinite(self) -> Minimum:
        """Return Fisher's step; or Newton's, if the curvature is definite along the bounds that stay tight.

        Fisher's steps alone may overshoot for ever, as a theta's do when the bounds leave a poor fit.
        """
        fishers, bounds = self.minimum("expected"), self.penalty.bounds
        if bounds is None:
            return fishers
        profile, fixed = self.profile("observed"), self.parameters[: len(self.frozen)]
        rows = bounds[fishers.is_tight & bounds.are_tight(fixed)].rows.toarray()
        stiffness = _ACROSS_BOUNDS / (rows**2 @ (1 / self.diagonal("expected")))
        factor = Cholesky.of(profile.curvature + rows.T * stiffness @ rows, self.frozen)
        if factor.is_damped:
            return fishers
        minimum = bounds.minimum(factor.inverse_root, profile.gradient, fixed, self.penalty.lasso)
        return minimum._replace(step=profile.with_effects(minimum.step))

    @cached_property
    def is_indefinite(self) -> bool:
        """Return whether the observed H + P has a negative eigenvalue, and is not merely singular.

        With kinks it may have one even at the optimum.
        """
        if self.evaluation.asked.summed_as("observed") == "expected":
            return False
        if not (self.objective.layout.groups or self.factor("observed").is_damped):
            return False
        lifted = self.profile("observed").curvature + np.diag(_SINGULAR * self.diagonal("observed"))
        return Cholesky.of(lifted, self.frozen).is_damped

    def diagonal(self, curvature: str) -> Array:
        """Return the diagonal of H + P, with shape (fixed,). A column that no row informs has one row's."""
        evaluation = self.evaluation
        diagonal = np.abs(np.diag(evaluation.curvature(curvature).fixed)) + self.penalty.quadratic.diagonal()
        of_one_row = evaluation.positive_magnitudes**2 * evaluation.weight / evaluation.summary.rows
        return np.where(diagonal > 0, diagonal, of_one_row)

    def inverse_root(self, curvature: str) -> Array:
        """Return a T, of shape (fixed, free), with T T' the inverse of the profile's curvature.

        Under a lasso that may be singular. It is then damped, which changes the step but not the optimum.
        """
        if self.penalty.lasso is None and not self.factor(curvature).is_damped:
            return self.factor(curvature).inverse_root
        damping = np.diag(_PROXIMAL * self.diagonal(curvature))
        return Cholesky.of(self.profile(curvature).curvature + damping, self.frozen).inverse_root

    def decrease(self, direction: Array) -> float:
        """Return how far the objective falls along a step to the minimum of some quadratic model.

        At such a minimum the fall is half of what the slope alone predicts: −gradient' direction / 2.
        """
        slope = float(self.gradient @ direction) + self.penalty.lasso_change(self.parameters, direction)
        return max(-slope / 2, 0.0)

    def measure(self, direction: Array) -> Step:
        """Return a change of the parameters with its sizes: in standard errors, and in the working weights.

        The log of a row's weight w changes by at most the family's steepness |w'/w| times its eta's move.
        """
        evaluation = self.evaluation
        decrease = self.decrease(direction)
        if self.objective.layout.groups and evaluation.has("expected"):
            # Where a singular covariance has turned, most of the decrease is its penalty's, which is exact.
            decrease = min(decrease, max(evaluation.curvature("expected").along(direction), 0.0) / 2)
        decrement = np.sqrt(2 * decrease / evaluation.dispersion(decrease))

        parts, by_dense, by_factors = evaluation.moves(direction)
        root_mean_square = np.sqrt(2 * decrease / max(evaluation.weight, TINY))  # of the moves of eta
        by_slopes = max(by_dense, root_mean_square) + by_factors
        effects = zip(parts.effects, evaluation.summary.effect_magnitudes, strict=True)
        by_effects = sum((abs(change) @ sizes).max() for change, sizes in effects)
        by_others = by_effects + abs(parts.ancillary).max(initial=0)
        steepness = evaluation.sums["steepness"].value
        weight_change = steepness * (by_slopes + by_others)
        return Step(direction, float(decrement), float(weight_change), float(steepness * by_slopes))

"""The objective near one point: value + gradient' step + step' (H + P) step / 2, plus any L1 penalty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from talglm._types import TINY, Array
from talglm.errors import FitError
from talglm.optimize.linalg.absorbed import AbsorbedFactor
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.lasso import lasso_step
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.evaluation import Evaluation
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.penalties import Penalty

_SINGULAR = 1e-12  # of the diagonal: this much more makes a matrix definite if it was only singular


class Step(NamedTuple):
    direction: Array
    decrement: float  # Newton's, √(step' H step / dispersion): no coefficient moves more standard errors
    weight_change: float  # about the largest relative change of a working weight, and so of H
    slopes_weight_change: float  # the part of that which is due to the fixed slopes


@dataclass(frozen=True)
class QuadraticModel:
    evaluation: Evaluation
    penalty: Penalty
    frozen: Array  # the fixed parameters that no step moves
    damping: Array | None = None  # added to the diagonal of their curvature, to shorten a step

    @classmethod
    def of(cls, evaluation: Evaluation) -> "QuadraticModel":
        """With the objective's own penalty and frozen parameters."""
        objective = evaluation.objective
        frozen = np.zeros(objective.layout.n_fixed, bool) | objective.frozen
        return cls(evaluation, objective.penalty(evaluation.summary), frozen)

    @property
    def objective(self) -> Objective:
        return self.evaluation.objective

    @property
    def parameters(self) -> Array:
        return self.evaluation.asked.parameters

    @cached_property
    def value(self) -> float:
        return self.evaluation.loss + self.penalty.value(self.parameters)

    @cached_property
    def gradient(self) -> Array:
        """Of all but the L1 penalty."""
        return np.asarray(self.evaluation.gradient + self.penalty.gradient(self.parameters))

    @property
    def _damped_penalty(self) -> Penalty:
        return self.penalty if self.damping is None else self.penalty.with_ridge(self.damping)

    @cached_property
    def _known(self) -> tuple[dict[str, Cholesky | MixedFactor | WhitenedFactor], dict[str, Array]]:
        return {}, {}

    def factor(self, curvature: str) -> Cholesky | MixedFactor | WhitenedFactor:
        """Of H + P, over the parameters that are not frozen."""
        factors, name = self._known[0], self.evaluation.asked.summed_as(curvature)
        if name not in factors:
            factors[name] = self.evaluation.curvature(name).factor(self._damped_penalty, self.frozen)
        return factors[name]

    @property
    def absorbed(self) -> AbsorbedFactor | WhitenedFactor:
        """The factor, for a model that is known to have absorbed effects."""
        factor = self.factor("expected")
        assert isinstance(factor, AbsorbedFactor | WhitenedFactor)
        return factor

    @property
    def mixed(self) -> MixedFactor:
        """Return the factor of a model with random effects, in the columns that it was summed in."""
        factor = self.factor("expected")
        inner = factor.inner if isinstance(factor, WhitenedFactor) else factor
        assert isinstance(inner, MixedFactor)
        return inner

    def in_summed_columns(self) -> "QuadraticModel":
        """Return a mixed model in the columns that its curvature was summed in, which may be whitened.

        The effects and their variances are the same in either.
        """
        curvature = self.evaluation.curvature("expected")
        if not isinstance(curvature, Whitened):
            return self
        penalty = curvature.inner_penalty(self.penalty)
        return replace(self, evaluation=self.evaluation.in_whitened_columns(), penalty=penalty)

    def newton(self, curvature: str) -> Array:
        """The step to the model's minimum."""
        steps, name = self._known[1], self.evaluation.asked.summed_as(curvature)
        if name not in steps:
            steps[name] = self._newton(name)
        return steps[name].copy()

    def _newton(self, name: str) -> Array:
        if self.penalty.lasso is not None:
            hessian = self._convex_hessian(name)
            return lasso_step(hessian, self.gradient, self.parameters, self.penalty.lasso, self.frozen)
        try:
            return -self.factor(name).solve(self.gradient)
        except FitError:  # conjugate gradients cannot damp an observed curvature that is indefinite
            if name == "expected":
                raise
            return self.newton("expected")

    def _convex_hessian(self, name: str) -> Array:
        """Return H + P, with the expected H if the observed one is indefinite. Either may be singular."""
        hessian = self._damped_penalty.added_to(self.evaluation.curvature(name).fixed)
        if name == "observed" and self.factor(name).is_damped:
            lifted = hessian + np.diag(_SINGULAR * np.diag(hessian))
            if Cholesky.of(lifted, self.frozen).is_damped:
                return self._convex_hessian("expected")
        return hessian

    def decrease(self, direction: Array) -> float:
        """How far the objective falls along a step to the minimum of some quadratic model."""
        slope = float(self.gradient @ direction) + self.penalty.lasso_change(self.parameters, direction)
        return max(-slope / 2, 0.0)

    def measure(self, direction: Array) -> Step:
        """A row's weight changes by at most the family's steepness, |w'/w|, times the move of its eta."""
        here, decrease = self.evaluation, self.decrease(direction)
        if self.objective.layout.groups and here.has("expected"):
            # Where a singular covariance has turned, most of the decrease is its penalty's, which is exact.
            decrease = min(decrease, max(here.curvature("expected").along(direction), 0.0) / 2)
        parts, dense, of_factors = here.moves(direction)
        slopes = max(dense, np.sqrt(2 * decrease / max(here.weight, TINY))) + of_factors
        effects = zip(parts.effects, here.summary.effect_magnitudes, strict=True)
        others = sum((abs(u) @ size).max() for u, size in effects) + abs(parts.ancillary).max(initial=0)
        decrement, steepness = np.sqrt(2 * decrease / here.dispersion(decrease)), here.sums["steepness"].value
        return Step(
            direction, float(decrement), float(steepness * (slopes + others)), float(steepness * slopes)
        )

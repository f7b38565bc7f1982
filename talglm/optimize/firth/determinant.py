"""Firth's penalty −log|X'WX| / 2 near one point: its value, its slope, and what is known of its curvature.

Any pass that sums X'WX gives the value. The slope is −Σ h w' x / 2w over the rows, where w is a row's working
weight and h its leverage. Leverages need the inverse of X'WX, so the slope takes a second pass. The exact
curvature would cost a Gram matrix for each column. It is learnt from the changes of the slope instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.kernels.reducers.weight_derivatives import FirthSlopes
from talglm.kernels.request import Requests
from talglm.optimize.linalg import lbfgs
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.blocks import Penalty, Ridge, Tilt
from talglm.optimize.objective.quadratic import QuadraticModel

_MOST_SECANTS = 20
_LOCAL = 1.0  # standard errors; over a longer step, the change of the slope says little of the curvature here
_LEAST_CURVATURE = 0.2  # the share of the curvature along a step that its secant must leave (Powell, 1978)


@dataclass(frozen=True)
class Determinant:
    """The penalty at one point. Vectors have the shape (fixed,)."""

    parameters: Array
    value: float
    slopes: Array
    secants: tuple[lbfgs.Pair, ...]  # the steps that led here, each with its change of the slopes
    curvature_share: float  # about the most that the penalty's curvature can be, as a share of the loss's

    @classmethod
    def at(cls, model: QuadraticModel, before: "Determinant | None") -> Requests["Determinant"]:
        """Return the penalty at the model's point, from one more pass. `before` is that of the last point."""
        objective, factor = model.objective, _factor(model)
        # Where columns nearly cancel, only the root of the inverse has the digits for a leverage.
        is_root = isinstance(factor, WhitenedFactor) or factor.is_from_qr
        matrix = factor.inverse_root if is_root else factor.inverse
        reducer = FirthSlopes(objective.layout, model.parameters, matrix, is_root)
        sums = yield from objective.reduce([reducer], "leverages", n_matrices=0)
        slopes = -sums["slopes"] / 2
        secants: tuple[lbfgs.Pair, ...] = ()
        if before:
            step = model.parameters - before.parameters
            if 0 < model.evaluation.curvature("expected").along(step) < _LOCAL**2:
                secants = (*before.secants, (step, slopes - before.slopes))[-_MOST_SECANTS:]
        share = sums["largest variance"].value * model.evaluation.sums["steepness"].value ** 2
        return cls(model.parameters, _value(factor), slopes, secants, min(float(share), 1.0))

    def chord_to(self, model: QuadraticModel) -> Tilt:
        """Return a linear term that rises exactly as the penalty does, from here to the model's point."""
        step = model.parameters - self.parameters
        factor = _factor(model)
        excess = _value(factor) - self.value - self.slopes @ step
        if abs(excess) < factor.rounding:  # the slopes then know better than the two values
            excess = 0.0
        return Tilt(slice(len(step)), self.slopes + excess * step / (step @ step or 1.0))

    def blocks(self, model: QuadraticModel) -> tuple[Tilt, Ridge]:
        """Return the penalty's quadratic model about this point, which must be the model's own."""
        curvature = self._curvature(model)
        everything = slice(len(self.slopes))
        tilt = Tilt(everything, self.slopes - curvature @ self.parameters)
        return tilt, Ridge(everything, sparse.csr_array(curvature))

    def _curvature(self, model: QuadraticModel) -> Array:
        """Return the matrix C for which H + C is the loss's curvature H after a BFGS update for each secant.

        Only the penalty's part of a secant is from the past. The loss's part is H times the step.
        """
        name = "expected" if model.factor("observed").is_damped else "observed"
        of_loss = model.evaluation.curvature(name)
        added = np.zeros((len(self.slopes),) * 2)
        for step, of_slopes in self.secants:
            by_loss = of_loss.times(step)
            before = by_loss + added @ step
            change = by_loss + of_slopes
            lacking = _LEAST_CURVATURE * (step @ before) - step @ change
            if lacking > 0:
                change += lacking / (step @ before - step @ change) * (before - change)
            added += np.outer(change, change / (step @ change)) - np.outer(before, before / (step @ before))
        return added


def _factor(model: QuadraticModel) -> Cholesky | WhitenedFactor:
    """Return the factor of X'WX, without aliased columns."""
    factor = model.evaluation.curvature("expected").factor(Penalty(model.objective.layout), model.frozen)
    assert isinstance(factor, Cholesky | WhitenedFactor)
    return factor


def _value(factor: Cholesky | WhitenedFactor) -> float:
    """Return the penalty, up to a constant that a whitening of the columns adds."""
    cholesky = factor.inner if isinstance(factor, WhitenedFactor) else factor
    assert isinstance(cholesky, Cholesky)
    return -cholesky.log_determinant / 2

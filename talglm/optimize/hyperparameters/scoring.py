"""Maximises the marginal likelihood over the positive semi-definite covariances.

The step is Fisher scoring's, projected onto that cone in the information's own metric, which only sets
negative eigenvalues to zero. So a singular covariance is an ordinary point: one step can reach it, turn
it or leave it. In a balanced design one step is exact. Anderson's acceleration supplies the curvature
that unequal or crossed levels add.
"""

from collections.abc import Sequence

import numpy as np

from talglm._types import Array
from talglm.optimize.hyperparameters.marginal_likelihood import Mode

_MEMORY = 6  # steps that the acceleration looks back on
_REPEATED = 1e-6  # a past step that adds less than this share to the others' span adds only rounding
_MOST_GROWTH = 100  # of a variance in one step, which keeps a flat criterion from sending it to infinity
_NOISE = 1e-3  # of the criterion, from conjugate gradients; a smaller rise says nothing
_MOST_LEVELS = 200  # with more, a standard error is under a tenth of the variance, and that tenth is the unit
_SHORTEST = 1e-4  # of a scoring step; if even that goes uphill, what is left is rounding error


class _Scoring:
    """The gradient and information at one Γ. Unlike a mode, it is small enough to keep."""

    def __init__(self, mode: Mode) -> None:
        self.covariance, self._units = mode.covariance, mode.marginal.units
        self._forward, self._back = mode.whitening, np.linalg.inv(mode.whitening)
        self._direction = -self._back @ mode.gradient @ self._back.T / self._units.levels

    def in_standard_errors(self, change: Array) -> Array:
        whitened = self._forward @ change @ self._forward.T
        return np.ravel(np.sqrt(np.minimum(self._units.levels, _MOST_LEVELS) / 2) * whitened)

    def projected(self, covariance: Array, nullity: int = 0) -> Array:
        """The nearest positive semi-definite matrix with at least so many zero eigenvalues."""
        values, vectors = np.linalg.eigh(self._forward @ covariance @ self._forward.T)
        values[:nullity] = 0.0
        root = self._back @ vectors * np.sqrt(np.maximum(values, 0.0))
        return np.asarray(root @ root.T * self._units.mask)

    def nullity(self, covariance: Array) -> int:
        return int((self._units.axes(covariance)[0] == 0).sum())

    def step(self, length: float) -> Array:
        return np.asarray(self.projected(self.covariance + length * self._direction) - self.covariance)


def distance(mode: Mode) -> float:
    """From the optimum, in about the covariances' own standard errors."""
    here = _Scoring(mode)
    return float(np.linalg.norm(here.in_standard_errors(here.step(1.0))))


def unchecked(mode: Mode) -> Array:
    """Γ after one scoring step, for where the criterion there would cost too much to find."""
    return _bounded(mode, _Scoring(mode).step(1.0))


def _bounded(mode: Mode, step: Array) -> Array:
    return np.asarray(mode.covariance + step / max(mode.growth(step) / _MOST_GROWTH, 1.0))


def maximise(mode: Mode, tol: float, most_steps: int) -> Mode:
    history, length = [_Scoring(mode)], 1.0
    while most_steps and distance(mode) > tol and length >= _SHORTEST:
        trial = mode.marginal.at(_bounded(mode, _accelerated(history, length) - mode.covariance))
        rise = mode.rise_to(trial)
        if rise < 0 or (rise < _NOISE and distance(trial) < distance(mode)):
            mode, history, most_steps = trial, [*history[-_MEMORY:], _Scoring(trial)], most_steps - 1
        elif len(history) > 1:
            history = history[-1:]
        else:
            length /= 2
    return mode


def _accelerated(history: Sequence[_Scoring], length: float) -> Array:
    """The mixture of the past steps' ends whose own step is predicted to be shortest (Anderson, 1965)."""
    steps, here = np.array([each.step(length) for each in history]), history[-1]
    ends = np.array([each.covariance for each in history]) + steps
    residuals = np.array([here.in_standard_errors(step) for step in steps])
    shares = np.linalg.lstsq((residuals[:-1] - residuals[-1]).T, -residuals[-1], rcond=_REPEATED)[0]
    # A mixture of singular matrices is not quite singular, so the last step decides the rank.
    mixture = ends[-1] + np.tensordot(shares, ends[:-1] - ends[-1], 1)
    return here.projected(mixture, here.nullity(ends[-1]))

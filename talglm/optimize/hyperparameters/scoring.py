"""Maximises the marginal likelihood over the positive semi-definite covariances.

The step is Fisher scoring's, projected onto that cone in the information's own metric, which only sets
negative eigenvalues to zero. So a singular covariance is an ordinary point: one step can reach it, turn
it or leave it. In a balanced design one step is exact. Anderson's acceleration supplies the curvature
that unequal or crossed levels add.

The covariance Γ, of shape (q, q), and the matrix K that whitens it are those of `marginal_likelihood.py`.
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
        self.covariance = mode.covariance
        self._units = mode.marginal.units
        self._whitening = mode.whitening  # K
        self._unwhitening = np.linalg.inv(mode.whitening)
        self._direction = -self._unwhitening @ mode.gradient @ self._unwhitening.T / self._units.levels

    def in_standard_errors(self, change: Array) -> Array:
        """Return a change D of Γ as a vector, from K D K', whose length is in about standard errors."""
        whitened = self._whitening @ change @ self._whitening.T
        return np.ravel(np.sqrt(np.minimum(self._units.levels, _MOST_LEVELS) / 2) * whitened)

    def projected(self, covariance: Array, nullity: int = 0) -> Array:
        """Return the nearest positive semi-definite matrix with at least `nullity` zero eigenvalues."""
        values, vectors = np.linalg.eigh(self._whitening @ covariance @ self._whitening.T)
        values[:nullity] = 0.0
        root = self._unwhitening @ vectors * np.sqrt(np.maximum(values, 0.0))
        return np.asarray(root @ root.T * self._units.mask)

    def nullity(self, covariance: Array) -> int:
        """Return how many of a covariance's eigenvalues count as zero."""
        return int((self._units.axes(covariance)[0] == 0).sum())

    def step(self, length: float) -> Array:
        """Return the change of Γ that this share of a scoring step makes, once it is projected."""
        return np.asarray(self.projected(self.covariance + length * self._direction) - self.covariance)


def distance(mode: Mode) -> float:
    """Return how far a mode's Γ is from the optimum, in about the covariances' own standard errors."""
    scoring = _Scoring(mode)
    return float(np.linalg.norm(scoring.in_standard_errors(scoring.step(1.0))))


def unchecked(mode: Mode) -> Array:
    """Return Γ after one scoring step, without the costly check that the criterion falls."""
    return _after_bounded_step(mode, _Scoring(mode).step(1.0))


def _after_bounded_step(mode: Mode, step: Array) -> Array:
    """Return Γ plus the step, which is shortened if it would raise some variance too far."""
    return np.asarray(mode.covariance + step / max(mode.growth(step) / _MOST_GROWTH, 1.0))


def maximise(mode: Mode, tol: float, most_steps: int) -> Mode:
    """Return the mode whose Γ is within `tol` standard errors of the optimum, or the best in `most_steps`.

    A step that goes uphill is tried again without acceleration, and then at half the length.
    """
    history = [_Scoring(mode)]
    length = 1.0
    steps_left = most_steps
    while steps_left and distance(mode) > tol and length >= _SHORTEST:
        step = _accelerated(history, length) - mode.covariance
        trial = mode.marginal.at(_after_bounded_step(mode, step))
        rise = mode.rise_to(trial)
        if rise < 0 or (rise < _NOISE and distance(trial) < distance(mode)):
            mode = trial
            history = [*history[-_MEMORY:], _Scoring(trial)]
            steps_left -= 1
        elif len(history) > 1:
            history = history[-1:]
        else:
            length /= 2
    return mode


def _accelerated(history: Sequence[_Scoring], length: float) -> Array:
    """Return the next Γ, by Anderson's (1965) acceleration.

    It is the mixture of the past steps' ends whose own step is predicted to be the shortest.
    """
    latest = history[-1]
    steps = np.array([past.step(length) for past in history])
    ends = np.array([past.covariance for past in history]) + steps
    residuals = np.array([latest.in_standard_errors(step) for step in steps])
    shares = np.linalg.lstsq((residuals[:-1] - residuals[-1]).T, -residuals[-1], rcond=_REPEATED)[0]
    mixture = ends[-1] + np.tensordot(shares, ends[:-1] - ends[-1], 1)
    # A mixture of singular matrices is not quite singular, so the last step decides the rank.
    return latest.projected(mixture, latest.nullity(ends[-1]))

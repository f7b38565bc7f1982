"""Overdispersed counts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from talglm._types import TINY, Array
from talglm.errors import check_number
from talglm.families.base import RowDerivatives, small_counts
from talglm.families.exponential import Exponential

_LEAST_START = 0.05  # of theta
_MOST_START = 10  # times 1 + the mean count; without overdispersion, the moment estimate is infinite
_LARGEST_LOG_THETA = 40  # in size; a trial beyond it would overflow
_STIRLING_FROM = 500  # the theta from which differences of log Γ lose more digits than Stirling's series


@dataclass(frozen=True)
class NegativeBinomial(Exponential):
    """Counts with variance mean + mean² / theta. With `theta=None` the fit estimates it.

    >>> NegativeBinomial(theta=2.0).theta
    2.0
    """

    theta: float | None = None
    name = "negative-binomial"
    links = ("log", "identity", "sqrt")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta is not None:
            check_number("theta", self.theta, 0, exclusive=True)

    @property
    def n_parameters(self) -> int:
        """One, for log(theta), if that is to be estimated."""
        return int(self.theta is None)

    @property
    def can_separate(self) -> bool:
        """Whether the link reaches a mean of zero only at infinity."""
        return self.link_function.nears_zero

    @property
    def is_log_linear(self) -> bool:
        """Whether the link is the log."""
        return self.link == "log"

    @property
    def support(self) -> str:
        """The valid responses, in words."""
        return "zero or more"

    def accepts(self, y: Array) -> Array:
        """Return, for each response, whether it is zero or more."""
        return y >= 0

    def variance(self, mean: Array) -> tuple[Array, Array]:
        """Return mean + mean² / theta and its slope. A negative mean gets a negative variance."""
        assert self.theta
        return mean * (1 + np.abs(mean) / self.theta), 1 + 2 * mean / self.theta

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """Return y log(y / mean) − (y + theta) log((y + theta) / (mean + theta))."""
        assert self.theta
        low, high = np.minimum(y, mean), np.maximum(y, mean)  # log1p keeps its digits only upwards
        pooled = (y + self.theta) * np.sign(y - mean) * np.log1p((high - low) / (low + self.theta))
        return np.asarray(y * np.log(np.maximum(y / mean, TINY)) - pooled)

    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's loss and derivatives: in eta, and first in log(theta) if that is estimated.

        The loss is then the whole negative log-likelihood, since the perfect fit's moves with theta.
        """
        if self.theta is not None:
            return super().derivatives(y, eta, parameters)
        frozen, _ = self.frozen_at(parameters)
        theta = frozen.theta
        by_eta = frozen.derivatives(y, eta, parameters[:0])
        assert theta
        mean = self.link_function.mean(eta[0])
        total = mean + theta
        # Counts repeat, and these functions are slow: evaluate them once for each value.
        counts, at = small_counts(y) or np.unique(y, return_inverse=True)
        _, digamma, trigamma = _log_rising(counts, theta)
        saturated = -_saturated_loglik(counts, theta)[at]
        saturated_slope = (theta * (np.log1p(counts / theta) - digamma))[at]
        digamma, trigamma = digamma[at], trigamma[at]
        # The loss's first and second derivatives in log(theta), and the one in both log(theta) and eta.
        slope = theta * (np.log1p(mean / theta) + (y - mean) / total - digamma)
        curve = slope - theta**2 * (trigamma + mean / (theta * total) + (y - mean) / total**2)
        cross = by_eta.gradient[0] * mean / total
        # Theta is orthogonal to the coefficients in expectation. Its squared score stands in for its
        # expected information, which has no closed form; tempered, so that one wild row cannot freeze it.
        expected = {(0, 0): slope**2 / (1 + np.abs(slope)), (1, 1): by_eta.expected[0, 0]}
        observed = {(0, 0): curve, (0, 1): cross, (1, 1): by_eta.observed[0, 0]}
        return RowDerivatives(
            by_eta.loss + saturated, [slope, *by_eta.gradient], expected, observed, saturated, saturated_slope
        )

    def start(self, y: Array, weight: Array) -> Array:
        """Return the intercept, after the log of the moment estimate of theta if that is estimated."""
        intercept = super().start(y, weight)
        if self.theta is not None:
            return intercept
        mean = self.typical(y, weight)
        excess = np.average((y - mean) ** 2, weights=weight) - mean
        theta = np.clip(mean**2 / max(excess, TINY), _LEAST_START, _MOST_START * (1 + mean))
        return np.append(np.log(theta), intercept)

    def constant(self, y: Array, weight: Array) -> Array:
        """Return the log-likelihood of a perfect fit, unless the loss has it because theta is estimated."""
        return np.zeros(len(y)) if self.theta is None else weight * _saturated_loglik(y, self.theta)

    def frozen_at(self, parameters: Array) -> tuple[Self, Array]:
        """Return the family with theta fixed at its estimate, which is then no coefficient."""
        if self.theta is not None:
            return self, parameters
        log_theta = np.clip(parameters[0], -_LARGEST_LOG_THETA, _LARGEST_LOG_THETA)
        return replace(self, theta=float(np.exp(log_theta))), parameters[:0]


def _log_rising(y: Array, theta: float) -> tuple[Array, Array, Array]:
    """Return log Γ(theta + y) − log Γ(theta), and its first two derivatives in theta."""
    top = theta + y
    if theta < _STIRLING_FROM:
        return (
            special.gammaln(top) - special.gammaln(theta),
            special.digamma(top) - special.digamma(theta),
            special.polygamma(1, top) - special.polygamma(1, theta),
        )
    # Those differences would cancel. Stirling's series gives them directly.
    log_ratio = np.log1p(y / theta)
    gap = y / (theta * top)  # 1 / theta − 1 / top
    squares = gap * (1 / theta + 1 / top)  # 1 / theta² − 1 / top²
    return (
        (theta - 0.5) * log_ratio + y * (np.log(top) - 1) - gap / 12,
        log_ratio + gap / 2 + squares / 12,
        -gap - squares / 2 - (theta**-3.0 - top**-3.0) / 6,
    )


def _saturated_loglik(y: Array, theta: float) -> Array:
    """Return the log-likelihood of each count if its mean were the count itself."""
    log_choices = _log_rising(y, theta)[0] - special.gammaln(y + 1)
    return np.asarray(log_choices - theta * np.log1p(y / theta) + special.xlogy(y, y / (y + theta)))

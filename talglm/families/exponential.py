"""Families given by a variance function: Gaussian, Poisson, gamma, inverse Gaussian and Tweedie."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from talglm._types import TINY, Array
from talglm.errors import SpecError, check_number
from talglm.families.base import Family, RowDerivatives, Totals, small_counts
from talglm.families.links import FAR

# By the power of the mean that the variance is.
_CANONICAL_LINKS: dict[float, str] = {0: "identity", 1: "log", 2: "inverse", 3: "inverse-squared"}


@dataclass(frozen=True)
class Exponential(Family):
    """A family with one linear predictor, whose derivatives follow from its variance function."""

    @abstractmethod
    def variance(self, mean: Array) -> tuple[Array, Array]:
        """Return the variance function V(mean) and its slope. Outside the domain, V is not positive."""

    @abstractmethod
    def half_deviance(self, y: Array, mean: Array) -> Array:
        """Return half of each row's unit deviance, the integral of (y − t) / V(t) from the mean to y."""

    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's half deviance and its derivatives in eta.

        With m' and m" the derivatives of the mean m, the gradient is (m − y) m' / V. The expected curvature
        is m'² / V, and the observed one adds (m − y) (m" / V − V' m'² / V²).
        """
        mean = self.link_function.mean(eta[0])
        first, second = self.link_function.slopes(eta[0], mean)
        loss = self.half_deviance(y, mean)
        if self.link == "log" and eta.min(initial=0.0) < -FAR:
            # The mean is clipped there, so the loss goes on along its tangent.
            loss = loss + np.minimum(eta[0] + FAR, 0.0) * (mean - y) * mean / self.variance(mean)[0]
        if self.is_canonical and self.link in ("identity", "log"):
            curvature = {(0, 0): first}  # here m' = V
            return RowDerivatives(loss, [mean - y], curvature, curvature)
        variance, slope = self.variance(mean)
        ratio = first / variance
        expected = first * ratio
        observed = expected + (mean - y) * (second / variance - ratio**2 * slope)
        loss = np.where(variance > 0, loss, np.nan)
        return RowDerivatives(loss, [(mean - y) * ratio], {(0, 0): expected}, {(0, 0): observed})

    def start(self, y: Array, weight: Array) -> Array:
        """Return the intercept that gives the typical response."""
        return self.link_function.eta(np.array([self.typical(y, weight)]))

    def typical(self, y: Array, weight: Array) -> float:
        """Return the mean response, moved inside the domain if it is on the edge."""
        mean = float(np.average(y, weights=weight))
        if mean > 0 or self.is_quadratic:
            return mean
        return float(np.abs(y).mean()) or 0.5 / len(y)


@dataclass(frozen=True)
class PowerVariance(Exponential):
    """A family whose variance is a power of the mean."""

    has_dispersion: ClassVar[bool] = True

    @property
    @abstractmethod
    def variance_power(self) -> float:
        """The p in V = mean ** p."""

    @property
    def is_canonical(self) -> bool:
        """Whether the link makes the observed information equal the expected."""
        return self.link == _CANONICAL_LINKS.get(self.variance_power)

    @property
    def is_quadratic(self) -> bool:
        """Whether this is least squares."""
        return self.variance_power == 0 and self.link == "identity"

    @property
    def can_separate(self) -> bool:
        """Whether the response can be zero, under a link that reaches zero only at infinity."""
        return 1 <= self.variance_power < 2 and self.link_function.nears_zero

    @property
    def curvature_bound(self) -> float | None:
        """The curvature of least squares. The other losses have no bound."""
        return 1.0 if self.is_quadratic else None

    def steepness(self, eta: Array) -> float:
        """Return the link's steepness, or more under the log link, where a weight is mean ** (2 − p)."""
        of_link = super().steepness(eta)
        if self.link == "log":
            return max(of_link, abs(2.0 - self.variance_power))
        return of_link

    @property
    def support(self) -> str:
        """The valid responses, in words."""
        if self.variance_power == 0:
            return "any number"
        return "zero or more" if self.variance_power < 2 else "above zero"

    def accepts(self, y: Array) -> Array:
        """Return, for each response, whether it is in the `support`."""
        if self.variance_power == 0:
            return np.asarray(np.isfinite(y))
        return y >= 0 if self.variance_power < 2 else y > 0

    def variance(self, mean: Array) -> tuple[Array, Array]:
        """Return mean ** p and its slope. A negative mean gets a variance that is negative or NaN."""
        if self.variance_power == 0:
            return np.ones_like(mean), np.zeros_like(mean)
        lowered = mean ** (self.variance_power - 1)
        return np.abs(lowered) * mean, self.variance_power * lowered

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """Return half the unit deviance of the Tweedie distribution with this power."""
        power = self.variance_power
        if power == 0:
            return np.asarray(0.5 * (y - mean) ** 2)
        ratio = y / mean
        if power == 1:
            return np.asarray(y * np.log(np.maximum(ratio, TINY)) - y + mean)
        if power == 2:
            return np.asarray(ratio - 1 - np.log(ratio))
        shape = (ratio ** (2 - power) - 1) / (2 - power) - (ratio - 1)
        return np.asarray(mean ** (2 - power) * shape / (1 - power))

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return NaN, unless a subclass knows its density."""
        return float("nan")


def _normal_loglik(deviance: float, n: float) -> float:
    """Return the log-likelihood of n normal errors, at the variance deviance / n that maximises it."""
    return float(-n / 2 * (np.log(2 * np.pi * deviance / n) + 1)) if deviance > 0 else float("inf")


@dataclass(frozen=True)
class Gaussian(PowerVariance):
    """Least squares."""

    link: str = field(default="identity", kw_only=True)
    name = "gaussian"
    variance_power = 0

    def constant(self, y: Array, weight: Array) -> Array:
        """Return half the log of each weight, which is a precision."""
        return np.asarray(0.5 * np.log(weight))

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return the log-likelihood at the variance that maximises it."""
        return _normal_loglik(2 * loss, totals.rows) + totals.constant


@dataclass(frozen=True)
class QuasiPoisson(PowerVariance):
    """Poisson coefficients, with standard errors scaled by Pearson's dispersion."""

    name = "quasipoisson"
    variance_power = 1


@dataclass(frozen=True)
class Poisson(QuasiPoisson):
    """Counts."""

    name = "poisson"
    has_dispersion = False

    def constant(self, y: Array, weight: Array) -> Array:
        """Return the log-likelihood of a perfect fit, y log y − y − log y!, times the weight."""
        counts, places = small_counts(y) or (y, slice(None))
        saturated = counts * np.log(np.maximum(counts, TINY)) - counts - special.gammaln(counts + 1)
        return np.asarray(weight * saturated[places])

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return the log-likelihood of a perfect fit, less the loss."""
        return totals.constant - loss


@dataclass(frozen=True)
class Gamma(PowerVariance):
    """Positive amounts with a constant coefficient of variation.

    In a fitted model, `shape` is the maximum-likelihood estimate of the shape.
    """

    shape: float | None = field(default=None, kw_only=True)
    name = "gamma"
    variance_power = 2

    def constant(self, y: Array, weight: Array) -> Array:
        """Return −log y, times the weight."""
        return np.asarray(-weight * np.log(y))

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return the log-likelihood at the shape that R's `logLik` takes."""
        if loss <= 0:
            return float("inf")
        shape = totals.weight / (2 * loss)  # R's choice: the reciprocal of the mean deviance
        per_row = shape * np.log(shape) - shape - special.gammaln(shape) - 0.5
        return float(totals.weight * per_row + totals.constant)


@dataclass(frozen=True)
class InverseGaussian(PowerVariance):
    """Positive amounts with a heavy right tail."""

    name = "inverse-gaussian"
    variance_power = 3

    def constant(self, y: Array, weight: Array) -> Array:
        """Return −1.5 log y, times the weight."""
        return np.asarray(-1.5 * weight * np.log(y))

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return the log-likelihood at the dispersion that maximises it."""
        return _normal_loglik(2 * loss, totals.weight) + totals.constant


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """Variance proportional to mean ** power. Between 1 and 2, amounts with exact zeros.

    >>> Tweedie(power=1.7).power
    1.7
    """

    power: float = 1.5
    name = "tweedie"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power", self.power, 0, 10)
        if 0 < self.power < 1:
            raise SpecError(f"No Tweedie distribution has power {self.power}. Choose 0, or 1 or more.")

    @property
    def variance_power(self) -> float:
        """The `power`."""
        return self.power

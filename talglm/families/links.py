"""Link functions, written as functions of the linear predictor eta.

Each is a `Link`, or a `Distribution` if its inverse is a distribution function, and has a name in `LINKS`.
CONTRIBUTING.md lists the steps to add one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from talglm._types import Array

# Rows past this are fitted perfectly or hopelessly; clipping keeps their weights above zero.
FAR = 200.0
NEAR_THE_EDGE = (
    1e-150  # the least distance from a link's edge that is divided by; its square is still a float
)


class Link(ABC):
    """Maps a mean to the linear predictor and back. Its methods work on arrays of any shape."""

    # Each link says for itself:
    is_unitless: ClassVar[bool]  # a move of eta by 1 means the same in any data, whatever the response's unit
    nears_zero: ClassVar[bool]  # the mean reaches zero only as eta falls for ever, so zeros can be separated

    @abstractmethod
    def eta(self, mean: Array) -> Array:
        """Return the linear predictor that gives each mean: the link function itself."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return the mean at each linear predictor: the inverse link. It is NaN outside the domain."""

    @abstractmethod
    def slopes(self, eta: Array, mean: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives of the mean in eta. `mean` is the mean at `eta`."""

    @abstractmethod
    def steepness(self, eta: Array) -> float:
        """Return about the largest relative change of a working weight for a unit change of eta.

        It tells a fit how long a step can be before the curvature has to be summed again.
        """


class Log(Link):
    """The link of rates and amounts: mean = exp(eta)."""

    is_unitless = True
    nears_zero = True

    def eta(self, mean: Array) -> Array:
        """Return log(mean)."""
        return np.asarray(np.log(mean))

    def mean(self, eta: Array) -> Array:
        """Return exp(eta), kept above zero. Below that clip, `Exponential` continues this link's loss."""
        return np.asarray(np.exp(np.maximum(eta, -FAR)))

    def slopes(self, eta: Array, mean: Array) -> tuple[Array, Array]:
        """Return the mean twice, since exp is its own derivative."""
        return mean, mean

    def steepness(self, eta: Array) -> float:
        """Return 1: a weight that is in proportion to the mean changes at that rate."""
        return 1.0


@dataclass(frozen=True)
class Power(Link):
    """The identity, the square root and the inverse links: mean = eta ** exponent."""

    is_unitless = False
    nears_zero = False

    exponent: float

    def eta(self, mean: Array) -> Array:
        """Return mean ** (1 / exponent)."""
        return mean ** (1 / self.exponent)

    def mean(self, eta: Array) -> Array:
        """Return eta ** exponent."""
        # A square would fold negative predictors back onto valid means.
        return np.where(eta > 0, eta**2, np.nan) if self.exponent == 2 else eta**self.exponent

    def slopes(self, eta: Array, mean: Array) -> tuple[Array, Array]:
        """Return k mean / eta and k (k − 1) mean / eta², where k is the exponent."""
        if self.exponent == 1:
            return np.ones_like(eta), np.zeros_like(eta)
        first = self.exponent * mean / eta
        return first, (self.exponent - 1) * first / eta

    def steepness(self, eta: Array) -> float:
        """Return 3 / |eta| for the row nearest zero: a weight is a low power of eta."""
        return 3 / max(float(np.abs(eta).min()), NEAR_THE_EDGE)


class Tails(NamedTuple):
    """A probability p and its complement q, in forms that stay exact far into both tails."""

    log_p: Array
    log_q: Array
    over_p: Array  # the slope of p, over p
    over_q: Array  # the slope of p, over q
    bend: Array  # the second derivative of p, over its slope


class Distribution(Link):
    """A link whose inverse is a distribution function F, so that the mean is a probability.

    A subclass gives `eta` and `tails`, from which the rest follows.
    """

    is_unitless = True
    nears_zero = True

    @abstractmethod
    def tails(self, eta: Array) -> Tails:
        """Return p = F(eta) and q = 1 − p, in the forms that keep their digits far into both tails."""

    def mean(self, eta: Array) -> Array:
        """Return F(eta)."""
        return np.asarray(np.exp(self.tails(eta).log_p))

    def slopes(self, eta: Array, mean: Array) -> tuple[Array, Array]:
        """Return the density F'(eta) and its slope."""
        tails = self.tails(eta)
        return tails.over_p * mean, tails.over_p * mean * tails.bend

    def steepness(self, eta: Array) -> float:
        """Return a rate that covers the range of eta where rows have any weight."""
        return 3.0


class Logit(Distribution):
    """The log of the odds: p = 1 / (1 + exp(−eta))."""

    def eta(self, mean: Array) -> Array:
        """Return log(p / (1 − p))."""
        return np.asarray(special.logit(mean))

    def mean(self, eta: Array) -> Array:
        """Return 1 / (1 + exp(−eta))."""
        return np.asarray(special.expit(eta))

    def tails(self, eta: Array) -> Tails:
        """Return the tails of the logistic distribution, whose density is p q."""
        odds = np.exp(np.clip(eta, -FAR, FAR))
        q = 1 / (1 + odds)
        p = odds * q
        # log p − log q = eta, so the smaller one's logarithm is exact even where the odds were clipped.
        log_larger = np.log(np.maximum(p, q))
        log_p = log_larger + np.minimum(eta, 0)
        log_q = log_larger - np.maximum(eta, 0)
        return Tails(log_p, log_q, over_p=q, over_q=p, bend=q - p)

    def steepness(self, eta: Array) -> float:
        """Return 1: the weight p q changes at the rate |q − p|."""
        return 1.0


class Probit(Distribution):
    """The standard normal distribution's quantile: p = Φ(eta)."""

    def eta(self, mean: Array) -> Array:
        """Return Φ⁻¹(p)."""
        return np.asarray(special.ndtri(mean))

    def tails(self, eta: Array) -> Tails:
        """Return the tails of the normal distribution. It is symmetric, so the smaller tail gives both."""
        size = np.abs(eta)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(size / np.sqrt(2))  # the density over the smaller tail
        log_density = -0.5 * (size**2 + np.log(2 * np.pi))
        density = np.exp(np.maximum(log_density, -FAR))
        smaller = density / hazard
        log_smaller = log_density - np.log(hazard)
        log_larger = np.log1p(-smaller)
        over_larger = density / (1 - smaller)
        is_p_smaller = eta < 0
        return Tails(
            log_p=np.where(is_p_smaller, log_smaller, log_larger),
            log_q=np.where(is_p_smaller, log_larger, log_smaller),
            over_p=np.where(is_p_smaller, hazard, over_larger),
            over_q=np.where(is_p_smaller, over_larger, hazard),
            bend=-eta,
        )


class CLogLog(Distribution):
    """The complementary log-log link: q = exp(−exp(eta)), as under proportional hazards."""

    def eta(self, mean: Array) -> Array:
        """Return log(−log(1 − p))."""
        return np.asarray(np.log(-np.log1p(-mean)))

    def tails(self, eta: Array) -> Tails:
        """Return the tails, from the hazard h = exp(eta): q = exp(−h), and the density is h q."""
        hazard = np.exp(np.clip(eta, -FAR, FAR))
        p = -np.expm1(-hazard)
        capped = np.minimum(hazard, 3 * FAR)  # so that exp(−capped) stays above zero
        over_p = capped * np.exp(-capped) / p
        log_p = np.log(p) + np.minimum(eta + FAR, 0)  # below the clip, log p goes on as eta
        return Tails(log_p, log_q=-hazard, over_p=over_p, over_q=hazard, bend=1 - hazard)


class Cauchit(Distribution):
    """The Cauchy distribution's quantile: p = 1/2 + arctan(eta) / π. Its tails are heavy."""

    def eta(self, mean: Array) -> Array:
        """Return tan(π (p − 1/2))."""
        return np.tan(np.pi * (mean - 0.5))

    def tails(self, eta: Array) -> Tails:
        """Return the tails of the Cauchy distribution. Neither is found as 1 less the other."""
        p = np.arctan2(1, -eta) / np.pi
        q = np.arctan2(1, eta) / np.pi
        density = 1 / (np.pi * (1 + eta**2))
        return Tails(np.log(p), np.log(q), density / p, density / q, -2 * np.pi * eta * density)


LINKS: dict[str, Link] = {
    "identity": Power(1),
    "log": Log(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": CLogLog(),
    "cauchit": Cauchit(),
    "inverse": Power(-1),
    "inverse-squared": Power(-0.5),
    "sqrt": Power(2),
}

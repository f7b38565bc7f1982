"""The families with one linear predictor for each row.

Any family sees its predictors as an array `eta` of n rows by m predictors, so that one optimiser serves
these (m = 1) and the families with classes. A row's loss is half its unit deviance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from twin.reference.links import LINKS

TINY = 1e-300  # keeps 0 / 0 out of a binomial's far tails


@dataclass(frozen=True)
class Family:
    """A subclass gives `variance`, `variance_slope`, `unit_deviance` and, if there is one, `loglik`."""

    link: str
    name = ""
    has_dispersion = True
    has_classes = False
    estimates_theta = False

    @property
    def is_convex(self):
        """Return False for the models that the manual says may have several local optima."""
        return self.link != "cauchit" and (self.link != "log" or "gaussian" not in self.name)

    def predictors(self, matrix):
        """Return the derivative of each row's predictors by the parameters, n × m × p."""
        return matrix[:, None, :]

    def parameters(self, columns):
        """Return the parameters that go with the columns of a design."""
        return columns

    def offsets(self, offset):
        return offset[:, None]

    def start(self, y, weights):
        """Return the predictors of a model that gives every row the same mean."""
        return LINKS[self.link].apply(np.array([np.average(y, weights=weights)]))

    def mean(self, eta):
        return LINKS[self.link].mean(eta[:, 0])

    def mean_change(self, eta, direction):
        """Return the derivative of the mean as the predictors move along `direction`."""
        return LINKS[self.link].slope(eta[:, 0]) * direction[:, 0]

    def allows(self, eta):
        """Return which rows have a mean that the family and its link allow."""
        is_in_domain = eta[:, 0] > 0 if LINKS[self.link].needs_positive else True
        return is_in_domain & self.allows_mean(self.mean(eta))

    def allows_mean(self, mu):
        return mu > 0

    def deviance(self, y, eta):
        return self.unit_deviance(y, self.mean(eta))

    def residual_and_variance(self, y, eta):
        mu = self.mean(eta)
        return y - mu, self.variance(mu)

    def derivatives(self, y, eta):
        """Return the loss's gradient (n × m), and its observed and expected curvatures (n × m × m)."""
        slope, bend = LINKS[self.link].slope(eta[:, 0]), LINKS[self.link].bend(eta[:, 0])
        residual, variance = self.residual_and_variance(y, eta)
        ratio = slope / variance
        expected = slope * ratio
        observed = expected - residual * (bend / variance - ratio**2 * self.variance_slope(self.mean(eta)))
        return (-residual * ratio)[:, None], observed[:, None, None], expected[:, None, None]

    def escapes(self, y):
        """Return +1 or −1 for a row whose loss falls for ever as η goes that way, and otherwise 0."""
        return np.where((y == 0) & (self.link == "log"), -1, 0)

    def recession(self, y, predictors):
        """Return A and E, such that no row's loss rises along a direction d with A d ≥ 0 and E d = 0."""
        signs = self.escapes(y)
        return signs[signs != 0, None] * predictors[signs != 0, 0], predictors[signs == 0, 0]

    def loglik(self, y, eta, weights, counts):
        return np.nan


class Gaussian(Family):
    name = "gaussian"

    def allows_mean(self, mu):
        return np.isfinite(mu)

    def variance(self, mu):
        return np.ones_like(mu)

    def variance_slope(self, mu):
        return np.zeros_like(mu)

    def unit_deviance(self, y, mu):
        return (y - mu) ** 2

    def loglik(self, y, eta, weights, counts):
        variance = np.average(weights * self.deviance(y, eta), weights=counts)
        return counts @ stats.norm.logpdf(y, self.mean(eta), np.sqrt(variance / weights))


class QuasiBinomial(Family):
    name = "quasibinomial"

    def allows_mean(self, mu):
        return (mu > 0) & (mu < 1) if self.link in ("log", "identity", "sqrt") else np.isfinite(mu)

    def chances(self, eta):
        """Return μ and 1 − μ."""
        return np.maximum(self.mean(eta), TINY), np.maximum(LINKS[self.link].complement(eta[:, 0]), TINY)

    def residual_and_variance(self, y, eta):
        yes, no = self.chances(eta)
        return y * no - (1 - y) * yes, yes * no

    def variance_slope(self, mu):
        return 1 - 2 * mu

    def deviance(self, y, eta):
        yes, no = self.mean(eta), LINKS[self.link].complement(eta[:, 0])
        return 2 * (special.rel_entr(y, yes) + special.rel_entr(1 - y, no))

    def escapes(self, y):
        if self.link in ("log", "identity", "sqrt"):
            return super().escapes(y)
        return 1 * (y == 1) - 1 * (y == 0)


class Binomial(QuasiBinomial):
    name = "binomial"
    has_dispersion = False

    def loglik(self, y, eta, weights, counts):
        yes, no = self.chances(eta)
        wins, losses = weights * y, weights * (1 - y)
        ways = special.gammaln(weights + 1) - special.gammaln(wins + 1) - special.gammaln(losses + 1)
        return counts @ (ways + wins * np.log(yes) + losses * np.log(no))


class PowerVariance(Family):
    """The variance is μ to the `power`."""

    def variance(self, mu):
        return mu**self.power

    def variance_slope(self, mu):
        return self.power * mu ** (self.power - 1)


class QuasiPoisson(PowerVariance):
    name = "quasipoisson"
    power = 1

    def unit_deviance(self, y, mu):
        return 2 * (special.xlogy(y, y / mu) - (y - mu))


class Poisson(QuasiPoisson):
    name = "poisson"
    has_dispersion = False

    def loglik(self, y, eta, weights, counts):
        mu = self.mean(eta)
        return (weights * counts) @ (special.xlogy(y, mu) - mu - special.gammaln(y + 1))


class Gamma(PowerVariance):
    name = "gamma"
    power = 2

    def unit_deviance(self, y, mu):
        return 2 * ((y - mu) / mu - np.log(y / mu))

    def loglik(self, y, eta, weights, counts):
        """Return R's, which takes weights for repeats and the mean deviance for the dispersion."""
        dispersion = np.average(self.deviance(y, eta), weights=weights * counts)
        return (weights * counts) @ stats.gamma.logpdf(y, 1 / dispersion, scale=self.mean(eta) * dispersion)


class InverseGaussian(PowerVariance):
    name = "inverse-gaussian"
    power = 3

    def unit_deviance(self, y, mu):
        return (y - mu) ** 2 / (y * mu**2)

    def loglik(self, y, eta, weights, counts):
        """Return R's, which takes weights for repeats and the mean deviance for the dispersion."""
        dispersion = np.average(self.deviance(y, eta), weights=weights * counts)
        return -(weights * counts) @ (np.log(2 * np.pi * dispersion * y**3) + 1) / 2


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    power: float = 1.5
    name = "tweedie"

    def unit_deviance(self, y, mu):
        one, two = 1 - self.power, 2 - self.power
        return 2 * (y**two / (one * two) - y * mu**one / one + mu**two / two)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    theta: float = 1.0
    estimates_theta: bool = False
    name = "negative-binomial"
    has_dispersion = False

    def variance(self, mu):
        return mu + mu**2 / self.theta

    def variance_slope(self, mu):
        return 1 + 2 * mu / self.theta

    def unit_deviance(self, y, mu):
        return 2 * (special.xlogy(y, y / mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta)))

    def sum_below(self, y, function):
        """Return the sum of function(j) over j = 0, ..., y − 1, which stays accurate for a huge theta."""
        return np.append(0, np.cumsum(function(np.arange(y.max()))))[y.astype(int)]

    def loglik(self, y, eta, weights, counts):
        mu = self.mean(eta)
        rising = self.sum_below(y, lambda j: np.log1p(j / self.theta))
        rest = special.xlogy(y, mu) - (y + self.theta) * np.log1p(mu / self.theta) - special.gammaln(y + 1)
        return (weights * counts) @ (rising + rest)

    def theta_score(self, y, eta):
        """Return the derivative of each row's log-likelihood by log theta."""
        mu, theta = self.mean(eta), self.theta
        rising = self.sum_below(y, lambda j: -j / (theta + j))
        return rising - theta * np.log1p(mu / theta) + (y + theta) * mu / (theta + mu)

"""Binary outcomes and proportions."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.families.base import Margin, RowDerivatives, Totals
from talglm.families.exponential import Exponential
from talglm.families.links import NEAR_THE_EDGE, Distribution


@dataclass(frozen=True)
class Binomial(Exponential):
    """A 0/1 outcome, or a proportion whose number of trials is the weight."""

    link: str = field(default="logit", kw_only=True)
    name = "binomial"
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity", "sqrt")

    @property
    def is_canonical(self) -> bool:
        """Whether the link is the logit."""
        return self.link == "logit"

    @property
    def can_separate(self) -> bool:
        """Whether the link reaches a probability of zero only at infinity."""
        return self.link_function.nears_zero

    @property
    def curvature_bound(self) -> float | None:
        """The largest second derivative of a row's loss, under the links that have one."""
        return {"logit": 0.25, "probit": 1.0}.get(self.link)

    @property
    def support(self) -> str:
        """The valid responses, in words."""
        return "0 or 1, or a proportion between them"

    def accepts(self, y: Array) -> Array:
        """Return, for each response, whether it is from 0 to 1."""
        return (y >= 0) & (y <= 1)

    def variance(self, mean: Array) -> tuple[Array, Array]:
        """Return p (1 − p) and its slope."""
        return mean * (1 - mean), 1 - 2 * mean

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """Return y log(y / p) + (1 − y) log((1 − y) / (1 − p))."""
        return np.asarray(special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's loss and derivatives, from the link's tails if it has them.

        The loss is −y log p − (1 − y) log q. Written with the tails, it stays exact where p rounds to 0 or 1.
        """
        link = self.link_function
        if not isinstance(link, Distribution):
            return super().derivatives(y, eta, parameters)
        log_p, log_q, over_p, over_q, bend = link.tails(eta[0])
        failure = 1 - y
        loss = -(y * log_p + failure * log_q)
        if (y * failure).any():  # a perfect fit of a proportion must have no loss
            loss -= entropy(y)
        up = y * over_p  # the successes' pull on eta
        down = failure * over_q  # and the failures'
        expected = over_p * over_q
        observed = expected if self.is_canonical else up * (over_p - bend) + down * (over_q + bend)
        return RowDerivatives(loss, [down - up], {(0, 0): expected}, {(0, 0): observed})

    def typical(self, y: Array, weight: Array) -> float:
        """Return the share of successes, kept half a row away from 0 and 1."""
        edge = 0.5 / (len(y) + 1)
        mean = float(np.average(y, weights=weight))
        if mean <= 0:
            return edge
        return 1 - edge if mean >= 1 else mean

    def steepness(self, eta: Array) -> float:
        """Return about the largest relative change of a working weight for a unit change of eta."""
        link = self.link_function
        if isinstance(link, Distribution):
            return link.steepness(eta)
        # Under the other links, weights also blow up as the mean nears one.
        distance = max(1 - float(link.mean(eta).max()), NEAR_THE_EDGE)
        return max(link.steepness(eta), 2 / distance)

    def margins(self, y: Array) -> Iterator[Margin]:
        """Yield eta for a success and −eta for any other row."""
        can_reach_one = isinstance(self.link_function, Distribution)
        is_unbounded = (y == 0) | ((y == 1) & can_reach_one)
        yield Margin({0: np.where(y == 1, 1.0, -1.0)}, is_unbounded)

    def constant(self, y: Array, weight: Array) -> Array:
        """Return the log of the binomial coefficient, less the entropy that the loss leaves out."""
        if not (y * (1 - y)).any():
            return np.zeros(len(y))
        log_choices = -np.log1p(weight) - special.betaln(weight * y + 1, weight * (1 - y) + 1)
        return np.asarray(log_choices - weight * entropy(y))


def entropy(y: Array) -> Array:
    """Return −y log y − (1 − y) log(1 − y), which is zero for a 0/1 outcome."""
    return np.asarray(special.entr(y) + special.entr(1 - y))


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    """Binomial coefficients, with standard errors scaled by Pearson's dispersion."""

    name = "quasibinomial"
    has_dispersion = True

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return NaN: the family is no distribution."""
        return float("nan")

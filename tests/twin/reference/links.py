"""Link functions, each with the two derivatives of its inverse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    apply: Callable  # η(μ)
    mean: Callable  # μ(η)
    slope: Callable  # μ'(η)
    bend: Callable  # μ''(η)
    is_symmetric: bool = False  # 1 − μ(η) = μ(−η)
    needs_positive: bool = False  # its domain is η > 0
    tail: Callable | None = None  # 1 − μ(η), where a subtraction would lose it

    def complement(self, eta):
        """Return 1 − μ(η), accurately even where μ is nearly 1."""
        if self.is_symmetric:
            return self.mean(-eta)
        if self.tail:
            return self.tail(eta)
        return 1 - self.mean(eta)


def normal_density(eta):
    return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


def logistic_density(eta):
    return special.expit(eta) * special.expit(-eta)


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, np.ones_like, np.zeros_like),
    "log": Link(np.log, np.exp, np.exp, np.exp),
    "sqrt": Link(np.sqrt, np.square, lambda eta: 2 * eta, lambda eta: 2 + 0 * eta, needs_positive=True),
    "inverse": Link(lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta: -(eta**-2), lambda eta: 2 * eta**-3),
    "inverse-squared": Link(
        lambda mu: mu**-2,
        lambda eta: eta**-0.5,
        lambda eta: -0.5 * eta**-1.5,
        lambda eta: 0.75 * eta**-2.5,
        needs_positive=True,
    ),
    "logit": Link(
        special.logit,
        special.expit,
        logistic_density,
        lambda eta: -np.tanh(eta / 2) * logistic_density(eta),
        is_symmetric=True,
    ),
    "probit": Link(
        special.ndtri, special.ndtr, normal_density, lambda eta: -eta * normal_density(eta), is_symmetric=True
    ),
    "cauchit": Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda eta: np.arctan2(1, -eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta**2)),
        lambda eta: -2 * eta / (np.pi * (1 + eta**2) ** 2),
        is_symmetric=True,
    ),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)) - np.exp(2 * eta - np.exp(eta)),
        tail=lambda eta: np.exp(-np.exp(eta)),
    ),
}

"""The ordinal and multinomial families. With K classes a row has K − 1 predictors, and y is 0 to K − 1."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from twin.reference.design import Column
from twin.reference.families import Family
from twin.reference.links import LINKS


@dataclass(frozen=True)
class Classes(Family):
    classes: tuple = ()
    has_dispersion = False
    has_classes = True

    def shares(self, y, weights):
        return np.bincount(y, weights, len(self.classes)) / weights.sum()

    def deviance(self, y, eta):
        return -2 * np.log(self.mean(eta)[np.arange(len(y)), y])

    def loglik(self, y, eta, weights, counts):
        return -(weights * counts) @ self.deviance(y, eta) / 2


class Ordinal(Classes):
    """P(y ≤ j) = F(threshold_j − η), and predictor j is that argument of F."""

    name = "ordinal"

    def parameters(self, columns):
        """Return the thresholds, which take the place of the intercept in column 0, and then the rest."""
        thresholds = [Column(f"{low}|{high}", "intercept") for low, high in pairwise(self.classes)]
        return thresholds + columns[1:]

    def predictors(self, matrix):
        m = len(self.classes) - 1
        thresholds = matrix[:, :1, None] * np.eye(m)
        return np.concatenate([thresholds, -np.repeat(matrix[:, None, 1:], m, axis=1)], axis=2)

    def offsets(self, offset):
        return -np.repeat(offset[:, None], len(self.classes) - 1, axis=1)

    def start(self, y, weights):
        return LINKS[self.link].apply(np.cumsum(self.shares(y, weights))[:-1])

    def allows(self, eta):
        return (np.diff(eta, axis=1) > 0).all(axis=1)

    def mean(self, eta):
        link = LINKS[self.link]
        from_below = np.diff(link.mean(eta), prepend=0, append=1)
        from_above = -np.diff(link.complement(eta), prepend=1, append=0)
        is_in_upper_tail = np.column_stack([np.zeros(len(eta), bool), eta > 0])
        return np.where(is_in_upper_tail, from_above, from_below)

    def mean_change(self, eta, direction):
        return np.diff(LINKS[self.link].slope(eta) * direction, prepend=0, append=0)

    def signs(self, y):
        """Return +1 for the predictor just above each row's class, and −1 for the one just below."""
        position = np.arange(len(self.classes) - 1)
        return 1.0 * (position == y[:, None]) - 1.0 * (position == y[:, None] - 1)

    def derivatives(self, y, eta):
        link = LINKS[self.link]
        share = self.signs(y) / self.mean(eta)[np.arange(len(y)), y, None]
        gradient = -share * link.slope(eta)
        diagonal = (share * link.bend(eta))[:, :, None] * np.eye(eta.shape[1])
        observed = gradient[:, :, None] * gradient[:, None, :] - diagonal
        return gradient, observed, observed

    def recession(self, y, predictors):
        signs = self.signs(y)
        return (signs[:, :, None] * predictors)[signs != 0], predictors[:0, 0]


class Multinomial(Classes):
    """The chances are a softmax, in which the first class has the predictor zero."""

    name = "multinomial"

    def parameters(self, columns):
        return [replace(each, name=f"{label}~{each.name}") for label in self.classes[1:] for each in columns]

    def predictors(self, matrix):
        return np.kron(np.eye(len(self.classes) - 1), matrix[:, None, :])

    def offsets(self, offset):
        return np.zeros((len(offset), len(self.classes) - 1))

    def start(self, y, weights):
        shares = self.shares(y, weights)
        return np.log(shares[1:] / shares[0])

    def allows(self, eta):
        return np.isfinite(eta).all(axis=1)

    def mean(self, eta):
        return special.softmax(with_base(eta), axis=1)

    def mean_change(self, eta, direction):
        chances, moves = self.mean(eta), with_base(direction)
        return chances * (moves - (chances * moves).sum(axis=1, keepdims=True))

    def derivatives(self, y, eta):
        chances = self.mean(eta)[:, 1:]
        gradient = chances - np.eye(len(self.classes))[y, 1:]
        curvature = chances[:, :, None] * (np.eye(eta.shape[1]) - chances[:, None, :])
        return gradient, curvature, curvature

    def recession(self, y, predictors):
        every = with_base(predictors)
        leads = every[np.arange(len(y)), y][:, None] - every
        return leads[np.arange(len(self.classes)) != y[:, None]], predictors[:0, 0]


def with_base(values):
    """Return the values with zeros for the base class in front, along axis 1."""
    return np.concatenate([np.zeros_like(values[:, :1]), values], axis=1)

"""Ordered and unordered classes. The response is each row's class number."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.families.base import Family, Margin, OuterHessian, RowDerivatives, RowHessian
from talglm.families.links import FAR, Distribution


@dataclass(frozen=True)
class Classes(Family):
    """A family whose response is a class. In a fitted model, `classes` has their names in order."""

    link: str = field(default="logit", kw_only=True)
    classes: tuple[str, ...] = field(default=(), kw_only=True)
    has_classes: ClassVar[bool] = True

    @property
    def is_canonical(self) -> bool:
        """True, since errors come from the observed information, which is the loss's curvature."""
        return True

    @property
    def can_separate(self) -> bool:
        """True, since a probability reaches 0 or 1 only at infinity."""
        return True

    @property
    def support(self) -> str:
        """The valid responses, in words."""
        return "one of the classes"

    def accepts(self, y: Array) -> Array:
        """Return, for each response, whether it is a class's number."""
        return y >= 0

    def _counts(self, y: Array, weight: Array) -> Array:
        """Return each class's weight. One that these rows lack gets half a row's, to keep a start finite."""
        counts = np.bincount(y.astype(np.intp), weight, len(self.classes))
        return np.where(counts > 0, counts, 0.5 * weight.mean())


@dataclass(frozen=True)
class Ordinal(Classes):
    """Ordered classes: P(y <= j) = F(threshold_j - eta), with F logistic or normal."""

    name = "ordinal"
    links = ("logit", "probit")
    has_intercept = False

    @property
    def n_parameters(self) -> int:
        """The number of thresholds, which lie between the classes."""
        return len(self.classes) - 1

    @property
    def curvature_bound(self) -> float | None:
        """An upper bound on the loss's curvature along each of a row's two thresholds."""
        return 0.25 if self.link == "logit" else 0.5

    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's loss −log(F(u) − F(l)) and its derivatives.

        Here u and l are the thresholds above and below the row's class, less eta. The first class has no l,
        and the last no u. The channels are the thresholds and then eta.
        """
        link = self.link_function
        last = self.n_parameters  # the number of the last class, and of eta's channel
        assert isinstance(link, Distribution)
        number = y.astype(np.intp)
        has_upper = 1.0 * (number < last)
        has_lower = 1.0 * (number > 0)
        upper = link.tails(parameters[np.minimum(number, last - 1)] - eta[0])
        lower = link.tails(parameters[np.maximum(number - 1, 0)] - eta[0])
        # F(u) - F(l) = F(u) (1 - F(l)) gap, where the gap keeps its digits in both tails.
        log_odds = lower.log_p - lower.log_q - upper.log_p + upper.log_q
        log_odds = np.where(has_upper * has_lower > 0, log_odds, -np.inf)
        odds = np.exp(log_odds)
        gap = -np.expm1(log_odds)
        # It is not finite if thresholds are out of order.
        loss = -(has_upper * upper.log_p + has_lower * lower.log_q + np.log(gap))
        # The density at each threshold, over F(u) - F(l).
        up = has_upper * (upper.over_p + odds * upper.over_q) / gap
        down = has_lower * (lower.over_q + odds * lower.over_p) / gap
        # The loss's second derivatives in u and l.
        up_up = up * (up - upper.bend)
        down_down = down * (down + lower.bend)
        up_down = -up * down

        gradient = []
        weights = {(last, last): up_up + down_down + 2 * up_down}
        for j in range(last):
            is_upper = number == j  # the rows for which threshold j is u
            is_lower = number == j + 1
            gradient.append(is_lower * down - is_upper * up)
            weights[j, j] = is_upper * up_up + is_lower * down_down
            weights[j, last] = -(weights[j, j] + (is_upper | is_lower) * up_down)
            if j + 1 < last:
                weights[j, j + 1] = is_lower * up_down
        return RowDerivatives(loss, [*gradient, up - down], weights, weights)

    def start(self, y: Array, weight: Array) -> Array:
        """Return the thresholds that give the classes their shares, and then an eta of zero."""
        counts = self._counts(y, weight)
        return np.append(self.link_function.eta(np.cumsum(counts)[:-1] / counts.sum()), 0.0)

    def mean(self, eta: Array, parameters: Array) -> Array:
        """Return the probabilities, of shape (classes, rows)."""
        return np.diff(self.link_function.mean(parameters[:, None] - eta), axis=0, prepend=0, append=1)

    def margins(self, y: Array) -> Iterator[Margin]:
        """Yield how far eta is below the threshold above its class, and then above the one below."""
        last = self.n_parameters
        for sign, threshold in ((1.0, y), (-1.0, y - 1)):
            exists = (threshold >= 0) & (threshold < last)
            by_threshold = {j: sign * (threshold == j) for j in range(last)}
            yield Margin({**by_threshold, last: -sign * exists}, exists)


@dataclass(frozen=True)
class Multinomial(Classes):
    """Unordered classes: a softmax with one linear predictor for each class after the first."""

    name = "multinomial"
    links = ("logit",)

    @property
    def n_predictors(self) -> int:
        """The number of classes after the first, whose own predictor is zero."""
        return len(self.classes) - 1

    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's loss −log p_y, its gradient p − 1_y, and its curvature diag(p) − p p'."""
        log_p = special.log_softmax(_with_first_class(eta), axis=0)
        p = np.exp(np.maximum(log_p[1:], -FAR))
        loss = -log_p[y.astype(np.intp), np.arange(len(y))]
        gradient = [p[a] - (y == a + 1) for a in range(self.n_predictors)]
        weights = OuterHessian(p * (1 - p), p, p)
        return RowDerivatives(loss, gradient, weights, weights)

    def start(self, y: Array, weight: Array) -> Array:
        """Return the log odds of each class against the first."""
        counts = self._counts(y, weight)
        return np.asarray(np.log(counts[1:] / counts[0]))

    def mean(self, eta: Array, parameters: Array) -> Array:
        """Return the probabilities, of shape (classes, rows)."""
        return np.asarray(special.softmax(_with_first_class(eta), axis=0))

    # There is a margin for each class: how far the row's own class leads it. Written out as `margins`, they
    # would cost the cube of the number of classes.

    def growth(self, y: Array, channels: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield, for each class, how much more the row's own class gains, and the rows of other classes."""
        by_class = np.vstack([np.zeros(len(y)), *channels])
        own = by_class[y.astype(np.intp), np.arange(len(y))]
        return ((own - change, y != rival) for rival, change in enumerate(by_class))

    def outer(self, y: Array, weights: Iterable[Array | float]) -> RowHessian:
        """Return each row's Σ w (e_own − e_rival)(e_own − e_rival)', over its rival classes."""
        is_own = y == np.arange(len(self.classes))[:, None]
        of_rivals = np.array([~own * weight for own, weight in zip(is_own, weights, strict=False)])
        diagonal = is_own * of_rivals.sum(axis=0) + of_rivals
        return OuterHessian(diagonal[1:], 2.0 * is_own[1:], of_rivals[1:])  # the first class has no channel


def _with_first_class(eta: Array) -> Array:
    """Return the predictors of all classes, of shape (classes, rows). The first class's is zero."""
    return np.vstack([np.zeros_like(eta[:1]), eta])

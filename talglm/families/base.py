"""What the rest of talglm asks of a family.

A row's loss depends on a few numbers, its *channels*: first its *ancillary* parameters (ordinal
thresholds, the log of a negative binomial's theta), then its linear predictors. A family gives the
derivatives by channel, and knows nothing of the design that the predictors come from.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple, Self

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError, check_choice, listing
from talglm.families.links import LINKS, Link

RowHessian = Mapping[tuple[int, int], Array]
"""Each row's second derivatives, by pairs of channels (a <= b). Pairs that are left out are zero."""

_ROWS_PER_COUNT = 8  # with fewer, a table of the counts saves little
# What to write in place of other tools' links. An entry must go if talglm gains a link of that name.
_FOREIGN_LINKS = {
    "1/mu^2": "Write 'inverse-squared'.",
    "inverse_power": "Write 'inverse'.",
    "loglog": "Fit the failures with 'cloglog', and change the signs of the coefficients.",
}


@dataclass(frozen=True, eq=False)
class OuterHessian(RowHessian):
    """Each row's second derivatives, in a form that grows with the channels and not with their pairs.

    Off the diagonal, the entry for channels a and b is −(u_a v_b + v_a u_b) / 2.
    """

    diagonal: Array  # channels by rows, as are the others
    u: Array
    v: Array

    def __getitem__(self, pair: tuple[int, int]) -> Array:
        a, b = pair
        u, v = self.u, self.v
        if a == b:
            return np.asarray(self.diagonal[a])
        if u is v:
            return np.asarray(-u[a] * u[b])
        return np.asarray((u[a] * v[b] + v[a] * u[b]) / -2)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return combinations_with_replacement(range(len(self.u)), 2)

    def __len__(self) -> int:
        return len(self.u) * (len(self.u) + 1) // 2

    def total(self, weights: Array) -> Array:
        """Return the weighted sum over the rows, of shape (channels, channels)."""
        matrix = (self.u * weights) @ self.v.T
        matrix = (matrix + matrix.T) / -2
        np.fill_diagonal(matrix, self.diagonal @ weights)
        return np.asarray(matrix)


class RowDerivatives(NamedTuple):
    """Each row's loss and derivatives, for unit weight."""

    loss: Array  # half the unit deviance plus `saturated`; not finite outside the family's domain
    gradient: Sequence[Array]  # one array for each channel
    expected: RowHessian  # Fisher's information: the second derivatives, averaged over the response
    observed: RowHessian  # the second derivatives themselves
    saturated: Array | None = None  # the loss of a perfect fit, where it moves with theta
    saturated_slope: Array | None = None  # in log(theta)


def small_counts(y: Array) -> tuple[Array, Array] | None:
    """Return 0, 1, 2, ... up to the largest count, and each row's place among them.

    A slow function of y can then be evaluated once for each count. Return None unless the rows are many,
    and hold only small whole numbers.
    """
    most = y.max()
    if not 0 <= y.min() <= most < len(y) / _ROWS_PER_COUNT:
        return None
    places = y.astype(np.intp)
    return (np.arange(most + 1), places) if (places == y).all() else None


class Margin(NamedTuple):
    """A linear combination of each row's channels on which its loss depends.

    In a logistic model it is eta for a success and −eta for a failure. There is separation if some change of
    the coefficients makes margins grow in `unbounded` rows, shrinks none there, and moves no other row.
    """

    of: dict[int, Array]  # each row's multiple of each channel
    unbounded: Array  # the rows whose loss falls for ever as the combination grows


class Totals(NamedTuple):
    """The sums over rows that a likelihood needs, beside the deviance."""

    rows: float
    weight: float
    constant: float  # of `Family.constant`


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response, with its link. Subclass one of talglm's own only inside talglm."""

    link: str = field(default="log", kw_only=True)

    name: ClassVar[str]
    # The links that it takes, by their names in links.py.
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse", "inverse-squared", "sqrt")
    has_dispersion: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True  # False where the family's own parameters take its place

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS, _FOREIGN_LINKS)
        if self.link not in self.links:
            raise SpecError(
                f"The {self.name} family does not take the {self.link} link. Choose from: "
                f"{listing(self.links)}."
            )

    @property
    def link_function(self) -> Link:
        """The link itself. The field `link` is its name."""
        return LINKS[self.link]

    @property
    def is_eta_unitless(self) -> bool:
        """Whether a move of one unit means the same in any data, as under a log or logit link."""
        return self.link_function.is_unitless

    @property
    def n_predictors(self) -> int:
        """How many linear predictors a row has."""
        return 1

    @property
    def n_parameters(self) -> int:
        """How many parameters of its own the fit estimates along with the coefficients."""
        return 0

    @property
    def estimates_theta(self) -> bool:
        """Whether its own parameter is a negative binomial's, which is no coefficient."""
        return self.n_parameters > 0 and not self.has_classes

    @property
    def is_canonical(self) -> bool:
        """Whether the information that errors come from is also the loss's curvature."""
        return False

    @property
    def is_log_linear(self) -> bool:
        """Whether these are counts under a log link, where the working weight rises with the mean."""
        return self.is_canonical and self.link == "log"

    @property
    def is_quadratic(self) -> bool:
        """Whether the loss is a sum of squares, so that one Newton step reaches its minimum."""
        return False

    @property
    def can_separate(self) -> bool:
        """Whether a row can be fitted perfectly only as its linear predictor runs off to infinity."""
        return False

    @property
    def curvature_bound(self) -> float | None:
        """An upper bound on the loss's curvature along each margin, if there is one."""
        return None

    @property
    @abstractmethod
    def support(self) -> str:
        """The valid responses, in words."""

    @abstractmethod
    def accepts(self, y: Array) -> Array:
        """Return, for each response, whether the family can give it."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array, parameters: Array) -> RowDerivatives:
        """Return each row's loss, and its first and second derivatives by channel.

        `y` has the shape (rows,) and `eta` the shape (predictors, rows). `parameters` are the family's own.
        """

    @abstractmethod
    def start(self, y: Array, weight: Array) -> Array:
        """Return channels that are near the best fit without predictors, and inside the domain."""

    def mean(self, eta: Array, parameters: Array) -> Array:
        """Return the fitted means, of shape (1, rows), or the probabilities, of shape (classes, rows)."""
        return self.link_function.mean(eta)

    def steepness(self, eta: Array) -> float:
        """Return about the largest relative change of a working weight for a unit change of eta."""
        return 0.0 if self.is_quadratic else self.link_function.steepness(eta)

    def margins(self, y: Array) -> Iterator[Margin]:
        """Yield the margins that reveal separation. By default a zero is fitted ever better as eta falls."""
        yield Margin({self.n_parameters: np.full(len(y), -1.0)}, y == 0)

    def growth(self, y: Array, channels: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Yield how much each margin grows if the channels change by this much, and its `unbounded` rows."""
        for margin in self.margins(y):
            change = sum(multiples * channels[channel] for channel, multiples in margin.of.items())
            yield np.asarray(change), margin.unbounded

    def outer(self, y: Array, weights: Iterable[Array | float]) -> RowHessian:
        """Return each row's Σ w m m', over its margins m with their weights w, by pairs of channels."""
        total: dict[tuple[int, int], Array] = {}
        for margin, weight in zip(self.margins(y), weights, strict=False):
            active = {channel: values for channel, values in sorted(margin.of.items()) if values.any()}
            for a, b in combinations_with_replacement(active, 2):
                total[a, b] = total.get((a, b), 0.0) + weight * active[a] * active[b]
        return total

    def constant(self, y: Array, weight: Array) -> Array:
        """Return each row's part of the log-likelihood that no coefficient changes."""
        return np.zeros(len(y))

    def loglik(self, loss: float, totals: Totals) -> float:
        """Return the log-likelihood from the summed loss, half the deviance, as R's `logLik` does."""
        return totals.constant - loss

    def frozen_at(self, parameters: Array) -> tuple[Self, Array]:
        """Return the family as a fitted model holds it, and those parameters that remain coefficients."""
        return self, parameters

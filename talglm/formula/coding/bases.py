"""The columns of `poly`, `bs`, `ns` and the smooths, from what they have learnt. SciPy makes the splines."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.formula.expressions.signatures import TENSORS, Call

_CUBIC = 3
_ROUNDING = 1e-12  # of a basis's largest curvature at one end


@dataclass(frozen=True)
class Polynomials:
    """R's `poly`: polynomials that are orthonormal over the fit's rows.

    They follow the recurrence βⱼ₊₁ pⱼ₊₁ = (x − αⱼ) pⱼ − βⱼ pⱼ₋₁, from p₀ = 1 / β₀, which is left out.
    """

    alpha: Array  # one for each degree
    beta: Array  # one more

    @property
    def width(self) -> int:
        """The number of columns, which is the degree."""
        return len(self.alpha)

    def __call__(self, x: Array) -> Array:
        """Return the polynomials' values, as an array of columns by rows."""
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.beta[0])]
        for j, alpha in enumerate(self.alpha):
            columns.append(((x - alpha) * columns[-1] - self.beta[j] * columns[-2]) / self.beta[j + 1])
        return np.array(columns[2:])

    def at(self, x: float) -> Array:
        """Return the polynomials' values at one point."""
        beta = self.beta.tolist()
        columns = [0.0, 1 / beta[0]]
        for j, alpha in enumerate(self.alpha.tolist()):
            columns.append(((x - alpha) * columns[-1] - beta[j] * columns[-2]) / beta[j + 1])
        return np.array(columns[2:])


@dataclass(frozen=True)
class Powers:
    """R's `poly(raw=TRUE)`: x, x², and so on up to the power `width`."""

    width: int

    def __call__(self, x: Array) -> Array:
        """Return the powers, as an array of columns by rows."""
        return np.array([x**power for power in range(1, self.width + 1)])

    def at(self, x: float) -> Array:
        """Return the powers at one point."""
        return np.asarray(x ** np.arange(1, self.width + 1))


@dataclass(frozen=True)
class Spline:
    """Columns that are each a polynomial in every interval: between the breaks, and beyond each end.

    An interval's polynomial is in x − b, where b is the nearest break below it, or else the first break.
    """

    breaks: Array
    coefficients: Array  # intervals by powers, from zero, by columns

    @classmethod
    def of(
        cls, breaks: Array, derivative: Callable[[Array, int], Array], degree: int, *, is_natural: bool
    ) -> "Spline":
        """Return the spline whose k-th derivatives at x are `derivative(x, k)`, an array of x by columns.

        Beyond the ends, a natural spline goes on straight, and any other as its last polynomial does.
        """
        powers = range(degree + 1)
        inner = np.stack([derivative(breaks[:-1], power) / math.factorial(power) for power in powers], axis=1)
        # The binomial theorem moves the origin of the last polynomial to the last break.
        length = breaks[-1] - breaks[-2]
        shift = np.array([[math.comb(j, i) * length ** max(j - i, 0) for j in powers] for i in powers])
        coefficients = np.concatenate([inner[:1], inner, [shift @ inner[-1]]])
        if is_natural:
            coefficients[[0, -1], 2:] = 0.0
        return cls(breaks, coefficients)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.coefficients.shape[2])

    def __call__(self, x: Array) -> Array:
        """Return the splines' values by Horner's rule, as an array of columns by rows."""
        interval = np.searchsorted(self.breaks, x, "right")
        distance = x - self.breaks[np.maximum(interval - 1, 0)]
        columns = np.zeros((self.width, len(x)))
        for of_power in self.coefficients.transpose(1, 2, 0)[::-1]:  # each is columns by intervals
            columns *= distance
            columns += of_power.take(interval, axis=1)
        return columns

    def at(self, x: float) -> Array:
        """Return the splines' values at one point."""
        breaks = self._break_list
        interval = bisect_right(breaks, x)
        distance = x - breaks[max(interval - 1, 0)]
        columns: Array = (distance**self._powers).dot(self.coefficients[interval])
        return columns

    @cached_property
    def _break_list(self) -> list[float]:
        """The breaks as a list, in which one point is found more quickly."""
        return list(self.breaks.tolist())

    @cached_property
    def _powers(self) -> Array:
        """The exponents of each polynomial: 0, 1, and so on up to its degree."""
        return np.arange(self.coefficients.shape[1], dtype=float)


@dataclass(frozen=True)
class Tensor:
    """The products of one column from each of several splines, each less its mean over the fit's rows.

    The first margin varies fastest. If there is one mean fewer than products, the first product is a
    constant, and is left out.
    """

    margins: tuple[Spline, ...]
    means: Array  # (columns,)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.means)

    def __call__(self, x: Array) -> Array:
        """Return the columns by rows, at an x of margins by rows."""
        return self.from_margins([margin(values) for margin, values in zip(self.margins, x, strict=True)])

    def at(self, *x: float) -> Array:
        """Return the columns at one point, which has a value for each margin."""
        margins = [margin.at(value)[:, None] for margin, value in zip(self.margins, x, strict=True)]
        return self.from_margins(margins)[:, 0]

    def from_margins(self, margins: Sequence[Array]) -> Array:
        """Return the columns by rows, given each margin's own columns by rows."""
        columns = row_products(margins)[-self.width :]
        columns -= self.means[:, None]
        return columns


def row_products(margins: Sequence[Array]) -> Array:
    """Return each row's Kronecker product of several arrays of columns by rows. The first varies fastest."""
    products, *others = margins
    for margin in others:
        products = (margin[:, None] * products).reshape(len(margin) * len(products), -1)
    return products


Basis = Polynomials | Powers | Spline | Tensor


def basis_of(call: Call, learnt: Mapping[str, list[Any]], *, has_constant: bool = False) -> Basis:
    """Return the basis for a call of `poly`, `bs`, `ns` or a smooth, from what that call has learnt.

    With `has_constant`, an `s` or a `te` keeps the constant that it would leave to the intercept.
    """
    if call.name in TENSORS:
        margins = tuple(map(interpolating, map(np.array, learnt["knots"]), map(np.array, learnt["values"])))
        n_constants = int(has_constant and call.name == "te")
        return Tensor(margins, np.pad(learnt["means"], (n_constants, 0)))
    values = {name: np.array(numbers, float) for name, numbers in learnt.items()}
    options = call.options
    match call.name:
        case "poly" if options["raw"]:
            return Powers(int(options["degree"]))
        case "poly":
            return Polynomials(values["alpha"], values["beta"])
        case "bs":
            return _b_splines(values["knots"], int(options["degree"]), options["intercept"])
        case "ns":
            return _natural_splines(values["knots"], options["intercept"])
    at_knots = values["values"].reshape(len(values["knots"]), -1)
    if has_constant:
        at_knots = np.insert(at_knots, 0, 1.0, axis=1)
    return interpolating(values["knots"], at_knots)


def _b_splines(knots: Array, degree: int, has_intercept: bool, mix: Array | None = None) -> Spline:
    """Return R's `bs`. The first and last knots are the boundary.

    With `mix`, an array of B-splines by columns, return those combinations, which must be natural splines.
    """
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    padded = np.pad(knots, degree, "edge")
    weights = np.eye(len(padded) - degree - 1)
    if not has_intercept:
        weights = weights[:, 1:]
    if mix is not None:
        weights = weights @ mix
    splines = BSpline(padded, weights, degree)
    return Spline.of(np.unique(knots), splines, degree, is_natural=mix is not None)


def _natural_splines(knots: Array, has_intercept: bool) -> Spline:
    """Return R's `ns`: the combinations of B-splines that do not curve at the ends.

    Many bases span those. R's is the one that Householder's QR finds.
    """
    curvatures = _b_splines(knots, _CUBIC, has_intercept).coefficients[[0, -1], 2]  # two ends by B-splines
    # The sign of a rounding error, or of a zero, would turn the QR.
    is_rounding = np.abs(curvatures) < _ROUNDING * np.abs(curvatures).max(axis=1, keepdims=True)
    curvatures[is_rounding] = 0.0
    null_space = np.linalg.qr(curvatures.T + 0.0, "complete").Q[:, 2:]
    return _b_splines(knots, _CUBIC, has_intercept, null_space)


def interpolating(knots: Array, values: Array) -> Spline:
    """Return the natural cubic splines that have these values, an array of knots by columns."""
    from scipy.interpolate import CubicSpline

    return Spline.of(knots, CubicSpline(knots, values, bc_type="natural"), _CUBIC, is_natural=True)

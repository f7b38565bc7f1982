"""The columns of `poly`, `bs`, `ns` and `s`, from what they have learnt. SciPy defines the splines."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.formula.expressions.signatures import Call

_CUBIC = 3
_ROUNDING = 1e-12  # of a basis's largest curvature at one end


@dataclass(frozen=True)
class Polynomials:
    """Orthonormal over the fit's rows: βⱼ₊₁ pⱼ₊₁ = (x − αⱼ) pⱼ − βⱼ pⱼ₋₁ from p₀ = 1 / β₀."""

    alpha: Array
    beta: Array

    @property
    def width(self) -> int:
        return len(self.alpha)

    def __call__(self, x: Array) -> Array:
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.beta[0])]
        for j, alpha in enumerate(self.alpha):
            columns.append(((x - alpha) * columns[-1] - self.beta[j] * columns[-2]) / self.beta[j + 1])
        return np.array(columns[2:])


@dataclass(frozen=True)
class Powers:
    width: int

    def __call__(self, x: Array) -> Array:
        return np.array([x**power for power in range(1, self.width + 1)])


@dataclass(frozen=True)
class Spline:
    """Polynomials between the breaks, and one more beyond each end. Each is about the break nearest below."""

    breaks: Array
    coefficients: Array  # pieces by powers, from zero, by columns

    @classmethod
    def of(
        cls, breaks: Array, derivative: Callable[[Array, int], Array], degree: int, *, is_natural: bool
    ) -> "Spline":
        """Beyond the ends, a natural spline goes on straight, and any other as its last polynomial does."""
        powers = range(degree + 1)
        inner = np.stack([derivative(breaks[:-1], power) / math.factorial(power) for power in powers], axis=1)
        length = breaks[-1] - breaks[-2]
        shift = np.array([[math.comb(j, i) * length ** max(j - i, 0) for j in powers] for i in powers])
        coefficients = np.concatenate([inner[:1], inner, [shift @ inner[-1]]])
        if is_natural:
            coefficients[[0, -1], 2:] = 0.0
        return cls(breaks, coefficients)

    @property
    def width(self) -> int:
        return int(self.coefficients.shape[2])

    def __call__(self, x: Array) -> Array:
        """Columns by rows."""
        piece = np.searchsorted(self.breaks, x, "right")
        distance, columns = x - self.breaks[np.maximum(piece - 1, 0)], np.zeros((self.width, len(x)))
        for of_power in self.coefficients.transpose(1, 2, 0)[::-1]:
            columns *= distance
            columns += of_power.take(piece, axis=1)
        return columns


Basis = Polynomials | Powers | Spline


def basis_of(call: Call, learnt: Mapping[str, list[Any]]) -> Basis:
    values, options = {name: np.array(each, float) for name, each in learnt.items()}, call.options
    match call.name:
        case "poly":
            return (
                Powers(int(options["degree"]))
                if options["raw"]
                else Polynomials(values["alpha"], values["beta"])
            )
        case "bs":
            return _b_splines(values["knots"], int(options["degree"]), options["intercept"])
        case "ns":
            return _natural_splines(values["knots"], options["intercept"])
    return interpolating(values["knots"], values["values"].reshape(len(values["knots"]), -1))


def _b_splines(knots: Array, degree: int, has_intercept: bool, mix: Array | None = None) -> Spline:
    """R's bs, whose first and last knots are the boundary; or, with `mix`, natural combinations of those."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    padded = np.pad(knots, degree, "edge")
    each = np.eye(len(padded) - degree - 1)[:, 1 - has_intercept :]
    splines = BSpline(padded, each if mix is None else each @ mix, degree)
    return Spline.of(np.unique(knots), splines, degree, is_natural=mix is not None)


def _natural_splines(knots: Array, has_intercept: bool) -> Spline:
    """R's ns: the combinations of B-splines that do not curve at the ends, as Householder's QR finds them."""
    ends = _b_splines(knots, _CUBIC, has_intercept).coefficients[[0, -1], 2]
    ends[np.abs(ends) < _ROUNDING * np.abs(ends).max(axis=1, keepdims=True)] = (
        0.0  # its sign would turn the QR
    )
    return _b_splines(knots, _CUBIC, has_intercept, np.linalg.qr(ends.T + 0.0, "complete").Q[:, 2:])


def interpolating(knots: Array, values: Array) -> Spline:
    """The natural cubic splines that have these values, knots by columns."""
    from scipy.interpolate import CubicSpline

    return Spline.of(knots, CubicSpline(knots, values, bc_type="natural"), _CUBIC, is_natural=True)


def by_roughness(knots: Array) -> tuple[Array, Array]:
    """A basis for a smooth without its constant: the values at the knots, and each column's ∫ f''².

    The first column is the straight line. The others are the penalty's eigenvectors, so that it is diagonal.
    With f the values, ∫ f''² = f' D' B⁻¹ D f (Wood, 2017, section 5.3.1). The knots are scaled to span one.
    """
    places = (knots - knots[0]) / (knots[-1] - knots[0])
    gaps = np.diff(places)
    d = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    b = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    _, singular, vectors = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(b), d), full_matrices=False)
    vectors *= np.copysign(1.0, vectors @ np.exp(places))[:, None]  # any rule will do, but LAPACK has none
    return np.column_stack([places, vectors[::-1].T]), np.append(0.0, singular[::-1] ** 2)

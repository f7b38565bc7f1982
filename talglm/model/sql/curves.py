"""The sum of a basis's columns times their coefficients, as polynomials in Horner's form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from talglm import limits
from talglm._types import Array
from talglm.formula.coding.bases import Basis, Polynomials, Powers, Spline, Tensor
from talglm.model.sql.arithmetic import Arithmetic
from talglm.model.sql.choices import by_interval
from talglm.model.sql.values import Value, constant


@dataclass(frozen=True)
class Columns:
    """A basis at each row's arguments."""

    basis: Basis
    arguments: Sequence[Value]  # ordinary numbers: one, or one for each margin of a tensor
    arithmetic: Arithmetic

    @cached_property
    def each(self) -> list[Value]:
        """The columns themselves."""
        return [self.times(unit) for unit in np.eye(self.basis.width)]

    def times(self, coefficients: Array) -> Value:
        """Return Σⱼ coefficientⱼ × columnⱼ, which is NULL if an argument is."""
        basis, x = self.basis, self.arguments[0]
        if isinstance(basis, Tensor):
            # Without a mean of its own, the first product is a constant, and is left out.
            widths = [margin.width for margin in basis.margins]
            padded = np.pad(coefficients, (math.prod(widths) - basis.width, 0))
            surface = contracted(self._margins, padded.reshape(widths, order="F"), self.arithmetic)
            return surface - float(basis.means @ coefficients)
        if isinstance(basis, Spline):
            return self._pieces(basis, coefficients)
        if isinstance(basis, Powers):
            return horner(
                [0.0, *coefficients], [self.arithmetic.base_of_powers(x, basis.width)] * basis.width
            )
        # A power of two changes no digit, and keeps the coefficients of a high degree from underflow.
        unit = 2.0 ** round(math.log2(basis.beta[1])) if basis.width > limits.SPLINE_DEGREE else 1.0
        nodes = _nodes(basis)
        distances = [x - node if unit == 1 else (x - node) / unit for node in nodes]
        distances = [self.arithmetic.base_of_powers(each, basis.width) for each in distances]
        newton = _newton_coefficients(basis, nodes, coefficients)
        return horner([float(each * Fraction(unit) ** j) for j, each in enumerate(newton)], distances)

    @cached_property
    def _margins(self) -> list["Columns"]:
        assert isinstance(self.basis, Tensor)
        pairs = zip(self.basis.margins, self.arguments, strict=True)
        return [Columns(margin, [x], self.arithmetic) for margin, x in pairs]

    def _pieces(self, spline: Spline, coefficients: Array) -> Value:
        """Return a CASE with the polynomial of each interval."""
        x = self.arguments[0]
        breaks = spline.breaks.tolist()
        pieces = []
        for origin, by_power in zip([breaks[0], *breaks], spline.coefficients @ coefficients, strict=True):
            by_power = np.trim_zeros(by_power, "b").tolist() or [0.0]
            pieces.append(horner(by_power, [x - origin] * (len(by_power) - 1)))
        # With a repeated knot a spline may jump, so the breaks must be exact.
        return by_interval(x, [x < self.arithmetic.exactly(edge) for edge in breaks], pieces)


def horner(coefficients: Sequence[float], factors: Sequence[Value]) -> Value:
    """Return c₀ + f₀ (c₁ + f₁ (c₂ + …)), for one more coefficient than there are factors."""
    value = constant(float(coefficients[-1]))
    for coefficient, factor in zip(coefficients[-2::-1], factors[::-1], strict=True):
        value = value * factor + float(coefficient)
    return value


def contracted(bases: Sequence[Columns], table: Array, arithmetic: Arithmetic) -> Value:
    """Return Σ table[i, j, …] × (column i of the first basis) × (column j of the second), and so on."""
    *others, last = bases
    if not others:
        return last.times(table)
    inner = [contracted(others, table[..., j], arithmetic) for j in range(len(last.each))]
    return arithmetic.total([*map(arithmetic.times, inner, last.each)])


def _nodes(basis: Polynomials) -> list[float]:
    """Return the roots of the last polynomial, which lie among the data, in Leja's order.

    Each is the furthest from those before it. Newton's form on such nodes keeps its digits at any degree,
    which powers of x do not.
    """
    jacobi = np.diag(basis.alpha - basis.alpha[0]) + np.diag(basis.beta[1:-1], -1)
    waiting = np.linalg.eigvalsh(jacobi).tolist()
    ordered = [max(waiting, key=abs)]
    waiting.remove(ordered[0])
    while waiting:
        log_distances = np.log(np.abs(np.subtract.outer(waiting, ordered)) + np.finfo(float).tiny).sum(axis=1)
        ordered.append(waiting.pop(int(log_distances.argmax())))
    return [float(node + basis.alpha[0]) for node in ordered]


def _newton_coefficients(basis: Polynomials, nodes: Sequence[float], coefficients: Array) -> list[Fraction]:
    """Return exactly the cⱼ for which Σ coefficientⱼ pⱼ(x) = Σ cⱼ Nⱼ(x), where Nⱼ = Π (x − nodeᵢ) for i < j.

    It follows the polynomials' own recurrence, with (x − α) Nⱼ = Nⱼ₊₁ + (nodeⱼ − α) Nⱼ.
    """

    def exact(numbers: Sequence[float] | Array) -> Array:
        return np.array([Fraction(number) for number in numbers], object)

    alpha, beta, centres = exact(basis.alpha), exact(basis.beta), exact([*nodes, 0])
    earlier = total = exact([0] * len(centres))
    latest = exact([1] + [0] * len(nodes)) / beta[0]
    for j, coefficient in enumerate(exact(coefficients)):
        times_distance = np.roll(latest, 1) + (centres - alpha[j]) * latest
        earlier, latest = latest, (times_distance - beta[j] * earlier) / beta[j + 1]
        total = total + coefficient * latest
    return list(total)

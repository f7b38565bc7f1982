"""Values that a database computes for each row. They form a graph, in which one may be used many times.

A number is always a double, and NULL stands for NaN too. No value fails the query, whatever the row.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

_ORDINARY_SIZES = (1e-60, 1e60)  # of a constant
_MOST_CHAINED = 50  # operands of one chain of + or AND; a parser counts each as a level, and may stop at 1000


class Reach(IntEnum):
    """How far from 1 a number's size may be."""

    ORDINARY = 0  # a coefficient can multiply it without overflow or underflow
    EXTREME = 1  # it may be any finite double
    INFINITE = 2


@dataclass(frozen=True, eq=False)
class Value:
    """A template of SQL with a value for each name in it; or else a constant, or one of the data's columns.

    Its operators are SQL's own, and suit only numbers that are known to be ordinary. `Arithmetic` has
    operators for any numbers.
    """

    template: str = ""
    operands: Mapping[str, "Value"] = field(default_factory=dict)
    constant: Any = None  # if there is no template and no column; None is NULL
    column: str | None = None
    reach: Reach = Reach.ORDINARY
    if_finite: "Value | None" = None  # a short way to write it with NULL in place of infinity
    is_sealed: bool = False  # no part of it may be computed outside it
    is_subquery: bool = False

    @property
    def is_constant(self) -> bool:
        """Whether it is written out, as a number, a text, a boolean or NULL."""
        return not self.template and self.column is None

    def reaching(self, reach: Reach) -> "Value":
        """Return the same value, with what is known of its size."""
        return replace(self, reach=reach)

    def __add__(self, other: "Value | float") -> "Value":
        if isinstance(other, float) and other <= 0:
            return self - -other if other else self
        return sql("a + b", a=self, b=other)

    def __sub__(self, other: "Value | float") -> "Value":
        if isinstance(other, float) and other <= 0:
            return self + -other if other else self
        return sql("a - b", a=self, b=other)

    def __mul__(self, other: "Value | float") -> "Value":
        return sql("a * b", a=self, b=other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return sql("a / b", a=self, b=other)

    def __neg__(self) -> "Value":
        return sql("-x", x=self)

    def __abs__(self) -> "Value":
        return sql("ABS(x)", x=self)

    def __lt__(self, other: "Value | float") -> "Value":
        return sql("a < b", a=self, b=other)

    def __le__(self, other: "Value | float") -> "Value":
        return sql("a <= b", a=self, b=other)

    def __gt__(self, other: "Value | float") -> "Value":
        return sql("a > b", a=self, b=other)

    def __ge__(self, other: "Value | float") -> "Value":
        return sql("a >= b", a=self, b=other)

    def equals(self, other: Any) -> "Value":
        """Return SQL's `=`. Python's `==` asks whether two values are the same node of the graph."""
        return sql("a = b", a=self, b=other)


NULL = Value()


def constant(value: Any) -> Value:
    """Return a Python value as a constant, and a `Value` as it is. A float is a double, and an int is not."""
    if isinstance(value, Value):
        return value
    if not isinstance(value, float):
        return NULL if value is None else Value(constant=value)
    if math.isnan(value):
        return NULL
    if math.isinf(value):
        return Value(constant=float(value), reach=Reach.INFINITE, if_finite=NULL)
    is_ordinary = value == 0 or _ORDINARY_SIZES[0] < abs(value) < _ORDINARY_SIZES[1]
    return Value(constant=float(value), reach=Reach.ORDINARY if is_ordinary else Reach.EXTREME)


def sql(template: str, **operands: Any) -> Value:
    """Return the template's value, in which each name of a column stands for the operand of that name."""
    values = {name: constant(operand) for name, operand in operands.items()}
    return Value(template, values, reach=_furthest(values.values()))


def sealed(value: Value) -> Value:
    """Return a value whose repeated parts are computed inside it, and so only where it is itself."""
    return replace(sql("x", x=value), is_sealed=True)


def is_present(value: Value) -> Value:
    """Return whether the value is not NULL."""
    return sql("x IS NOT NULL", x=value)


def cases(*branches: tuple[Any, Any], otherwise: Any = NULL, of: Value | None = None) -> Value:
    """Return the result of the first pair whose condition holds, or whose constant equals the value `of`."""
    otherwise = constant(otherwise)
    if not branches:
        return constant(otherwise)
    operands = {} if of is None else {"subject": of}
    words = ["CASE", *operands]
    results = [constant(result) for _, result in branches]
    for number, (condition, _) in enumerate(branches):
        words.append(f"WHEN c{number} THEN r{number}")
        operands |= {f"c{number}": constant(condition), f"r{number}": results[number]}
    if otherwise is not NULL:
        words.append("ELSE otherwise")
        operands["otherwise"] = otherwise
    return Value(" ".join([*words, "END"]), operands, reach=_furthest([*results, otherwise]))


def chained(operator: str, values: Sequence[Value]) -> Value:
    """Return one or more values joined by an associative operator. A long chain is split by brackets."""
    if len(values) > _MOST_CHAINED:
        parts = [values[start : start + _MOST_CHAINED] for start in range(0, len(values), _MOST_CHAINED)]
        return chained(operator, [chained(operator, part) for part in parts])
    if len(values) == 1:
        return values[0]
    operands = {f"v{number}": value for number, value in enumerate(values)}
    return sql(f" {operator} ".join(operands), **operands)


def is_among(value: Value, members: Sequence[Value]) -> Value:
    """Return SQL's `IN`."""
    operands = {f"v{number}": member for number, member in enumerate(members)}
    return sql(f"x IN ({', '.join(operands)})", x=value, **operands)


def _furthest(values: Iterable[Value]) -> Reach:
    return max((value.reach for value in values), default=Reach.ORDINARY)

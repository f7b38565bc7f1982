"""Evaluates expressions on one row of Python values, for which a call of Arrow would cost too much.

An expression becomes nested functions, once. They know only the usual cases, and `evaluator` remains the
definition of the language: a node that meets anything else hands its row to that.
"""

import ast
import math
import operator
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from talglm.formula.expressions import bands
from talglm.formula.expressions.arithmetic import OPERATORS, arithmetic_of
from talglm.formula.expressions.comparison import ON_VALUES, iso_time
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, is_none, members_of
from talglm.formula.expressions.levels import UNSEEN, Levels, label
from talglm.formula.expressions.parsing import column_of, function_of, literal, unparse
from talglm.formula.expressions.signatures import DATE_PARTS, Call, call_of

Row = Mapping[str, Any]
"""One row's values by column: a finite number, text, a date or a time; or None if the value is missing."""

Reader = Callable[[Row], Any]
"""Gives an expression's value in a row, or None if it has none."""

_EXACT_INTEGER = 2**53  # from here on, an integer is not the same as its float
# Python's own operators are ten times as quick as NumPy's on one value. These never fail, and round alike.
_ON_FLOATS: dict[type[ast.AST], Callable[..., Any]] = {
    **OPERATORS,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
}
# These calls compare their operands, or pass them on in their own type.
_TELL_FLOAT32 = frozenset({"abs", "cut", "factor", "fillna", "hash", "ifelse", "lump", "pmax", "pmin"})
_SETTLED_YEARS = range(1970, 2037)  # in which Arrow's rules for time zones are Python's
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS_PER_DAY = 86_400
_PARTS: dict[str, Callable[[datetime], float]] = {
    "year": lambda time: time.year,
    "quarter": lambda time: (time.month + 2) // 3,
    "month": lambda time: time.month,
    "day": lambda time: time.day,
    "weekday": datetime.weekday,
    "hour": lambda time: time.hour,
    "minute": lambda time: time.minute,
}


class UnusualError(Exception):
    """A value is outside the usual cases, so a more general way must deal with it."""


def reader_of(expression: Expression, narrow: Collection[str] = ()) -> Reader:
    """Return the function that gives the expression's value in a row, as `evaluate` would.

    The `narrow` columns hold float32 values, which compare as they print. Only Arrow knows how.
    """
    return _Compiler(expression, frozenset(narrow)).reader(expression.tree)


def is_arithmetic(node: ast.expr) -> bool:
    """Return whether a node makes a float64 of its operands, and so cannot tell a float32 from that."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.BinOp)
    return function_of(node) not in _TELL_FLOAT32


def as_batch(row: Row, columns: tuple[str, ...], narrow: Collection[str]) -> pa.RecordBatch:
    """Return some columns of a row as a batch. A missing value is unusual, since its type is not known."""
    if not columns or None in map(row.get, columns):
        raise UnusualError
    arrays = [pa.array([row[name]], pa.float32() if name in narrow else None) for name in columns]
    return pa.RecordBatch.from_arrays(arrays, list(columns))


def number(value: Any) -> float:
    """Return a value as a float, if it is exactly one."""
    if isinstance(value, float):
        return value
    if isinstance(value, int) and abs(value) < _EXACT_INTEGER:
        return float(value)
    raise UnusualError


def _truth(value: Any) -> bool | None:
    return None if value is None else number(value) != 0


def _compared(op: type, left: Any, right: Any) -> bool | None:
    """Compare two texts, two numbers, or a time with the text of one. A missing side gives None."""
    if left is None or right is None:
        return None
    if isinstance(left, str) and isinstance(right, str):
        return bool(ON_VALUES[op](left, right))
    if isinstance(left, date) and isinstance(right, str):
        time, spelt = _as_time(left), iso_time(right)
        if spelt is None or spelt.tzinfo or time.tzinfo:
            raise UnusualError
        return bool(ON_VALUES[op](time, spelt))
    return bool(ON_VALUES[op](number(left), number(right)))


def _kleene(decisive: bool, truths: list[bool | None]) -> bool | None:
    """Return the `or` of the truths if True is `decisive`, and else their `and`. None means unknown."""
    if decisive in truths:
        return decisive
    return None if None in truths else not decisive


@dataclass(frozen=True)
class _Compiler:
    """Makes a function of a row for each node of one expression."""

    expression: Expression
    narrow: frozenset[str]

    def reader(self, node: ast.expr) -> Reader:
        """Return the function that gives a node's value: quickly if it can, and otherwise through Arrow."""
        constant = literal(node)
        if constant is not None or is_none(node):
            return lambda row: constant
        if isinstance(node, ast.Name):
            name = column_of(node)
            return lambda row: row[name]
        part = self.expression.part(node)
        is_usual = is_arithmetic(node) or self.narrow.isdisjoint(part.columns)
        quick = self._quick(node) if is_usual else _unusual

        def read(row: Row) -> Any:
            try:
                return quick(row)
            except UnusualError:
                value = evaluate(part, as_batch(row, part.columns, self.narrow))[0].as_py()
            if isinstance(value, float) and not math.isfinite(value):
                raise UnusualError  # so the node above asks Arrow too, which knows what becomes of NaN
            return value

        return read

    def _quick(self, node: ast.expr) -> Reader:
        """Return the function of an operator or a call, for the usual cases."""
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return self._of(node.operand, lambda value: not _truth(value))
            case ast.UnaryOp():
                return self._arithmetic(OPERATORS[type(node.op)], [node.operand])
            case ast.BinOp():
                return self._arithmetic(_ON_FLOATS[type(node.op)], [node.left, node.right])
            case ast.BoolOp():
                operands = [*map(self.reader, node.values)]
                is_or = isinstance(node.op, ast.Or)
                return lambda row: _kleene(is_or, [_truth(read(row)) for read in operands])
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
                return self._of(node.left, _test_of_members(node, isinstance(op, ast.In)))
            case ast.Compare():
                return self._comparison(node)
        assert isinstance(node, ast.Call)
        return self._call(call_of(node), self.expression.learnt.get(unparse(node), {}))

    def _call(self, call: Call, learnt: Mapping[str, list[Any]]) -> Reader:
        """Return the function of a call."""
        x = call.operands[0]
        match call.name:
            case "I":
                return self.reader(x)
            case "is.na":
                read = self.reader(x)
                return lambda row: read(row) is None
            case "ifelse" | "fillna":
                return self._choice(call)
            case "hash":
                return _unusual
            case "cut":
                return self._of(x, _band_finder(call.options, learnt))
            case "lump":
                return self._of(x, _lumper(learnt["levels"]))
            case "factor":
                return self._of(x, _relabeller(call.options))
            case "days":
                return self._of(x, _days)
        if call.name in DATE_PARTS:
            return self._of(x, _part_reader(call.name, *learnt.get("zone", ())))
        return self._arithmetic(*arithmetic_of(call, learnt))

    def _of(self, operand: ast.expr, function: Callable[[Any], Any]) -> Reader:
        """Return a function of one operand, which is missing where that is."""
        read = self.reader(operand)

        def applied(row: Row) -> Any:
            value = read(row)
            return None if value is None else function(value)

        return applied

    def _arithmetic(self, function: Callable[..., Any], operands: list[ast.expr]) -> Reader:
        """Return a function of numbers, which is missing where any is. Its usual result is finite."""
        readers = [*map(self.reader, operands)]

        def applied(row: Row) -> float | None:
            values = []
            for read in readers:
                value = read(row)
                if value is None:
                    return None
                values.append(number(value))
            result = float(function(*values))
            if not math.isfinite(result):
                raise UnusualError
            return result

        return applied

    def _comparison(self, node: ast.Compare) -> Reader:
        """Return the function of a < b, or of a < b < c, which is a < b and b < c."""
        ops = [*map(type, node.ops)]
        readers = [*map(self.reader, (node.left, *node.comparators))]

        def compared(row: Row) -> bool | None:
            sides = [read(row) for read in readers]
            return _kleene(False, [*map(_compared, ops, sides, sides[1:])])

        return compared

    def _choice(self, call: Call) -> Reader:
        """Return the function of `ifelse` or `fillna`. Only the operand that it chooses is evaluated."""
        first, *others = map(self.reader, call.operands)

        def filled(row: Row) -> Any:
            value = first(row)
            return others[0](row) if value is None else value

        def chosen(row: Row) -> Any:
            yes, no = others
            holds = _truth(first(row))
            if holds is None:
                return None
            return yes(row) if holds else no(row)

        return filled if call.name == "fillna" else chosen


def _unusual(row: Row) -> Any:
    raise UnusualError


def _test_of_members(node: ast.Compare, is_wanted: bool) -> Callable[[Any], bool]:
    """Return the test of `in` if a member `is_wanted`, or else of `not in`."""
    members = {literal(member) for member in members_of(node)}
    kinds = {isinstance(member, str) for member in members}

    def test(value: Any) -> bool:
        is_text = isinstance(value, str)
        if kinds != {is_text}:
            raise UnusualError
        return ((value if is_text else number(value)) in members) == is_wanted

    return test


def _band_finder(options: Mapping[str, Any], learnt: Mapping[str, list[Any]]) -> Callable[[Any], Any]:
    """Return the function of `cut`. It looks up what `cut` gives on each break, and just beside each."""
    edges = np.array(bands.breaks_of(options, learnt), float)
    beside = np.append(np.nextafter(edges, -np.inf), np.nextafter(edges[-1], np.inf))
    on_edge = bands.cut(pa.array(edges), options, learnt).to_pylist()
    below_edge = bands.cut(pa.array(beside), options, learnt).to_pylist()
    breaks = edges.tolist()

    def band(value: Any) -> Any:
        x = number(value)
        place = bisect_left(breaks, x)
        is_on_edge = place < len(breaks) and breaks[place] == x
        return on_edge[place] if is_on_edge else below_edge[place]

    return band


def _lumper(common: list[Any]) -> Callable[[Any], str]:
    """Return the function of `lump`, given the levels that were common in the fit."""
    if not common:
        return lambda value: bands.OTHER
    levels = Levels.of(common)

    def lumped(value: Any) -> str:
        place = levels.number_of(value)
        return bands.OTHER if place == UNSEEN else label(common[place])

    return lumped


def _relabeller(options: Mapping[str, Any]) -> Callable[[Any], Any]:
    """Return the function of factor(x, levels, labels), for a value that is plainly one of the levels."""
    levels = listed(options["levels"])
    labels = dict(zip(levels, listed(options["labels"] or levels), strict=True))

    def relabelled(value: Any) -> Any:
        if value not in labels:
            raise UnusualError
        return labels[value]

    return relabelled


def _days(value: Any) -> float:
    """Return the days since 1970. A time without a zone counts as one in UTC."""
    time = _as_time(value)
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH).total_seconds() / _SECONDS_PER_DAY


def _part_reader(name: str, zone: str = "") -> Callable[[Any], float]:
    """Return the function of a part of a date. A time that has a zone is read in the fit's `zone`."""
    clock = pa.scalar(0, pa.timestamp("s", zone)).as_py().tzinfo if zone else None

    def read(value: Any) -> float:
        time = _as_time(value)
        if time.tzinfo:
            if clock is None or time.year not in _SETTLED_YEARS:
                raise UnusualError
            time = time.astimezone(clock)
        return float(_PARTS[name](time))

    return read


def _as_time(value: Any) -> datetime:
    """Return a time as it is, and a date as its midnight."""
    if isinstance(value, datetime):
        return value
    if not isinstance(value, date):
        raise UnusualError
    return datetime(value.year, value.month, value.day)

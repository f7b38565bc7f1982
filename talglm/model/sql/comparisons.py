"""Compares values as the evaluator does: a constant is read as a value of the type that it meets."""

import ast
import uuid
from collections.abc import Sequence
from typing import Any

from talglm.formula.expressions.comparison import as_stored, iso_time
from talglm.formula.expressions.values import TIME_TEXT, is_time, is_uuid
from talglm.model.sql.arithmetic import Arithmetic
from talglm.model.sql.operands import Operand
from talglm.model.sql.times import microseconds_of
from talglm.model.sql.values import NULL, Value, cases, chained, constant, is_among, is_present, sql

_OPERATORS = {ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_LARGEST_WHOLE = 2**64


def is_whole(number: float) -> bool:
    """Return whether the number can be written as an integer."""
    return abs(number) < _LARGEST_WHOLE and number == int(number)


def compared(op: ast.cmpop, left: Operand, right: Operand, arithmetic: Arithmetic) -> Value:
    """Return one comparison. Text is in the order of its characters' codes, whatever the collation."""
    if right.value.is_constant:
        a, b = beside_constant(left, right.value.constant, arithmetic)
    elif left.value.is_constant:
        b, a = beside_constant(right, left.value.constant, arithmetic)
    else:
        a, b = _alike(left, right, arithmetic)
    is_as_text = left.is_text and (a is left.value or isinstance(a.constant, str))
    if is_as_text and not isinstance(op, ast.Eq | ast.NotEq):
        a = sql(arithmetic.dialect.in_code_order, x=a)
    return sql(f"a {_OPERATORS[type(op)]} b", a=a, b=b)


def is_member(operand: Operand, members: Sequence[Any], arithmetic: Arithmetic) -> Value:
    """Return whether the operand equals any of some Python values."""
    if not members:
        return cases((is_present(operand.value), False))
    # An integer is compared as it is with whole numbers, and as a double with fractions.
    by_form: dict[str, tuple[Value, list[Value]]] = {}
    for member in members:
        left, right = beside_constant(operand, member, arithmetic)
        by_form.setdefault(left.template, (left, []))[1].append(right)
    return chained("OR", [is_among(left, rights) for left, rights in by_form.values()])


def beside_constant(operand: Operand, value: Any, arithmetic: Arithmetic) -> tuple[Value, Value]:
    """Return an operand and a Python value, in a form in which SQL compares them rightly."""
    kind = operand.type
    if value is None:
        return operand.number, NULL
    if isinstance(value, str):
        if is_time(kind) or (kind == TIME_TEXT and iso_time(value)):
            time = operand.time(arithmetic.dialect)
            return time.microseconds(), constant(*microseconds_of([value], time.zone))
        return operand.value, constant(str(uuid.UUID(value)) if is_uuid(kind) else value)
    if operand.is_float:
        return operand.number, arithmetic.exactly(as_stored(float(value), kind))
    if is_whole(value):
        return operand.as_stored, constant(int(value))
    return operand.number, arithmetic.exactly(value)


def _alike(left: Operand, right: Operand, arithmetic: Arithmetic) -> tuple[Value, Value]:
    """Return two operands that vary by row, in a form in which SQL compares them rightly."""
    if is_time(left.type) or is_time(right.type) or left.type == right.type == TIME_TEXT:
        a, b = left.time(arithmetic.dialect), right.time(arithmetic.dialect)
        if not (a.zone and b.zone):  # a date is midnight in the other's zone
            a, b = a.on_the_clock(), b.on_the_clock()
        return a.microseconds(), b.microseconds()
    if left.is_float or right.is_float:
        return left.number, right.number
    return left.as_stored, right.as_stored

"""Evaluates expressions on Arrow columns. Null and NaN both mean missing, and spread as in SQL."""

import ast
from datetime import datetime
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.expression import Expression, column_of, function_of, literal

COMPARISONS: dict[type[ast.AST], str] = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def evaluate(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """One value for each row of the batch."""
    if expression.column is not None:
        return batch.column(expression.column)
    with np.errstate(all="ignore"):
        try:
            value = _value(expression.tree, batch)
        except (_MismatchError, pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            raise SpecError(f"Cannot evaluate {expression}: {error}") from None
    return pa.repeat(value, batch.num_rows) if isinstance(value, pa.Scalar) else value


def as_numbers(value: Any) -> Array:
    """An Arrow array or scalar as float64, with NaN for null. It may share the array's memory."""
    if isinstance(value, pa.Scalar):
        value = pa.array([value.as_py()], value.type)
    if value.type != pa.float64():
        value = _decoded(value).cast(pa.float64(), safe=False)
    return np.asarray(value.to_numpy(zero_copy_only=False))


def as_time(text: str, like: pa.DataType) -> pd.Timestamp:
    """ISO text as a time. Without a zone of its own, it is read in the column's zone."""
    try:
        time = pd.Timestamp(datetime.fromisoformat(text))
    except ValueError:
        raise _MismatchError(f"{text!r} is not an ISO date or time, such as '2024-01-31 08:00'.") from None
    zone = getattr(like, "tz", None)
    if time.tz is not None and zone is None:
        raise _MismatchError(f"{text!r} has a time zone, but the column has none.")
    return time.tz_convert(zone) if time.tz else time.tz_localize(zone, True, "shift_forward")


class _MismatchError(ValueError):
    """An operation met a value of the wrong type."""


def _value(node: ast.expr, batch: pa.RecordBatch) -> Any:
    match node:
        case ast.Name():
            return batch.column(column_of(node))
        case ast.Constant() | ast.UnaryOp() if (value := literal(node)) is not None:
            too_large = isinstance(value, int) and not -(2**63) <= value < 2**63
            return pa.scalar(float(value) if too_large else value)
        case ast.UnaryOp(op=ast.Not()):
            return pc.invert(_truth(_value(node.operand, batch)))
        case ast.UnaryOp():
            return _apply(_OPERATORS[type(node.op)], [node.operand], batch)
        case ast.BinOp():
            return _apply(_OPERATORS[type(node.op)], [node.left, node.right], batch)
        case ast.BoolOp():
            combine = pc.and_kleene if isinstance(node.op, ast.And) else pc.or_kleene
            return reduce(combine, (_truth(_value(operand, batch)) for operand in node.values))
        case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[members]):
            items = members.elts if isinstance(members, ast.List | ast.Tuple) else [members]
            found = _member(_value(node.left, batch), [_value(item, batch) for item in items])
            return found if isinstance(op, ast.In) else pc.invert(found)
        case ast.Compare():
            sides = [_value(side, batch) for side in (node.left, *node.comparators)]
            names = (COMPARISONS[type(op)] for op in node.ops)
            return reduce(pc.and_kleene, map(_compare, names, sides, sides[1:]))
    assert isinstance(node, ast.Call)
    return _call(function_of(node), node.args, batch)


def _call(name: str, arguments: list[ast.expr], batch: pa.RecordBatch) -> Any:
    if name == "I":
        return _value(arguments[0], batch)
    if name == "days":
        time = _decoded(_value(arguments[0], batch))
        if not (is_time(time.type) or is_text(time.type)):
            raise _MismatchError("days() takes a date or a timestamp.")
        microseconds = time.cast(pa.timestamp("us", getattr(time.type, "tz", None)), safe=False)
        return pc.divide(microseconds.cast(pa.int64()).cast(pa.float64(), safe=False), 86_400e6)
    if name == "clip":
        bounds = [
            ast.Constant(default) if getattr(bound, "value", True) is None else bound
            for bound, default in zip(arguments[1:], (-np.inf, np.inf), strict=True)
        ]
        arguments = [arguments[0], *bounds]
    return _apply(getattr(np, name), arguments, batch)


def _apply(function: Any, operands: list[ast.expr], batch: pa.RecordBatch) -> Any:
    values = [_decoded(_value(operand, batch)) for operand in operands]
    for operand, value in zip(operands, values, strict=True):
        if is_time(value.type):
            name = ast.unparse(operand)
            raise _MismatchError(f"{name} is a date or time. Write days({name}) for days since 1970.")
        if is_text(value.type):
            raise _MismatchError(f"{ast.unparse(operand)} is text, where a number is needed.")
    result = pa.array(function(*map(as_numbers, values)))
    return result[0] if all(isinstance(value, pa.Scalar) for value in values) else result


def _decoded(value: Any) -> Any:
    return value.dictionary_decode() if isinstance(value, pa.DictionaryArray) else value


def _known(value: Any) -> Any:
    """The value with NaN as null, so that a comparison with it is missing and not false."""
    value = _decoded(value)
    if pa.types.is_boolean(value.type):
        return value.cast(pa.int8())
    return pc.if_else(pc.is_nan(value), None, value) if pa.types.is_floating(value.type) else value


def _truth(value: Any) -> Any:
    return value if pa.types.is_boolean(value.type) else _compare("not_equal", value, pa.scalar(0))


def truth(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """Where a condition holds: true, false, or null if that is unknown."""
    value = _decoded(evaluate(expression, batch))
    if is_text(value.type) or is_time(value.type):
        raise SpecError(f"{expression} is not a condition. Compare it with a value.")
    return _truth(value)


def _alike(value: Any, other: Any) -> Any:
    """The value in a type that Arrow compares exactly with the other's."""
    if is_time(other.type) and is_text(value.type) and isinstance(value, pa.Scalar):
        return pa.scalar(as_time(value.as_py(), other.type))
    if pa.types.is_date(value.type):
        return value.cast(pa.timestamp("s"))
    kinds = (value.type, other.type)
    if any(map(is_time, kinds)) or any(map(is_text, kinds)):
        return value
    is_inexact = any(map(pa.types.is_floating, kinds)) or pa.uint64() in kinds
    return value.cast(pa.float64(), safe=False) if is_inexact else value


def _matched(left: Any, right: Any) -> tuple[Any, Any]:
    left, right = _alike(left, right), _alike(right, left)
    if (is_text(left.type), is_time(left.type)) != (is_text(right.type), is_time(right.type)):
        raise _MismatchError(
            f"it compares {_in_words(left)} with {_in_words(right)}. Put quotes round text and dates only."
        )
    return left, right


def _in_words(value: Any) -> str:
    return "text" if is_text(value.type) else "a date or time" if is_time(value.type) else "a number"


def _compare(name: str, left: Any, right: Any) -> Any:
    if isinstance(left, pa.DictionaryArray) and isinstance(right, pa.Scalar):
        return _compare(name, left.dictionary, right).take(left.indices)
    return pc.call_function(name, list(_matched(_known(left), _known(right))))


def _member(value: Any, items: list[pa.Scalar]) -> Any:
    if isinstance(value, pa.DictionaryArray):
        return _member(value.dictionary, items).take(value.indices)
    value = _known(value)
    if len({item.type for item in items}) == 1 and items[0].type == value.type:
        return pc.if_else(pc.is_valid(value), pc.is_in(value, pa.array(items, value.type)), None)
    nothing = pc.if_else(pc.is_valid(value), False, None)
    return reduce(pc.or_kleene, (_compare("equal", value, item) for item in items), nothing)

"""Evaluates expressions on Arrow columns. Null and NaN both mean missing, and spread as in SQL."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.expressions import bands, functions
from talglm.formula.expressions.arithmetic import OPERATORS, arithmetic_of
from talglm.formula.expressions.comparison import MOST_DIGITS, compare, member
from talglm.formula.expressions.expression import Expression, Learnt, is_none, members_of
from talglm.formula.expressions.parsing import column_of, literal, unparse
from talglm.formula.expressions.signatures import DATE_PARTS, Call, call_of
from talglm.formula.expressions.values import MismatchError, as_numbers, computable, decoded, is_text, is_time

# Arrow's own versions of the functions that change only a sign.
_SIGNS = {np.positive: lambda column: column, np.negative: pc.negate, np.abs: pc.abs}
_CHOICES = ("pmin", "pmax", "fillna", "ifelse")
_FACTORS = ("cut", "lump", "factor")
_ARROW_ERRORS = (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError)


def evaluate(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """Return the expression's value in each row.

    For a basis, it is that of its argument. A tensor's is the sum of its arguments, and so is missing where
    any of those is.
    """
    if expression.column is not None:
        return computable(batch.column(expression.column))
    with np.errstate(all="ignore"):
        try:
            value = _Evaluator(batch, expression.learnt).value(expression.tree)
        except (MismatchError, UnicodeError, *_ARROW_ERRORS) as error:
            raise SpecError(f"Cannot evaluate {expression.as_typed}: {error}") from None
    return pa.repeat(value, batch.num_rows) if isinstance(value, pa.Scalar) else computable(value)


def truth(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """Return whether a condition holds in each row, or null if that is unknown. Any number but 0 is true."""
    value = decoded(evaluate(expression, batch))
    if is_text(value.type) or is_time(value.type):
        raise SpecError(f"{expression.as_typed} is not a condition. Compare it with a value.")
    return _truth(value)


def _truth(value: Any) -> Any:
    return value if pa.types.is_boolean(value.type) else compare(ast.NotEq, value, pa.scalar(0))


def _scalar(value: str | float) -> pa.Scalar:
    """Return a literal as an Arrow scalar. An integer too long for int64 stays exact, as a decimal."""
    if not isinstance(value, int) or -(2**63) <= value < 2**63:
        return pa.scalar(value)
    return pa.scalar(Decimal(value) if abs(value) < 10**MOST_DIGITS else float(value))


@dataclass(frozen=True)
class _Evaluator:
    """Evaluates the nodes of one expression on one batch."""

    batch: pa.RecordBatch
    learnt: Learnt
    # By its first operand, whether each choice is of float32. Asked anew, nested ones would take 2ⁿ steps.
    _is_narrow: dict[ast.expr, bool] = field(default_factory=dict)

    def value(self, node: ast.expr) -> Any:
        """Return the node's values as an array, or as a scalar if no column is involved."""
        constant = literal(node)
        if constant is not None:
            return _scalar(constant)
        match node:
            case ast.Name():
                return self.batch.column(column_of(node))
            case ast.UnaryOp(op=ast.Not()):
                return pc.invert(_truth(self.value(node.operand)))
            case ast.UnaryOp():
                return self._apply(OPERATORS[type(node.op)], node.operand)
            case ast.BinOp():
                return self._apply(OPERATORS[type(node.op)], node.left, node.right)
            case ast.BoolOp():
                combine = pc.and_kleene if isinstance(node.op, ast.And) else pc.or_kleene
                return reduce(combine, (_truth(self.value(operand)) for operand in node.values))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
                is_member = member(self.value(node.left), [*map(self.value, members_of(node))])
                return is_member if isinstance(op, ast.In) else pc.invert(is_member)
            case ast.Compare():  # a < b < c is a < b and b < c
                sides = [*map(self.value, (node.left, *node.comparators))]
                return reduce(pc.and_kleene, map(compare, map(type, node.ops), sides, sides[1:]))
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _array(self, node: ast.expr) -> pa.Array:
        """Return the node's value in every row, even if it is a constant or None."""
        value = pa.scalar(None) if is_none(node) else self.value(node)
        return pa.repeat(value, self.batch.num_rows) if isinstance(value, pa.Scalar) else value

    def _call(self, node: ast.Call) -> Any:
        """Return the value of any call."""
        call = call_of(node)
        x = call.operands[0]
        # Before anything is learnt, expressions are tried on no rows, for their types.
        learnt = self.learnt.get(unparse(node), {}) if call.learns else {}
        assert learnt or call.name in DATE_PARTS or not (call.learns and self.batch.num_rows)
        if call.name == "I":
            return self.value(x)
        if call.name == "is.na":
            return pc.is_null(decoded(self._array(x)), nan_is_null=True)
        if call.name == "hash":
            return functions.hashed([*map(self._array, call.operands)])
        if call.name == "days" or call.name in DATE_PARTS:
            return functions.of_time(call.name, self._array(x), *learnt.get("zone", ()))
        if call.name in _CHOICES:
            return self._choice(call)
        if call.name in _FACTORS:
            return self._factor(call, learnt)
        return self._arithmetic(call, learnt)

    def _choice(self, call: Call) -> Any:
        """Return the value of a call that takes each row's value from one of its operands."""
        choices = call.operands
        if call.name == "ifelse":
            test, *choices = call.operands
            result = functions.chosen(_truth(self._array(test)), *map(self._array, choices))
        elif call.name == "fillna":
            result = functions.filled(*map(self._array, choices))
        else:
            result = self._arithmetic(call, {})
        if result.type != pa.float64():
            return result
        if choices[0] not in self._is_narrow:
            self._is_narrow[choices[0]] = self._are_float32(choices)
        # As a float32, its 0.3 still equals 0.3.
        return result.cast(pa.float32()) if self._is_narrow[choices[0]] else result

    def _are_float32(self, choices: list[ast.expr]) -> bool:
        """Return whether the choices are float32 columns, and constants that a float32 prints unchanged."""
        on_no_rows = replace(self, batch=self.batch[:0])
        values = [on_no_rows.value(choice) for choice in choices if not is_none(choice)]
        if {value.type for value in values if not isinstance(value, pa.Scalar)} != {pa.float32()}:
            return False
        constants = (as_numbers(value)[0] for value in values if isinstance(value, pa.Scalar))
        return all(float(str(np.float32(constant))) == constant for constant in constants)

    def _factor(self, call: Call, learnt: Mapping[str, list[Any]]) -> pa.Array:
        """Return the value of a call of `cut`, `lump` or `factor`."""
        x = call.operands[0]
        values = self._array(x)
        if call.name == "cut":
            return bands.cut(_numeric(x, values), call.options, learnt)
        if call.name == "lump":
            return bands.lumped(computable(values), learnt)
        return bands.declared(values, call.options)

    def _arithmetic(self, call: Call, learnt: Mapping[str, list[Any]]) -> Any:
        """Return the value of a call that makes a number from numbers."""
        if call.name == "as.numeric":
            kind = self.value(call.operands[0]).type
            if pa.types.is_dictionary(kind) or is_text(kind):
                raise MismatchError("R would give the numbers of the levels. Store the values as numbers.")
        function, operands = arithmetic_of(call, learnt)
        return self._apply(function, *operands)

    def _apply(self, function: Any, *operands: ast.expr) -> Any:
        """Apply a NumPy function to the operands' values, as float64.

        Null stays null, and so can be told from the NaN that a value outside the function's domain gives.
        """
        values = [_numeric(operand, self.value(operand)) for operand in operands]
        if function in _SIGNS and (pa.types.is_decimal(values[0].type) or values[0].type == pa.float32()):
            return _SIGNS[function](values[0])  # in its own type, so that abs(x) <= 0.3 holds for -0.3
        arrays = [value for value in values if not isinstance(value, pa.Scalar)]
        nulls = [np.asarray(array.is_null()) for array in arrays if array.null_count]
        if function in (np.mod, np.floor_divide) and _is_whole_division(*values):
            numbers = _whole_division(function, *values)
        else:
            numbers = function(*map(as_numbers, values))
        result = pa.array(numbers, mask=reduce(np.logical_or, nulls) if nulls else None)
        return result if arrays else result[0]


def _numeric(node: ast.expr, value: Any) -> Any:
    """Return the node's value without a dictionary. Refuse it if it is a time or text."""
    value = decoded(value)
    if is_time(value.type):
        name = ast.unparse(node)
        raise MismatchError(f"{name} is a date or time. Write days({name}) for days since 1970.")
    if is_text(value.type):
        raise MismatchError(f"{ast.unparse(node)} is text, where a number is needed.")
    return value


def _is_whole_division(left: Any, right: Any) -> bool:
    """Return whether this divides a column of 64-bit integers by a positive whole number.

    Identifiers may have more digits than a float keeps, and `id % 5` depends on the last.
    """
    is_count = isinstance(right, pa.Int64Scalar) and (right.as_py() or 0) > 0
    return is_count and left.type in (pa.int64(), pa.uint64()) and not isinstance(left, pa.Scalar)


def _whole_division(function: np.ufunc, left: pa.Array, right: pa.Scalar) -> Array:
    return np.asarray(function(left.fill_null(0).to_numpy(), right.as_py()), float)

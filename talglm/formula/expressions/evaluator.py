"""Evaluates expressions on Arrow columns. Null and NaN both mean missing, and spread as in SQL."""

import ast
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.expressions import bands, functions
from talglm.formula.expressions.comparison import MOST_DIGITS, compare, member
from talglm.formula.expressions.expression import Expression, Learnt, is_none, members_of
from talglm.formula.expressions.parsing import column_of, literal, unparse
from talglm.formula.expressions.signatures import BASES, DATE_PARTS, call_of
from talglm.formula.expressions.values import MismatchError, as_numbers, computable, decoded, is_text, is_time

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
_SIGNS = {np.positive: lambda column: column, np.negative: pc.negate, np.abs: pc.abs}
_ARROW_ERRORS = (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError)


def evaluate(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """One value for each row of the batch. For a basis, it is that of the basis's argument."""
    if expression.column is not None:
        return computable(batch.column(expression.column))
    with np.errstate(all="ignore"):
        try:
            value = _Evaluator(batch, expression.learnt).value(expression.tree)
        except (MismatchError, UnicodeError, *_ARROW_ERRORS) as error:
            raise SpecError(f"Cannot evaluate {expression.as_typed}: {error}") from None
    return pa.repeat(value, batch.num_rows) if isinstance(value, pa.Scalar) else computable(value)


def truth(expression: Expression, batch: pa.RecordBatch) -> pa.Array:
    """Where a condition holds: true, false, or null if that is unknown."""
    value = decoded(evaluate(expression, batch))
    if is_text(value.type) or is_time(value.type):
        raise SpecError(f"{expression.as_typed} is not a condition. Compare it with a value.")
    return _truth(value)


def _truth(value: Any) -> Any:
    return value if pa.types.is_boolean(value.type) else compare(ast.NotEq, value, pa.scalar(0))


def _scalar(value: str | float) -> pa.Scalar:
    if not isinstance(value, int) or -(2**63) <= value < 2**63:
        return pa.scalar(value)
    return pa.scalar(Decimal(value) if abs(value) < 10**MOST_DIGITS else float(value))


@dataclass(frozen=True)
class _Evaluator:
    batch: pa.RecordBatch
    learnt: Learnt

    def value(self, node: ast.expr) -> Any:
        """An array, or a scalar if no column is involved."""
        if (constant := literal(node)) is not None:
            return _scalar(constant)
        match node:
            case ast.Name():
                return self.batch.column(column_of(node))
            case ast.UnaryOp(op=ast.Not()):
                return pc.invert(_truth(self.value(node.operand)))
            case ast.UnaryOp():
                return self._apply(_OPERATORS[type(node.op)], node.operand)
            case ast.BinOp():
                return self._apply(_OPERATORS[type(node.op)], node.left, node.right)
            case ast.BoolOp():
                combine = pc.and_kleene if isinstance(node.op, ast.And) else pc.or_kleene
                return reduce(combine, (_truth(self.value(operand)) for operand in node.values))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
                found = member(self.value(node.left), [*map(self.value, members_of(node))])
                return found if isinstance(op, ast.In) else pc.invert(found)
            case ast.Compare():
                sides = [*map(self.value, (node.left, *node.comparators))]
                return reduce(pc.and_kleene, map(compare, map(type, node.ops), sides, sides[1:]))
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _array(self, node: ast.expr) -> pa.Array:
        value = pa.scalar(None) if is_none(node) else self.value(node)
        return pa.repeat(value, self.batch.num_rows) if isinstance(value, pa.Scalar) else value

    def _call(self, node: ast.Call) -> Any:
        name, operands, options = call = call_of(node)
        x = operands[0]
        # Before anything is learnt, expressions are tried on no rows, for their types.
        learnt = self.learnt.get(unparse(node), {}) if call.learns else {}
        assert learnt or name in DATE_PARTS or not (call.learns and self.batch.num_rows)
        match name:
            case "I":
                return self.value(x)
            case "clip":
                bounds = zip(operands[1:], (-np.inf, np.inf), strict=True)
                return self._apply(np.clip, x, *(ast.Constant(far) if is_none(b) else b for b, far in bounds))
            case "pmin" | "pmax":
                pick = np.minimum if name == "pmin" else np.maximum
                return self._as_stored(self._apply(lambda *values: reduce(pick, values), *operands), operands)
            case "log" if options["base"]:
                return self._apply(lambda values: functions.logarithm(values, options["base"]), x)
            case "as.numeric":
                if pa.types.is_dictionary((value := self.value(x)).type) or is_text(value.type):
                    raise MismatchError(
                        "R would give the numbers of the levels. Store the values as numbers."
                    )
                return self._apply(np.asarray, x)
            case "power":
                return self._apply(np.power, *operands)
            case "round":
                return self._apply(lambda values: functions.rounded(values, int(options["digits"])), x)
            case "scale" | "center":
                (centre,), (scale,) = learnt.get("center", [0]), learnt.get("scale", [1])
                return self._apply(lambda values: (values - centre) / scale, x)
            case "cbind":
                return self._apply(lambda successes, failures: successes / (successes + failures), *operands)
            case "is.na":
                return pc.is_null(decoded(self._array(x)), nan_is_null=True)
            case "fillna":
                return self._as_stored(functions.filled(*map(self._array, operands)), operands)
            case "ifelse":
                chosen = functions.chosen(_truth(self._array(x)), *map(self._array, operands[1:]))
                return self._as_stored(chosen, operands[1:])
            case "hash":
                return functions.hashed([*map(self._array, operands)])
            case "cut":
                return bands.cut(self._number(x, self._array(x)), options, learnt)
            case "lump":
                return bands.lumped(computable(self._array(x)), learnt)
            case "factor":
                return bands.declared(self._array(x), options)
        if name == "days" or name in DATE_PARTS:
            return functions.of_time(name, self._array(x), *learnt.get("zone", ()))
        return self._apply(np.asarray if name in BASES else getattr(np, name.replace("ceiling", "ceil")), x)

    def _as_stored(self, result: Any, choices: list[ast.expr]) -> Any:
        """A choice among float32 columns and constants is a float32, so that its 0.3 still equals 0.3."""
        empty = replace(self, batch=self.batch[:0])
        values = [empty.value(choice) for choice in choices if not is_none(choice)]
        kinds = {value.type for value in values if not isinstance(value, pa.Scalar)}
        if result.type != pa.float64() or kinds != {pa.float32()}:
            return result
        constants = (as_numbers(value)[0] for value in values if isinstance(value, pa.Scalar))
        return result.cast(pa.float32()) if all(float(str(np.float32(c))) == c for c in constants) else result

    @staticmethod
    def _number(node: ast.expr, value: Any) -> Any:
        if is_time((value := decoded(value)).type):
            name = ast.unparse(node)
            raise MismatchError(f"{name} is a date or time. Write days({name}) for days since 1970.")
        if is_text(value.type):
            raise MismatchError(f"{ast.unparse(node)} is text, where a number is needed.")
        return value

    def _apply(self, function: Any, *operands: ast.expr) -> Any:
        """Null stays null, apart from the NaN that a value outside the function's domain gives."""
        values = [self._number(operand, self.value(operand)) for operand in operands]
        if function in _SIGNS and (pa.types.is_decimal(values[0].type) or values[0].type == pa.float32()):
            return _SIGNS[function](values[0])  # in its own type, so that abs(x) <= 0.3 holds for -0.3
        arrays = [value for value in values if not isinstance(value, pa.Scalar)]
        nulls = [np.asarray(array.is_null()) for array in arrays if array.null_count]
        is_exact = function in (np.mod, np.floor_divide) and _is_whole_division(*values)
        numbers: Array = (
            _whole_division(function, *values) if is_exact else function(*map(as_numbers, values))
        )
        result = pa.array(numbers, mask=reduce(np.logical_or, nulls) if nulls else None)
        return result if arrays else result[0]


def _is_whole_division(left: Any, right: Any) -> bool:
    """Identifiers may have more digits than a float keeps, and `id % 5` depends on the last."""
    is_count = isinstance(right, pa.Int64Scalar) and (right.as_py() or 0) > 0
    return is_count and left.type in (pa.int64(), pa.uint64()) and not isinstance(left, pa.Scalar)


def _whole_division(function: np.ufunc, left: pa.Array, right: pa.Scalar) -> Array:
    return np.asarray(function(left.fill_null(0).to_numpy(), right.as_py()), float)

"""Translates the formula's expressions, so that SQL gives what the evaluator does.

The evaluator itself says what type each part has, and computes the parts that use no column.
"""

import ast
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import pyarrow as pa

from talglm.data.column_types import empty_batch, value_type
from talglm.data.source import Types
from talglm.errors import SpecError
from talglm.formula.expressions.comparison import as_stored
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, is_none, members_of
from talglm.formula.expressions.levels import UNSEEN, Levels
from talglm.formula.expressions.parsing import literal
from talglm.formula.expressions.signatures import DATE_PARTS, Call
from talglm.formula.expressions.values import DAY, is_text, is_time, is_uuid
from talglm.model.sql import arithmetic as plain
from talglm.model.sql.arithmetic import Arithmetic, as_double, finite
from talglm.model.sql.choices import Lookups
from talglm.model.sql.comparisons import compared, is_member
from talglm.model.sql.factors import FACTORS, labelled
from talglm.model.sql.levels import key_of, parts_of
from talglm.model.sql.operands import Operand
from talglm.model.sql.values import NULL, Reach, Value, cases, chained, constant, sql

Chooser = Callable[[Sequence[Value], Value], Value]
"""Takes a value for each level and one for an unseen level, and returns the row's."""

_ONE_ROW = pa.record_batch({"": [0]})
_LARGEST_COUNT = 2**63


@dataclass(frozen=True)
class Translator:
    """Translates the expressions of one model. Each is translated once, and its value is then shared."""

    types: Types
    required: Collection[str]  # columns that are known to be present and finite where a value is used
    arithmetic: Arithmetic
    lookups: Lookups
    _done: dict[Expression, Operand] = field(default_factory=dict)

    def operand(self, expression: Expression) -> Operand:
        """Return the expression's value, with its type."""
        if is_none(expression.tree):
            return Operand(expression, NULL, pa.null())
        if expression not in self._done:
            operands = [*map(self.operand, _operands_of(expression))] if expression.columns else []
            kind = self._type_of(expression)
            value = self._value(expression, kind, operands)
            self._done[expression] = Operand(expression, value, kind, expression.column in self.required)
        return self._done[expression]

    def number(self, expression: Expression) -> Value:
        """Return the expression as a double."""
        return self.operand(expression).number

    def chooser(self, expressions: Sequence[Expression], levels: Levels) -> Chooser:
        """Return the way to choose by the level of a factor, or of a grouping of one or more variables."""
        first, *others = expressions
        if others or first.function not in FACTORS:
            pairs = zip(expressions, parts_of(levels, len(expressions)), strict=True)
            keys = [key_of(self.operand(each), part, self.arithmetic) for each, part in pairs]
            return partial(self.lookups.by_level, keys)
        factor = labelled(first, self.operand(first.argument), self.arithmetic, self.lookups)
        numbers = levels.numbers(pa.array(factor.labels))

        def choose(values: Sequence[Value], otherwise: Value) -> Value:
            return factor.choose([otherwise if number == UNSEEN else values[number] for number in numbers])

        return choose

    def _type_of(self, expression: Expression) -> pa.DataType:
        """Return the type of the expression's values."""
        if expression.column is not None:
            return self.types[expression.column]
        if isinstance(expression.tree, ast.BinOp):
            return pa.float64()
        no_rows = empty_batch({column: self.types[column] for column in expression.columns})
        return value_type(evaluate(expression, no_rows).type)

    def _value(self, expression: Expression, kind: pa.DataType, operands: list[Operand]) -> Value:
        """Return the value of any expression, given its type and its operands."""
        if expression.column is not None:
            return self._column(expression.column)
        if not operands:
            return _constant(expression)
        x = operands[0]
        match expression.tree:
            case ast.UnaryOp(op=ast.Not()):
                return sql("NOT x", x=x.truth)
            case ast.UnaryOp(op=op):
                return -x.number if isinstance(op, ast.USub) else x.number
            case ast.BinOp(op=op):
                return self._operation(op, *operands)
            case ast.BoolOp(op=op):
                return chained("AND" if isinstance(op, ast.And) else "OR", [each.truth for each in operands])
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]) as node:
                is_in = is_member(x, [*map(literal, members_of(node))], self.arithmetic)
                return is_in if isinstance(op, ast.In) else sql("NOT x", x=is_in)
            case ast.Compare(ops=ops):  # a < b < c is a < b and b < c
                compare = partial(compared, arithmetic=self.arithmetic)
                return chained("AND", [*map(compare, ops, operands, operands[1:])])
        return self._call(expression, kind, operands)

    def _column(self, name: str) -> Value:
        """Return a column in the type that expressions use, with NULL for NaN."""
        column, kind = Value(column=name), self.types[name]
        if is_text(kind) or is_uuid(kind):
            return sql("CAST(x AS TEXT)", x=column)
        if is_time(kind):
            return column
        if pa.types.is_boolean(kind):
            return sql("CAST(x AS BOOLEAN)", x=column)
        # Integers in the fit may be doubles in the table, as pandas makes them when one is missing.
        value = column if pa.types.is_integer(kind) else as_double(column)
        return value if name in self.required else cases((abs(as_double(column)) < math.inf, value))

    def _operation(self, op: ast.operator, left: Operand, right: Operand) -> Value:
        """Return the value of an arithmetic operator."""
        arithmetic = self.arithmetic
        count = right.value.constant
        is_by_count = type(count) is int and 0 < count < _LARGEST_COUNT
        if isinstance(op, ast.Mod | ast.FloorDiv) and is_by_count and pa.types.is_integer(left.type):
            divide = arithmetic.whole_modulo if isinstance(op, ast.Mod) else arithmetic.whole_floor_divide
            return divide(left.value, count)
        operations: dict[type, Callable[[Value, Value], Value]] = {
            ast.Add: arithmetic.add, ast.Sub: arithmetic.subtract, ast.Mult: arithmetic.multiply,
            ast.Div: arithmetic.divide, ast.FloorDiv: arithmetic.floor_divide, ast.Mod: arithmetic.modulo,
            ast.Pow: arithmetic.power,
        }  # fmt: skip
        return operations[type(op)](left.number, right.number)

    def _call(self, expression: Expression, kind: pa.DataType, operands: list[Operand]) -> Value:
        """Return the value of any call."""
        call, x = expression.call, operands[0]
        assert call
        learnt = expression.learnt.get(expression.text, {})
        if call.name == "I":
            return x.value
        if call.name == "is.na":
            return sql("x IS NULL", x=x.value)
        if call.name == "days":
            return as_double(x.time(self.arithmetic.dialect).microseconds()) / DAY
        if call.name in DATE_PARTS:
            return as_double(x.time(self.arithmetic.dialect).part(call.name, *learnt.get("zone", [""])))
        if call.name in ("ifelse", "fillna", "pmin", "pmax"):
            return self._choice(call.name, kind, operands)
        if call.name in FACTORS:
            factor = labelled(expression, x, self.arithmetic, self.lookups)
            as_typed = self.arithmetic.exactly if pa.types.is_floating(kind) else constant
            return factor.choose([*map(as_typed, factor.labels)])
        if call.name == "hash":
            raise SpecError(
                f"{expression.as_typed} has no SQL, since no database computes hash() as talglm does. Store "
                "it as a column, and fit again."
            )
        numbers = [None if is_none(each.expression.tree) else each.number for each in operands]
        return self._function(call, learnt, *numbers)

    def _choice(self, name: str, kind: pa.DataType, operands: list[Operand]) -> Value:
        """Return the value of a call that takes each row's value, of this type, from one of its operands."""
        choices = []
        for operand in operands[1:] if name == "ifelse" else operands:
            if operand.value is NULL or not pa.types.is_floating(kind):
                choices.append(operand.value)
            elif operand.value.is_constant:  # beside float32 columns, a constant is a float32 too
                choices.append(self.arithmetic.exactly(as_stored(operand.number.constant, kind)))
            else:
                choices.append(operand.number)
        if name == "fillna":
            return sql("COALESCE(a, b)", a=choices[0], b=choices[1])
        if name == "ifelse":
            test = operands[0].truth
            return cases((test, choices[0]), (sql("NOT x", x=test), choices[1]))
        return reduce(plain.least if name == "pmin" else plain.greatest, choices)

    def _function(self, call: Call, learnt: Mapping[str, list[Any]], x: Any, *others: Any) -> Value:
        """Return the value of a call that makes a number from numbers. A missing bound of `clip` is None."""
        arithmetic = self.arithmetic
        match call.name:
            case "clip":
                low, high = others
                x = x if low is None else plain.greatest(x, low)
                return constant(x if high is None else plain.least(x, high))
            case "log" if call.options["base"]:
                return arithmetic.logarithm(x, call.options["base"])
            case "round":
                return arithmetic.rounded(x, int(call.options["digits"]))
            case "scale" | "center":
                centred = x - float(*learnt["center"])
                (scale,) = learnt.get("scale", [1.0])
                return constant(centred) if scale == 1 else arithmetic.divide(centred, constant(float(scale)))
            case "sin" | "cos" | "tan":
                return sql(f"{call.name.upper()}(x)", x=finite(x))
            case "tanh":
                return sql("TANH(x)", x=x).reaching(min(x.reach, Reach.EXTREME))
        functions: dict[str, Callable[..., Value]] = {
            "as.numeric": constant, "abs": abs, "sign": plain.sign, "sqrt": plain.sqrt, "log": plain.log,
            "log1p": plain.log1p, "log2": partial(arithmetic.logarithm, base=2),
            "log10": partial(arithmetic.logarithm, base=10), "exp": arithmetic.exp, "expm1": arithmetic.expm1,
            "square": partial(arithmetic.multiply, x), "power": arithmetic.power, "floor": arithmetic.floor,
            "ceiling": arithmetic.ceiling, "trunc": arithmetic.trunc,
        }  # fmt: skip
        if call.name not in functions:
            raise SpecError(f"The function {call.name}() has no SQL.")
        return functions[call.name](x, *others)


def _constant(expression: Expression) -> Value:
    """Return the value of an expression that uses no column."""
    if expression.learners:
        raise SpecError(f"{expression.as_typed} has no SQL, since {expression} uses no column.")
    value = evaluate(expression, _ONE_ROW)[0].as_py()
    is_plain = isinstance(value, str | int | float | None)
    return constant(value if is_plain else int(value))  # an integer beyond 64 bits is a decimal


def _operands_of(expression: Expression) -> Sequence[Expression]:
    """Return the expressions that the outermost operator or call takes."""
    match expression.tree:
        case ast.UnaryOp(operand=operand) | ast.Compare(left=operand, ops=[ast.In() | ast.NotIn()]):
            nodes = [operand]
        case ast.BinOp(left=left, right=right):
            nodes = [left, right]
        case ast.BoolOp(values=values):
            nodes = values
        case ast.Compare(left=left, comparators=others):
            nodes = [left, *others]
        case _:
            return expression.arguments if expression.call else ()
    return [*map(expression.part, nodes)]

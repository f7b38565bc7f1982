"""Translates the formula's expressions, so that SQL gives what the evaluator does.

The evaluator itself says what type each part has, and computes the parts that use no column.
"""

import ast
import math
import uuid
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import pyarrow as pa

from talglm.data.column_types import empty_batch, value_type
from talglm.data.source import Types
from talglm.errors import SpecError
from talglm.formula.expressions import bands
from talglm.formula.expressions.comparison import as_stored, iso_time
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, is_none, members_of
from talglm.formula.expressions.levels import UNSEEN, Levels, label
from talglm.formula.expressions.signatures import DATE_PARTS, Call
from talglm.formula.expressions.values import DAY, TIME_TEXT, is_text, is_time, is_uuid
from talglm.model.sql import arithmetic as plain
from talglm.model.sql.arithmetic import Arithmetic, as_double, finite
from talglm.model.sql.choices import Key, Lookups, by_interval
from talglm.model.sql.levels import are_whole, key_of_fractions, number_in, parts_of
from talglm.model.sql.times import Time, microseconds_of
from talglm.model.sql.values import NULL, Reach, Value, cases, chained, constant, is_among, is_present, sql

Chooser = Callable[[Sequence[Value], Value], Value]
"""Takes a value for each level and one for an unseen level, and returns the row's."""

_COMPARISONS = {ast.Eq: "=", ast.NotEq: "<>", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_FACTORS = ("cut", "lump", "factor")
_ONE_ROW = pa.record_batch({"": [0]})
_LARGEST_WHOLE = 2**63


class _Labelled(NamedTuple):
    """A call that gives each row one of some labels, or none."""

    labels: list[Any]
    choose: Callable[[Sequence[Value]], Value]  # takes a value for each label


@dataclass(frozen=True)
class Translator:
    """Translates the expressions of one model. Each is translated once, and its value is then shared."""

    types: Types
    required: Collection[str]  # columns that are known to be present and finite where a value is used
    arithmetic: Arithmetic
    lookups: Lookups
    _values: dict[Expression, Value] = field(default_factory=dict)
    _numbers: dict[Expression, Value] = field(default_factory=dict)

    def type_of(self, expression: Expression) -> pa.DataType:
        """Return the type of the expression's values."""
        if expression.column is not None:
            return self.types[expression.column]
        if isinstance(expression.tree, ast.BinOp):
            return pa.float64()
        no_rows = empty_batch({column: self.types[column] for column in expression.columns})
        return value_type(evaluate(expression, no_rows).type)

    def value(self, expression: Expression) -> Value:
        """Return the expression in its own type: a double, an integer, a boolean, a text or a time."""
        # From the inside out, since an expression may be deeper than Python's stack allows for.
        waiting = [expression]
        for each in waiting:
            if each not in self._values and each.columns:
                waiting += _operands_of(each)
        for each in reversed(waiting):
            if each not in self._values:
                self._values[each] = self._translated(each)
        return self._values[expression]

    def number(self, expression: Expression) -> Value:
        """Return the expression as a double. A boolean is 0 or 1."""
        if expression not in self._numbers:
            kind = self.type_of(expression)
            if _is_text(kind) or is_time(kind):
                raise SpecError(f"The model needs a number for {expression}, which has the type {kind}.")
            is_double = pa.types.is_floating(kind)
            self._numbers[expression] = (
                self.value(expression) if is_double else as_double(self._whole(expression))
            )
        return self._numbers[expression]

    def _whole(self, expression: Expression) -> Value:
        """Return a number as it is stored, with all its digits, or a boolean as 0 or 1."""
        value = self.value(expression)
        if not pa.types.is_boolean(self.type_of(expression)):
            return value
        if value.is_constant:
            return constant(None if value is NULL else int(value.constant))
        return sql("CAST(x AS INT)", x=value).reaching(Reach.ORDINARY)

    def _truth(self, expression: Expression) -> Value:
        if pa.types.is_boolean(self.type_of(expression)):
            return self.value(expression)
        return sql("x <> 0", x=self.number(expression))

    def _time(self, expression: Expression) -> Time:
        zone = getattr(self.type_of(expression), "tz", None)
        return Time(self.value(expression), zone, self.arithmetic.dialect)

    def _translated(self, expression: Expression) -> Value:
        """Return the value of any expression, once its operands have theirs."""
        if not expression.columns:
            return self._constant(expression)
        if expression.column is not None:
            return self._column(expression.column)
        operands = _operands_of(expression)
        match expression.tree:
            case ast.UnaryOp(op=ast.Not()):
                return sql("NOT x", x=self._truth(*operands))
            case ast.UnaryOp(op=op):
                return -self.number(*operands) if isinstance(op, ast.USub) else self.number(*operands)
            case ast.BinOp(op=op):
                return self._operation(op, *operands)
            case ast.BoolOp(op=op):
                return chained("AND" if isinstance(op, ast.And) else "OR", [*map(self._truth, operands)])
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op]) as node:
                is_member = self._member(operands[0], [*map(expression.part, members_of(node))])
                return is_member if isinstance(op, ast.In) else sql("NOT x", x=is_member)
            case ast.Compare(ops=ops):
                return chained("AND", [*map(self._compared, ops, operands, operands[1:])])
        return self._call(expression)

    def _constant(self, expression: Expression) -> Value:
        """Return the value of an expression that uses no column."""
        if is_none(expression.tree):
            return NULL
        if expression.learners:
            raise SpecError(f"{expression.as_typed} has no SQL, since {expression} uses no column.")
        value = evaluate(expression, _ONE_ROW)[0].as_py()
        is_plain = isinstance(value, str | int | float | None)
        return constant(value if is_plain else int(value))  # an integer beyond 64 bits is a decimal

    def _column(self, name: str) -> Value:
        """Return a column in the type that expressions use, with NULL for NaN."""
        column, kind = Value(column=name), self.types[name]
        if _is_text(kind):
            return sql("CAST(x AS TEXT)", x=column)
        if is_time(kind):
            return column
        if pa.types.is_boolean(kind):
            return sql("CAST(x AS BOOLEAN)", x=column)
        # Integers in the fit may be doubles in the table, as pandas makes them when one is missing.
        value = column if pa.types.is_integer(kind) else as_double(column)
        return value if name in self.required else cases((abs(as_double(column)) < math.inf, value))

    def _operation(self, op: ast.operator, left: Expression, right: Expression) -> Value:
        """Return the value of an arithmetic operator."""
        arithmetic = self.arithmetic
        count = self.value(right).constant
        is_by_count = type(count) is int and 0 < count < _LARGEST_WHOLE
        if isinstance(op, ast.Mod | ast.FloorDiv) and is_by_count and pa.types.is_integer(self.type_of(left)):
            divide = arithmetic.whole_modulo if isinstance(op, ast.Mod) else arithmetic.whole_floor_divide
            return divide(self.value(left), count)
        operations: dict[type, Callable[[Value, Value], Value]] = {
            ast.Add: arithmetic.add, ast.Sub: arithmetic.subtract, ast.Mult: arithmetic.multiply,
            ast.Div: arithmetic.divide, ast.FloorDiv: arithmetic.floor_divide, ast.Mod: arithmetic.modulo,
            ast.Pow: arithmetic.power,
        }  # fmt: skip
        return operations[type(op)](self.number(left), self.number(right))

    def _compared(self, op: ast.cmpop, left: Expression, right: Expression) -> Value:
        """Return one comparison. Text is in the order of its characters' codes, whatever the collation."""
        if not left.columns and right.columns:
            b, a = self._sides(right, left)
        else:
            a, b = self._sides(left, right)
        is_as_text = a is self.value(left) and _is_text(self.type_of(left))
        if is_as_text and not isinstance(op, ast.Eq | ast.NotEq):
            a = sql(self.arithmetic.dialect.in_code_order, x=a)
        return sql(f"a {_COMPARISONS[type(op)]} b", a=a, b=b)

    def _sides(self, left: Expression, right: Expression) -> tuple[Value, Value]:
        """Return two values in a form that SQL compares as the evaluator does. A constant must be second."""
        if not right.columns:
            return self._beside_constant(left, self.value(right).constant)
        kinds = self.type_of(left), self.type_of(right)
        if any(map(is_time, kinds)) or kinds == (TIME_TEXT, TIME_TEXT):
            a, b = self._time(left), self._time(right)
            if not (a.zone and b.zone):  # a date is midnight in the other's zone
                a, b = a.on_the_clock(), b.on_the_clock()
            return a.microseconds(), b.microseconds()
        if any(map(pa.types.is_floating, kinds)):
            return self.number(left), self.number(right)
        return self._whole(left), self._whole(right)

    def _beside_constant(self, expression: Expression, value: Any) -> tuple[Value, Value]:
        """Return an expression and a constant, which is read as a value of the expression's type."""
        kind = self.type_of(expression)
        if isinstance(value, str):
            if is_time(kind) or (kind == TIME_TEXT and iso_time(value)):
                time = self._time(expression)
                return time.microseconds(), constant(*microseconds_of([value], time.zone))
            return self.value(expression), constant(str(uuid.UUID(value)) if is_uuid(kind) else value)
        if value is None:
            return self.number(expression), NULL
        if not pa.types.is_floating(kind) and are_whole([value]):
            return self._whole(expression), constant(int(value))
        stored = as_stored(float(value), kind) if pa.types.is_floating(kind) else float(value)
        return self.number(expression), self.arithmetic.exactly(stored)

    def _member(self, expression: Expression, members: Sequence[Expression]) -> Value:
        """Return whether the expression equals any of some constants."""
        by_form: dict[str, tuple[Value, list[Value]]] = {}
        for member in members:
            left, right = self._sides(expression, member)
            by_form.setdefault(left.template, (left, []))[1].append(right)
        if not by_form:
            return cases((is_present(self.value(expression)), False))
        return chained("OR", [is_among(left, rights) for left, rights in by_form.values()])

    def _call(self, expression: Expression) -> Value:
        """Return the value of any call."""
        call = expression.call
        assert call
        x = expression.argument
        learnt = expression.learnt.get(expression.text, {})
        if call.name == "I":
            return self.value(x)
        if call.name == "is.na":
            return sql("x IS NULL", x=self.value(x))
        if call.name == "days":
            return as_double(self._time(x).microseconds()) / DAY
        if call.name in DATE_PARTS:
            return as_double(self._time(x).part(call.name, *learnt.get("zone", [""])))
        if call.name in ("ifelse", "fillna", "pmin", "pmax"):
            return self._choice(expression)
        if call.name in _FACTORS:
            labelled = self._labelled(expression)
            is_float = pa.types.is_floating(self.type_of(expression))
            return labelled.choose([constant(float(each) if is_float else each) for each in labelled.labels])
        if call.name == "hash":
            raise SpecError(
                f"{expression.as_typed} has no SQL, since no database computes hash() as talglm does. Store "
                "it as a column, and fit again."
            )
        operands = [None if is_none(each.tree) else self.number(each) for each in expression.arguments]
        return self._function(call, learnt, *operands)

    def _choice(self, expression: Expression) -> Value:
        """Return the value of a call that takes each row's value from one of its operands."""
        name, kind = expression.function, self.type_of(expression)
        choices = []
        for operand in expression.arguments[name == "ifelse" :]:
            if is_none(operand.tree) or not pa.types.is_floating(kind):
                choices.append(self.value(operand))
            elif operand.columns or self.value(operand) is NULL:
                choices.append(self.number(operand))
            else:  # beside float32 columns, a constant is a float32 too
                choices.append(self.arithmetic.exactly(as_stored(self.number(operand).constant, kind)))
        if name == "fillna":
            return sql("COALESCE(a, b)", a=choices[0], b=choices[1])
        if name == "ifelse":
            test = self._truth(expression.argument)
            return cases((test, choices[0]), (sql("NOT x", x=test), choices[1]))
        return reduce(plain.least if name == "pmin" else plain.greatest, choices)

    def _function(self, call: Call, learnt: Any, x: Any, *others: Any) -> Value:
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

    def _labelled(self, expression: Expression) -> _Labelled:
        """Return the labels of a call of `cut`, `lump` or `factor`, and the way to choose by them."""
        assert expression.call
        options, x = expression.call.options, expression.argument
        learnt = expression.learnt.get(expression.text, {})
        if expression.function == "cut":
            return self._bands(x, options, learnt)
        if expression.function == "lump":
            common = learnt.get("levels", [])
            keys = [self._key(x, common)]
            labels = [*map(label, common), bands.OTHER]
            return _Labelled(labels, lambda values: self.lookups.by_level(keys, values[:-1], values[-1]))
        levels = listed(options["levels"])
        wanted = [*map(label, levels)] if _is_text(self.type_of(x)) else levels
        tests = [Value.equals(*self._beside_constant(x, level)) for level in wanted]
        labels = listed(options["labels"] or levels)
        return _Labelled(labels, lambda values: cases(*zip(tests, values, strict=True)))

    def _bands(self, expression: Expression, options: dict[str, Any], learnt: Any) -> _Labelled:
        """Return the bands of a `cut`. A value that is in none is NULL."""
        x, kind = self.number(expression), self.type_of(expression)
        breaks = bands.breaks_of(options, learnt)
        stored = [as_stored(edge, kind) for edge in breaks] if kind == pa.float32() else breaks
        edges = [*map(self.arithmetic.exactly, stored)]
        passes = [x <= edge if options["right"] else x < edge for edge in edges]
        if options["include.lowest"] and options["right"]:
            passes[0] = x < edges[0]
        elif options["include.lowest"]:
            passes[-1] = x <= edges[-1]
        # Each band is known by the edge that it includes.
        members = breaks[1:] if options["right"] else breaks[:-1]
        labels = bands.cut(pa.array(map(float, members), pa.float64()), options, learnt).to_pylist()
        return _Labelled(labels, lambda values: by_interval(x, passes, [NULL, *values, NULL]))

    def chooser(self, expressions: Sequence[Expression], levels: Levels) -> Chooser:
        """Return the way to choose by the level of a factor, or of a grouping of one or more variables."""
        if len(expressions) > 1 or expressions[0].function not in _FACTORS:
            keys = [*map(self._key, expressions, parts_of(levels, len(expressions)))]
            return partial(self.lookups.by_level, keys)
        labelled = self._labelled(expressions[0])
        numbers = levels.numbers(pa.array(labelled.labels))

        def choose(values: Sequence[Value], otherwise: Value) -> Value:
            return labelled.choose([otherwise if number == UNSEEN else values[number] for number in numbers])

        return choose

    def _key(self, expression: Expression, levels: Sequence[Any]) -> Key:
        """Return the text or the whole number by which an expression is matched with these levels."""
        kind = self.type_of(expression)
        is_required = expression.column in self.required
        is_as_text = all(isinstance(level, str) for level in levels)
        if is_as_text and is_time(kind):
            time = self._time(expression)
            return Key(time.microseconds(), microseconds_of(levels, time.zone), is_required)
        if is_as_text and _is_text(kind):
            return Key(self.value(expression), levels, is_required)
        try:
            numbers = [*map(number_in, levels)] if is_as_text else levels
        except ValueError:
            raise SpecError(f"{expression} has the type {kind}, but the model's levels are text.") from None
        x = finite(self.number(expression))
        if not are_whole(numbers):
            return key_of_fractions(x, numbers, self.arithmetic)
        is_stored_whole = not pa.types.is_floating(kind) and float not in map(type, numbers)
        return Key(self._whole(expression) if is_stored_whole else x, [*map(int, numbers)], is_required)


def _is_text(kind: pa.DataType) -> bool:
    return is_text(kind) or is_uuid(kind)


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

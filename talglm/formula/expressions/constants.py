"""The arguments that are written out, such as breaks and degrees of freedom."""

import ast
import math
import operator
from collections.abc import Sequence
from typing import Any

from talglm import limits
from talglm.formula.expressions.parsing import NUMBERS, function_of, unparse

_NAMED = {**NUMBERS, "Inf": math.inf, "pi": math.pi, "T": True, "F": False, "NULL": None}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
}  # fmt: skip
_SLACK = 1e-10  # of a step: R's, so that seq(0, 0.3, 0.1) reaches its end


class ArgumentError(ValueError):
    """A fault in a call's arguments. Its message says what is wrong, and whoever catches it says where."""


def constant(node: ast.expr) -> Any:
    """Return the value that the node spells: a number, a string, a boolean, None, or a list of those.

    It may use the four operators, `c()` and `seq()`, so `c(-Inf, seq(0, 20, 10))` is [-inf, 0, 10, 20].
    """
    match node:
        case ast.Constant(value=None):
            return None
        case ast.Constant(value=str() as text):
            return str(text)  # `unparse` leaves a subclass there
        case ast.Constant(value=int() | float() as number):
            return number if abs(number) < limits.LARGEST_NUMBER else math.inf
        case ast.Name(id=name) if name in _NAMED:
            return _NAMED[name]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()) | ast.BinOp():
            return _arithmetic(node)
        case ast.List() | ast.Tuple():
            return _joined(node.elts)
        case ast.Call(keywords=[]) if function_of(node) == "c":
            return _joined(node.args)
        case ast.Call() if function_of(node) == "seq":
            return _sequence(node)
    raise _not_written_out()


def _arithmetic(node: ast.UnaryOp | ast.BinOp) -> Any:
    """Return the value of a signed number, or of a sum, difference, product or quotient of numbers."""
    if isinstance(node, ast.UnaryOp):
        number = constant(node.operand)
        if is_number(number):
            return -number if isinstance(node.op, ast.USub) else number
    elif type(node.op) in _ARITHMETIC:
        left, right = constant(node.left), constant(node.right)
        divides_by_zero = isinstance(node.op, ast.Div) and right == 0
        if is_number(left) and is_number(right) and not divides_by_zero:
            return _ARITHMETIC[type(node.op)](float(left), float(right))
    raise _not_written_out()


def _not_written_out() -> ArgumentError:
    return ArgumentError(
        "its options must be written out as values, such as 5, 'a', c(1, 2.5) or seq(0, 50, 10)"
    )


def is_number(value: object) -> bool:
    """Return whether the value is an integer or a float, but neither a boolean nor NaN."""
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def listed(value: Any) -> list[Any]:
    """Return a list as it is, and any other value as a list of one: R does not tell the two apart."""
    return value if isinstance(value, list) else [value]


def named_arguments(call: ast.Call, positions: Sequence[str]) -> dict[str, ast.expr] | None:
    """Return a call's arguments by name, where `positions` names those that are given without one.

    Return None if there are too many of those, or if an argument is given twice.
    """
    arguments = dict(zip(positions, call.args, strict=False))
    arguments |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    return arguments if len(arguments) == len(call.args) + len(call.keywords) else None


def _joined(nodes: list[ast.expr]) -> list[Any]:
    """Return the nodes' values in one flat list, as R's `c()` does."""
    values: list[Any] = []
    for node in nodes:
        values += listed(constant(node))
        if len(values) > limits.FORMULA_CHARACTERS:  # more than could have been written out
            raise ArgumentError("a list is too long")
    return values


def _sequence(node: ast.Call) -> list[float]:
    """Return the values of R's seq(from, to, by)."""
    arguments = named_arguments(node, ("from", "to", "by")) or {}
    values = {name: constant(argument) for name, argument in arguments.items()}
    has_ends = values.keys() - {"by"} == {"from", "to"}
    if not (has_ends and all(is_number(value) and math.isfinite(value) for value in values.values())):
        raise ArgumentError("write a sequence as seq(from, to, by), with numbers")
    start, end = values["from"], values["to"]
    step = values.get("by", 1 if end >= start else -1)
    count = (float(end) - start) / step if step else math.inf
    if not 0 <= count < limits.FACTOR_LEVELS:
        raise ArgumentError(f"{unparse(node)} does not reach its end in {limits.FACTOR_LEVELS:,} steps")
    bounded = min if step > 0 else max
    return [bounded(start + k * step, end) for k in range(int(count + _SLACK) + 1)]

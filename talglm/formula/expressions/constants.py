"""The arguments that are written out, such as breaks and degrees of freedom."""

import ast
import math
import operator
from typing import Any

from talglm import limits
from talglm.formula.expressions.parsing import NUMBERS, function_of, unparse

_NAMED = {**NUMBERS, "Inf": math.inf, "pi": math.pi, "T": True, "F": False, "NULL": None}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
}  # fmt: skip
_SLACK = 1e-10  # of a step: R's, so that seq(0, 0.3, 0.1) reaches its end


class ArgumentError(ValueError):
    """Says what is wrong with a call. Whoever catches it says where."""


def constant(node: ast.expr) -> Any:
    """A number, a string, a boolean, None, or a list of those."""
    match node:
        case ast.Constant(value=None):
            return None
        case ast.Constant(value=str() as text):
            return str(text)  # `unparse` leaves a subclass there
        case ast.Constant(value=int() | float() as number):
            return number if abs(number) < limits.LARGEST_NUMBER else math.inf
        case ast.Name(id=name) if name in _NAMED:
            return _NAMED[name]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()) if is_number(number := constant(node.operand)):
            return -number if isinstance(node.op, ast.USub) else number
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            left, right = constant(node.left), constant(node.right)
            if is_number(left) and is_number(right) and (right or not isinstance(node.op, ast.Div)):
                return _ARITHMETIC[type(node.op)](float(left), float(right))
        case ast.List() | ast.Tuple():
            return _joined(node.elts)
        case ast.Call(keywords=[]) if function_of(node) == "c":
            return _joined(node.args)
        case ast.Call() if function_of(node) == "seq":
            return _sequence(node)
    raise ArgumentError(
        "its options must be written out as values, such as 5, 'a', c(1, 2.5) or seq(0, 50, 10)"
    )


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _joined(nodes: list[ast.expr]) -> list[Any]:
    values: list[Any] = []
    for node in nodes:
        values += listed(constant(node))
        if len(values) > limits.FORMULA_CHARACTERS:  # more than could have been written out
            raise ArgumentError("a list is too long")
    return values


def _sequence(node: ast.Call) -> list[float]:
    """R's seq(from, to, by)."""
    given = dict(zip(("from", "to", "by"), node.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    values = {name: constant(value) for name, value in given.items()}
    is_whole = len(values) == len(node.args) + len(node.keywords) and values.keys() - {"by"} == {"from", "to"}
    if not (is_whole and all(is_number(value) and math.isfinite(value) for value in values.values())):
        raise ArgumentError("write a sequence as seq(from, to, by), with numbers")
    start, end = values["from"], values["to"]
    step = values.get("by", 1 if end >= start else -1)
    if not (step and 0 <= (count := (float(end) - start) / step) < limits.FACTOR_LEVELS):
        raise ArgumentError(f"{unparse(node)} does not reach its end in {limits.FACTOR_LEVELS:,} steps")
    bounded = min if step > 0 else max
    return [bounded(start + k * step, end) for k in range(int(count + _SLACK) + 1)]

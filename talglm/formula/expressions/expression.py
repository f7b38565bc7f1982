"""An expression over columns, checked against the language.

Each has one *normal spelling*, which is Python's: `x^2 > 1 & g %in% c(1, 2)` becomes
`x ** 2 > 1 and g in [1, 2]`. Coefficients are named by it, and model files store it.
"""

import ast
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from talglm import limits
from talglm.errors import SpecError
from talglm.formula.expressions.constants import ArgumentError, constant, listed
from talglm.formula.expressions.parsing import (
    NUMBERS,
    column_of,
    function_of,
    literal,
    parse,
    quote,
    shorten,
    unparse,
)
from talglm.formula.expressions.signatures import BASES, Call, UnknownFunctionError, call_of

Learnt = Mapping[str, Mapping[str, list[Any]]]
"""What calls such as scale(x) have learnt from the fit's rows, by the text of the call."""

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
# R's names for constants, which stand unless the data has a column of that name.
_CONSTANTS = {"Inf": "np.inf", "pi": "np.pi", "NA": "None", "T": "True", "F": "False"}
# These may give a value for a missing one, or none for one that is present.
_DECIDE_MISSING = {"is.na", "fillna", "ifelse", "cut", "factor"}


def _operands(node: ast.expr) -> list[ast.expr]:
    """Return a node's sub-expressions. Raise SyntaxError if the language has no such node."""
    match node:
        case ast.Name() | ast.Constant(value=str()):
            return []
        case ast.Constant(value=int() | float() as number) if abs(number) < limits.LARGEST_NUMBER:
            return []
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.BoolOp():
            return node.values
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            return [node.left]
        case ast.Compare() if not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops):
            return [node.left, *node.comparators]
        case ast.Call(func=ast.Name()):
            name, (first, *others), _ = call_of(node)
            if name in ("clip", "ifelse"):  # a bound or a branch may be None
                others = [operand for operand in others if not is_none(operand)]
            return [first, *others]
    raise SyntaxError


def is_none(node: ast.expr) -> bool:
    """Return whether the node is `None`, or R's `NA` after it has been respelt as that."""
    return getattr(node, "value", True) is None or getattr(node, "id", "") == "None"


def members_of(node: ast.Compare) -> list[ast.expr]:
    """Return the values after `in`, whether they are a list or a single one."""
    return list(getattr(node.comparators[0], "elts", node.comparators))


def _written_out(node: ast.Compare) -> ast.expr:
    """Return the values after `in` as Python writes them, so that only one spelling need be understood."""
    if None not in map(literal, members_of(node)):
        return node.comparators[0]
    try:
        values = listed(constant(node.comparators[0]))
    except ArgumentError:
        values = [None]
    if None in values or isinstance(node.comparators[0], ast.Name):
        raise ArgumentError("`in` takes a list of numbers or strings, such as [1, 2] or c(1, 2)")
    infinite = {math.inf: ast.Name("np.inf"), -math.inf: ast.UnaryOp(ast.USub(), ast.Name("np.inf"))}
    return ast.List([infinite.get(value) or ast.Constant(value) for value in values])


def _normalise(node: ast.expr, columns: Collection[str] | None) -> None:
    """Put one node into the normal spelling, in place."""
    match node:
        case ast.Name(id=name) if name in _CONSTANTS and columns is not None and name not in columns:
            node.id = _CONSTANTS[name]
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            node.comparators = [_written_out(node)]


def _walk(tree: ast.expr) -> Iterator[ast.expr]:
    """Yield the tree and its sub-expressions, breadth first."""
    nodes = [tree]
    for node in nodes:
        yield node
        nodes.extend(_operands(node))


def check(tree: ast.expr, typed: str, columns: Collection[str] | None, *, is_variable: bool = False) -> str:
    """Refuse a tree that is outside the language, and return its text in the normal spelling.

    The tree is respelt in place. Without `columns`, every name is taken for a column. Only the whole
    variable of a term (`is_variable`) may give several columns. `typed` is for messages.
    """
    try:
        _check_layers(tree, typed, columns, is_variable)
        if any(map(is_none, _walk(tree))):
            raise ArgumentError("NA can only be a branch of ifelse(). To test for it, write is.na(x)")
    except SyntaxError:
        raise SpecError(
            f"{shorten(typed)} uses syntax that is not part of talglm's expression language."
        ) from None
    except UnknownFunctionError as error:
        raise SpecError(f"Unknown function {error.args[0]!r} in {shorten(typed)}. {error.args[1]}") from None
    except ArgumentError as error:
        raise SpecError(f"Cannot use {shorten(typed)}: {error}.") from None
    return unparse(tree)


def _check_layers(tree: ast.expr, typed: str, columns: Collection[str] | None, is_variable: bool) -> None:
    """Respell and check the nodes, one depth at a time, so that a tree that is too deep is never walked."""
    layer = [tree]
    for depth in range(limits.EXPRESSION_DEPTH):
        for node in layer:
            _normalise(node, columns)
            name = function_of(node) if isinstance(node, ast.Call) else ""
            if name in (*BASES, "cbind") and (depth or not is_variable):
                raise ArgumentError(f"{name}() gives several columns, and so cannot be part of an expression")
        layer = [operand for node in layer for operand in _operands(node)]
        if not layer:
            return
    raise SpecError(f"{shorten(typed)} is more than {limits.EXPRESSION_DEPTH} operations deep.")


@dataclass(frozen=True)
class Expression:
    """A function of a row's columns. Two are equal if their texts, in the normal spelling, are."""

    text: str
    typed: str = field(default="", compare=False)  # for messages
    learnt: Learnt = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, text: str, columns: Collection[str] | None = None) -> "Expression":
        """Read a column's name, however odd, or an expression."""
        if columns is not None and text in columns:
            return cls(quote(text))
        return cls(check(parse(text), text, columns), text)

    def __str__(self) -> str:
        return self.column or self.text

    @property
    def as_typed(self) -> str:
        """What messages call it: the column's name, or else the user's own spelling."""
        return self.column or self.typed or self.text

    @property
    def starts_with_tilde(self) -> bool:
        """Whether it was typed as R's one-sided formulas are."""
        return self.typed.lstrip().startswith("~")

    def __reduce__(self) -> tuple[type, tuple[str, str, Learnt]]:
        return Expression, (self.text, self.typed, self.learnt)

    @cached_property
    def tree(self) -> ast.expr:
        """The syntax tree of its text."""
        return parse(self.text)

    @cached_property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return self.columns[0] if isinstance(self.tree, ast.Name) and self.columns else None

    @cached_property
    def call(self) -> Call | None:
        """The outermost call, with its arguments bound, if the expression is a call."""
        return call_of(self.tree) if isinstance(self.tree, ast.Call) else None

    @property
    def function(self) -> str:
        """The name of the outermost call's function, or no text if the expression is no call."""
        return self.call.name if self.call else ""

    @property
    def argument(self) -> "Expression":
        """The first operand of the outermost call: the x of `s(x, k=5)`."""
        return self.arguments[0]

    @cached_property
    def arguments(self) -> tuple["Expression", ...]:
        """All the operands of the outermost call: the x and z of `te(x, z, k=5)`."""
        assert self.call
        return tuple(map(self.part, self.call.operands))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that it reads, each once."""
        names = (node for node in _walk(self.tree) if isinstance(node, ast.Name) and node.id not in NUMBERS)
        return tuple(dict.fromkeys(map(column_of, names)))

    @cached_property
    def calls(self) -> list[tuple[ast.Call, Call]]:
        """Every call in it, from the outside in: the node, and its bound arguments."""
        return [(node, call_of(node)) for node in _walk(self.tree) if isinstance(node, ast.Call)]

    @cached_property
    def decides_missing(self) -> bool:
        """Whether its own value says if a row is missing. Otherwise a row is if any of its columns is."""
        return any(call.name in _DECIDE_MISSING for _, call in self.calls)

    @cached_property
    def learners(self) -> dict[str, Call]:
        """The calls in it that learn from the data, by their text."""
        return {unparse(node): call for node, call in self.calls if call.learns}

    def part(self, node: ast.expr) -> "Expression":
        """Return a node of its tree as an expression, which keeps the whole's `typed` and `learnt`."""
        return replace(self, text=unparse(node))

    def with_learnt(self, learnt: Learnt) -> "Expression":
        """Return the expression with those entries of `learnt` that belong to its own calls."""
        return replace(self, learnt={text: learnt[text] for text in self.learners if text in learnt})


def columns_used(expressions: Iterable[Expression]) -> tuple[str, ...]:
    """Return the columns that any of the expressions reads, each once, in the order of their first use."""
    return tuple(dict.fromkeys(column for expression in expressions for column in expression.columns))

"""What a fitted model shows of the columns that it was fitted to: which held text, and which held times."""

import ast
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import column_of, function_of, literal, unparse
from talglm.formula.expressions.signatures import DATE_PARTS
from talglm.formula.expressions.values import is_text
from talglm.formula.notation.terms import term_name

_PART = r"(?:[^:\\]|\\.)*"  # of the label of an a:b, in which colons are escaped
_NOT_TEXT = r"^(-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?(e[-+]?[0-9]+)?|true|false)$"


def text_columns_in(encoding: Encoding) -> set[str]:
    """Return the columns that the model has text levels for, or compares with text."""
    spec = encoding.spec
    columns: set[str | None] = set()
    for variable in spec.formula.variables:
        levels = encoding.factors.get(variable.name)
        if levels and is_text(levels.values.type):
            columns.add(variable.expression.column)
    for group in spec.formula.groups:
        labels = encoding.group_levels[term_name(group)].values
        for position, variable in enumerate(group):
            # The labels of a:b are always text, whatever a and b are.
            if is_text(labels.type) and (len(group) == 1 or _has_text_at(position, labels)):
                columns.add(variable.expression.column)
    for expression in (*spec.expressions(), *spec.roles.values()):
        columns.update(_meeting_text(expression))
    return {column for column in columns if column is not None}


def time_columns_in(encoding: Encoding) -> set[str]:
    """Return the columns of which the model takes `days()`, or a part of a date such as `month()`."""
    calls = (call for expression in encoding.spec.expressions() for _, call in expression.calls)
    of_times = (call for call in calls if call.name in ("days", *DATE_PARTS))
    return {column for call in of_times for column in _columns_among(call.operands)}


def _has_text_at(position: int, labels: pa.Array) -> bool:
    """Return whether that part of any label of an a:b is neither a number nor a boolean."""
    parts = pc.extract_regex(labels, f"^(?:{_PART}:){{{position}}}(?P<part>{_PART})").field("part")
    return not pc.all(pc.match_substring_regex(parts.unique(), _NOT_TEXT)).as_py()


def _meeting_text(expression: Expression) -> Iterator[str]:
    """Yield the columns that the expression sets beside a string, or gives levels that are text."""
    for node in ast.walk(expression.tree):
        peers = _operands_of_one_type(node)
        if any(isinstance(literal(peer), str) for peer in peers):
            yield from _columns_among(peers)
    for call_node, call in expression.calls:
        learnt = expression.learnt.get(unparse(call_node), {})
        levels = listed(call.options.get("levels") or learnt.get("levels", []))
        if any(isinstance(level, str) for level in levels):
            yield from _columns_among(call.operands)


def _operands_of_one_type(node: ast.AST) -> list[ast.expr]:
    """Return the sides of a comparison, or the values that `fillna` or `ifelse` chooses between."""
    if isinstance(node, ast.Compare):
        operands: list[ast.expr] = []
        for side in (node.left, *node.comparators):
            operands += getattr(side, "elts", [side])  # the members of a list, after `in`
        return operands
    if isinstance(node, ast.Call) and function_of(node) in ("fillna", "ifelse"):
        return node.args[-2:]
    return []


def _columns_among(nodes: list[ast.expr]) -> list[str]:
    return [column_of(node) for node in nodes if isinstance(node, ast.Name)]

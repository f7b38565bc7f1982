"""What a fitted model shows of the columns that it was fitted to: which held text, and which held times."""

import ast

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


def is_text_in(encoding: Encoding, column: str) -> bool:
    """Return whether the model has text levels for the column, or compares it with text."""
    spec = encoding.spec
    for variable in spec.formula.variables:
        levels = encoding.factors.get(variable.name)
        if variable.expression.column == column and levels and is_text(levels.values.type):
            return True
    for group in spec.formula.groups:
        labels = encoding.group_levels[term_name(group)].values
        for position, variable in enumerate(group):
            has_text_labels = variable.expression.column == column and is_text(labels.type)
            # The labels of a:b are always text, whatever a and b are.
            if has_text_labels and (len(group) == 1 or _has_text_at(position, labels)):
                return True
    return any(_meets_text(column, expression) for expression in (*spec.expressions(), *spec.roles.values()))


def is_time_in(encoding: Encoding, column: str) -> bool:
    """Return whether the model takes `days()` of the column, or a part of a date such as `month()`."""
    calls = (call for expression in encoding.spec.expressions() for _, call in expression.calls)
    return any(call.name in ("days", *DATE_PARTS) and _is_among(column, call.operands) for call in calls)


def _has_text_at(position: int, labels: pa.Array) -> bool:
    """Return whether that part of any label of an a:b is neither a number nor a boolean."""
    parts = pc.extract_regex(labels, f"^(?:{_PART}:){{{position}}}(?P<part>{_PART})").field("part")
    return not pc.all(pc.match_substring_regex(parts.unique(), _NOT_TEXT)).as_py()


def _meets_text(column: str, expression: Expression) -> bool:
    """Return whether the expression sets the column beside a string, or gives it levels that are text."""
    for node in ast.walk(expression.tree):
        peers = _operands_of_one_type(node)
        if _is_among(column, peers) and any(isinstance(literal(peer), str) for peer in peers):
            return True
    for call_node, call in expression.calls:
        learnt = expression.learnt.get(unparse(call_node), {})
        levels = listed(call.options.get("levels") or learnt.get("levels", []))
        if _is_among(column, call.operands) and any(isinstance(level, str) for level in levels):
            return True
    return False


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


def _is_among(column: str, nodes: list[ast.expr]) -> bool:
    return any(isinstance(node, ast.Name) and column_of(node) == column for node in nodes)

"""What a fitted model shows of the columns that it was fitted to."""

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
    """Whether the model has text levels for the column, or compares it with text."""
    spec, formula = encoding.spec, encoding.spec.formula
    for variable in (*formula.predictors, *([formula.response] if formula.response else [])):
        levels = encoding.factors.get(variable.name)
        if variable.expression.column == column and levels and is_text(levels.values.type):
            return True
    for group in formula.groups:
        labels = encoding.group_levels[term_name(group)].values
        for position, variable in enumerate(group):
            is_ours = variable.expression.column == column and is_text(labels.type)
            if is_ours and (len(group) == 1 or _has_text_at(position, labels)):
                return True
    return any(_meets_text(column, expression) for expression in (*spec.expressions(), *spec.roles.values()))


def _has_text_at(position: int, labels: pa.Array) -> bool:
    parts = pc.extract_regex(labels, f"^(?:{_PART}:){{{position}}}(?P<part>{_PART})").field("part")
    return not pc.all(pc.match_substring_regex(parts.unique(), _NOT_TEXT)).as_py()


def _meets_text(column: str, expression: Expression) -> bool:
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Compare):
            sides = [
                item for side in (node.left, *node.comparators) for item in getattr(side, "elts", [side])
            ]
        elif isinstance(node, ast.Call) and function_of(node) in ("fillna", "ifelse"):
            sides = node.args[-2:]
        else:
            continue
        if _is_among(column, sides) and any(isinstance(literal(side), str) for side in sides):
            return True
    for text, call in ((unparse(node), call) for node, call in expression.calls):
        levels = listed(call.options.get("levels") or expression.learnt.get(text, {}).get("levels", []))
        if _is_among(column, call.operands) and any(isinstance(level, str) for level in levels):
            return True
    return False


def is_time_in(encoding: Encoding, column: str) -> bool:
    calls = (call for expression in encoding.spec.expressions() for _, call in expression.calls)
    return any(call.name in ("days", *DATE_PARTS) and _is_among(column, call.operands) for call in calls)


def _is_among(column: str, nodes: list[ast.expr]) -> bool:
    return any(isinstance(node, ast.Name) and column_of(node) == column for node in nodes)

"""R names a column in an option as `~firm`. In an expression, that tilde would negate the column.

A filter is a condition, in which a negation is at home, so these checks are for the other options.
"""

import ast

import pyarrow as pa

from talglm.errors import DataWarning, SpecError, warn
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import parse, unparse

_ONLY_DIVIDE_ROWS = ("cluster_by", "folds", "fold_by")  # a boolean and its negation divide them alike


def check_key(option: str, key: Expression, empty: pa.RecordBatch) -> None:
    """Refuse or question a tilde before a key, such as that of `by`. `empty` has its columns' types."""
    refuse_negated_values(option, key, empty)
    doubt = negated_boolean(option, key)
    if doubt:
        warn(doubt, DataWarning)


def refuse_negated_values(option: str, expression: Expression, empty: pa.RecordBatch) -> None:
    """Refuse an option that begins with a tilde before what is no boolean."""
    if not expression.starts_with_tilde:
        return
    negated = Expression.of(unparse(_first_negated(parse(expression.typed))), empty.schema.names)
    if not pa.types.is_boolean(evaluate(negated, empty).type):
        raise SpecError(
            f"{option} negates {negated}, which is no boolean. {_advice(option, expression)} To test for "
            "zero, write == 0."
        )


def negated_boolean(option: str, expression: Expression) -> str:
    """Return a warning if the option is a tilde and a column, which R would not negate; or else no text."""
    if option in _ONLY_DIVIDE_ROWS or not expression.starts_with_tilde:
        return ""
    match parse(expression.typed):
        case ast.UnaryOp(operand=ast.Name(id=name)):
            return f"{option} negates {name}. {_advice(option, expression)} To negate it, write !{name}."
    return ""


def _advice(option: str, expression: Expression) -> str:
    meant = expression.typed.strip().removeprefix("~").strip()
    return f"For R's ~{meant}, write {option}={meant!r}."


def _first_negated(tree: ast.expr) -> ast.expr:
    """Return the operand of the negation that the expression begins with."""
    match tree:
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return operand
        case ast.BinOp(left=first) | ast.Compare(left=first) | ast.BoolOp(values=[first, *_]):
            return _first_negated(first)
    return tree

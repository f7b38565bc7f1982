"""What a fitted model or a filter knows of a column, which the text of a CSV file does not say."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress

import pyarrow as pa
import pyarrow.compute as pc

from talglm.formula.coding.column_kinds import text_columns_in, time_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import column_of, literal
from talglm.formula.expressions.values import is_text
from talglm.formula.notation.terms import term_name

# The usual marks for a missing value in text. One of them may be a label all the same, as NA is for Namibia.
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "NaN", "nan", "NaT", "\\N")

# The level of a date or a timestamp. Midnight is written as the date alone.
_TIME_LEVEL = r"^\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{6}|\.\d{9})?)?(Z|[-+]\d{4})?$"
_MIDNIGHT = " 00:00:00$"
_PASS_THROUGH_CALLS = ("factor", "fillna", "ifelse")  # whose results may be their operands' values


@dataclass(frozen=True)
class KnownText:
    """What a fitted model's use of one column says about how to read its text."""

    marks: frozenset[str]  # labels such as "NA", which would otherwise be missing values
    may_be_time: bool  # a model keeps the levels of dates as text too
    is_labels: bool = True  # False if the model only applies date functions to the column


def text_columns(encoding: Encoding) -> dict[str, KnownText]:
    """Return what is known of the columns that the model has text levels for, or takes for dates.

    A column that it compares with text counts as one with text levels.
    """
    known = {}
    texts, times = text_columns_in(encoding), time_columns_in(encoding)
    for column in encoding.spec.columns:
        if column in texts:
            known[column] = _known_text(encoding, column, is_time=column in times)
        elif column in times:
            known[column] = KnownText(frozenset(), may_be_time=True, is_labels=False)
    return known


def compared_with_dates(condition: Expression) -> set[str]:
    """Return the columns that a filter compares with an ISO date by <, <=, > or >=."""
    columns: set[str] = set()
    for node in ast.walk(condition.tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            sides = (node.left, *node.comparators)
            if any(isinstance(value, str) and iso_time(value) for value in map(literal, sides)):
                columns.update(column_of(side) for side in sides if isinstance(side, ast.Name))
    return columns


def _known_text(encoding: Encoding, column: str, *, is_time: bool) -> KnownText:
    """Return what the column's levels, and the texts that it is compared with, say about it."""
    levels = pa.chunked_array(_levels_of(encoding, column), pa.string())
    constants = set(_constants_beside(encoding, column))
    is_level = pc.is_in(pa.array(MISSING), pc.utf8_trim_whitespace(levels).combine_chunks())
    marks = set(compress(MISSING, is_level.to_pylist()))
    marks |= {text.strip() for text in constants}.intersection(MISSING)
    is_time_level = pc.and_not(
        pc.match_substring_regex(levels, _TIME_LEVEL), pc.match_substring_regex(levels, _MIDNIGHT)
    )
    are_times = pc.all(is_time_level, min_count=0).as_py() and all(map(iso_time, constants))
    return KnownText(frozenset(marks - {""}), may_be_time=are_times or is_time)


def _levels_of(encoding: Encoding, column: str) -> list[pa.Array]:
    """Return the text levels of each factor and grouping that has the column's values."""
    formula = encoding.spec.formula
    variables = [*formula.predictors, formula.response] if formula.response else formula.predictors
    level_sets = [
        encoding.factors[variable.name].values
        for variable in variables
        if _has_values_of(variable.expression, column) and variable.name in encoding.factors
    ]
    for group in formula.groups:
        combined = encoding.group_levels[term_name(group)]
        for position, variable in enumerate(group):
            if _has_values_of(variable.expression, column):
                level_sets.append(combined.values if len(group) == 1 else combined.part(position).values)
    return [levels.cast(pa.string()) for levels in level_sets if is_text(levels.type)]


def _has_values_of(expression: Expression, column: str) -> bool:
    """Return whether the expression is the column, or passes its values through unchanged."""
    if expression.column == column:
        return True
    calls = (call for _, call in expression.calls if call.name in _PASS_THROUGH_CALLS)
    return any(_is_among(column, call.operands) for call in calls)


def _is_among(column: str, nodes: Iterable[ast.expr]) -> bool:
    return any(isinstance(node, ast.Name) and column_of(node) == column for node in nodes)


def _constants_beside(encoding: Encoding, column: str) -> Iterator[str]:
    """Yield the texts that the column is compared with."""
    for expression in (*encoding.spec.expressions(), *encoding.spec.roles.values()):
        for node in ast.walk(expression.tree):
            if isinstance(node, ast.Compare) and _is_among(column, (node.left, *node.comparators)):
                values = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
                yield from (value for value in values if isinstance(value, str))

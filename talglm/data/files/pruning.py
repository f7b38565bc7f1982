"""Rules out partitions and row groups in which a filter cannot be true."""

import ast
import contextlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.column_types import conform, plain_type, value_type
from talglm.data.files.listing import File, for_each
from talglm.data.files.partitions import partition_of
from talglm.data.writer_types import is_by, leaf_of
from talglm.errors import DataError, NoRowsError, TalglmError
from talglm.formula.expressions.comparison import MIRRORED, compare
from talglm.formula.expressions.evaluator import truth
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import column_of, literal, unparse

Bounds = Mapping[str, tuple[pa.Array, pa.Array]]
"""Each column's least and greatest value in each part of the data. Null is unknown."""

_Head = TypeVar("_Head")
_MOST_PROBES = 3  # files to try, for one whose columns can be read
_OPPOSITE: dict[type, type] = {
    ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq,
    ast.In: ast.NotIn, ast.NotIn: ast.In,
}  # fmt: skip


def may_match(condition: Expression, constants: Mapping[str, pa.Array], bounds: Bounds, parts: int) -> Array:
    """For each part, False only if no row of it can pass. `constants` have one value in a part."""
    anything = np.ones(parts, bool)

    def holds(node: ast.expr, columns: Mapping[str, pa.Array], if_unknown: bool) -> Array:
        try:
            result = truth(Expression(unparse(node)), pa.record_batch(dict(columns)))
        except TalglmError:  # the rows themselves will raise it, if it is real
            return anything
        return np.asarray(result.fill_null(if_unknown).to_numpy(zero_copy_only=False))

    def compares(name: ast.Name, op: type, value: ast.expr) -> Array:
        if op is ast.Eq:
            return compares(name, ast.LtE, value) & compares(name, ast.GtE, value)
        if op not in MIRRORED or literal(value) is None or column_of(name) not in bounds:
            return anything
        extreme = bounds[column_of(name)][op in (ast.Gt, ast.GtE)]
        return holds(ast.Compare(name, [op()], [value]), {column_of(name): extreme}, True)

    def may_be(wanted: bool, node: ast.expr) -> Array:
        columns = Expression(unparse(node)).columns
        if columns and all(column in constants for column in columns):
            return holds(node if wanted else ast.UnaryOp(ast.Not(), node), constants, False)
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return may_be(not wanted, node.operand)
            case ast.BoolOp():
                combine = np.logical_and if isinstance(node.op, ast.And) == wanted else np.logical_or
                return reduce(combine, (may_be(wanted, value) for value in node.values))
            case ast.Compare(ops=[_, _, *_]):
                links = zip((node.left, *node.comparators), node.ops, node.comparators, strict=False)
                return may_be(
                    wanted, ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in links])
                )
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                kind = type(op) if wanted else _OPPOSITE[type(op)]
                if isinstance(left, ast.Name) and kind is ast.In and isinstance(right, ast.List | ast.Tuple):
                    return reduce(np.logical_or, (compares(left, ast.Eq, v) for v in right.elts), ~anything)
                if isinstance(left, ast.Name):
                    return compares(left, kind, right)
                if isinstance(right, ast.Name):
                    return compares(right, MIRRORED.get(kind, kind), left)
        return anything

    return may_be(True, condition.tree)


def read_unless_ruled_out(
    files: Sequence[File],
    condition: Expression | None,
    read: Callable[[int], _Head],
    columns_in: Callable[[_Head], Collection[str]],
    keys: Mapping[str, pa.Array],
    name: str,
) -> dict[int, _Head]:
    """Return the footer or header of each file that the filter does not rule out by its path, by its number.

    `read` takes a file's number, and `columns_in` gives the columns that the file itself stores.
    """
    partitions = [partition_of(file).keys() for file in files]
    heads: dict[int, _Head] = {}
    trusted = {key for key in keys if condition and key in condition.columns}
    while True:
        wanted = np.array([not trusted or not trusted <= partition for partition in partitions])
        if condition and trusted:
            wanted |= may_match(condition, {key: keys[key] for key in trusted}, {}, len(files))
        unread = [number for number in np.flatnonzero(wanted).tolist() if number not in heads]
        heads.update(zip(unread, for_each(read, unread, files[0].location), strict=True))
        # A file's own column overrules its path, so such a key can rule out no file unopened.
        seen = heads.values() or _first_readable(read, range(len(files))[:_MOST_PROBES])
        stored = {key for head in seen for key in trusted if key in columns_in(head)}
        if not stored:
            break
        trusted -= stored
    if not heads:
        raise NoRowsError(f"No rows are left: the filter {condition} rules out every partition of {name}.")
    return dict(sorted(heads.items()))


def _first_readable(read: Callable[[int], _Head], numbers: Iterable[int]) -> list[_Head]:
    for number in numbers:
        with contextlib.suppress(DataError):
            return [read(number)]
    return []


def statistics_of(metadata: Any, column: str) -> list[Any]:
    """The column's statistics in each row group of a file, or None where there are none."""
    place = leaf_of(metadata, column)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [None if place is None else group.column(place).statistics for group in groups]


def bounds_of(metadata: Any, schema: pa.Schema, columns: tuple[str, ...]) -> Bounds:
    """Those of one file's row groups, in the types that it stores."""
    bounds = {}
    for column in (column for column in columns if schema.names.count(column) == 1):
        kind = schema.field(column).type
        stored = value_type(kind)
        # fastparquet takes the first and last of a categorical's levels for its least and greatest values.
        if plain_type(kind) is None or (kind != stored and is_by("fastparquet", metadata)):
            continue
        try:
            known = [s if s and s.has_min_max else None for s in statistics_of(metadata, column)]
            low, high = (pa.array([s and getattr(s, end) for s in known], stored) for end in ("min", "max"))
            bounds[column] = (low, high)
        except (pa.ArrowException, ValueError, TypeError, OverflowError):
            continue  # statistics only ever save work
    return bounds


def joined(files: Sequence[tuple[Bounds, int]], types: Mapping[str, pa.DataType]) -> Bounds:
    """Several files' bounds, each with its number of row groups, in the types that the rows are read as."""

    def extremes(column: str, end: int) -> pa.Array:
        kind = value_type(types[column])
        return pa.concat_arrays(
            conform(column, bounds[column][end] if column in bounds else pa.nulls(parts), kind)
            for bounds, parts in files
        )

    result = {}
    for column in types:
        with contextlib.suppress(DataError):  # such as text that was cut short inside a character
            result[column] = (extremes(column, 0), extremes(column, 1))
    return result


def may_match_rows(condition: Expression, bounds: Bounds, keys: Collection[str], parts: int) -> Array:
    """`may_match` for row groups. Where each of `keys` has one value, any condition on them can be tried."""
    wanted = may_match(condition, {}, bounds, parts)
    if keys := [key for key in keys if key in bounds]:
        is_constant = reduce(pc.and_, (compare(ast.Eq, *bounds[key]).fill_null(False) for key in keys))
        constants = {key: bounds[key][0] for key in keys}
        wanted = wanted & (may_match(condition, constants, {}, parts) | ~np.asarray(is_constant))
    return wanted

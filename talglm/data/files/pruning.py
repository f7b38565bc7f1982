"""Judges a filter by partitions and statistics: where it cannot be true, and where it must be."""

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
    """Return a boolean for each part of the data, which is False only if no row of it can pass the filter.

    `constants` are the columns that have one value in each part, and `bounds` are of other columns.
    """
    return _Pruner(constants, bounds, parts).may_be(True, condition.tree)


def filters_left(
    condition: Expression | None, constants: Mapping[str, pa.Array], bounds: Bounds, parts: int
) -> list[str]:
    """Return for each part of the data the filter without the clauses that are settled for all its rows.

    It is the empty text if every row passes. So `day > 5 and x > 0` leaves `x > 0` in the partition of day 9,
    as `day > 6 and x > 0` does. `bounds` must be null wherever a column may have a missing value.
    """
    if condition is None:
        return [""] * parts
    lefts = _Pruner(constants, bounds, parts).left_of(condition.tree)
    return ["" if left is True else str(left) for left in lefts]


def _joined(op: ast.boolop, operands: Sequence[str | bool]) -> str | bool:
    """Return `and` or `or` of operands, of which some are known to be true or false."""
    decisive = isinstance(op, ast.Or)
    if decisive in operands:
        return decisive
    texts = [operand for operand in operands if isinstance(operand, str)]
    if len(texts) <= 1:
        return texts[0] if texts else not decisive
    return (" or " if decisive else " and ").join(f"({text})" for text in texts)


class _Pruner:
    """Judges the nodes of a filter for all parts at once. Each answer is True wherever it is unsure."""

    def __init__(self, constants: Mapping[str, pa.Array], bounds: Bounds, n_parts: int) -> None:
        self._constants = constants
        self._bounds = bounds
        self._all_parts = np.ones(n_parts, bool)

    def may_be(self, wanted: bool, node: ast.expr) -> Array:
        """Return for each part whether the node may have the wanted truth value in some row."""
        columns = Expression(unparse(node)).columns
        if columns and all(column in self._constants for column in columns):
            condition = node if wanted else ast.UnaryOp(ast.Not(), node)
            return self._evaluate(condition, self._constants, if_null=False)
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return self.may_be(not wanted, node.operand)
            case ast.BoolOp():  # by De Morgan's laws, a false `or` needs all its operands false
                needs_all = isinstance(node.op, ast.And) == wanted
                combine = np.logical_and if needs_all else np.logical_or
                return reduce(combine, (self.may_be(wanted, value) for value in node.values))
            case ast.Compare(ops=[_, _, *_]):  # a < b < c is a < b and b < c
                links = zip((node.left, *node.comparators), node.ops, node.comparators, strict=False)
                comparisons: list[ast.expr] = [ast.Compare(left, [op], [right]) for left, op, right in links]
                return self.may_be(wanted, ast.BoolOp(ast.And(), comparisons))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._may_compare(left, type(op) if wanted else _OPPOSITE[type(op)], right)
        return self._all_parts

    def left_of(self, node: ast.expr) -> list[str | bool]:
        """Return for each part True if all its rows pass the node, False if none does, or else a filter.

        That filter keeps the same rows as the node. The bounds must be of columns without missing values.
        """
        if isinstance(node, ast.BoolOp):  # only `not` could tell a null operand from a false one
            operands = zip(*map(self.left_of, node.values), strict=True)
            return [_joined(node.op, each) for each in operands]
        may_pass = self.may_be(True, node)
        may_fail = self._may_fail(node)
        text = unparse(node)
        return [
            text if passes and fails else bool(passes)
            for passes, fails in zip(may_pass, may_fail, strict=True)
        ]

    def _may_fail(self, node: ast.expr) -> Array:
        """Return for each part whether the node may be false or null in some row."""
        columns = Expression(unparse(node)).columns
        if columns and all(column in self._constants for column in columns):
            # Both answers are True if the node cannot be evaluated.
            return ~self._evaluate(node, self._constants, if_null=False) | self.may_be(False, node)
        if not columns or not all(column in self._bounds for column in columns):
            return self._all_parts
        # Where each column has just one value, any condition can be tried, and not only a comparison.
        are_single = [compare(ast.Eq, *self._bounds[column]).fill_null(False) for column in columns]
        least = {column: self._bounds[column][0] for column in columns}
        fails_at_least = _Pruner(least, {}, len(self._all_parts))._may_fail(node)
        return np.asarray(self.may_be(False, node) & (fails_at_least | ~np.all(are_single, axis=0)))

    def _may_compare(self, left: ast.expr, op: type, right: ast.expr) -> Array:
        """Return for each part whether one comparison, with a column on either side, may be true."""
        if isinstance(left, ast.Name) and op is ast.In and isinstance(right, ast.List | ast.Tuple):
            matches = (self._within_bounds(left, ast.Eq, value) for value in right.elts)
            return reduce(np.logical_or, matches, ~self._all_parts)
        if isinstance(left, ast.Name):
            return self._within_bounds(left, op, right)
        if isinstance(right, ast.Name):
            return self._within_bounds(right, MIRRORED.get(op, op), left)
        return self._all_parts

    def _within_bounds(self, name: ast.Name, op: type, value: ast.expr) -> Array:
        """Return for each part whether the column's least or greatest value allows `name op value`."""
        if op is ast.Eq:
            return self._within_bounds(name, ast.LtE, value) & self._within_bounds(name, ast.GtE, value)
        column = column_of(name)
        if op not in MIRRORED or literal(value) is None or column not in self._bounds:
            return self._all_parts
        least, greatest = self._bounds[column]
        extreme = greatest if op in (ast.Gt, ast.GtE) else least
        return self._evaluate(ast.Compare(name, [op()], [value]), {column: extreme}, if_null=True)

    def _evaluate(self, node: ast.expr, columns: Mapping[str, pa.Array], *, if_null: bool) -> Array:
        """Return the node's truth on columns that have one value for each part."""
        try:
            result = truth(Expression(unparse(node)), pa.record_batch(dict(columns)))
        except TalglmError:  # the rows themselves will raise it, if it is real
            return self._all_parts
        return np.asarray(result.fill_null(if_null).to_numpy(zero_copy_only=False))


def read_unless_ruled_out(
    files: Sequence[File],
    condition: Expression | None,
    read: Callable[[int], _Head],
    columns_in: Callable[[_Head], Collection[str]],
    keys: Mapping[str, pa.Array],
    name: str,
) -> dict[int, _Head]:
    """Return the footer or header of each file that the filter does not rule out by its path, by its number.

    `read` takes a file's number, and `columns_in` gives the columns that the file itself stores. `keys` has
    each Hive key's value for each file, and `name` is the data's, for the error if no file is left.
    """
    partitions = [partition_of(file).keys() for file in files]
    heads: dict[int, _Head] = {}
    trusted = {key for key in keys if condition and key in condition.columns}  # may rule out a file
    while True:
        wanted = np.array([not trusted or not trusted <= partition for partition in partitions])
        if condition and trusted:
            wanted |= may_match(condition, {key: keys[key] for key in trusted}, {}, len(files))
        unread = [number for number in np.flatnonzero(wanted).tolist() if number not in heads]
        heads.update(zip(unread, for_each(read, unread, files[0].location), strict=True))
        # A file's own column overrules its path, so such a key can rule out no file unopened.
        seen = heads.values() or _first_readable(read, range(len(files))[:_MOST_PROBES])
        stored = {key for key in trusted if any(key in columns_in(head) for head in seen)}
        if not stored:
            break
        trusted -= stored
    if not heads:
        raise NoRowsError(f"No rows are left: the filter {condition} rules out every partition of {name}.")
    return dict(sorted(heads.items()))


def _first_readable(read: Callable[[int], _Head], numbers: Iterable[int]) -> list[_Head]:
    """Return a list with the head of the first file that can be read, or an empty one."""
    for number in numbers:
        with contextlib.suppress(DataError):
            return [read(number)]
    return []


def statistics_of(metadata: Any, column: str) -> list[Any]:
    """Return the column's statistics in each row group of a file, or None where there are none."""
    place = leaf_of(metadata, column)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [None if place is None else group.column(place).statistics for group in groups]


def bounds_of(metadata: Any, schema: pa.Schema, columns: tuple[str, ...]) -> Bounds:
    """Return the columns' bounds in each row group of one file, in the types that it stores."""
    bounds = {}
    for column in columns:
        if schema.names.count(column) != 1:
            continue
        kind = schema.field(column).type
        stored = value_type(kind)
        # fastparquet takes the first and last of a categorical's levels for its least and greatest values.
        if plain_type(kind) is None or (kind != stored and is_by("fastparquet", metadata)):
            continue
        # Statistics only ever save work, so those that cannot be read are passed over.
        with contextlib.suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
            statistics = statistics_of(metadata, column)
            least = pa.array([s.min if s and s.has_min_max else None for s in statistics], stored)
            greatest = pa.array([s.max if s and s.has_min_max else None for s in statistics], stored)
            bounds[column] = (least, greatest)
    return bounds


def complete_columns(metadata: Any, columns: Iterable[str]) -> frozenset[str]:
    """Return those of the columns which a file's statistics show to have a value in every row.

    They show that of no column of floats, since they do not count NaN.
    """

    def is_complete(statistics: Any) -> bool:
        if statistics is None or statistics.physical_type in ("FLOAT", "DOUBLE", "FIXED_LEN_BYTE_ARRAY"):
            return False
        return bool(statistics.has_null_count and statistics.null_count == 0)

    return frozenset(column for column in columns if all(map(is_complete, statistics_of(metadata, column))))


def joined_bounds(files: Sequence[tuple[Bounds, int]], types: Mapping[str, pa.DataType]) -> Bounds:
    """Return several files' bounds end to end, in these types. Each comes with its number of row groups."""

    def extremes(column: str, end: int) -> pa.Array:
        """Return the column's least values for `end` 0, and its greatest for 1."""
        arrays = [
            bounds[column][end] if column in bounds else pa.nulls(n_groups) for bounds, n_groups in files
        ]
        return pa.concat_arrays(conform(column, array, value_type(types[column])) for array in arrays)

    result = {}
    for column in types:
        with contextlib.suppress(DataError):  # such as text that was cut short inside a character
            result[column] = (extremes(column, 0), extremes(column, 1))
    return result


def may_match_rows(condition: Expression, bounds: Bounds, keys: Collection[str], parts: int) -> Array:
    """Return a boolean for each row group, which is False only if no row of it can pass the filter.

    In a row group where each of `keys` has one value, any condition on them can be tried, and not only
    comparisons.
    """
    wanted = may_match(condition, {}, bounds, parts)
    keys = [key for key in keys if key in bounds]
    if keys:
        is_constant = reduce(pc.and_, (compare(ast.Eq, *bounds[key]).fill_null(False) for key in keys))
        constants = {key: bounds[key][0] for key in keys}
        wanted = wanted & (may_match(condition, constants, {}, parts) | ~np.asarray(is_constant))
    return wanted

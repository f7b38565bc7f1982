"""What the scan for levels has found in one file, kept so that the file need not be scanned again."""

import base64
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.level_order import Declaration, declared_order, needs_declaration
from talglm.data.surveys.level_scan import LevelScan
from talglm.data.surveys.seen_values import SeenValues
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.values import is_time
from talglm.kernels.sums import Sums


class FileLevels(NamedTuple):
    """The sums of a `LevelScan` over one file, as plain values."""

    rows: int
    numbers: Mapping[str, int]  # of cells that spell a number, by the name of a factor of plain text
    values: str  # JSON, and so parsed once for all the files that agree: each factor's type, values and order

    @classmethod
    def of(cls, scan: LevelScan, sums: Sums) -> "FileLevels":
        """Return what is kept of the scan's sums."""
        by_name = {}
        numbers = {}
        for name, kind in _kinds(scan).items():
            if ("numbers", name) in sums:
                numbers[name] = sums["numbers", name]
            if ("factor", name) in sums:
                seen = sums["factor", name]
                values = pa.concat_arrays(seen.parts).unique().sort()
                is_declared = seen.declared is not None and pa.types.is_dictionary(kind)
                declared = _listed(seen.declared) if is_declared else None
                by_name[name] = [_type_text(values.type), _listed(values), declared]
        return cls(sums.get("rows", 0), numbers, json.dumps(by_name, separators=(",", ":")))

    def in_rows_used(self, factors: Mapping[str, Levels], tallies: Sums) -> "FileLevels":
        """Return this without the values that occur only in dropped rows, given the file's tallies."""
        by_name = json.loads(self.values)
        for name, (type_text, values, _) in by_name.items():
            # A factor of one level may have no column, and its rows are then not counted.
            counts: Array = tallies.get(("levels", name), np.ones(len(factors[name])))
            numbers = factors[name].numbers(_array(type_text, values))
            is_used = (numbers >= 0) & (counts[numbers] > 0)
            by_name[name][1] = [value for value, stays in zip(values, is_used, strict=True) if stays]
        return self._replace(values=json.dumps(by_name, separators=(",", ":")))


def scanned(scan: LevelScan, files: Iterable[FileLevels]) -> Sums:
    """Return the sums that the scan would have made of all these files."""
    sums = Sums()
    texts: dict[str, None] = {}  # the distinct ones, in order
    for file in files:
        sums.add("rows", file.rows)
        for name, count in file.numbers.items():
            sums.add(("numbers", name), count)
        texts[file.values] = None
    limits = {variable.name: limit for variable, limit in scan.factors.items()}
    orders: dict[str, list[Declaration | None]] = {}
    for text in texts:
        for name, (type_text, values, order) in json.loads(text).items():
            declared = None if order is None else _array(type_text, order)
            sums.add(("factor", name), SeenValues(name, limits[name], (_array(type_text, values),), declared))
            orders.setdefault(name, []).append(None if order is None else Declaration([declared], False))
    # A source puts such an order together from all its files, so it grows from one fit to the next.
    for name, kind in _kinds(scan).items():
        if name in orders and needs_declaration(kind) and sums["factor", name].declared is None:
            seen = sums["factor", name]
            order = declared_order(orders[name], pa.dictionary(pa.int32(), seen.parts[0].type))
            sums["factor", name] = replace(seen, declared=order)
    return sums


def _kinds(scan: LevelScan) -> dict[str, pa.DataType]:
    """Return the type of each of the scan's factors, by name."""
    no_rows = empty_batch(scan.all_types)
    return {variable.name: evaluate(variable.expression, no_rows).type for variable in scan.factors}


def _listed(values: pa.Array) -> list[object]:
    """Return the values as JSON can hold them. A time is its count of ticks."""
    if is_time(values.type):
        values = values.view(_ticks_type(values.type))
    return list(values.to_pylist())


def _array(type_text: str, values: list[object]) -> pa.Array:
    """Return the array that had this `_type_text`, and that `_listed` made these values of."""
    kind = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(type_text))).types[0]
    return pa.array(values, _ticks_type(kind)).view(kind) if is_time(kind) else pa.array(values, kind)


def _ticks_type(kind: pa.DataType) -> pa.DataType:
    return pa.int32() if kind.bit_width == pa.int32().bit_width else pa.int64()


def _type_text(kind: pa.DataType) -> str:
    """Return a type in Arrow's own serial form, since its name cannot be parsed."""
    return base64.b64encode(pa.schema([("", kind)]).serialize()).decode()

"""Turns a file's summary into the few arrays that are stored, and back. A fit loads hundreds of them."""

import json
import math
from collections.abc import Hashable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.formula.coding.encoding import Encoding
from talglm.kernels.block import Block, repack
from talglm.kernels.columns import Columns
from talglm.kernels.reducers.importance import Kept
from talglm.kernels.sums import Keyed, Largest, Sums
from talglm.optimize.correction.refit.file_summary import FileSummary
from talglm.optimize.objective.coordinates import Coordinates

_FLOAT_BYTES = 8
_CODE_BYTES = 2
_OTHER_BYTES = 2000  # of a stored summary, beside its matrices, vectors and rows
_VECTORS = 6  # over the parameters, at most

_Layout = tuple[tuple[Hashable, str, tuple[int, ...], slice], ...]
"""For each value in a vector: its name, its kind, its shape, and where it lies."""


class SummaryValues:
    """The stored form of the summaries that are in one model's coordinates."""

    def __init__(self, coordinates: Coordinates) -> None:
        self._layout = coordinates.layout
        self._encoding: Encoding = coordinates.encoding
        roles = self._encoding.spec.roles
        # Of each kept row. The intercept is left out, and so is a weight that is only 1 over its chance.
        self._is_stored = [bool(run.numeric) for run in self._encoding.dense_runs]
        has_values = any(run.numeric for run in self._encoding.factor_runs)
        self._n_values = len(self._encoding.factor_runs) * has_values
        is_given = {
            "weight": "weights" in roles,
            "frequency": "freq_weights" in roles,
            "offset": "offset" in roles or "exposure" in roles,
        }
        self._vectors = ["y", "chance", *(name for name in is_given if is_given[name])]

    @property
    def row_bytes(self) -> int:
        """What one kept row takes."""
        n_floats = (
            len(self._vectors) + self._layout.family.n_predictors + self._n_values + sum(self._is_stored)
        )
        return _FLOAT_BYTES * n_floats + _CODE_BYTES * len(self._encoding.factor_runs)

    def sums_bytes(self, n_matrices: int) -> int:
        """Return about what a summary takes without its kept rows."""
        size = self._layout.n_fixed
        return _OTHER_BYTES + _FLOAT_BYTES * (n_matrices * size * (size + 1) // 2 + _VECTORS * size)

    def pack(self, summary: FileSummary) -> dict[str, Any]:
        """Return the summary as a text and at most three arrays."""
        named: dict[Hashable, Any] = {"parameters": summary.parameters, "channels": summary.null_channels}
        kept = summary.kept
        if kept:
            named["bounds"] = np.array([kept.threshold, kept.leverage, kept.meat_slope])
        entries = [*_entries(named | summary.sums)]
        for name, matrix in summary.matrices.items():
            entries.append((name, "matrix", matrix[np.tri(len(matrix), dtype=bool)]))
        layout = [(name, kind, values.shape) for name, kind, values in entries]
        stored = {
            "layout": json.dumps(layout, separators=(",", ":")),
            "numbers": np.concatenate([values.ravel() for *_, values in entries], dtype=float),
        }
        if kept and kept.blocks:
            (block,) = repack(kept.blocks, sum(map(len, kept.blocks)))
            assert block.eta_as_read is not None
            vectors = [getattr(block, name) for name in self._vectors]
            dense = block.dense.matrix()[self._is_stored]
            stored |= {
                "rows": np.vstack([*vectors, block.eta_as_read, block.values, dense]),
                "codes": block.codes,
            }
        return stored

    def unpack(self, stored: Mapping[str, Any]) -> FileSummary:
        """Return the summary that `pack` was given."""
        numbers = stored["numbers"]
        sums = Sums()
        matrices = {}
        for name, kind, shape, span in _parsed(stored["layout"]):
            if kind == "matrix":
                matrices[str(name)] = numbers[span].take(_places_in_triangle(*shape))
            else:
                sums[name] = _value(kind, numbers[span].reshape(shape))
        parameters, channels, bounds = sums.pop("parameters"), sums.pop("channels"), sums.pop("bounds", None)
        kept = None
        if bounds is not None:
            blocks = (self._block(stored["rows"], stored["codes"], parameters),) if "rows" in stored else ()
            kept = Kept(blocks, parameters, *bounds.tolist())
        return FileSummary(parameters, channels, sums, matrices, kept)

    def _block(self, rows: Array, codes: Array, parameters: Array) -> Block:
        """Return the kept rows from their floats and their codes, which are both of shape (columns, rows)."""
        vectors = dict(zip(self._vectors, rows, strict=False))
        first_value = len(vectors) + self._layout.family.n_predictors
        first_dense = first_value + self._n_values
        stored_columns = iter(rows[first_dense:])
        n_rows = rows.shape[1]
        dense = [next(stored_columns) if is_stored else np.ones(n_rows) for is_stored in self._is_stored]
        frequency = vectors.get("frequency", 1 / vectors["chance"])
        return Block(
            vectors["y"],
            Columns(dense, n_rows),
            codes,
            rows[first_value:first_dense],
            weight=vectors.get("weight", frequency),
            frequency=frequency,
            offset=vectors.get("offset"),
            chance=vectors["chance"],
            eta_as_read=rows[len(vectors) : first_value],
            ancillary_as_read=parameters[: self._layout.family.n_parameters],
        )


def _entries(named: Mapping[Hashable, Any]) -> Iterator[tuple[Hashable, str, Array]]:
    """Yield each value's name, its kind, and its numbers."""
    for name, value in named.items():
        if isinstance(value, Keyed):
            yield name, "keyed", np.column_stack(value.compact())
        elif isinstance(value, Largest):
            yield name, "largest", np.asarray(value.value)
        else:
            yield name, "count" if isinstance(value, int | np.integer) else "sum", np.asarray(value)


def _value(kind: str, numbers: Array) -> Any:
    """Return the value that `_entries` made these numbers of."""
    if kind == "keyed":
        return Keyed(((numbers[:, 0].astype(np.int64), numbers[:, 1:].copy()),))
    if kind == "count":
        return int(numbers)
    plain = numbers if numbers.ndim else float(numbers)
    return Largest(plain) if kind == "largest" else plain


@lru_cache(maxsize=64)
def _parsed(text: str) -> _Layout:
    """Return the layout of a vector from its JSON. Most of a model's summaries have the same."""
    layout = []
    start = 0
    for name, kind, shape in json.loads(text):
        end = start + math.prod(shape)
        layout.append(
            (tuple(name) if isinstance(name, list) else name, kind, tuple(shape), slice(start, end))
        )
        start = end
    return tuple(layout)


@lru_cache(maxsize=4)
def _places_in_triangle(n_entries: int) -> Array:
    """Return where each entry of a symmetric matrix is among those of its lower triangle, row by row."""
    indices = np.arange(math.isqrt(2 * n_entries))
    row, column = np.maximum.outer(indices, indices), np.minimum.outer(indices, indices)
    return np.asarray(row * (row + 1) // 2 + column)

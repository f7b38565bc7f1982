"""Columns that are mostly zero, which a batch holds together in one *packed* column.

It has a list for each row, with the number and the value of each column that is not zero there. So it takes
memory only for those, and Arrow can slice and filter it with the batch's other columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from talglm._types import Array
from talglm.data.encode.row_filter import infinity_error

PACKED = "`packed`"  # the column's name. With its backticks, no formula could name it
PACKED_TYPE = pa.large_list(pa.struct([("number", pa.int32()), ("value", pa.float64())]))
_ENTRY_BYTES = 12  # a number and a value


@dataclass(frozen=True)
class SparseColumns:
    """The columns that a source gives in its packed column. Each must be a term of the model by itself."""

    names: Sequence[str] = ()  # by their numbers
    nonzeros_per_row: float = 0.0  # on average, or about that

    @property
    def row_bytes(self) -> int:
        """The memory that an average row of them takes."""
        return round(_ENTRY_BYTES * self.nonzeros_per_row)

    def missing(self, batch: pa.RecordBatch) -> tuple[Array, dict[str, int]]:
        """Return a mask of the rows that have NaN, and their count in each such column. Refuse infinity."""
        lacks_a_value = np.zeros(batch.num_rows, bool)
        if not self.names:
            return lacks_a_value, {}
        starts, numbers, values = _compressed(batch)
        faulty = np.flatnonzero(~np.isfinite(values))
        infinite = faulty[np.isinf(values[faulty])]
        if len(infinite):
            raise infinity_error(self.names[numbers[infinite].min()])
        lacks_a_value[np.searchsorted(starts, faulty, "right") - 1] = True
        counts = zip(*np.unique(numbers[faulty], return_counts=True), strict=True)
        return lacks_a_value, {self.names[number]: int(count) for number, count in counts}


NONE_PACKED = SparseColumns()


def packed(matrix: Any) -> pa.Array:
    """Return the packed column of a CSR matrix of float64, in which no entry is repeated."""
    numbers = matrix.indices.astype(np.int32, copy=False)
    entries = pa.StructArray.from_arrays([numbers, matrix.data], type=PACKED_TYPE.value_type)
    return pa.LargeListArray.from_arrays(matrix.indptr, entries)


def unpacked(batch: pa.RecordBatch, places: Array, width: int) -> Any:
    """Return the batch's packed column as a CSR matrix of this width, with each column at its place."""
    starts, numbers, values = _compressed(batch)
    index_type = scipy.sparse.get_index_dtype(maxval=len(values))
    columns = places.astype(index_type).take(numbers)
    return scipy.sparse.csr_array((values, columns, starts.astype(index_type)), (batch.num_rows, width))


def _compressed(batch: pa.RecordBatch) -> tuple[Array, Array, Array]:
    """Return where each row's entries start, and after them the end; and the entries' numbers and values."""
    column = batch.column(PACKED)
    starts = column.offsets.to_numpy()
    numbers, values = column.flatten().flatten()
    return starts - starts[0], numbers.to_numpy(), values.to_numpy()

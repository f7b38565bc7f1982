"""What the engine asks of any kind of data.

A `Source` divides its rows into *chunks*, one for each task. A task reads its chunk a *batch* at a time, so
that its memory stays flat.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import pyarrow as pa

from talglm import lazy_dask
from talglm.data.encode.sparse_columns import NONE_PACKED
from talglm.data.files.identity import Listing, SourceFile
from talglm.data.known_text import KnownText
from talglm.errors import DataError, suggestion
from talglm.formula.coding.column_kinds import text_columns_in, time_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.parsing import TOKEN, quote
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums
from talglm.storage import Location
from talglm.storage.disk_cache import DiskCache
from talglm.storage.spill import Spill, Stored

T = TypeVar("T")
Types = Mapping[str, pa.DataType | None]
"""The columns to read, each with the type to give it. None keeps a column as it is stored."""

CHUNK_BYTES = 64 << 20  # of decoded data, unless the user says otherwise
_SMALLEST_CHUNK_BYTES = 1 << 20  # small data gives fewer chunks, and not tiny ones
_FEWEST_CHUNKS = 16  # so that every core has work; a constant, so that sums do not depend on the machine
_BATCH_BYTES = 32 << 20  # keeps a task's memory flat
_FEWEST_BATCH_ROWS = 4096  # hides Python's overhead, however wide the rows are
MOST_BATCH_ROWS = 131_072


def chunk_rows(total_rows: int, n_columns: int, chunk_bytes: int | None = None) -> int:
    """Return how many rows one task should take, at 8 bytes for each cell."""
    row_bytes = 8 * max(n_columns, 1)
    if chunk_bytes is None:
        chunk_bytes = min(CHUNK_BYTES, max(total_rows * row_bytes // _FEWEST_CHUNKS, _SMALLEST_CHUNK_BYTES))
    return max(chunk_bytes // row_bytes, 1)


def batch_rows(n_columns: int) -> int:
    """Return the rows in a batch: enough to hide Python's overhead, and few enough to keep memory flat."""
    return min(max(_BATCH_BYTES // (8 * max(n_columns, 1)), _FEWEST_BATCH_ROWS), MOST_BATCH_ROWS)


class Chunk(Protocol):
    """One task's share of the rows."""

    @property
    def n_rows(self) -> int:
        """The number of rows in all the batches."""

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in order, each batch with the name of the place that it comes from."""


class RemoteChunk(Chunk, Protocol):
    """A chunk whose bytes are on another machine."""

    def downloading(self, columns: Collection[str], disk: DiskCache) -> Self:
        """Begin to copy these columns to the disk too, and return the chunk that reads them from there."""


@dataclass(frozen=True)
class Chunks:
    """The data as lazy Dask work: each item is a `Chunk`, or refers to a task of `graph` that makes one."""

    items: Sequence[Any]
    sizes: Sequence[int] | None  # in rows, if known without reading
    graph: Mapping[Hashable, Any] = field(default_factory=dict)
    remote_columns: Sequence[str] = ()  # if any, the items are `RemoteChunk`s, which will read these

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> "Chunks":
        """Return the work for chunks that exist already, and so need no graph."""
        return cls(chunks, [chunk.n_rows for chunk in chunks])

    def __len__(self) -> int:
        return len(self.items)

    def delayed(self) -> list[Any]:
        """Return each chunk as an argument for `dask.delayed`."""
        return [
            lazy_dask.Delayed(item.key, self.graph) if isinstance(item, lazy_dask.TaskRef) else item
            for item in self.items
        ]


class Survey(Protocol):
    """A read of some columns that comes before the fit, such as the search for a factor's levels."""

    @property
    def types(self) -> Types:
        """The columns that the survey needs."""

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        """Add what one batch shows to the sums. `place` names its origin, for errors."""


Surveys = Generator[Survey, Sums, T]
"""Work that yields surveys, is sent the sums of each, and in the end returns a T."""


def without_indexes(columns: Sequence[str]) -> list[str]:
    """Return the names without those under which Arrow stores a pandas frame's unnamed index."""
    return [name for name in columns if not name.startswith("__index_level_")]


class Source(ABC):
    """Tabular data that can be read again and again."""

    has_typed_labels = False  # people may have typed its labels, and spelt one in two ways
    sparse_columns = NONE_PACKED  # those that its batches can give packed together

    @property
    @abstractmethod
    def columns(self) -> Sequence[str]:
        """The names of all the columns."""

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """The columns that `.` in a formula may stand for."""
        return self.columns

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Whether this process holds the rows. They are then not sent to a cluster."""

    @property
    @abstractmethod
    def n_rows(self) -> int | None:
        """The number of rows, or None if only a read can tell."""

    @abstractmethod
    def type_of(self, column: str) -> pa.DataType:
        """Return the type that a column is read as. Raise a DataError if a model cannot use it."""

    @abstractmethod
    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return the work that reads these columns, in the order of the rows."""

    @abstractmethod
    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return values, by the name of a part of the data, that change when that part does."""

    def types(self, columns: Sequence[str]) -> dict[str, pa.DataType]:
        """Return the type of each column. Raise a DataError if one is absent or cannot be used."""
        self.require(columns)
        return {column: self.type_of(column) for column in columns}

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """Return the types of a fitted model's columns. The model settles any that the data leaves open."""
        types = self.types(encoding.spec.columns)
        texts, times = text_columns_in(encoding), time_columns_in(encoding)
        for column, kind in types.items():
            # A column of only nulls counts as float64. If it has numbers after all, reading it will say so.
            if kind != pa.float64():
                continue
            if column in times:
                types[column] = pa.timestamp("us")
            elif column in texts:
                types[column] = pa.string()
        return types

    def stored_type(self, column: str) -> pa.DataType | None:
        """Return the type in which to copy a column to a result, or None to copy it as it is stored."""
        return self.type_of(column)

    def require(self, columns: Sequence[str]) -> None:
        """Raise a DataError that names the first of these columns which the data lacks."""
        known = set(self.columns)
        for column in columns:
            if column not in known:
                raise DataError(f"There is no column {column!r} in {self}. {self._hint(column)}")

    def _hint(self, column: str) -> str:
        """Return advice on a column that is absent. It may be one word of a name that needs backticks."""
        for name in self.columns:
            if quote(name) != name and column in (token[0] for token in TOKEN.finditer(name)):
                return f"If you mean {name!r}, put backticks round it: {quote(name)}."
        return suggestion(column, self.columns)

    def expect(self, columns: Sequence[str]) -> None:
        """Learn that some read of the session will want these columns."""
        return

    def landmarks(self) -> list[Location]:
        """Return a few files that a worker must be able to see, if it is to read the data."""
        return []

    def check_unchanged(self) -> None:
        """Raise a DataError if the data differs from what was first seen."""
        return

    def warn_of_gaps(self) -> None:
        """Warn if rows were skipped. It is called before results are matched to the rows by their order."""
        return

    def as_of(self, fingerprint: Callable[[], Mapping[str, str]]) -> "Source":
        """Return the data as it was when a checkpoint took this fingerprint, if it keeps its versions."""
        return self

    def how_read(self, columns: Sequence[str]) -> dict[str, Any]:
        """Return, as JSON values, what it takes to read these columns alike from another such file."""
        return {}

    def files(self, spec: Spec) -> list[SourceFile] | None:
        """Return the files from which a model may have rows, in order; or None if the data is not in files.

        A `Loaded` source must have loaded the spec's columns.
        """
        return None

    def only(self, files: Collection[SourceFile]) -> "Source":
        """Return a view of some of the `files`, with the types of the whole. It need not be closed."""
        raise NotImplementedError

    def listing(self) -> Listing:
        """Return where the `files` were sought, and all that were found there."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of whatever was loaded."""
        return


Load = Callable[[Spill | None, Callable[[int], None]], tuple[Any, list[Stored]]]
"""A task that gives a small report, and tables to hold. It is given a spill, and a counter of rows."""


class Loader(Protocol):
    """What the engine lends to a source while that loads its columns."""

    @property
    def spill(self) -> Spill | None:
        """The temporary file for tables that do not fit in memory, or None if workers hold them."""

    def tick(self, rows: int) -> None:
        """Add rows that this process has read itself to the progress that is shown."""

    def map(self, loads: Sequence[Load]) -> list[tuple[Any, Any]]:
        """Run the tasks, and return each one's report and its tables; on a cluster, the tables' future."""


class Loaded(Source):
    """Data whose types and size are known only once the columns in use have been read."""

    is_loaded = False

    @property
    def n_rows_loaded(self) -> int:
        """The number of rows that `load` has read."""
        return self.n_rows or 0

    @abstractmethod
    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        """Read the columns, and hold them. `labelled` is what a fitted model knows of some of them."""

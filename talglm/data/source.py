"""What the engine asks of any kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import pyarrow as pa
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from talglm.data.known_text import KnownText
from talglm.errors import DataError, suggestion
from talglm.formula.coding.column_kinds import is_text_in, is_time_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.parsing import TOKEN, quote
from talglm.kernels.sums import Sums
from talglm.storage import Location
from talglm.storage.spill import Spill, Stored

T = TypeVar("T")
Types = Mapping[str, pa.DataType | None]

CHUNK_BYTES = 64 << 20
_FEWEST_CHUNKS = 16  # so that every core has work; a constant, so that sums do not depend on the machine
_BATCH_BYTES = 32 << 20
MOST_BATCH_ROWS = 131_072


def chunk_rows(total_rows: int, n_columns: int, chunk_bytes: int | None = None) -> int:
    """How many rows one task should take."""
    row_bytes = 8 * max(n_columns, 1)
    if chunk_bytes is None:
        chunk_bytes = min(CHUNK_BYTES, max(total_rows * row_bytes // _FEWEST_CHUNKS, 1 << 20))
    return max(chunk_bytes // row_bytes, 1)


def batch_rows(n_columns: int) -> int:
    """Enough rows to hide Python's overhead, and few enough to keep memory flat."""
    return min(max(_BATCH_BYTES // (8 * max(n_columns, 1)), 4096), MOST_BATCH_ROWS)


class Chunk(Protocol):
    """One task's share of the rows."""

    @property
    def n_rows(self) -> int: ...

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """The rows in order, each batch with the name of the place it comes from."""


@dataclass(frozen=True)
class Chunks:
    """The data as lazy Dask work: each item is a `Chunk`, or refers to a task of `graph` that makes one."""

    items: Sequence[Any]
    sizes: Sequence[int] | None  # in rows, if known without reading
    graph: Mapping[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> "Chunks":
        return cls(chunks, [chunk.n_rows for chunk in chunks])

    def __len__(self) -> int:
        return len(self.items)

    def delayed(self) -> list[Any]:
        """Each chunk, as an argument for `dask.delayed`."""
        return [Delayed(each.key, self.graph) if isinstance(each, TaskRef) else each for each in self.items]


class Survey(Protocol):
    """A read of some columns that comes before the fit."""

    @property
    def types(self) -> Types: ...

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None: ...


Surveys = Generator[Survey, Sums, T]
"""Work that needs such reads, and returns a T."""


def without_indexes(columns: Sequence[str]) -> list[str]:
    """Arrow stores pandas' unnamed index as columns."""
    return [name for name in columns if not name.startswith("__index_level_")]


class Source(ABC):
    """Tabular data that can be read again and again."""

    has_typed_labels = False  # by people, who may spell one in two ways

    @property
    @abstractmethod
    def columns(self) -> Sequence[str]: ...

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """Those that `.` may stand for."""
        return self.columns

    @property
    @abstractmethod
    def in_memory(self) -> bool:
        """Whether this process holds the rows. They are then not sent to a cluster."""

    @property
    @abstractmethod
    def n_rows(self) -> int | None:
        """If it is known without reading."""

    @abstractmethod
    def type_of(self, column: str) -> pa.DataType: ...

    @abstractmethod
    def chunks(self, columns: Sequence[str]) -> Chunks: ...

    @abstractmethod
    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Values, by the name of a part of the data, that change when that part does."""

    def types(self, columns: Sequence[str]) -> dict[str, pa.DataType]:
        self.require(columns)
        return {column: self.type_of(column) for column in columns}

    def types_for(self, encoding: Encoding) -> dict[str, pa.DataType]:
        """The types for a fitted model. Where the data leaves a column's type open, the model settles it."""
        types = self.types(encoding.spec.columns)
        for column in (column for column, kind in types.items() if kind == pa.float64()):
            # A column of only nulls has no other type. If it has numbers after all, reading it will say so.
            if is_time_in(encoding, column):
                types[column] = pa.timestamp("us")
            elif is_text_in(encoding, column):
                types[column] = pa.string()
        return types

    def stored_type(self, column: str) -> pa.DataType | None:
        """The type to copy a column in; None if it can be copied as it is stored."""
        return self.type_of(column)

    def require(self, columns: Sequence[str]) -> None:
        known = set(self.columns)
        for column in columns:
            if column not in known:
                raise DataError(f"There is no column {column!r} in {self}. {self._hint(column)}")

    def _hint(self, column: str) -> str:
        for name in self.columns:
            if quote(name) != name and column in (token[0] for token in TOKEN.finditer(name)):
                return f"If you mean {name!r}, put backticks round it: {quote(name)}."
        return suggestion(column, self.columns)

    def landmarks(self) -> list[Location]:
        """Files that a worker must be able to see."""
        return []

    def check_unchanged(self) -> None:
        """Raise if the data is no longer what was first seen."""
        return

    def warn_of_gaps(self) -> None:
        """Of rows that are skipped, before results are matched to the rows by their order."""
        return

    def as_of(self, fingerprint: Callable[[], Mapping[str, str]]) -> "Source":
        """The data as it was when a checkpoint took its fingerprint, if it keeps its versions."""
        return self

    def how_read(self, columns: Sequence[str]) -> dict[str, Any]:
        """Return, as JSON values, what it takes to read these columns alike from another such file."""
        return {}

    def close(self) -> None:
        """Let go of whatever was loaded."""
        return


Load = Callable[[Spill | None, Callable[[int], None]], tuple[Any, list[Stored]]]
"""A task that gives a small report, and tables to hold. It is given a spill, and a counter of rows."""


class Loader(Protocol):
    @property
    def spill(self) -> Spill | None: ...

    def tick(self, rows: int) -> None:
        """For rows that the driver has read itself."""

    def map(self, loads: Sequence[Load]) -> list[tuple[Any, Any]]:
        """Each one's report, and its tables; on a cluster, the future of those."""


class Loaded(Source):
    """Data whose types and size are known only once the columns in use have been read."""

    is_loaded = False

    @abstractmethod
    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        """`labelled` are the columns that a fitted model knows as text."""

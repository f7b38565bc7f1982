"""A set of CSV files as one table. The columns in use are parsed once, and kept for the passes."""

import copy
import math
import uuid
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby, pairwise
from typing import Any

import pyarrow as pa

from talglm import lazy_dask
from talglm.data.column_types import common_type, conform, conformed, value_type
from talglm.data.csv import reading_warnings
from talglm.data.csv.column_settler import ColumnSettler
from talglm.data.csv.head.header import HEADERLESS_ADVICE
from talglm.data.csv.how_read import HowRead, header_digest
from talglm.data.csv.notes import CsvNotes
from talglm.data.csv.options import CsvData
from talglm.data.csv.parsed_files import ParsedFile, ParsedPart
from talglm.data.csv.parts.file_parts import FilePart
from talglm.data.csv.parts.part_reports import PartReport
from talglm.data.csv.parts.record_blocks import BLOCK_BYTES
from talglm.data.files.identity import Listing, SourceFile, digest, readings_of, version_of
from talglm.data.files.listing import File, check_all_unchanged, keys_in_paths
from talglm.data.files.notes import Notebook
from talglm.data.files.partitions import key_as, partition_of, partition_table
from talglm.data.files.pruning import filters_left, read_unless_ruled_out
from talglm.data.known_text import KnownText, compared_with_dates
from talglm.data.source import MOST_BATCH_ROWS, Chunks, Loaded, Loader, Source, Types
from talglm.errors import DataError, DataWarning, listing, warn
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import is_text
from talglm.formula.spec import Spec
from talglm.storage import Location
from talglm.storage.spill import Stored

_FEWEST_PARTS = 16  # so that every core has work
_SMALLEST_PART = 1 << 20  # bytes; small files give fewer parts, and not tiny ones
# A checkpoint records these options even where they are not given, and any other only where it is.
_ALWAYS_RECORDED = ("sep", "decimal", "encoding", "missing", "types", "day_first", "header_line")


@dataclass(frozen=True)
class CsvChunk:
    """Rows of one part of a file, which are either held as tables or parsed again in each pass."""

    part: FilePart
    keys: Mapping[str, pa.Scalar]  # the Hive keys in the file's path
    n_rows: int
    stored: Sequence[Stored] | None  # None if the part is to be parsed again

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield the rows in the wanted types, each batch with the name of its file."""
        file = self.part.file
        place = str(file.location)
        keys = {key: key_as(types[key], file, key, value) for key, value in self.keys.items() if key in types}
        for table in self._tables():
            for batch in table.to_batches(MOST_BATCH_ROWS):
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns |= {key: pa.repeat(value, batch.num_rows) for key, value in keys.items()}
                yield place, conformed(columns, types, batch.num_rows)

    def _tables(self) -> Iterator[pa.Table]:
        if self.stored is None:
            return self.part.tables(PartReport())
        return (stored.load() for stored in self.stored)


class CsvSource(Loaded):
    """CSV files, matched by their columns' names. Opening it reads only the first lines of each."""

    has_typed_labels = True

    def __init__(
        self,
        data: CsvData,
        roots: Sequence[Location],
        files: Sequence[File],
        condition: Expression | None,
        how_read: HowRead,
        notebook: Notebook | None = None,
    ) -> None:
        self._data = data
        self._roots = roots
        self._how_read = how_read
        self._listing = Listing(roots, {str(file.location) for file in files})
        self._notes = CsvNotes(notebook, self._listing, data, how_read)
        keys = partition_table(files)
        dialects = read_unless_ruled_out(
            files,
            condition,
            lambda number: self._notes.dialect_of(files[number]),
            lambda dialect: dialect.names if dialect else (),
            keys,
            str(self),
        )
        self._dialects = {files[number]: dialect for number, dialect in dialects.items() if dialect}
        if not self._dialects:
            raise DataError(f"There are no rows in {self}: it is empty.")
        with_text = [number for number, dialect in dialects.items() if dialect]
        self._keys = {key: values.take(with_text) for key, values in keys.items()}
        self._ruled_out = [file for number, file in enumerate(files) if number not in dialects and file.size]
        self._filtered_dates = compared_with_dates(condition) if condition else set()
        self._settler = ColumnSettler(data, how_read, {}, self._filtered_dates)
        self._parts: list[ParsedPart] = []
        self._by_name: dict[str, ParsedFile] = {}
        self._chosen: Collection[str] | None = None  # the names of the files, in a view of only some
        self.require([*data.types])

    def __str__(self) -> str:
        return listing(self._roots, 3)

    @cached_property
    def columns(self) -> Sequence[str]:
        """The names in any file's header, and then the Hive keys."""
        names = [name for dialect in self._dialects.values() for name in dialect.names]
        return [name for name in dict.fromkeys((*names, *self._keys)) if name]

    @property
    def ordinary_columns(self) -> Sequence[str]:
        """All columns but the keys that the user's own path fixes."""
        hidden = keys_in_paths(self._roots)
        return [name for name in self.columns if name not in hidden]

    @property
    def in_memory(self) -> bool:
        """Whether the files are in fsspec's memory:// store, which workers cannot see."""
        return "memory" in self._roots[0].fs.protocol

    @property
    def n_rows(self) -> int:
        """The number of rows in the files, which is zero before `load`."""
        return sum(sum(parsed.report.sizes) for parsed in self._chosen_parts)

    @property
    def n_rows_loaded(self) -> int:
        """The number of rows that were parsed, without those of which the notes have told."""
        return sum(sum(parsed.report.sizes) for parsed in self._parts if parsed.tables is not None)

    @property
    def _chosen_parts(self) -> list[ParsedPart]:
        if self._chosen is None:
            return self._parts
        return [parsed for name in self._chosen for parsed in self._by_name[name].parts]

    def _hint(self, column: str) -> str:
        """Return advice on a column that is absent. If no name is near it, the header may be missing."""
        hint = super()._hint(column)
        is_unexplained = hint.startswith("Choose") and self._data.header is None
        return f"{hint} {HEADERLESS_ADVICE}" if is_unexplained else hint

    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        """Parse the columns, and then parse again any part whose assumptions the others disprove.

        A file of which there are notes counts as parsed, unless the other files change its reading.
        """
        self._settler = ColumnSettler(self._data, self._how_read, labelled, self._filtered_dates)
        marks = {column: self._settler.missing_marks(column) for column in columns}
        self._parts = self._notes.recall([list(self._cut(file, marks)) for file in self._dialects])
        while True:
            self._parse_due_parts(loader)
            self._mark_misread_parts(columns)
            if not any(parsed.is_due for parsed in self._parts):
                break
        self._by_name = {str(file.location): file for file in self._files()}
        self._dialects = {parsed.part.file: parsed.part.dialect for parsed in self._parts}
        self.check_unchanged()
        self._notes.keep(self._by_name.values())
        for message in self._warnings(columns, labelled):
            warn(message, DataWarning)

    def _cut(self, file: File, marks: Mapping[str, tuple[str, ...]]) -> Iterator[FilePart]:
        """Yield the parts of a file. `marks` has the columns in use, each with its marks for missing."""
        dialect = self._dialects[file]
        data = self._data
        if data.year_first is None and data.day_first is None and self._how_read.applies_to(dialect.sep):
            data = replace(data, year_first=self._how_read.data.year_first)
        counts = Counter(dialect.names)
        for column in marks:
            if counts[column] > 1:
                raise DataError(f"{file.location} has more than one column named {column!r}.")
            if not counts[column] and column not in partition_of(file):
                raise DataError(
                    f"{file.location} has no column {column!r}, which other files have. Add it, or leave it "
                    "out."
                )
        stored_columns = {column: marks[column] for column in marks if counts[column]}
        date_columns = frozenset(filter(self._settler.expects_dates, stored_columns))
        starts = [dialect.start]
        if dialect.is_splittable:
            starts += range(dialect.start + self._part_bytes, file.size, self._part_bytes)
        for start, end in pairwise([*starts, math.inf]):
            is_aligned = start == dialect.start
            yield FilePart(file, dialect, int(start), end, is_aligned, data, stored_columns, date_columns)

    @cached_property
    def _part_bytes(self) -> int:
        n_bytes = sum(file.size for file in self._dialects)
        return min(max(n_bytes // _FEWEST_PARTS, _SMALLEST_PART), BLOCK_BYTES)

    def _parse_due_parts(self, loader: Loader) -> None:
        """Run a task for each part that is due, and keep its report and tables."""
        due = [parsed for parsed in self._parts if parsed.is_due]
        results = loader.map([parsed.part for parsed in due]) if due else []
        for parsed, (report, tables) in zip(due, results, strict=True):
            parsed.report = report
            parsed.tables = tables
            parsed.is_due = False

    def _mark_misread_parts(self, columns: Sequence[str]) -> None:
        """Mark the parts to parse again. Columns are settled only once every file's evidence is complete."""
        files = self._files()
        ready = [file for file in files if file.confirm_layout(self._how_read)]
        if not self._data.decimal:
            ready = [file for file in ready if file.confirm_comma_search()]
        if len(ready) == len(files):
            for column in columns:
                self._settler.settle(column, files)

    def _files(self) -> list[ParsedFile]:
        return [ParsedFile(list(parts)) for _, parts in groupby(self._parts, lambda parsed: parsed.part.file)]

    def _warnings(self, columns: Sequence[str], known: Mapping[str, KnownText]) -> list[str]:
        """Return the warnings about the settled reading. A column whose type was declared gets none of it."""
        declared = self._settler.declared_kinds

        def is_inferred(column: str) -> bool:
            return column not in declared and not is_text(self.type_of(column))

        files = self._files()
        unknown = [column for column in columns if column not in known and column not in self._data.types]
        return [
            *reading_warnings.of_parts(files, is_inferred),
            *self._settler.guesses.values(),
            *reading_warnings.of_clashing_files(files, unknown),
            *reading_warnings.of_dates_as_text(files, [name for name in unknown if name not in declared]),
        ]

    def warn_of_gaps(self) -> None:
        """Warn of the first file in which empty rows or comments were skipped."""
        file = next((file for file in self._files() if file.has_gaps), None)
        if file:
            warn(
                f"The empty rows and comments of {file.location} are skipped, and have no "
                "row in the result. Match the result to the data by a key: pass keep= (--keep on the command "
                "line).",
                DataWarning,
            )

    def how_read(self, columns: Sequence[str]) -> dict[str, Any]:
        """Return the user's options and what all the files agreed on, as `HowRead` stores them."""
        dialects = self._dialects.values()
        code_pages = {dialect.encoding for dialect in dialects if not dialect.encoding.startswith("utf")}
        options = self._data.given | {"encoding": _sole(code_pages)}
        styles = {name: _sole(self._settler.styles.get(name, set())) for name in columns}
        is_by_place = self._data.names or self._data.header is False
        headers = {dialect.header for dialect in dialects} if is_by_place else set()
        how_read = HowRead(
            options={name: value for name, value in options.items() if value not in ("", {})},
            names=list(columns),
            sep=_sole({dialect.sep for dialect in dialects}),
            marks="".join(sorted({mark for dialect in dialects for mark in dialect.marks})),
            styles={name: style for name, style in styles.items() if style},
            grouped=[name for name in columns if name in self._settler.grouped],
            headers=sorted(map(header_digest, headers)),
        )
        return how_read.to_json()

    def type_of(self, column: str) -> pa.DataType:
        """Return one type for the column's values in all the parts, and in the paths if it is a key."""
        places = {}
        for parsed in self._parts:
            for kind in parsed.report.types.get(column, ()):
                places[value_type(kind)] = str(parsed.part.file.location)
        is_labels = self._settler.expects_labels(column)
        is_key = any(column not in parsed.part.columns for parsed in self._parts)
        if is_key:
            key_type = pa.string() if is_labels else self._keys[column].type
            if not places:
                return key_type
            places[key_type] = "the paths"
        if is_labels and not places:
            return pa.string()
        return common_type(column, places)

    def chunks(self, columns: Sequence[str]) -> Chunks:
        """Return a chunk for each table that this process holds, and one for each other part."""
        items: list[Any] = []
        sizes: list[int] = []
        graph: dict[Hashable, Any] = {}
        name = f"csv-{uuid.uuid4().hex}"
        file_numbers = {file: number for number, file in enumerate(self._dialects)}
        for parsed in self._chosen_parts:
            part = parsed.part
            n_rows = sum(parsed.report.sizes)
            if not n_rows:
                continue
            number = file_numbers[part.file]
            keys = {
                key: values[number] for key, values in self._keys.items() if key not in part.dialect.names
            }
            if not parsed.report.is_held:
                items.append(CsvChunk(part, keys, n_rows, None))
                sizes.append(n_rows)
            elif isinstance(parsed.tables, list):
                for size, stored in zip(parsed.report.sizes, parsed.tables, strict=True):
                    items.append(CsvChunk(part, keys, size, [stored]))
                    sizes.append(size)
            else:  # a worker holds the tables, so a task makes the chunk there
                task_key = (name, len(items))
                chunk_of = partial(CsvChunk, part, keys, n_rows)
                graph[task_key] = lazy_dask.Task(task_key, chunk_of, parsed.tables)
                items.append(lazy_dask.TaskRef(task_key))
                sizes.append(n_rows)
        return Chunks(items, sizes, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        """Return the size and version of each file, and the options that it is read with."""
        files = {str(f.location): f"{f.size} {f.version}" for f in (*self._dialects, *self._ruled_out)}
        options = self._data.given | {name: getattr(self._data, name) for name in _ALWAYS_RECORDED}
        if self._data.header_line:  # which implies a header
            del options["header"]
        return files | {f"read_csv's {name}": str(value) for name, value in options.items()}

    def files(self, spec: Spec) -> list[SourceFile]:
        """Return the files that have rows. Each one's reading covers its dialect and its columns' styles."""
        parsed_files = self._by_name.values()
        stored = {name for dialect in self._dialects.values() for name in dialect.names}
        types = self.types(spec.columns)
        keys = {key: conform(key, self._keys[key], types[key]) for key in types if key not in stored}
        filters = [(left,) for left in filters_left(spec.roles.get("filter"), keys, {}, len(parsed_files))]
        files = []
        for parsed, reading in zip(parsed_files, readings_of(spec, types, filters), strict=True):
            part = parsed.parts[0].part
            styles = sorted(part.readings.items())
            reading = digest(reading, part.dialect, part.data.given, styles)
            n_rows = sum(sum(each.report.sizes) for each in parsed.parts)
            files.append(
                SourceFile(str(parsed.location), version_of(part.file), reading, part.file.size, n_rows)
            )
        return [file for file in files if file.n_rows]

    def only(self, files: Collection[SourceFile]) -> Source:
        """Return a view of some of the files, whose columns are read as all the files have settled them."""
        view = copy.copy(self)
        view._chosen = [file.name for file in files]
        return view

    def listing(self) -> Listing:
        """Return the user's paths, and the files that they mean."""
        return self._listing

    def landmarks(self) -> list[Location]:
        """Return the first file and the last."""
        files = list(self._dialects)
        return [files[0].location, files[-1].location]

    def check_unchanged(self) -> None:
        """Raise a DataError if any file has changed or vanished since it was listed."""
        check_all_unchanged(list(self._dialects))

    def close(self) -> None:
        """Release each part's tables, since a traceback may hold on to the parts."""
        for parsed in self._parts:
            parsed.release()
        self._parts = []
        self._by_name = {}


def _sole(values: set[str]) -> str:
    """Return the value if there is exactly one, and otherwise the empty text."""
    return next(iter(values)) if len(values) == 1 else ""

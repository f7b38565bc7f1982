"""A set of CSV files as one table. The columns in use are parsed once, and kept for the passes."""

import math
import uuid
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, groupby, pairwise
from typing import Any

import pyarrow as pa
from dask.task_spec import Task, TaskRef

from talglm.data.column_types import common_type, conformed, value_type
from talglm.data.csv.cells import BLANK, MISSING, Evidence, Reading
from talglm.data.csv.column_reading import Context, DoubtError, kind_of, reading_of, year_may_be_first
from talglm.data.csv.dialect import dialect_of
from talglm.data.csv.file_parts import FilePart
from talglm.data.csv.header import HEADERLESS_ADVICE
from talglm.data.csv.how_read import Habits
from talglm.data.csv.options import CsvData
from talglm.data.csv.part_reports import Share, Sheet, cell_error, conform, evidence_of, has_gaps, is_sound
from talglm.data.csv.record_blocks import BLOCK_BYTES, Parsed
from talglm.data.files.listing import File, check_all_unchanged, keys_in_paths
from talglm.data.files.partitions import key_as, partition_of, partition_table
from talglm.data.files.pruning import read_unless_ruled_out
from talglm.data.known_text import KnownText, compared_with_dates
from talglm.data.source import MOST_BATCH_ROWS, Chunks, Loaded, Loader, Types
from talglm.errors import DataError, DataWarning, listing, warn
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import is_text
from talglm.storage import Location
from talglm.storage.spill import Stored

_FEWEST_PARTS, _SMALLEST_PART = 16, 1 << 20  # so that every core has work
_OTHER_MARK = {".": ",", ",": "."}
# A checkpoint records these options even where they are not given, and any other only where it is.
_ALWAYS_RECORDED = ("sep", "decimal", "encoding", "missing", "types", "day_first", "header_line")


@dataclass(frozen=True)
class CsvChunk:
    part: FilePart
    keys: Mapping[str, pa.Scalar]  # from the path
    n_rows: int
    stored: Sequence[Stored] | None  # None if it is to be parsed again

    def batches(self, types: Types) -> Iterator[tuple[str, pa.RecordBatch]]:
        part, place = self.part, str(self.part.file.location)
        keys = {k: key_as(types[k], part.file, k, v) for k, v in self.keys.items() if k in types}
        tables = part.tables(Parsed(0, 0)) if self.stored is None else (each.load() for each in self.stored)
        for batch in (batch for table in tables for batch in table.to_batches(MOST_BATCH_ROWS)):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            columns |= {key: pa.repeat(value, batch.num_rows) for key, value in keys.items()}
            yield place, conformed(columns, types, batch.num_rows)


class CsvSource(Loaded):
    has_typed_labels = True

    def __init__(
        self,
        data: CsvData,
        roots: Sequence[Location],
        files: Sequence[File],
        condition: Expression | None,
        habits: Habits,
    ) -> None:
        self._data, self._roots, self._habits = data, roots, habits
        self._filtered_dates = compared_with_dates(condition) if condition else set()
        keys = partition_table(files)
        dialects = read_unless_ruled_out(
            files,
            condition,
            lambda number: dialect_of(files[number], data, habits),
            lambda dialect: dialect.names if dialect else (),
            keys,
            str(self),
        )
        self._dialects = {files[number]: dialect for number, dialect in dialects.items() if dialect}
        if not self._dialects:
            raise DataError(f"There are no rows in {self}: it is empty.")
        numbers = [number for number, dialect in dialects.items() if dialect]
        self._keys = {key: values.take(numbers) for key, values in keys.items()}
        self._ruled_out = [file for number, file in enumerate(files) if number not in dialects and file.size]
        self._shares: list[Share] = []
        self._known: Mapping[str, KnownText] = {}
        self._styles: dict[str, set[str]] = {}  # that each column has in its files
        self._grouped: set[str] = set()
        self._guesses: dict[str, str] = {}  # by column, the warning about a reading that is in doubt
        self.require([*data.types])

    def __str__(self) -> str:
        return listing(self._roots, 3)

    @cached_property
    def columns(self) -> Sequence[str]:
        names = (name for dialect in self._dialects.values() for name in dialect.names)
        return [name for name in dict.fromkeys((*names, *self._keys)) if name]

    @property
    def ordinary_columns(self) -> Sequence[str]:
        hidden = keys_in_paths(self._roots)
        return [name for name in self.columns if name not in hidden]

    @property
    def in_memory(self) -> bool:
        return "memory" in self._roots[0].fs.protocol

    @property
    def n_rows(self) -> int:
        return sum(sum(share.parsed.sizes) for share in self._shares)

    def _hint(self, column: str) -> str:
        hint = super()._hint(column)
        is_unexplained = hint.startswith("Choose") and self._data.header is None
        return f"{hint} {HEADERLESS_ADVICE}" if is_unexplained else hint

    def load(self, columns: Sequence[str], loader: Loader, labelled: Mapping[str, KnownText]) -> None:
        self._known = labelled
        marks = {column: self._marks(column) for column in columns}
        self._shares = [
            Share(part, Parsed(0, 0)) for file in self._dialects for part in self._parts(file, marks)
        ]
        while due := [share for share in self._shares if share.is_due]:
            for share, (parsed, held) in zip(due, loader.map([share.part for share in due]), strict=True):
                share.parsed, share.held, share.is_due = parsed, held, False
            files = self._by_file()
            sheets = [Sheet(shares) for shares in files if is_sound(shares, self._habits)]
            sheets = [sheet for sheet in sheets if self._is_searched(sheet)]
            if len(sheets) == len(files):
                for column in columns:
                    self._settle(column, [sheet for sheet in sheets if column in sheet.evidence])
        self._dialects = {share.part.file: share.part.dialect for share in self._shares}
        self.check_unchanged()
        for doubt in (
            *self._doubts(),
            *self._guesses.values(),
            *self._clashes(columns),
            *self._dates_left_as_text(columns),
        ):
            warn(doubt, DataWarning)

    def _by_file(self) -> list[list[Share]]:
        return [list(shares) for _, shares in groupby(self._shares, lambda share: share.part.file)]

    def _marks(self, column: str) -> tuple[str, ...]:
        """Return the marks for a missing value in the column: the user's, or the fit's, or the usual ones."""
        if self._data.missing or self._habits.names:
            return self._data.missing or self._habits.data.missing or MISSING
        labels = self._known[column].marks if column in self._known else ()
        return tuple(mark for mark in MISSING if mark not in labels)

    def _parts(self, file: File, columns: Mapping[str, tuple[str, ...]]) -> Iterator[FilePart]:
        dialect, data = self._dialects[file], self._data
        if data.year_first is None and data.day_first is None and self._habits.suit(dialect.sep):
            data = replace(data, year_first=self._habits.data.year_first)
        counts = Counter(dialect.names)
        for column in columns:
            if counts[column] > 1:
                raise DataError(f"{file.location} has more than one column named {column!r}.")
            if not counts[column] and column not in partition_of(file):
                raise DataError(
                    f"{file.location} has no column {column!r}, which other files have. Add it, or leave it "
                    "out."
                )
        own = {column: marks for column, marks in columns.items() if counts[column]}
        dates = frozenset(filter(self._expects_dates, own))
        step = min(max(self._n_bytes // _FEWEST_PARTS, _SMALLEST_PART), BLOCK_BYTES)
        starts = range(dialect.start, file.size if dialect.is_splittable else 0, step) or [dialect.start]
        for start, end in pairwise([*starts, math.inf]):
            yield FilePart(file, dialect, int(start), end, start == dialect.start, data, own, dates)

    def _expects_dates(self, column: str) -> bool:
        """Return whether the user, a fitted model or the filter takes the column for dates."""
        if column in self._declared_kinds:
            return self._declared_kinds[column] == "time"
        if column in self._known:
            return self._known[column].may_be_time
        return column in self._filtered_dates

    @cached_property
    def _declared_kinds(self) -> dict[str, str]:
        return {**self._habits.data.types, **self._data.types}

    def _dates_left_as_text(self, columns: Sequence[str]) -> Iterator[str]:
        """Yield a warning for each column of such dates as 01JAN2020 that nothing says how to read."""
        for column in columns:
            cell = evidence_of(self._shares, column).compact_date
            if cell and column not in self._known and column not in self._declared_kinds:
                yield (
                    f"{column} is read as text, although {cell!r} looks like a date. To read dates, use "
                    f"talglm.read_csv(path, types={{{column!r}: 'time'}}); or to confirm it, give it the "
                    "type 'text'."
                )

    @cached_property
    def _n_bytes(self) -> int:
        return sum(file.size for file in self._dialects)

    def _is_searched(self, sheet: Sheet) -> bool:
        """Return whether the file has had any search for decimal commas that it needs. If not, mark it."""
        has_doubt = any(each.has_unsure_point for each in sheet.evidence.values())
        if self._data.decimal or not has_doubt or any(share.parsed.has_commas for share in sheet.shares):
            return True
        unsearched = [share for share in sheet.shares if not share.parsed.is_searched]
        for share in unsearched:
            share.again(seeks_commas=True)
        return not unsearched

    def _settle(self, column: str, sheets: list[Sheet]) -> None:
        """Marks the parts that have read the column otherwise than all its cells together say."""
        by_file = [sheet.evidence[column] for sheet in sheets]
        whole, suspects = Evidence.total(by_file), [share for sheet in sheets for share in sheet.shares]
        seps = [sheet.dialect.sep for sheet in sheets]
        alike = {sep: Evidence.total(compress(by_file, map(sep.__eq__, seps))) for sep in set(seps)}
        self._styles[column] = set()
        self._guesses.pop(column, None)
        try:
            kind = kind_of(column, whole, self._given_kind(column, whole), self._known.get(column))
            for sheet, evidence in zip(sheets, by_file, strict=True):
                suspects, sep = sheet.shares, sheet.dialect.sep
                context = self._context(column, sheet, alike[sep])
                reading, is_doubtful = reading_of(kind, evidence, self._data, context)
                if is_doubtful:
                    cell = evidence.examples[kind, f"{reading.style}?"]
                    self._guesses.setdefault(
                        column,
                        f"{column} is read with the decimal mark that other columns of {sheet.location} "
                        f"have, although {cell!r} could have thousands. To confirm or change that, use "
                        f"talglm.read_csv(path, decimal={reading.style!r}).",
                    )
                orders = (self._data.day_first, self._habits.data.day_first, suspects[0].part.data.year_first)
                is_said = any(order is not None for order in orders) or context.fitted == "day"
                is_day_first = kind == "time" and reading.style != "month" and evidence.short_dates
                if is_day_first and not is_said and year_may_be_first(alike[sep]):
                    self._guesses[column] = (
                        f"{column} is read with the day first and the year last, although its last field "
                        "looks like a day. To confirm or change that, use talglm.read_csv(path, "
                        "day_first=True), or year_first=True."
                    )
                self._note(column, reading, evidence)
                for share in suspects:
                    conform(suspects, share, column, reading)
        except DoubtError as doubt:
            candidates = (*suspects, *self._shares)
            share = next(each for each in candidates if doubt.form in evidence_of([each], column).counts)
            example = share.parsed.evidence[column].examples.get(doubt.form)
            raise cell_error(self._shares, share, column, example, doubt.problem) from None

    def _given_kind(self, column: str, evidence: Evidence) -> str | None:
        """Return the type that the user gives the column; or else gave it in the fit, if it fits."""
        fitted = self._habits.data.types.get(column)
        is_plausible = fitted == "text" or evidence.count(fitted or "") or evidence.counts.keys() <= {BLANK}
        return self._data.types.get(column, fitted if is_plausible else None)

    def _context(self, column: str, sheet: Sheet, elsewhere: Evidence) -> Context:
        dialect = sheet.dialect
        has_commas = any(share.parsed.has_commas for share in sheet.shares)
        fitted, may_group = self._habits.style_of(column, dialect.sep, dialect.marks, sheet.evidence)
        return Context(
            dialect.sep,
            dialect.marks,
            dialect.points_are_months,
            has_commas,
            elsewhere,
            sheet.nearby,
            fitted,
            may_group,
        )

    def _note(self, column: str, reading: Reading, evidence: Evidence) -> None:
        """Remember a column's reading in one file, for `how_read`."""
        if reading.style:
            self._styles[column].add(reading.style)
        if reading.style in _OTHER_MARK:
            examples = (cell for form, cell in evidence.examples.items() if form[0] == "number")
            if self._data.decimal or any(_OTHER_MARK[reading.style] in cell for cell in examples):
                self._grouped.add(column)

    def how_read(self, columns: Sequence[str]) -> dict[str, Any]:
        dialects = self._dialects.values()
        options = self._data.given
        code_pages = {each.encoding for each in dialects if not each.encoding.startswith("utf")}
        options["encoding"] = _only(code_pages)
        habits = Habits(
            options={name: value for name, value in options.items() if value not in ("", {})},
            names=list(columns),
            sep=_only({each.sep for each in dialects}),
            marks="".join(sorted({mark for each in dialects for mark in each.marks})),
            styles={name: style for name in columns if (style := _only(self._styles.get(name, set())))},
            grouped=[name for name in columns if name in self._grouped],
        )
        return habits.to_json()

    def _doubts(self) -> Iterator[str]:
        said: dict[Hashable, str] = {}  # each kind is said once, of the first file
        lasts = {share.part.file: share for share in self._shares if share.parsed.sizes}
        for share in reversed(self._shares):
            part, parsed, place = share.part, share.parsed, share.part.file.location
            if part.dialect.is_guessed and parsed.foreign:
                said["encoding"] = (
                    f"{place} is not UTF-8, and is read as {part.dialect.encoding}, which gives "
                    f"{parsed.foreign[:40]!r}. To confirm or change that, use "
                    "talglm.read_csv(path, encoding=...)."
                )
            if part.dialect.is_shifted:
                said["names"] = (
                    f"{place} has one name too few, so its first column is taken for row names, as in R. If "
                    "it is the last column that has no name, give it one."
                )
            if parsed.has_joined_rows:
                said["quotes"] = (
                    f"{place} has quotes that join several lines into one cell, although each looks like a "
                    "row. If they are rows, remove the stray quotes."
                )
            if parsed.has_headers:
                said["headers"] = f"{place} repeats its header. Those lines are skipped."
            if parsed.total and share is lasts[part.file]:
                said["total"] = (
                    f"{place} ends with a row that is used, although it looks like a total: "
                    f"{parsed.total[:80]!r}."
                )
            for (column, kind), remark in parsed.remarks.items():
                if column not in {**self._habits.data.types, **self._data.types} and not is_text(
                    self.type_of(column)
                ):
                    said[column, kind] = (
                        f"{column} {remark}. To confirm that, use talglm.read_csv(path, "
                        f"types={{{column!r}: {kind!r}}}); or else give it the type 'text'."
                    )
        yield from said.values()

    def _clashes(self, columns: Sequence[str]) -> Iterator[str]:
        """Yield a warning for each column that has only numbers in one file, and only words in another."""
        sheets = [*map(Sheet, self._by_file())]
        for column in (name for name in columns if name not in self._known and name not in self._data.types):
            places = {
                frozenset(kind for kind, _ in sheet.evidence[column].counts) - {"blank"}: sheet.location
                for sheet in sheets
                if column in sheet.evidence
            }
            numbers, words = (places.get(frozenset([kind])) for kind in ("number", "text"))
            if numbers and words:
                yield (
                    f"{column} has only numbers in {numbers}, but is read as text because of {words}. Leave "
                    "that file out; or to confirm it, use "
                    f"talglm.read_csv(path, types={{{column!r}: 'text'}})."
                )

    def warn_of_gaps(self) -> None:
        shares = next(filter(has_gaps, self._by_file()), None)
        if shares:
            warn(
                f"The empty rows and comments of {shares[0].part.file.location} are skipped, and have no "
                "row in the result. Match the result to the data by a key: pass keep= (--keep on the command "
                "line).",
                DataWarning,
            )

    def type_of(self, column: str) -> pa.DataType:
        is_labels = column in self._known and self._known[column].is_labels
        is_labels = is_labels or self._given_kind(column, Evidence()) == "text"
        found = {
            value_type(kind): str(share.part.file.location)
            for share in self._shares
            for kind in share.parsed.types.get(column, ())
        }
        if any(column not in share.part.columns for share in self._shares):
            key = pa.string() if is_labels else self._keys[column].type
            return common_type(column, found | {key: "the paths"}) if found else key
        return pa.string() if not found and is_labels else common_type(column, found)

    def chunks(self, columns: Sequence[str]) -> Chunks:
        items: list[Any] = []
        sizes: list[int] = []
        graph, token = dict[Hashable, Any](), uuid.uuid4().hex
        numbers = {file: number for number, file in enumerate(self._dialects)}
        for share in (share for share in self._shares if share.parsed.sizes):
            part, rows = share.part, share.parsed.sizes
            keys = {k: v[numbers[part.file]] for k, v in self._keys.items() if k not in part.dialect.names}
            if not share.parsed.is_held:
                items.append(CsvChunk(part, keys, sum(rows), None))
            elif isinstance(share.held, list):
                items += [
                    CsvChunk(part, keys, n, [stored]) for n, stored in zip(rows, share.held, strict=True)
                ]
            else:
                key = (f"csv-{token}", len(items))
                graph[key] = Task(key, partial(CsvChunk, part, keys, sum(rows)), share.held)
                items.append(TaskRef(key))
            sizes += rows if share.parsed.is_held and isinstance(share.held, list) else [sum(rows)]
        return Chunks(items, sizes, graph)

    def fingerprint(self, columns: Sequence[str]) -> dict[str, str]:
        files = {str(f.location): f"{f.size} {f.version}" for f in (*self._dialects, *self._ruled_out)}
        options = self._data.given | {name: getattr(self._data, name) for name in _ALWAYS_RECORDED}
        if self._data.header_line:  # which implies a header
            del options["header"]
        return files | {f"read_csv's {name}": str(value) for name, value in options.items()}

    def landmarks(self) -> list[Location]:
        first, *_, last = [*self._dialects] * 2
        return [first.location, last.location]

    def check_unchanged(self) -> None:
        check_all_unchanged([*self._dialects])

    def close(self) -> None:
        for share in self._shares:  # a traceback may hold on to them
            share.release()
        self._shares = []


def _only(values: set[str]) -> str:
    return next(iter(values)) if len(values) == 1 else ""

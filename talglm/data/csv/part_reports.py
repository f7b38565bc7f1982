"""What the tasks have reported of a file, and which of them must parse their parts again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from talglm.data.csv.cells import WORD, Evidence, Reading
from talglm.data.csv.dialect import Dialect, code_page
from talglm.data.csv.file_parts import FilePart
from talglm.data.csv.how_read import Habits
from talglm.data.csv.record_blocks import Parsed
from talglm.errors import DataError
from talglm.storage import Location


@dataclass
class Share:
    """A part, with what parsing it has given."""

    part: FilePart
    parsed: Parsed
    held: Any = None  # its tables, or on a cluster their future
    is_due: bool = True

    def again(self, **changes: Any) -> None:
        self.part, self.is_due = replace(self.part, **changes), True

    def release(self) -> None:
        held, self.held = self.held, None
        if isinstance(held, list):
            held.clear()
        elif held is not None:
            held.release()


@dataclass(frozen=True)
class Sheet:
    """The shares of one file, once they are known to be sound."""

    shares: list[Share]

    @property
    def dialect(self) -> Dialect:
        return self.shares[0].part.dialect

    @property
    def location(self) -> Location:
        return self.shares[0].part.file.location

    @cached_property
    def evidence(self) -> dict[str, Evidence]:
        return {column: evidence_of(self.shares, column) for column in self.shares[0].part.columns}

    @cached_property
    def nearby(self) -> Evidence:
        """That of all its columns in use, but for those of labels."""
        return Evidence.total(each for each in self.evidence.values() if WORD not in each.counts)


def has_gaps(shares: list[Share]) -> bool:
    """Return whether a file has records that gave no row, other than empty lines at its end."""
    n_records = n_to_last_filled = 0
    for share in shares:
        if share.parsed.n_to_last_filled:
            n_to_last_filled = n_records + share.parsed.n_to_last_filled
        n_records += share.parsed.n_records
    return n_to_last_filled > sum(sum(share.parsed.sizes) for share in shares)


def evidence_of(shares: Sequence[Share], column: str) -> Evidence:
    return Evidence.total(share.parsed.evidence.get(column, Evidence()) for share in shares)


def is_sound(shares: list[Share], habits: Habits) -> bool:
    """Whether each part of a file began where the one before it ended, and could be read. Marks any other."""
    is_sure = True
    for before, share in zip([None, *shares], shares, strict=False):
        if before and share.parsed.start != before.parsed.end:
            if not before.parsed.fault:
                share.again(start=before.parsed.end, is_aligned=True)
            is_sure = False
        elif (
            is_sure
            and share.parsed.undecoded
            and share.part.dialect.is_plain
            and not any(each.parsed.foreign for each in shares)
        ):
            encoding, is_guessed = code_page(share.part.file, share.parsed.undecoded, habits)
            dialect: Dialect = replace(
                share.part.dialect, encoding=encoding, is_guessed=is_guessed, is_plain=False
            )
            for each in shares:
                each.again(dialect=dialect)
            return False
        elif is_sure and (fault := share.parsed.fault):
            raise DataError(f"{_place(shares, share, fault[1])}: {fault[0]}.")
    return is_sure


def conform(shares: list[Share], share: Share, column: str, reading: Reading) -> None:
    if (cell := share.parsed.impossible.get(column)) and reading.kind == "time":
        raise cell_error(shares, share, column, cell, "is no date that exists. Mend it, or leave it empty")
    is_right = all(each.serves_as(reading) for each in share.parsed.readings.get(column, ()))
    if not is_right and not share.is_due and share.part.readings.get(column) == reading:
        raise DataError(f"{share.part.file.location}: the cells of {column!r} are not all written alike.")
    share.part = replace(share.part, readings={**share.part.readings, column: reading})
    share.is_due |= not is_right


def _place(shares: list[Share], share: Share, lines: int) -> str:
    part = share.part
    earlier = (each for each in shares if each.part.file == part.file and each.part.end < part.end)
    before = part.dialect.lines_before + sum(each.parsed.lines for each in earlier) + lines
    return f"{part.file.location}, line {before + 1:,}"


def cell_error(shares: list[Share], share: Share, column: str, cell: str | None, problem: str) -> DataError:
    if cell is None:
        return DataError(f"{_place(shares, share, 0)} or later, column {column!r}: a cell {problem}.")
    return DataError(
        f"{_place(shares, share, share.part.line_of(column, cell))}, column {column!r}: {cell[:80]!r} "
        f"{problem}."
    )

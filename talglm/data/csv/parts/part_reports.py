"""What a task reports of the part of a file that it has parsed."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from talglm.data.csv.cell_values.cells import Reading
from talglm.data.csv.cell_values.evidence import Evidence


class ParseFault(NamedTuple):
    """Why a part could not be parsed to its end. It may only mean that the part began inside quotes."""

    problem: str
    lines_before: int  # in the part


@dataclass
class PartReport:
    """What a task saw and assumed. It is filled in block by block, and holds no rows."""

    # Where the part's records lie.
    start: int = 0  # the first byte of its first record
    end: int = 0  # the byte after its last
    n_lines: int = 0
    n_records: int = 0  # rows, and whatever was skipped
    n_to_last_filled: int = 0  # of those records, up to the last that is more than an empty line

    # The tables that were made of them.
    sizes: list[int] = field(default_factory=list)  # the rows of each
    is_held: bool = True  # False if they were too large to keep

    # By column: how its blocks were read, and what its cells look like.
    readings: dict[str, set[Reading]] = field(default_factory=dict)
    types: dict[str, set[pa.DataType]] = field(default_factory=dict)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    impossible_dates: dict[str, str] = field(default_factory=dict)  # the first, such as 31/04/2024

    has_commas: bool = False  # some cell, in any column, has a decimal comma
    is_searched: bool = True  # for such a cell, in every block

    # What may become a warning.
    remarks: dict[tuple[str, str], str] = field(default_factory=dict)  # by column and kind
    total_row: str = ""  # the last row, if it looks like a sum of the others
    has_headers: bool = False  # repeats of the header were skipped
    has_joined_rows: bool = False  # quoted cells hold what look like rows
    non_ascii_label: str = ""  # the first, to show what a guessed encoding gives

    fault: ParseFault | None = None
    undecoded: bytes = b""  # the bytes round the first that is not in the encoding

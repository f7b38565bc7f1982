"""Signs in the lines of a file that it may not mean what it seems to."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.csv.head.dialect import Dialect

_TOTAL = re.compile(r'(?i)[,;|\t "]*+((grand |sub-?)?(totals?|sum|summe|gesamt)\b[^,;|\t"]*)')
_FOOTER_LINES = 3  # a total may have a few lines of notes below it
_ROWLIKE_SHARE = 0.6  # of the lines that quotes join; above a half, which addresses can reach by chance
_JOINED_BYTES = 1 << 20  # that are looked at, of each record
_COMMA_NUMBER = (
    r"0,\d+|\d[\d.' ]*,(\d\d?|\d{4,}|-)([eE][-+]?\d+)?"  # a comma that cannot be grouping thousands
    r"|\d{1,3}((\.\d{3})+,\d+|\.\d{3}\.\d{3})"  # points that must be
)


def has_decimal_commas(block: bytes, sep: str) -> bool:
    """Return whether any cell is a number with a decimal comma, with or without a unit or a currency."""
    border = rf"\x{ord(sep):02x}\r\n"
    unit = rf"[^\d,{border}]{{0,9}}"
    quote = '"' if sep == "," else ""
    pattern = f"(^|[{border}]){quote}{unit}({_COMMA_NUMBER}){unit}{quote}([{border}]|$)"
    return bool(pc.match_substring_regex(pa.array([block], pa.binary()), pattern)[0].as_py())


def joins_rows(block: bytes, ends: Array, inner_breaks: Sequence[int], dialect: Dialect) -> bool:
    """Return whether most of the lines that quotes join have a row's separators, as after a stray quote.

    `ends` are those of the block's records, and `inner_breaks` the places of some line breaks inside quotes.
    """
    sep = dialect.sep.encode()
    starts = np.append(0, ends)
    quoted_cell = re.compile(rb'(?<![^%b])"[^"]*+"(?![^%b\r])' % (re.escape(sep), re.escape(sep)))
    n_rowlike = n_joined = 0
    for number in np.unique(np.searchsorted(ends, inner_breaks, side="right")):
        record = block[starts[number] : min(ends[number], starts[number] + _JOINED_BYTES)]
        lines = [quoted_cell.sub(b"", line) for line in record.split(dialect.newline) if line.strip()]
        n_joined += len(lines) - 1
        if all(line.count(sep) == len(dialect.names) - 1 for line in lines):
            n_rowlike += len(lines) - 1
    return len(dialect.names) > 1 and n_rowlike > _ROWLIKE_SHARE * n_joined


def total_in(tail: str, sep: str) -> str:
    """Return the line among the last few that looks like a total of the others, if there is one."""
    lines = [line for line in tail.splitlines() if line.strip(',;|\t "\x1a')]
    labels = {at: match[1] for at, match in enumerate(map(_TOTAL.match, lines)) if match}  # such as "Total"
    if not labels or max(labels) < len(lines) - _FOOTER_LINES:
        return ""
    *earlier, last = labels
    if all(labels[at] != labels[last] for at in earlier):
        return lines[last]
    # A label that comes again may be an ordinary one, such as the name of a company.
    is_subtotal = _is_sum(lines[last], lines[earlier[-1] + 1 : last], sep)
    is_grand_total = _is_sum(lines[last], [lines[at] for at in earlier], sep)
    return lines[last] if is_subtotal or is_grand_total else ""


def _is_sum(line: str, others: list[str], sep: str) -> bool:
    """Return whether some number in the line is the sum of those above it in two or more other lines."""
    for column in zip(*(row.split(sep) for row in (line, *others)), strict=False):
        try:
            total, *terms = (float(cell.replace(",", ".")) for cell in column)
        except ValueError:
            continue
        if np.count_nonzero(terms) > 1 and math.isclose(total, sum(terms)):
            return True
    return False

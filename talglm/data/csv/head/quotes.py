"""Finds which bytes of a CSV file are inside quotes, and so where its records end.

A *turn* is a quote that opens or closes a cell. A byte is inside quotes if an odd number of turns come before
it. The content is searched with NumPy, a *window* of bytes at a time.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.csv.head.text_bytes import MalformedError

_QUOTE = ord('"')
_QUOTES = re.compile(b'"*')
_WINDOW_BYTES = 1 << 18  # the places of a window's quotes take up to eight times as much
_INNER_BREAKS_KEPT = 16  # of each window: a sample, for the warning about stray quotes
_MASKS = {"\\\\": "\\\x02", '\\"': "\\\x01"}  # each as long as what it hides, so that no byte moves

ESCAPE_ADVICE = (
    "If a backslash escapes the quotes inside cells, as Spark and R's write.table write them, use "
    "talglm.read_csv(path, escape='\\\\')"
)


def masked(content: bytes) -> bytes:
    r"""Return the content with \\ and \" hidden from the parser. Any other backslash is only a letter."""
    for escaped, mask in _MASKS.items():
        content = content.replace(escaped.encode(), mask.encode())
    return content


def unmasked(cells: pa.Array) -> pa.Array:
    """Return the cells of masked content, with the character that each escape stands for."""
    for escaped, mask in _MASKS.items():
        cells = pc.replace_substring(cells, mask, escaped[1])
    return cells


def unmasked_name(name: str) -> str:
    """Return the name in a masked header, with the character that each escape stands for."""
    for escaped, mask in _MASKS.items():
        name = name.replace(mask, escaped[1])
    return name


def shows_escapes(content: bytes, separators: str) -> bool:
    """Return whether a quote follows a backslash where it neither ends a cell nor is doubled."""
    pattern = rf'\\"(?! *+(["\r\n{re.escape(separators)}]|\Z))'
    return b"\\" in content and re.search(pattern.encode(), content) is not None


def record_ends(content: bytes, sep: str, newline: bytes, *, is_whole: bool) -> tuple[Array, list[int]]:
    """Return the places after the line breaks that are outside quotes, and those of a few inside.

    Unless the content `is_whole`, it may end inside quotes.
    """
    text = np.frombuffer(content, np.uint8)
    may_follow_cell = np.isin(np.arange(256), [ord(sep), *b'\r\n" '])  # by the value of a byte
    ends = [np.zeros(0, np.intp)]
    inner_breaks: list[int] = []
    turns = np.zeros(0, np.intp)
    for start, stop, turns in _windows(content, sep):
        breaks = start + np.flatnonzero(text[start:stop] == ord(newline))
        turns_before = np.searchsorted(turns, breaks)
        is_inside = turns_before % 2 == 1
        ends.append(breaks[~is_inside] + 1)
        inner_breaks += breaks[is_inside][:_INNER_BREAKS_KEPT].tolist()
        # Two quotes that were never meant as a pair would swallow the rows between them. So a quote
        # that closes a cell of several lines must stand at the end of a cell.
        closing = turns_before[is_inside & (turns_before < len(turns))]  # places in `turns`
        if len(turns) > 1 and content.find(newline, turns[0], start) >= 0:  # a break in an earlier window
            closing = np.append(1, closing)
        stray = closing[~may_follow_cell[text.take(turns[closing] + 1, mode="clip")]]
        if len(stray):
            raise MalformedError(
                "a quote is opened and not closed at the end of a cell", int(turns[stray[0] - 1])
            )
    if is_whole and len(turns) % 2:
        raise MalformedError("a quote is opened and never closed", int(turns[-1]))
    return np.concatenate(ends), inner_breaks


def count_cells(record: bytes, sep: str) -> int:
    """Return the number of cells in one record, without holding them."""
    text = np.frombuffer(record, np.uint8)
    count = 1
    for start, stop, turns in _windows(record, sep):
        separators = start + np.flatnonzero(text[start:stop] == ord(sep))
        count += int(np.sum(np.searchsorted(turns, separators) % 2 == 0))
    return count


def _windows(content: bytes, sep: str) -> Iterator[tuple[int, int, Array]]:
    """Yield the start and stop of each window, and the places of its turns in the content.

    If a window begins inside a quoted cell, the first place is that of the quote which opened it.
    """
    text = np.frombuffer(content, np.uint8)
    is_border = np.isin(np.arange(256), [ord(sep), *b"\r\n"])
    start = 0
    opened = np.zeros(0, np.intp)  # the place of the quote that is open at `start`, if one is
    while start < len(content):
        run = _QUOTES.match(content, start + _WINDOW_BYTES)  # a run of quotes is never divided
        stop = run.end() if run else len(content)
        turns = opened
        if content.find(b'"', start, stop) >= 0:
            turns = np.append(opened, _turns(text, start, stop, is_border, was_inside=len(opened)))
        yield start, stop, turns
        start = stop
        opened = turns[-1:] if len(turns) % 2 else turns[:0]


def _turns(text: Array, start: int, stop: int, is_border: Array, was_inside: int) -> Array:
    """Return the places of the quotes that open or close a cell, as Arrow reads them.

    An even run of quotes changes nothing. An odd run closes the cell that is open. If none is, it opens one
    at the start of a cell, and is only letters elsewhere.

    `is_border` says by the value of a byte whether a cell starts after it. `was_inside` is 1 if a cell is
    open at `start`, and otherwise 0.
    """
    edges = start + np.flatnonzero(np.diff(text[start:stop] == _QUOTE, prepend=False, append=False))
    firsts = edges[::2]  # the first quote of each run
    lasts = edges[1::2] - 1
    is_odd = (lasts - firsts) & 1 == 0
    firsts = firsts[is_odd]
    lasts = lasts[is_odd]
    may_open = is_border[text[firsts - 1]] | (firsts == 0)
    if may_open[was_inside::2].all():  # the usual case, in which every odd run is a turn
        return np.asarray(lasts)
    # After a run that may not open, no cell is open. From there on, the runs open and close by turns.
    numbers = np.arange(len(lasts))
    last_outside = np.maximum.accumulate(np.where(may_open, -1 - was_inside, numbers))
    is_inside = (numbers - last_outside) & 1
    return np.asarray(lasts[np.diff(is_inside, prepend=was_inside) != 0])

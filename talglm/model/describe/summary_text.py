"""Lays out a summary as plain text for a terminal.

Widths are counted in the terminal's cells, of which a character takes none, one or two.
"""

import textwrap
from collections.abc import Callable, Mapping

import pandas as pd
from rich.cells import cell_len

from talglm.errors import printable
from talglm.model.describe.summary import COEFFICIENTS, SummaryContent

_WIDTH = 80
_LABEL_WIDTH = 15
_FIGURE_WIDTH = 22  # so that two labels and their figures fit on a line


class Summary(str):
    """Text that shows as itself at a prompt, and as HTML in a notebook. It is pickled as a plain string."""

    _html: Callable[[], str]

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html()


def as_text(content: SummaryContent) -> str:
    """Return the summary as sections with a blank line between them."""
    head = [content.title]
    for label, value in content.settings.items():
        head += _wrapped(value, label.ljust(_LABEL_WIDTH))
    sections = [head, _figure_lines(content.figures)]

    for heading, table in content.tables.items():
        sections.append(_table_lines(table, "" if heading == COEFFICIENTS else heading))

    notes = []
    for note in content.notes:
        notes += _wrapped(note, "* ")
    sections.append(notes)
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _figure_lines(figures: Mapping[str, str]) -> list[str]:
    """Return the labelled figures, two to a line."""
    cells = [label.ljust(_LABEL_WIDTH) + value.rjust(_FIGURE_WIDTH) for label, value in figures.items()]
    return ["    ".join(cells[start : start + 2]) for start in range(0, len(cells), 2)]


def _table_lines(table: pd.DataFrame, heading: str) -> list[str]:
    """Return the lines of a table of text, with the heading above the names of its rows.

    The columns take what they need, and the names get the rest. A name that is too long for that stands on
    a line of its own, so that nothing is cut.
    """
    widths = [max([len(column), *map(len, table[column])]) for column in table.columns]
    names = [heading, *map(printable, table.index)]
    longest_name = max(map(cell_len, names))
    room_for_names = _WIDTH - sum(widths) - len(widths)  # with one space before each column
    has_room_for_wide_gaps = longest_name <= room_for_names - len(widths)
    gap = "  " if has_room_for_wide_gaps else " "
    name_width = min(room_for_names, longest_name)

    lines = []
    for name, cells in zip(names, [table.columns, *table.to_numpy()], strict=True):
        if cell_len(name) > name_width:
            lines.append(name)
            name = ""
        padding = " " * (name_width - cell_len(name))
        row = "".join(gap + cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        lines.append((name + padding + row).rstrip())
    return lines


def _wrapped(text: str, prefix: str) -> list[str]:
    """Return the text as lines that fit. The first starts with the prefix, and the rest are indented."""
    # textwrap counts characters, so a wide one is padded with a NUL, which printable text never holds.
    padded = "".join(character.ljust(cell_len(character), "\0") for character in printable(text))
    lines = textwrap.wrap(
        padded, _WIDTH, initial_indent=prefix, subsequent_indent=" " * len(prefix), break_on_hyphens=False
    )
    return [line.replace("\0", "") for line in lines]

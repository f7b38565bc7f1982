"""Lays out a summary as HTML, for a notebook or the report. Every name is escaped."""

import itertools
import re
from collections.abc import Mapping
from html import escape

import pandas as pd

from talglm.errors import printable
from talglm.model.describe.summary import SummaryContent

_UNITS_AND_REST = re.compile(r"([-<]?[0-9,]+)(.*)")  # a number, split where its decimal point would be
_STYLE = """
.talglm { font: 14px/1.45 system-ui, sans-serif; max-width: 56rem; }
.talglm h1 { font-size: 1.35em; margin: 0 0 .6em; }
.talglm h2 { font-size: 1.05em; margin: 1.6em 0 .5em; }
.talglm dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.5em; margin: 0 0 1em; }
.talglm dt { opacity: .65; width: auto; float: none; font-weight: normal; }
.talglm dd { margin: 0; overflow-wrap: anywhere; width: auto; float: none; }
.talglm dl.figures { grid-template-columns: repeat(2, max-content minmax(6em, max-content)); }
.talglm dl.figures dd { text-align: right; padding-right: 1.5em; font-variant-numeric: tabular-nums; }
.talglm .note { border-left: 3px solid #c77700; padding: .1em .8em; margin: .5em 0; overflow-wrap: anywhere; }
.talglm table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
.talglm th, .talglm td { padding: .15em .5em; text-align: center; white-space: nowrap; }
.talglm thead { position: sticky; top: 0; background: Canvas; color: CanvasText; }
.talglm thead tr:last-child { border-bottom: 1px solid #8888; }
.talglm th[colspan] { border-bottom: 1px solid #8888; border-left: .8em solid Canvas; }
.talglm tbody th { text-align: left; font-weight: normal; white-space: normal;
  overflow-wrap: anywhere; min-width: 8em; }
.talglm tbody tr:nth-child(even) { background: #8881; }
.talglm img { display: block; max-width: 100%; margin: .4em 0; }
.talglm .about { opacity: .7; margin: 0 0 .6em; }
@media print {
  .talglm { font-size: 10.5px; }
  .talglm thead { position: static; }
  .talglm tr, .talglm img, .talglm dl { break-inside: avoid; }
  .talglm h2, .talglm .about { break-after: avoid; }
}
"""


def as_html(content: SummaryContent, above: str = "", below: str = "") -> str:
    """Return the summary as one element with its own style, and with any HTML above and below its tables."""
    parts = [
        f"<style>{_STYLE}</style>",
        f"<h1>{escaped(content.title)}</h1>",
        _labelled_list(content.settings),
        _labelled_list(content.figures, "figures"),
        *(f'<p class="note">{escaped(note)}</p>' for note in content.notes),
        above,
        *(
            f"<h2>{heading}</h2>{table_html(table)}"
            for heading, table in content.tables.items()
            if len(table)
        ),
        below,
    ]
    return f'<div class="talglm tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def escaped(value: object) -> str:
    """Return the value as text that HTML shows as it is."""
    return escape(printable(str(value))).replace("$", "&#36;")  # notebooks take dollars for mathematics


def _labelled_list(items: Mapping[str, str], css_class: str = "") -> str:
    """Return the labels and their values as a description list."""
    entries = [f"<dt>{escaped(label)}</dt><dd>{escaped(value)}</dd>" for label, value in items.items()]
    return f'<dl class="{css_class}">{"".join(entries)}</dl>'


def table_html(table: pd.DataFrame) -> str:
    """Return a table of text, with whatever columns it has. If they have two levels, the first spans them."""
    head = ""
    if table.columns.nlevels > 1:
        groups = itertools.groupby(table.columns.get_level_values(0))
        spans = "".join(f'<th colspan="{len(list(run))}">{escaped(name)}</th>' for name, run in groups)
        head = f"<tr><th></th>{spans}</tr>"
    headings = "".join(f"<th>{escaped(name)}</th>" for name in ("", *table.columns.get_level_values(-1)))
    columns = [_aligned(table[name]) for name in table.columns]
    rows = []
    for name, *cells in zip(table.index, *columns, strict=True):
        numbers = "".join(f"<td>{cell}</td>" for cell in cells)
        rows.append(f"<tr><th>{escaped(name)}</th>{numbers}</tr>")
    return f"<table><thead>{head}<tr>{headings}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def _aligned(cells: pd.Series) -> list[str]:
    """Return a column's cells as HTML in which the decimal points line up.

    The cells are centred, so each number is padded to the width of the longest units and the longest rest.
    """
    numbers = [_UNITS_AND_REST.fullmatch(cell) for cell in cells]
    most_before = max((_width(number[1]) for number in numbers if number), default=0)
    most_after = max((_width(number[2]) for number in numbers if number), default=0)
    aligned = []
    for cell, number in zip(cells, numbers, strict=True):
        if number:
            before, after = most_before - _width(number[1]), most_after - _width(number[2])
            aligned.append(f'<span style="padding:0 {after:g}ch 0 {before:g}ch">{escaped(cell)}</span>')
        else:
            aligned.append(escaped(cell))
    return aligned


def _width(text: str) -> float:
    """Return about how many digits wide a part of a number is. Its punctuation is half as wide."""
    return len(text) - sum(map(text.count, ",.-")) / 2

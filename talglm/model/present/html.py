"""A model as HTML: a fragment for notebooks, and a report in one file. Every name is escaped."""

import base64
import io
import re
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

from talglm.errors import printable
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.describe import fit_notes, summary
from talglm.model.diagnose import calibration
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.present import plots, term_plots
from talglm.model.present.term_plots import Panel

_UNITS = re.compile(r"([-<]?[0-9,]+)(.*)")
_DOTS_PER_INCH, _BINS = 160, 20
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
.talglm th, .talglm td { padding: .15em .5em; text-align: right; white-space: nowrap; }
.talglm td span { display: inline-block; text-align: left; }
.talglm thead th { position: sticky; top: 0; background: Canvas; color: CanvasText; box-shadow: 0 1px #8888; }
.talglm tbody th { text-align: left; font-weight: normal; white-space: normal;
  overflow-wrap: anywhere; min-width: 8em; }
.talglm tbody tr:nth-child(even) { background: #8881; }
.talglm img { display: block; max-width: 100%; margin: .4em 0; }
.talglm .about { opacity: .7; margin: 0 0 .6em; }
@media print {
  .talglm { font-size: 10.5px; }
  .talglm thead th { position: static; }
  .talglm tr, .talglm img, .talglm dl { break-inside: avoid; }
  .talglm h2, .talglm .about { break-after: avoid; }
}
"""


def _text(value: object) -> str:
    return escape(printable(str(value))).replace("$", "&#36;")  # notebooks take dollars for mathematics


def _list(items: Mapping[str, str], kind: str = "") -> str:
    return (
        f'<dl class="{kind}">'
        + "".join(f"<dt>{_text(k)}</dt><dd>{_text(v)}</dd>" for k, v in items.items())
        + "</dl>"
    )


def _aligned(cells: pd.Series) -> list[str]:
    """What follows the units stands in a box of one width, so that the decimal points line up."""
    parts = [_UNITS.fullmatch(cell) for cell in cells]
    width = max((len(part[2]) for part in parts if part), default=0)
    return [
        f'{_text(part[1])}<span style="width:{width}ch">{_text(part[2])}</span>'
        if part and width
        else _text(cell)
        for cell, part in zip(cells, parts, strict=True)
    ]


def _table(heading: str, table: pd.DataFrame) -> str:
    head = "".join(f"<th>{_text(column)}</th>" for column in ("", *table.columns))
    columns = (_aligned(table[name]) for name in table.columns)
    rows = (
        f"<tr><th>{_text(name)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for name, *cells in zip(table.index, *columns, strict=True)
    )
    body = f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
    return f"<h2>{heading}</h2><table>{body}</table>" if len(table) else ""


def fragment(record: Record, level: float = 0.95, *, exponentiate: bool = False, pictures: str = "") -> str:
    parts = [
        f"<h1>{_text(summary.title(record))}</h1>",
        _list(summary.settings(record)),
        _list(summary.figures(record), "figures"),
        *(f'<p class="note">{_text(note)}</p>' for note in fit_notes.notes(record)),
        pictures,
        _table("Coefficients", summary.formatted_table(record, level, exponentiate=exponentiate)),
        _table("Smooths", summary.formatted_smooths(record)) if record.encoding.smooths else "",
        _table("Random effects", summary.formatted_random(record)) if record.effect_covariances else "",
    ]
    content = f"<style>{_STYLE}</style>{''.join(parts)}"
    return f'<div class="talglm tex2jax_ignore mathjax_ignore">{content}</div>'


def _section(heading: str, about: str, pictures: Iterable[tuple[str, Any]]) -> str:
    """Each picture is its description and its figure."""
    parts = [f'<h2>{heading}</h2><p class="about">{_text(about)}</p>']
    for description, figure in pictures:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        share, data = figure.get_figwidth() / term_plots.WIDTH, base64.b64encode(buffer.getvalue()).decode()
        parts.append(
            f'<img alt="{_text(description)}" style="width:{share:.0%}" src="data:image/png;base64,{data}">'
        )
    return "".join(parts)


def _fit(record: Record, sums: Sums, choice: RowChoice) -> str:
    figure = plots.detached_figure(figsize=(term_plots.WIDTH, 3.4), layout="constrained")
    has_curve = not record.family.has_classes and calibration.has_shares(sums)
    axes = figure.subplots(1, 1 + has_curve, squeeze=False)[0]
    plots.calibration(record, calibration.by_prediction(record, sums, _BINS), axes[0])
    condition = choice.condition or record.encoding.spec.roles.get("filter")
    about = f"The pictures use {sums['used']:,.0f} rows{f', where {condition}' if condition else ''}. "
    about += "Points on the diagonal are predicted well, and the bars show what chance alone allows."
    if has_curve:
        plots.lorenz(record, calibration.lorenz_table(sums), axes[1])
        about += " The further the Lorenz curve sags, the better the model tells high from low."
    return _section("Calibration", about, [("Actual against expected, by the prediction", figure)])


def _terms(record: Record, panels: list[Panel], count: int, level: float, *, exponentiate: bool) -> str:
    about = f"Each term's effect, with its {100 * level:.4g}% interval."
    if has_data := any(panel.against for panel in panels):
        about += " Beside it are the actual and the expected response. The grey bars show the weight."
    if len(panels) < count:
        about += f" Of {count:,} terms, these {len(panels)} have the effects that are furthest from none."
    rows = [[panel] for panel in panels if panel.against]
    others = [panel for panel in panels if not (has_data and panel.against)]
    rows += [others[start : start + 2] for start in range(0, len(others), 2)]
    grids = (
        term_plots.figure_of(record, row, plots.detached_figure, exponentiate=exponentiate) for row in rows
    )
    names = (" and ".join(panel.effect.name for panel in row) for row in rows)
    return (
        _section("Terms", about, zip(names, (grid[0, 0].figure for grid in grids), strict=True))
        if rows
        else ""
    )


def report(record: Record, level: float, *, exponentiate: bool, choice: RowChoice | None) -> str:
    """With the data, if any is chosen, from one pass."""
    (panels, count), fit = term_plots.chosen(record, None, level, exponentiate=exponentiate), ""
    if choice:
        panels, sums = term_plots.with_data(record, panels, choice, [calibration.add_ranked])
        fit = _fit(record, sums, choice)
    pictures = fit + _terms(record, panels, count, level, exponentiate=exponentiate)
    if record.method.trouble:
        figure = plots.convergence(record, plots.new_axes(plots.detached_figure)).figure
        pictures += _section("Convergence", "The steps should shrink quickly.", [("Steps", figure)])
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{_text(summary.title(record))}</title>"
        "<style>body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; }</style></head>"
        f"<body>{fragment(record, level, exponentiate=exponentiate, pictures=pictures)}</body></html>\n"
    )

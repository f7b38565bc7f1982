"""The report: one HTML page with the summary, the scores and the pictures, which are inside the file."""

import base64
import io
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from talglm.errors import listing
from talglm.inference.record import Record
from talglm.model.describe.number_formats import format_percent
from talglm.model.describe.summary import summary_content
from talglm.model.diagnose import calibration, ranking
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.present import calibration_plots, captions, estimate_plots, report_tables, term_panels
from talglm.model.present.group_plots import draw_group_effect, group_effects
from talglm.model.present.html import as_html, escaped, table_html
from talglm.model.present.level_axes import LevelAxes, sideways_height
from talglm.model.present.plot_parts import MOST_LABELS, ROW_HEIGHT, ROW_WIDTH, detached_figure, new_axes
from talglm.model.present.report_rows import GIVEN, HOLDOUT, TRAINING, CheckedRows, check_rows
from talglm.model.present.term_panels import Panel
from talglm.model.present.term_plots import draw_panels

_DOTS_PER_INCH = 160
_CALIBRATION_HEIGHT = 3.2  # inches
_ROWS_IN_WORDS = {TRAINING: "the training rows", GIVEN: "the given rows", HOLDOUT: "the holdout"}
_STYLE = """
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; background: white; }
.talglm h3 { font-size: 1em; margin: 1.4em 0 .2em; overflow-wrap: anywhere; break-after: avoid; }
.talglm h3 code { font-weight: normal; opacity: .65; margin-left: .8em; }
.talglm img { width: 100%; }
.talglm .half { display: inline-block; width: 50%; vertical-align: top; }
.talglm .scores table { width: auto; min-width: 60%; }
.talglm .levels { font-size: .88em; overflow-x: auto; }
@page {
  margin: 16mm 14mm;
  @bottom-center { content: counter(page) " of " counter(pages); font: 9px sans-serif; }
}
@media print {
  body { margin: 0; padding: 0; }
  .talglm img { max-height: 22cm; object-fit: contain; object-position: left; }
  .talglm .levels { overflow-x: visible; }
  .talglm .scores, .talglm .half, .talglm .term { break-inside: avoid; }
}
"""


def report_page(
    record: Record, level: float, given: RowChoice | None, holdout: RowChoice | None, *, exponentiate: bool
) -> str:
    """Return the report as an HTML document. One pass over each choice of rows serves all its parts."""
    content = summary_content(record, level, exponentiate=exponentiate)
    panels, n_terms = term_panels.choose_panels(record, None, level, exponentiate=exponentiate)
    checked = check_rows(record, panels, given, holdout)
    terms = _Terms(record, checked[0].panels if checked else panels, checked, level, exponentiate)
    sections = [
        _scores_section(record, checked),
        _calibration_section(record, checked),
        terms.section(n_terms),
        _groups_section(record),
        _convergence_section(record),
    ]
    content = replace(
        content,
        title=f"{captions.response_name(record)}: {content.title}",
        settings=report_tables.origin_lines(record, checked) | content.settings,
        notes=[*content.notes, *(rows.doubt for rows in checked if rows.doubt)],
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escaped(content.title)}</title><style>{_STYLE}</style></head>"
        f"<body>{as_html(content, ''.join(sections), terms.appendix())}</body></html>\n"
    )


def _scores_section(record: Record, checked: list[CheckedRows]) -> str:
    """Return the section with the scores on the training rows beside those on any others."""
    names = [rows.name for rows in checked]
    about = []
    if GIVEN in names:
        about.append("The given rows are not those of the fit, although they may include some.")
    elif HOLDOUT not in names:
        about.append("There is no holdout, and a model scores best on the rows that it was fitted to.")
    if TRAINING not in names:
        about.append("The training scores are those that the model holds; the others need its data.")
    if record.separated.any() and set(names) - {TRAINING}:
        about.append("A separated level is predicted as certain, so one exception makes the deviance huge.")
    about.append("D² is the share of the deviance that is explained, against an intercept for the same rows.")
    table = table_html(report_tables.score_table(record, checked))
    return _section("Scores", about, f'<div class="scores">{table}</div>')


def _calibration_section(record: Record, checked: list[CheckedRows]) -> str:
    """Return the section that has, for each set of rows, the calibration and any Lorenz curve."""
    about = ["Points on the diagonal are predicted well, and the bars show what chance alone allows."]
    blocks = ""
    has_any_curve = False
    for rows in checked:
        by_class = calibration.by_prediction(record, rows.sums, term_panels.BINS)
        if all(len(of_class.table) == 1 for of_class in by_class):
            continue  # every row has the same prediction, and the scores say all that there is to say
        has_curve = not record.family.has_classes and ranking.has_lorenz_curve(rows.sums)
        width = ROW_WIDTH if has_curve else ROW_WIDTH / 2
        figure = detached_figure(figsize=(width, _CALIBRATION_HEIGHT), layout="constrained")
        (axes,) = figure.subplots(1, 2 if has_curve else 1, squeeze=False)
        calibration_plots.draw_by_prediction(record, by_class, axes[0])
        if has_curve:
            calibration_plots.draw_lorenz(record, ranking.lorenz_table(rows.sums), axes[1])
            has_any_curve = True
        blocks += _block(f"Actual against expected, on {_ROWS_IN_WORDS[rows.name]}", figure)
    if has_any_curve:
        about.append("The further the Lorenz curve sags, the better the model tells high from low.")
    return _section("Calibration", about, blocks)


@dataclass(frozen=True)
class _Terms:
    """Writes what the report has for each term: a picture and, for a factor with data, a table."""

    record: Record
    panels: list[Panel]  # with the calibrations that the pictures show
    checked: list[CheckedRows]
    level: float
    exponentiate: bool

    def section(self, n_terms: int) -> str:
        """Return the section with a block for each term that has an estimate, of `n_terms` in all."""
        numbers_by_term: dict[str, list[int]] = {}  # a tensor has several panels
        slopes = []
        for number, panel in enumerate(self.panels):
            if panel.has_estimate and panel.is_slope and not panel.calibration:
                slopes.append(panel)  # each would be a picture of one point
            elif panel.has_estimate:
                numbers_by_term.setdefault(panel.effect.name, []).append(number)
        blocks = [self._term_block(numbers) for numbers in numbers_by_term.values()]
        if slopes:
            blocks.append(self._slopes_block(slopes))
        return _section("Terms", self._about(n_terms), "".join(blocks))

    def appendix(self) -> str:
        """Return the tables of the factors that have too many levels to stand among the pictures."""
        tables = []
        for number, panel in enumerate(self.panels):
            if panel.calibration and panel.has_levels and len(panel.effect.table) > MOST_LABELS:
                title = escaped(captions.term_title(self.record, panel.effect))
                tables.append(f'<h2 id="levels-{number}">Levels of {title}</h2>{self._level_table(number)}')
        return "".join(tables)

    def _about(self, n_terms: int) -> list[str]:
        """Return the sentences that say how to read the pictures, and which terms have none."""
        about = ["Each term's effect."]
        if self.record.method.covariance != "none":
            about = [f"Each term's effect, with its {format_percent(self.level)} interval."]
        if any(panel.calibration for panel in self.panels):
            rows, weight = _ROWS_IN_WORDS[self.checked[0].name], captions.weight_name(self.record)
            about.append(f"Beside it are the actual and the expected response on {rows}.")
            about.append(f"The grey bars show the {weight}, on a scale of their own.")
        if any(panel.has_levels for panel in self.panels):
            about.append("The long interval of a level with few rows may run off the edge.")
        if any(len(panel.effect.axes) > 1 for panel in self.panels):
            about.append("An interaction acts on top of the terms of its variables.")
        if any(panel.surface for panel in self.panels):
            about.append("A heat map is hatched where its standard error is more than twice the median one.")
        n_chosen = len({panel.effect.name for panel in self.panels})
        if n_chosen < n_terms:
            about.append(f"Of {n_terms:,} terms, these {n_chosen} have the effects furthest from none.")
        undrawn = dict.fromkeys(panel.effect.name for panel in self.panels if not panel.has_estimate)
        if undrawn:
            about.append(f"There is no finite estimate to draw for {listing(undrawn)}.")
        return about

    def _term_block(self, numbers: list[int]) -> str:
        """Return the block of the one term that has the panels with these numbers."""
        panels = [self.panels[number] for number in numbers]
        grid = draw_panels(
            self.record, panels, detached_figure, exponentiate=self.exponentiate, with_titles=False
        )
        effect = panels[0].effect
        if not (panels[0].calibration and panels[0].has_levels):
            below = ""
        elif len(effect.table) <= MOST_LABELS:
            below = self._level_table(numbers[0])
        else:
            link = f'<a href="#levels-{numbers[0]}">table at the end</a>'
            below = f'<p class="about">All {len(effect.table):,} levels are in a {link}.</p>'
        return _block(captions.term_title(self.record, effect), grid[0, 0].figure, effect.name, below)

    def _level_table(self, number: int) -> str:
        """Return the table of the levels of the panel with this number, on every set of rows."""
        by_rows = {rows.name: rows.panels[number] for rows in self.checked}
        table = report_tables.level_table(self.record, by_rows, self.level, exponentiate=self.exponentiate)
        own = self.panels[number].calibration
        about = ""
        if own and own.class_name:
            about = (
                f'<p class="about">The actual and the expected are shares of {escaped(own.class_name)}.</p>'
            )
        return f'<div class="levels">{table_html(table)}</div>{about}'

    def _slopes_block(self, slopes: list[Panel]) -> str:
        """Return one block for all the terms that are a single number."""
        titles = [captions.term_title(self.record, panel.effect) for panel in slopes]
        axes = new_axes(detached_figure, (ROW_WIDTH, sideways_height(titles)))
        along = LevelAxes.sideways(axes, titles)
        along.reference(1 if self.exponentiate else 0)
        along.estimates(pd.concat([panel.effect.table for panel in slopes]))
        label = captions.effect_name(self.record, exponentiate=self.exponentiate)
        along.finish(f"{label}, for one unit of each", are_ratios=self.exponentiate)
        return _block("Slopes", axes.figure)


def _groups_section(record: Record) -> str:
    """Return the section with the effects of the levels of each random or absorbed grouping."""
    blocks = ""
    for effect in group_effects(record):
        size = (ROW_WIDTH, effect.height) if effect.height else (ROW_WIDTH / 2, ROW_HEIGHT)
        axes = draw_group_effect(record, effect, new_axes(detached_figure, size))
        blocks += _block(effect.title, axes.figure)
    return _section("Groups", ["The effects of each group's levels. They have no intervals."], blocks)


def _convergence_section(record: Record) -> str:
    """Return the section with the length of each step, if the fit has not converged and made any."""
    has_steps = any(read.is_pass and pd.notna(read.step) for read in record.history)
    if not (record.method.trouble and has_steps):
        return ""
    axes = estimate_plots.draw_convergence(record, new_axes(detached_figure, (ROW_WIDTH, ROW_HEIGHT)))
    return _section("Convergence", ["The steps should shrink quickly."], _block("Steps", axes.figure))


def _section(heading: str, about: list[str], body: str) -> str:
    """Return a heading, a paragraph of these sentences and the body's HTML; or nothing if that is empty."""
    return f'<h2>{heading}</h2><p class="about">{escaped(" ".join(about))}</p>{body}' if body else ""


def _block(title: str, figure: Any, term: str = "", below: str = "") -> str:
    """Return a title, a figure that holds its own PNG, and any HTML below. Narrow figures stand in pairs.

    `term` is shown beside the title as the formula has it, unless the two are the same.
    """
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    image = f'<img alt="{escaped(title)}" src="data:image/png;base64,{data}">'
    code = f" <code>{escaped(term)}</code>" if term and term != title.replace(" × ", ":") else ""
    kind = "term" if figure.get_figwidth() == ROW_WIDTH else "half"
    return f'<div class="{kind}"><h3>{escaped(title)}{code}</h3>{image}{below}</div>'

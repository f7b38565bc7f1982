"""The report: one HTML page with the summary and its pictures, which are inside the file."""

import base64
import io
from collections.abc import Iterable
from typing import Any

from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.describe.number_formats import format_percent
from talglm.model.describe.summary import summary_content
from talglm.model.diagnose import calibration, ranking
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.present import calibration_plots, estimate_plots, term_panels
from talglm.model.present.html import as_html, escaped
from talglm.model.present.plot_parts import detached_figure, new_axes
from talglm.model.present.term_panels import Panel
from talglm.model.present.term_plots import ROW_WIDTH, draw_panels

_DOTS_PER_INCH = 160
_CALIBRATION_HEIGHT = 3.4  # inches


def report_page(record: Record, level: float, *, exponentiate: bool, choice: RowChoice | None) -> str:
    """Return the report as an HTML document. If rows are chosen, one pass over them serves all pictures."""
    panels, n_terms = term_panels.choose_panels(record, None, level, exponentiate=exponentiate)
    pictures = ""
    if choice:
        panels, sums = term_panels.with_calibrations(record, panels, choice, [ranking.add_ranked])
        pictures += _calibration_section(record, sums, choice)
    if panels:
        pictures += _terms_section(record, panels, n_terms, level, exponentiate=exponentiate)
    if record.method.trouble:
        axes = estimate_plots.draw_convergence(record, new_axes(detached_figure))
        pictures += _section("Convergence", "The steps should shrink quickly.", [("Steps", axes.figure)])
    content = summary_content(record, level, exponentiate=exponentiate)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escaped(content.title)}</title>"
        "<style>body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; }</style></head>"
        f"<body>{as_html(content, pictures)}</body></html>\n"
    )


def _calibration_section(record: Record, sums: Sums, choice: RowChoice) -> str:
    """Return the section with the calibration by the prediction and, if there is one, the Lorenz curve."""
    figure = detached_figure(figsize=(ROW_WIDTH, _CALIBRATION_HEIGHT), layout="constrained")
    has_curve = not record.family.has_classes and ranking.has_lorenz_curve(sums)
    (axes,) = figure.subplots(1, 2 if has_curve else 1, squeeze=False)
    by_class = calibration.by_prediction(record, sums, term_panels.BINS)
    calibration_plots.draw_by_prediction(record, by_class, axes[0])

    about = f"The pictures use {sums['used']:,.0f} rows"
    condition = choice.condition or record.encoding.spec.roles.get("filter")
    if condition:
        about += f", where {condition}"
    about += ". Points on the diagonal are predicted well, and the bars show what chance alone allows."
    if has_curve:
        calibration_plots.draw_lorenz(record, ranking.lorenz_table(sums), axes[1])
        about += " The further the Lorenz curve sags, the better the model tells high from low."
    return _section("Calibration", about, [("Actual against expected, by the prediction", figure)])


def _terms_section(
    record: Record, panels: list[Panel], n_terms: int, level: float, *, exponentiate: bool
) -> str:
    """Return the section with the panels: first a row for each that has data, and then the rest in pairs."""
    with_data = [panel for panel in panels if panel.calibration]
    without_data = [panel for panel in panels if not panel.calibration]
    about = f"Each term's effect, with its {format_percent(level)} interval."
    if with_data:
        about += " Beside it are the actual and the expected response. The grey bars show the weight."
    if any(panel.surface for panel in panels):
        about += " A heat map is hatched where its standard error is more than twice the term's median one."
    n_drawn = len({panel.effect.name for panel in panels})
    if n_drawn < n_terms:
        about += f" Of {n_terms:,} terms, these {n_drawn} have the effects that are furthest from none."

    def picture(row: list[Panel]) -> tuple[str, Any]:
        grid = draw_panels(record, row, detached_figure, exponentiate=exponentiate)
        return " and ".join(panel.effect.name for panel in row), grid[0, 0].figure

    rows = [[panel] for panel in with_data]
    rows += [without_data[start : start + 2] for start in range(0, len(without_data), 2)]
    return _section("Terms", about, map(picture, rows))


def _section(heading: str, about: str, pictures: Iterable[tuple[str, Any]]) -> str:
    """Return a heading, a paragraph, and each picture, which is given as its description and its figure."""
    images = "".join(_image(description, figure) for description, figure in pictures)
    return f'<h2>{heading}</h2><p class="about">{escaped(about)}</p>{images}'


def _image(description: str, figure: Any) -> str:
    """Return the figure as an image that holds its own PNG. A full row of panels fills the page's width."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    width = figure.get_figwidth() / ROW_WIDTH
    return f'<img alt="{escaped(description)}" style="width:{width:.0%}" src="data:image/png;base64,{data}">'

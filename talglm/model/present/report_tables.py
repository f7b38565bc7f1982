"""The tables that the report adds to the summary's, with every number written as text."""

import math
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from talglm._version import __version__
from talglm.inference.record import Record
from talglm.model.describe.number_formats import format_number, format_percent, format_total
from talglm.model.diagnose.bin_sums import OBSERVED, PREDICTED, WEIGHT
from talglm.model.present.captions import effect_name, measure_name, weight_name
from talglm.model.present.report_rows import TRAINING, CheckedRows
from talglm.model.present.term_panels import Panel

_SCORE_NAMES = {
    "mean_deviance": "Mean deviance",
    "d2": "Deviance explained (D²)",
    "gini": "Gini",
    "auc": "AUC",
    "log_loss": "Log loss",
    "brier": "Brier score",
    "accuracy": "Accuracy",
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
}
_DIGITS = 4  # that a score or a mean keeps
_SMALLEST, _LARGEST = 1e-5, 1e15  # of the numbers that are written without an exponent
_OUTLYING = 1e4  # times a column's typical number


def origin_lines(record: Record, checked: list[CheckedRows]) -> dict[str, str]:
    """Return, by label, when and from what data the model and the report were made, and by which talglm."""
    origin = record.origin
    if origin.time:
        lines = {"Fitted": f"{_minute(origin.time)}, by talglm {origin.version}"}
    else:
        lines = {"Fitted": f"date not recorded, in a model file from talglm {origin.version or 'unknown'}"}
    lines["Fitted to"] = origin.data or "not recorded"
    lines["Report"] = f"{_minute(datetime.now(UTC).isoformat())}, by talglm {__version__}"
    for rows in checked:
        where = f", where {rows.condition}" if rows.condition and str(rows.condition) != "True" else ""
        lines[rows.name] = rows.source + where
    return lines


def _minute(time: str) -> str:
    """Return a time in UTC, which is given in ISO 8601, as "2026-03-01 14:05 UTC"."""
    date, _, clock = time.partition("T")
    return f"{date} {clock[:5]} UTC"


def score_table(record: Record, checked: list[CheckedRows]) -> pd.DataFrame:
    """Return the scores, with a column for the fit's rows and one for any others."""
    columns = {TRAINING: _stored_scores(record)}
    for rows in checked:
        columns[rows.name] = _found_scores(record, rows)
    labels = dict.fromkeys(label for column in reversed(columns.values()) for label in column)
    table = pd.DataFrame(columns, index=list(labels)).fillna("-")
    if (table.loc["Rows left out"].isin(["0", "-"])).all():
        return table.drop("Rows left out")
    return table


def _stored_scores(record: Record) -> dict[str, str]:
    """Return the few scores on the fit's rows that the model itself holds."""
    statistics = record.statistics
    weight = statistics.row_sums[0]
    d2 = 1 - statistics.deviance / statistics.null_deviance if statistics.null_deviance > 0 else np.nan
    return {
        "Rows": format_total(statistics.n_obs),
        "Rows left out": format_total(statistics.n_dropped + _dropped_by_absorption(record)),
        _SCORE_NAMES["mean_deviance"]: _fixed(statistics.deviance / weight if weight > 0 else np.nan),
        _SCORE_NAMES["d2"]: _share(d2),
    }


def _dropped_by_absorption(record: Record) -> int:
    absorption = record.encoding.absorption
    return absorption.singletons + absorption.perfect if absorption else 0


def _found_scores(record: Record, rows: CheckedRows) -> dict[str, str]:
    """Return the size of the checked rows, their actual and expected response, and their scores."""
    n_left_out = rows.sums["dropped", ""] + rows.sums.get(("without effect", ""), 0)
    found = {"Rows": format_total(rows.scores["n_obs"]), "Rows left out": f"{n_left_out:,}"}
    totals = rows.sums["ranked", 0].weights.sum(axis=0)
    if weight_name(record) != "rows":
        found[weight_name(record).capitalize()] = _fixed(totals[WEIGHT])
    if not record.family.has_classes:
        found[f"Actual {measure_name(record)}"] = _fixed(totals[OBSERVED] / totals[WEIGHT])
        found[f"Expected {measure_name(record)}"] = _fixed(totals[PREDICTED] / totals[WEIGHT])
    if not record.family.has_classes and not record.family.accepts(np.array([-1.0]))[0]:
        found["Actual / expected"] = _share(totals[OBSERVED] / totals[PREDICTED])
    for key, name in _SCORE_NAMES.items():
        if key in rows.scores:
            is_share = key in ("d2", "gini", "auc", "accuracy")
            found[name] = _share(rows.scores[key]) if is_share else _fixed(rows.scores[key])
    return found


def level_table(
    record: Record, by_rows: dict[str, Panel], level: float, *, exponentiate: bool
) -> pd.DataFrame:
    """Return a row for each level of a factor: its effect, and its weight and response in each set of rows.

    `by_rows` has the factor's panel for each set, by name. The columns have two levels, of which the first is
    what the effect is called, or that name.
    """
    effect = next(iter(by_rows.values())).effect
    columns = _effect_columns(effect.table, level, exponentiate=exponentiate)
    heading = effect_name(record, exponentiate=exponentiate)
    cells = {(heading, name): texts.tolist() for name, texts in columns.items()}
    typical = next(iter(by_rows.values())).by_level()["predicted"].abs().median()
    for name, panel in by_rows.items():
        assert panel.calibration
        by_level = panel.by_level()
        weights = by_level["weight"].fillna(0.0)
        total = panel.calibration.table["weight"].sum()  # which includes any levels that the fit did not see
        cells[name, weight_name(record)] = _weights(weights)
        cells[name, "%"] = [f"{100 * weight / total:.1f}" for weight in weights]
        cells[name, "actual"] = _alike(by_level["observed"], typical).tolist()
        cells[name, "expected"] = _alike(by_level["predicted"], typical).tolist()
    return pd.DataFrame(cells, index=effect.table["level"].tolist())


def _effect_columns(table: pd.DataFrame, level: float, *, exponentiate: bool) -> dict[str, pd.Series]:
    """Return each level's estimate and, if the model has standard errors, the ends of its interval."""
    is_separated = np.isinf(table["se"])
    has_interval = np.isfinite(table["se"]) & (table["se"] > 0)  # a base has none
    typical = 1.0 if exponentiate else table["estimate"][~is_separated].abs().max()
    estimates = _alike(table["estimate"], typical)
    estimates = estimates.mask(table["estimate"].isna(), "aliased").mask(is_separated, "separated")
    columns = {"estimate": estimates}
    if has_interval.any():
        for side, share in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
            columns[format_percent(share)] = _alike(table[side], typical).where(has_interval, "")
    return columns


def _alike(values: pd.Series, typical: float) -> pd.Series:
    """Return the values as text, all with the decimals that suit the typical one, unless they are extreme."""

    def write(value: float) -> str:
        if _SMALLEST <= typical < _LARGEST and abs(value) < _OUTLYING * typical:
            return f"{value:z,.{_decimals(typical)}f}"
        return format_number(value)

    return pd.Series([write(value) for value in values], values.index)


def _weights(weights: pd.Series) -> list[str]:
    """Return the weights of some levels: counts as whole numbers, and others with the same decimals."""
    if (weights == weights.round()).all():
        return [f"{weight:,.0f}" for weight in weights]
    decimals = max(_decimals(weights.max()), 1)
    return [f"{weight:,.{decimals}f}" for weight in weights]


def _share(value: float) -> str:
    """Return a number that is usually between 0 and 1, with four decimals."""
    return f"{value:z.4f}" if abs(value) < 10 else format_number(value)


def _fixed(value: float) -> str:
    """Return the number with four significant digits or all its whole ones, unless it needs an exponent."""
    if not _SMALLEST <= abs(value) < _LARGEST:
        return format_number(value)
    return f"{value:,.{_decimals(value)}f}"


def _decimals(value: float) -> int:
    """Return how many decimals give a number that is not zero four significant digits."""
    return max(_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)

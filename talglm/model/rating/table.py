"""The rows of the rating table, as the user gets them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import DataWarning, check_number, listing, warn
from talglm.formula.expressions.expression import Expression
from talglm.inference.record import Record
from talglm.model.describe.contrast_tables import contrast_table
from talglm.model.diagnose.exposure import logged
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.predict.array_models import with_own_labels
from talglm.model.predict.plan import Plan
from talglm.model.rating.axes import BandAxis
from talglm.model.rating.blocks import Block, blocks_of, rebase
from talglm.model.rating.families import Family, families_of
from talglm.model.rating.lookups import key_of
from talglm.model.rating.parts import Line, OffsetPart, absorbed_base, exposures_among_offsets, parts_of
from talglm.model.rating.weights import CellWeights, weighed
from talglm.supported import Feature, require_possible

BASE_RATE = "Base rate"
_MOST_BANDS = 10_000
_TEXT_CONDITIONS = ("column", "match", "level")
_CONDITIONS = (*_TEXT_CONDITIONS, "above", "up_to", "centre", "unit")
_FAR_ORIGIN = (
    10.0  # standard deviations; a line whose zero is further from its mean, as a year's is, is centred
)
_USUAL_SLOPES = (1e-4, 10.0)  # beyond them, a factor for one unit has too few digits that count, or overflows
_LARGEST_LOG = 700.0  # of a factor that a float can hold


def rating_table(record: Record, choice: RowChoice | None, level: float, bands: int) -> pd.DataFrame:
    """Return the table of `Model.rating_table`. With a choice of rows, it takes one pass over them."""
    require_possible(Feature.RATING_TABLE, record)
    check_number("bands", bands, 2, _MOST_BANDS, whole=True)
    check_number("level", level, 0, 1, exclusive=True)
    record = replace(with_own_labels(record), array_columns=())
    plan = Plan.of(record)
    exposure = _exposure(plan, has_weights="weights" in record.encoding.spec.roles)

    # The offset 0 makes sure that there is a first family, of constants, even without an intercept.
    parts = [OffsetPart(Expression("0"), plan.encoding.width, (), ()), *parts_of(plan)]
    families = list(families_of(parts, plan.spec.required, bands))
    with_rows: Sequence[tuple[Family, CellWeights | None]]
    if choice:
        with_rows = weighed(record, families, exposure, choice)
    else:
        with_rows = [(family.by_its_knots(), None) for family in families]
    blocks = [block for family, rows in with_rows for block in blocks_of(family, rows)]
    blocks[0].logs = blocks[0].logs._replace(given=blocks[0].logs.given + absorbed_base(plan))
    rebase(blocks, _far_centres(record, plan.slopes[0]))

    writer = _RowWriter(record, plan, level)
    tables = [writer.base_rate(blocks[0], exposure), *map(writer.rows, blocks[1:])]
    table = _joined(tables)
    _report_errors(table)
    return table


def _exposure(plan: Plan, *, has_weights: bool) -> Expression | None:
    """Return the exposure that the rates are for, with a warning if it had to be guessed."""
    candidates = exposures_among_offsets(plan)
    if len(candidates) > 1:
        warn(
            f"The model has several offsets, and {candidates[0]} is taken as the exposure. To confirm that, "
            "or to choose another, fit the model with exposure=.",
            DataWarning,
        )
    elif candidates and has_weights:  # a model of rates has its exposure in the weights
        warn(
            f"{candidates[0]} is taken as the exposure, and has no rows, although the model has weights. To "
            "confirm that, fit the model with exposure=. If it is a fixed relativity, add exposure='1'.",
            DataWarning,
        )
    return candidates[0] if candidates else plan.spec.roles.get("exposure")


def _far_centres(record: Record, slopes: Array) -> dict[Expression, float]:
    """Return a round number near the mean of each number that is a term by itself, and is far from zero."""
    scaling = record.scaling
    centres = {}
    for run, mean, scale in zip(record.encoding.dense_runs, scaling.centre, scaling.scale, strict=True):
        if len(run.numeric) == 1 and abs(mean) * scale > _FAR_ORIGIN:
            # The scale is about 1 / the standard deviation. Powers of a year have far steeper slopes, which
            # cancel at their means, and would not at rounder numbers.
            digits = math.ceil(math.log10(max(scale, abs(slopes[run.start]))))
            centres[key_of(run.numeric[0].variable.expression)] = round(float(mean), digits)
    return centres


@dataclass(frozen=True)
class _RowWriter:
    """Turns blocks into rows."""

    record: Record
    plan: Plan
    level: float

    def base_rate(self, block: Block, exposure: Expression | None) -> pd.DataFrame:
        """Return the row of the block of constants."""
        table = self.rows(block).assign(term=BASE_RATE, match="base")
        if self.plan.encoding.absorbed_groups:
            table[["lower", "upper"]] = np.nan
        if exposure:
            table["note"] = _with_note(table["note"], f"for one unit of {exposure}")
        return table

    def rows(self, block: Block) -> pd.DataFrame:
        """Return a row for each cell in which the model has a price."""
        (slopes,) = self.plan.slopes
        logs = block.logs.design @ slopes + block.logs.given
        of_lines, size = _line_conditions(block, logs)
        estimates = contrast_table(self.record, block.logs.design, self.level)
        margins = estimates[["lower", "upper"]].to_numpy() + block.logs.given[:, None]
        if any(part.group for part in block.parts):
            margins[:] = np.nan  # the model has no errors for the effects of groups

        conditions = []
        for axis, places in zip(block.axes, block.places, strict=True):
            conditions += [table.iloc[places].reset_index(drop=True) for table in axis.conditions()]
        conditions += [pd.DataFrame(of_line, range(len(logs))) for of_line in of_lines]
        numbered = [table.add_suffix(_suffix(number)) for number, table in enumerate(conditions)]
        with np.errstate(over="ignore"):
            factors = np.exp(size * np.column_stack([logs, margins]))
        table = pd.concat([*numbered, pd.DataFrame(factors, columns=["factor", "lower", "upper"])], axis=1)
        table["term"] = block.name
        if block.rows:
            table["weight"] = block.weights()

        table["error"], remark = self._error(block, size * logs)
        remark = remark or _guess_of_whole_numbers(block)
        table["note"] = ""
        table.loc[estimates["estimate"].isna(), "note"] = "aliased: the data cannot tell its effect"
        table.loc[np.isinf(estimates["se"]), "note"] = "separated: it has no finite estimate"
        table = table[_is_shown(block)].reset_index(drop=True)
        if remark:
            table.loc[:0, "note"] = _with_note(table["note"][:1], remark)
        return table

    def _error(self, block: Block, logs: Array) -> tuple[float, str]:
        """Return the largest relative error that the block gives a price, and a note that explains it."""
        if np.nanmax(np.abs(logs), initial=0.0) > _LARGEST_LOG:
            return np.inf, "a factor is too large or too small to be written: centre the numbers"
        error = _rounded_up(block.largest_error(self.plan.slopes[0]))
        if not error:
            return 0.0, ""
        spans = [(axis.key, axis.span) for axis in block.axes if isinstance(axis, BandAxis)]
        ranges = " and ".join(f"{key} from {span[0]:.6g} to {span[1]:.6g}" for key, span in spans if span)
        if not block.rows:
            ranges += "".join(f" and {line.amount} from -1 to 1" for line in block.lines)
        return error, f"bands stand for a curve, to within {_percent(error)} for {ranges}"


def _guess_of_whole_numbers(block: Block) -> str:
    """Return a note if, for want of data, a curve's knots had to show that its column has whole numbers."""
    guessed = [str(axis.key) for axis in block.axes if axis.key.column in block.guessed]
    return f"only for whole values of {' and '.join(guessed)}, which the knots suggest" if guessed else ""


def _line_conditions(block: Block, logs: Array) -> tuple[list[dict[str, Any]], float]:
    """Return the conditions of the block's lines, and the size of their unit as the model measures them."""
    if len(block.lines) == 1 and block.lines[0].is_offset and len(block.parts) == 1:
        relativity = logged(block.lines[0].amount)
        if relativity:
            return [{"column": str(key_of(relativity)), "match": "times", "level": "its value"}], 0.0

    size = 1.0
    steepest = np.nanmax(np.abs(logs), initial=0.0)
    if block.lines and steepest and not _USUAL_SLOPES[0] <= steepest <= _USUAL_SLOPES[1]:
        size = float(f"1e{-math.ceil(math.log10(steepest)) - 1}")  # so that the slope is from 0.01 to 0.1
    sizes = [size, *[1.0] * len(block.lines)]  # the first line takes it all
    return [_line_condition(block, line, each) for line, each in zip(block.lines, sizes, strict=False)], size


def _line_condition(block: Block, line: Line, size: float) -> dict[str, Any]:
    """Return what the factor is raised to: (column − centre) / unit. A `scale` shows what it has learnt."""
    amount = line.amount
    centre, unit = block.centres.get(line, 0.0), size
    if amount.function in ("scale", "center"):
        learnt = amount.learnt[amount.text]
        (mean,), (deviation,) = learnt["center"], learnt["scale"]
        amount, centre, unit = key_of(amount.argument), mean + centre * deviation, unit * deviation
    return {"column": str(amount), "match": "per unit", "level": "per unit", "centre": centre, "unit": unit}


def _is_shown(block: Block) -> Array:
    """Return which cells get a row: those with a price, and those that "other" would wrongly give one."""
    has_price = ~np.isnan(block.logs.given)
    is_shown = has_price.copy()
    for number, axis in enumerate(block.axes):
        if axis.other is not None:
            places = block.places.copy()
            places[number] = axis.other
            is_named = block.places[number] < axis.other
            is_shown |= is_named & has_price[block.cells_at(places, len(has_price))]
    return is_shown


def _suffix(number: int) -> str:
    """Return what the names of a row's first, second or later condition end in."""
    return f"_{number + 1}" if number else ""


def _with_note(notes: pd.Series, added: str) -> list[str]:
    return [f"{added}; {note}" if note else added for note in notes]


def _rounded_up(error: float) -> float:
    """Return the error with two digits, and a little larger: it was found at only some points of a curve."""
    if not 0 < error < np.inf:
        return error
    step = 10.0 ** (math.floor(math.log10(error)) - 1)
    return float(f"{math.ceil(1.01 * error / step) * step:.2g}")


def _percent(error: float) -> str:
    return f"{100 * error:.3g}%"


def _report_errors(table: pd.DataFrame) -> None:
    """Put the largest relative error of a price in the table's `attrs`, and warn unless it is zero."""
    inexact = table[table["error"] > 0]
    errors = dict(zip(inexact["term"], inexact["error"], strict=True))
    total = math.prod(1 + error for error in errors.values()) - 1.0
    table.attrs["largest_error"] = float(f"{total:.6g}")
    if errors:
        warn(
            f"The rating table cannot hold {listing(list(errors))} exactly. The largest error of a price is "
            f"{_percent(total)}, within the ranges that the notes give. For a smaller one, ask for more "
            "bands, or round the column to whole numbers in the data.",
            DataWarning,
        )


def _joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the blocks' rows as one table, whose columns have the same order and types for any model."""
    table = pd.concat(tables, ignore_index=True)
    n_conditions = max(sum(name.startswith("match") for name in table), 1)
    suffixes = [_suffix(number) for number in range(n_conditions)]
    conditions = [name + suffix for suffix in suffixes for name in _CONDITIONS]
    results = [name for name in ("factor", "lower", "upper", "weight", "error", "note") if name in table]
    table = table.reindex(columns=["term", *conditions, *results])
    texts = [name + suffix for suffix in suffixes for name in _TEXT_CONDITIONS]
    return table.astype(dict.fromkeys(texts, object))

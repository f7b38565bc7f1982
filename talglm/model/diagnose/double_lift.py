"""Double lift: which of two predictions the actual response follows, where the two disagree.

The rows are binned by the ratio of the model's prediction to its rival's. The rival is another model, or a
column that holds what that model's `predict` would give. The bins have the sums of `bin_sums.py` twice, as
if for two classes: with the model's predictions, and with the rival's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch, is_number
from talglm.data.known_text import text_columns
from talglm.data.source import Source
from talglm.errors import DataError, DataWarning, NoRowsError, SpecError
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.values import as_numbers, decoded
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.diagnose import calibration
from talglm.model.diagnose.bin_sums import N_SUMS, PREDICTED, row_amounts, with_places
from talglm.model.diagnose.binning import histogram_of
from talglm.model.diagnose.calibration import Calibration, CalibrationAdder
from talglm.model.diagnose.ranking import FINE_BINS, in_equal_bins
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import ScoredBatch, ScoredRows, open_rows
from talglm.model.predict.array_models import matched_by_name
from talglm.model.predict.batches import BatchPredictor
from talglm.model.predict.new_data import encoder_for
from talglm.model.predict.plan import Plan
from talglm.supported import Feature, require_possible

Rival = Callable[[pa.RecordBatch], Array]
"""Gives the other prediction of each row, or NaN."""


def double_lift(record: Record, choice: RowChoice, against: Any, by: Any, bins: int) -> Calibration:
    """Return the calibration with the rival's mean as `against`, from one pass over the chosen rows.

    `against` is another model's record, or the text of an expression. Without `by`, the bins are of the ratio
    of the two predictions, and the table also has their mean `ratio`.
    """
    calibration.check_bins(bins)
    require_possible(Feature.DOUBLE_LIFT, record)
    labelled = None
    if isinstance(against, Record):
        require_possible(Feature.DOUBLE_LIFT, against)
        labelled = text_columns(against.encoding)
    elif not isinstance(against, str):
        kind = type(against).__name__
        raise SpecError(f"against must be a model, a column's name or an expression, not a {kind}.")

    def extras_for(source: Source) -> list[Expression]:
        grouping = [] if by is None else [calibration.parse_by(by, record, source.columns)]
        if isinstance(against, Record):
            return [*grouping, *_spec_of(against, source).expressions()]
        return [*grouping, Expression.of(against, source.columns)]

    with open_rows(record, choice, extras_for, labelled=labelled) as rows:
        is_model = isinstance(against, Record)
        rival = _OtherModel.of(against, rows) if is_model else _OtherColumn.of(rows.extras[-1], rows)
        adder = None if by is None else calibration.adder_by(rows, rows.extras[0])
        sums = rows.reduce([_DoubleLiftAdder(rival, adder)], "double lift")
        _report_uncompared(rows, sums, needs_ratio=adder is None)
        if adder:
            own, other = calibration.by_value(rows, adder, sums, bins, names=("", ""))
        else:
            binned = in_equal_bins(sums["by ratio"], bins)
            own, other = (calibration.by_rank(record, half) for half in np.hsplit(binned, [N_SUMS]))

    table = own.table.assign(against=other.table["predicted"].to_numpy())
    if adder is None:
        table["ratio"] = table["predicted"] / table["against"]
    return own._replace(table=table)


def _spec_of(other: Record, source: Source) -> Spec:
    """Return what the other model reads to predict, in the source's names."""
    return matched_by_name(other, other.encoding.spec.for_prediction(), source)


@dataclass(frozen=True)
class _OtherModel:
    """A rival that is a model."""

    predictor: BatchPredictor

    @classmethod
    def of(cls, other: Record, rows: ScoredRows) -> "_OtherModel":
        """Return the rival that predicts these rows."""
        session = rows.session
        own, others = (model.encoding.spec.formula.response for model in (rows.record, other))
        if own and others and own.expression != others.expression:
            session.warn(
                f"The model predicts {own.name}, and the one that it is set against predicts {others.name}. "
                "They are compared as they are. If one is a rate and the other an amount, put the other's "
                "predictions in a column, on this model's scale, and give that as against.",
                DataWarning,
            )
        encoder = encoder_for(other, _spec_of(other, session.source), session, rows.choice.unseen)
        return cls(BatchPredictor.of(Plan.of(other), encoder))

    def __call__(self, batch: pa.RecordBatch) -> Array:
        batch_rows = self.predictor.encoder.batch_rows
        means = np.full(batch.num_rows, np.nan)
        for start in range(0, batch.num_rows, batch_rows):
            rows = self.predictor.of_batch("against", batch.slice(start, batch_rows))
            with np.errstate(all="ignore"):
                (mean,) = self.predictor.plan.mean(rows.eta)
            means[start + np.flatnonzero(rows.is_used)] = mean
        return means


@dataclass(frozen=True)
class _OtherColumn:
    """A rival that is stored in the data."""

    expression: Expression

    @classmethod
    def of(cls, expression: Expression, rows: ScoredRows) -> "_OtherColumn":
        """Return the rival, or raise a DataError if its values are not numbers."""
        kind = decoded(evaluate(expression, empty_batch(rows.types))).type
        if not is_number(kind):
            raise DataError(f"against={expression.as_typed!r} has type {kind}, but a prediction is a number.")
        return cls(expression)

    def __call__(self, batch: pa.RecordBatch) -> Array:
        return as_numbers(evaluate(self.expression, batch))


@dataclass(frozen=True)
class _DoubleLiftAdder:
    """Adds both predictions' sums, by the groups of `by`, or else to a histogram of their ratio."""

    rival: Rival
    by: CalibrationAdder | None

    def __call__(self, rows: ScoredBatch, sums: Sums) -> None:
        """Add those rows of a batch that can be compared, and count the others."""
        (own,) = rows.mean
        other = self.rival(rows.batch)
        is_compared = np.isfinite(other)
        if self.by is None:
            is_compared &= (own > 0) & (other > 0)
        sums.add("uncompared", int((~is_compared).sum()))
        if not is_compared.any():
            return

        amounts = np.repeat(row_amounts(rows), 2, axis=1)
        amounts[:, 1, PREDICTED] = rows.block.weigh(other)
        amounts = amounts[is_compared]
        if self.by:
            self.by.add(rows.batch.filter(is_compared), amounts, sums)
            return
        with np.errstate(over="ignore"):
            ratio = own[is_compared] / other[is_compared]
            ratio = ratio.astype(np.float32).astype(float)  # so that ratios which differ only by rounding tie
        sums.add("by ratio", histogram_of(ratio, with_places(amounts, ratio), FINE_BINS))


def _report_uncompared(rows: ScoredRows, sums: Sums, *, needs_ratio: bool) -> None:
    """Warn of the rows that could not be compared, or raise a NoRowsError if that is all of them."""
    reason = "against has no value"
    if needs_ratio:
        reason += ", or a prediction is not positive and so has no ratio"
    if sums["uncompared"] == sums["used"]:
        raise NoRowsError(f"There are no rows to compare: in every one, {reason}.")
    if sums["uncompared"]:
        rows.session.warn(f"Left out {sums['uncompared']:,} of the rows, where {reason}.", DataWarning)

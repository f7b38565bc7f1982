"""Residuals, as R defines them: one for each row of the data, as predictions are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.errors import check_choice
from talglm.families.exponential import Exponential
from talglm.families.links import Distribution
from talglm.formula.expressions.evaluator import truth
from talglm.inference.record import Record
from talglm.kernels.block import Block
from talglm.model.diagnose.row_choice import RowChoice, opened
from talglm.model.predict.new_data import encoder_for, layout_for
from talglm.model.predict.row_values import ByRow, kept_types, names_to_keep, rows_of
from talglm.supported import Feature, require_possible

KINDS = ("deviance", "pearson", "response", "working")


@dataclass(frozen=True, kw_only=True)
class _Residuals(ByRow):
    kind: str

    @property
    def columns(self) -> list[str]:
        return ["residual"]

    def batch(self, place: str, batch: pa.RecordBatch) -> Array:
        if (condition := self.encoder.encoding.spec.roles.get("filter")) is None:
            return super().batch(place, batch)
        is_chosen, values = truth(condition, batch).fill_null(False), np.full((1, batch.num_rows), np.nan)
        values[:, np.asarray(is_chosen)] = super().batch(place, batch.filter(is_chosen))
        return values

    def values(self, block: Block) -> Array:
        family, eta = self.layout.family, self.layout.eta(self.layout.scaling.design(block), self.parameters)
        assert isinstance(family, Exponential)
        mean = family.link_function.mean(eta)
        # Each repeat of a counted row has the same residual.
        weights = block.weights if block.frequency is None else block.weights / block.frequency
        if self.kind == "deviance":
            squares = 2 * weights * family.half_deviance(block.y, mean[0])
            return np.asarray(np.sign(block.y - mean) * np.sqrt(np.maximum(squares, 0.0)))
        if self.kind == "response":
            return np.asarray(block.y - mean)
        working, pearson = _scaled_residuals(family, block.y, eta, mean)
        return working if self.kind == "working" else np.asarray(pearson * np.sqrt(weights))


def _scaled_residuals(family: Exponential, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
    """Return y − μ over the slope of μ, and over the root of the variance function."""
    link = family.link_function
    if not isinstance(link, Distribution):
        return (y - mean) / link.slopes(eta, mean)[0], (y - mean) / np.sqrt(family.variance(mean)[0])
    # A probability may round to 1, so y − p is written as y q − (1 − y) p, from the exact tails.
    tails = link.tails(eta)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # of the side that y leaves out
        root_of_odds = np.exp((tails.log_p - tails.log_q) / 2)
        working = _mixed(y, 1 / tails.over_q, -1 / tails.over_p)
        return working, _mixed(y, 1 / root_of_odds, -root_of_odds)


def _mixed(y: Array, of_success: Array, of_failure: Array) -> Array:
    """Return the mean of two values with the shares y and 1 − y, of which an unused one may be infinite."""
    return np.asarray(np.where(y > 0, y * of_success, 0.0) + np.where(y < 1, (1 - y) * of_failure, 0.0))


def residuals(record: Record, choice: RowChoice, kind: str, keep: Any) -> Any:
    check_choice("kind", kind, KINDS)
    require_possible(Feature.RESIDUALS, record)
    names = names_to_keep(keep)
    with opened(record, choice, may_prune=False) as (session, spec):
        source, counts = session.source, spec.roles.get("freq_weights")
        if counts and not set(counts.columns) <= set(source.columns):  # they only choose the rows
            spec = spec.without("freq_weights")
        encoder = encoder_for(record, spec, session, choice.unseen, names)
        kept = kept_types(source, names, ["residual"])
        task = _Residuals(encoder, layout_for(record, source), record.parameters, kept, kind=kind)
        return rows_of(task, session)

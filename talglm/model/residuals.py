"""Residuals, as R defines them: one for each row of the data, as predictions are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.errors import check_choice
from talglm.families.exponential import Exponential
from talglm.formula.evaluation import truth
from talglm.inference.record import Record
from talglm.kernels.block import Block
from talglm.model.by_row import ByRow, kept_types, names_to_keep, rows_of
from talglm.model.new_data import encoder_for, layout_for
from talglm.model.rows import Choice, opened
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
        match self.kind:
            case "deviance":
                squares = 2 * weights * family.half_deviance(block.y, mean[0])
                return np.asarray(np.sign(block.y - mean) * np.sqrt(np.maximum(squares, 0.0)))
            case "pearson":
                return np.asarray((block.y - mean) * np.sqrt(weights / family.variance(mean)[0]))
            case "working":
                return np.asarray((block.y - mean) / family.link_function.slopes(eta, mean)[0])
        return np.asarray(block.y - mean)


def residuals(record: Record, choice: Choice, kind: str, keep: Any) -> Any:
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

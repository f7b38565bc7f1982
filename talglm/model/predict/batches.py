"""Runs the plan of a prediction on batches of rows, in NumPy.

`BatchPredictor.batches` is the one loop over a chunk with a fitted model. Predictions, residuals, scores and
marginal effects all read what it yields.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.data.source import Chunk, Types
from talglm.formula.expressions.evaluator import truth
from talglm.kernels.block import Block
from talglm.kernels.by_level import add_by_row
from talglm.kernels.design import ColumnScaling
from talglm.model.predict.plan import Plan


@dataclass(frozen=True)
class BatchPredictor:
    """A plan with the encoder of its rows. It holds all that it needs, so a worker can run it."""

    plan: Plan
    encoder: Encoder

    @classmethod
    def of(cls, plan: Plan, encoder: Encoder) -> Self:
        """Return the predictor that reads what the encoder does, which may be a response and a filter too."""
        return cls(replace(plan, encoding=encoder.encoding), encoder)

    def batches(self, chunk: Chunk, also: Types | None = None) -> Iterator["PredictedBatch"]:
        """Yield each batch of a chunk with its predictions. `also` are columns to read beside the model's."""
        for place, batch in self.encoder.batches(chunk, also):
            yield self.of_batch(place, batch)

    def of_batch(self, place: str, batch: pa.RecordBatch) -> "PredictedBatch":
        """Return one batch with its predictions. `place` says where it is from, for messages."""
        condition = self.plan.spec.roles.get("filter")
        is_used = np.ones(batch.num_rows, bool)
        if condition is not None:
            is_used &= np.asarray(truth(condition, batch).fill_null(False))
        with np.errstate(all="ignore"):
            block, is_usable = self.encoder.encode(place, _rows_where(is_used, batch))
        if len(block) < batch.num_rows:
            is_used[np.flatnonzero(is_used)[~is_usable]] = False
        return PredictedBatch(self, batch, is_used, block)

    def eta(self, block: Block) -> Array:
        """Return X b + Z u + offset in the user's units, of shape (linear predictors, rows)."""
        compiled = self.encoder.compiled
        x = ColumnScaling.raw(self.encoder.width, self.encoder.dense_at, compiled).design(block)
        eta = x.times(self.plan.slopes)
        for group, effects in zip(block.groups, self.plan.effects, strict=True):
            add_by_row(eta, group, effects[:, :, None], compiled)
        if block.offset is not None:
            eta += block.offset
        return eta


@dataclass(frozen=True)
class PredictedBatch:
    """A batch as it was read, and the predictions of its used rows: those that the encoder keeps."""

    predictor: BatchPredictor
    as_read: pa.RecordBatch
    is_used: Array  # a mask of the rows as read
    block: Block  # the used rows

    @cached_property
    def batch(self) -> pa.RecordBatch:
        """The used rows, before they were encoded."""
        return _rows_where(self.is_used, self.as_read)

    @cached_property
    def eta(self) -> Array:
        """The linear predictors, as predictors by used rows."""
        return self.predictor.eta(self.block)

    @property
    def ancillary(self) -> Array:
        """The family's own parameters, such as an ordinal model's thresholds."""
        return self.predictor.plan.ancillary


def _rows_where(is_kept: Array, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the rows of a batch that a mask keeps. If that is all of them, nothing is copied."""
    return batch if is_kept.all() else batch.filter(is_kept)

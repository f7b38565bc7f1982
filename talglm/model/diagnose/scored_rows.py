"""A pass over some data with a fitted model, which scores, calibration and marginal effects share.

Each of those supplies adders. An adder is a function that is given one batch of rows with the model's
predictions for them, and adds what it wants to know to the sums of the pass.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.data.encode.row_filter import finite
from talglm.data.known_text import KnownText, text_columns
from talglm.data.source import Chunk, Source, Types
from talglm.engine.session import Session
from talglm.errors import DataWarning, NoRowsError
from talglm.families.base import Family
from talglm.formula.expressions.expression import Expression
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import missing_counts, no_rows
from talglm.model.describe.fit_notes import dropped_rows
from talglm.model.diagnose.exposure import exposure_of, is_exposure_in_offset, offsets_of
from talglm.model.diagnose.row_choice import RowChoice, advising_on_no_rows, open_choice
from talglm.model.predict.batches import BatchPredictor, PredictedBatch
from talglm.model.predict.new_data import encoder_for, layout_for
from talglm.model.predict.plan import Plan


@dataclass(frozen=True)
class ScoredBatch(PredictedBatch):
    """One batch's predictions, with its design in the solver's units, in which the covariance is."""

    layout: ParameterLayout
    parameters: Array
    exposure: Expression | None

    @cached_property
    def x(self) -> Design:
        """The design of the used rows."""
        return self.layout.scaling.design(self.block)

    @cached_property
    def mean(self) -> Array:
        """The predicted means as 1 by rows, or the probabilities as classes by rows."""
        return self.layout.family.mean(self.eta, self.ancillary)

    @cached_property
    def exposures(self) -> Array:
        """Each row's exposure, which is 1 if the model has none."""
        return finite(self.exposure, self.batch) if self.exposure else np.ones(len(self.block))


Adder = Callable[[ScoredBatch, Sums], None]


@dataclass(frozen=True)
class _ScoreChunk:
    """The work of one task: predicts each batch of a chunk, and gives its usable rows to every adder."""

    predictor: BatchPredictor
    layout: ParameterLayout
    parameters: Array
    types: Types  # of the columns to read
    exposure: Expression | None
    adders: Sequence[Adder]

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        """Add the chunk's sums, and yield the number of rows in each batch once it is done."""
        for predicted in self.predictor.batches(chunk, self.types):
            block = predicted.block
            for name, count in block.tally.items():
                sums.add(name, count)
            sums.add("used", len(block))
            if len(block):
                rows = ScoredBatch(
                    self.predictor,
                    predicted.as_read,
                    predicted.is_used,
                    block,
                    self.layout,
                    self.parameters,
                    self.exposure,
                )
                for add in self.adders:
                    add(rows, sums)
            yield predicted.as_read.num_rows


@dataclass(frozen=True)
class ScoredRows:
    """The chosen rows of an open session, ready for passes with a fitted model."""

    record: Record
    session: Session
    choice: RowChoice
    encoder: Encoder
    layout: ParameterLayout
    extras: Sequence[Expression]  # that the model does not need, but the adders do
    types: Types  # of the columns of the model and of the extras

    @property
    def spec(self) -> Spec:
        """The model's spec, with the names of this data and the filter that applies to it."""
        return self.encoder.encoding.spec

    def reduce(self, adders: Sequence[Adder], purpose: str) -> Sums:
        """Make one pass, in which each adder is given every batch of usable rows, and return the sums.

        The sums also have the count of those rows, under "used". If it is zero, a NoRowsError is raised.
        """
        exposure = exposure_of(self.spec, self.layout.family)
        predictor = BatchPredictor.of(Plan.of(self.record), self.encoder)
        work = _ScoreChunk(predictor, self.layout, self.record.parameters, self.types, exposure, adders)
        sums = self.session.reduce(work, list(self.types), purpose)
        self._report_lost_rows(sums)
        return sums

    def _report_lost_rows(self, sums: Sums) -> None:
        """Warn of the rows that a pass left out, or raise a NoRowsError if it left out all."""
        without_effect = sums.get(("without effect", ""), 0)
        if not sums.get("used"):
            if without_effect:
                raise NoRowsError(
                    "There are no rows left without a missing value, or an unseen or dropped level."
                )
            raise no_rows(self.spec, list(missing_counts(sums)))
        if sums["dropped", ""]:
            self.session.warn(dropped_rows(sums["dropped", ""], missing_counts(sums)), DataWarning)
        if without_effect and self.choice.unseen == "raise":
            self.session.warn(
                f"Left out {without_effect:,} of the rows, whose levels the fit dropped as alone or as "
                "fitted perfectly. To confirm that, choose unseen='nan'.",
                DataWarning,
            )


@contextlib.contextmanager
def open_rows(
    record: Record,
    choice: RowChoice,
    extras_for: Callable[[Source], Sequence[Expression]] | None = None,
    *,
    needs_response: bool = True,
    labelled: Mapping[str, KnownText] | None = None,
) -> Iterator[ScoredRows]:
    """Open the chosen rows for passes with the model.

    `extras_for` is given the opened source, and returns the expressions that the adders will evaluate beside
    the model's own. Without `needs_response`, a response counts only if the data has its columns.
    `labelled` are those of the extras' columns that another model knows as text.
    """
    with advising_on_no_rows(record, choice), open_choice(record, choice) as (session, spec):
        source = session.source
        response = spec.formula.response
        if not needs_response and response and not set(response.expression.columns) <= set(source.columns):
            spec = replace(spec, formula=replace(spec.formula, response=None))
        extras = extras_for(source) if extras_for else ()
        extra_columns = [column for expression in extras for column in expression.columns]
        if labelled:
            own = text_columns(replace(record.encoding, spec=spec))
            session.load([*spec.columns, *extra_columns], {**labelled, **own})
        encoder = encoder_for(record, spec, session, choice.unseen, extra_columns)
        types = {**source.types(extra_columns), **encoder.types}
        if needs_response:
            _warn_of_doubtful_exposure(session, spec, record.family)
        yield ScoredRows(record, session, choice, encoder, layout_for(record, source), extras, types)


def _warn_of_doubtful_exposure(session: Session, spec: Spec, family: Family) -> None:
    """Warn if the exposure had to be guessed from among several offsets."""
    if is_exposure_in_offset(spec, family) and len(offsets_of(spec)) > 1:
        session.warn(
            f"The model has several offsets, and {exposure_of(spec, family)} is taken as the exposure, by "
            "which rates are ranked and weighed. To confirm that, or to choose another, fit the model with "
            "exposure=.",
            DataWarning,
        )

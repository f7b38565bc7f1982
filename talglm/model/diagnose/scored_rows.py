"""A pass over some data with a fitted model: what scores, calibration and marginal effects share."""

import ast
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.encode.encoder import Encoder
from talglm.data.encode.row_filter import filtered, finite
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
from talglm.model.diagnose.row_choice import _OTHER_ROWS, RowChoice, opened
from talglm.model.predict.new_data import (
    encoder_for,
    layout_for,
)


def exposure_of(spec: Spec, family: Family) -> Expression | None:
    """Return the model's exposure. Under a log link, the offset log(e) is R's way to give the exposure e.

    Of several offsets, the first logarithm is taken.
    """
    if "exposure" in spec.roles or family.link != "log":
        return spec.roles.get("exposure")
    for offset in offsets_of(spec):
        if offset.call and offset.call.name == "log" and offset.call.options["base"] is None:
            return offset.part(offset.call.operands[0])
    return None


def offsets_of(spec: Spec) -> list[Expression]:
    """Return the parts that add up to the offset, in order, without any that is a constant."""
    waiting = [spec.roles["offset"]] if "offset" in spec.roles else []
    parts = []
    while waiting:
        each = waiting.pop()
        match each.tree:
            case ast.BinOp(left, ast.Add(), right):
                waiting += [each.part(right), each.part(left)]
            case ast.BinOp(left, ast.Sub(), right):
                waiting += [each.part(ast.UnaryOp(ast.USub(), right)), each.part(left)]
            case _:
                parts.append(each)
    return [part for part in parts if part.columns]


@dataclass(frozen=True)
class Fitted:
    """One batch's usable rows, and what the model makes of them."""

    batch: pa.RecordBatch
    x: Design
    layout: ParameterLayout
    parameters: Array
    exposure: Expression | None

    @cached_property
    def eta(self) -> Array:
        return self.layout.eta(self.x, self.parameters)

    @property
    def ancillary(self) -> Array:
        return self.layout.split(self.parameters).ancillary

    @cached_property
    def mean(self) -> Array:
        """One row, or a row for each class."""
        return self.layout.family.mean(self.eta, self.ancillary)

    @cached_property
    def size(self) -> Array:
        """Each row's exposure, or one."""
        return finite(self.exposure, self.batch) if self.exposure else np.ones(len(self.x.block))


Adder = Callable[[Fitted, Sums], None]


@dataclass(frozen=True)
class _Scoring:
    encoder: Encoder
    layout: ParameterLayout
    parameters: Array
    also: Types
    exposure: Expression | None
    adders: Sequence[Adder]

    def __call__(self, number: int, chunk: Chunk, sums: Sums) -> Iterator[int]:
        spec = self.encoder.encoding.spec
        for place, whole in self.encoder.batches(chunk, self.also):
            block, kept = self.encoder.encode(place, batch := filtered(spec, whole))
            for name, count in (*block.tally.items(), ("used", len(block))):
                sums.add(name, count)
            batch, x = batch if kept.all() else batch.filter(kept), self.layout.scaling.design(block)
            fitted = Fitted(batch, x, self.layout, self.parameters, self.exposure)
            for add in self.adders if len(block) else ():
                add(fitted, sums)
            yield whole.num_rows


@dataclass(frozen=True)
class ScoredRows:
    """The chosen rows of an open session, ready for passes with a fitted model."""

    record: Record
    session: Session
    choice: RowChoice
    encoder: Encoder
    layout: ParameterLayout
    more: Sequence[Expression]
    types: Types  # of the model's columns, and of those of `more`

    @property
    def spec(self) -> Spec:
        return self.encoder.encoding.spec

    def reduce(self, adders: Sequence[Adder], purpose: str) -> Sums:
        """Make one pass, in which each adder is given every batch of usable rows."""
        exposure = exposure_of(self.spec, self.layout.family)
        work = _Scoring(self.encoder, self.layout, self.record.parameters, self.types, exposure, adders)
        sums = self.session.reduce(work, list(self.types), purpose)
        without_effect = sums.get(("without effect", ""), 0)
        if not sums.get("used") and without_effect:
            raise NoRowsError(
                "There are no rows left without a missing value, or an unseen or dropped level."
            )
        if not sums.get("used"):
            raise no_rows(self.spec, list(missing_counts(sums)))
        if sums["dropped", ""]:
            self.session.warn(dropped_rows(sums["dropped", ""], missing_counts(sums)), DataWarning)
        if without_effect and self.choice.unseen == "raise":
            self.session.warn(
                f"Left out {without_effect:,} of the rows, whose levels the fit dropped as alone or as "
                "fitted perfectly. To confirm that, choose unseen='nan'.",
                DataWarning,
            )
        return sums


@contextlib.contextmanager
def open_rows(
    record: Record,
    choice: RowChoice,
    more: Callable[[Spec, Source], Sequence[Expression]] = lambda *_: (),
    *,
    needs_response: bool = True,
) -> Iterator[ScoredRows]:
    """Open the chosen rows. `more` gives expressions that the model does not need, but the adders will."""
    with _advising_on_no_rows(record, choice), opened(record, choice) as (session, spec):
        source, response = session.source, spec.formula.response
        if not needs_response and response and not set(response.expression.columns) <= set(source.columns):
            spec = replace(spec, formula=replace(spec.formula, response=None))
        expressions = more(spec, source)
        also = [column for each in expressions for column in each.columns]
        encoder = encoder_for(record, spec, session, choice.unseen, also)
        types = {**source.types(also), **encoder.types}
        if needs_response:
            _warn_of_doubtful_exposure(session, spec, record.family)
        yield ScoredRows(record, session, choice, encoder, layout_for(record, source), expressions, types)


def _warn_of_doubtful_exposure(session: Session, spec: Spec, family: Family) -> None:
    exposure = exposure_of(spec, family)
    if exposure and "exposure" not in spec.roles and len(offsets_of(spec)) > 1:
        session.warn(
            f"The model has several offsets, and {exposure} is taken as the exposure, by which rates are "
            "ranked and weighed. To confirm that, or to choose another, fit the model with exposure=.",
            DataWarning,
        )


@contextlib.contextmanager
def _advising_on_no_rows(record: Record, choice: RowChoice) -> Iterator[None]:
    """Say how to score other rows, if a filter may be why there are none."""
    try:
        yield
    except NoRowsError as error:
        if choice.condition is None and "filter" not in record.encoding.spec.roles:
            raise
        whose = " That filter is the fit's." if choice.condition is None else ""
        raise NoRowsError(f"{error}{whose} {_OTHER_ROWS}") from None

"""Runs the `learners` of all a model's terms together, so that one read serves all that are waiting.

Each read takes only the columns of their arguments, the filter and the counts of rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.row_filter import filtered
from talglm.data.source import Surveys, Types
from talglm.data.surveys.learners import learner_for
from talglm.data.surveys.learning import Summarise, UnfitDataError, Values, extremes, range_of
from talglm.errors import DataError
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.signatures import Call
from talglm.formula.expressions.values import as_numbers
from talglm.formula.spec import Spec
from talglm.kernels.stepping import Stepper
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import no_rows


def learn(spec: Spec, types: Mapping[str, pa.DataType], compiled: bool) -> Surveys[Spec]:
    """Yield a survey for each read, and return the spec with all that its terms have learnt.

    A call that is inside another is learnt first: in `ns(scale(x), 4)`, the knots wait for the scale.
    """
    running: dict[str, Stepper[Summarise, Sums, Values]] = {}  # by the text of the call
    sums = Sums()
    while ready := _ready_calls(spec):
        asked = {}
        learnt = dict(spec.learnt)
        for text, (expression, call) in ready.items():
            arguments = tuple(map(expression.part, call.operands))
            try:
                if text not in running:
                    kind = evaluate(arguments[0], empty_batch(types)).type
                    running[text] = Stepper(learner_for(call, kind, compiled))
                elif text in sums:
                    running[text].send(sums[text])
                else:
                    raise no_rows(spec, [*map(str, arguments)])
            except UnfitDataError as error:
                raise DataError(f"Cannot use {expression.as_typed}: {error}.") from None
            if running[text].is_done:
                learnt[text] = running[text].outcome
            else:
                asked[text] = _Question(arguments, running[text].question, has_levels=call.name == "lump")
        spec = spec.with_learnt(learnt)
        sums = Sums()
        if asked:
            sums = yield _LearningSurvey(spec, types, asked)
    return spec


def outgrown_bands(spec: Spec, types: Mapping[str, pa.DataType]) -> Surveys[list[str]]:
    """Return the calls of `cut` whose learnt breaks leave out some rows, which would then be dropped."""
    asked = {}
    for expression in spec.expressions():
        for text, call in expression.learners.items():
            if call.name == "cut":
                asked[text] = _Question(
                    tuple(map(expression.part, call.operands)), extremes, has_levels=False
                )
    if not asked:
        return []
    sums = yield _LearningSurvey(spec, types, asked)
    outgrown = []
    for text in filter(sums.__contains__, asked):
        least, greatest = range_of(sums[text])
        breaks = spec.learnt[text]["breaks"]
        if least <= breaks[0] or greatest >= breaks[-1]:
            outgrown.append(text)
    return outgrown


def _ready_calls(spec: Spec) -> dict[str, tuple[Expression, Call]]:
    """Return the calls that have yet to learn, and whose arguments can be evaluated already.

    Each is listed by its text, together with the expression that it is in.
    """
    learnt = spec.learnt
    ready = {}
    for expression in spec.expressions():
        for text, call in expression.learners.items():
            inner = {name for operand in call.operands for name in expression.part(operand).learners}
            if text not in learnt and inner <= learnt.keys():
                ready[text] = expression, call
    return ready


@dataclass(frozen=True)
class _Question:
    """What one learner wants from the next read: a summary of its argument, or of a tensor's several."""

    arguments: tuple[Expression, ...]
    summarise: Summarise
    has_levels: bool  # whether it takes an Arrow array of any type, and not NumPy's floats

    def answer(self, batch: pa.RecordBatch, frequency: Array | None) -> Sums | None:
        """Return the summary of the rows that have the values and a positive count, or None if none has."""
        columns: list[Any] = [evaluate(argument, batch) for argument in self.arguments]
        if self.has_levels:
            is_used = ~np.asarray(columns[0].is_null(nan_is_null=True))
        else:
            columns = [as_numbers(values) + 0.0 for values in columns]  # makes one value of -0.0 and 0.0
            is_used = reduce(np.logical_and, map(np.isfinite, columns))
        if frequency is not None:
            is_used = is_used & (frequency > 0) & (frequency < np.inf)
            frequency = frequency[is_used]
        if not is_used.any():
            return None
        if not is_used.all():
            columns = [values.take(np.flatnonzero(is_used)) for values in columns]
        return self.summarise(columns if len(columns) > 1 else columns[0], frequency)


@dataclass(frozen=True)
class _LearningSurvey:
    """One read, which answers the questions of several learners."""

    spec: Spec
    all_types: Types
    asked: Mapping[str, _Question]  # by the text of the call

    @property
    def types(self) -> Types:
        """The columns that the survey reads, with their types."""
        arguments = [argument for question in self.asked.values() for argument in question.arguments]
        roles = [self.spec.roles[role] for role in ("filter", "freq_weights") if role in self.spec.roles]
        return {column: self.all_types[column] for column in columns_used(arguments + roles)}

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        """Add each question's summary of the rows that pass the filter, under the text of its call."""
        batch = filtered(self.spec, batch)
        counts = self.spec.roles.get("freq_weights")
        frequency = as_numbers(evaluate(counts, batch)) if counts else None
        for text, question in self.asked.items():
            summary = question.answer(batch, frequency)
            if summary is not None:
                sums.add(text, summary)

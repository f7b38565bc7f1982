"""Predictions for new rows, and warnings of the rows for which they are doubtful."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from talglm._types import Array
from talglm.data.encode.row_filter import missing_values
from talglm.engine.session import Session
from talglm.inference.record import Record
from talglm.kernels.design import Design
from talglm.kernels.layout import ParameterLayout
from talglm.model.predict.array_models import data_to_predict, matched_by_name
from talglm.model.predict.batches import BatchPredictor, PredictedBatch
from talglm.model.predict.intervals import LINKS_WITH_AN_EDGE, PredictionIntervals, within_the_domain
from talglm.model.predict.new_data import encoder_for, session_on
from talglm.model.predict.overrides import with_constants, with_random_effects
from talglm.model.predict.plan import Plan
from talglm.model.predict.row_values import RowTask, kept_types, names_to_keep, run_row_task
from talglm.model.predict.task_warnings import warn_from_task
from talglm.optimize.checks.rank import UNMOVED

_NOT_ESTIMABLE = (
    "The fit does not determine the prediction for some of these rows, such as a combination of levels that "
    "it never saw. Those predictions take what is not determined as zero, which is arbitrary."
)
_EXTRAPOLATED = "where its last polynomial goes on, and may go far astray. ns() would go on straight."
_GET_NAN = "Their predictions are NaN. To confirm that, choose unseen='nan'."


class Options(NamedTuple):
    """The options of `Model.predict`."""

    kind: str
    interval: float | None
    unseen: str
    given: dict[str, Any]  # the arguments `offset` and `exposure`, by name
    keep: Any
    random_effects: bool


def predict(record: Record, data: Any, options: Options) -> Any:
    """Return what `Model.predict` does for a frame, an array or files."""
    record = with_random_effects(record, options.random_effects)
    record, vectors = with_constants(record, options.given)
    kept_names = names_to_keep(options.keep)
    data = data_to_predict(record, data, vectors, kept_names)
    with session_on(record, data) as session:
        task = PredictionTask.of(record, session, options.kind, options.interval, options.unseen, kept_names)
        task = replace(task, kept=kept_types(session.source, kept_names, task.columns))
        return run_row_task(task, session)


@dataclass(frozen=True, kw_only=True)
class PredictionTask(RowTask):
    """Gives each row's mean or linear predictor, with an interval if one is wanted."""

    layout: ParameterLayout  # the solver's units, in which the next two are
    intervals: PredictionIntervals | None
    null_directions: tuple[Array, ...]  # changes of the parameters that move no row of the fit

    @classmethod
    def of(
        cls,
        record: Record,
        session: Session,
        kind: str,
        interval: float | None,
        unseen: str,
        also: Sequence[str] = (),
    ) -> "PredictionTask":
        """Return the task for the session's data. `also` names columns to load beside the model's own."""
        plan = Plan.of(record, kind, unseen)
        intervals = None if interval is None else PredictionIntervals.of(record, interval)
        spec = matched_by_name(record, plan.spec, session.source)
        encoder = encoder_for(record, spec, session, unseen, also)
        scaling = replace(record.scaling.with_dense(encoder.dense_at), compiled=encoder.compiled)
        layout = replace(record.coordinates.layout, scaling=scaling)
        directions = [np.pad(vector, (0, layout.size - len(vector))) for vector in record.null_directions]
        return cls(
            predictor=BatchPredictor.of(plan, encoder),
            kept={},
            layout=layout,
            intervals=intervals,
            null_directions=tuple(directions),
        )

    @property
    def plan(self) -> Plan:
        """What is computed for each row."""
        return self.predictor.plan

    @property
    def columns(self) -> list[str]:
        """The names of the values: one prediction, that and its interval, or the classes."""
        return self.plan.outputs if self.intervals is None else ["prediction", "lower", "upper"]

    def values(self, rows: PredictedBatch) -> Array:
        """Return the predictions as `columns` by rows, and warn if some are arbitrary or extrapolated."""
        family = self.plan.family
        x = self.layout.scaling.design(rows.block)
        if not self._is_estimable(x):
            warn_from_task(_NOT_ESTIMABLE)
        for (kind, name), count in rows.block.tally.items():
            if kind == "beyond" and count:
                warn_from_task(f"Some rows are beyond the boundary knots of {name}, {_EXTRAPOLATED}")
        eta = rows.eta if self.intervals is None else self.intervals.around(x, rows.eta)
        if self.plan.on_link_scale:
            return eta
        mean = self.plan.mean(eta)
        if family.link in LINKS_WITH_AN_EDGE:
            return within_the_domain(family, eta, mean)
        return mean

    def _is_estimable(self, x: Design) -> bool:
        """Return whether every row is a combination of the fit's rows, so that no null direction moves it."""
        n_ancillary = self.layout.family.n_parameters
        for direction in self.null_directions:
            moves = self.layout.change(x, direction)
            # An ordinal model's thresholds may all move with its predictor, which changes no probability.
            move_of_thresholds = direction[:n_ancillary].sum() / max(n_ancillary, 1)
            if not (np.abs(moves - move_of_thresholds) <= UNMOVED).all():
                return False
        return True

    def warn_of_lost_rows(self, rows: PredictedBatch) -> None:
        """Warn of rows that have all their values and still get NaN, unless the user has asked for NaN."""
        if self.plan.unseen == "nan":
            return
        lacks_a_value = np.zeros(len(rows.is_used), bool)
        for is_missing in missing_values(rows.as_read, self.types).values():
            lacks_a_value |= is_missing
        if (rows.is_used | lacks_a_value).all():
            return
        for (kind, name), count in rows.block.tally.items():
            if kind == "missing" and name not in self.plan.spec.columns:  # it is an expression
                warn_from_task(f"{name} has no value for some rows, as for one in no band. {_GET_NAN}")
            elif kind == "dropped level" and count:
                warn_from_task(f"The fit dropped the level of {name} that some rows have. {_GET_NAN}")

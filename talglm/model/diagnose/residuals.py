"""Residuals, as R defines them: one for each row of the data, as predictions are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from talglm._types import Array
from talglm.engine.session import Session
from talglm.errors import DataError, SpecError, check_choice
from talglm.families.exponential import Exponential
from talglm.families.links import Distribution
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.diagnose.row_choice import RowChoice, open_choice
from talglm.model.predict.batches import BatchPredictor, PredictedBatch
from talglm.model.predict.new_data import encoder_for
from talglm.model.predict.plan import Plan
from talglm.model.predict.row_values import RowTask, kept_types, names_to_keep, run_row_task
from talglm.supported import Feature, require_possible

KINDS = ("deviance", "pearson", "response", "working")


@dataclass(frozen=True, kw_only=True)
class _ResidualTask(RowTask):
    """Gives each row's residual of one kind."""

    kind: str

    @property
    def columns(self) -> list[str]:
        return ["residual"]

    def values(self, rows: PredictedBatch) -> Array:
        """Return the residuals as 1 by rows.

        With the weight w and the unit deviance d, they are y − μ (response), sign(y − μ) √(w d) (deviance),
        (y − μ) / μ'(η) (working), and (y − μ) √(w / V(μ)) (Pearson).
        """
        family = self.predictor.plan.family
        assert isinstance(family, Exponential)
        block, eta = rows.block, rows.eta
        mean = family.link_function.mean(eta)
        # Each repeat of a counted row has the same residual.
        weights = block.precision
        if self.kind == "deviance":
            squares = 2 * weights * family.half_deviance(block.y, mean[0])
            return np.asarray(np.sign(block.y - mean) * np.sqrt(np.maximum(squares, 0.0)))
        if self.kind == "response":
            return np.asarray(block.y - mean)
        working, pearson = _scaled_residuals(family, block.y, eta, mean)
        return working if self.kind == "working" else np.asarray(pearson * np.sqrt(weights))


def _scaled_residuals(family: Exponential, y: Array, eta: Array, mean: Array) -> tuple[Array, Array]:
    """Return the working residuals (y − μ) / μ'(η), and the unweighted Pearson ones (y − μ) / √V(μ)."""
    link = family.link_function
    if not isinstance(link, Distribution):
        working = (y - mean) / link.slopes(eta, mean)[0]
        pearson = (y - mean) / np.sqrt(family.variance(mean)[0])
        return working, pearson
    # A probability may round to 1, so y − p is written as y q − (1 − y) p, from the exact tails.
    tails = link.tails(eta)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # of the side that y leaves out
        root_of_odds = np.exp((tails.log_p - tails.log_q) / 2)
        working = _weighted_by_outcome(y, 1 / tails.over_q, -1 / tails.over_p)
        pearson = _weighted_by_outcome(y, 1 / root_of_odds, -root_of_odds)
    return working, pearson


def _weighted_by_outcome(y: Array, of_success: Array, of_failure: Array) -> Array:
    """Return the mean of two values with the shares y and 1 − y, of which an unused one may be infinite."""
    return np.asarray(np.where(y > 0, y * of_success, 0.0) + np.where(y < 1, (1 - y) * of_failure, 0.0))


def residuals(record: Record, choice: RowChoice, kind: str, keep: Any) -> Any:
    """Return what `Model.residuals` does: a value for every row of the data, whether it is chosen or not."""
    check_choice("kind", kind, KINDS)
    require_possible(Feature.RESIDUALS, record)
    names = names_to_keep(keep)

    def task_for(session: Session, spec: Spec) -> _ResidualTask:
        """Return the task for the session's data, after loading its columns and checking their types."""
        source = session.source
        counts = spec.roles.get("freq_weights")
        if counts and not set(counts.columns) <= set(source.columns):  # they only choose the rows
            spec = spec.without("freq_weights")
        encoder = encoder_for(record, spec, session, choice.unseen, names)
        kept = kept_types(source, names, ["residual"])
        return _ResidualTask(BatchPredictor.of(Plan.of(record), encoder), kept, kind=kind)

    with open_choice(record, choice, may_prune=False) as (session, spec):
        try:
            task = task_for(session, spec)
        except (DataError, SpecError) as error:  # the latter if an expression meets the wrong type
            if "filter" not in spec.roles or not session.source.landmarks():  # only files are ruled out
                raise
            with open_choice(record, choice) as pruned:
                task_for(*pruned)  # raises if the fault is in the files that the filter keeps
            raise DataError(
                f"Give only the partitions or files that the filter {spec.roles['filter']} keeps. Every row "
                f"gets a place among the residuals, so the others are read too, and they cause this: {error}"
            ) from None
        return run_row_task(task, session)

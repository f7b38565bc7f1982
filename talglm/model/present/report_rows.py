"""Checks a model on the report's rows: those that it was given, and a holdout. Each takes one pass."""

from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import pyarrow.compute as pc

from talglm.errors import DataWarning, SpecError, warn
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.inference.record import Record
from talglm.kernels.sums import Sums
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.same_rows import are_own_rows
from talglm.model.diagnose.scored_rows import Adder, ScoredBatch, open_rows
from talglm.model.diagnose.scores import score
from talglm.model.present import term_panels
from talglm.model.present.term_panels import Panel

TRAINING = "Training"
GIVEN = "Given rows"
HOLDOUT = "Holdout"


@dataclass(frozen=True)
class CheckedRows:
    """What one pass found out about the model on some rows."""

    name: str  # `TRAINING`, `GIVEN` or `HOLDOUT`
    source: str
    condition: Expression | None  # that chose them from the source
    scores: dict[str, float]
    sums: Sums
    panels: list[Panel]  # with their calibrations on these rows
    doubt: str = ""  # why a holdout is not one


def row_choices(
    data: Any, condition: str | None, holdout: Any, holdout_condition: str | None, unseen: str
) -> tuple[RowChoice | None, RowChoice | None]:
    """Return the given rows and the holdout, either of which may be None, from the options of the report."""
    given = RowChoice.if_given(data, condition, unseen)
    if holdout is None and holdout_condition is None:
        return given, None
    if holdout is None and data is None:
        raise SpecError("holdout_filter= chooses rows of holdout= or of the data, and neither is given.")
    held_out = data if holdout is None else holdout
    return given, RowChoice(held_out, holdout_condition, unseen, option="holdout_filter")


def check_rows(
    record: Record, panels: list[Panel], given: RowChoice | None, holdout: RowChoice | None
) -> list[CheckedRows]:
    """Return what is found on the given rows and then on the holdout, without either that is absent."""
    checked = [_check(record, panels, given)] if given else []
    if not holdout:
        return checked
    # Only where both come from the same data can the holdout's rows be looked for among the fit's.
    shares_data = given is not None and checked[0].name == TRAINING and _is_same(given.data, holdout.data)
    training_condition = checked[0].condition if shares_data else None
    held_out = _check(record, panels, holdout, training_condition)
    doubt = _doubt(held_out, shares_data=shares_data)
    if doubt:
        warn(doubt, DataWarning)
    return [*checked, replace(held_out, name=HOLDOUT, doubt=doubt)]


def _is_same(data: Any, other: Any) -> bool:
    """Return whether the two are one object, or equal paths."""
    are_paths = isinstance(data, str | PathLike | list) and type(other) is type(data)
    return data is other or (are_paths and data == other)


def _doubt(held_out: CheckedRows, *, shares_data: bool) -> str:
    """Return a warning if the model was fitted to any rows of the holdout, and otherwise nothing."""
    advice = "Its scores flatter the model. Hold out rows that the fit did not use."
    if held_out.name == TRAINING:
        return f"The holdout has the fit's own totals and deviance, so it seems to be its rows. {advice}"
    # Without a filter, the fit used all.
    n_trained_on = held_out.sums.get("trained on", held_out.sums["used"])
    if shares_data and n_trained_on:
        return f"The model was fitted to {n_trained_on:,} of the holdout's rows. {advice}"
    return ""


def _check(
    record: Record, panels: list[Panel], choice: RowChoice, training_condition: Expression | None = None
) -> CheckedRows:
    """Score and calibrate the model on the chosen rows, and count those that meet any training condition."""
    extras = [training_condition] if training_condition else []
    with open_rows(record, choice, lambda source: extras) as rows:
        by_variable = term_panels.adders_by_variable(rows, panels)
        adders: list[Adder] = [*dict.fromkeys(by_variable.values())]
        if training_condition:
            adders.append(partial(_add_trained_on, training_condition))
        scores, summary, sums = score(rows, adders, ranks_classes=True)
        return CheckedRows(
            name=TRAINING if are_own_rows(record, summary, 2 * sums["loss"]) else GIVEN,
            source=str(rows.session.source),
            condition=rows.spec.roles.get("filter"),
            scores=scores,
            sums=sums,
            panels=term_panels.calibrated(rows, panels, by_variable, sums),
        )


def _add_trained_on(condition: Expression, rows: ScoredBatch, sums: Sums) -> None:
    """Add the number of rows that meet the condition."""
    sums.add("trained on", pc.sum(evaluate(condition, rows.batch).cast("bool"), min_count=0).as_py())

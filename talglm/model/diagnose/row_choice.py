"""Opens the data that a fitted model is checked on, and decides which of its rows count."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from talglm.data.source import Source
from talglm.engine.session import Session
from talglm.errors import DataError, NoRowsError
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.predict.array_models import is_array, matched_by_name
from talglm.model.predict.new_data import rows_of_the_fit, session_on

_OTHER_ROWS = "To score other rows, pass filter= (--filter on the command line); filter='True' keeps all."


@dataclass(frozen=True)
class RowChoice:
    """The data that the user gave to a method such as `Model.evaluate`, with the options for reading it."""

    data: Any
    condition: str | None = None  # the option `filter`, which replaces the fit's filter
    unseen: str = "raise"  # what to do with a level that the fit did not see
    progress: bool | None = None


@contextlib.contextmanager
def open_choice(
    record: Record, choice: RowChoice, *, may_prune: bool = True
) -> Iterator[tuple[Session, Spec]]:
    """Open the data, and give the spec that chooses its rows: as the fit did, or by the user's filter.

    With `may_prune`, parts of the data that the filter rules out are never read. A result that has a value
    for every row needs them all.
    """
    if record.method.is_from_arrays and is_array(choice.data):
        raise DataError("Give a table and not an array, with any response as the column 'y'.")
    pruning_condition = _pruning_condition(record, choice) if may_prune else None
    with session_on(record, choice.data, pruning_condition, choice.progress) as session:
        yield session, _spec_for(record, session.source, choice.condition)


def _pruning_condition(record: Record, choice: RowChoice) -> str | None:
    """Return the filter by which parts of the data can be skipped, if there is one."""
    if choice.condition is not None:
        return choice.condition
    fit_filter = record.encoding.spec.roles.get("filter")
    if not fit_filter or record.array_columns:  # the x0 of a model of arrays may not be the data's x0
        return None
    return fit_filter.text


def _spec_for(record: Record, source: Source, condition: str | None) -> Spec:
    """Return the model's spec in the source's names, with any condition in place of the fit's filter."""
    spec = rows_of_the_fit(record, source.columns)
    if condition is not None:
        spec = matched_by_name(record, spec.without("filter"), source)
        return spec.with_role("filter", condition, source.columns)
    spec = matched_by_name(record, spec, source)
    fit_filter = spec.roles.get("filter")
    if not fit_filter:
        return spec
    for column in fit_filter.columns:
        # Another filter would not help if the model needs the column anyway.
        if column not in source.columns and column not in spec.required:
            raise DataError(
                f"There is no column {column!r} in {source} for the fit's filter, {fit_filter}. {_OTHER_ROWS}"
            )
    return spec


@contextlib.contextmanager
def advising_on_no_rows(record: Record, choice: RowChoice) -> Iterator[None]:
    """Add to a NoRowsError how to score other rows, if a filter may be why there are none."""
    try:
        yield
    except NoRowsError as error:
        if choice.condition is not None:
            raise NoRowsError(f"{error} {_OTHER_ROWS}") from None
        if "filter" in record.encoding.spec.roles:
            raise NoRowsError(f"{error} That filter is the fit's. {_OTHER_ROWS}") from None
        raise

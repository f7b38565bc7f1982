"""Opens the data that a fitted model is checked on, and decides which of its rows count."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from talglm.data.source import Source
from talglm.engine.session import Session
from talglm.errors import DataError, NoRowsError, SpecError
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.predict.array_models import is_array, matched_by_name
from talglm.model.predict.new_data import rows_of_the_fit, session_on


@dataclass(frozen=True)
class RowChoice:
    """The data that the user gave to a method such as `Model.evaluate`, with the options for reading it."""

    data: Any
    condition: str | None = None  # the option `filter`, which replaces the fit's filter
    unseen: str = "raise"  # what to do with a level that the fit did not see
    progress: bool | None = None
    option: str = "filter"  # the name of the option that gives `condition`

    @classmethod
    def if_given(cls, data: Any, condition: str | None, unseen: str) -> "RowChoice | None":
        """Return the rows that the user chose for a picture, or None if no data is given."""
        if data is not None:
            return cls(data, condition, unseen)
        if condition is not None:
            raise SpecError("filter= chooses rows of the data, and none is given.")
        return None

    @property
    def advice(self) -> str:
        """The sentence that says how to choose other rows, for an error."""
        flag = "--" + self.option.replace("_", "-")
        return (
            f"To score other rows, pass {self.option}= ({flag} on the command line); "
            f"{self.option}='True' keeps all."
        )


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
        yield session, _spec_for(record, session.source, choice)


def _pruning_condition(record: Record, choice: RowChoice) -> str | None:
    """Return the filter by which parts of the data can be skipped, if there is one."""
    if choice.condition is not None:
        return choice.condition
    fit_filter = record.encoding.spec.roles.get("filter")
    if not fit_filter or record.array_columns:  # the x0 of a model of arrays may not be the data's x0
        return None
    return fit_filter.text


def _spec_for(record: Record, source: Source, choice: RowChoice) -> Spec:
    """Return the model's spec in the source's names, with any condition in place of the fit's filter."""
    spec = rows_of_the_fit(record, source.columns)
    if choice.condition is not None:
        spec = matched_by_name(record, spec.without("filter"), source)
        return spec.with_role("filter", choice.condition, source.columns)
    spec = matched_by_name(record, spec, source)
    fit_filter = spec.roles.get("filter")
    if not fit_filter:
        return spec
    for column in fit_filter.columns:
        # Another filter would not help if the model needs the column anyway.
        if column not in source.columns and column not in spec.required:
            raise DataError(
                f"There is no column {column!r} in {source} for the fit's filter, {fit_filter}. "
                + choice.advice
            )
    return spec


@contextlib.contextmanager
def advising_on_no_rows(record: Record, choice: RowChoice) -> Iterator[None]:
    """Add to a NoRowsError how to score other rows, if a filter may be why there are none."""
    try:
        yield
    except NoRowsError as error:
        if choice.condition is not None:
            raise NoRowsError(f"{error} {choice.advice}") from None
        if "filter" in record.encoding.spec.roles:
            raise NoRowsError(f"{error} That filter is the fit's. {choice.advice}") from None
        raise

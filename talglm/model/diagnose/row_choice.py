"""Which rows of some data a fitted model is checked on."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from talglm.data.source import Source
from talglm.engine.session import Session
from talglm.errors import DataError
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.model.predict.new_data import (
    is_array,
    matched_by_name,
    rows_of_the_fit,
    session_on,
)

_OTHER_ROWS = "To score other rows, pass filter= (--filter on the command line); filter='True' keeps all."


@dataclass(frozen=True)
class RowChoice:
    """Which rows, as the user has asked."""

    data: Any
    condition: str | None = None  # in place of the fit's filter
    unseen: str = "raise"
    progress: bool | None = None


@contextlib.contextmanager
def opened(record: Record, choice: RowChoice, *, may_prune: bool = True) -> Iterator[tuple[Session, Spec]]:
    """Open the data, and give the spec that chooses its rows: as the fit did, or by the user's filter."""
    if record.method.is_from_arrays and is_array(choice.data):
        raise DataError("Give a table and not an array, with any response as the column 'y'.")
    condition = choice.condition
    inherited = record.encoding.spec.roles.get("filter")
    if condition is None and inherited and not record.array_columns:  # its x0 may not be the data's x0
        condition = inherited.text
    with session_on(record, choice.data, condition if may_prune else None, choice.progress) as session:
        yield session, _spec_for(record, session.source, choice.condition)


def _spec_for(record: Record, source: Source, condition: str | None) -> Spec:
    spec = rows_of_the_fit(record, source.columns)
    if condition is not None:
        spec = matched_by_name(record, spec.without("filter"), source)
        return spec.with_role("filter", condition, source.columns)
    spec = matched_by_name(record, spec, source)
    inherited = spec.roles.get("filter")
    for column in inherited.columns if inherited else ():
        if column not in source.columns and column not in spec.required:
            raise DataError(
                f"There is no column {column!r} in {source} for the fit's filter, {inherited}. {_OTHER_ROWS}"
            )
    return spec

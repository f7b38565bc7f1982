"""Gives a record's values the types that their columns had in the fit. JSON has no time and no float32."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from talglm.data.column_types import type_named
from talglm.data.known_text import text_columns
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.comparison import as_stored, iso_time
from talglm.formula.expressions.one_row import is_arithmetic
from talglm.formula.expressions.values import is_time
from talglm.inference.record import Record
from talglm.model.predict.plan import Plan

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # with which a time begins
_NUMBERS = ("floating", "mixed-integer-float")  # as pandas calls them


@dataclass(frozen=True)
class LostTypes:
    """The columns of one model whose types matter to a prediction, and do not show in a record."""

    times: Mapping[str, str | None]  # with the fit's zone, if it had one
    narrow: frozenset[str]  # the float32 ones that are compared, or have levels

    @classmethod
    def of(cls, record: Record) -> "LostTypes":
        """Return a model's. Where its file has no types, its use of a column shows a time, as for CSV."""
        encoding = Plan.of(record).encoding
        if not record.column_types:
            known = text_columns(encoding)
            return cls({column: None for column, text in known.items() if text.may_be_time}, frozenset())
        types = {column: type_named(name) for column, name in record.column_types.items()}
        times = {column: getattr(kind, "tz", None) for column, kind in types.items() if is_time(kind)}
        narrow = frozenset(column for column, kind in types.items() if kind == pa.float32())
        return cls(times, narrow & _compared_columns(encoding))

    def restored(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """Return a copy of the record, with its times as times, and its narrow numbers rounded to float32."""
        copy = dict(record)
        for column, zone in self.times.items():
            if column in copy:
                copy[column] = _as_time(copy[column], zone)
        for column in self.narrow:
            if isinstance(copy.get(column), float | np.floating):
                copy[column] = as_stored(float(copy[column]), pa.float32())
        return copy

    def narrowed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame of some restored records, with its narrow columns as float32."""
        columns = [column for column in self.narrow if column in frame]
        are_numbers = [c for c in columns if pd.api.types.infer_dtype(frame[c]) in _NUMBERS]
        return frame.astype(dict.fromkeys(are_numbers, np.float32))


def _compared_columns(encoding: Encoding) -> set[str]:
    """Return the columns that are more than numbers to compute with: they have levels, or meet a limit."""
    formula = encoding.spec.formula
    with_levels = [*filter(encoding.levels_of, formula.predictors), *formula.group_variables]
    columns = {column for variable in with_levels for column in variable.expression.columns}
    for expression in encoding.spec.expressions():
        nodes = ast.walk(expression.tree)
        if any(isinstance(node, ast.Call | ast.Compare) and not is_arithmetic(node) for node in nodes):
            columns.update(expression.columns)
    return columns


def _as_time(value: Any, zone: str | None) -> Any:
    """Return ISO text as a time, and any time on the zone's clock. Anything else stays as it is."""
    if isinstance(value, str) and _ISO_DATE.match(value):
        value = iso_time(value) or value
    if zone is None or not isinstance(value, datetime) or value is pd.NaT:
        return value
    time = pd.Timestamp(value)
    if time.tz:
        return time.tz_convert(zone)
    return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")  # as a time in a formula is

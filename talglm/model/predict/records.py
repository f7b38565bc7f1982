"""Predictions for records, as a service gets them: a dict for one row, or a list of dicts."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from talglm.errors import DataError, SpecError, TalglmError
from talglm.formula.expressions.one_row import UnusualError
from talglm.inference.record import Record
from talglm.model.predict import overrides, prediction
from talglm.model.predict.array_models import with_own_labels
from talglm.model.predict.lost_types import LostTypes
from talglm.model.predict.one_record import RecordPredictor, log_of_exposure
from talglm.model.predict.prediction import Options

_FEW_RECORDS = 200  # about so many can be predicted one by one in the time that a frame takes
_FRAME = "the data frame"  # as messages call one, which the user never made
_NEUTRAL = {"offset": 0.0, "exposure": 1.0}  # constants that add nothing to the linear predictor


def are_records(record: Record, data: Any) -> bool:
    """Return whether the data is a dict, or a list of them. To a model of arrays, no rows are an array."""
    if not isinstance(data, list | tuple):
        return isinstance(data, Mapping) and not hasattr(data, "shape")  # one of scipy's matrices is a dict
    return isinstance(data[0], Mapping) if data else not record.method.is_from_arrays


class Service:
    """Predicts one model's records, and keeps a predictor for each choice of options that it has met.

    Threads need no lock: at worst, two of them make the same predictor.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._predictors: dict[tuple[Any, ...], RecordPredictor] = {}

    def predict(self, data: Any, options: Options) -> Any:
        """Return a number or a dict for one record, and for a list of them what their frame would give."""
        if isinstance(data, Mapping):
            return self._of_one(self._types.restored(data), options)
        for place, record in enumerate(data):
            if not isinstance(record, Mapping):
                raise SpecError(f"Record {place:,} of the list is a {type(record).__name__}, and not a dict.")
        data = [self._types.restored(record) for record in data]
        if len(data) <= _FEW_RECORDS:
            with contextlib.suppress(UnusualError):
                names, values = self._one_by_one(data, options)
                table = np.reshape(values, (len(data), len(names)))
                if names == ["prediction"]:
                    return pd.Series(table[:, 0], name="prediction")
                return pd.DataFrame(table, columns=names)
        return self._as_frame(data, options)

    @cached_property
    def _columns(self) -> tuple[str, ...]:
        """The keys that a record needs."""
        return with_own_labels(self._record).encoding.spec.for_prediction().columns

    @cached_property
    def _types(self) -> LostTypes:
        """The types of the fit's columns that a record does not show."""
        return LostTypes.of(self._record)

    def _of_one(self, record: Mapping[str, Any], options: Options) -> Any:
        """Return the record's prediction, or a dict by name if it has several values."""
        try:
            names, (values,) = self._one_by_one([record], options)
        except UnusualError:
            self._require_single_values(record)
            found = self._as_frame([record], options)
            return float(found.iloc[0]) if found.ndim == 1 else found.to_dict("records")[0]
        return values[0] if names == ["prediction"] else dict(zip(names, values, strict=True))

    def _one_by_one(
        self, records: Sequence[Mapping[str, Any]], options: Options
    ) -> tuple[list[str], list[list[float]]]:
        """Return the names of the values, and each record's values. Raise UnusualError to ask for a frame."""
        constants = {role: value for role, value in options.given.items() if value is not None}
        are_numbers = all(isinstance(value, Real) for value in constants.values())
        if options.interval is not None or options.keep is not None or not are_numbers:
            raise UnusualError
        for role, value in constants.items():
            overrides.check_constant(role, value)
        predictor = self._predictor(options, tuple(constants))
        shift = float(constants.get("offset", 0)) + log_of_exposure(float(constants.get("exposure", 1)))
        try:
            return predictor.plan.outputs, [predictor(record, shift) for record in records]
        except (TalglmError, ValueError) as error:  # a frame says it better, with the place and the advice
            raise UnusualError from error

    def _predictor(self, options: Options, constant_roles: tuple[str, ...]) -> RecordPredictor:
        """Return the predictor for these options. It leaves out the constants, which vary by call."""
        key = (options.kind, options.unseen, options.random_effects, constant_roles)
        if key not in self._predictors:
            record = overrides.with_random_effects(self._record, options.random_effects)
            record, _ = overrides.with_constants(record, {role: _NEUTRAL[role] for role in constant_roles})
            self._predictors[key] = RecordPredictor.of(
                with_own_labels(record), options.kind, options.unseen, self._types.narrow
            )
        return self._predictors[key]

    def _as_frame(self, records: Sequence[Mapping[str, Any]], options: Options) -> Any:
        """Return the predictions of the records' frame."""
        # As objects, since an identifier beside a None would lose digits as a float.
        frame = pd.DataFrame(records, dtype=object).infer_objects()
        if not records:
            frame = pd.DataFrame(columns=self._columns, dtype=object)
        try:
            return prediction.predict(self._record, self._types.narrowed(frame), options)
        except DataError as error:
            given = "the record" if len(records) == 1 else "the list"
            raise DataError(str(error).replace(_FRAME, given)) from None

    def _require_single_values(self, record: Mapping[str, Any]) -> None:
        """Refuse a dict of whole columns, which could be taken for a record."""
        for name in self._columns:
            if pd.api.types.is_list_like(record.get(name)):
                raise SpecError(
                    f"A dict is one record, but its {name!r} has several values. For a dict of columns, make "
                    "a frame first: pandas.DataFrame(columns)."
                )

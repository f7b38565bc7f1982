"""Parts of a model that a prediction may leave out or hold constant."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from talglm import limits
from talglm.errors import SpecError, check_number
from talglm.formula.spec import Spec
from talglm.inference.record import Record
from talglm.supported import Feature, require_possible


def with_random_effects(record: Record, are_kept: bool) -> Record:
    formula = record.encoding.spec.formula
    if not isinstance(are_kept, bool | np.bool_):
        raise SpecError(f"random_effects must be True or False, not {are_kept!r}.")
    if are_kept:
        return record
    require_possible(Feature.TYPICAL_LEVEL, record)
    spec = replace(record.encoding.spec, formula=replace(formula, random=()))
    return replace(record, encoding=replace(record.encoding, spec=spec), effects=(), effect_covariances=())


def with_constants(record: Record, given: dict[str, Any]) -> tuple[Record, dict[str, Any]]:
    """A number takes the place of the offset or the exposure in every row. The arrays are left."""
    spec, numbers = record.encoding.spec, {role: v for role, v in given.items() if isinstance(v, Real)}
    for role, value in numbers.items():
        check_number(role, value, 0 if role == "exposure" else -limits.LARGEST_NUMBER)
        if role not in spec.roles:
            raise SpecError(f"The model has no {role}.{_advice_for_a_rate(spec)}")
        spec = spec.with_role(role, repr(float(value)), ())
    record = replace(record, encoding=replace(record.encoding, spec=spec)) if numbers else record
    return record, {role: value for role, value in given.items() if role not in numbers}


def _advice_for_a_rate(spec: Spec) -> str:
    """Say how to predict a rate from a model that has its exposure in an offset, if it has."""
    offset = spec.roles.get("offset")
    if offset is None:
        return ""
    if offset.function == "log":
        return " For a rate from offset(log(e)), write offset=0."
    return (
        " For a rate, give the exposure as exposure= in the fit, or set its column to 1 in the data. A "
        "number for offset= would replace all of the offset."
    )

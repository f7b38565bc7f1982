"""Changes a model for one prediction: leaves out its random effects, or fixes its offset or exposure."""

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
    """Return the model as it is if `are_kept`, and otherwise the model whose random effects are all zero."""
    if not isinstance(are_kept, bool | np.bool_):
        raise SpecError(f"random_effects must be True or False, not {are_kept!r}.")
    if are_kept:
        return record
    spec = record.encoding.spec
    if not spec.formula.random:  # beside random effects, any absorbed ones simply stay
        require_possible(Feature.TYPICAL_LEVEL, record)
    spec = replace(spec, formula=replace(spec.formula, random=()))
    absorbed = record.effects[: len(spec.formula.absorbed)]
    return replace(
        record, encoding=replace(record.encoding, spec=spec), effects=absorbed, effect_covariances=()
    )


def with_constants(record: Record, given: dict[str, Any]) -> tuple[Record, dict[str, Any]]:
    """Return the model with each given number in place of its offset or exposure, and the rest of `given`.

    `given` has a number, an array or None under "offset" and "exposure".
    """
    numbers = {role: value for role, value in given.items() if isinstance(value, Real)}
    others = {role: value for role, value in given.items() if role not in numbers}
    if not numbers:
        return record, others
    spec = record.encoding.spec
    for role, value in numbers.items():
        check_constant(role, value)
        if role not in spec.roles:
            raise SpecError(f"The model has no {role}.{_advice_for_a_rate(spec)}")
        spec = spec.with_role(role, repr(float(value)), ())
    return replace(record, encoding=replace(record.encoding, spec=spec)), others


def check_constant(role: str, value: Any) -> None:
    """Raise a SpecError unless the value can be every row's offset or exposure, as `role` says."""
    least = 0 if role == "exposure" else -limits.LARGEST_NUMBER
    check_number(role, value, least)


def _advice_for_a_rate(spec: Spec) -> str:
    """Return how to predict a rate if the model may have its exposure in an offset, and otherwise no text."""
    offset = spec.roles.get("offset")
    if offset is None:
        return ""
    if offset.function == "log":
        return " For a rate from offset(log(e)), write offset=0."
    return (
        " For a rate, give the exposure as exposure= in the fit, or set its column to 1 in the data. A "
        "number for offset= would replace all of the offset."
    )

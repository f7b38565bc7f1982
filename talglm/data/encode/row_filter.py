"""Decides which rows of a batch are used: the filter, and the rule for missing values."""

import math
from collections.abc import Container, Iterable

import numpy as np
import pyarrow as pa

from talglm._types import Array
from talglm.data.column_types import value_type
from talglm.errors import DataError
from talglm.formula.expressions.evaluator import evaluate, truth
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.values import (
    as_numbers,
    computable,
    decoded,
    has_infinity,
    is_time,
    without_nan,
)
from talglm.formula.spec import Spec


def filtered(spec: Spec, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the rows for which the spec's filter is true. If that is all of them, nothing is copied."""
    if "filter" not in spec.roles:
        return batch
    kept = truth(spec.roles["filter"], batch)
    return batch if kept.true_count == batch.num_rows else batch.filter(kept)


def missing_values(
    batch: pa.RecordBatch, columns: Iterable[str], swept: Container[str] = ()
) -> dict[str, Array]:
    """Return, for each column that has null or NaN, a mask of those rows. Infinity is refused.

    The `swept` columns are known to have no NaN or infinity, and are searched only for nulls.
    """
    missing = {}
    for name in columns:
        column = batch.column(name)
        if name not in swept and is_time(value_type(column.type)) and has_infinity(decoded(column)):
            raise infinity_error(name)
        if pa.types.is_floating(column.type) and name not in swept:
            values = computable(column).to_numpy(zero_copy_only=False)  # with NaN for null
            # The quickest sweep that no NaN or infinity survives. Written with @, it would hold the GIL.
            if math.isfinite(np.dot(values, values)):
                continue
            if np.isinf(values).any():
                raise infinity_error(name)
            is_nan = np.isnan(values)
            if is_nan.any():
                missing[name] = is_nan
        elif column.null_count:
            missing[name] = column.is_null().to_numpy(zero_copy_only=False)
    return missing


def incomplete(
    batch: pa.RecordBatch, expressions: Iterable[Expression], swept: Container[str] = ()
) -> tuple[pa.RecordBatch, dict[str, Array]]:
    """Return the batch to evaluate the expressions on, and masks of the rows that lack a value.

    Most masks are by a column's name. An expression such as `fillna(x, 0)` decides for itself, so its mask
    is by its text, and the batch has null for each NaN in its columns.
    """
    expressions = list(expressions)
    deciding = [expression for expression in expressions if expression.decides_missing]
    required = columns_used(expression for expression in expressions if not expression.decides_missing)
    missing = missing_values(batch, required, swept)
    for expression in deciding:
        for name in missing_values(batch, expression.columns):  # NaN is left to mean a fault of arithmetic
            position = batch.schema.get_field_index(name)
            batch = batch.set_column(position, name, without_nan(batch.column(name)))
        values = evaluate(expression, batch)
        if values.null_count:
            missing[expression.text] = values.is_null().to_numpy(zero_copy_only=False)
    return batch, missing


def infinity_error(name: str) -> DataError:
    """Return the error for a column that holds infinity."""
    return DataError(f"column {name!r} holds infinity. Filter those rows out, or make them null.")


def finite(expression: Expression, batch: pa.RecordBatch) -> Array:
    """Return the expression's values as float64, and refuse any that is not finite.

    The rows' columns must be present and finite already, so a bare column is not checked again.
    """
    values = as_numbers(evaluate(expression, batch))
    if expression.column is None:
        require(np.isfinite(values), expression, values, batch, "is not a finite number")
    return values


def require(valid: Array, expression: Expression, values: Array, batch: pa.RecordBatch, fault: str) -> None:
    """Refuse the first row that is not valid, showing the values that made it."""
    if valid.all():
        return
    row = int(np.argmin(valid))
    inputs = ", ".join(f"{name} = {batch.column(name)[row].as_py()!r}" for name in expression.columns)
    where = f" where {inputs}" if inputs and expression.column is None else ""
    raise DataError(
        f"{expression.as_typed} has the value {values[row]:.10g}{where}, which {fault}. "
        "Mend or filter out such rows."
    )

"""The types of the columns that the SQL reads. They decide how it compares values, and reads times."""

import re
from collections.abc import Mapping

import pyarrow as pa

from talglm.data.column_types import type_named
from talglm.errors import SpecError, suggestion
from talglm.formula.coding.column_kinds import text_columns_in, time_columns_in
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import columns_used

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def table_types(
    encoding: Encoding, fitted: Mapping[str, str], given: Mapping[str, str]
) -> dict[str, pa.DataType]:
    """Return each column's type: as it is given, or as it was in the fit, or else as the model shows it."""
    columns = encoding.spec.columns
    if not isinstance(given, Mapping):
        raise SpecError("types must be a dict of types by column, such as {'day': 'date'}.")
    for name in given:
        if name not in columns:
            raise SpecError(f"types has {name!r}, which the SQL does not read. {suggestion(name, columns)}")
    named = {**fitted, **given}
    if not named.keys() >= set(columns):
        named = _shown(encoding) | named
    for name in columns:
        if name not in named:
            raise SpecError(
                f"This model does not record the type of {name!r}, which may be a time. Give it, as in "
                f"types={{{name!r}: 'date'}}, or 'timestamp', 'timestamp Europe/Paris' or 'text'."
            )
    return {name: type_named(named[name]) for name in columns}


def _shown(encoding: Encoding) -> dict[str, str]:
    """Return the types that the model's use of its columns shows. That of a time cannot show its zone."""
    shown = dict.fromkeys(encoding.spec.columns, "number")
    spelt_as_dates: set[str] = set()
    coded = [((variable,), encoding.levels_of(variable)) for variable in encoding.spec.formula.predictors]
    for variables, levels in (*coded, *((group.variables, group.levels) for group in encoding.groups)):
        if levels:
            columns = [variable.expression.column for variable in variables if variable.expression.column]
            shown |= dict.fromkeys(columns, "boolean" if levels.values.type == pa.bool_() else "integer")
            if _ISO_DATE.search(str(levels.values[0])):
                spelt_as_dates.update(columns_used(variable.expression for variable in variables))
    for expression in encoding.spec.expressions():
        if _ISO_DATE.search(f"{expression.text} {expression.learnt}"):
            spelt_as_dates.update(expression.columns)
    texts = text_columns_in(encoding)
    shown |= dict.fromkeys(encoding.booleans, "boolean") | dict.fromkeys(texts, "text")
    times = time_columns_in(encoding) | (texts & spelt_as_dates)
    return {column: kind for column, kind in shown.items() if column not in times}

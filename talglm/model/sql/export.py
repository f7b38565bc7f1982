"""Checks the options of `Model.to_sql`, and puts the parts together."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from talglm.data.column_types import empty_batch
from talglm.errors import SpecError, check_choice, suggestion
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.levels import label
from talglm.inference.record import Record
from talglm.model.predict import overrides
from talglm.model.predict.array_models import with_own_labels
from talglm.model.predict.plan import Plan
from talglm.model.sql import Sql
from talglm.model.sql.arithmetic import Arithmetic
from talglm.model.sql.choices import Lookups
from talglm.model.sql.dialects import DIALECTS, Dialect
from talglm.model.sql.scoring import Scorer, required_columns
from talglm.model.sql.spelling import spelt_table
from talglm.model.sql.table_types import table_types
from talglm.model.sql.translation import Translator
from talglm.model.sql.writing import write

_OTHER_NAMES = {"postgresql": "postgres"}
_OWN_NAME = re.compile(r"talglm_(\d+|key|value|step)", re.IGNORECASE)  # which would hide a column


def to_sql(
    record: Record,
    dialect_name: str,
    kind: str,
    unseen: str,
    constants: dict[str, Any],
    of_class: object,
    tables: str | None,
    types: Mapping[str, str] | None,
) -> Sql:
    """Return what `Model.to_sql` does. `constants` has its arguments `offset` and `exposure`, by name."""
    check_choice("dialect", dialect_name, [*DIALECTS, *_OTHER_NAMES])
    dialect = DIALECTS[_OTHER_NAMES.get(dialect_name, dialect_name)]
    if tables is not None:
        spelt_table(tables, "", dialect)  # refuses a bad name, even if no table is needed
        dialect = dialect.with_subqueries()
    for role, value in constants.items():
        if value is not None:
            overrides.check_constant(role, value)
    record, _ = overrides.with_constants(with_own_labels(record), constants)
    plan = Plan.of(record, kind, unseen)
    output = _output_number(plan, of_class)
    _check_names(plan.spec.columns, dialect)
    # A model of arrays knows only the types that they were converted to.
    fitted_types = {} if record.method.is_from_arrays else record.column_types
    column_types = table_types(plan.encoding, fitted_types, {} if types is None else types)
    for expression in plan.spec.expressions():
        evaluate(expression, empty_batch(column_types))  # refuses one that does not suit the types

    lookups = Lookups(dialect, tables)
    translator = Translator(column_types, required_columns(plan.spec), Arithmetic(dialect), lookups)
    text = Sql(write(Scorer(plan, translator).prediction(output), dialect))
    text.setup = tuple(statement for statements in lookups.tables.values() for statement in statements)
    return text


def _output_number(plan: Plan, of_class: object) -> int:
    """Return the place among the plan's outputs of the one that is asked for."""
    outputs = plan.outputs
    has_classes = plan.family.has_classes and outputs != ["prediction"]
    if not has_classes and of_class is not None:
        raise SpecError("of_class chooses one class's value, but this prediction is one number for a row.")
    if of_class is None:
        if len(outputs) > 1:
            raise SpecError(
                "An expression gives one number, and this model has one for each class. Ask for each in "
                f"turn with of_class. {suggestion('', outputs)}"
            )
        return 0
    if label(of_class) not in outputs:
        raise SpecError(f"This prediction has no class {of_class!r}. {suggestion(of_class, outputs)}")
    return outputs.index(label(of_class))


def _check_names(columns: Sequence[str], dialect: Dialect) -> None:
    """Refuse columns that the database would take for one another, or for a name of the SQL's own."""
    seen: dict[object, str] = {}
    for name in columns:
        if _OWN_NAME.fullmatch(name):
            raise SpecError(f"The SQL needs the name {name!r} for itself. Rename the column, and fit again.")
        other = seen.setdefault(dialect.fold_name(name), name)
        if other != name:
            raise SpecError(
                f"{dialect.name} cannot tell the columns {other!r} and {name!r} apart. Rename one, and fit "
                "again."
            )

"""The commands that show a table, or write it to a file."""

import pandas as pd

from talglm.cli.flag_values import Machines, data_from, output_file, paths_of
from talglm.cli.outcome import Outcome
from talglm.errors import SpecError, printable
from talglm.formula.expressions.levels import label
from talglm.model.diagnose import calibration as actual_against_expected
from talglm.model.diagnose.double_lift import double_lift
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.model import load
from talglm.model.present.table_files import check_table_name, table_bytes
from talglm.model.rating.table import rating_table
from talglm.storage import Location


def rows_from(
    data: list[str], csv: list[str] | None, condition: str | None, unseen: str, *, progress: bool
) -> RowChoice:
    """Return the rows that the flags choose."""
    return RowChoice(data_from(data, csv), condition, unseen, progress)


def effects(outcome: Outcome, path: str, out: str | None, level: float, *, exponentiate: bool) -> None:
    """Give the table of a stored model's effects."""
    target = _table_file(out, None, path)
    table = load(path).effects(exponentiate, level=level)
    # A curve's levels are numbers and a factor's are text, and a file's column has one type.
    table["level"] = [f"{cell:.10g}" if isinstance(cell, float) else cell for cell in table["level"]]
    _give(outcome, table, target)


def rating(
    outcome: Outcome,
    path: str,
    choice: RowChoice | None,
    out: str | None,
    machines: Machines,
    level: float,
    bands: int,
) -> None:
    """Give a stored model's rating table, and report the largest error of a price."""
    target = _table_file(out, choice, path)
    record = load(path)._record
    with machines:
        table = rating_table(record, choice, level, bands)
    outcome.fields["largest_error"] = table.attrs["largest_error"]
    _give(outcome, table, target, missing="")


def calibration(
    outcome: Outcome,
    path: str,
    choice: RowChoice,
    out: str | None,
    machines: Machines,
    by: str | None,
    bins: int,
    against: str | None,
    against_model: str | None,
) -> None:
    """Give a stored model's actual against expected, or its double lift against a column or a model."""
    if against is not None and against_model is not None:
        raise SpecError("Give --against or --against-model, but not both.")
    target = _table_file(out, choice, path, against_model)
    record = load(path)._record
    rival = against if against_model is None else load(against_model)._record
    with machines:
        if rival is None:
            table = actual_against_expected.as_table(
                actual_against_expected.calibration(record, choice, by, bins)
            )
        else:
            table = double_lift(record, choice, rival, by, bins).table
    groups = table.index.to_frame(index=False)
    if by is not None:  # a level may be an interval or a date, and a file's column has one plain type
        groups = groups.astype(object).map(label, na_action="ignore")
    groups.columns = [f"by {name}" if name in table else name for name in groups]
    _give(outcome, groups.join(table.reset_index(drop=True)), target)


def _table_file(out: str | None, choice: RowChoice | None, *models: str | None) -> Location | None:
    """Return the file of --out, once it is known that a table can be written there."""
    target = output_file("--out", out, *models, *(paths_of(choice.data) if choice else ()))
    if target:
        check_table_name(target.name)
    return target


def _give(outcome: Outcome, table: pd.DataFrame, target: Location | None, missing: str = "NaN") -> None:
    """Write the table to the target, or show it if there is none."""
    outcome.fields |= {"n_rows": len(table), "out": target and str(target)}
    if target:
        target.write(table_bytes(table, target.name))
        outcome.output = f"Wrote {len(table):,} rows to {target}"
    else:
        safe = table.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
        outcome.output = safe.to_string(index=False, na_rep=missing)

"""The tables of a summary, with every number written as text: coefficients, smooths and random effects."""

import pandas as pd

from talglm.formats.varcorr import as_table
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import belongs_to_smooth, coefficient_columns, smooth_table
from talglm.model.describe.number_formats import format_number, format_p_value, format_statistic


def formatted_coefficients(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    """Return the summary's table of coefficients. `coefficient_columns` lists its columns.

    The coefficients of smooths are left out. So are the columns that need errors, if the model has none.
    """
    columns = coefficient_columns(record, level, exponentiate=exponentiate)
    columns = [column for column in columns if column.in_summary]
    if record.method.covariance == "none":
        columns = [column for column in columns if not column.needs_errors]
    cells = {column.name: [column.format(value) for value in column.values] for column in columns}
    table = pd.DataFrame(cells, index=record.coordinates.names)
    table.columns = [column.heading or column.name for column in columns]
    return table[~belongs_to_smooth(record)]


def formatted_smooths(record: Record) -> pd.DataFrame:
    """Return the summary's table of each smooth's degrees of freedom and test."""
    numbers = smooth_table(record)
    table = numbers.map(format_statistic)
    table["p"] = numbers["p"].map(format_p_value)
    statistic = "F" if record.family.has_dispersion else "chi-squared"
    return table.rename(columns={"ref_df": "ref df", "statistic": statistic})


def random_cov(record: Record) -> pd.DataFrame:
    """Return the variances and covariances of the random effects, as lme4's `grp`, `var1`, `var2` and `vcov`.

    A variance has no `var2`. A mixed model with a dispersion has a last row for that, with no `var1` either.
    """
    has_residual = record.effect_covariances and record.family.has_dispersion
    residual = record.statistics.dispersion if has_residual else None
    return as_table(record.encoding.random_groups, record.effect_covariances, residual)


def formatted_random_effects(record: Record) -> pd.DataFrame:
    """Return the summary's table of each random effect's variance, and each pair's covariance."""
    numbers = random_cov(record)
    n_levels = {group.name: f"{len(group.levels):,}" for group in record.encoding.random_groups}
    variances = {(row.grp, row.var1): row.vcov for row in numbers.itertuples() if pd.isna(row.var2)}
    rows = {}
    for group, first, second, value in numbers.itertuples(index=False):
        if pd.isna(second):
            name = group if pd.isna(first) else f"{first} | {group}"
            rows[name] = [n_levels.get(group, ""), format_number(value), format_number(value**0.5), ""]
        else:
            scale = (variances[group, first] * variances[group, second]) ** 0.5
            correlation = f"{value / scale:.3f}" if scale else "-"
            rows[f"{first}, {second} | {group}"] = ["", format_number(value), "", correlation]
    return pd.DataFrame.from_dict(rows, "index", columns=["levels", "(co)variance", "sd", "correlation"])

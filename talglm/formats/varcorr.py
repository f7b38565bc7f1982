"""Converts the covariances of random effects to and from a table, the way lme4 and Diamond write it.

Each row has a grouping `grp`, an effect `var1`, and a variance `vcov`; or a second effect `var2`, and their
covariance. A row whose grouping is `Residual` gives the residual variance.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import FitError, SpecError, listing, suggestion
from talglm.families.base import Family
from talglm.formats.varcorr_files import column_name, read_table
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.optimize.hyperparameters.variances import Variances
from talglm.storage import Location

COLUMNS = ["grp", "var1", "var2", "vcov"]
_BLANK = ("", "NA", "<NA>", "NaN", "nan", "None", "NULL", "null", "N/A", "#N/A", "n/a")
_LEAST_EIGENVALUE = -1e-4  # of a matrix of correlations; below zero, to allow for printed digits


def table_of(given: Any) -> pd.DataFrame:
    """Return a frame, or the Parquet or CSV file at a path, as rows of three names and a number."""
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        given = read_table(Location.of(given))
    try:
        frame = given.to_pandas() if hasattr(given, "to_pandas") else pd.DataFrame(given)
    except (ValueError, TypeError):
        raise SpecError(
            f"random_cov must be a table or the path of one, not a {type(given).__name__}."
        ) from None
    frame = frame.rename(columns=column_name)
    for column in ("grp", "var1", "vcov"):
        if list(frame.columns).count(column) != 1:
            raise SpecError(
                f"random_cov needs one column {column!r}; its columns are {listing(frame.columns)}."
            )
    frame = frame[COLUMNS] if "var2" in frame else frame.reindex(columns=COLUMNS)
    rows = [
        (_name(group), _name(first), _name(second), _number(value, group))
        for group, first, second, value in frame.itertuples(index=False)
    ]
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object)


def _name(cell: object) -> str:
    """Return the cell's text, which is empty if the cell is any kind of blank."""
    return "" if pd.isna(cell) or str(cell).strip() in _BLANK else str(cell).strip()


def _number(cell: Any, group: object) -> float:
    """Return the cell as a finite number. The error for any other names the row's grouping."""
    try:
        number = float(cell)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise SpecError(
            f"random_cov has vcov {cell!r} for {group}, which is not a number. Write it as in 1234.5."
        )
    return number


def matrices_of(table: pd.DataFrame, groups: Sequence[Group]) -> tuple[tuple[Array, ...], float | None]:
    """Return each grouping's covariance matrix, and the residual variance if the table has one."""
    numbers = {}  # of the groupings, by name
    for number, group in enumerate(groups):
        numbers[":".join(reversed(group.name.split(":")))] = number  # lme4 writes a/b as b:a
        numbers[group.name] = number
    matrices = [np.full((len(group.correlation_sets),) * 2, np.nan) for group in groups]
    residual = None
    for name, first, second, value in table.itertuples(index=False):
        if name.lower() == "residual" and name not in numbers:
            if value <= 0:
                raise SpecError(f"random_cov gives a residual variance of {value}, which is not positive.")
            residual = value
            continue
        number = _group_number(name, numbers)
        group = groups[number]
        matrix = matrices[number]
        i = _effect_number(group, first)
        j = _effect_number(group, second or first)
        if matrix[i, j] != value and not np.isnan(matrix[i, j]):
            raise SpecError(
                f"random_cov gives two different values for {name}: {first} {second}".strip() + "."
            )
        if value and group.correlation_sets[i] != group.correlation_sets[j]:
            raise SpecError(
                f"random_cov correlates {first} and {second} of {name}, but the formula does not."
            )
        matrix[i, j] = matrix[j, i] = value
    return tuple(map(_complete_matrix, groups, matrices)), residual


def _group_number(name: str, numbers: Mapping[str, int]) -> int:
    """Return which grouping a row is for. lme4 numbers a grouping's later terms, as in `site.1`."""
    if name in numbers:
        return numbers[name]
    unnumbered = re.sub(r"\.\d+$", "", name)
    if unnumbered in numbers:
        return numbers[unnumbered]
    raise SpecError(
        f"random_cov names the group {name!r}, which is not in the formula. {suggestion(name, numbers)}"
    )


def _effect_number(group: Group, effect: str) -> int:
    """Return the place of an effect among the grouping's, whether it is named as in talglm or as in R."""
    if effect in group.effects:
        return group.effects.index(effect)
    common_names = [_common_name(name) for name in group.effects]
    if _common_name(effect) in common_names:
        return common_names.index(_common_name(effect))
    raise SpecError(
        f"random_cov names {effect!r}, which is no effect of {group.name}. "
        f"{suggestion(effect, group.effects)}"
    )


def _common_name(effect: str) -> str:
    """Return one name for R's `(Intercept)` or `gb` and for talglm's `Intercept` or `g[T.b]`."""
    if effect.strip("()").lower() in ("intercept", "1"):
        return "Intercept"
    return (
        re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", effect)
        .replace(" ", "")
        .replace("`", "")
        .replace("^", "**")
        .replace("TRUE", "True")
        .replace("FALSE", "False")
        .removesuffix("True")
    )


def _complete_matrix(group: Group, matrix: Array) -> Array:
    """Return the matrix with zero for each covariance that was not given, provided that it is a valid one."""
    for effect, variance in zip(group.effects, np.diag(matrix), strict=True):
        if np.isnan(variance):
            raise SpecError(
                f"random_cov has no variance for {effect} of {group.name}. Give them all, or none."
            )
    matrix = np.nan_to_num(matrix)
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150  # a variance may be zero
    if np.linalg.eigvalsh(matrix / scale / scale[:, None]).min() < _LEAST_EIGENVALUE:
        raise SpecError(
            f"The covariance that random_cov gives for {group.name} is not positive semi-definite."
        )
    return matrix


def as_table(groups: Sequence[Group], matrices: Sequence[Array], residual: float | None) -> pd.DataFrame:
    """Return the table of each grouping's variances, then the covariances that its terms have."""
    rows: list[tuple[str, str | None, str | None, float]] = []
    for group, matrix in zip(groups, matrices, strict=True):
        effects = group.effects
        rows += [(group.name, effect, None, matrix[i, i]) for i, effect in enumerate(effects)]
        for i, j in itertools.combinations(range(len(effects)), 2):
            if group.correlation_sets[i] == group.correlation_sets[j]:
                rows.append((group.name, effects[i], effects[j], matrix[i, j]))
    if residual:
        rows.append(("Residual", None, None, residual))
    return pd.DataFrame(rows, columns=COLUMNS)


def variances_for(encoding: Encoding, family: Family, given: pd.DataFrame | None) -> Variances | None:
    """Return a mixed model's first variances: those `given`, or none yet. Other models get None."""
    if not encoding.random_groups:
        return None
    if given is None:
        for group in encoding.random_groups:
            if len(group.levels) < 2:
                raise FitError(
                    f"{group.name} has a single level, so its variance cannot be estimated. Drop its random "
                    "effects."
                )
        return Variances((), 1.0, is_estimated=True, is_dispersion_estimated=family.has_dispersion)
    matrices, residual = matrices_of(given, encoding.random_groups)
    if residual not in (None, 1) and not family.has_dispersion:
        raise SpecError(
            f"random_cov has a Residual row, but the {family.name} family has no residual variance."
        )
    is_dispersion_estimated = family.has_dispersion and residual is None
    return Variances(matrices, residual or 1.0, False, is_dispersion_estimated)

"""Covariances of random effects as a table, the way lme4 and Diamond write them."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm._types import Array
from talglm.errors import DataError, FitError, SpecError, listing, suggestion
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Group
from talglm.optimize.hyperparameters.variances import Variances
from talglm.storage import Location

COLUMNS = ["grp", "var1", "var2", "vcov"]
_BLANK = ("", "NA", "<NA>", "NaN", "nan", "None", "NULL", "null", "N/A", "#N/A", "n/a")


def table_of(given: Any) -> pd.DataFrame:
    """A frame, or the path of a Parquet or CSV file, as rows of three names and a number."""
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        given = _read(Location.of(given))
    try:
        frame = given.to_pandas() if hasattr(given, "to_pandas") else pd.DataFrame(given)
    except (ValueError, TypeError):
        raise SpecError(
            f"random_cov must be a table or the path of one, not a {type(given).__name__}."
        ) from None
    frame = frame.rename(columns=_heading)
    for column in ("grp", "var1", "vcov"):
        if list(frame.columns).count(column) != 1:
            raise SpecError(
                f"random_cov needs one column {column!r}; its columns are {listing(frame.columns)}."
            )
    frame = frame.reindex(columns=COLUMNS) if "var2" not in frame else frame[COLUMNS]
    rows = [(*map(_name, names), _number(value, names)) for *names, value in frame.itertuples(index=False)]
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object)


def _heading(text: object) -> str:
    name = str(text).strip().lower()
    return "grp" if name == "group" else name


def _name(value: object) -> str:
    return "" if pd.isna(value) or str(value).strip() in _BLANK else str(value).strip()


def _number(value: Any, names: Sequence[object]) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise SpecError(
        f"random_cov has vcov {value!r} for {names[0]}, which is not a number. Write it as in 1234.5."
    )


def _read(location: Location) -> pd.DataFrame:
    content = location.read(most_bytes=1 << 24)
    try:
        if content.startswith(b"PAR1"):
            return pd.read_parquet(io.BytesIO(content))
        return _read_csv(_decoded(content))
    except (ValueError, OSError, csv.Error) as error:
        raise DataError(f"Cannot read {location} as a Parquet or CSV table of covariances: {error}") from None


def _decoded(content: bytes) -> str:
    if content.startswith(b"PK"):
        raise ValueError("it is a workbook. Save the sheet as CSV.")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # names must match the model's, so a wrong guess cannot pass unnoticed
        return content.decode("cp1252")


def _read_csv(text: str) -> pd.DataFrame:
    """The header is the first line that names vcov, and shows the separator."""
    lines = text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a").splitlines()
    for start, separator in ((i, s) for i in range(len(lines)) for s in ",;\t| "):
        header, *rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
        if not {"grp", "vcov"} <= set(names := [_heading(cell) for cell in header]):
            continue
        rows = [row for row in rows if any(cell.strip() for cell in row) and not row[0].startswith("#")]
        if rows and all(len(row) == len(names) + 1 and row[0].isdigit() for row in rows):
            rows = [row[1:] for row in rows]  # R's write.table gives row names no heading
        for row in rows:
            if any(cell.strip() for cell in row[len(names) :]) or len(row) <= names.index("vcov"):
                raise ValueError(f"the line {separator.join(row)!r} does not have a value for each heading.")
        frame = pd.DataFrame([(row + [""] * len(names))[: len(names)] for row in rows], columns=names)
        values = [cell.strip() for cell in frame.iloc[:, names.index("vcov")]]
        # Where a comma is not the separator it is a decimal mark, unless points show that it groups
        # thousands.
        has_decimal_comma = separator != "," or any(
            re.fullmatch(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))", v) for v in values
        )
        if has_decimal_comma and not any("." in value for value in values):
            frame.iloc[:, names.index("vcov")] = [value.replace(",", ".") for value in values]
        return frame
    raise ValueError("no line has the headings grp (or group), var1, var2 and vcov.")


def _plain(effect: str) -> str:
    """R writes `(Intercept)` and `gb` where talglm writes `Intercept` and `g[T.b]`."""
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


def matrices_of(table: pd.DataFrame, groups: Sequence[Group]) -> tuple[tuple[Array, ...], float | None]:
    """Each grouping's covariance matrix, and the residual variance if the table has one."""
    by_name = {
        name: g
        for g, group in enumerate(groups)
        for name in (":".join(group.name.split(":")[::-1]), group.name)
    }
    matrices = [np.full((len(group.correlation_sets),) * 2, np.nan) for group in groups]
    residual = None
    for name, first, second, value in table.itertuples(index=False):
        if name.lower() == "residual" and name not in by_name:
            if (residual := value) <= 0:
                raise SpecError(f"random_cov gives a residual variance of {value}, which is not positive.")
            continue
        g = by_name.get(name, by_name.get(re.sub(r"\.\d+$", "", name)))  # lme4 numbers a group's later terms
        if g is None:
            raise SpecError(
                f"random_cov names the group {name!r}, which is not in the formula. "
                f"{suggestion(name, by_name)}"
            )
        i, j = (_position(groups[g], effect) for effect in (first, second or first))
        if matrices[g][i, j] != value and not np.isnan(matrices[g][i, j]):
            raise SpecError(
                f"random_cov gives two different values for {name}: {first} {second}".strip() + "."
            )
        if value and groups[g].correlation_sets[i] != groups[g].correlation_sets[j]:
            raise SpecError(
                f"random_cov correlates {first} and {second} of {name}, but the formula does not."
            )
        matrices[g][i, j] = matrices[g][j, i] = value
    return tuple(map(_checked, groups, matrices)), residual


def _position(group: Group, effect: str) -> int:
    for known, wanted in (
        (group.effects, effect),
        ([_plain(name) for name in group.effects], _plain(effect)),
    ):
        if wanted in known:
            return known.index(wanted)
    raise SpecError(
        f"random_cov names {effect!r}, which is no effect of {group.name}. "
        f"{suggestion(effect, group.effects)}"
    )


def _checked(group: Group, matrix: Array) -> Array:
    for effect, variance in zip(group.effects, np.diag(matrix), strict=True):
        if np.isnan(variance):
            raise SpecError(
                f"random_cov has no variance for {effect} of {group.name}. Give them all, or none."
            )
    matrix = np.nan_to_num(matrix)
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    if np.linalg.eigvalsh(matrix / scale / scale[:, None]).min() < -1e-4:  # allows for printed digits
        raise SpecError(
            f"The covariance that random_cov gives for {group.name} is not positive semi-definite."
        )
    return matrix


def as_table(groups: Sequence[Group], matrices: Sequence[Array], residual: float | None) -> pd.DataFrame:
    rows: list[tuple[str, str | None, str | None, float]] = []
    for group, matrix in zip(groups, matrices, strict=True):
        effects = group.effects
        rows += [(group.name, effect, None, matrix[i, i]) for i, effect in enumerate(effects)]
        pairs = zip(*np.triu_indices(len(effects), 1), strict=True)
        rows += [
            (group.name, effects[i], effects[j], matrix[i, j])
            for i, j in pairs
            if group.correlation_sets[i] == group.correlation_sets[j]
        ]
    return pd.DataFrame(rows + ([("Residual", None, None, residual)] if residual else []), columns=COLUMNS)


def variances_for(encoding: Encoding, family: Family, given: pd.DataFrame | None) -> Variances | None:
    """Where a fit's variances start: those given, or none yet."""
    if not encoding.random_groups:
        return None
    if given is None:
        for group in (group for group in encoding.groups if len(group.levels) < 2):
            raise FitError(
                f"{group.name} has a single level, so its variance cannot be estimated. Drop its random "
                "effects."
            )
        return Variances((), 1.0, is_estimated=True, is_dispersion_estimated=family.has_dispersion)
    matrices, residual = matrices_of(given, encoding.groups)
    if residual not in (None, 1) and not family.has_dispersion:
        raise SpecError(
            f"random_cov has a Residual row, but the {family.name} family has no residual variance."
        )
    return Variances(matrices, residual or 1.0, False, family.has_dispersion and residual is None)

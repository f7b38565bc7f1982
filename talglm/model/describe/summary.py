"""What a summary says, and its form as plain text."""

import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd
from rich.cells import cell_len

from talglm.errors import printable
from talglm.families.binomial import Binomial
from talglm.families.classes import Ordinal
from talglm.formats.varcorr import as_table
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import (
    coefficient_table,
    degrees_of_freedom,
    smooth_table,
)
from talglm.model.describe.fit_notes import (
    notes,
)

_WIDTH = 80
_ERRORS = {
    "classical": "classical (expected information)",
    "observed": "observed information",
    "none": "none",
}


class Summary(str):
    """Text that shows as itself at a prompt, and as HTML in a notebook."""

    _html: Callable[[], str]

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html()


def title(record: Record) -> str:
    family = record.family
    own = [
        f"{name} {value:.5g}"
        for name in ("power", "theta", "shape")
        if (value := getattr(family, name, None)) is not None
    ]
    return ", ".join(
        [
            f"{family.name.capitalize()} {'mixed ' * bool(record.effect_covariances)}model",
            f"{family.link} link",
            *own,
        ]
    )


def criteria(record: Record) -> tuple[float, float]:
    """AIC and BIC."""
    s = record.statistics
    return 2 * (s.degrees - s.loglik), float(np.log(s.n_obs) * s.degrees - 2 * s.loglik)


def settings(record: Record) -> dict[str, str]:
    method, spec = record.method, record.encoding.spec
    formula = spec.formula.text if len(spec.formula.text) <= 400 else spec.formula.text[:397] + "..."
    errors = (
        f"robust over {method.n_clusters:,} clusters"
        + ", the fewer of two ways" * (len(spec.clusterings) > 1)
        if method.n_clusters
        else f"robust ({method.covariance})"
    )
    passes = sum(read.is_pass for read in record.history)
    absorbed = [f"{group.name} ({len(group.levels):,} levels)" for group in record.encoding.absorbed_groups]
    return {
        "Formula": " ".join(formula.split()),
        **_response(record),
        **_bases(record),
        **({"Absorbed": ", ".join(absorbed)} if absorbed else {}),
        **{role.replace("_", " ").capitalize(): str(expression) for role, expression in spec.roles.items()},
        **({"Penalty": method.penalty} if method.penalty else {}),
        "Solver": f"{method.solver}, {passes} pass{'es' * (passes != 1)}, "
        + ("NOT CONVERGED" if method.trouble else "converged" if method.is_exact else "approximate"),
        "Std. errors": _ERRORS.get(method.covariance, errors),
    }


def _level(levels: Levels, number: int) -> str:
    return f"'{levels.labels[number]}'" if is_text(levels.values.type) else levels.labels[number]


def _response(record: Record) -> dict[str, str]:
    """What the signs of the coefficients refer to."""
    classes, response = record.encoding.classes, record.encoding.spec.formula.response
    assert response
    if response.expression.call and response.expression.function == "cbind":
        return {"Successes": str(response.expression.part(response.expression.call.operands[0]))}
    if isinstance(record.family, Binomial):
        success = f"{_level(classes, 1)}, against {_level(classes, 0)}" if classes else "1, or true"
        return {"Success": f"{response.expression} = {success}"}
    if not classes:
        return {}
    if isinstance(record.family, Ordinal):
        return {"Classes": " < ".join(classes.labels)}
    return {"Base class": f"{response.expression} = {_level(classes, 0)}"}


def _bases(record: Record) -> dict[str, str]:
    encoding = record.encoding
    runs = (*encoding.runs, *(run for group in encoding.groups for run in group.runs))
    bases = dict.fromkeys(
        f"{coding.variable.expression} = {_level(coding.levels, number)}"
        for run in runs
        for coding in run.codings
        for number in coding.left_out
    )
    return {"Base levels": ", ".join(bases)} if bases else {}


def figures(record: Record) -> dict[str, str]:
    s, (aic, bic) = record.statistics, criteria(record)
    values = {
        "Rows": s.n_obs, "Residual df": s.df_resid, "Deviance": s.deviance, "Null deviance": s.null_deviance,
        "Log-likelihood": s.loglik, "Dispersion": s.dispersion, "AIC": aic, "BIC": bic,
    }  # fmt: skip
    return {name: _figure(value) for name, value in values.items() if np.isfinite(value)}


def _figure(value: float) -> str:
    return (
        f"{value:,}"
        if isinstance(value, int)
        else f"{value:,.1f}"
        if 1e4 <= abs(value) < 1e15
        else f"{value:,.6g}"
    )


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    return f"{value:.4g}" if value == 0 or 1e-3 <= abs(value) < 9999 else f"{value:.2e}"


def _p_value(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.0e}" if p < 1e-3 else "-" if np.isnan(p) else f"{p:.3f}"


def formatted_smooths(record: Record) -> pd.DataFrame:
    table = smooth_table(record)
    text = table.map(lambda value: f"{value:.2f}" if abs(value) < 1000 else _number(value))
    names = {"ref_df": "ref df", "statistic": "F" if record.family.has_dispersion else "chi-squared"}
    return text.assign(p=table["p"].map(_p_value)).rename(columns=names)


def formatted_table(record: Record, level: float, *, exponentiate: bool) -> pd.DataFrame:
    """Without the coefficients of smooths, which mean nothing one by one."""
    table = coefficient_table(record, level, exponentiate=exponentiate)
    text = table.map(_number)
    for column in ("estimate", "lower", "upper") if exponentiate else ():  # four digits would show only "1"
        text[column] = [f"{v:.6f}" if 0 < abs(v - 1) < 0.005 else _number(v) for v in table[column]]
    text.iloc[:, 2] = [f"{value:.2f}" if abs(value) < 1000 else _number(value) for value in table.iloc[:, 2]]
    text["p"] = table["p"].map(_p_value)
    if record.sensitivities:
        degrees = degrees_of_freedom(record, record.coordinates.to_user)
        text.insert(2, "df", ["-" if np.isnan(df) else f"{df:.{int(df < 100)}f}" for df in degrees])
    text.loc[np.isnan(record.coefficients), "estimate"] = "aliased"
    ends = {"lower": f"{50 * (1 - level):.4g}%", "upper": f"{50 * (1 + level):.4g}%"}
    text = text.rename(columns=ends | ({"estimate": "ratio"} if exponentiate else {}))
    text = text.drop(text.index[[j for smooth in record.coordinates.smooths for j in smooth.columns]])
    return text.iloc[:, :1] if record.method.covariance == "none" else text


def random_cov(record: Record) -> pd.DataFrame:
    residual = (
        record.statistics.dispersion if record.effect_covariances and record.family.has_dispersion else None
    )
    return as_table(record.encoding.random_groups, record.effect_covariances, residual)


def formatted_random(record: Record) -> pd.DataFrame:
    table = random_cov(record)
    levels = {group.name: f"{len(group.levels):,}" for group in record.encoding.random_groups}
    variances = {(row.grp, row.var1): row.vcov for row in table.itertuples() if pd.isna(row.var2)}
    rows = {}
    for group, first, second, value in table.itertuples(index=False):
        if pd.isna(second):
            rows[group if pd.isna(first) else f"{first} | {group}"] = [
                levels.get(group, ""),
                _number(value),
                _number(value**0.5),
                "",
            ]
        else:
            scale = (variances[group, first] * variances[group, second]) ** 0.5
            rows[f"{first}, {second} | {group}"] = [
                "",
                _number(value),
                "",
                f"{value / scale:.3f}" if scale else "-",
            ]
    return pd.DataFrame.from_dict(rows, "index", columns=["levels", "(co)variance", "sd", "correlation"])


def _lines(table: pd.DataFrame, heading: str = "") -> list[str]:
    """A name too long for its column stands on a line of its own, so that nothing is cut."""
    widths = [max([len(column), *map(len, table[column])]) for column in table.columns]
    names = [heading, *map(printable, table.index)]
    room = _WIDTH - sum(widths) - len(widths)
    longest = max(map(cell_len, names))  # in a terminal's cells, of which a character takes none, one or two
    gap = " " * (2 if longest <= room - len(widths) else 1)
    room = min(room, longest)
    lines = []
    for name, cells in zip(names, [table.columns, *table.to_numpy()], strict=True):
        if cell_len(name) > room:
            lines.append(name)
            name = ""
        row = "".join(gap + cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        lines.append((name + " " * (room - cell_len(name)) + row).rstrip())
    return lines


def _wrapped(text: str, first: str = "") -> list[str]:
    # textwrap counts characters, so a wide one is padded with a NUL, which printable text never holds.
    padded = "".join(character.ljust(cell_len(character), "\0") for character in printable(text))
    lines = textwrap.wrap(
        padded, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )
    return [line.replace("\0", "") for line in lines]


def as_text(record: Record, level: float, *, exponentiate: bool) -> str:
    cells = [f"{name:<15}{value:>22}" for name, value in figures(record).items()]
    sections = [
        [
            title(record),
            *(line for name, value in settings(record).items() for line in _wrapped(value, f"{name:<15}")),
        ],
        ["    ".join(cells[i : i + 2]) for i in range(0, len(cells), 2)],
        _lines(formatted_table(record, level, exponentiate=exponentiate)),
        _lines(formatted_smooths(record), "Smooths") if record.encoding.smooths else [],
        _lines(formatted_random(record), "Random effects") if record.effect_covariances else [],
        [line for note in notes(record) for line in _wrapped(note, "* ")],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)

"""What a summary says, and its form as plain text."""

import textwrap
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from rich.cells import cell_len

from talglm._types import Array
from talglm.errors import listing, printable
from talglm.families.binomial import Binomial
from talglm.families.classes import Ordinal
from talglm.formats.varcorr import as_table
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.values import is_text
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import (
    coefficient_table,
    degrees_of_freedom,
    least_degrees,
    smooth_table,
    uses_t,
)
from talglm.model.describe.suspicious_fits import doubts
from talglm.optimize.hyperparameters.theta import POISSON_LIMIT

_WIDTH = 80
_ERRORS = {
    "classical": "classical (expected information)",
    "observed": "observed information",
    "none": "none",
}
_APPROXIMATE = (
    "The estimates are approximate: they come from a sample of the rows. "
    "Their standard errors include the sampling variance."
)
_NO_ERRORS = (
    "No standard errors are given under an L1 penalty: it selects and shrinks, so the estimates are neither "
    "normal nor centred on the truth."
)
_POSTERIOR_ERRORS = (
    "The standard errors are posterior standard deviations, with the penalty as a Gaussian prior."
)
_SMOOTHS = "REML chose how smooth each curve is. The standard errors are posterior ones, given that choice."
_POISSON = "The counts are not overdispersed: theta has no finite estimate, and this is the Poisson fit."


class Summary(str):
    """Text that shows as itself at a prompt, and as HTML in a notebook."""

    _html: Callable[[], str]

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html()


def dropped_rows(count: int, missing: Mapping[str, int]) -> str:
    by_column = listing((f"{name}: {rows:,}" for name, rows in missing.items()), 20)
    return f"Dropped {count:,} row{'s' * (count != 1)} with missing values ({by_column})."


def uninformative_rows(record: Record) -> str:
    """Empty if none were dropped."""
    if not (absorption := record.encoding.absorption):
        return ""
    counts = {
        "alone in a level": absorption.singletons,
        "in levels that are fitted perfectly": absorption.perfect,
    }
    said = [f"{count:,} row{'s' * (count != 1)} {why}" for why, count in counts.items() if count]
    return f"Dropped {', and '.join(said)}." if said else ""


def separated_coefficients(record: Record) -> str:
    names = listing(np.array(record.coordinates.names)[record.separated], 20)
    return (
        f"No finite estimate for {names}: some rows are fitted perfectly (separation). The values shown for "
        "these are only large, and the others are at their limits. Merge the levels, or add a penalty."
    )


def separated_rows(record: Record) -> str:
    dilution = " They count as rows, and so lower the dispersion." * record.family.has_dispersion
    return (
        f"The absorbed effects help to fit about {record.statistics.separated_rows:,} rows perfectly "
        f"(separation), so some effects have no finite estimate.{dilution}"
    )


def not_converged(record: Record) -> str:
    return f"The fit has not converged: {record.method.trouble}."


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


def notes(record: Record) -> list[str]:
    method, is_aliased = record.method, np.isnan(record.coefficients)
    is_aliased[[j for smooth in record.coordinates.smooths for j in smooth.columns]] = False
    aliased = np.array(record.coordinates.names)[is_aliased]
    zero = [
        f"{effect} of {group.name}"
        for group, covariance in zip(record.encoding.random_groups, record.effect_covariances, strict=True)
        for effect, variance in zip(group.effects, np.diag(covariance), strict=True)
        if variance == 0
    ]
    singular = [
        group.name
        for group, covariance in zip(record.encoding.random_groups, record.effect_covariances, strict=True)
        if _is_singular(covariance)
    ]
    explaining = "the absorbed groups and " * bool(record.encoding.absorption) + "earlier columns"
    said = [
        (method.trouble, not_converged(record)),
        (not method.is_exact, _APPROXIMATE),
        (record.statistics.n_dropped, dropped_rows(record.statistics.n_dropped, record.missing)),
        (uninformative := uninformative_rows(record), uninformative),
        (len(aliased), f"Aliased, as combinations of {explaining}: {listing(aliased, 20)}."),
        (record.separated.any(), separated_coefficients(record)),
        (record.statistics.separated_rows, separated_rows(record)),
        (method.penalty, _NO_ERRORS if method.covariance == "none" else _POSTERIOR_ERRORS),
        (record.smooths, _SMOOTHS),
        (overlapping := _overlapping_smooths(record), overlapping),
        (len(zero), f"The variance is zero for {listing(zero)}: those effects add nothing."),
        (
            singular,
            f"The covariance of {listing(singular)} is singular: fewer random effects would fit as well.",
        ),
        (record.sensitivities, "The t tests have Satterthwaite's degrees of freedom, shown as df."),
        (method.n_clusters and uses_t(record), _clustered_degrees(record)),
        (method.is_theta_estimated and getattr(record.family, "theta", 0) >= 0.99 * POISSON_LIMIT, _POISSON),
    ]
    return [*(text for applies, text in said if applies), *doubts(record)]


def _overlapping_smooths(record: Record) -> str:
    """Return a note on the smooths that have an aliased column, or no text if none has."""
    smooths = record.coordinates.smooths
    names = [smooth.name for smooth in smooths if np.isnan(record.coefficients[smooth.columns]).any()]
    if not names:
        return ""
    return (
        f"Other terms already have the straight line or the constant of {listing(names, 20)}. That part is "
        "aliased, so the edf and the test are only of what the smooth adds to it."
    )


def _clustered_degrees(record: Record) -> str:
    return f"The t tests have df = {least_degrees(record):,.0f}, one less than the count of clusters."


def _is_singular(covariance: Array) -> bool:
    """Whether the effects that vary at all are perfectly correlated, in some combination."""
    size = np.sqrt(np.diag(covariance))
    correlation = covariance[np.ix_(size > 0, size > 0)] / np.outer(size[size > 0], size[size > 0])
    return bool(np.linalg.matrix_rank(correlation, rtol=1e-12) < len(correlation)) if size.any() else False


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

"""The functions of the expression language, and the arguments that each takes. The names are R's."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from talglm import limits
from talglm.errors import correction, listing
from talglm.formula.expressions.constants import ArgumentError, constant, is_number, listed
from talglm.formula.expressions.parsing import function_of
from talglm.formula.expressions.spellings import FOREIGN_FUNCTIONS, FOREIGN_OPTIONS, SYNONYMS

BASES = frozenset({"poly", "bs", "ns", "s"})
"""Each gives several columns, and so can only be a whole variable of a term."""
DATE_PARTS = ("year", "quarter", "month", "day", "weekday", "hour", "minute")
"""These learn only the time zone, which a file may lose."""


class Option(NamedTuple):
    default: Any  # ... if it must be given
    accepts: Callable[[Any], bool]
    wanted: str


def _whole(default: Any, low: int, high: int) -> Option:
    return Option(
        default,
        lambda v: is_number(v) and low <= v <= high and v == int(v),
        f"a whole number from {low} to {high:,}",
    )


def _flag(default: bool) -> Option:
    return Option(default, lambda value: isinstance(value, bool), "TRUE or FALSE")


def _are_finite(values: Any) -> bool:
    return all(is_number(value) and math.isfinite(value) for value in listed(values))


def _rise(values: Any) -> bool:
    return all(map(is_number, listed(values))) and all(
        float(a) < float(b) for a, b in pairwise(listed(values))
    )


def _are_alike(values: Any) -> bool:
    kinds = {float if type(value) is int and abs(value) < 2**63 else type(value) for value in listed(values)}
    return kinds in ({str}, {float}, {bool})


def _are_breaks(value: Any) -> bool:
    if isinstance(value, list) and len(value) > 1:
        return _rise(value) and len(value) <= limits.FACTOR_LEVELS
    return _whole(..., 2, limits.FACTOR_LEVELS).accepts(value)


_LABELS = Option(None, _are_alike, "a list of names, such as c('low', 'high')")
_DF, _INTERCEPT = _whole(None, 1, limits.BASIS_COLUMNS), _flag(False)
_KNOTS = Option(
    None,
    lambda values: _are_finite(values) and len(listed(values)) <= limits.BASIS_COLUMNS,
    f"a list of at most {limits.BASIS_COLUMNS} numbers",
)
_BOUNDARY = Option(
    None, lambda v: _are_finite(v) and _rise(v) and len(listed(v)) == 2, "two increasing numbers"
)


@dataclass(frozen=True)
class Signature:
    operands: tuple[str, ...] = ("x",)  # expressions; a last "..." takes any more
    options: Mapping[str, Option] = field(default_factory=dict)  # constants
    unnamed: int = 1  # how many options may be given by position; tools disagree on the order of the others


_OF_ONE = (
    "I log1p log2 log10 exp expm1 sqrt square abs sign floor ceiling trunc sin cos tan tanh "
    "is.na center days as.numeric"
)
SIGNATURES = {
    **dict.fromkeys([*_OF_ONE.split(), *DATE_PARTS], Signature()),
    "log": Signature(
        options={"base": Option(None, lambda v: is_number(v) and 0 < v != 1, "above 0, and not 1")}
    ),
    "round": Signature(options={"digits": _whole(0, -300, 300)}),
    "power": Signature(("x", "y")),
    "clip": Signature(("x", "low", "high")),
    "pmin": Signature(("x", "y", "...")),
    "pmax": Signature(("x", "y", "...")),
    "ifelse": Signature(("test", "yes", "no")),
    "fillna": Signature(("x", "value")),
    "hash": Signature(("key", "...")),
    "cbind": Signature(("successes", "failures")),
    "factor": Signature(
        options={
            "levels": Option(
                ...,
                lambda v: _are_alike(v) and len(set(listed(v))) == len(listed(v)),
                "a list of distinct values",
            ),
            "labels": _LABELS,
            "ordered": _flag(False),  # the order is kept anyway, and so are treatment contrasts
        },
        unnamed=2,
    ),
    "cut": Signature(
        options={
            "breaks": Option(..., _are_breaks, "two or more increasing numbers, or a number of bands"),
            "labels": _LABELS._replace(accepts=lambda value: value is not True and _are_alike(value)),
            "include.lowest": _flag(False),
            "right": _flag(True),
            "dig.lab": _whole(3, 1, 17),
        }
    ),
    "lump": Signature(options={"min_rows": _whole(..., 1, 10**15)}),
    "scale": Signature(
        options={
            "center": Option(
                True, lambda v: isinstance(v, int | float) and math.isfinite(v), "a number, TRUE or FALSE"
            ),
            "scale": Option(
                True,
                lambda v: v is False or (isinstance(v, int | float) and 0 < v < math.inf),
                "above 0, TRUE or FALSE",
            ),
        },
        unnamed=2,
    ),
    "poly": Signature(options={"degree": _whole(1, 1, limits.DEGREE), "raw": _flag(False)}),
    "bs": Signature(
        options={
            "df": _DF,
            "knots": _KNOTS,
            "degree": _whole(3, 1, limits.SPLINE_DEGREE),
            "intercept": _INTERCEPT,
            "Boundary.knots": _BOUNDARY,
        },
        unnamed=3,
    ),
    "ns": Signature(
        options={"df": _DF, "knots": _KNOTS, "intercept": _INTERCEPT, "Boundary.knots": _BOUNDARY}, unnamed=2
    ),
    "s": Signature(
        options={
            "k": _whole(10, 3, limits.BASIS_COLUMNS),
            "bs": Option(
                "cr",
                lambda value: value == "cr",
                "'cr', the cubic regression spline. For 're', write (1 | g)",
            ),
        },
        unnamed=0,
    ),
}


class Call(NamedTuple):
    name: str
    operands: list[ast.expr]
    options: dict[str, Any]

    @property
    def learns(self) -> bool:
        """Whether its value in one row depends on the other rows of the fit."""
        match self.name, self.options:
            case "cut", {"breaks": breaks}:
                return not isinstance(breaks, list)
            case "poly", {"raw": raw}:
                return not raw
        return self.name in BASES or self.name in ("lump", "scale", "center", *DATE_PARTS)

    @property
    def n_inner_knots(self) -> int:
        """Of bs or ns."""
        if (knots := self.options["knots"]) is not None:
            return len(listed(knots))
        return 0 if self.options["df"] is None else int(self.options["df"] - self._columns_without_knots)

    @property
    def _columns_without_knots(self) -> int:
        return int(self.options.get("degree", 1) + self.options["intercept"])

    def check(self) -> None:
        """The options against one another."""
        options = self.options
        if self.name in ("bs", "ns") and options["df"] is not None:
            if self.n_inner_knots < 0:
                raise ArgumentError(f"df must be at least {self._columns_without_knots}")
            if options["df"] != (width := self._columns_without_knots + self.n_inner_knots):
                raise ArgumentError(
                    f"these knots give {width} columns, which is not df. Give only one of the two"
                )
        if self.name in ("cut", "factor") and options["labels"] not in (None, False):
            of = options.get("breaks", options.get("levels"))
            count = len(listed(of)) if self.name == "factor" else len(of) - 1 if isinstance(of, list) else of
            if len(listed(options["labels"])) != count:
                raise ArgumentError(f"it needs {count:.0f} labels")


def call_of(node: ast.Call) -> Call:
    """The call with its arguments bound and checked."""
    typed = function_of(node)
    if (name := SYNONYMS.get(typed, typed)) not in SIGNATURES:
        # A method, such as g.isin(...), is known by its last name.
        advice = FOREIGN_FUNCTIONS.get(typed) or FOREIGN_FUNCTIONS.get(typed.rpartition(".")[2])
        raise UnknownFunctionError(typed, advice or correction(typed, SIGNATURES))
    signature = SIGNATURES[name]
    fixed = [operand for operand in signature.operands if operand != "..."]
    positions = [*fixed, *list(signature.options)[: signature.unnamed]]
    given, more = dict(zip(positions, node.args, strict=False)), node.args[len(positions) :]
    if more and "..." not in signature.operands:
        raise ArgumentError(_usage(typed, name))
    for keyword in node.keywords:
        if keyword.arg in given or keyword.arg not in (*fixed, *signature.options):
            raise ArgumentError(FOREIGN_OPTIONS.get((name, str(keyword.arg))) or _usage(typed, name))
        given[str(keyword.arg)] = keyword.value
    options = {key: option.default for key, option in signature.options.items()}
    for key in (key for key in options if key in given):
        options[key], option = constant(given[key]), signature.options[key]
        if not (options[key] is option.default is None or option.accepts(options[key])):
            raise ArgumentError(f"{key} must be {option.wanted}")
    if not given.keys() >= set(fixed) or ... in options.values():
        raise ArgumentError(_usage(typed, name))
    (call := Call(name, [*(given[key] for key in fixed), *more], options)).check()
    return call


class UnknownFunctionError(ValueError):
    """With the name and a hint."""


def _usage(typed: str, name: str) -> str:
    if name == "factor":
        return "write factor(x) as a whole variable of a term, or factor(x, levels=c(...), labels=c(...))"
    if name == "s":
        return "write it as s(x, k=, by=). REML chooses its smoothness"
    signature = SIGNATURES[name]
    options = (key if option.default is ... else f"{key}=" for key, option in signature.options.items())
    hint = ". To compare, write ==" if name in ("I", "ifelse") else ""
    return f"write it as {typed}({listing([*signature.operands, *options])}){hint}"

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
from talglm.formula.expressions.parsing import function_of, literal
from talglm.formula.expressions.spellings import FOREIGN_FUNCTIONS, FOREIGN_OPTIONS, SYNONYMS

TENSORS = frozenset({"te", "ti"})
SMOOTHS = TENSORS | {"s"}
BASES = SMOOTHS | {"poly", "bs", "ns"}
"""Each gives several columns, and so can only be a whole variable of a term."""
DATE_PARTS = ("year", "quarter", "month", "day", "weekday", "hour", "minute")
"""These learn only the time zone, which a file may lose."""
_MOST_MARGINS = 3  # of a tensor
_LARGEST_SP = 1e100  # far beyond any that leaves a bend, and far from overflow


class Option(NamedTuple):
    """An argument that must be written out as a value, and the test of that value."""

    default: Any  # ... if it must be given
    accepts: Callable[[Any], bool]
    wanted: str  # completes the message "df must be ..."


def _whole(default: Any, low: int, high: int) -> Option:
    """Return an option that takes a whole number from `low` to `high`."""
    return Option(
        default,
        lambda value: is_number(value) and low <= value <= high and value == int(value),
        f"a whole number from {low} to {high:,}",
    )


def _flag(default: bool) -> Option:
    return Option(default, lambda value: isinstance(value, bool), "TRUE or FALSE")


def _for_each_margin(option: Option) -> Option:
    """Return a tensor's version of an option, which takes one value or a list of them."""
    return Option(
        option.default,
        lambda values: all(map(option.accepts, listed(values))),
        f"{option.wanted}, or a list with one for each variable",
    )


def _are_finite(values: Any) -> bool:
    return all(is_number(value) and math.isfinite(value) for value in listed(values))


def _are_increasing(values: Any) -> bool:
    values = listed(values)
    return all(map(is_number, values)) and all(float(a) < float(b) for a, b in pairwise(values))


def _are_alike(values: Any) -> bool:
    """Return whether the values are all text, all booleans, or all numbers that an Arrow array can hold."""
    kinds = {float if type(value) is int and abs(value) < 2**63 else type(value) for value in listed(values)}
    return kinds in ({str}, {float}, {bool})


def _are_levels(values: Any) -> bool:
    return _are_alike(values) and len(set(listed(values))) == len(listed(values))


def _are_breaks(value: Any) -> bool:
    """Return whether the value is a list of breaks, or a number of bands."""
    if isinstance(value, list) and len(value) > 1:
        return _are_increasing(value) and len(value) <= limits.FACTOR_LEVELS
    return _whole(..., 2, limits.FACTOR_LEVELS).accepts(value)


def _are_knots(values: Any) -> bool:
    return _are_finite(values) and len(listed(values)) <= limits.BASIS_COLUMNS


def _is_boundary(values: Any) -> bool:
    return _are_finite(values) and _are_increasing(values) and len(listed(values)) == 2


def _is_base(value: Any) -> bool:
    return is_number(value) and value > 0 and value != 1


def _is_center(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)  # a boolean is an int


def _is_scale(value: Any) -> bool:
    return value is False or (isinstance(value, int | float) and 0 < value < math.inf)


_LABELS = Option(None, _are_alike, "a list of names, such as c('low', 'high')")
_DF = _whole(None, 1, limits.BASIS_COLUMNS)
_INTERCEPT = _flag(False)
_KNOTS = Option(None, _are_knots, f"a list of at most {limits.BASIS_COLUMNS} numbers")
_BOUNDARY = Option(None, _is_boundary, "two increasing numbers")
_SMOOTH_OPTIONS = {
    "k": _whole(10, 3, limits.BASIS_COLUMNS),
    "bs": Option("cr", lambda value: value == "cr", "'cr', the cubic regression spline"),
    "sp": Option(
        None, lambda value: is_number(value) and abs(value) < _LARGEST_SP, f"a number below {_LARGEST_SP:g}"
    ),
    "fx": _flag(False),
}
_TENSOR_OPTIONS = {
    name: _for_each_margin(option)
    for name, option in (_SMOOTH_OPTIONS | {"k": _whole(5, 3, limits.BASIS_COLUMNS)}).items()
}


@dataclass(frozen=True)
class Signature:
    """The arguments of one function: its operands, which vary by row, and then its options."""

    operands: tuple[str, ...] = ("x",)  # expressions; a last "..." takes any more
    options: Mapping[str, Option] = field(default_factory=dict)  # constants
    unnamed: int = 1  # how many options may be given by position; tools disagree on the order of the others


_OF_ONE = (
    "I log1p log2 log10 exp expm1 sqrt square abs sign floor ceiling trunc sin cos tan tanh "
    "is.na center days as.numeric"
)
SIGNATURES = {
    **dict.fromkeys([*_OF_ONE.split(), *DATE_PARTS], Signature()),
    "log": Signature(options={"base": Option(None, _is_base, "above 0, and not 1")}),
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
            "levels": Option(..., _are_levels, "a list of distinct values"),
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
            "center": Option(True, _is_center, "a number, TRUE or FALSE"),
            "scale": Option(True, _is_scale, "above 0, TRUE or FALSE"),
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
    "s": Signature(options=_SMOOTH_OPTIONS, unnamed=0),
    **dict.fromkeys(sorted(TENSORS), Signature(("x", "z", "..."), _TENSOR_OPTIONS, unnamed=0)),
}


class Call(NamedTuple):
    """A call with its arguments bound. `options` has every option of the function, given or not."""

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
        """The number of knots that a `bs` or `ns` has inside its boundary: as listed, or as `df` implies."""
        if self.options["knots"] is not None:
            return len(listed(self.options["knots"]))
        if self.options["df"] is None:
            return 0
        return int(self.options["df"] - self._columns_without_knots)

    def by_margin(self, option: str) -> list[Any]:
        """Return a smooth's option with a value for each of its variables."""
        values = listed(self.options[option])
        return values * len(self.operands) if len(values) == 1 else values

    @property
    def smoothness(self) -> list[float]:
        """A smooth's λ for each variable: as `sp` gives it, zero for `fx`, and NaN if it is to be chosen.

        As in mgcv, a negative `sp` asks for the choice.
        """
        if self.options["sp"] is None:
            return [0.0 if is_fixed else math.nan for is_fixed in self.by_margin("fx")]
        return [float(sp) if sp >= 0 else math.nan for sp in self.by_margin("sp")]

    @property
    def _columns_without_knots(self) -> int:
        return int(self.options.get("degree", 1) + self.options["intercept"])

    @property
    def _n_levels(self) -> float:
        """The number of levels that a `factor` or a `cut` has."""
        if self.name == "factor":
            return len(listed(self.options["levels"]))
        breaks = self.options["breaks"]
        return len(breaks) - 1 if isinstance(breaks, list) else float(breaks)

    def check(self) -> None:
        """Refuse options that contradict one another."""
        options = self.options
        if self.name in SMOOTHS:
            self._check_smooth()
        if self.name in ("bs", "ns") and options["df"] is not None:
            if self.n_inner_knots < 0:
                raise ArgumentError(f"df must be at least {self._columns_without_knots}")
            width = self._columns_without_knots + self.n_inner_knots
            if options["df"] != width:
                raise ArgumentError(
                    f"these knots give {width} columns, which is not df. Give only one of the two"
                )
        has_labels = self.name in ("cut", "factor") and options["labels"] not in (None, False)
        if has_labels and len(listed(options["labels"])) != self._n_levels:
            raise ArgumentError(f"it needs {self._n_levels:.0f} labels")

    def _check_smooth(self) -> None:
        """Refuse a smooth whose options do not suit its variables, or one another."""
        n_margins = len(self.operands)
        n_distinct = len({ast.dump(operand) for operand in self.operands if literal(operand) is None})
        if self.name in TENSORS and not n_margins == n_distinct <= _MOST_MARGINS:
            raise ArgumentError("it takes two or three different variables, and its options by name")
        for option in self.options:
            if len(self.by_margin(option)) != n_margins:
                raise ArgumentError(f"{option} takes one value, or one for each of the {n_margins} variables")
        if self.options["sp"] is not None and any(self.by_margin("fx")):
            raise ArgumentError(
                "give only one of sp and fx. An sp of 0 is no penalty, and -1 lets REML choose"
            )
        if math.prod(self.by_margin("k")) > limits.COEFFICIENTS:
            raise ArgumentError(f"it has more than {limits.COEFFICIENTS:,} columns. Use a lower k")


class UnknownFunctionError(ValueError):
    """The language has no such function. The error's arguments are the name, and a hint."""


def call_of(node: ast.Call) -> Call:
    """Bind a call's arguments to its function's signature, and check them."""
    typed = function_of(node)
    name = SYNONYMS.get(typed, typed)
    if name not in SIGNATURES:
        # A method, such as g.isin(...), is known by its last name.
        advice = FOREIGN_FUNCTIONS.get(typed) or FOREIGN_FUNCTIONS.get(typed.rpartition(".")[2])
        raise UnknownFunctionError(typed, advice or correction(typed, SIGNATURES))
    signature = SIGNATURES[name]
    required = [operand for operand in signature.operands if operand != "..."]
    positions = [*required, *list(signature.options)[: signature.unnamed]]
    given = dict(zip(positions, node.args, strict=False))
    further = node.args[len(positions) :]
    if further and "..." not in signature.operands:
        raise ArgumentError(_usage(typed, name))
    for keyword in node.keywords:
        if keyword.arg in given or keyword.arg not in (*required, *signature.options):
            raise ArgumentError(FOREIGN_OPTIONS.get((name, str(keyword.arg))) or _usage(typed, name))
        given[str(keyword.arg)] = keyword.value
    options = {key: _option_value(key, option, given.get(key)) for key, option in signature.options.items()}
    if not given.keys() >= set(required) or ... in options.values():
        raise ArgumentError(_usage(typed, name))
    call = Call(name, [*(given[key] for key in required), *further], options)
    call.check()
    return call


def _option_value(key: str, option: Option, node: ast.expr | None) -> Any:
    """Return an option's checked value, or its default if it was not given."""
    if node is None:
        return option.default
    value = constant(node)
    repeats_default = value is None and option.default is None
    if not (repeats_default or option.accepts(value)):
        raise ArgumentError(f"{key} must be {option.wanted}")
    return value


def _usage(typed: str, name: str) -> str:
    """Return the advice on how to call the function `name`, which the user spelt as `typed`."""
    if name == "factor":
        return "write factor(x) as a whole variable of a term, or factor(x, levels=c(...), labels=c(...))"
    if name == "s":
        return "write it as s(x, k=, by=, sp=, fx=)"
    if name in TENSORS:
        return (
            f"write it as {name}(x, z, k=, by=, sp=, fx=), with two or three variables. For one, write s(x)"
        )
    signature = SIGNATURES[name]
    options = (key if option.default is ... else f"{key}=" for key, option in signature.options.items())
    hint = ". To compare, write ==" if name in ("I", "ifelse") else ""
    return f"write it as {typed}({listing([*signature.operands, *options])}){hint}"

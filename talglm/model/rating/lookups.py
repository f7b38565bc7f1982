"""What an expression needs to know of a row, if a table can look its value up.

A *key* is what a rating engine looks up. It is a column wherever that is possible:

    expression                          key         lookup
    C(g)                                g           Among its levels
    lump(make, 500)                     make        Named values, and all the others
    cut(age, c(17, 25, 99))             age         Steps
    ifelse(age < 25 & g == 'a', 2, 1)   age and g   Steps, and a Named value
    s(age)                              age         Along a curve
    C(month(day))                       month(day)  Among its levels
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from talglm.formula.coding.groupings import Group
from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.constants import listed
from talglm.formula.expressions.expression import Expression, members_of
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.parsing import literal
from talglm.model.diagnose.marginal_effects.trees import operands_of

_JUST_BELOW_ZERO = -1e-300  # the float next to zero is so small that a spreadsheet reads it as zero
# 2 < x is x > 2.
_TURNED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}


class Edge(NamedTuple):
    """The limit between two bands."""

    limit: float
    goes_up: bool = False  # whether the limit itself is in the upper band

    @property
    def bound(self) -> float:
        """The greatest number in the lower band."""
        if not self.goes_up:
            return self.limit
        return float(np.nextafter(self.limit, -np.inf)) if self.limit else _JUST_BELOW_ZERO


@dataclass(frozen=True)
class Lookup:
    """One use of a key. A plain `Lookup` asks only whether the key is missing."""

    key: Expression

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the key is made of."""
        return self.key.columns


@dataclass(frozen=True)
class Truth(Lookup):
    """A use of the key as a condition."""


@dataclass(frozen=True)
class Among(Lookup):
    """A use that has a value only for these levels."""

    levels: Levels


@dataclass(frozen=True)
class Named(Lookup):
    """A use that tells some values apart, and treats all the others alike."""

    values: Sequence[Any]
    is_factor: bool = False  # the others are then levels too, such as postcodes, and not amounts


@dataclass(frozen=True)
class Steps(Lookup):
    """A use of a number that changes only at these edges."""

    edges: tuple[Edge, ...]
    names: Expression | None = None  # a call of `cut` that has labels for the bands


@dataclass(frozen=True)
class Along(Lookup):
    """A use of a number by a curve. The first and the last knot are the range that it was fitted to."""

    knots: tuple[float, ...]


@dataclass(frozen=True)
class Combination(Lookup):
    """A grouping such as `a:b`, whose levels are only some of the pairs. The key is its name."""

    group: Group

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of all the grouping's variables."""
        return tuple(column for variable in self.group.variables for column in variable.expression.columns)


def key_of(expression: Expression) -> Expression:
    """Return the expression without any I() round it."""
    return key_of(expression.argument) if expression.function == "I" else expression


def _unfilled(expression: Expression) -> Expression:
    """Return the key of some levels. That of `fillna(g, 'none')` is g, whose missing values get a cell."""
    key = key_of(expression)
    is_filled = key.function == "fillna" and not key.arguments[1].columns
    return key_of(key.argument) if is_filled else key


def of_factor(expression: Expression, levels: Levels, *, has_others: bool = False) -> list[Lookup]:
    """Return the lookups of a factor or a grouping. With `has_others`, an unseen level has a value too."""
    steps = of_steps(expression)
    if steps is not None:
        return steps
    key = _unfilled(expression)
    return [Named(key, levels.values.to_pylist(), is_factor=True) if has_others else Among(key, levels)]


def of_condition(expression: Expression) -> list[Lookup]:
    """Return the lookups of an expression that is taken as true or false."""
    steps = of_steps(expression)
    return [Truth(_unfilled(expression))] if steps is None else steps


def of_steps(expression: Expression) -> list[Lookup] | None:
    """Return the lookups that decide the expression's value, or None if it varies in other ways too."""
    tree = expression.tree
    if not expression.columns:
        return []
    if isinstance(tree, ast.Name) or expression.function == "hash":
        return None
    operands = [expression.part(operand) for operand in operands_of(tree)]
    n_conditions = int(expression.function == "ifelse")
    if isinstance(tree, ast.BoolOp) or isinstance(getattr(tree, "op", None), ast.Not):
        n_conditions = len(operands)
    of_operands = [*map(of_condition, operands[:n_conditions]), *map(of_steps, operands[n_conditions:])]
    if None not in of_operands:
        return [lookup for lookups in of_operands for lookup in lookups or ()]
    if isinstance(tree, ast.Compare):
        return _of_comparison(expression, tree) or [Truth(expression)]
    return _of_call(expression)


def _of_call(expression: Expression) -> list[Lookup] | None:
    """Return the lookups of a call that sorts its operand's values into a few kinds, or None for another."""
    call = expression.call
    if call is None:
        return None
    key = key_of(expression.argument)
    learnt = expression.learnt.get(expression.text, {})
    match call.name:
        case "is.na":
            return [Lookup(key)]
        case "lump":
            return [Named(key, learnt["levels"], is_factor=True)]
        case "factor":
            return [Named(key, listed(call.options["levels"]))]
        case "cut":
            breaks = learnt.get("breaks", call.options["breaks"])
            goes_up = [not call.options["right"]] * len(breaks)
            if call.options["include.lowest"]:
                goes_up[0], goes_up[-1] = True, False
            edges = tuple(Edge(float(limit), up) for limit, up in zip(breaks, goes_up, strict=True))
            return [Steps(key, edges, None if call.options["labels"] is None else expression)]
    return None


def _of_comparison(expression: Expression, tree: ast.Compare) -> list[Lookup] | None:
    """Return the lookups of a comparison with constants, or None if it is of another kind."""
    if isinstance(tree.ops[0], ast.In | ast.NotIn):
        lookup = _against(expression.part(tree.left), ast.Eq, [*map(literal, members_of(tree))])
        return [lookup] if lookup else None
    lookups = []
    for operator, (left, right) in zip(tree.ops, pairwise([tree.left, *tree.comparators]), strict=True):
        kind: type = type(operator)
        if literal(right) is None:
            left, right, kind = right, left, _TURNED.get(kind, kind)
        lookup = _against(expression.part(left), kind, [literal(right)])
        if lookup is None:
            return None
        lookups.append(lookup)
    return lookups


def _against(operand: Expression, operator: type, constants: list[Any]) -> Lookup | None:
    """Return the lookup of one comparison, or None unless it is with numbers, or of equality with labels."""
    key = key_of(operand)
    texts = [constant for constant in constants if isinstance(constant, str)]
    if None in constants or not key.columns or any(map(iso_time, texts)):
        return None
    if operator in (ast.Eq, ast.NotEq):
        are_booleans = all(isinstance(constant, bool) for constant in constants)
        return Truth(key) if are_booleans else Named(key, constants)
    if texts:
        return None
    return Steps(key, (Edge(float(constants[0]), goes_up=operator in (ast.Lt, ast.GtE)),))

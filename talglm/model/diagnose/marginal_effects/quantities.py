"""Decides what a table of marginal effects has rows for.

Follow each variable down through the operations that have a derivative. Each path ends at a column or at a
step, which is a part that has none, such as year(day), x > 2 or cut(x, ...). Those ends are the quantities.
One that has levels or is a boolean is switched, and the others are differentiated. Either way it changes
in every term that has it, so that year(day) moves with its square while `day` and `x` stay as they are.
"""

import ast
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pyarrow as pa

from talglm.data.column_types import empty_batch, value_type
from talglm.formula.coding.column_runs import base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.parsing import unparse
from talglm.formula.expressions.signatures import DATE_PARTS
from talglm.formula.expressions.values import as_numbers
from talglm.formula.notation.terms import Term
from talglm.formula.notation.variables import Variable
from talglm.model.diagnose.marginal_effects.trees import (
    columns_of,
    function_name,
    is_boolean,
    is_function_of,
    operands_of,
    parts_of,
    standardised,
    with_part_as_column,
)

STEP_FUNCTIONS = frozenset(
    {"floor", "ceiling", "round", "trunc", "sign", "hash", "is.na", "cut", "lump", "factor", *DATE_PARTS}
)
_FALSE_AND_TRUE = Levels(pa.array([False, True]))
_MOST_CONDITIONS = 8  # of an indicator. All their combinations are tried


@dataclass(frozen=True)
class Quantity:
    """A column, step or factor that can be changed in every row, and so has marginal effects."""

    name: str
    expression: Expression
    levels: Levels | None = None  # None if it is differentiated
    base: int = 0  # the level from which the others are measured
    names_levels: bool = False  # a boolean or an indicator has one row, under its own name
    is_fixed: bool = True  # False if only random effects depend on it
    has_own_term: bool = False
    # The numeric variables that are computed from it, each with its expression or its curve's argument.
    moving: Mapping[Variable, Expression] = field(default_factory=dict, compare=False)

    @property
    def column(self) -> str:
        """The column that holds its changed values: its own, or one that is added to the rows."""
        return self.expression.column or f"({self.expression.text})"

    @property
    def labels(self) -> list[str]:
        """The names of its rows in the table."""
        if self.levels is None or not self.names_levels:
            return [self.name]
        others = [text for number, text in enumerate(self.levels.labels) if number != self.base]
        return [f"{self.name}[T.{text}]" for text in others]


def is_step(node: ast.expr, empty: pa.RecordBatch) -> bool:
    """Return whether the node's own operation has no derivative. `empty` has the columns' types."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.BinOp(op=ast.FloorDiv()):
            return True
        case ast.BinOp(op=ast.Mod()):  # the remainder of a whole number, such as id % 2, is a label
            return all(_is_whole(end, empty) for end in _path_ends(node.left, empty))
    return function_name(node) in STEP_FUNCTIONS


def _is_whole(end: ast.expr, empty: pa.RecordBatch) -> bool:
    """Return whether the end of a path is a step or a column of integers."""
    if not isinstance(end, ast.Name):
        return is_step(end, empty)
    return bool(pa.types.is_integer(value_type(evaluate(Expression(unparse(end)), empty).type)))


def _path_ends(root: ast.expr, empty: pa.RecordBatch) -> Iterator[ast.expr]:
    """Yield the columns and steps at which the paths end, breadth first. days(t) stands for the column t."""
    nodes = [root]
    for node in nodes:
        if not columns_of(node):
            continue
        if isinstance(node, ast.Name) or function_name(node) == "days" or is_step(node, empty):
            yield node
        else:
            nodes.extend(operands_of(node))


def _shaping_steps(expression: Expression, empty: pa.RecordBatch) -> set[str]:
    """Return the texts of the steps that only shape a curve, as x > 5 does in the hinge (x > 5) * (x - 5).

    Such a step is computed from something in which the same expression also has a slope.
    """
    ends = list(_path_ends(expression.tree, empty))
    sloped = set()
    for end in ends:
        if not is_boolean(expression.part(end), empty):
            number = operands_of(end)[0] if function_name(end) == "days" else end
            sloped.add(unparse(number))
    steps = [end for end in ends if is_step(end, empty)]
    return {unparse(step) for step in steps if (parts_of(step) - {unparse(step)}) & sloped}


def reading_column(variable: Variable, quantity: Quantity, empty: pa.RecordBatch) -> Variable:
    """Return the variable so that it reads a switched quantity from its column, and does not compute it.

    The test in ifelse(x > 0, log(x), 0) is left alone, since its branch has no value for the other rows.
    """
    by = variable.by and reading_column(variable.by, quantity, empty)
    expression = standardised(variable.expression, empty)
    if quantity.expression.text not in parts_of(expression.tree):
        return replace(variable, by=by)
    is_shaping = quantity.expression.text in _shaping_steps(expression, empty)
    expression = with_part_as_column(
        expression, quantity.expression, quantity.column, in_tests=not is_shaping
    )
    return replace(variable, expression=expression, by=by)


def quantities_of(encoding: Encoding, types: Mapping[str, pa.DataType]) -> list[Quantity]:
    """Return the model's quantities, in the order in which its variables first use them."""
    return _QuantityFinder(encoding, empty_batch(types)).quantities()


@dataclass(frozen=True)
class _QuantityFinder:
    """Reads the quantities off the variables of one model."""

    encoding: Encoding
    empty: pa.RecordBatch

    def quantities(self) -> list[Quantity]:
        """Return each quantity once, under the best name that any variable gives it."""
        by_text: dict[str, Quantity] = {}
        for quantities in self._quantities_by_variable.values():
            for quantity in quantities:
                by_text.setdefault(quantity.expression.text, quantity)
        # A variable that is the quantity itself gives it a name, and a factor gives it levels. The last
        # one wins, so C(t) comes after i(t, x).
        for variable in sorted(self._expressions, key=lambda variable: variable.by is None):
            text = self._expressions[variable].text
            if text not in by_text:
                continue
            if variable.name in self.encoding.factors:
                by_text[text] = self._whole_variable(variable)
            elif not by_text[text].names_levels:
                by_text[text] = replace(by_text[text], name=self._whole_variable(variable).name)

        in_fixed_terms: set[str] = set()
        for term in self.encoding.spec.formula.terms:
            in_fixed_terms |= self._used_by(term)
        return [
            replace(
                quantity,
                is_fixed=text in in_fixed_terms,
                has_own_term=text in self._main_effects,
                moving=self._moving[text],
            )
            for text, quantity in by_text.items()
            if not self._is_hidden_in_groups(quantity)
        ]

    @cached_property
    def _expressions(self) -> dict[Variable, Expression]:
        """Each predictor's expression in the standard spelling; for a curve, that of its argument."""
        expressions = {}
        for variable in self.encoding.spec.formula.predictors:
            expression = standardised(variable.expression, self.empty)
            is_curve = variable.is_basis and not variable.is_tensor
            expressions[variable] = expression.argument if is_curve else expression
        return expressions

    @cached_property
    def _moving(self) -> Mapping[str, Mapping[Variable, Expression]]:
        """The numeric variables that are computed from each part, by its text."""
        moving = defaultdict[str, dict[Variable, Expression]](dict)
        for variable, expression in self._expressions.items():
            if not self.encoding.levels_of(variable):
                for text in parts_of(expression.tree):
                    moving[text][variable] = expression
        return moving

    @cached_property
    def _parts(self) -> dict[Variable, list[Expression]]:
        """The columns and steps that each variable is made of."""
        parts = {}
        for variable, expression in self._expressions.items():
            if self.encoding.levels_of(variable) or self._is_boolean(expression):
                parts[variable] = [expression]
                continue
            shaping = _shaping_steps(expression, self.empty)
            kept = [end for end in _path_ends(expression.tree, self.empty) if unparse(end) not in shaping]
            parts[variable] = list(dict.fromkeys(map(expression.part, kept)))
        return parts

    @cached_property
    def _switched(self) -> set[str]:
        """The texts of the parts that are factors or booleans."""
        texts: set[str] = set()
        for variable, parts in self._parts.items():
            is_factor = bool(self.encoding.levels_of(variable))
            texts.update(part.text for part in parts if is_factor or self._is_boolean(part))
        return texts

    @cached_property
    def _quantities_by_variable(self) -> dict[Variable, list[Quantity]]:
        """The quantities that each variable brings."""
        n_users: Counter[str] = Counter()  # how many variables change with each part
        for expression in self._expressions.values():
            n_users.update(self._changed_through(expression))
        quantities = {}
        for variable, parts in self._parts.items():
            free = [part for part in parts if not self._follows_factors(part.tree)]
            are_unshared_steps = [is_step(part.tree, self.empty) and n_users[part.text] == 1 for part in free]
            if free and free == parts and all(are_unshared_steps) and not variable.is_tensor:
                quantities[variable] = [self._of_steps(variable, parts)]
            else:
                quantities[variable] = [self._column_or_step(part) for part in free]
        return quantities

    def _changed_through(self, expression: Expression) -> set[str]:
        """Return the texts of the parts whose change would reach the expression: by a slope or a switch."""
        ends = {unparse(end) for end in _path_ends(expression.tree, self.empty)}
        return ends | (parts_of(expression.tree) & self._switched)

    def _follows_factors(self, node: ast.expr) -> bool:
        """Return whether switched quantities decide the node's value, as the factor g decides g == 'b'."""
        return is_function_of(node, self._switched - {unparse(node)})

    def _of_steps(self, variable: Variable, steps: list[Expression]) -> Quantity:
        """Return the quantity of a variable that is made only of steps which no other variable has.

        It is the variable itself, which is switched if it can only be 0 or 1. But any other function of one
        condition, such as ifelse(x > 2, 5, 1), has no unit to speak of, and the condition is switched.
        """
        expression = self._expressions[variable]
        if steps == [expression] or len(steps) > _MOST_CONDITIONS or not all(map(self._is_boolean, steps)):
            return self._whole_variable(variable)
        if _values_of(expression, steps) == {0.0, 1.0}:
            return replace(self._whole_variable(variable), levels=Levels(pa.array([0.0, 1.0])))
        return self._column_or_step(steps[0]) if len(steps) == 1 else self._whole_variable(variable)

    def _whole_variable(self, variable: Variable) -> Quantity:
        """Return the quantity that is the variable, or the argument of its basis."""
        expression = self._expressions[variable]
        levels = self.encoding.factors.get(variable.name)
        quantity = self._column_or_step(expression)
        if levels:
            name = str(expression) if variable.by else variable.name
            return Quantity(name, expression, levels, base_of(variable, levels), names_levels=True)
        if variable.is_basis or expression.column or expression.function == "days":
            return quantity
        return replace(quantity, name=variable.name)

    def _column_or_step(self, part: Expression) -> Quantity:
        """Return the quantity of a column or a step, named by its text. That of days(t) is named t."""
        named = part.part(operands_of(part.tree)[0]) if part.function == "days" else part
        return Quantity(str(named), part, _FALSE_AND_TRUE if self._is_boolean(part) else None)

    def _is_boolean(self, expression: Expression) -> bool:
        return is_boolean(expression, self.empty)

    def _used_by(self, term: Term) -> set[str]:
        """Return the texts of all that the term's variables are computed from."""
        texts = set()
        for variable in term:
            texts |= parts_of(self._expressions[variable].tree)
            if variable.by:
                texts |= parts_of(self._expressions[variable.by].tree)
        return texts

    @cached_property
    def _main_effects(self) -> set[str]:
        """The texts of the quantities that have a term to themselves."""
        texts = set()
        for term in self.encoding.spec.formula.terms:
            if len(term) == 1 and not term[0].by:
                quantities = self._quantities_by_variable[term[0]]
                if len(quantities) == 1:
                    texts.add(quantities[0].expression.text)
        return texts

    def _is_hidden_in_groups(self, quantity: Quantity) -> bool:
        """Return whether the effects of a grouping stand in for the quantity's main effect.

        That is so for g in `x:g | g`. Its other terms alone would give a wrong figure. A quantity that has a
        term of its own is not hidden: random effects vary about that term, and absorbed ones alias it.
        """
        text = quantity.expression.text
        if text in self._main_effects:
            return False
        for group in self.encoding.spec.formula.groups:
            trees = [standardised(variable.expression, self.empty).tree for variable in group]
            if is_function_of(quantity.expression.tree, set(map(unparse, trees))):
                return True
            if quantity.levels and any(text in parts_of(tree) for tree in trees):
                return True
        return False


def _values_of(expression: Expression, conditions: list[Expression]) -> set[float]:
    """Return the values that a function of these conditions can have, apart from NA."""
    # A table with a column for each condition, and a row for each combination of their values.
    combinations = itertools.product([False, True], repeat=len(conditions))
    names = [f"({condition.text})" for condition in conditions]
    columns = dict(zip(names, zip(*combinations, strict=True), strict=True))
    # One condition may be inside another, so the longest are taken out first.
    for name, condition in sorted(zip(names, conditions, strict=True), key=lambda pair: -len(pair[0])):
        expression = with_part_as_column(expression, condition, name)
    return set(as_numbers(evaluate(expression, pa.record_batch(columns)).drop_null()).tolist())

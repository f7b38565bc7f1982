"""Finds the levels of factors and groups, reading only their columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm import limits
from talglm.data.column_types import empty_batch, is_factor, is_number, value_type
from talglm.data.encode.row_filter import filtered, incomplete
from talglm.data.surveys import suspicious_labels
from talglm.data.surveys.seen_values import SeenValues, group_values, too_many_levels
from talglm.errors import DataError, DataWarning, SpecError, warn
from talglm.families.base import Family
from talglm.families.binomial import Binomial
from talglm.families.classes import Classes, Ordinal
from talglm.formula.coding.column_runs import base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.run_planner import ordered_key
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.one_sided import negated_boolean, refuse_negated_values
from talglm.formula.expressions.values import is_text, is_time
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import no_rows

# A factor looks like an identifier if it has more levels than both of these allow.
_ALWAYS_ALLOWED_LEVELS = 1000
_MOST_LEVELS_PER_ROW = 0.9


@dataclass(frozen=True)
class LevelScan:
    """The survey that checks a model's types, and finds the levels from which its `Encoding` is made.

    Its sums are "rows", the `SeenValues` under ("factor", name) and ("group", name), and for plain text a
    count of the cells that spell numbers, under ("numbers", name).
    """

    spec: Spec
    family: Family
    all_types: Mapping[str, pa.DataType]
    compiled: bool = False  # small jobs do not wait for the compiler

    @cached_property
    def _empty(self) -> pa.RecordBatch:
        """A batch of no rows, on which expressions are tried for their types."""
        return empty_batch(self.all_types)

    def _type(self, variable: Variable) -> pa.DataType:
        return evaluate(variable.expression, self._empty).type

    @cached_property
    def factors(self) -> dict[Variable, int]:
        """The variables that have levels, and how many each may have. Also checks every variable's type."""
        formula = self.spec.formula
        if formula.ambiguities:
            raise SpecError(formula.ambiguities[0])
        self._check_roles()
        factors = {}
        for variable in formula.variables:
            if self._is_factor(variable):
                factors[variable] = limits.CLASSES if variable == formula.response else limits.FACTOR_LEVELS
        if formula.response:
            self._check_response(formula.response, has_levels=formula.response in factors)
        return factors

    @property
    def _response_may_have_levels(self) -> bool:
        return isinstance(self.family, Binomial | Classes)

    def _is_factor(self, variable: Variable) -> bool:
        """Return whether the variable has levels. A time is refused unless the formula makes it a factor."""
        is_response = variable == self.spec.formula.response
        kind = self._type(variable)
        if is_response and not self._response_may_have_levels:
            kind = value_type(kind)  # a categorical of counts is still counts
        if variable.as_factor or is_factor(kind) or (is_response and self.family.has_classes):
            return True
        if is_time(kind):
            raise SpecError(
                f"{variable.name} is a date or time. Write days({variable.text}) for a trend in days "
                f"since 1970, C(month({variable.text})) for a season, or C({variable.text}) for one "
                "level for each value."
            )
        return False

    def _check_response(self, response: Variable, *, has_levels: bool) -> None:
        """Refuse a response with levels, or with a base, if the family has no use for them."""
        if has_levels and not self._response_may_have_levels:
            raise DataError(
                f"The response {response.name} is text or a factor, but the {self.family.name} "
                "family needs numbers. Store it as numbers or, if it holds classes, choose the binomial, "
                "ordinal or multinomial family."
            )
        if response.base is not None and isinstance(self.family, Ordinal):
            raise SpecError(
                f"An ordinal response has an order and no base, so {response.name} cannot take "
                "base=. To give the order, write factor(y, levels=c(...)), or store an ordered categorical."
            )

    def _check_roles(self) -> None:
        """Refuse a filter, weights, an offset or clusters that cannot be evaluated, or have a wrong type."""
        filtered(self.spec, self._empty)
        for role, expression in self.spec.without("filter").roles.items():
            refuse_negated_values(role, expression, self._empty)
        for clustering in self.spec.clusterings:
            evaluate(clustering, self._empty)
        for role, expression in self.spec.without("filter", "cluster_by").roles.items():
            kind = evaluate(expression, self._empty).type
            if not is_number(value_type(kind)):
                raise DataError(f"{role} must be numbers, but {expression} has type {kind}.")

    @cached_property
    def _plain_text(self) -> dict[str, Variable]:
        """The factors that nobody declared to be one, by name."""
        kinds = {variable: self._type(variable) for variable in self.factors if not variable.as_factor}
        return {v.name: v for v, kind in kinds.items() if is_text(kind) and not pa.types.is_dictionary(kind)}

    @cached_property
    def _expressions(self) -> list[Expression]:
        """The expressions whose levels are wanted: those of the factors and of the groupings."""
        return [variable.expression for variable in (*self.factors, *self.spec.formula.group_variables)]

    @property
    def is_needed(self) -> bool:
        """Whether anything has levels. If not, the encoding can be made without a read."""
        return bool(self.factors or self.spec.formula.groups)

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        """The columns that the survey reads, with their types."""
        conditions = [self.spec.roles["filter"]] if "filter" in self.spec.roles else []
        return {column: self.all_types[column] for column in columns_used(self._expressions + conditions)}

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        """Add the values of the rows that pass the filter, and that lack none of the values surveyed."""
        try:
            batch, missing = incomplete(filtered(self.spec, batch), self._expressions)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None
        if missing:
            batch = batch.filter(~np.logical_or.reduce(list(missing.values())))
        sums.add("rows", batch.num_rows)
        if not batch.num_rows:
            return
        for variable, limit in self.factors.items():
            column = evaluate(variable.expression, batch)
            seen = SeenValues.of(variable.name, limit, column.drop_null(), self.compiled)
            sums.add(("factor", variable.name), seen)
            if variable.name in self._plain_text:
                sums.add(("numbers", variable.name), suspicious_labels.count_numbers(column, seen.parts[0]))
        for group in self.spec.formula.groups:
            name = term_name(group)
            column = group_values(group, batch)
            sums.add(("group", name), SeenValues.of(name, limits.GROUP_LEVELS, column.drop_null()))

    def encoding(self, sums: Sums) -> Encoding:
        """Return the model's encoding from the sums over all rows, and warn of levels that look mistaken."""
        formula = self.spec.formula
        if self.is_needed and not sums.get("rows"):
            raise no_rows(self.spec, [*dict.fromkeys(map(str, self._expressions))])
        factors = {v.name: self._levels(sums["factor", v.name], (v,)) for v in self.factors}
        for name, levels in factors.items():
            if len(levels) > max(_ALWAYS_ALLOWED_LEVELS, _MOST_LEVELS_PER_ROW * sums["rows"]):
                raise too_many_levels(name, f"{len(levels):,}", limits.FACTOR_LEVELS, levels.values)
        groups = {term_name(g): self._levels(sums["group", term_name(g)], g) for g in formula.groups}
        if formula.response and formula.response.base is not None:
            factors[formula.response.name] = _base_first(formula.response, factors[formula.response.name])
        for message in self._warnings(factors, sums):
            if message:
                warn(message, DataWarning)
        for smooth in formula.smooths:
            if smooth.by and self._is_ordered(smooth.by):
                factors[ordered_key(smooth.by)] = factors[smooth.by.name]
        numbers = [variable for variable in formula.predictors if variable not in self.factors]
        booleans = [variable for variable in numbers if pa.types.is_boolean(self._type(variable))]
        return Encoding.of(self.spec, factors, groups, self.family, booleans)

    def _is_ordered(self, variable: Variable) -> bool:
        """Return whether the data declares the variable an ordered factor, or factor(ordered=TRUE) does."""
        kind = self._type(variable)
        call = variable.expression.call
        if call and call.name == "factor":
            return bool(call.options["ordered"])
        return bool(pa.types.is_dictionary(kind) and kind.ordered)

    def _warnings(self, factors: Mapping[str, Levels], sums: Sums) -> Iterator[str]:
        """Yield the result of each check for a likely mistake: a warning, or no text if it finds none."""
        for role, expression in self.spec.without("filter").roles.items():
            yield negated_boolean(role, expression)
        for name, variable in self._plain_text.items():
            yield suspicious_labels.stray_cells(variable, factors[name], sums["rows"], sums["numbers", name])
        for variable in self.factors:
            yield suspicious_labels.counted_base(variable, factors[variable.name])
        response = self.spec.formula.response
        if response and isinstance(self.family, Ordinal):
            kind = self._type(response)
            if not pa.types.is_dictionary(kind) or sums["factor", response.name].declared is None:
                yield suspicious_labels.sorted_classes(response, factors[response.name], kind)

    def _levels(self, seen: SeenValues, variables: Term) -> Levels:
        """Return the levels of a factor or grouping, in order. One that is not finite is refused."""
        levels = seen.levels(self._type(variables[0]) if len(variables) == 1 else pa.string())
        if pa.types.is_floating(levels.values.type) and pc.any(pc.is_inf(levels.values)).as_py():
            raise DataError(f"{seen.name} has an infinite level. Filter those rows out, or make them null.")
        if pa.types.is_floating(levels.values.type) and pc.any(pc.is_nan(levels.values)).as_py():
            raise DataError(f"{seen.name} is not a number in some rows. Mend or filter out such rows.")
        return levels


def _base_first(response: Variable, classes: Levels) -> Levels:
    """Return the classes with the base moved to the front, since the families measure against the first.

    The others keep their order, as in R's `relevel`.
    """
    base = base_of(response, classes)
    return Levels(classes.values.take([base, *range(base), *range(base + 1, len(classes))]))

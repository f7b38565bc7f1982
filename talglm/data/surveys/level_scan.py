"""Finds the levels of factors and groups, reading only their columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm import limits
from talglm.data.column_types import empty_batch, is_factor, is_number, value_type
from talglm.data.encode.row_filter import filtered, incomplete
from talglm.data.surveys import suspicious_labels
from talglm.errors import DataError, DataWarning, SpecError, warn
from talglm.families.base import Family
from talglm.families.binomial import Binomial
from talglm.families.classes import Classes, Ordinal
from talglm.formula.coding.column_runs import base_of
from talglm.formula.coding.encoding import Encoding, ordered_key
from talglm.formula.expressions.comparison import iso_time, parsed_times
from talglm.formula.expressions.evaluator import evaluate
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.levels import Levels, level_values
from talglm.formula.expressions.one_sided import negated_boolean, refuse_negated_values
from talglm.formula.expressions.values import TIME_TEXT, is_text, is_time
from talglm.formula.notation.terms import Term, term_name
from talglm.formula.notation.variables import Variable
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums
from talglm.kernels.tallies import no_rows

_CELLS_PER_VALUE = 32  # marking whole numbers in a table this sparse is still quicker than hashing them


def group_values(variables: Term, batch: pa.RecordBatch) -> pa.Array:
    """Each row's level of a grouping; of `a:b`, the two labels joined."""
    values = [evaluate(variable.expression, batch) for variable in variables]
    if len(values) == 1:
        return values[0]
    keys, labels = np.zeros(batch.num_rows, np.int64), None
    for encoded in (each.dictionary_encode() for each in values):  # only the distinct ones are labelled
        texts = pc.replace_substring_regex(
            level_values(encoded.dictionary).cast(pa.string()), r"([:\\])", r"\\\1"
        )
        both = pa.array(keys * len(texts) + encoded.indices.to_numpy().astype(np.int64)).dictionary_encode()
        before, own = np.divmod(both.dictionary.to_numpy(), max(len(texts), 1))
        keys, texts = both.indices.to_numpy().astype(np.int64), texts.take(own)
        labels = texts if labels is None else pc.binary_join_element_wise(labels.take(before), texts, ":")
    return pa.DictionaryArray.from_arrays(keys, labels)


def _distinct(parts: Sequence[pa.Array]) -> pa.Array:
    values = pa.chunked_array(parts)
    if pa.types.is_signed_integer(values.type) and len(values):
        least, most = (each.as_py() for each in pc.min_max(values).values())
        if most - least < _CELLS_PER_VALUE * len(values):
            is_seen = np.zeros(most - least + 1, bool)
            for part in parts:
                is_seen[part.to_numpy() - np.int64(least)] = True
            return pa.array(np.flatnonzero(is_seen) + least, values.type)
    return values.unique()


def _sortable(values: pa.Array) -> pa.Array:
    """Times wait for their labels until they are in order: as text, midnight in a zone ends its day."""
    return values if is_time(values.type) else level_values(values)


def _sorted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    values = values.sort()
    if kind == TIME_TEXT and len(values) and iso_time(values[0].as_py()):  # times of day sort as text
        return values.take(pc.sort_indices(parsed_times(values, "UTC")))
    return values


@dataclass(frozen=True)
class Found:
    """The values seen so far, and the order of the dictionaries if all have had the same."""

    name: str
    limit: int
    parts: tuple[pa.Array, ...]  # each without repeats
    declared: pa.Array | None

    @classmethod
    def of(cls, name: str, limit: int, column: pa.Array) -> "Found":
        if not isinstance(column, pa.DictionaryArray):
            return cls(name, limit, (_sortable(_distinct([column])),), None)
        declared = _sortable(column.dictionary)
        is_used = np.bincount(column.indices.to_numpy(), minlength=len(declared)) > 0
        return cls(name, limit, (declared.filter(is_used),), declared)

    def __post_init__(self) -> None:
        if len(self.parts[0]) > self.limit:
            raise SpecError(_too_many(self.name, f"more than {self.limit:,}", self.limit, self.parts[0]))

    def __add__(self, other: "Found") -> "Found":
        agree = (
            self.declared is not None and other.declared is not None and self.declared.equals(other.declared)
        )
        parts = self.parts + other.parts
        if sum(map(len, parts)) > min(4 * len(parts[0]), self.limit):  # not every time: there may be millions
            parts = (_distinct(parts),)
        return Found(self.name, self.limit, parts, self.declared if agree else None)

    def levels(self, kind: pa.DataType) -> Levels:
        """`kind` is the variable's type. Text is read as dictionaries too, but their order is an accident."""
        values = _distinct(self.parts)
        if pa.types.is_dictionary(kind) and self.declared is not None:
            return Levels(level_values(self.declared.filter(pc.is_in(self.declared, values)).unique()))
        return Levels(level_values(_sorted(values, kind)))


def _too_many(name: str, count: str, limit: int, values: pa.Array) -> str:
    cause = suspicious_labels.numbers_as_text(name, values)
    if limit == limits.CLASSES:
        advice = cause or "Choose a family for numbers, or merge classes."
        return f"The response {name} has {count} classes. {advice}"
    advice = f"Leave it out, give it a random effect with (1 | {name}), or absorb it with y ~ x | {name}."
    if cause:
        return f"{name} has {count} levels, too many for a factor. {cause} Is it an identifier? {advice}"
    return f"{name} has {count} levels, too many for a factor: it looks like an identifier. {advice}"


@dataclass(frozen=True)
class LevelScan:
    spec: Spec
    family: Family
    all_types: Mapping[str, pa.DataType]

    @cached_property
    def _empty(self) -> pa.RecordBatch:
        return empty_batch(self.all_types)

    def _type(self, variable: Variable) -> pa.DataType:
        return evaluate(variable.expression, self._empty).type

    @cached_property
    def factors(self) -> dict[Variable, int]:
        """The variables that have levels, and how many each may have. Also checks every variable's type."""
        formula, factors = self.spec.formula, {}
        if formula.ambiguities:
            raise SpecError(formula.ambiguities[0])
        self._check_roles()
        for variable in (*formula.predictors, *([formula.response] if formula.response else [])):
            is_response, kind = variable == formula.response, self._type(variable)
            if is_response and not isinstance(self.family, Binomial | Classes):
                kind = value_type(kind)  # a categorical of counts is still counts
            if variable.as_factor or is_factor(kind) or (is_response and self.family.has_classes):
                factors[variable] = limits.CLASSES if is_response else limits.FACTOR_LEVELS
            elif is_time(kind):
                raise SpecError(
                    f"{variable.name} is a date or time. Write days({variable.text}) for a trend in days "
                    f"since 1970, C(month({variable.text})) for a season, or C({variable.text}) for one "
                    "level for each value."
                )
        if formula.response in factors and not isinstance(self.family, Binomial | Classes):
            assert formula.response
            raise DataError(
                f"The response {formula.response.name} is text or a factor, but the {self.family.name} "
                "family needs numbers. Store it as numbers or, if it holds classes, choose the binomial, "
                "ordinal or multinomial family."
            )
        if formula.response and formula.response.base is not None and isinstance(self.family, Ordinal):
            raise SpecError(
                f"An ordinal response has an order and no base, so {formula.response.name} cannot take "
                "base=. To give the order, write factor(y, levels=c(...)), or store an ordered categorical."
            )
        return factors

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
        return [
            v.expression for v in (*self.factors, *(v for group in self.spec.formula.groups for v in group))
        ]

    @cached_property
    def _required(self) -> list[str]:
        return list(
            dict.fromkeys(column for expression in self._expressions for column in expression.columns)
        )

    @property
    def is_needed(self) -> bool:
        return bool(self.factors or self.spec.formula.groups)

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        condition = self.spec.roles["filter"].columns if "filter" in self.spec.roles else ()
        return {column: self.all_types[column] for column in (*self._required, *condition)}

    def add(self, place: str, batch: pa.RecordBatch, sums: Sums) -> None:
        try:
            batch, missing = incomplete(filtered(self.spec, batch), self._expressions)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None
        if missing:
            batch = batch.filter(~np.logical_or.reduce(list(missing.values())))
        sums.add("rows", batch.num_rows)
        for key, limit, column in self._columns(batch) if batch.num_rows else ():
            sums.add(key, found := Found.of(key[1], limit, column.drop_null()))
            if key[0] == "factor" and key[1] in self._plain_text:
                sums.add(("numbers", key[1]), suspicious_labels.count_numbers(column, found.parts[0]))

    def _columns(self, batch: pa.RecordBatch) -> Iterator[tuple[tuple[str, str], int, Any]]:
        for variable, limit in self.factors.items():
            yield ("factor", variable.name), limit, evaluate(variable.expression, batch)
        for group in self.spec.formula.groups:
            yield ("group", term_name(group)), limits.GROUP_LEVELS, group_values(group, batch)

    def encoding(self, sums: Sums) -> Encoding:
        if self.is_needed and not sums.get("rows"):
            raise no_rows(self.spec, [*dict.fromkeys(map(str, self._expressions))])
        factors = {v.name: self._levels(sums["factor", v.name], (v,)) for v in self.factors}
        for name, levels in factors.items():
            if len(levels) > max(1000, 0.9 * sums["rows"]):
                raise SpecError(_too_many(name, f"{len(levels):,}", limits.FACTOR_LEVELS, levels.values))
        groups = {
            term_name(g): self._levels(sums["group", term_name(g)], g) for g in self.spec.formula.groups
        }
        formula = self.spec.formula
        if formula.response and formula.response.base is not None:
            factors[formula.response.name] = _base_first(formula.response, factors[formula.response.name])
        for doubt in filter(None, self._doubts(factors, sums)):
            warn(doubt, DataWarning)
        booleans = [
            v for v in formula.predictors if v not in self.factors and pa.types.is_boolean(self._type(v))
        ]
        multipliers = [smooth.by for smooth in formula.smooths if smooth.by]
        factors |= {ordered_key(by): factors[by.name] for by in multipliers if self._is_ordered(by)}
        return Encoding.of(self.spec, factors, groups, self.family, booleans)

    def _is_ordered(self, variable: Variable) -> bool:
        """Return whether the data declares the variable an ordered factor, or factor(ordered=TRUE) does."""
        kind, call = self._type(variable), variable.expression.call
        if call and call.name == "factor":
            return bool(call.options["ordered"])
        return bool(pa.types.is_dictionary(kind) and kind.ordered)

    def _doubts(self, factors: Mapping[str, Levels], sums: Sums) -> Iterator[str]:
        for role, expression in self.spec.without("filter").roles.items():
            yield negated_boolean(role, expression)
        for name, variable in self._plain_text.items():
            yield suspicious_labels.stray_cells(variable, factors[name], sums["rows"], sums["numbers", name])
        for variable in self.factors:
            yield suspicious_labels.counted_base(variable, factors[variable.name])
        if (response := self.spec.formula.response) and isinstance(self.family, Ordinal):
            kind = self._type(response)
            if not pa.types.is_dictionary(kind) or sums["factor", response.name].declared is None:
                yield suspicious_labels.sorted_classes(response, factors[response.name], kind)

    def _levels(self, found: Found, variables: Term) -> Levels:
        levels = found.levels(self._type(variables[0]) if len(variables) == 1 else pa.string())
        if pa.types.is_floating(levels.values.type) and pc.any(pc.is_inf(levels.values)).as_py():
            raise DataError(f"{found.name} has an infinite level. Filter those rows out, or make them null.")
        return levels


def _base_first(response: Variable, classes: Levels) -> Levels:
    """The families measure against the first class. The others keep their order, as in R's `relevel`."""
    base = base_of(response, classes)
    return Levels(classes.values.take([base, *range(base), *range(base + 1, len(classes))]))

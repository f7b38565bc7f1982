"""What a model reads from each row: its formula, and the options that name columns.

Such an option is a *role*. `weights="n"` and `filter="year > 2020"` each give a role an expression.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from talglm.errors import DataError, SpecError
from talglm.formula.expressions.expression import Expression, Learnt, columns_used
from talglm.formula.expressions.parsing import TOKEN, quote, unparse
from talglm.formula.expressions.signatures import DATE_PARTS
from talglm.formula.notation.formula_reader import read_formula
from talglm.formula.notation.terms import Formula
from talglm.formula.notation.variables import Variable

ROLES = ("weights", "freq_weights", "offset", "exposure", "cluster_by", "filter")
_MAY_LEARN = ("weights", "offset", "exposure", "cluster_by")  # other options choose the rows to learn from
_CLUSTERING = (
    "For two-way clustering write 'a + b', without R's ~, or a list of the two. For a cluster for each pair "
    "of ids, write hash(a, b)."
)


@dataclass(frozen=True)
class Spec:
    """A parsed formula, the expression of each role, and what to do with a row that lacks a value."""

    formula: Formula
    roles: Mapping[str, Expression]  # by names from ROLES
    missing: str = "drop"  # or "raise"

    @classmethod
    def of(
        cls,
        formula: str,
        texts: Mapping[str, object],
        columns: Sequence[str],
        ordinary: Sequence[str],
        missing: str = "drop",
    ) -> "Spec":
        """Parse a formula, and the roles as the user gave them in `texts`.

        `columns` are all that the data has. `.` stands for those of the `ordinary` ones with no other use.
        """
        roles = {role: _parse_role(role, text, columns) for role, text in texts.items() if text is not None}
        taken = columns_used(expression for role, expression in roles.items() if role != "filter")
        free = [name for name in ordinary if name not in taken]
        with _advising_backticks(formula, columns):
            parsed = read_formula(formula, columns, free)
        return cls(parsed, _with_implied_roles(parsed, roles), missing)

    def expressions(self) -> Iterator[Expression]:
        """Yield every expression for which a row needs a value: all but the filter."""
        formula = self.formula
        if formula.response:
            yield formula.response.expression
        for variable in (*formula.predictors, *formula.group_variables):
            yield variable.expression
        yield from self.without("filter", "cluster_by").roles.values()
        yield from self.clusterings

    @property
    def clusterings(self) -> tuple[Expression, ...]:
        """The expressions that `cluster_by` gives: none, one, or the two of `a + b`."""
        return _clusterings(self.roles["cluster_by"]) if "cluster_by" in self.roles else ()

    @cached_property
    def required(self) -> tuple[str, ...]:
        """The columns in which a missing value drops the row."""
        return columns_used(expression for expression in self.expressions() if not expression.decides_missing)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that the model reads, with those of its filter."""
        return columns_used((*self.expressions(), *self.roles.values()))

    @property
    def learnt(self) -> Learnt:
        """What calls such as scale(x) have learnt from the data so far, by the text of the call."""
        return {text: values for source in self.expressions() for text, values in source.learnt.items()}

    def with_learnt(self, learnt: Learnt) -> "Spec":
        """Return the spec in which each expression has its own part of `learnt`."""
        if not learnt:
            return self
        roles = {role: expression.with_learnt(learnt) for role, expression in self.roles.items()}
        return Spec(self.formula.mapped(lambda variable: variable.with_learnt(learnt)), roles, self.missing)

    def without(self, *roles: str) -> "Spec":
        """Return the spec with none of these roles."""
        kept = {role: expression for role, expression in self.roles.items() if role not in roles}
        return replace(self, roles=kept)

    def with_role(self, role: str, text: object, columns: Sequence[str]) -> "Spec":
        """Return the spec with a role parsed from `text`, in place of any that it had."""
        return replace(self, roles={**self.roles, role: _parse_role(role, text, columns)})

    def renamed(self, names: Mapping[str, str]) -> "Spec":
        """Return the spec with other columns in its fixed effects and roles.

        `names` maps each old name, which must need no backticks, to the new one.
        """

        def rename(text: str) -> str:
            return TOKEN.sub(lambda token: quote(names[token[0]]) if token[0] in names else token[0], text)

        terms = tuple(tuple(Variable.of(rename(v.text)) for v in term) for term in self.formula.terms)
        roles = {role: Expression(rename(expression.text)) for role, expression in self.roles.items()}
        spec = Spec(replace(self.formula, terms=terms), roles, self.missing)
        return spec.with_learnt({rename(text): values for text, values in self.learnt.items()})

    def for_prediction(self) -> "Spec":
        """Return the spec for new rows, which need no response, and no role but an offset or exposure."""
        kept = self.without("weights", "freq_weights", "cluster_by", "filter")
        return Spec(replace(self.formula, response=None), kept.roles)


def _with_implied_roles(formula: Formula, given: Mapping[str, Expression]) -> dict[str, Expression]:
    """Return the roles with those that the formula implies.

    As in R, the formula's offsets add to the option's, and the trials of cbind() multiply the weights.
    """
    roles = dict(given)
    if formula.offsets:
        roles["offset"] = _combined([offset.text for offset in formula.offsets], " + ", given.get("offset"))
    call = formula.response.expression.call if formula.response else None
    if call and call.name == "cbind":
        successes, failures = map(unparse, call.operands)
        roles["weights"] = _combined([f"({successes}) + ({failures})"], " * ", given.get("weights"))
    return roles


def _combined(implied: list[str], operator: str, option: Expression | None) -> Expression:
    """Join the formula's expressions for a role, and the option's if there is one, with an operator."""
    texts = [*implied, option.text] if option else implied
    combined = Expression.of(operator.join(f"({text})" for text in texts))
    if option and option.starts_with_tilde:  # which is checked once the columns' types are known
        return replace(combined, typed=option.typed)
    return combined


def key_of(option: str, text: object, columns: Sequence[str]) -> Expression:
    """Parse an option whose values divide the rows into segments or folds."""
    is_pair_in_text = isinstance(text, str) and text not in columns and re.fullmatch(r"\w+[:,] ?\w+", text)
    if is_pair_in_text or isinstance(text, list | tuple):
        raise SpecError(f"{option} takes one column or expression. Store the combination as a column.")
    key = _parse_role(option, text, columns)
    if not key.columns:
        advice = " For a number of folds, give a number without quotes." if option == "folds" else ""
        raise SpecError(f"{option}={text!r} names no column.{advice}")
    if len(key.columns) > 1 and isinstance(key.tree, ast.BinOp):
        raise SpecError(
            f"{option}={text!r} would merge unrelated rows. Store the pair as a column, or write I(...)."
        )
    return key


def _clusterings(expression: Expression) -> tuple[Expression, ...]:
    """Return both sides of `a + b`, if each is a column or a call on columns; or else the whole."""
    match expression.tree:
        case ast.BinOp(ast.Name() | ast.Call() as left, ast.Add(), ast.Name() | ast.Call() as right):
            parts = expression.part(left), expression.part(right)
            if all(part.columns for part in parts):
                return parts
    return (expression,)


def check_clusterings(spec: Spec) -> None:
    """Refuse a clustering such as `a * b`, in which different pairs of ids could have one value."""
    for clustering in spec.clusterings:
        if len(clustering.columns) > 1 and clustering.function not in ("I", "hash"):
            raise SpecError(
                f"cluster_by={clustering.as_typed!r} would merge unrelated clusters. {_CLUSTERING}"
            )


def _parse_role(role: str, text: object, columns: Sequence[str]) -> Expression:
    """Parse the value of an option that names a column or gives an expression."""
    if role == "cluster_by" and isinstance(text, list | tuple):
        return _parse_cluster_list(text, columns)
    advice = f" {_CLUSTERING}" if role == "cluster_by" and re.search("[:,]", str(text)) else ""
    if not isinstance(text, str):
        raise SpecError(
            f"{role} must be a column's name or an expression, not a {type(text).__name__}.{advice}"
        )
    try:
        with _advising_backticks(text, columns):
            expression = Expression.of(text, columns)
    except SpecError as error:
        raise SpecError(f"{error}{advice}") from None
    if role == "filter" and expression.function == "hash":
        raise SpecError(f"The filter {text} would keep every row. Compare it with a share: {text} < 0.8.")
    learners = [learner for learner, call in expression.learners.items() if call.name not in DATE_PARTS]
    if learners and role not in _MAY_LEARN:
        raise SpecError(
            f"{role} cannot use {learners[0]}, which learns from the rows that it chooses. Write the values "
            "out."
        )
    return expression


def _parse_cluster_list(texts: Sequence[object], columns: Sequence[str]) -> Expression:
    """Parse `cluster_by=["a"]` as `"a"`, and `cluster_by=["a", "b"]` as `"a + b"`."""
    if len(texts) not in (1, 2):
        raise SpecError(f"cluster_by takes one clustering or two, not {len(texts)}.")
    parts = [_parse_role("cluster_by", text, columns) for text in texts]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if part.starts_with_tilde:
            raise SpecError(f"In a list for cluster_by, name each column without R's ~, not {part.typed}.")
        if not (part.column or part.call):
            raise SpecError(f"In a list for cluster_by, write I({part}), or name a column.")
    return _parse_role("cluster_by", " + ".join(part.text for part in parts), columns)


@contextmanager
def _advising_backticks(text: object, columns: Sequence[str]) -> Iterator[None]:
    """Add advice to an error in reading the text, if that has a column's name that needs backticks."""
    try:
        yield
    except (SpecError, DataError) as error:
        unquoted = re.sub("`[^`]*`", "``", text) if isinstance(text, str) else ""
        odd = (name for name in columns if name.strip() and quote(name) != name and name in unquoted)
        bare = [name for name in odd if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", unquoted)]
        if not bare:
            raise
        advice = f"For the column of that name, use backticks: {quote(max(bare, key=len))}."
        raise type(error)(f"{error} {advice}") from None

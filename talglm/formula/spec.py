"""What a model reads from each row: its formula, and the options that name columns."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from talglm.errors import DataError, SpecError
from talglm.formula.expressions.expression import Expression, Learnt
from talglm.formula.expressions.parsing import TOKEN, quote, unparse
from talglm.formula.expressions.signatures import DATE_PARTS
from talglm.formula.notation.terms import Formula
from talglm.formula.notation.variables import Variable

ROLES = ("weights", "freq_weights", "offset", "exposure", "cluster_by", "filter")
_CLUSTERING = (
    "For two-way clustering write 'a + b', without R's ~, or a list of the two. For a cluster for each pair "
    "of ids, write hash(a, b)."
)


@dataclass(frozen=True)
class Spec:
    formula: Formula
    roles: Mapping[str, Expression]  # by names from ROLES
    missing: str = "drop"

    @classmethod
    def of(
        cls,
        formula: str,
        texts: Mapping[str, object],
        columns: Sequence[str],
        ordinary: Sequence[str],
        missing: str = "drop",
    ) -> "Spec":
        """`texts` are the roles as given. `.` stands for the `ordinary` columns that have no other use."""
        roles = {role: _role(role, text, columns) for role, text in texts.items() if text is not None}
        taken = {c for role, expression in roles.items() if role != "filter" for c in expression.columns}
        free = [name for name in ordinary if name not in taken]
        with _advising_backticks(formula, columns):
            parsed = Formula.of(formula, columns, free)
        return cls(parsed, _with_implied(parsed, roles), missing)

    def expressions(self) -> Iterator[Expression]:
        """Everything that a row needs to have a value for."""
        formula = self.formula
        response = [formula.response] if formula.response else []
        for variable in (*response, *formula.predictors, *(v for group in formula.groups for v in group)):
            yield variable.expression
        yield from self.without("filter", "cluster_by").roles.values()
        yield from self.clusterings

    @property
    def clusterings(self) -> tuple[Expression, ...]:
        """None, one, or the two of `a + b`."""
        return _clusterings(self.roles["cluster_by"]) if "cluster_by" in self.roles else ()

    @cached_property
    def required(self) -> tuple[str, ...]:
        """The columns in which a missing value drops the row."""
        return tuple(dict.fromkeys(c for e in self.expressions() if not e.decides_missing for c in e.columns))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        expressions = (*self.expressions(), *self.roles.values())
        return tuple(dict.fromkeys(column for expression in expressions for column in expression.columns))

    @property
    def learnt(self) -> Learnt:
        return {text: values for each in self.expressions() for text, values in each.learnt.items()}

    def with_learnt(self, learnt: Learnt) -> "Spec":
        if not learnt:
            return self
        roles = {role: expression.with_learnt(learnt) for role, expression in self.roles.items()}
        return Spec(self.formula.mapped(lambda v: v.with_learnt(learnt)), roles, self.missing)

    def without(self, *roles: str) -> "Spec":
        return replace(self, roles={role: e for role, e in self.roles.items() if role not in roles})

    def with_role(self, role: str, text: object, columns: Sequence[str]) -> "Spec":
        return replace(self, roles={**self.roles, role: _role(role, text, columns)})

    def renamed(self, names: Mapping[str, str]) -> "Spec":
        """With other columns in the fixed effects and the roles. The old names need no backticks."""

        def new(text: str) -> str:
            return TOKEN.sub(lambda token: quote(names[token[0]]) if token[0] in names else token[0], text)

        terms = tuple(tuple(Variable.of(new(v.text)) for v in term) for term in self.formula.terms)
        roles = {role: Expression(new(expression.text)) for role, expression in self.roles.items()}
        spec = Spec(replace(self.formula, terms=terms), roles, self.missing)
        return spec.with_learnt({new(text): values for text, values in self.learnt.items()})

    def for_prediction(self) -> "Spec":
        kept = self.without("weights", "freq_weights", "cluster_by", "filter")
        return Spec(replace(self.formula, response=None), kept.roles)


def _with_implied(formula: Formula, roles: Mapping[str, Expression]) -> dict[str, Expression]:
    """As in R, the formula's offsets add to the option's, and the trials of cbind() multiply the weights."""
    roles, response = dict(roles), formula.response and formula.response.expression

    def join(role: str, operator: str, texts: list[str]) -> None:
        given = roles.get(role)
        texts += [given.text] if given else []
        roles[role] = Expression.of(operator.join(f"({text})" for text in texts))
        if given and given.starts_with_tilde:  # which is checked once the columns' types are known
            roles[role] = replace(roles[role], typed=given.typed)

    if formula.offsets:
        join("offset", " + ", [offset.text for offset in formula.offsets])
    if response and response.call and response.function == "cbind":
        join("weights", " * ", ["({}) + ({})".format(*map(unparse, response.call.operands))])
    return roles


def key_of(option: str, text: object, columns: Sequence[str]) -> Expression:
    """An expression whose values divide the rows into segments or folds."""
    is_several = isinstance(text, list | tuple) or (
        isinstance(text, str) and text not in columns and re.fullmatch(r"\w+[:,] ?\w+", text)
    )
    if is_several:
        raise SpecError(f"{option} takes one column or expression. Store the combination as a column.")
    key = _role(option, text, columns)
    if not key.columns:
        advice = " For a number of folds, give a number without quotes." * (option == "folds")
        raise SpecError(f"{option}={text!r} names no column.{advice}")
    if len(key.columns) > 1 and isinstance(key.tree, ast.BinOp):
        raise SpecError(
            f"{option}={text!r} would merge unrelated rows. Store the pair as a column, or write I(...)."
        )
    return key


def _clusterings(expression: Expression) -> tuple[Expression, ...]:
    match expression.tree:
        case ast.BinOp(ast.Name() | ast.Call() as left, ast.Add(), ast.Name() | ast.Call() as right):
            parts = expression.part(left), expression.part(right)
            return parts if all(part.columns for part in parts) else (expression,)
    return (expression,)


def check_clusterings(spec: Spec) -> None:
    for each in spec.clusterings:
        if len(each.columns) > 1 and each.function not in ("I", "hash"):
            raise SpecError(f"cluster_by={each.as_typed!r} would merge unrelated clusters. {_CLUSTERING}")


def _role(role: str, text: object, columns: Sequence[str]) -> Expression:
    if role == "cluster_by" and isinstance(text, list | tuple):
        if len(text) not in (1, 2):
            raise SpecError(f"cluster_by takes one clustering or two, not {len(text)}.")
        parts = [_role(role, each, columns) for each in text]
        if len(parts) == 1:
            return parts[0]
        for part in parts:
            if part.starts_with_tilde:
                raise SpecError(
                    f"In a list for cluster_by, name each column without R's ~, not {part.typed}."
                )
            if not (part.column or part.call):
                raise SpecError(f"In a list for cluster_by, write I({part}), or name a column.")
        text = " + ".join(part.text for part in parts)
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
    learners = (learner for learner, call in expression.learners.items() if call.name not in DATE_PARTS)
    for learner in learners if role not in ("weights", "offset", "exposure", "cluster_by") else ():
        raise SpecError(
            f"{role} cannot use {learner}, which learns from the rows that it chooses. Write the values out."
        )
    return expression


@contextmanager
def _advising_backticks(text: object, columns: Sequence[str]) -> Iterator[None]:
    """If the text cannot be read, and has an odd column's name bare in it, say how to write that."""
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

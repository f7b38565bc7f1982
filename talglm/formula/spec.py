"""What a model reads from each row: its formula, and the options that name columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from talglm.errors import SpecError
from talglm.formula.expression import Expression
from talglm.formula.terms import Formula

ROLES = ("weights", "freq_weights", "offset", "exposure", "cluster_by", "filter")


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
        roles = {}
        for role, text in texts.items():
            if isinstance(text, str):
                roles[role] = Expression.of(text, columns)
            elif text is not None:
                raise SpecError(
                    f"{role} must be a column's name or an expression, not a {type(text).__name__}."
                )
        taken = {c for role, expression in roles.items() if role != "filter" for c in expression.columns}
        return cls(Formula.of(formula, [name for name in ordinary if name not in taken]), roles, missing)

    def expressions(self) -> Iterator[Expression]:
        """Everything that a row needs to have a value for."""
        formula = self.formula
        response = [formula.response] if formula.response else []
        for variable in (*response, *formula.predictors, *(v for group in formula.groups for v in group)):
            yield variable.expression
        yield from (expression for role, expression in self.roles.items() if role != "filter")

    @cached_property
    def required(self) -> tuple[str, ...]:
        """The columns in which a missing value drops the row."""
        return tuple(dict.fromkeys(c for expression in self.expressions() for c in expression.columns))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        filtered = self.roles["filter"].columns if "filter" in self.roles else ()
        return tuple(dict.fromkeys((*self.required, *filtered)))

    def without(self, *roles: str) -> "Spec":
        return replace(self, roles={role: e for role, e in self.roles.items() if role not in roles})

    def for_prediction(self) -> "Spec":
        kept = self.without("weights", "freq_weights", "cluster_by", "filter")
        return Spec(replace(self.formula, response=None), kept.roles)

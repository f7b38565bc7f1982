"""A parsed formula: the response, the terms of the fixed effects, and the random or absorbed ones."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from talglm.errors import SpecError
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import tokens
from talglm.formula.notation.brackets import joined, split
from talglm.formula.notation.variables import Variable

Term = tuple[Variable, ...]
"""A product of variables. The empty product is the intercept."""


def term_name(term: Term) -> str:
    """Return the name that tables give the term, such as `x:g`."""
    return ":".join(variable.name for variable in term) or "Intercept"


def with_multipliers(term: Term) -> Term:
    """Return the term's variables, each followed by the one that it is `by`."""
    variables = []
    for variable in term:
        variables.append(variable)
        if variable.by:
            variables.append(variable.by)
    return tuple(variables)


def respelt(typed: str, columns: Collection[str]) -> str:
    """Return the name of a term that is typed as in a formula. Any other text comes back as it is.

    So a user may ask for the term `I(x ** 2):g` as `I(x^2) : g`.
    """
    try:
        parts = split(list(tokens(typed)), ":")
        return term_name(tuple(Variable.of(joined(part), columns) for part in parts))
    except SpecError:
        return typed


@dataclass(frozen=True)
class RandomTerm:
    """`(effects | group)`: the effects are correlated with one another."""

    effects: tuple[Term, ...]
    group: Term


@dataclass(frozen=True)
class Formula:
    """The parts of a formula, which `formula_reader.read_formula` finds in its text.

    `y ~ x * g + offset(log(t)) + (1 | h)` has the response y; the terms Intercept, x, g and x:g; the offset
    log(t); and one random term. `y ~ x | firm + year` has two absorbed groupings.
    """

    text: str
    response: Variable | None
    terms: tuple[Term, ...]  # of the fixed effects, lowest order first
    random: tuple[RandomTerm, ...] = ()
    offsets: tuple[Expression, ...] = ()  # as written in it; a `Spec` has them among its roles
    absorbed: tuple[Term, ...] = ()  # the groupings after a `|`
    # Messages about what other tools read otherwise. They refuse a new fit, but not a checkpoint's.
    ambiguities: tuple[str, ...] = field(default=(), compare=False)

    @property
    def random_effects(self) -> tuple[Term, ...]:
        """The terms before the bar of every `(effects | group)`."""
        return tuple(term for random in self.random for term in random.effects)

    @property
    def predictors(self) -> tuple[Variable, ...]:
        """The variables of the fixed and random effects, each once."""
        terms = (*self.terms, *self.random_effects)
        return tuple(dict.fromkeys(variable for term in terms for variable in with_multipliers(term)))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The predictors, and then the response if there is one."""
        return (*self.predictors, self.response) if self.response else self.predictors

    @property
    def smooths(self) -> tuple[Variable, ...]:
        """The variables that are calls of `s()`, `te()` or `ti()`."""
        return tuple(variable for variable in itertools.chain(*self.terms) if variable.is_smooth)

    @property
    def has_penalised_smooths(self) -> bool:
        """Whether any smooth has a penalty. One with `fx` or an `sp` of zero is an ordinary spline."""
        calls = (smooth.expression.call for smooth in self.smooths)
        return any(sp != 0 for call in calls if call for sp in call.smoothness)

    @property
    def random_groups(self) -> tuple[Term, ...]:
        """The groupings of the random effects, each once."""
        return tuple(dict.fromkeys(random.group for random in self.random))

    @property
    def groups(self) -> tuple[Term, ...]:
        """The absorbed groupings, and then the random ones. The same variables may be one of each."""
        return (*self.absorbed, *self.random_groups)

    @property
    def group_variables(self) -> tuple[Variable, ...]:
        """The variables of all the groupings."""
        return tuple(itertools.chain(*self.groups))

    def with_intercept(self) -> "Formula":
        """Return the formula with an intercept among its terms, even if its text removes it."""
        return self if () in self.terms else replace(self, terms=((), *self.terms))

    def mapped(self, change: Callable[[Variable], Variable]) -> "Formula":
        """Return the formula with `change` applied to the response and to each variable of every term."""

        def changed(term: Term) -> Term:
            return tuple(map(change, term))

        def all_changed(terms: Sequence[Term]) -> tuple[Term, ...]:
            return tuple(map(changed, terms))

        return replace(
            self,
            response=change(self.response) if self.response else None,
            terms=all_changed(self.terms),
            random=tuple(RandomTerm(all_changed(term.effects), changed(term.group)) for term in self.random),
            absorbed=all_changed(self.absorbed),
        )

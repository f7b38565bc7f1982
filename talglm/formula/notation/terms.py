"""Wilkinson notation to terms: the response, the fixed effects, and the random or absorbed ones."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

from talglm import limits
from talglm.errors import DataError, DataWarning, SpecError, listing, suggestion, warn
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import Token, shorten, tokens
from talglm.formula.notation.algebra import expand
from talglm.formula.notation.brackets import closing, joined, operands, split
from talglm.formula.notation.panel_syntax import further_parts, idle_power, lacking_syntax, several_responses
from talglm.formula.notation.variables import Variable

_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"}

Term = tuple[Variable, ...]
"""A product of variables. The empty product is the intercept."""


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


def with_multipliers(term: Term) -> Term:
    """Return the term's variables, each followed by the one that it is `by`."""
    return tuple(each for variable in term for each in (variable, variable.by) if each)


def respelt(typed: str, columns: Collection[str]) -> str:
    """The name of a term that is typed as in a formula. Any other text comes back as it is."""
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
    text: str
    response: Variable | None
    terms: tuple[Term, ...]
    random: tuple[RandomTerm, ...] = ()
    offsets: tuple[Expression, ...] = ()  # as written in it; a `Spec` has them among its roles
    absorbed: tuple[Term, ...] = ()  # the groupings after a `|`
    # Messages about what other tools read otherwise. They refuse a new fit, but not a checkpoint's.
    ambiguities: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, text: str, columns: Collection[str], free: Sequence[str]) -> "Formula":
        """Parse a formula. `.` stands for the `free` columns that the response and the groups do not use."""
        if not isinstance(text, str):
            raise SpecError(f"The formula must be text, such as 'y ~ x + g', not a {type(text).__name__}.")
        items = list(tokens(text))
        try:
            return cls._read(items, text, columns, free)
        except SpecError as error:
            raise SpecError(next(lacking_syntax(text), str(error))) from None

    @classmethod
    def _read(cls, items: list[Token], text: str, columns: Collection[str], free: Sequence[str]) -> "Formula":
        *left, right = split(items, "~")
        if len(left) > 1 or not right:
            raise SpecError(f"Cannot read the formula {shorten(text)}. Write it as 'response ~ terms'.")
        response = _response(joined(left[0]), columns) if left and left[0] else None
        right, absorbed = _absorbed(right, text, columns)
        fixed, bars = _take(right, text, "", lambda inside: len(split(inside, "|", "||")) > 1)
        fixed, offsets = _take(fixed, text, "offset", bool)
        random = tuple(dict.fromkeys(term for bar in bars for term in _random_terms(bar, text, columns)))
        taken = [
            *([response] if response else []),
            *(v for term in random for v in term.group),
            *sum(absorbed, ()),
        ]
        used = {column for variable in taken for column in variable.expression.columns}
        terms = _expand(fixed, text, columns, [name for name in free if name not in used])
        if response and (response,) in terms:
            raise SpecError(f"{response.name} is both the response and a predictor, in {shorten(text)}.")
        added = tuple(dict.fromkeys(Expression.of(joined(offset), columns) for offset in offsets))
        if response and (response,) in absorbed:
            raise SpecError(
                f"{response.name} is both the response and an absorbed group, in {shorten(text)}."
            )
        formula = cls(text, response, terms, random, added, absorbed)
        formula._check_places()
        if absorbed:
            formula = formula.with_intercept()  # which the groups then take over
        powers = [power for part in (fixed, *bars) for power in _idle_powers(part, text, columns)]
        return formula._questioned(powers, left[0] if left else [])

    def _questioned(self, idle_powers: list[str], response: list[Token]) -> "Formula":
        """Warn of what R and fixest read differently, and return the formula as R reads it.

        Beside absorbed groups nobody means R's reading of x^2, so that is an ambiguity, which a fit refuses.
        """
        messages = [idle_power(power, self.text) for power in idle_powers]
        for message in several_responses(response, self.text) if self.absorbed else messages:
            warn(message, DataWarning)
        return replace(self, ambiguities=tuple(messages)) if self.absorbed else self

    def _check_places(self) -> None:
        """Of the variables that have several columns."""
        effects = [term for random in self.random for term in random.effects]
        faults = {
            "can only be the response": [
                v for v in (*self.predictors, *sum(self.groups, ())) if v.expression.function == "cbind"
            ],
            "gives several columns, and so cannot be a group": [
                v for v in sum(self.groups, ()) if v.is_basis or v.codes_itself
            ],
            "cannot be a random effect. Write ns(x, df=4)": [v for v in sum(effects, ()) if v.is_smooth],
            "cannot be part of an interaction. For a curve for each level, write g + s(x, by=g)": [
                v for term in self.terms if len(term) > 1 for v in term if v.is_smooth
            ],
            "is in a term twice, once through i(). Write the product inside I(...)": [
                v for term in (*self.terms, *effects) for v in _repeated(with_multipliers(term))
            ],
        }
        for fault, variable in ((fault, v) for fault, variables in faults.items() for v in variables):
            raise SpecError(f"In {shorten(self.text)}, {variable.expression.as_typed} {fault}.")

    def mapped(self, change: Callable[[Variable], Variable]) -> "Formula":
        """With each variable changed."""

        def changed(terms: Sequence[Term]) -> tuple[Term, ...]:
            return tuple(tuple(map(change, term)) for term in terms)

        random = tuple(RandomTerm(changed(each.effects), *changed([each.group])) for each in self.random)
        response = self.response and change(self.response)
        return replace(
            self, response=response, terms=changed(self.terms), random=random, absorbed=changed(self.absorbed)
        )

    @property
    def smooths(self) -> tuple[Variable, ...]:
        return tuple(variable for term in self.terms for variable in term if variable.is_smooth)

    @property
    def predictors(self) -> tuple[Variable, ...]:
        """The variables of the fixed and random effects, each once."""
        terms = (*self.terms, *(term for random in self.random for term in random.effects))
        return tuple(dict.fromkeys(variable for term in terms for variable in with_multipliers(term)))

    @property
    def groups(self) -> tuple[Term, ...]:
        return self.absorbed or tuple(dict.fromkeys(random.group for random in self.random))

    def with_intercept(self) -> "Formula":
        return self if () in self.terms else replace(self, terms=((), *self.terms))


def _repeated(variables: Term) -> list[Variable]:
    return [variable for position, variable in enumerate(variables) if variable in variables[:position]]


def _response(typed: str, columns: Collection[str]) -> Variable:
    variable = Variable.of(typed, columns)
    has_several_columns = variable.is_basis or variable.codes_itself or variable.contrasts != "treatment"
    if has_several_columns or not variable.expression.columns:
        raise SpecError(f"{shorten(typed)} cannot be a response. Give a column, or a function of columns.")
    return variable


def _take(
    items: list[Token], text: str, name: str, is_wanted: Callable[[list[Token]], bool]
) -> tuple[list[Token], list[list[Token]]]:
    """Separate the added terms `name(...)` from the rest, and give what is inside their brackets."""
    rest: list[Token] = []
    taken = []
    position = 0
    while position < len(items):
        opening = position + bool(name and items[position].text == name and position + 1 < len(items))
        end = closing(items, opening, text) if items[opening].text == "(" else position
        inside = items[opening + 1 : end]
        is_added = not rest or rest[-1].text == "+"
        is_alone = end + 1 == len(items) or items[end + 1].text in ("+", "-")
        if (opening > position) == bool(name) and is_added and is_alone and is_wanted(inside):
            taken.append(inside)
            rest[-1:] = [] if rest else [Token("number", "1", "1")]
        else:
            rest += items[position : end + 1]
        position = end + 1
    return rest, taken


def _absorbed(
    items: list[Token], text: str, columns: Collection[str]
) -> tuple[list[Token], tuple[Term, ...]]:
    """What is before a `|` outside all brackets, and the groups after it."""
    before, *after = split(items, "|")
    while before and after and joined(after[-1]) in ("0", "1"):  # fixest's and lfe's way to write nothing
        after.pop()
    if not after:
        return before, ()
    if len(after) > 1:
        raise SpecError(further_parts(text, len(after)))
    groups: dict[frozenset[Variable], Term] = {}
    for group in split(after[0], "+"):
        parts = split(group, "^", ":")
        if not before or not all(_is_one_variable(part, text) for part in parts):
            raise SpecError(
                f"Cannot read the absorbed groups in {shorten(text)}. Write y ~ x | firm + year, and "
                "firm^year for combinations. Instruments are not supported. Random effects are + (1 | g)."
            )
        term = tuple(dict.fromkeys(Variable.of(joined(part), columns) for part in parts))
        for variable in (v for v in term if v.base or v.contrasts != "treatment" or not v.expression.columns):
            raise SpecError(
                f"{variable.text} cannot be absorbed. Give a column, without a base or contrasts."
            )
        groups.setdefault(frozenset(term), term)
    return before, tuple(groups.values())


def _is_one_variable(items: list[Token], text: str) -> bool:
    """A name, or a call."""
    if not items or items[0].kind not in ("name", "quoted"):
        return False
    is_call = len(items) > 1 and items[1].text == "(" and items[0].text != "offset"
    return len(items) == 1 or (is_call and closing(items, 1, text) == len(items) - 1)


def _random_terms(bar: list[Token], text: str, columns: Collection[str]) -> Iterator[RandomTerm]:
    left, *right = split(bar, "|", "||")
    if len(right) != 1 or not left or not right[0]:
        raise SpecError(f"Cannot read ({joined(bar)}). Write random effects as (1 + x | group).")
    effects, groups = _expand(left, text, columns), [t for t in _expand(right[0], text, columns) if t]
    if not effects or not groups:
        raise SpecError(f"({joined(bar)}) has no effects or no group.")
    is_nested, is_correlated = len(split(right[0], "/")) > 1, len(split(bar, "||")) == 1
    for group in groups:
        for together in [effects] if is_correlated else [(effect,) for effect in effects]:
            yield RandomTerm(together, group[::-1] if is_nested else group)  # lme4 names a/b as b:a


def _expand(
    items: list[Token], text: str, columns: Collection[str], others: Sequence[str] = ()
) -> tuple[Term, ...]:
    """The terms of one side of a formula, lowest order first."""
    stand_ins: dict[Variable, str] = {}

    def stand_in(variable: Variable) -> str:
        return stand_ins.setdefault(variable, f"v{len(stand_ins)}")

    source, position = [], 0
    while position < len(items):
        kind, token, _ = items[position]
        if kind in ("name", "quoted"):
            is_call = position + 1 < len(items) and items[position + 1].text == "("
            end = closing(items, position + 1, text) if is_call else position
            token, position = stand_in(Variable.of(joined(items[position : end + 1]), columns)), end
        elif token == "(" and _is_condition(inside := items[position + 1 : closing(items, position, text)]):
            token, position = stand_in(Variable.of(joined(inside), columns)), position + len(inside) + 1
        elif token == "|":
            raise SpecError(f"Add random effects in their own brackets, as + (1 | g), in {shorten(text)}.")
        elif token != "." and token not in _OPERATORS and not re.fullmatch("[0-9]{1,2}", token):
            raise SpecError(f"Unexpected {token!r} in {shorten(text)}. Put arithmetic inside I(...).")
        source.append(token)
        position += 1
    if "." in source and not others:
        raise SpecError(f"There are no other columns for '.' to stand for, in {shorten(text)}.")
    available = [stand_in(Variable.column(name)) for name in others] if "." in source else []
    variables = {name: variable for variable, name in stand_ins.items()}

    terms, absent = (
        [tuple(variables[name] for name in product) for product in products]
        for products in expand(" ".join(source), available, text)
    )
    _check_removed(absent, columns, text, has_dot="." in source)
    if max(map(len, terms), default=0) > limits.INTERACTION_ORDER:
        raise SpecError(f"A term of {shorten(text)} has more than {limits.INTERACTION_ORDER} variables.")
    return tuple(sorted(dict.fromkeys(terms), key=len))


def _idle_powers(items: list[Token], text: str, columns: Collection[str]) -> Iterator[str]:
    """Yield each power of a single term, such as x^2. It crosses the term with itself, which adds nothing."""
    parts = list(operands(items, text))
    for base, operator, exponent in zip(parts, parts[1:], parts[2:], strict=False):
        is_power = operator[0].text in ("^", "**") and joined(exponent) != "1"
        if is_power and _is_one_term(base, text, columns):
            yield joined([*base, *operator, *exponent])
    for part in parts:
        if part[0].text == "(" and not _is_condition(part[1:-1]):
            yield from _idle_powers(part[1:-1], text, columns)


def _is_one_term(items: list[Token], text: str, columns: Collection[str]) -> bool:
    """Return whether the tokens give one term, apart from any intercept, whatever the data's columns."""
    if items[0].kind == "number" or any(item.text == "." for item in items):
        return False
    return len([term for term in _expand(items, text, columns) if term]) == 1


def _is_condition(items: list[Token]) -> bool:
    """Brackets round a comparison make it a variable, in R. Round other operators they only group terms."""
    return len(split(items, "<", "<=", ">", ">=", "==", "!=")) > 1


def _check_removed(absent: list[Term], columns: Collection[str], text: str, *, has_dot: bool) -> None:
    """`absent` are the terms that the formula removes without having them."""
    for column in (c for term in absent for variable in term for c in variable.expression.columns):
        if column not in columns:
            raise DataError(
                f"There is no column {column!r} to remove, in {shorten(text)}. {suggestion(column, columns)}"
            )
    # `. - w` asks for what it gets, even if `.` has already left out the weights `w`.
    left_out = {(Variable.column(name),) for name in columns} if has_dot and absent else set()
    if names := [term_name(term) for term in absent if term not in left_out]:
        warn(
            f"Removing {listing(names)} changes nothing in {shorten(text)}: no such term comes before the "
            "minus. Put arithmetic inside I(...), and backticks round a name with a hyphen.",
            DataWarning,
        )

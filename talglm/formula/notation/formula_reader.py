"""Reads a formula's text. It takes out the groups and the offsets, and has `algebra` expand the rest."""

import ast
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from talglm import limits
from talglm.errors import DataError, DataWarning, SpecError, listing, suggestion, warn
from talglm.formula.expressions.expression import Expression, columns_used
from talglm.formula.expressions.parsing import Token, parse, shorten, tokens
from talglm.formula.notation import panel_syntax
from talglm.formula.notation.algebra import expand
from talglm.formula.notation.brackets import closing, is_opening, joined, operands, split
from talglm.formula.notation.terms import Formula, RandomTerm, Term, term_name, with_multipliers
from talglm.formula.notation.variables import Variable, is_random_smooth

_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")"}


def read_formula(text: str, columns: Collection[str], free: Sequence[str]) -> Formula:
    """Parse a formula. `.` stands for the `free` columns that the response and the groups do not use."""
    if not isinstance(text, str):
        raise SpecError(f"The formula must be text, such as 'y ~ x + g', not a {type(text).__name__}.")
    items = list(tokens(text))
    try:
        return _FormulaReader(text, columns).read(items, free)
    except SpecError as error:
        # If the fault is another tool's notation, saying so helps more.
        raise SpecError(panel_syntax.lacking_syntax(text) or str(error)) from None


@dataclass(frozen=True)
class _FormulaReader:
    """Reads the parts of one formula, each of which is a list of tokens."""

    text: str  # the whole formula, for messages
    columns: Collection[str]

    def read(self, items: list[Token], free: Sequence[str]) -> Formula:
        """Return the formula that these tokens spell."""
        quoted = shorten(self.text)
        *before_tilde, right = split(items, "~")
        if len(before_tilde) > 1 or not right:
            raise SpecError(f"Cannot read the formula {quoted}. Write it as 'response ~ terms'.")
        left = before_tilde[0] if before_tilde else []
        response = self._response(joined(left)) if left else None
        right, absorbed = self._take_absorbed(right)
        fixed, bars = self._take_addends(right, "", _has_bar)
        fixed, random_smooths = self._take_addends(fixed, "s", _random_smooth_group)
        bars += [list(tokens(f"1 | {_random_smooth_group(part)}")) for part in random_smooths]
        fixed, offset_parts = self._take_addends(fixed, "offset", bool)
        random = tuple(dict.fromkeys(term for bar in bars for term in self._random_terms(bar)))

        taken = list(itertools.chain(*(term.group for term in random), *absorbed))
        if response:
            taken.append(response)
        used = columns_used(variable.expression for variable in taken)
        terms = self._expand(fixed, [name for name in free if name not in used])
        if response and (response,) in terms:
            raise SpecError(f"{response.name} is both the response and a predictor, in {quoted}.")
        offsets = tuple(dict.fromkeys(Expression.of(joined(part), self.columns) for part in offset_parts))
        if response and (response,) in absorbed:
            raise SpecError(f"{response.name} is both the response and an absorbed group, in {quoted}.")

        formula = Formula(self.text, response, terms, random, offsets, absorbed)
        _check_places(formula)
        if absorbed:
            formula = formula.with_intercept()  # which the groups then take over
        idle_powers = [power for part in (fixed, *bars) for power in self._idle_powers(part)]
        return _with_ambiguities(formula, idle_powers, left)

    def _variable(self, items: list[Token]) -> Variable:
        return Variable.of(joined(items), self.columns)

    def _response(self, typed: str) -> Variable:
        """Read the response, which must be one function of columns."""
        variable = Variable.of(typed, self.columns)
        has_several_columns = variable.is_basis or variable.codes_itself or variable.contrasts != "treatment"
        if has_several_columns or not variable.expression.columns:
            raise SpecError(
                f"{shorten(typed)} cannot be a response. Give a column, or a function of columns."
            )
        return variable

    def _take_addends(
        self, items: list[Token], name: str, is_wanted: Callable[[list[Token]], object]
    ) -> tuple[list[Token], list[list[Token]]]:
        """Take out each `+ name(...)` whose contents are wanted. Return the rest, and those contents.

        With no name, look for bare brackets. From `x + offset(t) + z`, "offset" leaves `x + z` and takes `t`.
        """
        rest: list[Token] = []
        taken = []
        position = 0
        while position < len(items):
            has_name = items[position].text == name and position + 1 < len(items)
            opening = position + 1 if has_name else position
            end = closing(items, opening, self.text) if is_opening(items, opening) else position
            inside = items[opening + 1 : end]
            is_added = not rest or rest[-1].text == "+"
            is_alone = end + 1 == len(items) or items[end + 1].text in ("+", "-")
            if (has_name or not name) and is_added and is_alone and is_wanted(inside):
                taken.append(inside)
                if rest:
                    rest.pop()  # the plus
                else:
                    rest.append(Token("number", "1", "1"))  # for the next operator to have a left side
            else:
                rest += items[position : end + 1]
            position = end + 1
        return rest, taken

    def _take_absorbed(self, items: list[Token]) -> tuple[list[Token], tuple[Term, ...]]:
        """Return what is before a `|` outside all brackets, and the groupings after it."""
        before, *after = split(items, "|")
        # A last part of 0 or 1 is fixest's and lfe's way to write nothing.
        while before and after and joined(after[-1]) in ("0", "1"):
            after.pop()
        if not after:
            return before, ()
        if len(after) > 1:
            raise SpecError(panel_syntax.further_parts(self.text, len(after)))
        groups: dict[frozenset[Variable], Term] = {}  # so that a^b and b^a are one
        for group in split(after[0], "+"):
            parts = split(group, "^", ":")
            if not before or not all(map(self._is_one_variable, parts)):
                raise SpecError(
                    f"Cannot read the absorbed groups in {shorten(self.text)}. Write y ~ x | firm + year, "
                    "and firm^year for combinations. Instruments are not supported. Random effects are "
                    "+ (1 | g)."
                )
            term = tuple(dict.fromkeys(map(self._variable, parts)))
            for variable in term:
                if variable.base or variable.contrasts != "treatment" or not variable.expression.columns:
                    raise SpecError(
                        f"{variable.text} cannot be absorbed. Give a column, without a base or contrasts."
                    )
            groups.setdefault(frozenset(term), term)
        return before, tuple(groups.values())

    def _is_one_variable(self, items: list[Token]) -> bool:
        """Return whether the tokens are one name, or one call other than offset()."""
        if not items or items[0].kind not in ("name", "quoted"):
            return False
        is_call = is_opening(items, 1) and items[0].text != "offset"
        return len(items) == 1 or (is_call and closing(items, 1, self.text) == len(items) - 1)

    def _random_terms(self, bar: list[Token]) -> Iterator[RandomTerm]:
        """Yield the random terms of one `effects | groups`. With `||`, each effect is a term of its own."""
        left, *right = split(bar, "|", "||")
        if len(right) != 1 or not left or not right[0]:
            raise SpecError(f"Cannot read ({joined(bar)}). Write random effects as (1 + x | group).")
        effects = self._expand(left)
        groups = [term for term in self._expand(right[0]) if term]
        if not effects or not groups:
            raise SpecError(f"({joined(bar)}) has no effects or no group.")
        is_nested = len(split(right[0], "/")) > 1
        if is_nested:
            groups = [group[::-1] for group in groups]  # lme4 names a/b as b:a
        is_correlated = len(split(bar, "||")) == 1
        correlated_sets = [effects] if is_correlated else [(effect,) for effect in effects]
        for group in groups:
            for correlated in correlated_sets:
                yield RandomTerm(correlated, group)

    def _expand(self, items: list[Token], dot: Sequence[str] = ()) -> tuple[Term, ...]:
        """Return the terms that the tokens give, lowest order first. `.` stands for the columns `dot`."""
        quoted = shorten(self.text)
        stand_ins: dict[Variable, str] = {}  # the algebra sees only such plain names as v0

        def stand_in(variable: Variable) -> str:
            return stand_ins.setdefault(variable, f"v{len(stand_ins)}")

        source = [stand_in(word) if isinstance(word, Variable) else word for word in self._words(items)]
        has_dot = "." in source
        if has_dot and not dot:
            raise SpecError(f"There are no other columns for '.' to stand for, in {quoted}.")
        dot_names = [stand_in(Variable.column(name)) for name in dot] if has_dot else []
        products, absent_products = expand(" ".join(source), dot_names, self.text)

        variables = {name: variable for variable, name in stand_ins.items()}
        terms = [tuple(variables[name] for name in product) for product in products]
        absent = [tuple(variables[name] for name in product) for product in absent_products]
        self._check_removed(absent, has_dot=has_dot)
        if max(map(len, terms), default=0) > limits.INTERACTION_ORDER:
            raise SpecError(f"A term of {quoted} has more than {limits.INTERACTION_ORDER} variables.")
        return tuple(sorted(dict.fromkeys(terms), key=len))

    def _words(self, items: list[Token]) -> Iterator[Variable | str]:
        """Yield each variable whole, and the text of each operator, bracket, dot and small number."""
        position = 0
        while position < len(items):
            kind, token, _ = items[position]
            end = position
            if kind in ("name", "quoted"):
                if is_opening(items, position + 1):
                    end = closing(items, position + 1, self.text)
                yield self._variable(items[position : end + 1])
            elif token == "(" and _is_condition(items[position + 1 : closing(items, position, self.text)]):
                end = closing(items, position, self.text)
                yield self._variable(items[position + 1 : end])
            elif token == "." or token in _OPERATORS or re.fullmatch("[0-9]{1,2}", token):
                yield token
            elif token == "|":
                raise SpecError(
                    f"Add random effects in their own brackets, as + (1 | g), in {shorten(self.text)}."
                )
            else:
                raise SpecError(
                    f"Unexpected {token!r} in {shorten(self.text)}. Put arithmetic inside I(...)."
                )
            position = end + 1

    def _check_removed(self, absent: list[Term], *, has_dot: bool) -> None:
        """Warn of the terms that the formula removes without having them. Refuse any with no such column."""
        quoted = shorten(self.text)
        for column in columns_used(variable.expression for variable in itertools.chain(*absent)):
            if column not in self.columns:
                hint = suggestion(column, self.columns)
                raise DataError(f"There is no column {column!r} to remove, in {quoted}. {hint}")
        # `. - w` asks for what it gets, even if `.` has already left out the weights `w`.
        harmless = {(Variable.column(name),) for name in self.columns} if has_dot and absent else set()
        names = [term_name(term) for term in absent if term not in harmless]
        if names:
            warn(
                f"Removing {listing(names)} changes nothing in {quoted}: no such term comes before the "
                "minus. Put arithmetic inside I(...), and backticks round a name with a hyphen.",
                DataWarning,
            )

    def _idle_powers(self, items: list[Token]) -> Iterator[str]:
        """Yield each power of a single term, such as x^2. It crosses the term with itself, to no effect."""
        parts = list(operands(items, self.text))
        for base, operator, exponent in zip(parts, parts[1:], parts[2:], strict=False):
            is_power = operator[0].text in ("^", "**") and joined(exponent) != "1"
            if is_power and self._is_one_term(base):
                yield joined([*base, *operator, *exponent])
        for part in parts:
            if part[0].text == "(" and not _is_condition(part[1:-1]):
                yield from self._idle_powers(part[1:-1])

    def _is_one_term(self, items: list[Token]) -> bool:
        """Return whether the tokens give one term, apart from any intercept, whatever the data's columns."""
        if items[0].kind == "number" or any(item.text == "." for item in items):
            return False
        return len([term for term in self._expand(items) if term]) == 1


def _has_bar(items: list[Token]) -> bool:
    return len(split(items, "|", "||")) > 1


def _random_smooth_group(arguments: list[Token]) -> str:
    """Return the text of g if these are the arguments of s(g, bs="re"), and otherwise no text."""
    first, *options = split(arguments, ",")
    is_random = len(options) == 1 and is_random_smooth(parse(f"s({joined(arguments)})"))
    is_one_variable = is_random and isinstance(parse(joined(first)), ast.Name | ast.Call)
    return joined(first) if is_one_variable else ""


def _is_condition(items: list[Token]) -> bool:
    """Return whether the tokens are a comparison.

    In R, brackets round a comparison make it a variable. Round other operators they only group terms.
    """
    return len(split(items, "<", "<=", ">", ">=", "==", "!=")) > 1


def _check_places(formula: Formula) -> None:
    """Refuse a variable of several columns that stands where it has no meaning."""

    def refuse(variables: list[Variable], fault: str) -> None:
        if variables:
            raise SpecError(f"In {shorten(formula.text)}, {variables[0].expression.as_typed} {fault}.")

    refuse(
        [v for v in (*formula.predictors, *formula.group_variables) if v.expression.function == "cbind"],
        "can only be the response",
    )
    refuse(
        [v for v in formula.group_variables if v.is_basis or v.codes_itself],
        "gives several columns, and so cannot be a group",
    )
    refuse(
        [v for v in itertools.chain(*formula.random_effects) if v.is_smooth],
        "cannot be a random effect. Write ns(x, df=4)",
    )
    interactions = [term for term in formula.terms if len(term) > 1]
    refuse(
        [v for v in itertools.chain(*interactions) if v.is_smooth],
        "cannot be part of an interaction. For a curve for each level, write g + s(x, by=g)",
    )
    for term in (*formula.terms, *formula.random_effects):
        variables = with_multipliers(term)
        refuse(
            [v for position, v in enumerate(variables) if v in variables[:position]],
            "is in a term twice, once through i(). Write the product inside I(...)",
        )


def _with_ambiguities(formula: Formula, idle_powers: list[str], response: list[Token]) -> Formula:
    """Warn of what R and fixest read differently, and return the formula as R reads it.

    Beside absorbed groups nobody means R's reading of x^2, so that is an ambiguity, which a fit refuses.
    """
    messages = [panel_syntax.idle_power(power, formula.text) for power in idle_powers]
    if not formula.absorbed:
        for message in messages:
            warn(message, DataWarning)
        return formula
    doubt = panel_syntax.several_responses(response, formula.text)
    if doubt:
        warn(doubt, DataWarning)
    return replace(formula, ambiguities=tuple(messages))

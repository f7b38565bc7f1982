"""One thing that a term multiplies: a column, a function of columns, a factor or a basis.

A variable is an expression, and what the formula says about coding it:

    typed                 expression    the rest
    log(x)                log(x)
    C(g, base='b')        g             as_factor, base
    C(g, Sum)             g             as_factor, contrasts
    s(x, k=5, by=g)       s(x, k=5)     by
    i(t, x, ref=2003)     t             as_factor, base, references, by
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from talglm.errors import SpecError
from talglm.formula.expressions.constants import ArgumentError, constant, is_number, listed, named_arguments
from talglm.formula.expressions.expression import Expression, Learnt, check
from talglm.formula.expressions.parsing import function_of, literal, parse, quote, shorten, unparse
from talglm.formula.expressions.signatures import BASES, SMOOTHS, TENSORS

_CONTRASTS = {
    **dict.fromkeys(("Treatment", "contr.treatment", "treatment"), "treatment"),
    **dict.fromkeys(("Sum", "contr.sum", "sum"), "sum"),
    **dict.fromkeys(("Poly", "contr.poly", "poly"), "poly"),
    **dict.fromkeys(("Helmert", "contr.helmert", "helmert"), "helmert"),
    **dict.fromkeys(("Diff", "contr.sdif", "diff"), "diff"),
}
_FACTOR_USAGE = {
    "C": 'write C(x), C(x, base="level"), C(x, Treatment("level")), or C(x, Sum), Poly, Helmert or Diff',
    "relevel": 'write relevel(x, ref="level")',
    "as.factor": "write as.factor(x)",
}
# The first of each may also be given by position, after the factor.
_FACTOR_OPTIONS = {"C": ("contrast", "contr", "base", "levels"), "relevel": ("ref",)}
_I_POSITIONS = ("factor_var", "var", "ref")  # fixest's names for the arguments of i()
_I_USAGE = "write i(t, ref=2003), i(t, x, ref=2003), or for a second factor i(t, g, ref=2003, ref2='a')"
_RANDOM_USAGE = (
    "s(g, bs='re') takes nothing else, and is added to the formula as a term of its own. For other random "
    "effects write (0 + x | g) or (1 | a:b), and to give their variances use random_cov="
)


class Base(NamedTuple):
    """A base level, as it was asked for: by its label, or if none has that, by its place from zero."""

    label: str | float | None
    place: int | None = None


@dataclass(frozen=True)
class Variable:
    """An expression that a term multiplies, and how it is to be coded."""

    text: str  # the whole, in the normal spelling
    expression: Expression  # what is evaluated in each row
    as_factor: bool = False  # even if its values are numbers
    base: Base | None = None
    contrasts: str = "treatment"
    by: "Variable | None" = None  # the number or factor that multiplies a smooth, or the columns of i()
    references: tuple[Base, ...] = ()  # the levels that i() leaves out in any model; `base` is the first

    @classmethod
    def of(cls, typed: str, columns: Collection[str] | None = None) -> "Variable":
        """Parse a variable. Without `columns`, every name is taken for a column."""
        try:
            return _VariableReader(typed, columns).read(parse(typed))
        except ArgumentError as error:
            raise SpecError(f"Cannot use {shorten(typed)}: {error}.") from None

    @classmethod
    def column(cls, name: str) -> "Variable":
        """Return the variable that is just this column, however odd its name."""
        return cls(quote(name), Expression(quote(name)))

    @property
    def name(self) -> str:
        """What coefficients call it: its text, but without backticks if it is just a column."""
        if self.text == self.expression.text and self.expression.column:
            return self.expression.column
        return self.text

    @property
    def is_basis(self) -> bool:
        """Whether it is a polynomial, a spline or a smooth, which has several columns of numbers."""
        return self.expression.function in BASES

    @property
    def is_smooth(self) -> bool:
        """Whether it is a penalised curve or surface: `s`, `te` or `ti`."""
        return self.expression.function in SMOOTHS

    @property
    def is_tensor(self) -> bool:
        """Whether it is a smooth of several variables: `te` or `ti`."""
        return self.expression.function in TENSORS

    @property
    def codes_itself(self) -> bool:
        """Whether it is an i() whose arguments fix its columns, so that the rules of margins do not apply."""
        return self.as_factor and bool(self.references or self.by)

    def with_learnt(self, learnt: Learnt) -> "Variable":
        """Return the variable with its own part of what was learnt from the data."""
        by = self.by.with_learnt(learnt) if self.by else None
        return replace(self, expression=self.expression.with_learnt(learnt), by=by)


@dataclass(frozen=True)
class _VariableReader:
    """Reads one variable's syntax tree, and puts that tree into the normal spelling as it goes."""

    typed: str  # for messages
    columns: Collection[str] | None

    def read(self, tree: ast.expr) -> Variable:
        """Return the variable that the tree spells."""
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            name = function_of(tree)
            is_bare_factor = name == "factor" and len(tree.args) == 1 and not tree.keywords
            if name in _FACTOR_USAGE or is_bare_factor:
                return self._factor(tree)
            if name in SMOOTHS:
                return self._smooth(tree)
            if name == "i":
                return self._indicators(tree)
        expression = self._expression(tree)
        return Variable(expression.text, expression)

    def _expression(self, tree: ast.expr) -> Expression:
        return Expression(check(tree, self.typed, self.columns, is_variable=True), self.typed)

    def _operand(self, tree: ast.expr) -> Variable:
        """Read a variable that is an argument of another, and so must have one value in each row."""
        variable = self.read(tree)
        if variable.is_basis or variable.codes_itself or variable.expression.function == "cbind":
            raise ArgumentError(f"{variable.text} gives several columns, where one is needed")
        return variable

    def _smooth(self, tree: ast.Call) -> Variable:
        """Read mgcv's s(), te() or ti(). Its `by` is a variable of its own, and no part of the expression."""
        if is_random_smooth(tree):
            raise ArgumentError(_RANDOM_USAGE)
        if function_of(tree) == "s" and len(tree.args) > 1:
            raise ArgumentError(
                "s() takes one variable, and its options by name: s(x, k=10, by=g). For two, write te(x, z)"
            )
        by = [self._operand(keyword.value) for keyword in tree.keywords if keyword.arg == "by"]
        if len(by) > 1 or (by and by[0].contrasts != "treatment"):
            raise ArgumentError("by takes one number or factor, without contrasts")
        curve = ast.Call(tree.func, tree.args, [keyword for keyword in tree.keywords if keyword.arg != "by"])
        expression = self._expression(curve)
        return Variable(unparse(tree), expression, by=by[0] if by else None)

    def _indicators(self, tree: ast.Call) -> Variable:
        """Read fixest's i(): a column for each level but the references, alone or times a second variable."""
        arguments = _arguments_of_i(tree)
        if "var" in arguments:
            self._respell_factor_prefix(tree, arguments)
        factor = self._operand(arguments["factor_var"])
        by = self._operand(arguments["var"]) if "var" in arguments else None
        for operand in filter(None, (factor, by)):
            if operand.contrasts != "treatment" or not operand.expression.columns:
                raise ArgumentError(
                    f"{operand.text} must be a column or a function of columns, without contrasts"
                )
        if "ref2" in arguments:  # the second variable is then i(var, ref=ref2)
            second = ast.Call(tree.func, [arguments["var"]], [ast.keyword("ref", arguments["ref2"])])
            by = self._indicators(second)
        references = _references(arguments["ref"]) if "ref" in arguments else ()
        base = references[0] if references else factor.base
        return Variable(
            unparse(tree), factor.expression, as_factor=True, base=base, by=by, references=references
        )

    def _respell_factor_prefix(self, tree: ast.Call, arguments: dict[str, ast.expr]) -> None:
        """Rewrite fixest's `i.g` as `C(g)`, in the tree and the arguments, unless a column has that name."""
        node = arguments["var"]
        if not isinstance(node, ast.Name) or not node.id.startswith("i."):
            return
        if self.columns is None or node.id in self.columns:
            return
        factor = ast.Call(ast.Name("C"), [ast.Name(quote(node.id.removeprefix("i.")))], [])
        arguments["var"] = factor
        tree.args = [factor if argument is node else argument for argument in tree.args]
        for keyword in tree.keywords:
            if keyword.value is node:
                keyword.value = factor

    def _factor(self, tree: ast.Call) -> Variable:
        """Read C(), relevel(), as.factor() or a bare factor(). They may be nested in one another."""
        name = function_of(tree)
        usage = ArgumentError(_FACTOR_USAGE.get(name))
        allowed = _FACTOR_OPTIONS.get(name, ())
        options = named_arguments(tree, ("x", *allowed[:1]))
        if options is None or not tree.args or options.keys() - {"x", *allowed}:
            raise usage
        variable = self._operand(options.pop("x"))
        if "levels" in options:
            ordered = ast.Call(ast.Name("factor"), [variable.expression.tree, options.pop("levels")], [])
            variable = replace(variable, expression=Expression(check(ordered, self.typed, None), self.typed))
        if len(options) > 1 or (name == "relevel" and not options):
            raise usage
        if options:
            contrasts, base = _contrasts_and_base(*options.popitem())
            if not contrasts or base == Base(None, None):
                raise usage
            if variable.contrasts != "treatment" or (variable.base and contrasts != "treatment"):
                raise ArgumentError("a factor takes a base level or other contrasts, but not both")
            variable = replace(variable, contrasts=contrasts, base=base or variable.base)
        return replace(variable, text=unparse(tree), as_factor=True)


def is_random_smooth(tree: ast.expr) -> bool:
    """Return whether the tree is a call of s() with bs="re", which is mgcv's way to write random effects."""
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and function_of(tree) == "s"):
        return False
    return any(keyword.arg == "bs" and literal(keyword.value) == "re" for keyword in tree.keywords)


def _arguments_of_i(tree: ast.Call) -> dict[str, ast.expr]:
    """Return the arguments by their names. As in fixest, a value in the second place is the reference."""
    has_value_second = len(tree.args) == 2 and _is_constant(tree.args[1])
    arguments = named_arguments(tree, ("factor_var", "ref") if has_value_second else _I_POSITIONS)
    if arguments is None or not tree.args:
        raise ArgumentError(_I_USAGE)
    allowed = {*_I_POSITIONS, "ref2"} if "var" in arguments else set(_I_POSITIONS)
    if arguments.keys() - allowed:
        raise ArgumentError(_I_USAGE)
    return arguments


def _is_constant(node: ast.expr) -> bool:
    """Return whether the node is a value or a list of values. A bare name, such as T, may be a column."""
    try:
        constant(node)
    except ArgumentError:
        return False
    return not isinstance(node, ast.Name)


def _references(node: ast.expr) -> tuple[Base, ...]:
    """Return the levels that the `ref` of i() names. A number is always a level's name, never its place."""
    labels = listed(constant(node))
    if not labels or None in labels:
        raise ArgumentError("a reference is a level, such as 2003 or 'a', or a list such as c(-1, -1000)")
    return tuple(Base(label) for label in labels)


def _contrasts_and_base(option: str, node: ast.expr) -> tuple[str | None, Base | None]:
    """Return the contrasts, or None for unknown ones, and any base that an option of a factor asks for."""
    if option in ("base", "ref"):
        return "treatment", _base(option, node)
    match node:
        case ast.Name(id="contr.SAS"):
            return "treatment", Base(None, -1)
        case ast.Name(id=name) | ast.Constant(value=str() as name) | ast.Call(ast.Name(id=name), [], []):
            return _CONTRASTS.get(name), None
        case ast.Call(ast.Name(id="Treatment"), [base], []):
            return "treatment", _base("reference", base)
        case ast.Call(ast.Name(id="Treatment"), [], [ast.keyword(arg="reference", value=base)]):
            return "treatment", _base("reference", base)
    return None, None


def _base(option: str, node: ast.expr) -> Base:
    """Return the base that an option asks for. It has no label and no place if the value can be neither.

    A whole number is a label to C's `base`, and a place from one to R's `ref`. To statsmodels' `reference`
    it is a label, or failing that a place from zero.
    """
    value = constant(node)
    if isinstance(value, list):
        return Base(None)
    is_whole = is_number(value) and isinstance(value, int)
    if option == "ref" and is_number(value):
        return Base(None, value - 1 if is_whole and value > 0 else None)
    if option == "reference" and is_whole:
        return Base(value, value)
    return Base(value)

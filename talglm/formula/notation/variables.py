"""One thing that a term multiplies: a column, a function of columns, a factor or a basis."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from talglm.errors import SpecError
from talglm.formula.expressions.constants import ArgumentError, constant, is_number, listed
from talglm.formula.expressions.expression import Expression, Learnt, check
from talglm.formula.expressions.parsing import function_of, parse, quote, shorten, unparse
from talglm.formula.expressions.signatures import BASES

_CONTRASTS = {
    **dict.fromkeys(("Treatment", "contr.treatment", "treatment"), "treatment"),
    **dict.fromkeys(("Sum", "contr.sum", "sum"), "sum"),
    **dict.fromkeys(("Poly", "contr.poly", "poly"), "poly"),
    **dict.fromkeys(("Helmert", "contr.helmert", "helmert"), "helmert"),
}
_USAGE = {
    "C": 'write C(x), C(x, base="level"), C(x, Treatment("level")), or C(x, Sum), Poly or Helmert',
    "relevel": 'write relevel(x, ref="level")',
    "as.factor": "write as.factor(x)",
}
_I_POSITIONS = ("factor_var", "var", "ref")  # fixest's names for the arguments of i()
_I_USAGE = "write i(t, ref=2003), i(t, x, ref=2003), or for a second factor i(t, g, ref=2003, ref2='a')"


class Base(NamedTuple):
    """A base level, as it was asked for: by its label, or if none has that, by its place from zero."""

    label: str | float | None
    place: int | None = None


@dataclass(frozen=True)
class Variable:
    text: str
    expression: Expression
    as_factor: bool = False
    base: Base | None = None
    contrasts: str = "treatment"
    by: "Variable | None" = None  # the number or factor that multiplies a smooth, or the columns of i()
    references: tuple[Base, ...] = ()  # the levels that i() leaves out in any model; `base` is the first

    @classmethod
    def of(cls, typed: str, columns: Collection[str] | None = None) -> "Variable":
        """Without `columns`, every name is taken for a column."""
        try:
            return _read(parse(typed), typed, columns)
        except ArgumentError as error:
            raise SpecError(f"Cannot use {shorten(typed)}: {error}.") from None

    @classmethod
    def column(cls, name: str) -> "Variable":
        return cls(quote(name), Expression(quote(name)))

    @property
    def name(self) -> str:
        return self.expression.column or self.text if self.text == self.expression.text else self.text

    @property
    def is_basis(self) -> bool:
        return self.expression.function in BASES

    @property
    def is_smooth(self) -> bool:
        return self.expression.function == "s"

    @property
    def codes_itself(self) -> bool:
        """Whether it is an i() whose arguments fix its columns, so that the rules of margins do not apply."""
        return self.as_factor and bool(self.references or self.by)

    def with_learnt(self, learnt: Learnt) -> "Variable":
        by = self.by and self.by.with_learnt(learnt)
        return replace(self, expression=self.expression.with_learnt(learnt), by=by)


def _read(tree: ast.expr, typed: str, columns: Collection[str] | None) -> Variable:
    """Puts the tree into the normal spelling as it goes."""
    name = function_of(tree) if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else ""
    if isinstance(tree, ast.Call) and (
        name in _USAGE or (name == "factor" and len(tree.args) == 1 and not tree.keywords)
    ):
        return _factor(tree, typed, columns)
    if isinstance(tree, ast.Call) and name == "s":
        return _smooth(tree, typed, columns)
    if isinstance(tree, ast.Call) and name == "i":
        return _indicators(tree, typed, columns)
    expression = Expression(check(tree, typed, columns, is_variable=True), typed)
    return Variable(expression.text, expression)


def _single(tree: ast.expr, typed: str, columns: Collection[str] | None) -> Variable:
    variable = _read(tree, typed, columns)
    if variable.is_basis or variable.codes_itself or variable.expression.function == "cbind":
        raise ArgumentError(f"{variable.text} gives several columns, where one is needed")
    return variable


def _smooth(tree: ast.Call, typed: str, columns: Collection[str] | None) -> Variable:
    if len(tree.args) > 1:
        raise ArgumentError("a smooth takes one variable, and its options by name: s(x, k=10, by=g)")
    by = [_single(keyword.value, typed, columns) for keyword in tree.keywords if keyword.arg == "by"]
    if len(by) > 1 or (by and by[0].contrasts != "treatment"):
        raise ArgumentError("by takes one number or factor, without contrasts")
    curve = ast.Call(tree.func, tree.args, [keyword for keyword in tree.keywords if keyword.arg != "by"])
    expression = Expression(check(curve, typed, columns, is_variable=True), typed)
    return Variable(unparse(tree), expression, by=by[0] if by else None)


def _indicators(tree: ast.Call, typed: str, columns: Collection[str] | None) -> Variable:
    """Read fixest's i(): a column for each level but the references, alone or times a second variable."""
    arguments = _arguments_of_i(tree)
    if "var" in arguments:
        _respell_factor_prefix(tree, arguments, columns)
    factor = _single(arguments["factor_var"], typed, columns)
    by = _single(arguments["var"], typed, columns) if "var" in arguments else None
    for operand in filter(None, (factor, by)):
        if operand.contrasts != "treatment" or not operand.expression.columns:
            raise ArgumentError(
                f"{operand.text} must be a column or a function of columns, without contrasts"
            )
    if "ref2" in arguments:
        second = ast.Call(tree.func, [arguments["var"]], [ast.keyword("ref", arguments["ref2"])])
        by = _indicators(second, typed, columns)
    references = _references(arguments["ref"]) if "ref" in arguments else ()
    base = references[0] if references else factor.base
    return Variable(unparse(tree), factor.expression, as_factor=True, base=base, by=by, references=references)


def _arguments_of_i(tree: ast.Call) -> dict[str, ast.expr]:
    """Return the arguments by their names. As in fixest, a value in the second place is the reference."""
    has_value_second = len(tree.args) == 2 and _is_constant(tree.args[1])
    positions = ("factor_var", "ref") if has_value_second else _I_POSITIONS
    arguments = dict(zip(positions, tree.args, strict=False))
    arguments |= {str(keyword.arg): keyword.value for keyword in tree.keywords}
    is_each_used = len(arguments) == len(tree.args) + len(tree.keywords)
    are_known = arguments.keys() <= {*_I_POSITIONS, *(["ref2"] if "var" in arguments else [])}
    if not (tree.args and is_each_used and are_known):
        raise ArgumentError(_I_USAGE)
    return arguments


def _is_constant(node: ast.expr) -> bool:
    """Return whether the node is a value or a list of values. A bare name, such as T, may be a column."""
    try:
        constant(node)
    except ArgumentError:
        return False
    return not isinstance(node, ast.Name)


def _respell_factor_prefix(
    tree: ast.Call, arguments: dict[str, ast.expr], columns: Collection[str] | None
) -> None:
    """Rewrite fixest's `i.g` as `C(g)`, in the tree and the arguments, unless a column has that name."""
    node = arguments["var"]
    if columns is None or not isinstance(node, ast.Name) or node.id in columns or node.id[:2] != "i.":
        return
    arguments["var"] = ast.Call(ast.Name("C"), [ast.Name(quote(node.id[2:]))], [])
    tree.args = [arguments["var"] if each is node else each for each in tree.args]
    for keyword in tree.keywords:
        if keyword.value is node:
            keyword.value = arguments["var"]


def _references(node: ast.expr) -> tuple[Base, ...]:
    """Return the levels that `ref` names. A number is always a level's name, and never its place."""
    labels = listed(constant(node))
    if not labels or None in labels:
        raise ArgumentError("a reference is a level, such as 2003 or 'a', or a list such as c(-1, -1000)")
    return tuple(Base(label) for label in labels)


def _factor(tree: ast.Call, typed: str, columns: Collection[str] | None) -> Variable:
    name = function_of(tree)
    usage, options = ArgumentError(_USAGE.get(name)), {str(each.arg): each.value for each in tree.keywords}
    second = {"C": "contrast", "relevel": "ref"}.get(name, "")
    options |= dict(zip([second], tree.args[1:], strict=False))
    allowed = {"C": {"base", "contrast", "contr", "levels"}, "relevel": {"ref"}}.get(name, set())
    if len(options) + 1 != len(tree.args) + len(tree.keywords) or not tree.args or options.keys() - allowed:
        raise usage
    variable = _single(tree.args[0], typed, columns)
    if "levels" in options:
        ordered = ast.Call(ast.Name("factor"), [variable.expression.tree, options.pop("levels")], [])
        variable = replace(variable, expression=Expression(check(ordered, typed, None), typed))
    if len(options) > 1 or (name == "relevel" and not options):
        raise usage
    for option, node in options.items():
        contrasts, base = (
            _contrasts(node) if option.startswith("contr") else ("treatment", _base(option, node))
        )
        if not contrasts or (base and base.label is base.place is None):
            raise usage
        if variable.contrasts != "treatment" or (variable.base and contrasts != "treatment"):
            raise ArgumentError("a factor takes a base level or other contrasts, but not both")
        variable = replace(variable, contrasts=contrasts, base=base or variable.base)
    return replace(variable, text=unparse(tree), as_factor=True)


def _base(option: str, node: ast.expr) -> Base:
    """A whole number is a label to C, a place from one to R's relevel, and either to statsmodels."""
    value: Any = constant(node)
    is_whole = is_number(value) and isinstance(value, int)
    if option == "ref" and is_number(value):
        return Base(None, value - 1 if is_whole and value > 0 else None)
    return Base(
        None if isinstance(value, list) else value, value if is_whole and option == "reference" else None
    )


def _contrasts(node: ast.expr) -> tuple[str | None, Base | None]:
    match node:
        case ast.Name(id="contr.SAS"):
            return "treatment", Base(None, -1)
        case ast.Name(id=name) | ast.Constant(value=str() as name) | ast.Call(ast.Name(id=name), [], []):
            return _CONTRASTS.get(name), None
        case ast.Call(ast.Name(id="Treatment"), [base], []) | ast.Call(
            ast.Name(id="Treatment"), [], [ast.keyword(arg="reference", value=base)]
        ):
            return "treatment", _base("reference", base)
    return None, None

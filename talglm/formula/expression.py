"""The expression language: parsing and checking. Python's parser reads it; nothing is ever executed."""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

from talglm import limits
from talglm.errors import SpecError, suggestion

TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<quoted>`(?:[^`]|``)+`)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>\*\*|//|[<>=!]=|&&|\|\||%in%|.)""",
    re.VERBOSE | re.DOTALL,
)
FUNCTIONS = {"I": 1, "log": 1, "log1p": 1, "exp": 1, "sqrt": 1, "abs": 1, "clip": 3, "days": 1}

# R's and pandas' spellings are rewritten before parsing, which gives them the precedence that
# their users expect: Python would read `x ^ 2 + 1` as `x ^ (2 + 1)`.
_WORDS = {
    "and": "and", "&": "and", "&&": "and", "or": "or", "|": "or", "||": "or", "not": "not", "!": "not",
    "~": "not", "in": "in", "%in%": "in", "^": "**", "True": "True", "TRUE": "True", "False": "False",
    "FALSE": "False", "None": "None",
}  # fmt: skip
_SYMBOLS = {
    "+",
    "-",
    "*",
    "/",
    "//",
    "%",
    "**",
    "<",
    "<=",
    ">",
    ">=",
    "==",
    "!=",
    "=",
    "(",
    ")",
    "[",
    "]",
    ",",
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_HINTS = {
    "offset": "Pass it as the option offset=.",
    "cbind": "Use the proportion as the response, with the number of trials as weights=.",
    "factor": "Write C(x).",
    "poly": "Write the powers out: x + I(x ** 2).",
    "C": "C(...) can only be a whole factor of a formula.",
}


def quote(name: str) -> str:
    """A column's name as an expression."""
    match = TOKEN.fullmatch(name)
    is_plain = match and match.lastgroup == "name" and name not in _WORDS
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def column_of(node: ast.Name) -> str:
    return node.id[1:-1].replace("``", "`") if node.id.startswith("`") else node.id


def function_of(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def tokens(text: str) -> Iterator[tuple[str, str]]:
    """Each token's kind and text, within the limits of length and nesting."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SpecError(f"The formula or expression is over {limits.FORMULA_CHARACTERS:,} characters long.")
    depth = 0
    for match in TOKEN.finditer(text):
        depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
        if depth > limits.NESTING:
            raise SpecError(f"Brackets are nested more than {limits.NESTING} deep in {shorten(text)}.")
        if match.lastgroup != "space":
            yield str(match.lastgroup), match[0]


def shorten(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


def parse(text: str) -> ast.expr:
    """The syntax tree of the text, not yet checked against the language."""
    # Names and strings go round Python's parser, so that any column name works: `class`, `a.b`, `µ`.
    held: list[str] = []
    source = []
    for kind, token in tokens(text):
        if token in _WORDS or token in _SYMBOLS or kind == "number":
            source.append(_WORDS.get(token, token))
        elif kind == "symbol":
            raise SpecError(f"Unexpected {token!r} in {shorten(text)}. Put backticks round odd column names.")
        else:
            source.append(f"'{len(held)}'" if kind == "text" else f"_{len(held)}")
            held.append(token)
    try:
        if "' '" in (joined := " ".join(source)):
            raise SyntaxError("two strings in a row")
        tree = ast.parse(joined, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = " To compare, write ==." if "=" in source else ""
        raise SpecError(f"Cannot read the expression {shorten(text)}.{hint}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            token = held[int(node.id[1:])]
            node.id = quote(token[1:-1].replace("``", "`")) if token[0] == "`" else token
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = held[int(node.arg[1:])]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = re.sub(r"""\\([\\'"])""", r"\1", held[int(node.value)][1:-1])
    return tree


def unparse(tree: ast.expr) -> str:
    """The tree as text that `parse` reads back to the same tree."""
    strings = [n for n in ast.walk(tree) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    for node in strings:
        node.value = _Verbatim(node.value)
    return ast.unparse(tree)


class _Verbatim(str):
    """A string that is written back with only its quotes and backslashes escaped."""

    def __repr__(self) -> str:
        return "'" + re.sub(r"([\\'])", r"\\\1", self) + "'"


def literal(node: ast.expr) -> str | float | None:
    """The value of a string, a number or a negated number."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        value = node.operand.value if isinstance(node.operand, ast.Constant) else None
        return -value if isinstance(value, int | float) else None
    if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
        return node.value
    return None


def _operands(node: ast.expr, text: str) -> list[ast.expr]:
    """The sub-expressions of a node that the language allows. Any other node is refused."""
    match node:
        case ast.Name() | ast.Constant(value=str()):
            return []
        case ast.Constant(value=int() | float() as number) if abs(number) < 1.7e308:
            return []
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.BoolOp():
            return node.values
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[members]):
            items = members.elts if isinstance(members, ast.List | ast.Tuple) else [members]
            if None in map(literal, items):
                raise SpecError(f"`in` takes a list of numbers or strings, in {shorten(text)}.")
            return [node.left, *items]
        case ast.Compare() if not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops):
            return [node.left, *node.comparators]
        case ast.Call(func=ast.Name()):
            name = function_of(node)
            if name not in FUNCTIONS:
                hint = _HINTS.get(name) or suggestion(name, FUNCTIONS)
                raise SpecError(f"Unknown function {name!r} in {shorten(text)}. {hint}")
            if node.keywords or len(node.args) != FUNCTIONS[name]:
                raise SpecError(f"{name}() takes {FUNCTIONS[name]} unnamed argument(s), in {shorten(text)}.")
            # Either bound of clip() may be None.
            return [node.args[0], *(a for a in node.args[1:] if getattr(a, "value", True) is not None)]
    raise SpecError(f"{shorten(text)} uses syntax that is not part of talglm's expression language.")


@dataclass(frozen=True)
class Expression:
    """A checked expression over columns. Its text, in a normal spelling, is all of its state."""

    text: str

    @classmethod
    def of(cls, text: str, columns: Collection[str] = ()) -> "Expression":
        """Read a column's name, however odd, or an expression."""
        return cls(quote(text)) if text in columns else cls.from_tree(parse(text), text)

    @classmethod
    def from_tree(cls, tree: ast.expr, text: str) -> "Expression":
        layer = [tree]
        for _ in range(limits.EXPRESSION_DEPTH):
            layer = [operand for node in layer for operand in _operands(node, text)]
            if not layer:
                return cls(unparse(tree))
        raise SpecError(f"{shorten(text)} is more than {limits.EXPRESSION_DEPTH} operations deep.")

    def __str__(self) -> str:
        return self.column or self.text

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    @cached_property
    def tree(self) -> ast.expr:
        return parse(self.text)

    @cached_property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return column_of(self.tree) if isinstance(self.tree, ast.Name) else None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        nodes = list(ast.walk(self.tree))
        functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = (node for node in nodes if isinstance(node, ast.Name) and id(node) not in functions)
        return tuple(dict.fromkeys(map(column_of, names)))

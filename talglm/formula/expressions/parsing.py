"""Text to a syntax tree, and back. Python's parser reads it; nothing is ever executed."""

import ast
import math
import re
from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from talglm import limits
from talglm.errors import DataWarning, SpecError, warn

TOKEN = re.compile(
    r"""(?P<space>\s+|(?:base|stats|splines|mgcv)::)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<quoted>`(?:[^`]|``)+`)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:L(?![\w.]))?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>\*\*|//|[<>=!]=|&&|\|\||%in%|%/?%|.)""",
    re.VERBOSE | re.DOTALL,
)
NUMBERS = {"np.inf": math.inf, "np.pi": math.pi}

# R's and pandas' spellings are rewritten before parsing, which gives them the precedence that
# their users expect: Python would read `x ^ 2 + 1` as `x ^ (2 + 1)`. `_Rebinding` finishes `~` and
# R's `%...%`, for which Python has no operator of both the same meaning and the same precedence.
_WORDS = {
    "and": "and", "&": "and", "&&": "and", "or": "or", "|": "or", "||": "or", "not": "not", "!": "not",
    "~": "~", "in": "in", "%in%": "@", "%%": "@", "%/%": "@", "^": "**", "True": "True", "TRUE": "True",
    "False": "False", "FALSE": "False", "None": "None",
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


class Token(NamedTuple):
    kind: str  # a group of TOKEN
    text: str
    typed: str  # with the space before it


def quote(name: str) -> str:
    """A column's name as an expression."""
    match = TOKEN.fullmatch(name)
    is_plain = match and match.lastgroup == "name" and name not in _WORDS and name not in NUMBERS
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def column_of(node: ast.Name) -> str:
    return node.id[1:-1].replace("``", "`") if node.id.startswith("`") else node.id


def function_of(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def tokens(text: str) -> Iterator[Token]:
    """Within the limits of length and nesting."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SpecError(f"The formula or expression is over {limits.FORMULA_CHARACTERS:,} characters long.")
    depth = end = 0
    for match in TOKEN.finditer(text):
        depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
        if depth > limits.NESTING:
            raise SpecError(f"Brackets are nested more than {limits.NESTING} deep in {shorten(text)}.")
        if match.lastgroup != "space":
            yield Token(
                str(match.lastgroup),
                match[0].rstrip("L" * bool(match["number"])),
                text[end : (end := match.end())],
            )


def shorten(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


def _respelt(items: list[Token]) -> Iterator[tuple[str, str]]:
    """Each token's kind and text, with Q("a b") as `a b`, and 1:3 as seq(1, 3)."""
    position = 0
    while position < len(items):
        before = items[position - 1].text if position else ""
        match items[position : position + 4]:
            case [("name", "Q", _), (_, "(", _), ("text", name, _), (_, ")", _)] if _unquoted(name):
                yield "quoted", "`" + _unquoted(name).replace("`", "``") + "`"
                position += 4
            case [("number", low, _), (_, ":", _), ("number", high, _), *_] if before in (
                "%in%",
                "(",
                ",",
                "=",
            ):
                yield from (token[:2] for token in tokens(f"seq({low}, {high})"))
                position += 3
            case _:
                yield items[position][:2]
                position += 1


def _unquoted(text: str) -> str:
    return re.sub(r"""\\([\\'"])""", r"\1", text[1:-1])


def parse(text: str) -> ast.expr:
    """The syntax tree of the text, not yet checked against the language."""
    # Names and strings go round Python's parser, so that any column name works: `class`, `a.b`, `µ`.
    held: list[str] = []
    source: list[str] = []
    specials: dict[int, str] = {}
    for kind, token in _respelt(list(tokens(text))):
        if token in _WORDS or token in _SYMBOLS or kind == "number":
            specials |= {len(source): token} if _WORDS.get(token) == "@" else {}
            source.append(_WORDS.get(token, token))
        elif kind == "symbol":
            hint = " Write a range as seq(low, high)." if token == ":" and "%in%" in text else ""
            raise SpecError(
                f"Unexpected {token!r} in {shorten(text)}.{hint} Put backticks round odd column names."
            )
        else:
            source.append(f"'{len(held)}'" if kind == "text" else f"_{len(held)}")
            held.append(token)
    try:
        if "' '" in (joined := " ".join(source)):
            raise SyntaxError("two strings in a row")
        tree = ast.parse(joined, mode="eval").body
        if "~" in source or specials:
            starts = [0, *accumulate(len(each) + 1 for each in source)]
            tree = _Rebinding(text, {starts[at]: token for at, token in specials.items()}).visit(tree)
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
            node.value = _unquoted(held[int(node.value)])
    return tree


class _Rebinding(ast.NodeTransformer):
    """Turns pandas' `~` into `not`, and R's `%...%`, parsed as `@`, into `in`, `%` and `//`."""

    def __init__(self, text: str, specials: dict[int, str]) -> None:
        """`specials` are what each `@` was, by its place in the source."""
        self._text, self._places, self._specials = text, list(specials), list(specials.values())

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operator = ast.Not() if isinstance(node.op, ast.Invert) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.MatMult):
            return self.generic_visit(node)
        special = self._specials[bisect(self._places, node.right.col_offset) - 1]
        bare = _unbracketed_left(node)
        if special == "%in%" and isinstance(bare, ast.UnaryOp):
            return self.visit_Compare(ast.copy_location(ast.Compare(bare, [ast.In()], [node.right]), node))

        def applied(left: ast.expr) -> ast.expr:
            if special == "%in%":
                return ast.Compare(left, [ast.In()], [self.visit(node.right)])
            return ast.BinOp(left, ast.Mod() if special == "%%" else ast.FloorDiv(), self.visit(node.right))

        match self.visit(node.left):
            case ast.BinOp(op=ast.Mult() | ast.Div()) as product if bare:  # R's bind tighter than these
                return ast.BinOp(product.left, product.op, applied(product.right))
            case left:
                return applied(left)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        match _unbracketed_left(node):
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                # pandas would flip the bits of `k` in `~k == 1`, which nobody means.
                warn(
                    f"The ~ in {shorten(self._text)} negates the whole comparison, although pandas would "
                    "negate its left side. Say which with brackets: ~(a == b) or (~a) == b.",
                    DataWarning,
                )
                comparators = [self.visit(side) for side in node.comparators]
                return ast.UnaryOp(ast.Not(), ast.Compare(self.visit(operand), node.ops, comparators))
        return self.generic_visit(node)


def _unbracketed_left(node: ast.BinOp | ast.Compare) -> ast.expr | None:
    return node.left if node.left.col_offset == node.col_offset else None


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
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() | ast.Name() as operand):
            return -value if isinstance(value := literal(operand), int | float) else None
        case ast.Constant(value=str() | int() | float() as constant):
            return constant
    return NUMBERS.get(node.id) if isinstance(node, ast.Name) else None

"""Text to a syntax tree, and back. Python's parser reads it; nothing is ever executed."""

import ast
import math
import re
from bisect import bisect
from collections.abc import Iterator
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
"""The names that are numbers in the normal spelling, and so are never columns."""

# R's and pandas' spellings are rewritten before parsing, which gives them the precedence that
# their users expect: Python would read `x ^ 2 + 1` as `x ^ (2 + 1)`. `_Rebinding` finishes `~` and
# R's `%...%`, for which Python has no operator of both the same meaning and the same precedence.
_WORDS = {
    "and": "and", "&": "and", "&&": "and", "or": "or", "|": "or", "||": "or", "not": "not", "!": "not",
    "~": "~", "in": "in", "%in%": "@", "%%": "@", "%/%": "@", "^": "**", "True": "True", "TRUE": "True",
    "False": "False", "FALSE": "False", "None": "None",
}  # fmt: skip
_SYMBOLS = {
    "+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=", "=", "(", ")", "[", "]", ",",
}  # fmt: skip
_BEFORE_RANGE = ("%in%", "(", ",", "=")  # after one of these, 1:3 is R's range
_QUOTED_CHARACTERS = 120  # the most of a formula that a message repeats


class Token(NamedTuple):
    """One word or symbol of a formula or expression."""

    kind: str  # a group of TOKEN
    text: str
    typed: str  # with the space before it


def quote(name: str) -> str:
    """Return a column's name as an expression: `age` as it is, but `net cost` in backticks."""
    match = TOKEN.fullmatch(name)
    is_plain = match and match.lastgroup == "name" and name not in _WORDS and name not in NUMBERS
    return name if is_plain else _in_backticks(name)


def _in_backticks(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _without_backticks(text: str) -> str:
    return text[1:-1].replace("``", "`")


def column_of(node: ast.Name) -> str:
    """Return the name of the column that a node stands for, without any backticks."""
    return _without_backticks(node.id) if node.id.startswith("`") else node.id


def function_of(node: ast.Call) -> str:
    """Return the name of the function that is called, without any `np.` before it."""
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def tokens(text: str) -> Iterator[Token]:
    """Yield the text's tokens, without the spaces. Refuse a text that is too long or too deeply nested."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SpecError(f"The formula or expression is over {limits.FORMULA_CHARACTERS:,} characters long.")
    depth = 0
    previous_end = 0
    for match in TOKEN.finditer(text):
        kind, token = str(match.lastgroup), match[0]
        if token in ("(", "["):
            depth += 1
        elif token in (")", "]"):
            depth -= 1
        if depth > limits.NESTING:
            raise SpecError(f"Brackets are nested more than {limits.NESTING} deep in {shorten(text)}.")
        if kind == "number":
            token = token.removesuffix("L")  # R's mark of an integer
        if kind != "space":
            yield Token(kind, token, text[previous_end : match.end()])
            previous_end = match.end()


def shorten(text: str) -> str:
    """Return the text in quotes for a message, and cut short if it is long."""
    if len(text) > _QUOTED_CHARACTERS:
        text = text[: _QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)


def _respelt(items: list[Token]) -> Iterator[tuple[str, str]]:
    """Yield each token's kind and text, with Q("a b") as `a b`, and 1:3 as seq(1, 3)."""
    position = 0
    while position < len(items):
        may_be_range = position > 0 and items[position - 1].text in _BEFORE_RANGE
        match items[position : position + 4]:
            case [("name", "Q", _), (_, "(", _), ("text", name, _), (_, ")", _)] if _unquoted(name):
                yield "quoted", _in_backticks(_unquoted(name))
                position += 4
            case [("number", low, _), (_, ":", _), ("number", high, _), *_] if may_be_range:
                for token in tokens(f"seq({low}, {high})"):
                    yield token.kind, token.text
                position += 3
            case _:
                yield items[position].kind, items[position].text
                position += 1


def _unquoted(text: str) -> str:
    """Return a string token's value. Only quotes and backslashes can be escaped."""
    return re.sub(r"""\\([\\'"])""", r"\1", text[1:-1])


def parse(text: str) -> ast.expr:
    """Return the text's syntax tree, which is not yet checked against the language."""
    source = _as_python(text)
    try:
        code = " ".join(source.words)
        if "' '" in code:
            raise SyntaxError("two strings in a row")  # which Python would join
        tree = ast.parse(code, mode="eval").body
        if "~" in source.words or source.specials:
            tree = _Rebinding(text, source.specials).visit(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = " To compare, write ==." if "=" in source.words else ""
        raise SpecError(f"Cannot read the expression {shorten(text)}.{hint}") from None
    _restore(tree, source.held)
    return tree


class _PythonSource(NamedTuple):
    """An expression as Python's parser can read it: `a.b %in% "x"` is `_0 @ '1'`.

    Names and strings go round that parser, so that any column name works: `class`, `a.b`, `µ`.
    """

    words: list[str]  # to be joined by spaces
    held: list[str]  # the names and strings, by the numbers that stand in for them
    specials: dict[int, str]  # which of R's `%...%` each `@` was, by its offset in the joined words


def _as_python(text: str) -> _PythonSource:
    """Translate the text into Python, token by token."""
    source = _PythonSource([], [], {})
    offset = 0
    for kind, token in _respelt(list(tokens(text))):
        if token in _WORDS or token in _SYMBOLS or kind == "number":
            word = _WORDS.get(token, token)
        elif kind == "symbol":
            hint = " Write a range as seq(low, high)." if token == ":" and "%in%" in text else ""
            raise SpecError(
                f"Unexpected {token!r} in {shorten(text)}.{hint} Put backticks round odd column names."
            )
        else:
            word = f"'{len(source.held)}'" if kind == "text" else f"_{len(source.held)}"
            source.held.append(token)
        if word == "@":
            source.specials[offset] = token
        source.words.append(word)
        offset += len(word) + 1
    return source


def _restore(tree: ast.expr, held: list[str]) -> None:
    """Put the names and strings back into the tree, in place of their numbers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            token = held[int(node.id[1:])]
            node.id = quote(_without_backticks(token)) if token.startswith("`") else token
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = held[int(node.arg[1:])]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = _unquoted(held[int(node.value)])


class _Rebinding(ast.NodeTransformer):
    """Turns pandas' `~` into `not`, and R's `%...%`, parsed as `@`, into `in`, `%` and `//`."""

    def __init__(self, text: str, specials: dict[int, str]) -> None:
        """`specials` are what each `@` was, by its offset in the source."""
        self._text = text
        self._offsets = list(specials)
        self._specials = list(specials.values())

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Turn `~x` into `not x`."""
        operator = ast.Not() if isinstance(node.op, ast.Invert) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Turn `a @ b` into the operator that was typed, with R's precedence."""
        if not isinstance(node.op, ast.MatMult):
            return self.generic_visit(node)
        # Operators have no offsets in the tree. This one is the last before its right side.
        special = self._specials[bisect(self._offsets, node.right.col_offset) - 1]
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
        """Turn `~a == b` into `not a == b`, with a warning."""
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
    """Return the node's left side, unless that is in brackets, and so begins later than the node does."""
    return node.left if node.left.col_offset == node.col_offset else None


def unparse(tree: ast.expr) -> str:
    """Return the tree as text that `parse` reads back to the same tree."""
    strings = [n for n in ast.walk(tree) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    for node in strings:
        node.value = _Verbatim(node.value)
    return ast.unparse(tree)


class _Verbatim(str):
    """A string that is written back with only its quotes and backslashes escaped."""

    def __repr__(self) -> str:
        return "'" + re.sub(r"([\\'])", r"\\\1", self) + "'"


def literal(node: ast.expr) -> str | float | None:
    """Return the value of a string, a number or a negated number; or None for any other node."""
    match node:
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() | ast.Name() as operand):
            value = literal(operand)
            return -value if isinstance(value, int | float) else None
        case ast.Constant(value=str() | int() | float() as constant):
            return constant
    return NUMBERS.get(node.id) if isinstance(node, ast.Name) else None

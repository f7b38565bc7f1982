"""Spells names, constants and templates in a dialect. This is the only module that uses sqlglot."""

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp

from talglm.errors import SpecError
from talglm.model.sql.dialects import Dialect

# How tightly an operator holds its operands. Dialects disagree on the place of ||, so it is below all others
# as an operand, and above them all as an operator.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, ATOM = range(1, 9)
_PRECEDENCE: dict[type, int] = {
    exp.Or: _OR, exp.And: _AND, exp.Not: _NOT, exp.Add: _SUM, exp.Sub: _SUM, exp.Mul: _PRODUCT,
    exp.Div: _PRODUCT, exp.IntDiv: _PRODUCT, exp.Mod: _PRODUCT, exp.Neg: _SIGN,
}  # fmt: skip
_MARK = "\0"  # stands for an operand while sqlglot writes a template


class Slot(NamedTuple):
    """One place in a template where an operand goes."""

    name: str
    precedence: int  # an operand with a lower one needs brackets
    nesting: int  # how many brackets, calls and the like are open there
    uses: int  # how often the database may compute it


class Form(NamedTuple):
    """A template as a dialect writes it: pieces of text, with a slot between each two."""

    pieces: list[str]
    slots: list[Slot]
    precedence: int
    line_starts: str  # a pattern of the spaces at which it is broken, if it is too long for a line


@lru_cache(maxsize=1024)
def form_of(template: str, dialect: Dialect) -> Form:
    """Return the template in the dialect, ready for its operands."""
    tree = sqlglot.parse_one(template, read=dialect.name)
    if isinstance(tree, exp.Column):
        return Form(["", ""], [Slot(tree.name, 0, 0, 1)], 0, "")
    tree = tree.transform(_as_native)
    columns = [column for column in tree.find_all(exp.Column) if not column.table]
    slots = [*map(_slot, columns)]
    for number, column in enumerate(columns):
        column.replace(exp.Var(this=f"{_MARK}{number}{_MARK}"))
    parts = tree.sql(dialect.name, copy=False).split(_MARK)
    in_order = [slots[int(number)] for number in parts[1::2]]
    return Form(parts[::2], in_order, _precedence(tree), _line_starts(tree))


def _as_native(node: Any) -> Any:
    """Return a function or a keyword that is written after `native.` as one that sqlglot leaves alone."""
    if isinstance(node, exp.Column) and node.table == "native":
        return exp.Var(this=node.name)
    if isinstance(node, exp.Dot) and node.this.name == "native":
        return node.expression.transform(_as_native)
    return node


def _precedence(node: Any) -> int:
    """Return how tightly the node's own operator holds its operands."""
    if type(node) in _PRECEDENCE:
        return _PRECEDENCE[type(node)]
    if isinstance(node, exp.Predicate):
        return _COMPARISON
    is_other_operator = isinstance(node, exp.DPipe | exp.Collate | exp.JSONExtractScalar)
    return 0 if is_other_operator else ATOM


def _slot(column: Any) -> Slot:
    """Return what an operand must be like to take the place of this column."""
    parent = column.parent
    precedence = _precedence(parent)
    if precedence == ATOM or column.arg_key == "expressions":  # commas or keywords set it apart
        needed = 0
    elif precedence in (0, _SIGN):
        needed = ATOM
    else:
        needed = max(precedence, _COMPARISON) + 1 if precedence in (_NOT, _COMPARISON) else precedence + 1
    nesting = 0
    node = column
    while node.parent is not None:
        is_left = isinstance(node.parent, exp.Binary) and node.arg_key == "this"
        nesting += not (is_left or isinstance(node.parent, exp.If))
        node = node.parent
    # DuckDB computes the subject of a CASE again for each WHEN.
    is_subject = isinstance(parent, exp.Case) and column.arg_key == "this"
    return Slot(column.name, needed, nesting, len(parent.args["ifs"]) if is_subject else 1)


def _line_starts(tree: Any) -> str:
    """Return the pattern of the spaces before a CASE's branches, or before the operators of a chain."""
    if isinstance(tree, exp.Case) and len(list(tree.find_all(exp.Case))) == 1:
        return " (?=WHEN |ELSE |END$)"
    return r" (?=\+ |AND )" if isinstance(tree, exp.Add | exp.And) else ""


def spelt_name(name: str, dialect: Dialect) -> str:
    """Return the name of a column or a table, in quotes."""
    if not name or re.search(dialect.unwritable, name):
        raise SpecError(f"{dialect.name} cannot have the name {name!r}. Rename the column, and fit again.")
    if dialect.name == "bigquery":  # whose names are escaped as its texts are
        return "`" + re.sub(r"[\\`\n\r]", lambda found: f"\\x{ord(found[0]):02x}", name) + "`"
    return exp.to_identifier(name, quoted=True).sql(dialect.quotes_names_as or dialect.name)


def spelt_table(prefix: str, ending: str, dialect: Dialect) -> str:
    """Return a table's name, from a start that the user wrote as the dialect would: `schema.claims`, say."""
    try:
        table = sqlglot.parse_one(str(prefix), read=dialect.name, into=exp.Table)
    except sqlglot.errors.SqlglotError:
        table = exp.Table()
    parts: list[Any] = list(table.iter_expressions())
    is_plain = type(table) is exp.Table and all(type(part) is exp.Identifier for part in parts)
    if not (isinstance(prefix, str) and parts and is_plain):
        raise SpecError("tables must be the start of a table's name, such as 'claims' or 'scoring.claims'.")
    table.this.set("this", table.name + ending)
    return table.sql(dialect.name, comments=False)


def spelt_type(name: str, dialect: Dialect) -> str:
    """Return the dialect's name for a type, such as TEXT or DOUBLE."""
    return exp.DataType.build(name).sql(dialect.name)


def spelt_constant(value: Any, dialect: Dialect) -> str:
    """Return a number, a text, a boolean or None. It needs no brackets, unless it starts with a sign."""
    if isinstance(value, str):
        return _spelt_text(value, dialect)
    if not isinstance(value, float):
        return "NULL" if value is None else str(value).upper()
    if math.isinf(value):
        return dialect.infinity if value > 0 else f"-{dialect.infinity}"
    digits = repr(value).removesuffix(".0")
    # Without an exponent or a cast it would be a decimal or an integer, whose arithmetic is another.
    is_double = "e" in digits or dialect.double != "{}"
    return dialect.double.format(digits if is_double else f"{digits}e0")


def _spelt_text(text: str, dialect: Dialect) -> str:
    """Return a text in quotes. Any character that quotes cannot hold is joined on by its code."""
    parts = re.split(f"({dialect.unwritable})", text)
    if len(parts) > 1 and not dialect.character:
        raise SpecError(f"{dialect.name} cannot hold the text {text!r}. Mend the data, and fit again.")
    parts[::2] = [exp.Literal.string(part).sql(dialect.name) for part in parts[::2]]
    parts[1::2] = [dialect.character.format(ord(part)) for part in parts[1::2]]
    return parts[0] if len(parts) == 1 else f"({' || '.join(parts)})"

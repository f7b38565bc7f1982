"""Writes a graph of values as one expression.

A long value that is used twice is computed once, in a *step*, and so is one that is nested too deeply for the
parser. So the text grows only in proportion to the graph.
"""

import re
from collections import Counter
from dataclasses import dataclass

from talglm.errors import SpecError
from talglm.model.sql.dialects import Dialect, Steps
from talglm.model.sql.spelling import ATOM, Form, form_of, spelt_constant, spelt_name
from talglm.model.sql.values import Value

_LONGEST_REPEATED = 150  # characters
_LINE = 100  # characters
_BREAK = "\0"  # stands for a new line until the end, since a name or a text may hold a real one
_INDENT = "  "
_NESTING_OF_STEPS = 4


@dataclass(frozen=True)
class _Written:
    """The text of a value, and what the value that uses it must know."""

    text: str
    precedence: int = ATOM
    nesting: int = 0
    reads: frozenset[int] = frozenset()  # the numbers of the named values in it


def write(value: Value, dialect: Dialect) -> str:
    """Return the value as SQL that needs no brackets round it."""
    return _within(_Writer(dialect).write(value), ATOM).replace(_BREAK, "\n")


class _Writer:
    """Writes one value, with the steps that it needs."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._written: dict[Value, _Written] = {}
        self._named: list[_Written] = []
        self._step_of: list[int] = []  # for each named value, counted from one

    def write(self, root: Value) -> _Written:
        """Return the text of the value, after that of all that it is made from."""
        values = _operands_first(root)
        uses = Counter[Value]()
        for value in values:
            if value.template and not value.is_sealed:
                for slot in form_of(value.template, self._dialect).slots:
                    uses[value.operands[slot.name]] += slot.uses
        for value in values:
            written = self._in_full(value)
            is_repeated = uses[value] > 1 and len(written.text) > _LONGEST_REPEATED
            is_deep = written.nesting > self._dialect.most_nesting
            is_early = value.is_subquery and self._dialect.subqueries_in_steps == "first"
            can_be_named = self._dialect.steps and value.template and value is not root
            if can_be_named and (is_repeated or is_deep or is_early):
                written = self._name(written)
            self._written[value] = written
        steps = self._dialect.steps
        return self._in_steps(self._written[root], steps) if steps and self._named else self._written[root]

    def _in_full(self, value: Value) -> _Written:
        """Return a value's own text, given that of its operands."""
        if value.column is not None:
            return _Written(spelt_name(value.column, self._dialect))
        if value.is_constant:
            text = spelt_constant(value.constant, self._dialect)
            return _Written(text, ATOM - text.startswith("-"))
        if value.is_sealed:
            return _Writer(self._dialect).write(value.operands["x"])
        form = form_of(value.template, self._dialect)
        written = _filled(form, [self._written[value.operands[slot.name]] for slot in form.slots])
        if len(written.text) > self._dialect.most_characters:
            raise SpecError(
                f"This model's SQL is over {self._dialect.most_characters:,} characters long, which is too "
                f"long for {self._dialect.name}. If it has many levels, keep them in tables, with tables=. "
                "If its formula nests many functions, store the inner ones as columns."
            )
        return written

    def _name(self, written: _Written) -> _Written:
        """Compute a value in the earliest step that can, and return the text that reads it."""
        number = len(self._named)
        self._named.append(written)
        self._step_of.append(1 + max((self._step_of[read] for read in written.reads), default=0))
        return _Written(_reference(number), reads=frozenset([number]))

    def _in_steps(self, result: _Written, steps: Steps) -> _Written:
        """Return the result together with its steps. Each passes on the earlier values that are still due."""
        n_steps = max(self._step_of)
        last_read: dict[int, int] = {}
        for written, step in sorted(zip(self._named, self._step_of, strict=True), key=lambda pair: pair[1]):
            last_read |= dict.fromkeys(written.reads, step)
        last_read |= dict.fromkeys(result.reads, n_steps + 1)

        text = ""
        for step in range(1, n_steps + 1):
            items = []
            for number, written in enumerate(self._named):
                if self._step_of[number] <= step < last_read[number]:
                    value = written.text if self._step_of[number] == step else _reference(number)
                    items.append(_BREAK + steps.item.format(name=_name_of(number), value=value))
            listed = _indented(",".join(items)) + _BREAK
            wording = steps.first if step == 1 else steps.later
            text = wording.format(earlier=text, items=listed, number=step, previous=step - 1)
        text = steps.result.format(earlier=text, result=result.text, previous=n_steps)
        nesting = max(written.nesting for written in (*self._named, result))
        return _Written(text, nesting=nesting + _NESTING_OF_STEPS)


def _operands_first(root: Value) -> list[Value]:
    """Return the values of a graph, each once and after its operands. A sealed value is not entered."""
    ordered: dict[Value, None] = {}
    waiting = [root]
    while waiting:
        value = waiting[-1]
        operands = () if value.is_sealed else value.operands.values()
        due = [operand for operand in operands if operand not in ordered]
        if due:
            waiting += reversed(due)
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


def _filled(form: Form, operands: list[_Written]) -> _Written:
    """Return a template with an operand in each slot. A long one is broken into lines."""
    if form.pieces == ["", ""]:
        return operands[0]
    pairs = list(zip(form.slots, operands, strict=True))
    texts = [_within(operand, slot.precedence) for slot, operand in pairs]
    pieces = form.pieces
    if form.line_starts and sum(map(len, (*pieces, *texts))) > _LINE:
        pieces = [re.sub(form.line_starts, _BREAK + _INDENT, piece) for piece in pieces]
        pieces[-1] = pieces[-1].replace(f"{_INDENT}END", "END")
        texts = [*map(_indented, texts)]
    text = "".join(piece + operand for piece, operand in zip(pieces, [*texts, ""], strict=True))
    nestings = (slot.nesting + each.nesting + (each.precedence < slot.precedence) for slot, each in pairs)
    reads = frozenset[int]().union(*(operand.reads for operand in operands))
    return _Written(text, form.precedence, max(nestings, default=0), reads)


def _within(written: _Written, precedence: int) -> str:
    """Return the text, in brackets if an operator of this precedence would otherwise split it."""
    return f"({written.text})" if written.precedence < precedence else written.text


def _indented(text: str) -> str:
    return text.replace(_BREAK, _BREAK + _INDENT)


def _name_of(number: int) -> str:
    return f"talglm_{number + 1}"


def _reference(number: int) -> str:
    return f"talglm_step.{_name_of(number)}"

"""Divides a formula's tokens, with regard to its brackets."""

from collections.abc import Iterator, Sequence

from talglm.errors import SpecError
from talglm.formula.expressions.parsing import Token, shorten


def _depths(items: Sequence[Token]) -> Iterator[int]:
    """Yield how many brackets enclose each token. A bracket is outside its own pair."""
    depth = 0
    for item in items:
        if item.text in (")", "]"):
            depth -= 1
        yield depth
        if item.text in ("(", "["):
            depth += 1


def split(items: list[Token], *separators: str) -> list[list[Token]]:
    """Return the parts between the separators that are outside all brackets."""
    parts: list[list[Token]] = [[]]
    for item, depth in zip(items, _depths(items), strict=True):
        if depth == 0 and item.text in separators:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts


def is_opening(items: list[Token], position: int) -> bool:
    """Return whether there is a token at this position, and it is `(`."""
    return position < len(items) and items[position].text == "("


def closing(items: list[Token], opening: int, text: str) -> int:
    """Return the position of the bracket that closes the one at `opening`. `text` is for the message."""
    depth = 0
    for position in range(opening, len(items)):
        if items[position].text == "(":
            depth += 1
        elif items[position].text == ")":
            depth -= 1
        if depth == 0:
            return position
    raise SpecError(f"A bracket is not closed in {shorten(text)}.")


def joined(items: list[Token]) -> str:
    """Return the tokens as they were typed."""
    return "".join(item.typed for item in items).strip()


def operands(items: list[Token], text: str) -> Iterator[list[Token]]:
    """Yield each call and each pair of brackets whole, and every other token alone."""
    start = 0
    while start < len(items):
        is_call = items[start].kind == "name" and is_opening(items, start + 1)
        opening = start + 1 if is_call else start
        end = closing(items, opening, text) if is_opening(items, opening) else start
        yield items[start : end + 1]
        start = end + 1

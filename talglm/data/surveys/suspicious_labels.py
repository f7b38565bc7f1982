"""Levels that are probably not what was meant, such as numbers with a stray cell, or unordered classes.

Each check returns the text of its warning, or no text if it finds nothing.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm.errors import listing
from talglm.formula.expressions.levels import Levels
from talglm.formula.expressions.values import is_text
from talglm.formula.notation.variables import Variable

_NUMBER = r"^ *[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)? *$"
_RARE_SHARE = 0.05  # of the rows; a true level such as "3+" is usually commoner
_MANY_NUMBERS = 20  # distinct ones: more than a scale of grades has
_FEW_WORDS = 3  # distinct ones, such as "?", "NA" and ""
_QUOTED_CHARACTERS = 40  # the most of a cell that a warning repeats


def _are_numbers(texts: pa.Array) -> pa.Array:
    return pc.match_substring_regex(texts, _NUMBER)


def count_numbers(column: pa.Array, distinct: pa.Array) -> int:
    """Return how many cells of a column of text spell a number, given its `distinct` values."""
    are_numbers = _are_numbers(distinct)
    if not are_numbers.false_count or not are_numbers.true_count:  # usual, and needs no look at the rows
        return len(column) if are_numbers.true_count else 0
    column = column.dictionary_encode()
    return int(_are_numbers(column.dictionary).take(column.indices).true_count)


def numbers_as_text(name: str, values: pa.Array, *, are_words_rare: bool = False) -> str:
    """Return a warning if a factor's distinct values look like measurements that were read as text."""
    if not is_text(values.type):
        return ""
    are_numbers = _are_numbers(values)
    numbers = values.filter(are_numbers)
    words = values.filter(pc.invert(are_numbers))
    are_many = len(numbers) >= _MANY_NUMBERS
    if len(words) and len(numbers) > 1 and (are_words_rare or (are_many and len(words) <= _FEW_WORDS)):
        cells = listing(repr(word[:_QUOTED_CHARACTERS]) for word in words.sort().to_pylist())
        return (
            f"{name} holds numbers, but is text because of {cells}. Make such cells null, and store numbers."
        )
    if not len(words) and are_many and pc.match_substring(numbers, ".").true_count:  # whole ones may be codes
        return f"{name} holds numbers, but as text. Store them as numbers."
    return ""


def stray_cells(variable: Variable, levels: Levels, n_rows: int, n_numbers: int) -> str:
    """Return a warning if a column of text became a factor, although `n_numbers` of its cells are numbers."""
    are_words_rare = n_rows - n_numbers <= max(1, _RARE_SHARE * n_rows)
    cause = numbers_as_text(variable.name, levels.values, are_words_rare=are_words_rare)
    if not cause:
        return ""
    return f"{cause} It is fitted as a factor of {len(levels):,} levels: write C({variable.text}) for that."


def alike_labels(name: str, levels: Levels) -> str:
    """Return a warning if some labels differ only in case, spaces or Unicode form."""
    if not is_text(levels.values.type):
        return ""
    plain = pc.utf8_lower(pc.utf8_normalize(levels.values, "NFKD"))
    plain = pc.replace_substring_regex(plain, r"[\s\p{Z}\p{Cf}]", "")
    counts = plain.value_counts()
    if len(counts) == len(plain):
        return ""
    shared = counts.filter(pc.greater(counts.field("counts"), 1)).field("values")
    labels = listing(map(ascii, levels.values.filter(pc.equal(plain, shared[0])).to_pylist()))
    return (
        f"{name} has labels that differ only in case, spaces or Unicode form, such as {labels}. They are "
        "fitted as different levels. If they mean the same, write them alike."
    )


def counted_base(variable: Variable, levels: Levels) -> str:
    """Return a warning for relevel(k, ref=2), if a level is named 2 but is not the second."""
    if variable.base is None:
        return ""
    wanted, place = variable.base
    if wanted is not None or place is None or not 0 <= place < len(levels):
        return ""
    number = str(place + 1)
    if number not in levels.labels or levels.labels[place] == number:
        return ""
    return (
        f"As in R, the number in {variable.name} counts the levels, so the base is {levels.labels[place]}. "
        f"For the level {number}, write ref={number!r}."
    )


def sorted_classes(response: Variable, classes: Levels, kind: pa.DataType) -> str:
    """Return a warning for an ordinal response of type `kind`, whose classes were sorted, having no order."""
    values = classes.values
    if pa.types.is_dictionary(kind):
        cause = "its files or partitions declare different orders"
    elif not is_text(kind) or len(classes) < 2:
        return ""
    elif not _are_numbers(values).false_count and (np.diff([*map(float, classes.labels)]) > 0).all():
        return ""  # "1" to "5" sort as the numbers do
    else:
        cause = "it is text with no declared order"
    order = " < ".join(classes.labels)
    return (
        f"The classes of {response.name} are sorted, as {order}, because {cause}. To give an order, store it "
        "as an ordered categorical, the same in every file, or as numbers."
    )

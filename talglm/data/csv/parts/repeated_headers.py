"""Finds the rows that repeat a file's header, as they do in files that were joined."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from talglm._types import Array
from talglm.data.csv.head.text_bytes import MalformedError

_AROUND_NAME = '\ufeff"# '  # the first name of a later header may have a byte-order mark


def rows_with_a_name(header: tuple[str, ...], columns: Iterable[pa.Array]) -> Array:
    """Return which rows have one of the header's names, in any letter case, in any of these columns."""
    has_name = [_places_in(header, column, any_case=True) >= 0 for column in columns if len(column)]
    return np.array(np.any(has_name, axis=0))


def are_repeats(header: tuple[str, ...], rows: Mapping[str, pa.Array]) -> Array:
    """Return which rows repeat the header. `rows` has their text in every column that has a name.

    Raise a MalformedError if one is a different header: it has the names in another order, or only most of
    them.
    """
    expected = np.array([header.index(name) for name in rows])
    # Both have the shape (rows, columns).
    places = np.array([_places_in(header, column, any_case=False) for column in rows.values()]).T
    places_in_any_case = np.array([_places_in(header, column, any_case=True) for column in rows.values()]).T
    is_in_place = places == expected
    is_repeat = is_in_place.all(axis=1)
    is_reordered = (np.sort(places) == np.sort(expected)).all(axis=1)
    is_header = is_reordered | (2 * is_in_place.sum(axis=1) > len(rows))

    # In another case only whole headers count, since a column "male" may well hold "Male".
    is_alike = places_in_any_case == expected
    is_all_alike = is_alike.all(axis=1)
    if len(rows) > 1 and not is_alike[~is_all_alike].any():
        is_repeat |= is_all_alike
        is_header |= is_all_alike

    if is_in_place[~is_header].any():  # a column has its own name among its labels
        return np.zeros_like(is_repeat)
    if (is_header & ~is_repeat).any():
        raise MalformedError(
            "here or below there is a second header, which differs from the first. Put each table in a "
            "file of its own",
            0,
        )
    return np.asarray(is_repeat)


def _places_in(header: tuple[str, ...], column: pa.Array, *, any_case: bool) -> Array:
    """Return the place of each cell among the header's names, or -1."""
    encoded = column.dictionary_encode()
    names = pa.array([name.strip(_AROUND_NAME) or None for name in header], pa.string())
    texts = pc.utf8_trim(encoded.dictionary, _AROUND_NAME)
    if any_case:
        names = pc.utf8_lower(names)
        texts = pc.utf8_lower(texts)
    return np.asarray(pc.index_in(texts, names).take(encoded.indices).fill_null(-1))

"""Hive partition keys: columns that are written in the paths of files."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from talglm.data.files.listing import File
from talglm.formula.expressions.comparison import iso_time
from talglm.formula.expressions.values import TIME_TEXT, is_text

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = r"-?[0-9]{1,18}"  # so few digits always fit in 64 bits
_BOOLEAN = r"[tT]rue|[fF]alse"
_FLOAT = r"-?[0-9]{1,15}(\.[0-9]+([eE][-+]?[0-9]+)?|[eE][-+][0-9]+)?|NaN|nan|-?(Infinity|inf)"
_CLOCK = r"[0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_DATE = rf"[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}([ T]{_CLOCK}(Z|[-+][0-9:]+)?)?"


def partition_of(file: File) -> dict[str, str | None]:
    """Return the keys and values of the folders in a file's path that are named key=value."""
    pairs = (folder.split("=", 1) for folder in file.location.path.split("/")[:-1] if "=" in folder[1:])
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def key_as(wanted: pa.DataType | None, file: File, key: str, value: pa.Scalar) -> pa.Scalar:
    """Return a key's value; or if text is wanted, its spelling in the path: 01, and not 1."""
    if wanted is not None and is_text(wanted):
        return pa.scalar(partition_of(file)[key], pa.string())
    return value


def partition_table(files: Sequence[File]) -> dict[str, pa.Array]:
    """Return each key's value for each file, as numbers, booleans or times if all of them read as such."""
    partitions = [partition_of(file) for file in files]
    keys = dict.fromkeys(key for partition in partitions for key in partition)
    return {key: _typed([partition.get(key) for partition in partitions]) for key in keys}


def _typed(texts: list[str | None]) -> pa.Array:
    """Return one key's values in the first type that all of them read as, or else as text."""
    present = {text for text in texts if text is not None}
    array = pa.array(texts, pa.string())
    for pattern, kind in ((_WHOLE, pa.int64()), (_FLOAT, pa.float64()), (_BOOLEAN, pa.bool_())):
        if all(re.fullmatch(pattern, text) for text in present):
            typed = array.cast(kind)
            if len(typed.drop_null().unique()) == len(present):  # "01" and "1" are different labels
                return typed
    for pattern, day in ((_DATE, ""), (_CLOCK, "1970-01-01 ")):
        if all(re.fullmatch(pattern, text) and iso_time(day + text) for text in present):
            return array.cast(TIME_TEXT)  # still text, so that it is a factor with the labels of its paths
    return array

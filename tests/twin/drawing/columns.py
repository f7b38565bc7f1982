"""Columns that are awkward in ordinary ways. Each entry of `COLUMNS` makes n values."""

import numpy as np
import pandas as pd

from twin.drawing.dice import Dice

WIDE = [f"v{number}" for number in range(40)]  # for more columns than rows
LONG_ID = 9_007_199_254_740_993  # floats cannot tell this from its neighbours


def labels(dice, n, names):
    """Return common levels, and often one that is nearly empty."""
    values = dice.random.choice(names[:-1], n).astype(object)
    if dice.chance(0.4):
        values[dice.random.choice(n, dice.pick(1, 2, 3, 6), replace=False)] = names[-1]
    return values


def firms(dice, n):
    """Return ids of uneven groups: small numbers, long numbers or text."""
    count = min(max(n // dice.pick(5, 10, 20), 4), 25)
    ids = dice.random.choice(count, n, p=dice.random.dirichlet(np.full(count, 3.0)))
    return dice.pick(ids, LONG_ID + ids, np.array([f"F{each:03}" for each in ids], object))


def instants(dice, n):
    """Return times in UTC round New Year, where a zone changes the hour, day, month and year."""
    hours = dice.random.integers(-60, 60, n) + 24 * dice.random.choice([0, 0, 31, 91], n)
    return pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(hours, unit="h")


def weights(dice, n):
    mild = dice.random.uniform(0.5, 2, n)
    return dice.pick(
        mild,
        mild * (dice.random.random(n) > 0.1),
        mild * 1e-4,
        np.ceil(dice.random.lognormal(7, 1.5, n)),
        dice.random.integers(1, 6, n),
    )


def counts(dice, n):
    few = dice.random.integers(1, 5, n)
    return dice.pick(few, few - 1, np.ceil(dice.random.lognormal(2, 1.2, n)).astype(int))


COLUMNS = {
    "x": lambda dice, n: dice.random.normal(size=n),
    "z": lambda dice, n: dice.random.uniform(1, 3, n),
    "age": lambda dice, n: dice.random.integers(18, 90, n),
    "year": lambda dice, n: dice.random.integers(dice.pick(1990, 2005), 2025, n),
    "dollars": lambda dice, n: dice.random.lognormal(dice.pick(8, 11, 16), dice.pick(0.5, 1.2), n).round(2),
    "rate": lambda dice, n: dice.random.uniform(0.1, 9, n) * dice.pick(1e-4, 1e-8),
    "flag": lambda dice, n: dice.random.random(n) < dice.pick(0.5, 0.15),
    "g": lambda dice, n: labels(dice, n, dice.pick(list("abcd"), ["north", "South", "east side", "Åre"])),
    "h": lambda dice, n: dice.random.choice(["u", "v"], n).astype(object),
    "k": lambda dice, n: dice.random.choice([2, 9, 10], n),
    "t": instants,
    "day": lambda dice, n: pd.Timestamp("2019-06-01") + pd.to_timedelta(dice.random.integers(0, 900, n), "D"),
    "firm": firms,
    "period": lambda dice, n: dice.random.integers(2018, 2023, n),
    "site": lambda dice, n: dice.random.integers(0, dice.pick(6, 12, 30), n),
    "segment": lambda dice, n: dice.random.choice(["new", "old"], n, p=[0.7, 0.3]).astype(object),
    "fold": lambda dice, n: dice.random.permutation(n) % 3,
    "w": weights,
    "n": counts,
    "trials": lambda dice, n: dice.random.integers(1, dice.pick(4, 30, 5000), n),
    "e": lambda dice, n: dice.random.uniform(0.1, 2, n) * dice.pick(1, 1, 1e5),
    "o": lambda dice, n: dice.random.normal(0, 0.3, n),
} | dict.fromkeys(WIDE, lambda dice, n: dice.random.normal(size=n))

NARROW_TYPES = {"x": "float32", "dollars": "float32", "w": "float32", "year": "int16", "age": "uint8"}
NEVER_MISSING = {"row", "n", "fold", "segment"}


def make_columns(seed, names, n, zone):
    """Return a frame with these columns, and `row`, by which results are joined to it."""
    frame = pd.DataFrame({"row": np.arange(n)} | {name: COLUMNS[name](Dice(seed, name), n) for name in names})
    if "t" in frame:
        frame["t"] = frame["t"].dt.tz_convert(zone)
    return frame


def with_narrow_types(frame):
    """Return the frame as a thrifty user stores it: in narrow numbers, and with declared levels."""
    types = {name: NARROW_TYPES[name] for name in frame if name in NARROW_TYPES}
    for name in {"g", "h"}.intersection(frame):
        levels = sorted({*frame[name], "never used"}, reverse=True)
        types[name] = pd.CategoricalDtype(levels, ordered=name == "g")
    return frame.astype(types)


def with_holes(dice, frame):
    """Return the frame with some missing values in up to three columns."""
    frame = frame.copy()
    for name in dice.some([name for name in frame if name not in NEVER_MISSING], 3):
        nullable = frame[name].convert_dtypes() if frame[name].dtype.kind in "iub" else frame[name]
        frame[name] = nullable.mask(dice.random.random(len(frame)) < 0.06)
    return frame

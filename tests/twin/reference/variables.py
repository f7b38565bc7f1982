"""The variables of a formula. Each pairs the text that talglm reads with a function that the twin runs.

So the twin needs no parser. `compute` takes the `columns`, in order, and returns a value for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


def unchanged(values):
    return values


def numbers(column):
    """Return a column as floats with NaN for a missing value. Dates and complex numbers stay as they are."""
    if column.dtype.kind == "M":
        return column
    if column.dtype.kind == "c":
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan)


@dataclass(frozen=True)
class Variable:
    text: str
    columns: tuple[str, ...]
    compute: Callable = field(default=unchanged, compare=False, repr=False)

    def values(self, frame):
        return np.asarray(self.compute(*(numbers(frame[name]) for name in self.columns)))

    def is_missing(self, frame):
        return pd.isna(self.values(frame))


@dataclass(frozen=True)
class Number(Variable):
    is_smooth: bool = True  # whether it has a derivative by its columns


@dataclass(frozen=True)
class Basis(Variable):
    """Columns that are learnt from the data. `learn` is a function of the module `bases`."""

    learn: Callable = field(default=unchanged, compare=False, repr=False)


@dataclass(frozen=True)
class Smooth(Basis):
    """A curve or a surface, whose basis comes from the module `smooths`. Each column is a margin."""

    sp: tuple = ()  # each margin's λ, or None where talglm chooses it

    def values(self, frame):
        return np.column_stack([numbers(frame[name]) for name in self.columns])

    def is_missing(self, frame):
        return pd.isna(self.values(frame)).any(axis=1)

    @property
    def margins(self):
        """Return the names that `Model.sp` has for the margins."""
        return [f"{self.text}[{name}]" for name in self.columns] if self.columns[1:] else [self.text]


@dataclass(frozen=True)
class Flag(Variable):
    """A boolean, as 1 or 0. It is missing wherever one of its columns is."""

    def values(self, frame):
        is_missing = np.any([frame[name].isna() for name in self.columns], axis=0)
        truth = numbers(self.compute(*(frame[name] for name in self.columns)))
        return np.where(is_missing, np.nan, truth)


@dataclass(frozen=True)
class Both(Flag):
    """Two conditions. As in R, it is false if either is, even where the other is missing."""

    parts: tuple[Flag, ...] = ()

    def values(self, frame):
        first, second = (part.values(frame) for part in self.parts)
        return np.where((first == 0) | (second == 0), 0, first * second)


@dataclass(frozen=True)
class Factor(Variable):
    base: object = None  # by default, the first level
    order: tuple = ()  # by default, the column's declared order, or else sorted

    def values(self, frame):
        labels = pd.Series(self.compute(*(frame[name] for name in self.columns)))
        return labels.to_numpy(object, na_value=None)

    def levels(self, frame):
        present = set(self.values(frame)) - {None}
        order = self.order or sorted(present)
        if self.compute is unchanged and frame[self.columns[0]].dtype == "category":
            order = frame[self.columns[0]].cat.categories
        return [level for level in order if level in present]


class Steps(Factor):
    """A factor whose coefficients are the steps between its levels."""


class Indicators(Factor):
    """fixest's i(), which never has a column for its reference. Its text includes any variable after it."""


def number(name):
    return Number(name, (name,))


def factor(name):
    return Factor(name, (name,))


def both(first, second):
    return Both(f"{first.text} and {second.text}", first.columns + second.columns, parts=(first, second))


def cut(name, breaks):
    """Return R's bands, which are closed on the right. The breaks must print in three digits."""
    texts = [f"{each:g}".replace("inf", "Inf") for each in breaks]
    labels = tuple(f"({texts[i]},{texts[i + 1]}]" for i in range(len(breaks) - 1))
    text = f"cut({name}, c({', '.join(texts)}))"
    return Factor(text, (name,), lambda x: pd.cut(numbers(x), breaks, labels=labels), order=labels)

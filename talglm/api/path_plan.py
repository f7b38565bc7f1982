"""The options that only a path has: its strengths and its folds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from talglm import limits
from talglm._types import Array
from talglm.data.column_types import empty_batch
from talglm.data.encode.keys import Folds
from talglm.engine.reader import Reader
from talglm.errors import (
    SpecError,
    check_number,
)
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.one_sided import check_key
from talglm.formula.spec import key_of
from talglm.optimize.batch.penalty_path.grid import Grid
from talglm.optimize.objective.penalties import ElasticNet


@dataclass(frozen=True)
class PathPlan:
    """The arguments of `fit_path` that `fit` lacks, once they are checked."""

    net: ElasticNet  # at the strength 1
    alphas: Array | Grid  # from the strongest down; or how many are to be chosen
    folds: int | str | None
    fold_by: str | None

    @classmethod
    def of(
        cls,
        l1_ratio: float,
        alphas: Any,
        folds: Any,
        fold_by: str | None,
        standardize: bool,
        factors: Any = None,
    ) -> "PathPlan":
        """Check the arguments as the user gave them."""
        if isinstance(folds, Iterable) and not isinstance(folds, str):
            raise SpecError("folds takes a number or a column's name. Store each row's fold as a column.")
        if not isinstance(folds, str | None):
            check_number("folds", folds, 2, limits.FOLDS, whole=True)
        if fold_by is not None and isinstance(folds, str | None):
            raise SpecError("fold_by shares the rows out among a number of folds, so folds must be a number.")
        return cls(ElasticNet(1.0, l1_ratio, standardize, factors), _strengths(alphas), folds, fold_by)

    def identity(self) -> dict[str, str]:
        """Return the options that a checkpoint must share, as text."""
        options: dict[str, Any] = {
            "penalty": "a path",
            "l1_ratio": float(self.net.l1_ratio),
            "standardize": self.net.standardize,
            "alphas": self.alphas if isinstance(self.alphas, Grid) else self.alphas.tolist(),
            "folds": self.folds,
            "fold_by": self.fold_by,
        }
        if self.net.factors:
            options["factors"] = self.net.factors
        return {name: str(value) for name, value in options.items()}

    def fold_key(self, columns: Sequence[str]) -> Expression | None:
        """Return the expression whose values decide a row's fold, if its place in the data does not."""
        if isinstance(self.folds, str):
            return key_of("folds", self.folds, columns)
        return None if self.fold_by is None else key_of("fold_by", self.fold_by, columns)

    def folds_for(self, reader: Reader, seed: int) -> Folds | None:
        """Return the rule that gives each row its fold. Named folds take a survey of their column."""
        if self.folds is None:
            return None
        key = self.fold_key(reader.source.columns)
        if not isinstance(self.folds, str):
            if key:
                check_key("fold_by", key, empty_batch(reader.source.types(key.columns)))
            return Folds(int(self.folds), together=key, seed=seed)
        assert key
        named, _, _ = reader.count_keys("folds", key, limits.FOLDS)
        if len(named.levels) < 2:
            raise SpecError(
                f"folds={self.folds!r} has only one value. For a number of folds, give a number without "
                "quotes."
            )
        return Folds(len(named.levels), named)


def _strengths(given: Any) -> Array | Grid:
    """Return the distinct strengths from the strongest down, or a grid if only their count is given."""
    if isinstance(given, Integral):
        check_number("alphas", given, 1, limits.ALPHAS, whole=True)
        return Grid(int(given))
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    values = list(given) if is_list else []
    if not 0 < len(values) <= limits.ALPHAS:
        raise SpecError(
            f"alphas must be a count, or a list of 1 to {limits.ALPHAS:,} strengths such as [0.1, 0.01]."
        )
    for value in values:
        check_number("each of alphas", value, 0)
    return np.unique(np.array(values, float))[::-1]

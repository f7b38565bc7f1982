"""Carries summaries over to a model whose factors have gained or lost levels, without reading their rows.

On the rows of a file, which has only levels that both models know, each column of the one is a combination of
the other's. So there is a matrix T for which the old parameters T b fit those rows as the new ones b do. The
file's gradient g is then T'g, and its curvature H is T'HT.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from talglm._types import Array
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.recoding import Combination, columns_in_terms_of, shared_levels
from talglm.kernels.block import Block, repack
from talglm.kernels.columns import Columns
from talglm.kernels.design import ColumnScaling
from talglm.kernels.reducers.information import slices
from talglm.kernels.sums import Largest, Sums
from talglm.optimize.correction.refit.file_summary import PRODUCTS, FileSummary
from talglm.optimize.objective.coordinates import Coordinates

_CANCELLED = 1e-11  # of the terms that a column's curvature is the sum of: if no more is left, it has no rows


@dataclass(frozen=True)
class Releveling:
    """The change from one model's coordinates to those of the same model with other levels."""

    old: Coordinates
    new: Coordinates
    columns: Combination  # the new columns in terms of the old, in the user's units
    to_old: Array  # T, of shape (old parameters, new parameters)
    to_new: Array  # likewise the other way

    @classmethod
    def between(cls, old: Coordinates, new: Coordinates) -> "Releveling | None":
        """Return the change, or None if there is none, as where the response has gained a class."""
        classes = [getattr(each.encoding.classes, "labels", None) for each in (old, new)]
        if classes[0] != classes[1]:
            return None
        columns = columns_in_terms_of(old.encoding, new.encoding)
        reverse = columns_in_terms_of(new.encoding, old.encoding)
        if columns is None or reverse is None:
            return None
        return cls(old, new, columns, _of_parameters(old, new, columns), _of_parameters(new, old, reverse))

    def parameters(self, old: Array) -> Array:
        """Return new parameters that fit the rows of the shared levels as the old ones did."""
        return np.asarray(self.to_new @ old)

    def summary(self, old: FileSummary) -> FileSummary:
        """Return what the summary would have been, had its file been read for the new model."""
        parameters = self.parameters(old.parameters)
        sums = Sums(old.sums)
        for name, (in_old, in_new) in shared_levels(self.old.encoding, self.new.encoding).items():
            # A factor of one level may have no column, and its rows are then not counted.
            counts = old.sums.get(("levels", name), np.array([old.sums.get("rows", 0.0)]))
            sums["levels", name] = np.zeros(len(self.new.encoding.factors[name]))
            if counts.any():
                sums["levels", name][in_new] = counts[in_old]
        if not old.has_rows:
            return replace(old, parameters=parameters, sums=sums)

        sums["gradient"] = self.to_old.T @ old.sums["gradient"]
        sums |= self._sizes(old.sums)
        matrices = {
            name: _pulled(matrix, self.to_old) for name, matrix in old.matrices.items() if name != PRODUCTS
        }
        if PRODUCTS in old.matrices:
            sums["spreads"], matrices[PRODUCTS] = self._spreads(old)
        kept = old.kept
        if kept:
            kept = replace(kept, parameters=parameters, blocks=tuple(map(self._block, kept.blocks)))
        return FileSummary(parameters, old.null_channels, sums, matrices, kept)

    def _sizes(self, sums: Sums) -> Sums:
        """Return the sums that say how large the columns' values are. New files say it for a new column."""
        old, new = self.old.encoding, self.new.encoding
        moments = dict(zip(dense_names(old), sums["moments"].T, strict=True))
        largest = dict(zip(_factor_keys(old), sums["largest value"].value, strict=False))
        by_dense = np.reshape([moments.get(name, (0.0, 0.0)) for name in dense_names(new)], (-1, 2))
        by_run = []
        if any(run.numeric for run in new.factor_runs):  # otherwise blocks have no values
            by_run = [largest.get(key, 1.0) for key in _factor_keys(new)]
        return Sums({"moments": by_dense.T, "largest value": Largest(np.array(by_run))})

    def _spreads(self, old: FileSummary) -> tuple[Array, Array]:
        """Return the new columns' `SpreadSums`, and their `PRODUCTS`. A constant takes part as a column."""
        n_ancillary = self.old.layout.family.n_parameters
        among = self.to_old[self.old.layout.span(n_ancillary), self.new.layout.span(n_ancillary)]
        of_constant = np.zeros(among.shape[1])
        if not self.old.layout.family.has_intercept:  # a threshold makes up for it
            of_constant = -self.to_old[0, self.new.layout.span(n_ancillary)]
        totals = old.sums["spreads"][0]
        bordered = np.block([[old.sums["response"][0], totals], [totals[:, None], old.matrices[PRODUCTS]]])
        change = np.vstack([of_constant, among])
        products = _pulled(bordered, change)
        return np.array([bordered[0] @ change, np.diag(products)]), products

    def _block(self, block: Block) -> Block:
        """Return kept rows with the new model's columns."""
        widest = max(self.old.encoding.width, self.new.encoding.width)
        parts = [self._short_block(block.take(rows)) for rows in slices(len(block), widest)]
        (whole,) = repack(parts, len(block))
        return whole

    def _short_block(self, block: Block) -> Block:
        """Do as `_block` does, for so few rows that their dummies can be written out."""
        encoding, old_scaling = self.new.encoding, self.old.layout.scaling
        old_columns = (
            ColumnScaling.raw(old_scaling.width, old_scaling.dense_at, False).design(block).expanded()
        )
        columns = self.columns.constant[:, None] + self.columns.matrix.T @ old_columns
        codes = np.empty((len(encoding.factor_runs), len(block)), np.uint16)
        values = np.empty(codes.shape)
        for number, run in enumerate(encoding.factor_runs):
            of_run = columns[run.start : run.start + run.width]
            filled = np.abs(of_run).argmax(axis=0)
            values[number] = of_run[filled, np.arange(len(block))]
            is_filled = values[number] != 0 if run.numeric else values[number].round() == 1
            codes[number] = np.where(is_filled, run.start + filled, encoding.width)
        has_values = any(run.numeric for run in encoding.factor_runs)
        dense = Columns(list(columns[self.new.layout.scaling.dense_at]), len(block))
        return replace(block, dense=dense, codes=codes, values=values if has_values else values[:0])


def dense_names(encoding: Encoding) -> list[str]:
    """Return the name of each dense column."""
    return [encoding.names[run.start] for run in encoding.dense_runs]


def _factor_keys(encoding: Encoding) -> list[tuple[str, ...]]:
    """Return, for each run that has a factor, the names of the numbers that fill it."""
    return [tuple(column.name for column in run.numeric) for run in encoding.factor_runs]


def _of_parameters(old: Coordinates, new: Coordinates, columns: Combination) -> Array:
    """Return the matrix T for which the old parameters T b fit rows as the new ones b do."""
    family = old.layout.family
    of_slopes = [columns.matrix.toarray()] * family.n_predictors
    in_users_units = scipy.linalg.block_diag(np.eye(family.n_parameters), *of_slopes)
    if not family.has_intercept:  # its thresholds take up the constant, with the other sign
        in_users_units[: family.n_parameters, family.n_parameters :] = -columns.constant
    of_new = in_users_units @ new.to_user
    return np.transpose([old.from_user(coefficients) for coefficients in of_new.T]).reshape(of_new.shape)


def _pulled(matrix: Array, change: Array) -> Array:
    """Return T'HT. A column without rows gets exact zeros, by which the check of the rank knows it."""
    pulled = change.T @ matrix @ change
    sizes = np.abs(change).T @ np.sqrt(np.abs(np.diag(matrix)))
    is_lost = np.abs(np.diag(pulled)) <= _CANCELLED * sizes**2
    return np.asarray((pulled + pulled.T) / 2 * np.outer(~is_lost, ~is_lost))

"""The conditions that hold with equality at a minimum. Inference takes them as if they had been given.

With C their rows and V = T T' the inverse curvature, the estimate varies only along the null space of C. Its
covariance is V − V C'(C V C')⁻¹ C V, which is T N N' T' for an orthonormal basis N of the null space of C T.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from talglm._types import Array
from talglm.optimize.linalg.active_set import independent_rows

_HELD = 1e-10  # of a function's squared length: if the rows leave no more of it, they determine it


@dataclass(frozen=True)
class Face:
    """The points at which some linear functions of the fixed parameters keep their values."""

    point: Array  # (fixed,): one of them
    rows: Array  # (k, fixed): C, without the rows that repeat others
    is_tight: Array  # for each of the model's inequalities, whether it is among them

    @classmethod
    def of(cls, point: Array, rows: Any, is_tight: Array, frozen: Array) -> "Face":
        """Return the face of some sparse rows, for parameters of which the `frozen` are held anyway."""
        free = rows.toarray() * ~frozen
        return cls(point, free[independent_rows(free)], is_tight)

    def apart_from(self, parameters: Array) -> "Face":
        """Return the face without the rows that involve only these parameters."""
        return replace(self, rows=self.rows[np.delete(self.rows, parameters, axis=1).any(axis=1)])

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _basis(self) -> Array:
        """Return an orthonormal basis of the rows, with shape (fixed, k)."""
        return np.asarray(np.linalg.qr(self.rows.T).Q)

    def holds(self, functions: Any) -> Array:
        """Return which linear functions of the parameters, the rows of a sparse matrix, are constant here."""
        unit = sparse.diags_array(1 / abs(functions).max(axis=1).toarray().ravel()) @ functions
        squares = unit.multiply(unit).sum(axis=1)
        return np.asarray(((unit @ self._basis) ** 2).sum(axis=1) >= (1 - _HELD) * squares)

    def restricted(self, inverse_root: Array) -> Array:
        """Return T N, a root of the covariance on the face, from the root T, of shape (fixed, free)."""
        null_space = np.linalg.qr((self.rows @ inverse_root).T, "complete").Q[:, len(self) :]
        root = inverse_root @ null_space
        root[self.holds(sparse.eye_array(len(root), format="csr"))] = 0.0  # to the bit
        return np.asarray(root)

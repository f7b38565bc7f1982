"""The keys under which a model file stores its records of plain values, and how it stores a matrix.

A new key needs a new format: raise `model_file.FORMAT`, and add a migration that gives older files the key.
"""

import base64

import numpy as np

from talglm._types import Array
from talglm.formats.records import StoredFields
from talglm.inference.record import Method, Origin
from talglm.inference.smooths import SmoothTest
from talglm.inference.statistics import Statistics
from talglm.kernels.request import FileRead, Read

STATISTICS = StoredFields(
    Statistics, "deviance", "null_deviance", "loglik", "dispersion", "degrees", "df_resid", "n_obs",
    "n_dropped", "row_sums", "ml_loglik", "separated_rows", "mode_bias", "absorbed_deviance",
)  # fmt: skip
METHOD = StoredFields(
    Method, "solver", "is_exact", "trouble", "covariance", "n_clusters", "penalty", "is_theta_estimated",
    "is_from_arrays", "nagq", "reml",
)  # fmt: skip
ORIGIN = StoredFields(Origin, "time", "data", talglm="version")
READ = StoredFields(Read, "purpose", "is_pass", "rows", "seconds", "objective", "step", "sampling_error")
FILE_READ = StoredFields(FileRead, *READ.fields, "files")
SMOOTH = StoredFields(SmoothTest, "edf", "ref_df", "statistic", "p")

LEARNT = {
    "scale": {"center", "scale"},
    "center": {"center", "scale"},
    "poly": {"alpha", "beta", "range"},
    "cut": {"breaks"},
    "lump": {"levels"},
    "bs": {"knots"},
    "ns": {"knots"},
    "s": {"knots", "values", "roughness"},
    "te": {"knots", "values", "means", "roughness"},
    "ti": {"knots", "values", "means", "roughness"},
}
"""The keys of what each function learns from the data. Any other learns only a time "zone"."""


def encode_symmetric(matrix: Array) -> str:
    """Return the lower triangle, row by row, as little-endian doubles in base64."""
    lower = matrix[np.tri(len(matrix), dtype=bool)]
    return base64.b64encode(lower.astype("<f8").tobytes()).decode()


def decode_symmetric(text: str, size: int) -> Array:
    """Return the size × size matrix that `encode_symmetric` made this text of."""
    lower = np.frombuffer(base64.b64decode(text, validate=True), "<f8")
    if len(lower) != size * (size + 1) // 2:
        raise ValueError("its covariance is not valid")
    is_lower = np.tri(size, dtype=bool)
    matrix = np.zeros((size, size))
    matrix[is_lower] = lower
    matrix.T[is_lower] = lower
    return matrix

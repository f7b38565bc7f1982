"""Synthetic Parquet data with known coefficients."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike
from scipy import special

from talglm import limits
from talglm._types import Array
from talglm.errors import check_choice, check_number
from talglm.families.catalogue import FAMILIES
from talglm.storage import Location

_FILE_CELLS = 1 << 23  # 64 MiB of float64, which bounds the memory
_ROW_GROUP = 125_000
_FEWEST_FILE_ROWS = 1000
_MOST_FILE_ROWS = 8 * _ROW_GROUP
_SPIKES = np.array([30.0, 20.0, 10.0])  # the largest eigenvalues of the columns' covariance; the rest are 1
_INTERCEPT = -0.3
_SPREAD_OF_ETA = 0.7  # its standard deviation


def _response(family: str, eta: Array, random: np.random.Generator) -> ArrayLike:
    """Draw a response for each linear predictor, under the family's usual link."""
    mean = np.exp(eta)
    match family.removeprefix("quasi"):
        case "gaussian":
            return random.normal(eta, 1.0, len(eta))
        case "binomial":
            return np.asarray(random.random(len(eta)) < special.expit(eta), np.int8)
        case "poisson":
            return random.poisson(mean)
        case "negative-binomial":
            return random.poisson(random.gamma(2.0, mean / 2))
        case "gamma":
            return random.gamma(2.0, mean / 2)
        case "inverse-gaussian":
            return random.wald(mean, 2.0)
        case "tweedie":  # power 1.5 and dispersion 1: a Poisson number of exponential amounts
            return random.gamma(random.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
        case "ordinal":
            return np.digitize(eta + random.logistic(size=len(eta)), [-1.0, 0.0, 1.0])
    # Multinomial: the largest of the predictors, each with Gumbel noise, follows their softmax.
    utilities = np.outer(eta, [0, 1, -1]) + random.gumbel(size=(len(eta), 3))
    return np.asarray(utilities.argmax(axis=1))


def simulate(folder: Location, rows: int, features: int, family: str, seed: int) -> None:
    """Write Gaussian columns x0, x1, ... with three spiked eigenvalues, and a response y, file by file."""
    check_number("rows", rows, 1, whole=True)
    check_number("features", features, 1, limits.COEFFICIENTS - 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    check_choice("family", family, FAMILIES)
    random = np.random.default_rng(seed)
    # (I + stretch axes') z has the variance of a spike along each axis, if z is standard normal.
    axes, _ = np.linalg.qr(random.standard_normal((features, min(len(_SPIKES), features))))
    stretch = axes * (np.sqrt(_SPIKES[: axes.shape[1]]) - 1)
    slopes = random.standard_normal(features)
    slopes *= _SPREAD_OF_ETA / np.linalg.norm(slopes + stretch @ (axes.T @ slopes))
    names = [f"x{j}" for j in range(features)]
    file_rows = min(max(_FILE_CELLS // features, _FEWEST_FILE_ROWS), _MOST_FILE_ROWS)
    with folder.replacing_folder("simulated data") as draft:
        for number, start in enumerate(range(0, rows, file_rows)):
            x = random.standard_normal((features, min(file_rows, rows - start)))
            x += stretch @ (axes.T @ x)
            columns = dict(zip(names, x, strict=True))
            columns["y"] = _response(family, _INTERCEPT + slopes @ x, random)
            buffer = io.BytesIO()
            pq.write_table(pa.table(columns), buffer, row_group_size=_ROW_GROUP, use_dictionary=False)
            (draft / f"part-{number:06d}.parquet").write(buffer.getvalue())
        truth = {"Intercept": _INTERCEPT, **dict(zip(names, slopes.tolist(), strict=True))}
        (draft / "_coefficients.json").write(json.dumps(truth).encode())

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

_FILE_CELLS = 1 << 23
_ROW_GROUP = 125_000
_SPIKES = np.array([30.0, 20.0, 10.0])


def _response(family: str, eta: Array, random: np.random.Generator) -> ArrayLike:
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
    return np.asarray((np.outer(eta, [0, 1, -1]) + random.gumbel(size=(len(eta), 3))).argmax(axis=1))


def simulate(folder: Location, rows: int, features: int, family: str, seed: int) -> None:
    """Gaussian columns x0, x1, ... with three spiked eigenvalues, and a response y, one file at a time."""
    check_number("rows", rows, 1, whole=True)
    check_number("features", features, 1, limits.COEFFICIENTS - 1, whole=True)
    check_number("seed", seed, 0, whole=True)
    check_choice("family", family, FAMILIES)
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.standard_normal((features, min(3, features))))[0]
    stretch = axes * (np.sqrt(_SPIKES[: axes.shape[1]]) - 1)
    slopes = random.standard_normal(features)
    slopes *= 0.7 / np.linalg.norm(slopes + stretch @ (axes.T @ slopes))  # the standard deviation of eta
    names, intercept = [f"x{j}" for j in range(features)], -0.3
    step = min(max(_FILE_CELLS // features, 1000), 8 * _ROW_GROUP)
    with folder.replacing_folder("simulated data") as draft:
        for number, start in enumerate(range(0, rows, step)):
            x = random.standard_normal((features, min(step, rows - start)))
            x += stretch @ (axes.T @ x)
            table = pa.table(
                {**dict(zip(names, x, strict=True)), "y": _response(family, intercept + slopes @ x, random)}
            )
            pq.write_table(table, buffer := io.BytesIO(), row_group_size=_ROW_GROUP, use_dictionary=False)
            (draft / f"part-{number:06d}.parquet").write(buffer.getvalue())
        truth = {"Intercept": intercept, **dict(zip(names, slopes.tolist(), strict=True))}
        (draft / "_coefficients.json").write(json.dumps(truth).encode())

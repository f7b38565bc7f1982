"""The five sums that a bin of rows has, from which calibration tables and Lorenz curves are made.

For rows with the weight w, exposure e, response y and predicted mean μ, in bins by some value v:

    WEIGHT = Σ w e    OBSERVED = Σ w y    PREDICTED = Σ w μ    VARIANCE = Σ w V(μ)    PLACE = Σ w e v

So PLACE / WEIGHT is where the bin lies on an axis of v. A model of classes has five sums for each class, in
which y is 1 for a row of that class and μ is its probability.
"""

import numpy as np

from talglm._types import Array
from talglm.families.exponential import Exponential
from talglm.model.diagnose.scored_rows import ScoredBatch

N_SUMS = 5
WEIGHT, OBSERVED, PREDICTED, VARIANCE, PLACE = range(N_SUMS)


def row_amounts(rows: ScoredBatch) -> Array:
    """Return what each row adds to the four sums before PLACE, as rows by classes by 4."""
    family = rows.layout.family
    block = rows.x.block
    mean = rows.mean
    if isinstance(family, Exponential):
        observed = block.y[None]
        variance = family.variance(mean)[0]
    else:
        observed = block.y == np.arange(len(mean))[:, None]
        variance = mean * (1 - mean)
    unweighted = np.array(np.broadcast_arrays(rows.exposures, observed, mean, variance))
    return np.asarray(block.weigh(unweighted).T)


def with_places(amounts: Array, places: Array) -> Array:
    """Return `row_amounts` with PLACE for these values of v, as rows by five sums for each class in turn."""
    weighted_places = amounts[..., WEIGHT] * places[:, None]
    return np.concatenate([amounts, weighted_places[..., None]], axis=-1).reshape(len(places), -1)


def without_places(amounts: Array) -> Array:
    """Return `row_amounts` in the form that `with_places` gives, with PLACE zero: levels lie on no axis."""
    return np.pad(amounts, ((0, 0), (0, 0), (0, 1))).reshape(len(amounts), -1)

"""Robust covariances, from one pass: H⁻¹ (Σ s s') H⁻¹, where s is the score of a row or of a cluster.

If columns nearly cancel, so do the terms of that product, and twice as many digits are lost as in H⁻¹s. So
wherever the scores are written out, each is first multiplied by H⁻¹, which makes it an *influence*.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.reducers.information import take_information
from talglm.kernels.reducers.score_sums import ClusterScores, InfluenceProducts, ScoreProducts, add_between
from talglm.kernels.request import Requests
from talglm.kernels.sums import Pieces, Sums
from talglm.optimize.objective.objective import Objective
from talglm.optimize.solution import Solution

_GATHERED_BYTES = 64 << 20  # of the scores of pairs of clusters, at one time
_POWERS = {"HC2": 1, "HC3": 2}  # of 1 − leverage, by which a row's squared score is divided


class Sandwich(NamedTuple):
    """What one pass says of the fixed parameters, in the solver's coordinates."""

    covariance: Array
    gradient: Array  # with any absorbed effects projected out
    n_clusters: int | None = None


def sandwich_at(objective: Objective, solution: Solution, kind: str) -> Requests[Sandwich]:
    """Return the robust covariance of that kind at the solution, which must have its information."""
    bread, rows = solution.inverse, solution.summary.rows
    assert bread is not None
    residual = rows - solution.degrees + objective.family.estimates_theta
    if kind == "cluster":
        sandwich = yield from _clustered(objective, solution, bread, residual)
    else:
        sandwich = yield from _by_row(objective, solution, bread, kind)
    if residual <= 0:  # every row is fitted exactly, so the scores are zero whatever the noise
        return sandwich._replace(covariance=np.full_like(bread, np.nan))
    if kind == "HC1":
        return sandwich._replace(covariance=rows / residual * sandwich.covariance)
    return sandwich


def _by_row(objective: Objective, solution: Solution, bread: Array, kind: str) -> Requests[Sandwich]:
    """Return the sandwich of the rows' own scores."""
    layout, parameters, power = objective.layout, solution.point.parameters, _POWERS.get(kind, 0)
    if layout.is_absorbed or solution.inverse_root is not None:
        root = solution.inverse_root if power else None
        influences = InfluenceProducts(layout, parameters, solution.projections, bread, power, root)
        sums = yield from objective.reduce([influences], "robust errors")
        covariance = sums["influences"]
    else:
        span = layout.span(layout.family.n_parameters)
        inverse = np.ascontiguousarray(bread[span, span]) if power else None
        scores = ScoreProducts(layout, parameters, power, inverse)
        sums = yield from objective.reduce([scores], "robust errors")
        covariance = bread @ take_information(layout, sums, "meat") @ bread
    if sums.get("fitted exactly"):
        raise FitError(
            f"{kind} is not defined, since {sums['fitted exactly']:,} row(s) have leverage 1, as the only "
            "row of a level has. Use HC1, or merge such levels."
        )
    return Sandwich(covariance, sums["total score"])


def _clustered(objective: Objective, solution: Solution, bread: Array, residual: float) -> Requests[Sandwich]:
    """Two-way is V_a + V_b − V_ab (Cameron, Gelbach and Miller, 2011).

    Each is scaled by its own count of clusters, as in R's vcovCL; or with absorbed effects by the least
    count, as in fixest.
    """
    layout, encoding = objective.layout, objective.coordinates.encoding
    absorbed = {tuple(v.expression.text for v in each.variables): g for g, each in enumerate(encoding.groups)}
    groupings = tuple(absorbed.get((each.text,)) for each in encoding.spec.clusterings)
    asked = ClusterScores(
        layout, solution.point.parameters, solution.projections, len(groupings) > 1, groupings
    )
    sums = yield from objective.reduce([asked], "clusters")
    scores = [
        sums.pop(("clusters", way)).compact()[1] if g is None else sums.pop(("clusters", way))[:, 0]
        for way, g in enumerate(groupings)
    ]
    if (count := min(map(len, scores))) < 2:
        raise FitError(
            "cluster_by has a single value, and clustered standard errors need at least two clusters."
        )
    influences = (each @ bread for each in scores)
    parts = [(each.T @ each, len(each)) for each in influences]
    if asked.holds:
        of_pairs, n_pairs = _of_pairs(sums["pairs"], bread)
        parts.append((-of_pairs, n_pairs))
    covariance = sum(part / (1 - 1 / (count if layout.is_absorbed else own)) for part, own in parts)
    residual += _nested_degrees(objective, sums, groupings)
    correction = (solution.summary.rows - 1) / residual if residual > 0 else np.nan
    return Sandwich(correction * np.asarray(covariance), scores[0].sum(axis=0), count)


def _nested_degrees(objective: Objective, sums: Sums, groupings: tuple[int | None, ...]) -> int:
    """Effects that are nested in the clusters cost nothing, since the count of clusters allows for them."""
    if not (absorption := objective.coordinates.encoding.absorption):
        return 0

    def is_within(way: int, g: int) -> bool:
        greatest, not_least = sums["range", way, g].value
        return np.array_equal(greatest, ~not_least)

    nested = sum(
        levels - 1
        for g, (levels, _) in enumerate(objective.layout.groups)
        if g in groupings or any(is_within(way, g) for way in range(len(groupings)))
    )
    return min(nested, absorption.degrees - objective.family.has_intercept)


def _of_pairs(pieces: Pieces, bread: Array) -> tuple[Array, int]:
    """Return the summed products of the influences of the pairs of clusters, and the number of pairs."""
    turns = 1 + 8 * (len(bread) + 1) * pieces.n_rows // _GATHERED_BYTES
    products, count = np.zeros_like(bread), 0
    # The keys are hashes, so equal spans of them hold about equally many pairs.
    for low, high in pairwise(2**64 * turn // turns - 2**63 for turn in range(turns + 1)):
        _, scores = pieces.reduce(partial(add_between, low, high - 1), 0)["between"].compact()
        influences = scores @ bread
        products += influences.T @ influences
        count += len(influences)
    return products, count

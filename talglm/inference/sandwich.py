"""Robust covariances, from one pass: H⁻¹ (Σ s s') H⁻¹, where s is the score of a row or of a cluster.

If columns nearly cancel, so do the terms of that product, and twice as many digits are lost as in H⁻¹s. So
wherever the scores are written out, each is first multiplied by H⁻¹, which makes it an *influence*.
"""

from dataclasses import replace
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
from talglm.optimize.linalg.cholesky import Cholesky
from talglm.optimize.linalg.leverage_blocks import absorbed_leverages
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.linalg.whitened_factor import WhitenedFactor
from talglm.optimize.objective.curvature import Whitened
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.solution import Solution

_GATHERED_BYTES = 64 << 20  # of the scores of pairs of clusters, at one time
_POWERS = {"HC2": 1, "HC3": 2}  # of 1 − leverage, by which a row's squared score is divided
_MOST_DOUBT = 0.01  # of a variance. Estimated leverages then leave its root off by well under 1%
_NO_LEVERAGES = (
    "{kind} needs each row's leverage. The absorbed groups have too many levels to compute that, and too few "
    "links between them to estimate it. Use HC1 or cluster_by."
)


class Sandwich(NamedTuple):
    """What one pass says of the fixed parameters, in the solver's coordinates."""

    covariance: Array  # (fixed, fixed)
    gradient: Array  # (fixed,), with any absorbed effects projected out
    n_clusters: int | None = None


def with_leverages(solution: Solution, model: QuadraticModel, kind: str) -> Solution:
    """Return the solution with the leverages of its absorbed effects, if that kind of errors needs them."""
    if not (kind in _POWERS and solution.projections):
        return solution
    factor: Cholesky | MixedFactor | WhitenedFactor = model.absorbed
    curvature = model.evaluation.curvature("expected")
    if isinstance(factor, WhitenedFactor) and isinstance(curvature, Whitened):
        factor, curvature = factor.inner, curvature.inner
    assert isinstance(factor, MixedFactor)
    leverages = absorbed_leverages(factor, curvature.along)
    if leverages is None:
        raise FitError(_NO_LEVERAGES.format(kind=kind))
    return replace(solution, leverages=leverages)


def sandwich_at(objective: Objective, solution: Solution, kind: str) -> Requests[Sandwich]:
    """Return the robust covariance of that kind at the solution, which must have its information."""
    bread = solution.inverse
    assert bread is not None
    if kind == "cluster":
        sandwich = yield from _clustered(objective, solution, bread, _df_resid(objective, solution))
    else:
        sandwich = yield from _by_row(objective, solution, bread, kind)
    return sandwich._replace(covariance=adjusted(sandwich.covariance, objective, solution, kind))


def adjusted(covariance: Array, objective: Objective, solution: Solution, kind: str) -> Array:
    """Return a robust covariance with what its kind allows for the degrees of freedom that the fit took."""
    df_resid = _df_resid(objective, solution)
    if df_resid <= 0:  # every row is fitted exactly, so the scores are zero whatever the noise
        return np.full_like(covariance, np.nan)
    if kind == "HC1":
        return solution.summary.rows / df_resid * covariance
    return covariance


def _df_resid(objective: Objective, solution: Solution) -> float:
    """Return the residual degrees of freedom. An estimated theta takes none."""
    return solution.summary.rows - solution.degrees + objective.family.estimates_theta


def _by_row(objective: Objective, solution: Solution, bread: Array, kind: str) -> Requests[Sandwich]:
    """Return the sandwich of the rows' own scores, unscaled. The `bread` is H⁻¹."""
    layout, parameters = objective.layout, solution.point.parameters
    power = _POWERS.get(kind, 0)
    if layout.is_absorbed or solution.inverse_root is not None:
        influences = InfluenceProducts(
            layout, parameters, solution.projections, bread, power, solution.inverse_root, solution.leverages
        )
        sums = yield from objective.reduce([influences], "robust errors")
        covariance = sums["influences"]
        if (sums.get("doubt", 0.0) > _MOST_DOUBT * np.diag(covariance)).any():
            raise FitError(_NO_LEVERAGES.format(kind=kind))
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


def _clustered(objective: Objective, solution: Solution, bread: Array, df_resid: float) -> Requests[Sandwich]:
    """Return the sandwich of the clusters' summed scores, times (n − 1) / (residual degrees of freedom).

    With two clusterings it is V_a + V_b − V_ab (Cameron, Gelbach and Miller, 2011). Each V is multiplied by
    G / (G − 1). G is its own count of clusters, as in R's vcovCL; or with absorbed effects the least count,
    as in fixest.
    """
    layout, encoding = objective.layout, objective.coordinates.encoding
    absorbed = {}  # each grouping's number, by the texts of its variables
    for g, group in enumerate(encoding.groups):
        absorbed[tuple(variable.expression.text for variable in group.variables)] = g
    groupings = tuple(absorbed.get((clustering.text,)) for clustering in encoding.spec.clusterings)
    asked = ClusterScores(
        layout, solution.point.parameters, solution.projections, len(groupings) > 1, groupings
    )
    sums = yield from objective.reduce([asked], "clusters")
    scores = []  # by clustering, (clusters, fixed)
    for way, grouping in enumerate(groupings):
        table = sums.pop(("clusters", way))
        scores.append(table.compact()[1] if grouping is None else table[:, 0])
    least_count = min(map(len, scores))
    if least_count < 2:
        raise FitError(
            "cluster_by has a single value, and clustered standard errors need at least two clusters."
        )
    parts = []  # each V, with its count of clusters
    for by_cluster in scores:
        influences = by_cluster @ bread
        parts.append((influences.T @ influences, len(influences)))
    if asked.holds:
        of_pairs, n_pairs = _of_pairs(sums["pairs"], bread)
        parts.append((-of_pairs, n_pairs))
    if layout.is_absorbed:
        parts = [(part, least_count) for part, _ in parts]
    covariance = sum(part / (1 - 1 / count) for part, count in parts)
    df_resid += _nested_degrees(objective, sums, groupings)
    correction = (solution.summary.rows - 1) / df_resid if df_resid > 0 else np.nan
    return Sandwich(correction * np.asarray(covariance), scores[0].sum(axis=0), least_count)


def _nested_degrees(objective: Objective, sums: Sums, groupings: tuple[int | None, ...]) -> int:
    """Return the degrees of freedom of the absorbed effects that are nested in the clusters.

    They cost nothing, since the count of clusters allows for them.
    """
    absorption = objective.coordinates.encoding.absorption
    if not absorption:
        return 0

    def is_within(way: int, g: int) -> bool:
        """Return whether each level of grouping g has one cluster: its greatest key is its least."""
        greatest, not_least = sums["range", way, g].value
        return np.array_equal(greatest, ~not_least)

    nested = 0
    for g, (levels, _) in enumerate(objective.layout.groups):
        if g in groupings or any(is_within(way, g) for way in range(len(groupings))):
            nested += levels - 1
    return min(nested, absorption.degrees - objective.family.has_intercept)


def _of_pairs(pieces: Pieces, bread: Array) -> tuple[Array, int]:
    """Return the summed products of the influences of the pairs of clusters, and the number of pairs."""
    turns = 1 + 8 * (len(bread) + 1) * pieces.n_rows // _GATHERED_BYTES
    products = np.zeros_like(bread)
    count = 0
    # The keys are hashes, so equal spans of them hold about equally many pairs.
    for low, high in pairwise(2**64 * turn // turns - 2**63 for turn in range(turns + 1)):
        _, scores = pieces.reduce(partial(add_between, low, high - 1), 0)["between"].compact()
        influences = scores @ bread
        products += influences.T @ influences
        count += len(influences)
    return products, count

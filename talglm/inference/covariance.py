"""The covariance of the estimates: classical from the last pass, or robust from one more."""

import numpy as np

from talglm._types import Array
from talglm.errors import FitError
from talglm.kernels.information import information_of
from talglm.kernels.sandwich import ClusterScores, ScoreProducts
from talglm.solvers.problem import Problem
from talglm.solvers.state import State

KINDS = ("classical", "observed", "HC0", "HC1", "HC2", "HC3")


def is_robust(kind: str) -> bool:
    return kind.startswith("HC") or kind == "cluster"


def covariance_of(problem: Problem, state: State, kind: str, dispersion: float) -> tuple[Array, int | None]:
    """In the solver's coordinates; and the number of clusters, if any."""
    outcome, census, predictor = state.outcome, state.census, problem.predictor
    assert outcome
    assert census
    bread, n_clusters = outcome.inverse, None
    n = census.rows
    residual = (
        census.rows - outcome.degrees + predictor.family.n_parameters * (not predictor.family.has_classes)
    )
    if not is_robust(kind) or np.isnan(bread).any():
        covariance = dispersion * bread
    elif kind == "cluster":
        _, scores = problem.reduce([ClusterScores(predictor, outcome.parameters)], "clusters")[
            "clusters"
        ].compact()
        if (n_clusters := len(scores)) < 2:
            raise FitError(
                "cluster_by has a single value, and cluster-robust errors need at least two clusters."
            )
        correction = n_clusters / (n_clusters - 1) * (n - 1) / residual if residual > 0 else np.nan
        covariance = correction * bread @ (scores.T @ scores) @ bread
    else:
        power = {"HC2": 1, "HC3": 2}.get(kind, 0)
        span = predictor.span(predictor.family.n_parameters)
        inverse = np.ascontiguousarray(bread[span, span]) if power else None
        sums = problem.reduce([ScoreProducts(predictor, outcome.parameters, power, inverse)], "robust errors")
        if exact := sums.get("fitted exactly"):
            raise FitError(
                f"{kind} is not defined, since {exact:,} row(s) have leverage 1, as the only row of a level "
                "has. Use HC1, or merge such levels."
            )
        correction = 1.0 if kind != "HC1" else n / residual if residual > 0 else np.nan
        covariance = correction * bread @ information_of(predictor, sums, "meat") @ bread
    if outcome.sampling_covariance is not None:
        covariance = covariance + outcome.sampling_covariance
    return covariance, n_clusters

"""Reads checkpoints of format 1, whose state was one flat record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from talglm.formats import archive
from talglm.formats.checkpoint_v2 import RECORDS, SavedFit, SavedPass, fields_of, leverages_in
from talglm.kernels.sums import Reducer
from talglm.optimize.checks.rank import Rank
from talglm.optimize.checks.separation import Separation
from talglm.optimize.convergence import Convergence, Phase
from talglm.optimize.hyperparameters.variances import Variances
from talglm.optimize.linalg.schur import MixedFactor
from talglm.optimize.line_search import Accepted, LineSearch
from talglm.optimize.solution import Solution
from talglm.optimize.state import State

Old = Mapping[str, Any]


def _state(old: Old) -> State | Solution:
    rank = Rank(old["aliased"], old["is_rank_checked"], old["suspects"] if old["by_qr"] else None)
    if old["outcome"]:
        return _solution(old, old["outcome"], rank)
    search = LineSearch(
        trial=old["trial"],
        accepted=old["anchor"],
        decrements=old["sizes"],
        weight_changes=old["drifts"],
        is_safe=old["is_safe"],
        tries_lengths=old["wants_ladder"],
        damped_steps_left=old["caution"],
        boundary_steps_left=old["blocked"],
        restarts=old["retreats"],
    )
    frozen = old["held"] & ~old["aliased"] & (old["recession"] is not None)
    separation = Separation(
        frozen, old["separated"], old["recession"], old["distance"], old["next_inspection"]
    )
    phase = Phase.FINAL_NEWTON if old["is_closing"] else Phase.FLOAT32 if old["is_rough"] else Phase.ITERATING
    memory = dict(old["memory"])
    if draw := memory.get("draw"):  # the seed of the next draw was worked out from the count of steps
        memory["draw"] = replace(draw, seed=(draw.seed[0], 1 + len(old["sizes"])))
    convergence = Convergence(phase, memory.get("sampling"))
    variances = old["variances"] and _variances(old["variances"])
    return State(search, rank, separation, old["null"], convergence, memory, variances, old["census"])


def _solution(old: Old, outcome: Old, rank: Rank) -> Solution:
    point = Accepted(
        outcome["parameters"], outcome["loss"], np.zeros(0), outcome["saturated"], outcome["pearson"], 0.0
    )
    return Solution(
        point=point,
        trouble=outcome["trouble"],
        summary=old["census"],
        null=old["null"],
        rank=rank,
        separated=old["separated"],
        variances=old["variances"] and _variances(old["variances"]),
        degrees=outcome["degrees"],
        inverse=None if np.isnan(outcome["inverse"]).any() else outcome["inverse"],
        sampling_covariance=outcome["sampling_covariance"],
        laplace=outcome["laplace"],
    )


def _variances(old: Old) -> Variances:
    """Once a pass had been made, the covariances were kept invertible, with their zeros listed apart."""
    begun = list(zip(old["covariances"], old["vanished"], strict=False))
    return Variances(
        covariances=tuple(np.where(zero | zero[:, None], 0.0, each) for each, zero in begun)
        or old["covariances"],
        dispersion=old["dispersion"],
        is_estimated=old["is_estimated"],
        is_dispersion_estimated=old["is_dispersion_estimated"],
        is_settled=old["is_settled"],
        roots=tuple(np.linalg.cholesky(each / old["dispersion"]) for each, _ in begun),
        leverages=leverages_in(old),
        logdet_slope=old["tilt"],
        degrees=old["degrees"],
    )


def _mixed_factor(old: Old) -> MixedFactor:
    """Its blocks have the penalty added in the effects' own units, which is as if each Λ were I."""
    roots = tuple(np.eye(blocks.shape[1]) for blocks in old["blocks"])
    return MixedFactor(old["coupling"], old["fixed"], old["blocks"], old["held"], roots)


def _pass(old: Old) -> SavedPass:
    sums = tuple(("trial steps" if name == "ladder" else name, value) for name, value in old["sums"])
    has_levels = any(name == ("gradient", 0) for name, _ in sums)  # in another form now, so it is read again
    return SavedPass("" if has_levels else old["question"], old["read"], sums)


READERS: archive.Readers = {
    "Snapshot": lambda old: SavedFit(
        old["factors"], old["group_levels"], old["basis"], old["solver"], old["state"], old["history"]
    ),
    "State": _state,
    "Outcome": dict,
    "Variances": dict,
    "Census": lambda old: RECORDS["summary"](
        {**old, "magnitudes": old["reach"], "effect_magnitudes": old["effect_reach"], "spreads": None}
    ),
    "Read": lambda old: RECORDS["read"]({**old, "sampling_error": np.nan}),
    "MixedFactor": _mixed_factor,
    "Coupling": lambda old: RECORDS["coupling"]({**old, "pairs": None}),
    "Entry": _pass,
    # These have the same keys in format 2.
    "Levels": RECORDS["levels"],
    "Basis": RECORDS["scaling"],
    "Anchor": RECORDS["accepted"],
    "Null": RECORDS["null model"],
    "Cholesky": RECORDS["cholesky"],
    "Draw": RECORDS["draw"],
    "Keyed": RECORDS["keyed"],
    "Largest": RECORDS["largest"],
    "Triangle": RECORDS["triangle"],
}
_NAMES_THEN = {
    "ParameterLayout": "Predictor", "ColumnScaling": "Basis", "DerivativeRequest": "Need",
    "TrialSteps": "Ladder", "SummarySums": "CensusSums", "layout": "predictor", "scaling": "basis",
    "request": "need", "in_float32": "rough", "trial_steps": "ladder",
}  # fmt: skip


def digest(reducers: Sequence[Reducer]) -> str:
    """Of a request, in the words of the release that saved the passes."""

    def as_it_was(record: Any) -> tuple[str, Mapping[str, Any]]:
        name = type(record).__name__
        fields = {key: value for key, value in fields_of(record).items() if key != "is_absorbed"}
        return _NAMES_THEN.get(name, name), {
            _NAMES_THEN.get(key, key): value for key, value in fields.items()
        }

    return archive.digest("0.1.0", reducers, as_it_was)

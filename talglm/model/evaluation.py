"""Scores a model on data, out of core."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from talglm.engine.dataset import Dataset
from talglm.engine.progress import Progress
from talglm.engine.runner import Runner
from talglm.errors import DataWarning, warn
from talglm.inference.scores import ScoreSums, calibration_of, scores_of
from talglm.inference.statistics import whole
from talglm.kernels.sums import Sums
from talglm.model.prediction import encoder_for, predictor_for, source_for
from talglm.model.record import Record
from talglm.model.summary import dropped_rows
from talglm.solvers.coordinates import Coordinates
from talglm.solvers.penalties import Prior
from talglm.solvers.pilot import blank_state
from talglm.solvers.problem import Problem
from talglm.solvers.state import State

_MOST_PASSES = 30


def _one_pass(record: Record, data: Any, unseen: str, progress: Progress) -> tuple[Problem, State, Sums]:
    spec = record.encoding.spec.without("cluster_by")
    source = source_for(record, data, {}, spec.roles["filter"].text if "filter" in spec.roles else None)
    encoder = encoder_for(record, replace(record.encoding, spec=spec), source, unseen)
    dataset = Dataset(source.chunks(spec.columns), encoder, Runner.for_source(source, progress), cache=False)
    coordinates = Coordinates(predictor_for(record, source), encoder.encoding)
    problem = Problem(dataset, coordinates, lambda weight: Prior.of(None, coordinates, weight))
    state = blank_state(problem, record.parameters, record.null_channels)
    state, sums = problem.carry(state, [ScoreSums(problem.predictor, record.parameters)], "evaluate")
    if state.census and state.census.n_dropped:
        warn(dropped_rows(state.census.n_dropped, state.census.missing), DataWarning)
    return problem, state, sums


def evaluate(record: Record, data: Any, unseen: str, progress: Progress) -> dict[str, float]:
    problem, state, sums = _one_pass(record, data, unseen, progress)
    null = problem.settle_null(state, _MOST_PASSES).null
    assert state.census
    scores = scores_of(problem.predictor, state.census, sums, null.loss if null.is_settled else np.nan)
    return {name: whole(value) if name == "n_obs" else float(value) for name, value in scores.items()}


def calibration(
    record: Record, data: Any, bins: int, unseen: str, progress: Progress
) -> dict[str, pd.DataFrame]:
    """A table for the response, or for each class."""
    _, _, sums = _one_pass(record, data, unseen, progress)
    names = getattr(record.family, "classes", ("",))
    columns = ["weight", "predicted", "observed"]
    return {
        name: pd.DataFrame(calibration_of(sums, k, bins), columns=columns) for k, name in enumerate(names)
    }

"""How well a fitted model predicts some rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from talglm.families.base import Family
from talglm.families.binomial import Binomial, entropy
from talglm.inference.record import Record
from talglm.inference.statistics import whole
from talglm.kernels.checks import SummarySums
from talglm.kernels.design import DesignReducer
from talglm.kernels.sums import Sums
from talglm.model.calibration import OBSERVED, PREDICTED, WEIGHT, add_ranked, gini_of
from talglm.model.rows import Adder, Choice, Fitted, Rows, open_rows
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.summary import DataSummary

_MOST_PASSES = 30


def evaluate(record: Record, choice: Choice) -> dict[str, float]:
    """Return the scores, from one pass and as many more as the null model of these rows needs."""
    with open_rows(record, choice) as rows:
        return _evaluate(rows)


def _evaluate(rows: Rows) -> dict[str, float]:
    record = rows.record
    null, parameters = NullModel(record.null_channels), record.parameters
    objective = Objective.of(Coordinates(rows.layout, rows.encoder.encoding))
    reducers: list[DesignReducer] = [SummarySums(rows.layout), *null.reducers(objective, parameters)]
    ranking: list[Adder] = [] if record.family.has_classes else [add_ranked]
    first = sums = rows.reduce([_add_scores, *ranking, partial(_on_design, reducers)], "evaluate")
    summary = DataSummary.of(objective.coordinates, sums)
    varies = summary.extremes[:2].any()  # zeros alone leave nothing to explain, and no finite intercept
    for _ in range(_MOST_PASSES if varies else 0):
        if (null := null.updated(objective, parameters, summary, sums)).is_settled:
            break
        sums = rows.reduce([partial(_on_design, null.reducers(objective, parameters))], "null model")
    scores = _scores(record.family, summary, first, null.loss if null.is_settled else np.nan)
    return {name: whole(value) if name == "n_obs" else float(value) for name, value in scores.items()}


def _on_design(reducers: Sequence[DesignReducer], rows: Fitted, sums: Sums) -> None:
    for reducer in reducers:
        reducer(rows.x, sums)


def _add_scores(rows: Fitted, sums: Sums) -> None:
    family, block, mean, y = rows.layout.family, rows.x.block, rows.mean, rows.x.block.y
    sums.add("loss", block.total(rows.x.derivatives(family, rows.eta, rows.ancillary).loss))
    if family.has_classes:
        sums.add("correct", block.total(mean.argmax(axis=0) == y))
    else:
        sums.add("squares", block.total((y - mean[0]) ** 2))
        sums.add("absolute", block.total(np.abs(y - mean[0])))
        sums.add("correct", block.total(np.where(mean[0] > 0.5, y, 1 - y)))
    if isinstance(family, Binomial):  # a proportion is scored as the trials that it stands for
        sums.add("entropy", block.total(entropy(y)))
        sums.add("squares", block.total(y * (1 - y)))
    if isinstance(family, Binomial) and rows.exposure:  # the AUC ranks probabilities, and not rates
        add_ranked(replace(rows, exposure=None), sums, "by probability")


def _scores(family: Family, summary: DataSummary, sums: Sums, null_loss: float) -> dict[str, float]:
    weight, loss = summary.weight, sums["loss"]
    scores = {
        "n_obs": summary.rows,
        "mean_deviance": 2 * loss / weight,
        "d2": 1 - loss / null_loss if null_loss > 0 else np.nan,
    }
    if family.has_classes:
        return scores | {"log_loss": loss / weight, "accuracy": sums["correct"] / weight}
    ranked = sums["ranked", 0].weights
    if summary.extremes[0] >= 0 and ranked[:, OBSERVED].any():  # a Lorenz curve is of shares
        scores["gini"] = gini_of(ranked)
    scores |= {
        "mean_observed": ranked[:, OBSERVED].sum() / weight,
        "mean_predicted": ranked[:, PREDICTED].sum() / weight,
    }
    if not isinstance(family, Binomial):
        return scores | {"rmse": np.sqrt(sums["squares"] / weight), "mae": sums["absolute"] / weight}
    trials, successes = sums.get(("by probability", 0), sums["ranked", 0]).weights[:, [WEIGHT, OBSERVED]].T
    failures = trials - successes
    pairs = successes.sum() * failures.sum()
    return scores | {
        "log_loss": (loss + sums["entropy"]) / weight,
        "brier": sums["squares"] / weight,
        "accuracy": sums["correct"] / weight,
        "auc": successes @ (np.cumsum(failures) - failures / 2) / pairs if pairs > 0 else np.nan,
    }

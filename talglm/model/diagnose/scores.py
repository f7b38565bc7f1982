"""Scores of how well a fitted model predicts some rows.

D², the share of the deviance that is explained, needs the null model: the intercept alone, fitted to these
rows. The first pass sums what that needs too, and with an offset it may take more passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from talglm.families.base import Family
from talglm.families.binomial import Binomial, entropy
from talglm.inference.record import Record
from talglm.inference.statistics import whole
from talglm.kernels.design import DesignReducer
from talglm.kernels.reducers.row_summary import SummarySums
from talglm.kernels.sums import Largest, Sums
from talglm.model.diagnose.bin_sums import OBSERVED, PREDICTED
from talglm.model.diagnose.ranking import add_ranked, auc_of, gini_of, has_lorenz_curve
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.diagnose.scored_rows import Adder, ScoredBatch, ScoredRows, open_rows
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.data_summary import DataSummary
from talglm.optimize.objective.null import NullModel
from talglm.optimize.objective.objective import Objective

_MOST_PASSES = 30  # for the null model
_ROUNDING = 1e-15  # values that differ by less than this share of their size are equal
_CANCELLED = 1e-7  # a difference below this share of its parts has lost half its digits


class Scored(NamedTuple):
    """The scores of some rows, with what the first pass over them found."""

    scores: dict[str, float]
    summary: DataSummary
    sums: Sums


def evaluate(record: Record, choice: RowChoice) -> dict[str, float]:
    """Return the scores, from one pass and as many more as the null model of these rows needs."""
    with open_rows(record, choice) as rows:
        return score(rows).scores


def score(rows: ScoredRows, other_adders: Sequence[Adder] = (), *, ranks_classes: bool = False) -> Scored:
    """Make the passes over the open rows, and return their scores. The first also serves the other adders.

    Its sums have the rows ranked by their prediction; for a model of classes, only with `ranks_classes`.
    """
    record = rows.record
    objective = Objective.of(Coordinates(rows.layout, rows.encoder.encoding))
    null_reducers = NullModel(record.null_channels).reducers(objective, record.parameters)
    reducers: list[DesignReducer] = [SummarySums(rows.layout), *null_reducers]
    adders: list[Adder] = [_add_errors, _add_intercept_range, *other_adders]
    if ranks_classes or not record.family.has_classes:
        adders.append(add_ranked)
    adders.append(partial(_add_by_reducers, reducers))
    sums = rows.reduce(adders, "evaluate")

    summary = DataSummary.of(objective.coordinates, sums)
    null_loss = np.nan
    if _leaves_anything_to_explain(objective, sums):
        null_loss = _null_loss(rows, objective, summary, sums)
    scores = _scores(record.family, summary, sums, null_loss)
    plain = {name: whole(value) if name == "n_obs" else float(value) for name, value in scores.items()}
    return Scored(plain, summary, sums)


def _null_loss(rows: ScoredRows, objective: Objective, summary: DataSummary, sums: Sums) -> float:
    """Return the least loss of the null model, from the first pass's sums and any further passes.

    It is NaN if the null model does not settle.
    """
    null = NullModel(rows.record.null_channels)
    parameters = rows.record.parameters
    for _ in range(_MOST_PASSES):
        null = null.updated(objective, parameters, summary, sums)
        # The loss is that of the pass less an excess. If little is left, it is mostly rounding.
        if null.is_settled and not null.loss < _CANCELLED * sums["null loss"]:
            return null.loss
        null = NullModel(null.channels)
        sums = rows.reduce([partial(_add_by_reducers, null.reducers(objective, parameters))], "null model")
    return np.nan


def _add_intercept_range(rows: ScoredBatch, sums: Sums) -> None:
    """Add the range of the intercepts that would each fit one row exactly, and the size of their rounding.

    The sum keeps the largest of each entry, so it holds minus the least, the greatest, and that size. For a
    model of classes, the range is of the classes' numbers.
    """
    family = rows.layout.family
    block = rows.block
    if family.has_classes:
        sums.add("intercepts", Largest(np.array([-block.y.min(), block.y.max(), 0.0])))
        return
    offset = 0.0 if block.offset is None else block.offset
    with np.errstate(all="ignore"):  # a response on the edge of its range needs an infinite intercept
        eta = family.link_function.eta(block.y)
    intercepts = eta - offset
    size = np.max(np.abs(eta) + np.abs(offset), initial=0.0, where=np.isfinite(eta))
    if family.link == "log":
        size += 1  # the logarithm makes a relative error into an absolute one
    sums.add("intercepts", Largest(np.array([-intercepts.min(), intercepts.max(), size])))


def _leaves_anything_to_explain(objective: Objective, sums: Sums) -> bool:
    """Return whether the model without predictors leaves anything to explain, apart from rounding."""
    negated, greatest, size = sums["intercepts"].value.tolist()
    least = -negated
    if least == greatest and (np.isinf(least) or objective.family.has_classes):
        return False
    if not (objective.coordinates.has_constant or objective.family.has_classes):
        least, greatest = min(least, 0.0), max(greatest, 0.0)  # its intercept is zero
    return not greatest - least <= _ROUNDING * size


def _add_by_reducers(reducers: Sequence[DesignReducer], rows: ScoredBatch, sums: Sums) -> None:
    """Add the sums of the optimiser's reducers, which need only the design."""
    for reducer in reducers:
        reducer(rows.x, sums)


def _add_errors(rows: ScoredBatch, sums: Sums) -> None:
    """Add the weighted totals of the loss, of the errors and of the rows that are classed correctly."""
    family = rows.layout.family
    block = rows.block
    y = block.y
    mean = rows.mean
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
    """Return the scores that the family has, from the sums of the first pass."""
    weight = summary.weight
    loss = sums["loss"]
    scores = {
        "n_obs": summary.rows,
        "mean_deviance": 2 * loss / weight,
        "d2": 1 - loss / null_loss if null_loss > 0 else np.nan,
    }
    if family.has_classes:
        scores["log_loss"] = loss / weight
        scores["accuracy"] = sums["correct"] / weight
        return scores

    ranked = sums["ranked", 0].weights
    if has_lorenz_curve(sums):
        scores["gini"] = gini_of(ranked)
    scores["mean_observed"] = ranked[:, OBSERVED].sum() / weight
    scores["mean_predicted"] = ranked[:, PREDICTED].sum() / weight
    if isinstance(family, Binomial):
        by_probability = sums.get(("by probability", 0), sums["ranked", 0]).weights
        scores["log_loss"] = (loss + sums["entropy"]) / weight
        scores["brier"] = sums["squares"] / weight
        scores["accuracy"] = sums["correct"] / weight
        scores["auc"] = auc_of(by_probability)
    else:
        scores["rmse"] = np.sqrt(sums["squares"] / weight)
        scores["mae"] = sums["absolute"] / weight
    return scores

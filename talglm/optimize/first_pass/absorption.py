"""What comes before a fit with absorbed effects: the levels that are to stay, and a start.

A level's *fate* is `KEPT`, or else a number that says in which round it was dropped, and why.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from talglm._types import Array
from talglm.errors import FitError
from talglm.families.base import Family
from talglm.formula.coding.encoding import Encoding
from talglm.formula.coding.groupings import Absorption, Overlap
from talglm.formula.expressions.levels import Levels
from talglm.kernels.reducers.derivatives import EXPECTED, AboutResponses
from talglm.kernels.reducers.level_counts import KEPT, LevelCounts, add_components, add_counts
from talglm.kernels.request import Request, Requests
from talglm.kernels.sample import Sample
from talglm.kernels.sums import Pieces, Sums
from talglm.kernels.tallies import missing_counts, no_rows
from talglm.optimize.checks.rank import within_dependence
from talglm.optimize.first_pass.start import Given, plain_start
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.state import State

_COUNTS_BYTES = 24  # for each level


def absorbed(encoding: Encoding, family: Family, compiled: bool) -> Requests[Encoding]:
    """Make one pass, and return the encoding without the levels that say nothing of the slopes.

    Those are the levels of one row, and those that are fitted perfectly. Dropping their rows may leave other
    levels so, and this goes on until none is left, as in fixest.
    """
    sums_bytes = _COUNTS_BYTES * sum(len(group.levels) for group in encoding.groups)
    sums, _ = yield Request([LevelCounts(family)], "level counts", sums_bytes)
    rows = sums.get("rows by level")
    if rows is None:
        raise no_rows(encoding.spec, list(missing_counts(sums)))
    fates, counts = _decide_fates(encoding, rows, compiled, sums_bytes)
    singletons, perfect = map(round, counts["dropped"])
    if not (fates[0] == KEPT).any():
        raise FitError(
            f"The absorbed effects leave no row to estimate from: {singletons:,} are alone in a level, and "
            f"{perfect:,} are in levels that are fitted perfectly. Absorb coarser groups. "
            "What follows | is absorbed: instruments are not supported."
        )
    kept, dropped = {}, {}
    for (name, levels), fate in zip(encoding.group_levels.items(), fates, strict=True):
        kept[name] = Levels(levels.values.filter(fate == KEPT))
        if (fate != KEPT).any():
            dropped[name] = Levels(levels.values.filter(fate != KEPT))
    overlaps = _overlaps(rows, fates, sums_bytes)
    degrees = sum(map(len, kept.values())) - sum(overlap.count for overlap in overlaps)
    if not family.has_intercept:  # its thresholds stand for one of the effects
        degrees -= 1
    absorption = Absorption(singletons, perfect, degrees, overlaps, dropped)
    return replace(encoding, group_levels=kept, absorption=absorption)


def _decide_fates(
    encoding: Encoding, rows: Pieces, compiled: bool, sums_bytes: int
) -> tuple[list[Array], Sums]:
    """Drop levels round by round. Return each grouping's fates, and the counts of the last round."""
    fates = [np.full(len(group.levels), KEPT, np.int32) for group in encoding.groups]
    round_number = 0
    while True:
        counts = rows.reduce(partial(add_counts, tuple(fates), compiled), sums_bytes)
        has_dropped_rows = False
        for grouping, fate in enumerate(fates):
            n_rows, resisting_rise, resisting_fall = counts[grouping][:, 0].T
            is_fitted_perfectly = np.minimum(resisting_rise, resisting_fall) == 0
            is_dropped = (fate == KEPT) & ((n_rows <= 1) | is_fitted_perfectly)
            fates[grouping] = np.where(is_dropped, 2 * round_number + (n_rows > 1), fate).astype(np.int32)
            has_dropped_rows |= n_rows[is_dropped].any()
        if not has_dropped_rows:
            return fates, counts
        round_number += 1


def _overlaps(rows: Pieces, fates: list[Array], sums_bytes: int) -> tuple[Overlap, ...]:
    """Return, for each grouping after the first, its largest overlap with an earlier one, as in reghdfe.

    Rows link the levels of two groupings into connected sets, and each set makes one effect redundant.
    """
    if len(fates) == 1:
        return ()
    components = rows.reduce(partial(add_components, fates), sums_bytes)

    def overlap_of(earlier: int, later: int) -> Overlap:
        is_kept = np.concatenate([fates[earlier], fates[later]]) == KEPT
        _, labels = np.unique(components[earlier, later].labels[is_kept], return_inverse=True)
        of_earlier, of_later = np.split(labels.astype(np.int32), [(fates[earlier] == KEPT).sum()])
        return Overlap(earlier, of_earlier, of_later)

    overlaps = []
    for later in range(1, len(fates)):
        candidates = (overlap_of(earlier, later) for earlier in range(later))
        overlaps.append(max(candidates, key=lambda overlap: overlap.count))
    return tuple(overlaps)


def first_state(objective: Objective, sample: Sample, given: Given | None) -> Requests[State]:
    """Return the state that the loop begins with. That may take one pass over the data.

    A sample has too few rows of each level for a pilot fit. So the first step is R's, which starts each row
    at its own response.
    """
    family, n_fixed = objective.family, objective.layout.n_fixed
    if family.has_classes:
        null_channels, _ = yield from plain_start(objective.on(sample.blocks, sample.share), sample)
    else:
        null_channels = _null_channels(family, sample)
    if given and given.parameters[n_fixed:].any():  # it has the effects too
        return State.at(objective, given.parameters, null_channels)
    start = objective.coordinates.at_channels(null_channels)
    is_known = np.zeros(n_fixed, bool)
    if given:
        is_known = given.is_known
        start[:n_fixed][is_known] = given.parameters[:n_fixed][is_known]
    if family.has_classes or family.is_quadratic:
        return State.at(objective, start, null_channels)

    asked = AboutResponses(objective.layout, start, EXPECTED, typical=_typical_response(family, sample))
    evaluation = yield from evaluate(objective, asked)
    if evaluation.is_valid:
        model = QuadraticModel.of(evaluation)
        # Columns that may be collinear sit out this step. The loop will look into them.
        suspects = within_dependence(model).found.dependent
        start = start + replace(model, frozen=model.frozen | suspects | is_known).newton("expected")
    return replace(State.at(objective, start, null_channels), summary=evaluation.summary)


def _null_channels(family: Family, sample: Sample) -> Array:
    """Return where the model without predictors starts: at the mean response, less the typical offset."""
    weights = sample.column("weights")
    channels = family.start(sample.column("y"), weights)
    if sample.blocks[0].offset is not None:
        offset = sample.column("offset")
        shares = weights / weights.sum()
        channels[-1] -= special.logsumexp(offset, b=shares) if family.link == "log" else shares @ offset
    return channels


def _typical_response(family: Family, sample: Sample) -> float:
    """Return the mean response; or the median of the positive ones if that is less, as for flows of trade."""
    y = sample.column("y")
    eta = family.start(y, sample.column("weights"))[-1:]
    mean = float(family.link_function.mean(eta)[0])
    positive = y[y > 0]
    return min(mean, float(np.median(positive))) if positive.size else mean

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
from talglm.formula.notation.terms import term_name
from talglm.kernels.reducers.derivatives import EXPECTED, AboutResponses
from talglm.kernels.reducers.level_counts import KEPT, HoldResponses, LevelSums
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
    sums_bytes = _COUNTS_BYTES * sum(len(group.levels) for group in encoding.absorbed_groups)
    sums, _ = yield Request([HoldResponses()], "level counts", sums_bytes)
    rows = sums.get("responses")
    if rows is None:
        raise no_rows(encoding.spec, list(missing_counts(sums)))
    all_kept = tuple(np.full(len(group.levels), KEPT, np.int32) for group in encoding.absorbed_groups)
    left, counts = _decide_fates(LevelSums(family, all_kept, compiled), rows, sums_bytes)
    fates = left.fates
    singletons, perfect = map(round, counts["dropped"])
    if not (fates[0] == KEPT).any():
        raise FitError(
            f"The absorbed effects leave no row to estimate from: {singletons:,} are alone in a level, and "
            f"{perfect:,} are in levels that are fitted perfectly. Absorb coarser groups. "
            "What follows | is absorbed: instruments are not supported."
        )
    kept, dropped = {}, {}
    for group, fate in zip(encoding.absorbed_groups, fates, strict=True):
        name = term_name(group.variables)
        kept[name] = Levels(group.levels.values.filter(fate == KEPT))
        if (fate != KEPT).any():
            dropped[name] = Levels(group.levels.values.filter(fate != KEPT))
    overlaps = _overlaps(left, rows, sums_bytes)
    degrees = sum(map(len, kept.values())) - sum(overlap.count for overlap in overlaps)
    if not family.has_intercept:  # its thresholds stand for one of the effects
        degrees -= 1
    absorption = Absorption(singletons, perfect, degrees, overlaps, dropped, _starts(left, rows, sums_bytes))
    return replace(encoding, group_levels={**encoding.group_levels, **kept}, absorption=absorption)


def _decide_fates(left: LevelSums, rows: Pieces, sums_bytes: int) -> tuple[LevelSums, Sums]:
    """Drop levels round by round. Return what is left in the end, and the counts of the last round."""
    round_number = 0
    while True:
        counts = rows.reduce(left.add_counts, sums_bytes)
        fates = []
        has_dropped_rows = False
        for grouping, fate in enumerate(left.fates):
            n_rows, resisting_rise, resisting_fall = counts[grouping][:, 0].T
            is_fitted_perfectly = np.minimum(resisting_rise, resisting_fall) == 0
            is_dropped = (fate == KEPT) & ((n_rows <= 1) | is_fitted_perfectly)
            fates.append(np.where(is_dropped, 2 * round_number + (n_rows > 1), fate).astype(np.int32))
            has_dropped_rows |= n_rows[is_dropped].any()
        left = replace(left, fates=tuple(fates))
        if not has_dropped_rows:
            return left, counts
        round_number += 1


def _overlaps(left: LevelSums, rows: Pieces, sums_bytes: int) -> tuple[Overlap, ...]:
    """Return, for each grouping after the first, its largest overlap with an earlier one, as in reghdfe.

    Rows link the levels of two groupings into connected sets, and each set makes one effect redundant.
    """
    fates = left.fates
    if len(fates) == 1:
        return ()
    components = rows.reduce(left.add_components, sums_bytes)

    def overlap_of(earlier: int, later: int) -> Overlap:
        is_kept = np.concatenate([fates[earlier], fates[later]]) == KEPT
        _, labels = np.unique(components[earlier, later].roots[is_kept], return_inverse=True)
        of_earlier, of_later = np.split(labels.astype(np.int32), [(fates[earlier] == KEPT).sum()])
        return Overlap(earlier, of_earlier, of_later)

    overlaps = []
    for later in range(1, len(fates)):
        candidates = (overlap_of(earlier, later) for earlier in range(later))
        overlaps.append(max(candidates, key=lambda overlap: overlap.count))
    return tuple(overlaps)


def _starts(left: LevelSums, rows: Pieces, sums_bytes: int) -> tuple[Array, ...]:
    """Return effects of the kept levels that about fit their totals, with all slopes at zero.

    Each grouping in turn gets log(Σ w y / Σ w μ), which is a sweep of iterative proportional fitting. Only a
    log-linear model gets any: from so far out, other families' steps overshoot.
    """
    if not (left.family.is_log_linear and left.family.is_canonical):
        return ()
    effects: list[Array] = []
    for g in range(len(left.fates)):
        margins = rows.reduce(partial(left.add_margins, g, tuple(effects)), sums_bytes)["margins"]
        responses, means = margins[:, 0].T
        moves = np.log(responses / means)
        effects.append(np.where(np.isfinite(moves), moves, 0.0))  # a dropped level has no rows
    return tuple(by_level[fate == KEPT] for by_level, fate in zip(effects, left.fates, strict=True))


def first_state(objective: Objective, sample: Sample, given: Given | None) -> Requests[State]:
    """Return the state that the loop begins with. That may take one pass over the data.

    A sample has too few rows of each level for a pilot fit. So the effects start from their margins, or else
    the first step is R's, which starts each row at its own response.
    """
    family, layout = objective.family, objective.layout
    if family.has_classes:
        null_channels, _ = yield from plain_start(objective.on(sample.blocks, sample.share), sample)
    else:
        null_channels = _null_channels(family, sample)
    has_given_effects = given and given.parameters[layout.n_fixed : layout.unpenalised.size].any()
    if given and has_given_effects:
        return State.at(objective, given.parameters, null_channels)
    start = objective.coordinates.at_channels(null_channels)
    absorption = objective.coordinates.encoding.absorption
    assert absorption
    for effects, by_level in zip(layout.split(start).effects, absorption.starts, strict=False):
        effects[:, 0] = by_level
    is_known = np.zeros(layout.n_fixed, bool)
    if given:
        is_known = given.is_known
        start[: layout.n_fixed][is_known] = given.parameters[: layout.n_fixed][is_known]
    if absorption.starts or family.has_classes or family.is_quadratic:
        return State.at(objective, start, null_channels)

    asked = AboutResponses(layout, start, EXPECTED, typical=_typical_response(family, sample))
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

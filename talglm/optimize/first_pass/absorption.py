"""What comes before a fit with absorbed effects: the levels that are to stay, and a start."""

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
from talglm.kernels.sums import Pieces
from talglm.kernels.tallies import missing_counts, no_rows
from talglm.optimize.checks.rank import within_dependence
from talglm.optimize.first_pass.start import Given, plain_start
from talglm.optimize.line_search import LineSearch
from talglm.optimize.objective.evaluation import evaluate
from talglm.optimize.objective.objective import Objective
from talglm.optimize.objective.quadratic import QuadraticModel
from talglm.optimize.state import State

_COUNTS_BYTES = 24  # for each level


def absorbed(encoding: Encoding, family: Family, compiled: bool) -> Requests[Encoding]:
    """Without the levels that say nothing of the slopes: those of one row, and those fitted perfectly.

    Their rows may leave other levels so, and this goes on until none is left, as in fixest.
    """
    fates = [np.full(len(group.levels), KEPT, np.int32) for group in encoding.groups]
    sums_bytes = _COUNTS_BYTES * sum(map(len, fates))
    sums, _ = yield Request([LevelCounts(family)], "level counts", sums_bytes)
    if (rows := sums.get("rows by level")) is None:
        raise no_rows(encoding.spec, list(missing_counts(sums)))
    turn, has_dropped_rows = 0, True
    while has_dropped_rows:
        sums, has_dropped_rows = rows.reduce(partial(add_counts, tuple(fates), compiled), sums_bytes), False
        for g, fate in enumerate(fates):
            count, *resisting = sums[g][:, 0].T
            is_due = (fate == KEPT) & ((count <= 1) | (np.minimum(*resisting) == 0))
            fates[g] = np.where(is_due, 2 * turn + (count > 1), fate).astype(np.int32)
            has_dropped_rows |= count[is_due].any()
        turn += 1
    singletons, perfect = map(round, sums["dropped"])
    if not (fates[0] == KEPT).any():
        raise FitError(
            f"The absorbed effects leave no row to estimate from: {singletons:,} are alone in a level, and "
            f"{perfect:,} are in levels that are fitted perfectly. Absorb coarser groups. "
            "What follows | is absorbed: instruments are not supported."
        )
    levels, dropped = {}, {}
    for (name, surveyed), fate in zip(encoding.group_levels.items(), fates, strict=True):
        levels[name] = Levels(surveyed.values.filter(fate == KEPT))
        if (fate != KEPT).any():
            dropped[name] = Levels(surveyed.values.filter(fate != KEPT))
    overlaps = _overlaps(rows, fates, sums_bytes)
    degrees = (
        sum(map(len, levels.values())) - sum(each.count for each in overlaps) - (not family.has_intercept)
    )
    return replace(
        encoding, group_levels=levels, absorption=Absorption(singletons, perfect, degrees, overlaps, dropped)
    )


def _overlaps(rows: Pieces, fates: list[Array], sums_bytes: int) -> tuple[Overlap, ...]:
    """Of each later grouping with the earlier one that it overlaps most, as in reghdfe."""
    if len(fates) == 1:
        return ()
    sums = rows.reduce(partial(add_components, fates), sums_bytes)

    def overlap(g: int, h: int) -> Overlap:
        is_kept = np.concatenate([fates[g], fates[h]]) == KEPT
        labels = np.unique(sums[g, h].labels[is_kept], return_inverse=True)[1].astype(np.int32)
        return Overlap(g, *np.split(labels, [(fates[g] == KEPT).sum()]))

    return tuple(max((overlap(g, h) for g in range(h)), key=lambda o: o.count) for h in range(1, len(fates)))


def first_state(objective: Objective, sample: Sample, given: Given | None) -> Requests[State]:
    """A sample has too few rows of each level. So the first step is R's, from each row's own response."""
    family, coordinates = objective.family, objective.coordinates
    if family.has_classes:
        channels, _ = yield from plain_start(objective.on(sample.blocks, sample.share), sample)
    else:
        channels = _null_channels(family, sample)
    start, is_known = coordinates.at_channels(channels), np.zeros(objective.layout.n_fixed, bool)
    if given and given.parameters[len(is_known) :].any():
        return State.at(objective, given.parameters, channels)
    if given:
        start[: len(is_known)][is_known := given.is_known] = given.parameters[: len(is_known)][given.is_known]
    state = State.at(objective, start, channels)
    if family.has_classes or family.is_quadratic:
        return state
    asked = AboutResponses(objective.layout, start, EXPECTED, typical=_typical(family, sample))
    here = yield from evaluate(objective, asked)
    if not here.is_valid:
        return replace(state, summary=here.summary)
    model = QuadraticModel.of(here)
    suspects = within_dependence(
        model
    ).found.dependent  # they sit out this step; the loop will look into them
    start = start + replace(model, frozen=model.frozen | suspects | is_known).newton("expected")
    return replace(state, search=LineSearch(start), summary=here.summary)


def _null_channels(family: Family, sample: Sample) -> Array:
    channels = family.start(sample.column("y"), weights := sample.column("weights"))
    if sample.blocks[0].offset is not None:
        offset, shares = sample.column("offset"), weights / weights.sum()
        channels[-1] -= special.logsumexp(offset, b=shares) if family.link == "log" else shares @ offset
    return channels


def _typical(family: Family, sample: Sample) -> float:
    """The mean response; or the median of the positive ones if that is less, as it is for flows of trade."""
    y = sample.column("y")
    mean = float(family.link_function.mean(family.start(y, sample.column("weights"))[-1:])[0])
    return min(mean, float(np.median(y[y > 0]))) if (y > 0).any() else mean

"""The model without predictors, whose deviance the real one is compared with."""

import numpy as np
from scipy import special

from talglm.families.exponential import Exponential
from talglm.kernels.checks import NullSums
from talglm.kernels.sums import Sums
from talglm.solvers.coordinates import Coordinates
from talglm.solvers.curvature import Cholesky
from talglm.solvers.state import Null, State


def passenger(coordinates: Coordinates, state: State) -> NullSums | None:
    """What the next pass should sum for the null model, if anything."""
    family = coordinates.predictor.family
    held, kept = family.held_at(state.trial[: family.n_parameters])
    if state.null.is_settled and held is family:  # with theta still moving, it never stays settled
        return None
    return NullSums(held, state.null.channels[family.n_parameters - len(kept) :])


def advance(coordinates: Coordinates, state: State, rider: NullSums, sums: Sums) -> Null:
    """One Newton step, no longer than the quadratic model can be trusted for."""
    family, census, channels = rider.family, state.census, rider.channels
    assert census
    skipped = state.null.channels[: len(state.null.channels) - len(channels)]
    loss, has_intercept = sums["null loss"], coordinates.has_intercept_column
    has_offset = census.extremes[2:].any()
    if family.has_classes and (has_intercept or not family.has_intercept) and not has_offset:
        counts = sums["null classes"]
        return Null(state.null.channels, float(-special.xlogy(counts, counts / counts.sum()).sum()), True)
    if isinstance(family, Exponential) and has_intercept and not has_offset:
        # With no offset the answer is the mean response, and the deviance splits exactly around it.
        mean = np.array([census.response_sum / census.weight])
        with np.errstate(all="ignore"):
            excess = census.weight * family.half_deviance(mean, family.link_function.mean(channels))[0]
            best = family.link_function.eta(mean)
        if np.isfinite(best).all():
            return Null(np.append(skipped, best), max(float(loss - excess), 0.0), True)
    held = np.arange(len(channels)) >= family.n_parameters + family.n_predictors * has_intercept
    if held.all() or not np.isfinite(loss) or not np.isfinite(sums["null curvature"]).all():
        return Null(state.null.channels, float(loss), True)
    observed, expected = (Cholesky.of(matrix, held) for matrix in sums["null curvature"])
    step = -(expected if observed.is_damped else observed).solve(sums["null gradient"])
    gain, drift = -0.5 * sums["null gradient"] @ step, np.abs(step).max() * sums["null steepness"].value
    if drift > 2 and family.link == "log" and not observed.is_damped:
        step = np.sign(step) * np.log1p(np.abs(step))  # exact for a Poisson model that starts too low
    elif drift > 2:
        step *= 2 / drift
    is_settled = bool(gain * drift <= 1e-9 * abs(loss))
    return Null(np.append(skipped, channels + step), float(loss - gain if drift < 0.5 else loss), is_settled)

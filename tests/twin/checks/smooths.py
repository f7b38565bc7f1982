"""Smooths: the twin takes the smoothness that talglm reports, and checks that it is best."""

from dataclasses import replace

import numpy as np

from twin.checks.mixed import GAIN, has_criterion
from twin.checks.pair import TWICE_TOL, assert_close, require
from twin.reference import mixed, smoothness

FACTORS = (0.75, 1.33)  # by which a λ is moved, to see whether the criterion gains


def at_smoothness(case, model):
    """Return the case with the model's smoothness, which counts only where the formula gives none."""
    return replace(case, spec=replace(case.spec, smoothness=model.sp.to_dict()))


def check_degrees(pair):
    """Compare each smooth's effective degrees of freedom, which are its part of the trace of I − BΛ."""
    twin = pair.twin
    to_parameters, ridge = twin.problem.coordinates, twin.problem.ridge
    spread = to_parameters @ np.linalg.solve(twin.information(pair.spec.cov), (ridge @ to_parameters).T)
    shares = to_parameters.any(axis=1) - (spread * ridge.T).sum(axis=1)
    for name, edf in pair.model.smooths.edf.items():
        is_its = np.array([each.name.startswith(f"{name}[") for each in twin.parameters])
        held = twin.problem.rows[twin.is_tight][:, is_its].any(axis=1).sum()  # its rises are independent
        assert_close("edf", edf, shares[is_its].sum() - held, TWICE_TOL * is_its.sum())


def check_smoothness(pair):
    best = smoothness.working_reml(pair.twin, {})
    for name in pair.dice.some(list(pair.model.sp.index), 3):
        for factor in FACTORS:
            gain = smoothness.working_reml(pair.twin, {name: factor}) - best
            require(gain <= GAIN, "smoothness", f"{name} × {factor} gains {gain:.3g}\n{pair.model.sp}")


def has_joint_criterion(pair):
    return (
        pair.twin.has_role("wiggle").any()
        and not (pair.spec.is_constrained or pair.spec.nagq)
        and has_criterion(replace(pair.spec, terms=()))
    )


def check_variances(pair):
    twin, expected = pair.twin, smoothness.loglik(pair.twin)
    # It is not greatest at the estimate, so it moves in proportion to the error.
    assert_close("loglik beside smooths", pair.model.loglik, expected, GAIN + 5 * pair.jointly_within)
    best, theta = smoothness.restricted_loglik(twin, twin), getattr(twin.family, "theta", None)
    for roots in pair.dice.some(list(mixed.neighbours(twin.design.roots)), 4):
        nearby = mixed.fit_at(pair.spec, pair.case.data, roots, theta=theta)
        gain = smoothness.restricted_loglik(nearby, twin) - best
        require(gain <= GAIN, "variances beside smooths", f"{roots} gain {gain:.3g} over {twin.design.roots}")

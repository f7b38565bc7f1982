"""Smooths: the twin takes the smoothness that talglm's `df_resid` implies, and checks that it is best."""

from twin.checks.mixed import GAIN
from twin.checks.pair import require
from twin.reference import smooths


def twin_at_smoothness(setup, model):
    return smooths.fit_with_edf(setup, model.n_obs - model.df_resid, getattr(model.family, "theta", None))


def check_smoothness(pair):
    best = smooths.working_reml(pair.twin, 0)
    for log_change in (-0.3, 0.3):
        gain = smooths.working_reml(pair.twin, log_change) - best
        require(gain <= GAIN, "smoothness", f"log λ {log_change:+} gains {gain:.3g}\n{pair.model.smooths}")

"""Draws a response that depends on the model's terms, in everyday, huge or tiny units."""

import numpy as np
from scipy import special

from twin.drawing.models import is_unbounded
from twin.reference.design import Design
from twin.reference.rows import codes, offset_of
from twin.reference.variables import Factor, Flag

UNITS = {"everyday": 1.0, "dollars": 2e5, "tiny": 1e-6}


def signal(dice, spec, frame):
    """Return an effect of the terms and groups, mostly between −1 and 1."""
    matrix = Design(spec, frame, frame).matrix(frame)
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    standard = np.clip((matrix - matrix.mean(axis=0)) / matrix.std(axis=0), -2, 2)
    total = standard @ dice.random.normal(size=matrix.shape[1]) * 0.6 / np.sqrt(max(matrix.shape[1], 1))
    for term in spec.random:
        level = codes(term.group, frame)
        for slope in (1, *(0.5 * each.values(frame) for each in term.slopes)):
            total += slope * dice.random.normal(0, dice.pick(0.1, 0.5, 0.8), level.max() + 1)[level]
    offset = offset_of(spec, frame)
    return total + offset - offset.mean()


def draw_response(dice, spec, frame, features):
    effect = signal(dice, spec, frame)
    if not is_unbounded(spec.family):
        effect = 0.3 * np.tanh(effect)  # which keeps most optima off the edge of the link's domain
    response = RESPONSES[spec.family.name](dice, spec, frame, effect)
    if spec.family.has_dispersion and spec.family.name != "quasibinomial":
        units = dice.weighted({"everyday": 2, "dollars": 1, "tiny": 0.5})
        if spec.family.link == "identity" and offset_of(spec, frame).any():
            units = "everyday"  # those of the offset
        features["response"] = [units]
        return response * UNITS[units]
    return response


def mean_count(dice, spec, effect):
    return np.exp(effect) * (dice.pick(0.3, 2, 2, 40) if is_unbounded(spec.family) else 20)


def normal(dice, spec, frame, effect):
    if spec.family.link == "identity":
        return dice.pick(0, 3, 1000) + effect + dice.random.normal(size=len(effect))
    return np.exp(effect) * dice.random.gamma(30, 1 / 30, len(effect))


def positive(dice, spec, frame, effect):
    shape = dice.pick(3, 10) if spec.family.name == "gamma" else 15
    return np.exp(effect) * dice.random.gamma(shape, 1 / shape, len(effect))


def poisson(dice, spec, frame, effect):
    return dice.random.poisson(mean_count(dice, spec, effect))


def overdispersed(dice, spec, frame, effect):
    shape = dice.pick(1.5, 4, 1000) if is_unbounded(spec.family) else 10
    return dice.random.poisson(
        mean_count(dice, spec, effect) * dice.random.gamma(shape, 1 / shape, len(effect))
    )


def claims(dice, spec, frame, effect):
    return dice.random.gamma(2 * dice.random.poisson(np.exp(effect) * dice.pick(0.5, 2)))


def successes(dice, spec, frame, effect):
    chance = special.expit(effect + dice.pick(-1.5, -0.5, 0.5))
    if spec.family.link == "log":
        chance = 0.25 * np.exp(effect)
    if "trials" in frame:
        wins = dice.random.binomial(frame["trials"], chance)
        return wins if spec.trials else wins / frame["trials"]
    is_success = dice.random.random(len(effect)) < chance
    if isinstance(spec.response, Factor):
        return np.where(is_success, "won", "lost").astype(object)
    return is_success if isinstance(spec.response, Flag) else 1 * is_success


def classes(dice, spec, frame, effect):
    grade = np.digitize(effect + dice.random.logistic(size=len(effect)), dice.pick([-0.7, 0.7], [-1, 0, 1.5]))
    if spec.family.name == "multinomial" and dice.chance(0.5):
        return np.array(["car", "bus", "walk", "tram"], object)[grade]
    return 5 * grade


RESPONSES = {
    "gaussian": normal,
    "binomial": successes,
    "quasibinomial": successes,
    "poisson": poisson,
    "quasipoisson": overdispersed,
    "negative-binomial": overdispersed,
    "gamma": positive,
    "inverse-gaussian": positive,
    "tweedie": claims,
    "ordinal": classes,
    "multinomial": classes,
}

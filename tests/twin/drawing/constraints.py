"""Draws what a model asks of its terms one by one: bounds, directions, penalty factors and steps."""

from dataclasses import replace

import numpy as np

from twin.reference.fit import set_up, spreads
from twin.reference.spec import ElasticNet, term_text
from twin.reference.variables import Basis, Factor, Smooth, Steps


def with_steps(dice, spec, features):
    """Now and then give a plain factor the contrasts Diff."""
    plain = [each for each in spec.term_variables if type(each) is Factor and each.text in each.columns]
    if not (plain and dice.chance(0.15)):
        return spec
    old = dice.pick(*plain)
    new = Steps(f"C({old.text}, Diff)", old.columns)
    features["terms"].append("Diff")
    return replace(spec, terms=tuple(tuple(new if each == old else each for each in t) for t in spec.terms))


def with_factors(dice, spec, features):
    """Give some terms of an elastic net other strengths, or none."""
    terms = [term for term in spec.terms if not isinstance(term[0], Smooth)]
    if not (isinstance(spec.penalty, ElasticNet) and terms and dice.chance(0.3)):
        return spec
    features["by term"].append("factors")
    factors = {term_text(term): dice.pick(0, 0, 0.3, 5) for term in dice.some(terms, dice.pick(1, 2))}
    return replace(spec, penalty=replace(spec.penalty, factors=factors))


def with_constraints(dice, spec, data, features):
    """Bound some terms, or make them monotone. A limit that is not zero moves η by a share of its noise."""
    if not dice.chance(0.15):
        return spec
    setup = set_up(spec, data)
    problem = setup.problem
    eta = problem.family.start(problem.y, problem.weights) + problem.offsets - problem.offsets.mean()
    noise = np.average(problem.family.deviance(problem.y, eta), weights=problem.weights)
    units = np.sqrt(noise / problem.typical_curvature) / spreads(problem.predictors, problem.weights)
    bounds, monotone = [], []
    for term in dice.some(list(spec.terms), dice.pick(1, 2, 3)):
        own = units[[each.term == term_text(term) for each in setup.parameters]]
        if can_be_monotone(term, spec) and dice.chance(0.7):
            monotone.append((term, dice.pick("increasing", "decreasing")))
            if dice.chance(0.8):
                continue
        if len(own) and np.isfinite(own).all() and not isinstance(term[0], Smooth):
            size = float(f"{0.05 * own.min():.2g}")
            bounds.append((term, dice.pick((0, None), (None, 0), (-size, size), (None, size), (size, None))))
    features["by term"] += ["bounds"] * bool(bounds) + ["monotone"] * bool(monotone)
    return replace(spec, bounds=tuple(bounds), monotone=tuple(monotone))


def can_be_monotone(term, spec):
    variable = term[0]
    if len(term) > 1 or len(variable.columns) > 1 or variable.columns in [g.columns for g in spec.absorbed]:
        return False
    return not isinstance(variable, Basis) or variable.text.startswith(("s(", "bs("))

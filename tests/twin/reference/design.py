"""The design matrix: an intercept, dummies for absorbed effects, the terms, and random effects."""

import itertools
from dataclasses import dataclass

import numpy as np

from twin.reference.errors import NoAnswerError
from twin.reference.rows import filtered, is_incomplete, values_or_ones
from twin.reference.spec import in_order, term_text
from twin.reference.variables import Basis, Factor, Flag, Indicators, Smooth, Steps


@dataclass(frozen=True)
class Column:
    name: str
    role: str  # "intercept", "absorbed", "slope", "random", or a smooth's "line" or "wiggle"
    term: str = ""
    penalties: tuple = ()  # a wiggle's, for each margin: its name, its given λ or None, and its roughness


def with_every_level(spec):
    """Return the pairs of a term and its factor or boolean that have no base.

    Booleans stay 0/1 numbers if the factors alone can span every margin.
    """
    found = lacking_margins(spec, [Factor, Flag])
    if any(isinstance(variable, Flag) for _, variable in found):
        return lacking_margins(spec, [Factor | Flag])
    return found


def lacking_margins(spec, kinds):
    """Return the pairs of a term and a variable whose margin is absent. Earlier kinds span margins first."""
    terms = [term for term in in_order(spec.terms) if not isinstance(term[0], Indicators)]
    spanned = {frozenset(term) for term in terms}
    if spec.has_intercept:
        spanned.add(frozenset())
    found = set()
    for kind, term in itertools.product(kinds, terms):
        for variable in term:
            margin = frozenset(term) - {variable}
            if isinstance(variable, kind) and margin not in spanned:
                found.add((term, variable))
                spanned.add(margin)
    return found


class Design:
    """What the terms learn from the data, with which any rows can be encoded.

    `roots` has a matrix Λ for each random term. Its effects are Λu, and the columns are those of u.
    """

    def __init__(self, spec, data, frame, roots=()):
        self.spec, self.roots = spec, roots
        self.full = with_every_level(spec)
        self.levels = {each: each.levels(frame) for each in spec.predictors if isinstance(each, Factor)}
        self.bases = {each: learn(each, spec, data) for each in spec.predictors if isinstance(each, Basis)}
        self.columns = [column for column, _ in self.encode(frame[:1], {})]

    def matrix(self, frame, fixed=None):
        """Return the rows' design. `fixed` gives some variables their values, or one for all rows."""
        values = [values for _, values in self.encode(frame, fixed or {})]
        return np.column_stack([np.empty((len(frame), 0)), *values])

    def is_unknown(self, frame):
        """Return which rows have a missing predictor or a new level, other than of a random effect."""
        found = is_incomplete(self.spec.predictors, frame)
        for variable in set(self.levels) & {*self.spec.term_variables, *self.spec.absorbed}:
            known = set(self.levels[variable])
            found |= np.array([label not in known for label in variable.values(frame)], bool)
        return found

    def base(self, variable):
        if variable.base is None:
            return self.levels[variable][0]
        if variable.base not in self.levels[variable]:
            raise NoAnswerError("the base level has no rows")
        return variable.base

    def encode(self, frame, fixed):
        """Yield each column with its values."""
        values = {each: each.values(frame) for each in self.spec.predictors if each not in fixed}
        values |= {variable: np.broadcast_to(value, len(frame)) for variable, value in fixed.items()}
        if self.spec.has_intercept:
            yield Column("Intercept", "intercept"), np.ones(len(frame))
        for group in self.spec.absorbed:
            for level in self.levels[group][1:]:
                yield Column(f"{group.text}[{level}]", "absorbed"), 1.0 * (values[group] == level)
        for term in in_order(self.spec.terms):
            for position, (name, product) in enumerate(self.products(term, values)):
                yield self.column(name, term, position), product
        for term, root in zip(self.spec.random, self.roots, strict=False):
            slopes = np.column_stack([np.ones(len(frame)), *(values[each] for each in term.slopes)]) @ root
            for level in self.levels[term.group]:
                for slope in slopes.T:
                    yield Column(str(level), "random", term.text), slope * (values[term.group] == level)

    def column(self, name, term, position):
        variable = term[0]
        if not isinstance(variable, Smooth):
            return Column(name, "slope", term_text(term))
        margins = zip(variable.margins, variable.sp, self.bases[variable].roughness[:, position], strict=True)
        penalties = tuple(
            (margin, sp, roughness) for margin, sp, roughness in margins if roughness and sp != 0
        )
        return Column(name, "wiggle" if penalties else "line", term_text(term), penalties)

    def products(self, term, values):
        """Return the names and values of a term's columns. The first variable varies fastest, as in R."""
        found = [((), 1.0)]
        for variable in term:
            parts = self.parts(variable, values[variable], (term, variable) in self.full)
            found = [((*names, name), product * part) for name, part in parts for names, product in found]
        return [(":".join(names), product) for names, product in found]

    def parts(self, variable, values, has_every_level):
        """Return the names and values of one variable's columns."""
        text = variable.text
        if isinstance(variable, Factor):
            levels = self.levels[variable]
            if has_every_level:
                return [(f"{text}[{level}]", 1.0 * (values == level)) for level in levels]
            if isinstance(variable, Steps):
                is_above = [
                    np.any([values == level for level in levels[place:]], axis=0)
                    for place in range(1, len(levels))
                ]
                steps = [1.0 * above + place / len(levels) - 1 for place, above in enumerate(is_above, 1)]
                return [(f"{text}[D.{level}]", step) for level, step in zip(levels, steps, strict=False)]
            others = [level for level in levels if level != self.base(variable)]
            return [(f"{text}[T.{level}]", 1.0 * (values == level)) for level in others]
        if isinstance(variable, Flag) and has_every_level:
            return [(f"{text}[False]", 1 - values), (f"{text}[True]", values)]
        if isinstance(variable, Basis):
            basis = self.bases[variable](values).T
            if len(basis) > 1:
                return [(f"{text}[{number}]", column) for number, column in enumerate(basis, 1)]
            return [(text, basis[0])]
        return [(text, values)]


def learn(variable, spec, data):
    """Return a basis, learnt from every repeat of the rows that pass the filter and have its argument."""
    frame = filtered(spec, data)
    frame = frame[~variable.is_missing(frame)]
    counts = values_or_ones(spec.freq_weights, frame).astype(int)
    return variable.learn(np.repeat(variable.values(frame), counts, axis=0))

"""A model as the user asks for it: the formula's parts, and the options of `fit`."""

from dataclasses import dataclass, field

import pandas as pd

from twin.reference.families import Family
from twin.reference.variables import Factor, Flag, Indicators, Number, Smooth, Variable


@dataclass(frozen=True)
class ElasticNet:
    alpha: float
    l1_ratio: float = 0.0
    standardize: bool = False
    factors: dict | None = None  # by the text of a term


@dataclass(frozen=True)
class Quadratic:
    matrix: pd.DataFrame  # positive definite, and labelled by the coefficients that it penalises


@dataclass(frozen=True)
class RandomTerm:
    """An intercept for each level of the group, and perhaps correlated slopes."""

    group: Factor
    slopes: tuple[Number, ...] = ()

    @property
    def text(self):
        return f"({' + '.join(['1', *(slope.text for slope in self.slopes)])} | {self.group.text})"


@dataclass(frozen=True)
class Spec:
    family: Family
    response: Variable
    terms: tuple[tuple[Variable, ...], ...] = ()
    has_intercept: bool = True
    trials: Number | None = None  # the response is then cbind(y, trials - y)
    offset_terms: tuple[Number, ...] = ()
    absorbed: tuple[Factor, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    weights: Number | None = None
    freq_weights: Number | None = None
    offset: Number | None = None
    exposure: Number | None = None
    filter: Flag | None = None
    cov: str = "classical"
    cluster_by: tuple[Factor, ...] = ()
    penalty: ElasticNet | Quadratic | None = None
    bounds: tuple = ()  # pairs of a term and its (lower, upper)
    monotone: tuple = ()  # pairs of a term and its direction
    firth: bool = False
    nagq: int = 0
    reml: bool = True
    smoothness: dict = field(default_factory=dict)  # as `Model.sp`, once talglm has chosen it

    @property
    def formula(self):
        left = self.response.text
        if self.trials:
            left = f"cbind({left}, {self.trials.text} - {left})"
        parts = [] if self.has_intercept else ["0"]
        parts += [term_text(term) for term in self.terms]
        parts += [f"offset({each.text})" for each in self.offset_terms]
        parts += [each.text for each in self.random]
        groups = " | " + " + ".join(each.text for each in self.absorbed) if self.absorbed else ""
        return f"{left} ~ {' + '.join(parts) or '1'}{groups}"

    @property
    def term_variables(self):
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def predictors(self):
        """Return the variables that a prediction needs."""
        random = [variable for each in self.random for variable in (each.group, *each.slopes)]
        offsets = [each for each in (*self.offset_terms, self.offset, self.exposure) if each]
        return [*self.term_variables, *self.absorbed, *random, *offsets]

    @property
    def variables(self):
        """Return the variables that a row needs in order to be fitted."""
        others = [self.response, self.trials, self.weights, self.freq_weights, *self.cluster_by]
        return self.predictors + [each for each in others if each]

    @property
    def has_lasso(self):
        return isinstance(self.penalty, ElasticNet) and self.penalty.l1_ratio > 0

    @property
    def has_smooth(self):
        return any(isinstance(variable, Smooth) for variable in self.term_variables)

    @property
    def is_constrained(self):
        return bool(self.bounds or self.monotone)

    @property
    def is_penalised(self):
        return bool(self.is_constrained or self.penalty or self.firth or self.random or self.has_smooth)


def in_order(terms):
    """Return the terms by their degree, and then as written. An i() has degree 1."""
    return sorted(terms, key=lambda term: 1 if isinstance(term[0], Indicators) else len(term))


def term_text(term):
    if isinstance(term[0], Indicators):
        return term[0].text
    return ":".join(variable.text for variable in term)

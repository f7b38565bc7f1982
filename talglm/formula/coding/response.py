"""Checks that the response and the columns make a model of the family."""

import ast
from dataclasses import replace

from talglm import limits
from talglm.errors import DataError, FitError, SpecError, listing
from talglm.families.base import Family
from talglm.families.binomial import Binomial
from talglm.families.classes import Classes
from talglm.formula.coding.column_runs import base_of
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.expression import Expression
from talglm.formula.expressions.parsing import unparse


def check_response(response: Expression, family: Family) -> None:
    """Refuse `cbind(a, b)` unless the family is binomial, and the ambiguous `a + b` if it is."""
    if response.function == "cbind" and not isinstance(family, Binomial):
        raise SpecError(
            f"{response.as_typed} gives successes and failures, for the binomial or quasibinomial family. "
            f"The {family.name} family takes one column."
        )
    match response.tree:
        case ast.BinOp(op=ast.Add(), left=left, right=right) if isinstance(family, Binomial):
            raise SpecError(
                f"R reads the response {response.as_typed} as a sum, and statsmodels as successes and "
                f"failures. Write I({response.as_typed}) or cbind({unparse(left)}, {unparse(right)})."
            )


def family_for(family: Family, encoding: Encoding) -> Family:
    """Return the family with the response's classes, after checking that there is a model to fit."""
    classes = encoding.classes
    response = encoding.spec.formula.response
    if classes is not None and response:
        base_of(response, classes)  # refuses a base whose rows have all been dropped
        if len(classes) < 2:
            raise FitError(
                f"The response {response.name} is {classes.labels[0]!r} in every row, so there is no finite "
                "estimate."
            )
        if isinstance(family, Classes):
            family = replace(family, classes=tuple(classes.labels))
        elif len(classes) > 2:
            raise DataError(
                f"The response {response.name} has {len(classes)} levels ({listing(classes.labels)}), and a "
                "binomial one needs two. Choose the ordinal or multinomial family, or write I(y == "
                "'level')."
            )
    count = len(encoding.names) * family.n_predictors
    if count > limits.COEFFICIENTS:
        raise SpecError(
            f"The model has {count:,} coefficients over all its classes; the limit is "
            f"{limits.COEFFICIENTS:,}."
        )
    if not count and not (family.has_classes and family.n_parameters) and not encoding.groups:
        raise SpecError(f"The formula {encoding.spec.formula.text!r} has no coefficients to estimate.")
    return family

"""A term is increasing if none of its *rises* is negative. They are linear in its coefficients."""

import numpy as np

from talglm._types import Array
from talglm.errors import SpecError
from talglm.formula.coding.bases import Spline
from talglm.formula.coding.encoding import Encoding
from talglm.formula.notation.terms import Formula, Term, term_name

_SPLINES = ("bs", "ns", "s")


def check_can_be_monotone(term: Term, formula: Formula) -> None:
    """Raise a SpecError unless the term is a function of one ordered variable and has rises."""
    name = term_name(term)
    if not term:
        raise SpecError("The intercept cannot be monotone. To limit it, use bounds=.")
    variable = term[0]
    if len(term) > 1 or variable.by or (variable.is_smooth and variable.expression.function != "s"):
        raise SpecError(f"{name} cannot be monotone, since it has several variables and so no one direction.")
    if variable.is_basis and variable.expression.function not in _SPLINES:
        raise SpecError(f"{name} cannot be monotone. Write the curve with bs(), ns() or s().")
    if variable.expression.function == "lump":
        raise SpecError(f"{name} cannot be monotone, since its pooled level has no place in the order.")
    for first, *others in formula.groups:
        if (
            not others
            and first.expression.column
            and set(variable.expression.columns) == {first.expression.column}
        ):
            raise SpecError(
                f"{name} cannot be monotone beside the effects of {first.name}, which would undo it."
            )


def rises(encoding: Encoding, term: Term) -> Array:
    """Return the rises of a term of one variable, with shape (rises, the term's columns)."""
    (variable,) = term
    runs = [run for run in encoding.runs if run.term == term]
    if not runs:  # a factor of one level
        return np.zeros((0, 0))
    if variable.is_basis:
        assert variable.expression.call
        if variable.expression.function != "bs":
            spline = encoding.bases[variable]
            assert isinstance(spline, Spline)
            return _of_natural_spline(spline)
        # A B-spline is monotone if its coefficients are. Without an intercept the first is zero.
        n_left_out = 0 if variable.expression.call.options["intercept"] else 1
        return np.diff(np.eye(len(runs) + n_left_out)[:, n_left_out:], axis=0)
    if runs[0].codings:
        (coding,) = runs[0].codings
        return np.diff(1.0 * np.equal.outer(coding.positions, np.arange(coding.width)), axis=0)
    if variable in encoding.contrasts:
        # Rounding removes what the subtraction leaves of a zero, so that Diff's rises are its coefficients.
        return np.diff(encoding.contrasts[variable].T, axis=0).round(14)
    return np.ones((1, 1))  # a number, or a boolean


def _of_natural_spline(spline: Spline) -> Array:
    """Return the B-spline coefficients of a natural cubic spline's slope, each times its interval's length.

    The slope is a quadratic spline, which is a weighted mean of those coefficients everywhere. The one for an
    interval of length h is f' + h f'' / 2 at its start. Beyond the ends, the slope is the first or the last.
    """
    lengths = np.diff(spline.breaks)[:, None]
    inner = spline.coefficients[1:-1]  # intervals by powers by columns
    return np.asarray(lengths * (inner[:, 1] + lengths * inner[:, 2]))

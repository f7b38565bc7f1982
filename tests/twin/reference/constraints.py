"""Bounds and monotone terms, as inequalities A β ≥ c on the parameters."""

import numpy as np

from twin.reference.spec import term_text
from twin.reference.variables import Basis, Factor, Smooth

SIGNS = {"increasing": 1, "decreasing": -1}
NUDGE = 1e-20  # of a complex step, which gives a derivative to full precision


def inequalities(spec, design, parameters):
    """Return A and c. A term's constraint holds in each linear predictor."""
    unit = np.eye(len(parameters))
    rows, limits = [unit[:0]], []
    for term, (lower, upper) in spec.bounds:
        own = unit[[each.term == term_text(term) for each in parameters]]
        for sign, limit in ((1, lower), (-1, upper)):
            if limit is not None:
                rows.append(sign * own)
                limits += [sign * limit] * len(own)
    for term, direction in spec.monotone:
        own, of_one = unit[[each.term == term_text(term) for each in parameters]], rises(design, term)
        for of_predictor in np.split(own, len(own) // of_one.shape[1]) if of_one.size else ():
            rows.append(SIGNS[direction] * of_one @ of_predictor)
            limits += [0] * len(of_one)
    return np.vstack(rows), np.array(limits, float)


def rises(design, term):
    """Return the functions of a term's coefficients that are not negative if it is increasing."""
    (variable,) = term
    if isinstance(variable, Smooth):
        # In each interval the slope is a parabola. Its middle Bernstein coefficient is a B-spline's.
        basis = design.bases[variable]
        knots = basis.splines[0].x
        at_knots, between = (
            basis(x + NUDGE * 1j).imag / NUDGE for x in (knots, (knots[1:] + knots[:-1]) / 2)
        )
        return 2 * between - (at_knots[1:] + at_knots[:-1]) / 2
    if isinstance(variable, Basis):  # bs, whose first coefficient is left out
        size = sum(each.term == variable.text for each in design.columns)
        return np.diff(np.eye(size + 1)[:, 1:], axis=0)
    values = (
        np.array(design.levels[variable], object) if isinstance(variable, Factor) else np.array([0.0, 1.0])
    )
    columns = [column for _, column in design.parts(variable, values, (term, variable) in design.full)]
    return np.diff(np.reshape(columns, (-1, len(values))).T, axis=0)

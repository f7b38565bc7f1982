"""R's polynomials and splines. Each function learns from values, and returns the basis as a function.

A basis takes complex numbers too: f(x + ih) = f(x) + ih f'(x) gives marginal effects their derivatives.
"""

import numpy as np
from scipy import interpolate, linalg


def scale(values):
    return lambda x: ((x - values.mean()) / values.std(ddof=1))[:, None]


def poly(values, degree):
    """Return the polynomials that are orthonormal over the values, with positive leading coefficients."""

    def powers(x):
        return np.vander((x - values.mean()) / values.std(), degree + 1, increasing=True)

    triangle = np.linalg.qr(powers(values), mode="r")
    coefficients = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
    return lambda x: powers(x) @ coefficients[:, 1:]


def cubic_b_splines(values, n_inner):
    """Return all the cubic B-splines, with inner knots at evenly spaced quantiles."""
    low, *inner, high = np.quantile(values, np.linspace(0, 1, n_inner + 2))
    return interpolate.BSpline([low] * 4 + inner + [high] * 4, np.eye(n_inner + 4), 3)


def bs(values, df):
    splines = cubic_b_splines(values, df - 3)
    return lambda x: continued(splines, x, x.real)[:, 1:]


def ns(values, df):
    """Return the combinations of B-splines that do not bend at the boundaries, as R's QR chooses them."""
    splines = cubic_b_splines(values, df - 1)
    ends = [values.min(), values.max()]
    straight = linalg.qr(splines(ends, nu=2)[:, 1:].T)[0][:, 2:]
    return lambda x: continued(splines, x, np.clip(x.real, *ends))[:, 1:] @ straight


def continued(spline, x, anchor):
    """Return the spline's tangent at `anchor`, evaluated at x."""
    return spline(anchor) + (x - anchor)[:, None] * spline(anchor, nu=1)

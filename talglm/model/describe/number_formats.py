"""How a summary writes each kind of number. An undefined one is a dash."""

import numpy as np

_UNDEFINED = "-"
_NEAR_ONE = 0.005  # four digits would show little or nothing of how such a ratio differs from 1


def format_number(value: float) -> str:
    """Return the number with four significant digits, or with an exponent if it is very large or small."""
    if np.isnan(value):
        return _UNDEFINED
    if np.isinf(value):
        return str(value)
    if value == 0 or 1e-3 <= abs(value) < 9999:
        return f"{value:.4g}"
    return f"{value:.2e}"


def format_ratio(value: float) -> str:
    """Return an odds or rate ratio, with six decimals if it is close to 1."""
    if 0 < abs(value - 1) < _NEAR_ONE:
        return f"{value:.6f}"
    return format_number(value)


def format_statistic(value: float) -> str:
    """Return a test statistic with two decimals, unless it is in the thousands."""
    if abs(value) < 1000:
        return f"{value:.2f}"
    return format_number(value)


def format_p_value(p: float) -> str:
    """Return a p-value with three decimals, or with one digit and an exponent if those would be zeros."""
    if np.isnan(p):
        return _UNDEFINED
    if p < 1e-16:
        return "<1e-16"
    if p < 1e-3:
        return f"{p:.0e}"
    return f"{p:.3f}"


def format_degrees(df: float) -> str:
    """Return degrees of freedom, with one decimal if they are below 100."""
    if np.isnan(df):
        return _UNDEFINED
    return f"{df:.1f}" if df < 100 else f"{df:.0f}"


def format_total(value: float) -> str:
    """Return a count or a statistic of the whole fit, such as the deviance, with commas for thousands."""
    if isinstance(value, int):
        return f"{value:,}"
    if 1e4 <= abs(value) < 1e15:
        return f"{value:,.1f}"
    return f"{value:,.6g}"


def format_percent(share: float) -> str:
    """Return a share as a percentage, such as "97.5%"."""
    return f"{100 * share:.4g}%"

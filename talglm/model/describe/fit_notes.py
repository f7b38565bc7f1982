"""The notes under a summary, some of which are also warnings."""

from collections.abc import Mapping

import numpy as np

from talglm._types import Array
from talglm.errors import listing
from talglm.inference.record import Record
from talglm.model.describe.coefficient_tables import (
    least_degrees,
    uses_t,
)
from talglm.model.describe.suspicious_fits import doubts
from talglm.optimize.hyperparameters.theta import POISSON_LIMIT

_APPROXIMATE = (
    "The estimates are approximate: they come from a sample of the rows. "
    "Their standard errors include the sampling variance."
)


_NO_ERRORS = (
    "No standard errors are given under an L1 penalty: it selects and shrinks, so the estimates are neither "
    "normal nor centred on the truth."
)


_POSTERIOR_ERRORS = (
    "The standard errors are posterior standard deviations, with the penalty as a Gaussian prior."
)


_SMOOTHS = "REML chose how smooth each curve is. The standard errors are posterior ones, given that choice."


_POISSON = "The counts are not overdispersed: theta has no finite estimate, and this is the Poisson fit."


def dropped_rows(count: int, missing: Mapping[str, int]) -> str:
    by_column = listing((f"{name}: {rows:,}" for name, rows in missing.items()), 20)
    return f"Dropped {count:,} row{'s' * (count != 1)} with missing values ({by_column})."


def uninformative_rows(record: Record) -> str:
    """Empty if none were dropped."""
    if not (absorption := record.encoding.absorption):
        return ""
    counts = {
        "alone in a level": absorption.singletons,
        "in levels that are fitted perfectly": absorption.perfect,
    }
    said = [f"{count:,} row{'s' * (count != 1)} {why}" for why, count in counts.items() if count]
    return f"Dropped {', and '.join(said)}." if said else ""


def separated_coefficients(record: Record) -> str:
    names = listing(np.array(record.coordinates.names)[record.separated], 20)
    return (
        f"No finite estimate for {names}: some rows are fitted perfectly (separation). The values shown for "
        "these are only large, and the others are at their limits. Merge the levels, or add a penalty."
    )


def separated_rows(record: Record) -> str:
    dilution = " They count as rows, and so lower the dispersion." * record.family.has_dispersion
    return (
        f"The absorbed effects help to fit about {record.statistics.separated_rows:,} rows perfectly "
        f"(separation), so some effects have no finite estimate.{dilution}"
    )


def not_converged(record: Record) -> str:
    return f"The fit has not converged: {record.method.trouble}."


def notes(record: Record) -> list[str]:
    method, is_aliased = record.method, np.isnan(record.coefficients)
    is_aliased[[j for smooth in record.coordinates.smooths for j in smooth.columns]] = False
    aliased = np.array(record.coordinates.names)[is_aliased]
    zero = [
        f"{effect} of {group.name}"
        for group, covariance in zip(record.encoding.random_groups, record.effect_covariances, strict=True)
        for effect, variance in zip(group.effects, np.diag(covariance), strict=True)
        if variance == 0
    ]
    singular = [
        group.name
        for group, covariance in zip(record.encoding.random_groups, record.effect_covariances, strict=True)
        if _is_singular(covariance)
    ]
    explaining = "the absorbed groups and " * bool(record.encoding.absorption) + "earlier columns"
    said = [
        (method.trouble, not_converged(record)),
        (not method.is_exact, _APPROXIMATE),
        (record.statistics.n_dropped, dropped_rows(record.statistics.n_dropped, record.missing)),
        (uninformative := uninformative_rows(record), uninformative),
        (len(aliased), f"Aliased, as combinations of {explaining}: {listing(aliased, 20)}."),
        (record.separated.any(), separated_coefficients(record)),
        (record.statistics.separated_rows, separated_rows(record)),
        (method.penalty, _NO_ERRORS if method.covariance == "none" else _POSTERIOR_ERRORS),
        (record.smooths, _SMOOTHS),
        (overlapping := _overlapping_smooths(record), overlapping),
        (len(zero), f"The variance is zero for {listing(zero)}: those effects add nothing."),
        (
            singular,
            f"The covariance of {listing(singular)} is singular: fewer random effects would fit as well.",
        ),
        (record.sensitivities, "The t tests have Satterthwaite's degrees of freedom, shown as df."),
        (method.n_clusters and uses_t(record), _clustered_degrees(record)),
        (method.is_theta_estimated and getattr(record.family, "theta", 0) >= 0.99 * POISSON_LIMIT, _POISSON),
    ]
    return [*(text for applies, text in said if applies), *doubts(record)]


def _overlapping_smooths(record: Record) -> str:
    """Return a note on the smooths that have an aliased column, or no text if none has."""
    smooths = record.coordinates.smooths
    names = [smooth.name for smooth in smooths if np.isnan(record.coefficients[smooth.columns]).any()]
    if not names:
        return ""
    return (
        f"Other terms already have the straight line or the constant of {listing(names, 20)}. That part is "
        "aliased, so the edf and the test are only of what the smooth adds to it."
    )


def _clustered_degrees(record: Record) -> str:
    return f"The t tests have df = {least_degrees(record):,.0f}, one less than the count of clusters."


def _is_singular(covariance: Array) -> bool:
    """Whether the effects that vary at all are perfectly correlated, in some combination."""
    size = np.sqrt(np.diag(covariance))
    correlation = covariance[np.ix_(size > 0, size > 0)] / np.outer(size[size > 0], size[size > 0])
    return bool(np.linalg.matrix_rank(correlation, rtol=1e-12) < len(correlation)) if size.any() else False

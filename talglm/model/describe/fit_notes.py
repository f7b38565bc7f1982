"""The notes under a summary. Those that have a public function are also warnings when a model is fitted."""

from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np

from talglm._types import Array
from talglm.errors import listing
from talglm.formula.expressions.signatures import DATE_PARTS
from talglm.inference.covariance import is_robust
from talglm.inference.record import Record
from talglm.kernels.request import REUSED_FILES
from talglm.model.describe.coefficient_tables import belongs_to_smooth, has_covariance
from talglm.model.describe.suspicious_fits import doubts
from talglm.model.describe.t_tests import least_degrees, uses_t
from talglm.optimize.hyperparameters.theta import POISSON_LIMIT
from talglm.supported import allows_firth

_MOST_NAMES = 20  # that a note lists
_RANK_ROUNDING = 1e-12  # of a correlation matrix's largest singular value; a smaller one counts as zero
_MATERIAL_BIAS = 0.2  # standard errors
_AT_POISSON_LIMIT = 0.99 * POISSON_LIMIT  # a theta this large has run to its bound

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
_ROBUST_ERRORS = (
    "The standard errors are of the penalised estimates from one sample to another. They leave out the "
    "penalty's bias."
)
_FIRTH = (
    "The standard errors, the deviance and the log-likelihood are those without Firth's penalty, at its "
    "estimate. Wald intervals are rough for a coefficient that only the penalty keeps finite."
)
_SMOOTHS = "REML chose how smooth each curve is. The standard errors and tests take that choice as given."
_CONDITIONAL = (
    "The standard errors are conditional on the constraints that hold with equality. They leave out that "
    "other data might reach other bounds."
)
_POISSON = "The counts are not overdispersed: theta has no finite estimate, and this is the Poisson fit."


def notes(record: Record) -> list[str]:
    """Return every note that applies to the model, in the summary's order."""
    return [
        *_notes_on_solver(record),
        *_notes_on_rows(record),
        *_notes_on_columns(record),
        *_notes_on_penalties(record),
        *_notes_on_constraints(record),
        *_notes_on_random_effects(record),
        *_notes_on_distributions(record),
        *doubts(record),
    ]


def not_converged(record: Record) -> str:
    """Return the note that says why the fit has not converged."""
    return f"The fit has not converged: {record.method.trouble}."


def dropped_rows(count: int, missing: Mapping[str, int]) -> str:
    """Return the note on `count` rows that lack a value. `missing` counts them for each column."""
    by_column = listing((f"{name}: {rows:,}" for name, rows in missing.items()), _MOST_NAMES)
    return f"Dropped {_rows(count)} with missing values ({by_column})."


def uninformative_rows(record: Record) -> str:
    """Return the note on rows that were dropped with their absorbed levels, or "" if there are none."""
    absorption = record.encoding.absorption
    if not absorption:
        return ""
    parts = []
    if absorption.singletons:
        parts.append(f"{_rows(absorption.singletons)} alone in a level")
    if absorption.perfect:
        parts.append(f"{_rows(absorption.perfect)} in levels that are fitted perfectly")
    return f"Dropped {', and '.join(parts)}." if parts else ""


def separated_coefficients(record: Record) -> str:
    """Return the note that names the coefficients without a finite estimate."""
    names = listing(np.array(record.coordinates.names)[record.separated], _MOST_NAMES)
    penalty = (
        "penalty=Firth() or --firth" if allows_firth(record.encoding.spec, record.family) else "a penalty"
    )
    return (
        f"No finite estimate for {names}: some rows are fitted perfectly (separation). The values shown for "
        f"these are only large, and the others are at their limits. Merge the levels, or add {penalty}."
    )


def separated_rows(record: Record) -> str:
    """Return the note on rows that are fitted perfectly with the help of absorbed effects."""
    note = (
        f"The absorbed effects help to fit about {record.statistics.separated_rows:,} rows perfectly "
        "(separation), so some effects have no finite estimate."
    )
    if record.family.has_dispersion:
        note += " They count as rows, and so lower the dispersion."
    return note


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _notes_on_solver(record: Record) -> Iterator[str]:
    """Yield the notes on an estimate that is not the exact optimum."""
    if record.method.trouble:
        yield not_converged(record)
    if not record.method.is_exact:
        yield _APPROXIMATE


def _notes_on_rows(record: Record) -> Iterator[str]:
    """Yield the notes on rows that the fit dropped."""
    if record.statistics.n_dropped:
        yield dropped_rows(record.statistics.n_dropped, record.missing)
    uninformative = uninformative_rows(record)
    if uninformative:
        yield uninformative


def _notes_on_columns(record: Record) -> Iterator[str]:
    """Yield the notes on terms that summaries keep as they were, on aliased columns and on separation."""
    kept = _terms_kept_by_summaries(record)
    if kept:
        yield (
            f"The knots, centres or levels of {listing(kept, _MOST_NAMES)} are those of the fit that began "
            "the summaries, and stay while they do. Delete the summaries to learn them again."
        )
    is_aliased = np.isnan(record.coefficients) & ~belongs_to_smooth(record)
    if is_aliased.any():
        aliased = listing(np.array(record.coordinates.names)[is_aliased], _MOST_NAMES)
        explaining = "earlier columns"
        if record.encoding.absorption:
            explaining = "the absorbed groups and earlier columns"
        yield f"Aliased, as combinations of {explaining}: {aliased}."
    if record.separated.any():
        yield separated_coefficients(record)
    if record.statistics.separated_rows:
        yield separated_rows(record)


def _terms_kept_by_summaries(record: Record) -> list[str]:
    """Return the calls that learn from the data, if the model was fitted with summaries."""
    if not any(read.purpose == REUSED_FILES for read in record.history):
        return []
    calls = {
        text: call for each in record.encoding.spec.expressions() for text, call in each.learners.items()
    }
    return [text for text, call in calls.items() if call.name not in DATE_PARTS]


def _notes_on_penalties(record: Record) -> Iterator[str]:
    """Yield what a penalty or a smooth does to the standard errors, and which smooths are partly aliased."""
    smooths = record.encoding.smooths
    if record.method.covariance == "none":
        yield _NO_ERRORS
    elif record.method.is_firth:
        yield _FIRTH
    elif record.method.penalty or any(smooth.is_penalised.any() for smooth in smooths):
        yield _ROBUST_ERRORS if is_robust(record.method.covariance) else _POSTERIOR_ERRORS
    if record.smooths and any(smooth.is_chosen.any() for smooth in smooths):
        yield _SMOOTHS
    tested = zip(record.coordinates.smooths, record.smooths, strict=False)
    explained = [smooth.name for smooth, test in tested if test.edf == 0 and np.isnan(test.p)]
    if explained:
        names = listing(explained, _MOST_NAMES)
        yield f"Other terms or the absorbed effects already have all of {names}, so it has no test."
    is_aliased = np.isnan(record.coefficients)
    in_part = [smooth for smooth in record.coordinates.smooths if smooth.name not in explained]
    overlapping = [smooth.name for smooth in in_part if is_aliased[smooth.columns].any()]
    if overlapping:
        names = listing(overlapping, _MOST_NAMES)
        yield (
            f"Other terms already have the straight line or the constant of {names}. That part is "
            "aliased, so the edf and the test are only of what the smooth adds to it."
        )


def _notes_on_constraints(record: Record) -> Iterator[str]:
    """Yield which coefficients the bounds and monotone terms act on, and what that does to the errors."""
    constrained = record.constrained
    shown = dict(zip(record.coordinates.names, record.coordinates.names, strict=True))
    for smooth in record.coordinates.smooths:  # whose coefficients mean nothing one by one
        shown |= {record.coordinates.names[column]: smooth.name for column in smooth.columns}
    held = dict.fromkeys(map(shown.get, constrained.held))
    values = dict(zip(record.coordinates.names, record.coefficients, strict=True))
    merged = (
        dict.fromkeys(shown[name] for name in names) for _, names in groupby(constrained.tied, values.get)
    )
    tied = dict.fromkeys(" = ".join(names) for names in merged)
    if held:
        yield f"On a bound: {listing(held, _MOST_NAMES)}."
    if tied:
        yield f"Held level in part, to stay monotone: {listing(tied, _MOST_NAMES)}."
    if (held or tied) and has_covariance(record):
        yield _CONDITIONAL
    elif constrained.text and not (held or tied or record.method.trouble):
        yield "No coefficient is on a bound, so the constraints have changed nothing."


def _notes_on_random_effects(record: Record) -> Iterator[str]:
    """Yield the notes on random effects whose covariance is on the boundary, or whose mode is biased."""
    if record.statistics.mode_bias > _MATERIAL_BIAS:
        yield (
            "The levels have too few rows or events for the joint mode, which biases the coefficients. "
            f"nagq=1 would move some by about {record.statistics.mode_bias:,.1f} standard errors."
        )
    constant_effects = []
    singular_groups = []
    for group, covariance in zip(record.encoding.random_groups, record.effect_covariances, strict=True):
        for effect, variance in zip(group.effects, np.diag(covariance), strict=True):
            if variance == 0:
                constant_effects.append(f"{effect} of {group.name}")
        if _is_singular(covariance):
            singular_groups.append(group.name)
    if constant_effects:
        yield f"The variance is zero for {listing(constant_effects)}: those effects add nothing."
    if singular_groups:
        groups = listing(singular_groups)
        yield f"The covariance of {groups} is singular: fewer random effects would fit as well."


def _is_singular(covariance: Array) -> bool:
    """Return whether the effects that vary at all are perfectly correlated, in some combination."""
    sd = np.sqrt(np.diag(covariance))
    if not sd.any():
        return False
    varies = sd > 0
    correlation = covariance[np.ix_(varies, varies)] / np.outer(sd[varies], sd[varies])
    return bool(np.linalg.matrix_rank(correlation, rtol=_RANK_ROUNDING) < len(correlation))


def _notes_on_distributions(record: Record) -> Iterator[str]:
    """Yield the notes on the t tests' degrees of freedom, and on a negative binomial that is Poisson."""
    if record.sensitivities:
        yield "The t tests have Satterthwaite's degrees of freedom, shown as df."
    if record.method.n_clusters and uses_t(record):
        yield f"The t tests have df = {least_degrees(record):,.0f}, one less than the count of clusters."
    if record.method.is_theta_estimated and getattr(record.family, "theta", 0) >= _AT_POISSON_LIMIT:
        yield _POISSON

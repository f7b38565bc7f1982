"""What a model's summaries hold, and how many rows they may keep."""

from collections.abc import Sequence

from talglm.data.files.identity import SourceFile
from talglm.engine import settings
from talglm.fitting.fit_options import Options
from talglm.formats.summary_values import SummaryValues
from talglm.inference.covariance import FROM_MEAT
from talglm.optimize.correction.refit.file_summary import Contents
from talglm.optimize.correction.refit.refit import NeedsAllRowsError
from talglm.optimize.first_pass import budget
from talglm.optimize.objective.coordinates import Coordinates
from talglm.optimize.objective.penalties import ElasticNet

_SMALL_BYTES = 32 << 10  # the sums of a file may take so much, however small it is
_FEWEST_ROWS_PER_FILE = 32  # on average
_MOST_MATRIX_BYTES = 512 << 20  # of all the summaries, in memory
_MOST_ROW_BYTES = 256 << 20  # likewise
_SAFE_SHARE = 0.9  # of the room for rows, since their number is random

# Every fit works through all the kept rows, and 16 times as many let a summary last only twice as long.
_ROWS_AT_UNIT_TOL = 750
_FEWEST_ROWS = 50_000
_ROWS_PER_CELL = 30  # of the curvature; the bound for rows that were missed grows quickly with the width

# A fit that reads many files again makes later summaries keep more rows, as far as there is room.
_BALANCE = 8  # a fit costs least if it reads again this many times the share of the rows that it keeps
_PACE = 0.05  # doublings, for each multiple of that balance by which a fit is off
_MOST_DOUBLINGS = 8.0


def needs_meat(options: Options) -> bool:
    """Return whether the summaries must hold the meat of a sandwich."""
    return options.covariance in FROM_MEAT


def needs_spreads(options: Options) -> bool:
    """Return whether the summaries must hold what gives each column's standard deviation."""
    return isinstance(options.penalty, ElasticNet) and options.penalty.standardize


def contents_for(
    coordinates: Coordinates, files: Sequence[SourceFile], options: Options, doublings: float
) -> Contents:
    """Return what the summaries of these files hold. Raise a NeedsAllRowsError if they would be too large.

    `doublings` are those of the usual number of kept rows.
    """
    layout = coordinates.layout
    if not budget.is_affordable(layout):
        raise NeedsAllRowsError("it has too many coefficients or classes for a sample to correct it quickly")
    has_meat, has_spreads = needs_meat(options), needs_spreads(options)
    n_matrices = 1 + (not layout.family.is_canonical) + has_meat + has_spreads
    if len(files) * n_matrices * 8 * layout.n_fixed**2 > _MOST_MATRIX_BYTES:
        raise NeedsAllRowsError(
            f"a matrix of {layout.n_fixed:,} coefficients for each of {len(files):,} files would take too "
            "much memory. Use fewer and larger files"
        )
    values = SummaryValues(coordinates)
    share = settings.summaries_share()
    allowed_bytes = share * sum(file.n_bytes for file in files)
    sums_bytes = len(files) * values.sums_bytes(n_matrices)
    if sums_bytes > max(allowed_bytes, len(files) * _SMALL_BYTES):
        raise NeedsAllRowsError(
            f"summaries of {layout.n_fixed:,} coefficients would take more than {share:.0%} of the data's "
            "size. Use fewer and larger files, or raise Dask's setting talglm.summaries-share, which is a "
            "fraction: DASK_TALGLM__SUMMARIES_SHARE=0.2 in the environment allows 20%"
        )
    if layout.family.is_quadratic and not has_meat:
        return Contents(0.0, has_meat, has_spreads)

    usual = max(_ROWS_AT_UNIT_TOL / options.tol, _FEWEST_ROWS, _ROWS_PER_CELL * layout.n_fixed**2)
    room = min(_SAFE_SHARE * (allowed_bytes - sums_bytes), _MOST_ROW_BYTES) / values.row_bytes
    n_kept = max(min(usual * 2**doublings, room), _FEWEST_ROWS_PER_FILE * len(files))
    n_rows = max(sum(file.n_rows for file in files), 1)
    return Contents(min(n_kept / n_rows, 1.0), has_meat, has_spreads)


def next_doublings(doublings: float, share_kept: float, share_read_again: float) -> float:
    """Return the doublings of the kept rows for the next fit, given what this one kept and read again."""
    if not share_kept:
        return doublings
    imbalance = share_read_again / (_BALANCE * share_kept) - 1
    return min(max(doublings + min(_PACE * imbalance, 1.0), 0.0), _MOST_DOUBLINGS)

"""Reads the *tallies*: the encoder's counts of dropped rows and of each level's rows, over a pass."""

from dataclasses import replace

from talglm.errors import NoRowsError
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.levels import Levels
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums


class LevelsVanishedError(Exception):
    """Some levels of a factor occur only in dropped rows. The work starts again with `encoding`."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding


def require_levels(encoding: Encoding, sums: Sums) -> None:
    """Raise a LevelsVanishedError if a level of some factor had no row in the pass.

    The scan for levels reads only the factors, so it cannot know which rows the other columns drop.
    """
    counts = {name: sums["levels", name] for name in encoding.factors if ("levels", name) in sums}
    if all(rows.all() for rows in counts.values()):
        return
    used = {name: Levels(encoding.factors[name].values.filter(rows > 0)) for name, rows in counts.items()}
    raise LevelsVanishedError(replace(encoding, factors={**encoding.factors, **used}))


def missing_counts(sums: Sums) -> dict[str, int]:
    """Return, for each column that had missing values, how many rows lacked it."""
    return {key[1]: count for key, count in sums.items() if isinstance(key, tuple) and key[0] == "missing"}


def no_rows(spec: Spec, lacking: list[str]) -> NoRowsError:
    """Return the error for a model that has no rows left. `lacking` are the columns with missing values."""
    causes = []
    if "filter" in spec.roles:
        causes.append(f"the filter {spec.roles['filter']}")
    if lacking:
        causes.append(f"dropping rows with missing values in {', '.join(lacking)}")
    if "weights" in spec.roles or "freq_weights" in spec.roles:
        causes.append("dropping rows of zero weight")
    if not causes:
        return NoRowsError("There are no rows.")
    return NoRowsError(f"There are no rows left after {' and '.join(causes)}.")

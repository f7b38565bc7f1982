"""What the encoder's counts of dropped rows and of levels show, once a pass has added them up."""

from dataclasses import replace

from talglm.errors import NoRowsError
from talglm.formula.coding.encoding import Encoding
from talglm.formula.expressions.levels import Levels
from talglm.formula.spec import Spec
from talglm.kernels.sums import Sums


class LevelsVanishedError(Exception):
    """Some levels are of no use, or occur only in dropped rows. The work starts again without them."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding


def require_levels(encoding: Encoding, sums: Sums) -> None:
    """The scan for levels reads only the factors, so it cannot know which rows the other columns drop."""
    counts = {name: sums["levels", name] for name in encoding.factors if ("levels", name) in sums}
    if not all(each.all() for each in counts.values()):
        narrowed = {name: Levels(encoding.factors[name].values.filter(n > 0)) for name, n in counts.items()}
        raise LevelsVanishedError(replace(encoding, factors={**encoding.factors, **narrowed}))


def missing_counts(sums: Sums) -> dict[str, int]:
    """For each column, the rows that lacked it."""
    return {key[1]: count for key, count in sums.items() if isinstance(key, tuple) and key[0] == "missing"}


def no_rows(spec: Spec, lacking: list[str]) -> NoRowsError:
    causes = [f"the filter {spec.roles['filter']}"] if "filter" in spec.roles else []
    causes += [f"dropping rows with missing values in {', '.join(lacking)}"] if lacking else []
    causes += ["dropping rows of zero weight"] if {"weights", "freq_weights"} & set(spec.roles) else []
    return NoRowsError("There are no rows" + (f" left after {' and '.join(causes)}." if causes else "."))

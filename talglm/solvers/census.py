"""What the first pass says about the rows, and the fits that it rules out at once."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from talglm.data.encoder import missing_counts
from talglm.data.survey import no_rows
from talglm.errors import DataError, FitError
from talglm.families.binomial import Binomial
from talglm.formula.encoding import Encoding
from talglm.formula.levels import Levels
from talglm.kernels.sums import Sums
from talglm.solvers.coordinates import Coordinates
from talglm.solvers.state import Census


class LevelsVanishedError(Exception):
    """Some levels occur only in rows that were dropped. The fit starts again without them."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding


def require_levels(encoding: Encoding, sums: Sums) -> None:
    """The survey reads only the factors, so it cannot know which rows the other columns will drop."""
    counts = {name: sums["levels", name] for name in encoding.factors if ("levels", name) in sums}
    if not all(each.all() for each in counts.values()):
        narrowed: Mapping[str, Levels] = {
            name: Levels(encoding.factors[name].values.filter(each > 0)) for name, each in counts.items()
        }
        raise LevelsVanishedError(replace(encoding, factors={**encoding.factors, **narrowed}))


def census_of(coordinates: Coordinates, sums: Sums, *, check: bool) -> Census:
    encoding, predictor = coordinates.encoding, coordinates.predictor
    missing = missing_counts(sums)
    if not sums.get("rows"):
        raise no_rows(encoding.spec, list(missing))
    squares, cubes = sums["moments"]
    reach = np.ones(predictor.basis.width)
    reach[predictor.basis.dense_at] = cubes / np.maximum(squares, 1e-300)
    for piece, largest in zip(
        (p for p in encoding.pieces if p.codings), sums["largest value"].value, strict=False
    ):
        reach[piece.start : piece.start + piece.width] = largest
    if not np.isfinite(reach).all():
        name = encoding.names[int(np.argmin(np.isfinite(reach)))]
        raise DataError(f"{name} has values so far apart that their products overflow. Rescale or clip it.")
    weight, response_sum, response_squares = sums["response"].tolist()
    census = Census(
        rows=sums["rows"],
        weight=weight,
        response_sum=response_sum,
        response_squares=response_squares,
        offset_sum=sums["offset"],
        constant=sums["constant"],
        extremes=sums["extremes"].value * [-1, 1, -1, 1],
        reach=reach,
        effect_reach=tuple(sums["largest value", g].value for g in range(len(predictor.groups))),
        precisions=sums["precisions"].compact()[1] if "precisions" in sums else None,
        n_dropped=sums.get(("dropped", ""), 0),
        missing=missing,
    )
    if check:
        require_levels(encoding, sums)
        _require_variation(coordinates, census)
    return census


def _require_variation(coordinates: Coordinates, census: Census) -> None:
    family, response = coordinates.predictor.family, coordinates.encoding.spec.formula.response
    least, greatest = census.extremes[:2]
    is_on_edge = greatest == 0 or (least == 1 and isinstance(family, Binomial))
    if response and is_on_edge and not family.accepts(np.array([-1.0]))[0]:
        raise FitError(
            f"The response {response.name} is {least:g} in every row (one class only), so the {family.name} "
            "model has no finite estimate. Check the response, the weights and any filter."
        )

"""Checks of the rating table and of double lift."""

import re

import numpy as np

from twin.checks import rating_engine
from twin.checks.pair import assert_close, require
from twin.reference.errors import NoAnswerError

ROUNDING = 1e-6  # of a price; the powers of a year cancel to within this


def with_keys(pair, frame):
    """Return the rows with a column for each expression that a table may look up, such as month(t)."""
    keys = {}
    for variable in pair.spec.predictors:
        key = re.sub(r"^[CI]\((.*)\)$", r"\1", variable.text)
        if key not in frame and re.match(r"(?!(s|te|ti|i|ns|bs|poly|cut|scale|C)\()[^^]*$", key):
            keys[key] = variable.values(frame)
    return frame.assign(**keys)


def weights_of(pair):
    """Return each row's weight times its exposure."""
    rows = pair.twin.rows
    has_exposure = pair.spec.exposure or any(each.text == "log(e)" for each in pair.spec.predictors)
    return rows.total_weights * (rows.frame["e"].to_numpy(float) if has_exposure else 1.0)


def check_rating_table(pair):
    """Price the rows from the CSV file alone."""
    has_data, frame = pair.dice.chance(0.7), pair.twin.rows.frame
    pair.model.save_rating_table(pair.folder / "rates.csv", pair.data if has_data else None, bands=12)
    table = rating_engine.read_table(pair.folder / "rates.csv")
    errors = table.groupby("term").error.first()
    if np.isinf(errors).any():
        raise NoAnswerError("a factor overflows, as the table says")
    policies = with_keys(pair, frame)
    expected = pair.model.predict(frame.assign(e=1.0)).to_numpy()
    found = rating_engine.prices(table, policies)
    require(not np.isnan(found).any(), "a row has no price in the rating table")
    if has_data or not table.filter(regex="^match").isin(["per unit"]).any(axis=1)[table.error > 0].any():
        assert_close("prices", found, expected, expected * (np.prod(1 + errors) - 1 + ROUNDING))
    if has_data:
        weights = rating_engine.weights(table, policies, weights_of(pair))
        assert_close("weights of the rating table", table.weight, weights, 1e-9 * weights.max())


def check_double_lift(pair):
    """Compare the model with a column that takes three values."""
    rows = pair.twin.rows
    found = pair.model.calibration(pair.data, "row % 4", against="1 + row % 3")
    amounts = {"weight": weights_of(pair), "against": rows.total_weights * (1 + rows.frame["row"] % 3)}
    sums = rows.frame.assign(**amounts).groupby(rows.frame["row"] % 4)[list(amounts)].sum()
    assert_close("weights of a double lift", found.weight, sums.weight, 1e-9 * sums.weight)
    assert_close("against", found.against * found.weight, sums.against, 1e-9 * sums.against)

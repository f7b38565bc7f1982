"""The check of `to_sql` in real databases, against `predict`, which the twin checks."""

import numpy as np
import pandas as pd
from databases import DIALECTS, database

from twin.checks.pair import assert_close

N_ROWS = 300
ROUNDING = 1e-11  # of the largest part of a linear predictor


def check_sql(pair):
    """Score all the rows, with those that the fit left out, whose levels it may not have seen."""
    model, dice = pair.model, pair.dice
    frame = pair.case.data.drop(columns="y").head(N_ROWS)
    options = {"kind": dice.pick("response", "response", "link"), "unseen": dice.pick("nan", "base")}
    if pair.spec.exposure and dice.chance(0.3):
        options["exposure"] = 1
    if pair.spec.random and dice.chance(0.2):
        options["random_effects"] = False
    expected = pd.DataFrame(model.predict(frame, **options))
    name = dice.pick(*expected.columns)
    of_class = None if name == "prediction" else name
    slack = rounding_error(pair, frame, options, expected[name].to_numpy())
    for dialect in DIALECTS:
        database(dialect).load(frame)
        found = database(dialect).score(model.to_sql(dialect, **options, of_class=of_class))
        assert_close(f"SQL in {dialect}", found, expected[name], slack)


def rounding_error(pair, frame, options, expected):
    """Return how far sums in another order may move each prediction. Large terms may nearly cancel."""
    eta = pd.DataFrame(pair.model.predict(frame, **options | {"kind": "link"})).to_numpy()
    # Terms cancel about a far origin, and a coefficient is then as large as they are. One of `rate` is not.
    coefficients = pair.model.coef.filter(regex="^(?!.*rate)")
    size = np.nanmax(np.abs([1, *coefficients]))
    size += sum(effects.abs().max() for effects in pair.model.fixed_effects.values())
    slack = ROUNDING * (size + np.abs(eta).max(axis=1))
    if options["kind"] == "link":
        return slack
    if pair.spec.family.has_classes:
        return slack + ROUNDING
    return np.abs(pair.spec.family.mean_change(eta, slack[:, None])) + ROUNDING * np.abs(expected)

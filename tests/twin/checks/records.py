"""The check of predictions for single records, against those of their frame, which the twin checks."""

import numpy as np
import pandas as pd

from twin.checks.pair import assert_close

N_RECORDS = 20
ROUNDING = 1e-9  # of the linear predictors' size


def check_records(pair):
    frame = pair.case.data.iloc[:: max(len(pair.case.data) // N_RECORDS, 1)]
    options = {"kind": "link", "unseen": pair.dice.pick("nan", "base")}
    expected = pd.DataFrame(pair.model.predict(frame, **options))
    # Each value keeps its column's own type, since a float32 is compared as it prints.
    records = [{name: frame[name].iloc[row] for name in frame} for row in range(len(frame))]
    found = pd.DataFrame([pair.model.predict(record, **options) for record in records])
    size = np.nan_to_num(expected.abs().max(axis=None)) + pair.model.coef.abs().max()
    assert_close("predictions for records", found, expected, ROUNDING * size)

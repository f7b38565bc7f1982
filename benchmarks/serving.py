"""The time to predict one record from models of 20 terms, beside scikit-learn's `predict_proba`."""

import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import talglm
from benchmarks.harness import heading, machine, row

N_ROWS, N_RECORDS, N_TURNS = 50_000, 500, 9
NUMBERS = [f"x{number}" for number in range(20)]
FACTORS = [f"g{number}" for number in range(6)]
TARIFF = [
    *FACTORS,
    *("s(x0)", "ns(x1, df=4)", "te(x2, x3)", "poly(x4, 3)", "cut(x5, 8)", "cut(x6, 5):g0", "pmin(x7, 2)"),
    *("log(abs(x8) + 1)", "ifelse(x9 > 0, 1, 0)", "x10:g1", "x11", "lump(town, 60)", "C(hour(time))"),
    "(1 | town)",
]
MODELS = {
    "20 numbers": NUMBERS,
    "a tariff: factors, bands, curves, a surface, a time and a group": TARIFF,
    "20 splines": [f"ns({name}, df=4)" for name in NUMBERS],
}


def simulated() -> pd.DataFrame:
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(N_ROWS, len(NUMBERS))), columns=NUMBERS)
    for name in FACTORS:
        rows[name] = random.choice(list("abcdefgh"), N_ROWS)
    rows["town"] = random.integers(0, 1000, N_ROWS)
    rows["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 10**7, N_ROWS), unit="s")
    return rows.assign(y=random.logistic(size=N_ROWS) < rows.x0)


def microseconds(*jobs: tuple) -> list[float]:
    """Each job's median time for one call. A job is a function and its arguments, and the jobs take turns."""
    turns = [
        [timeit.timeit(lambda: [*map(call, each)], number=1) / len(each) for call, each in jobs]  # noqa: B023
        for _ in range(N_TURNS)
    ]
    return list(1e6 * np.median(turns, axis=0))


def seconds_to_start(code: str, *arguments: object) -> float:
    """The median time of a new process that runs the code."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", code, *map(str, arguments)], check=True)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


if __name__ == "__main__":
    machine()
    rows = simulated()
    records = rows.head(N_RECORDS).astype({"time": str}).to_dict("records")
    peer = LogisticRegression().fit(rows[NUMBERS].to_numpy(), rows.y)
    arrays = list(rows[NUMBERS].to_numpy()[:N_RECORDS, None])

    heading("model", "one record, µs", "over scikit-learn's", "each of a list of 500, µs")
    for title, terms in MODELS.items():
        model = talglm.fit(f"y ~ {' + '.join(terms)}", rows, family="binomial")
        assert np.allclose([*map(model.predict, records)], model.predict(rows.head(N_RECORDS)), rtol=1e-9)
        ours, theirs, of_list = microseconds(
            (model.predict, records), (peer.predict_proba, arrays), (model.predict, [records])
        )
        row(title, f"{ours:.0f}", f"{ours / theirs:.2f}", f"{of_list / N_RECORDS:.0f}")

    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "model.json")
        code = f"import sys, talglm; talglm.load(sys.argv[1]).predict({records[0]!r})"
        ours = seconds_to_start(code, Path(folder) / "model.json")
    theirs = seconds_to_start("from sklearn.linear_model import LogisticRegression")
    print(f"\nTo the first prediction: {ours:.2f} s, which is {ours / theirs:.2f} of scikit-learn's import.")

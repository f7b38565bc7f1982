"""The time to score rows in SQL from a model with a group of 100,000 levels, inline and from a table."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import talglm
from benchmarks.harness import heading, machine, row

N_LEVELS, N_SCORED = 100_000, 200_000


def simulated(n_rows: int, n_levels: int) -> pd.DataFrame:
    random = np.random.default_rng(n_rows)
    firm = pd.Series(random.permutation(n_rows) % n_levels).map("firm {}".format)
    return pd.DataFrame({"firm": firm, "x": random.normal(size=n_rows), "y": random.normal(size=n_rows)})


def main() -> None:
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    from databases import DIALECTS, database

    model = talglm.fit("y ~ x | firm", simulated(2 * N_LEVELS, N_LEVELS))
    rows = simulated(N_SCORED, N_LEVELS + N_LEVELS // 10)
    expected = model.predict(rows, unseen="nan").sum()
    machine()
    heading("database", "levels", "characters", "`to_sql`", "setup", "one row", f"{N_SCORED:,} rows")
    for dialect in DIALECTS:
        connection = database(dialect)
        connection.load(rows)
        for tables in (None, "firms"):
            times = [time.perf_counter()]
            sql = model.to_sql(dialect, tables=tables)
            times.append(time.perf_counter())
            for statement in sql.setup:
                connection.run(statement)
            times.append(time.perf_counter())
            for scored in ("(SELECT * FROM scored LIMIT 1) AS one", "scored"):
                [(total,)] = connection.run(f"SELECT SUM({sql}) FROM {scored}")
                times.append(time.perf_counter())
            assert np.isclose(total, expected, rtol=1e-9)
            place = "in a table" if tables else "inline"
            row(dialect, place, f"{len(sql):,}", *(f"{seconds:.2f} s" for seconds in np.diff(times)))


if __name__ == "__main__":
    main()

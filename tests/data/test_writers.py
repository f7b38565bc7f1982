"""A frame, and the files that other tools write of it, give the same model with the same labels."""

import datetime as dt
import uuid
from decimal import Decimal

import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import assert_same_fit, make_rows

import talglm

pytestmark = pytest.mark.filterwarnings("ignore:.*fastparquet")

ROWS = make_rows(600)[["amount", "x", "k", "grade", "site"]]
GRADES = ["poor", "fair", "unused", "good", "best"]
USED = ["poor", "fair", "good", "best"]


def sql(*statements, **frames):
    connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    for name, frame in frames.items():
        connection.register(name, frame)
    return [connection.sql(statement) for statement in statements][-1]


def assert_means(data, frame, levels, **options):
    """The levels come in this order, and each has the mean of its own rows."""
    coef = talglm.fit("amount ~ 0 + g", data, **options).coef
    assert list(coef.index) == [f"g[{level}]" for level in levels]
    np.testing.assert_allclose(coef, [frame.amount[frame.g == level].mean() for level in levels])


@pytest.mark.parametrize(
    ("options", "is_declared"),
    [
        ("compression snappy", True),
        ("compression zstd, partition_by k", True),
        ("compression lz4", True),
        ("compression gzip, parquet_version v2", False),
    ],
)
def test_a_duckdb_enum_of_which_each_row_group_uses_a_part(options, is_declared, tmp_path):
    frame = make_rows(4 * 2048)[["amount", "k"]].assign(g=np.repeat(["best", "good", "poor", "fair"], 2048))
    query = f"select amount, k, g::enum{tuple(GRADES)} g from frame"
    sql(f"copy ({query}) to '{tmp_path}/t' (format parquet, row_group_size 2048, {options})", frame=frame)
    assert_means(tmp_path / "t", frame, USED if is_declared else sorted(USED))
    assert talglm.fit("amount ~ 1", tmp_path / "t", filter="g == 'good'").n_obs == 2048


def test_duckdb_text_is_sorted_and_an_enum_may_have_an_empty_level(tmp_path):
    frame = ROWS.assign(g=np.array(["z", "", "a"])[ROWS.k - 1])
    for kind, levels in (("text", ["", "a", "z"]), ("enum('z', '', 'a')", ["z", "", "a"])):
        sql(f"copy (select amount, g::{kind} g from frame) to '{tmp_path}/t.parquet'", frame=frame)
        assert_means(tmp_path / "t.parquet", frame, levels)
    kind = "enum('y', 'x', 'z', '', 'a')"  # which blank of the page is the level, nothing says
    sql(f"copy (select amount, g::{kind} g from frame) to '{tmp_path}/t.parquet'", frame=frame)
    assert_means(tmp_path / "t.parquet", frame, ["", "a", "z"])


def test_a_remote_enum(tmp_path):
    frame = ROWS.assign(g=np.array(["good", "best", "best"])[ROWS.k - 1])
    sql(f"copy (select amount, g::enum{tuple(GRADES)} g from frame) to '{tmp_path}/t.parquet'", frame=frame)
    url = f"memory://{uuid.uuid4()}/t.parquet"
    with fsspec.open(url, "wb") as file:
        file.write((tmp_path / "t.parquet").read_bytes())
    assert_means(url, frame, ["good", "best"])


@pytest.mark.parametrize("dtype", [str, "category"])
def test_a_repeated_entry_that_puts_no_index_out_of_range(dtype, tmp_path):
    frame = pd.DataFrame({"amount": np.arange(9.0), "g": ["aaa", "bbb", "ccc"] * 3})
    path = tmp_path / "t.parquet"
    frame.astype({"g": dtype}).to_parquet(path, compression=None)
    path.write_bytes(path.read_bytes().replace(b"bbb", b"aaa"))
    assert_means(path, frame.replace("bbb", "aaa"), ["aaa", "ccc"])


def to_polars(frame, dtype):
    return pl.from_pandas(frame.astype({"g": str})).with_columns(pl.col("g").cast(dtype))


def in_parts(frame, path):
    """Files that each declare only the levels that they use."""
    path.mkdir()
    for number, part in enumerate((frame[:200], frame[200:400], frame[400:])):
        part.assign(g=part.g.cat.remove_unused_categories()).to_parquet(path / f"{number}.parquet")


ORDERED = {
    "pyarrow": lambda frame, path: frame.to_parquet(path, row_group_size=100),
    "pyarrow in parts": in_parts,
    "table in parts": lambda frame, path: in_parts(frame, path) or pq.read_table(path),
    "fastparquet": lambda frame, path: frame.to_parquet(path, engine="fastparquet", row_group_offsets=100),
    "dask": lambda frame, path: dd.from_pandas(frame, 3).to_parquet(path),
    "dask frame": lambda frame, path: frame.to_parquet(path) or dd.read_parquet(path),
    "polars frame": lambda frame, path: to_polars(frame, pl.Enum(GRADES)),
    "polars": lambda f, path: to_polars(f, pl.Enum(GRADES)).lazy().sink_parquet(path, row_group_size=100),
    "duckdb": lambda frame, path: sql("from frame", frame=frame).write_parquet(str(path)),
    "duckdb relation": lambda frame, path: sql("from frame", frame=frame),
}


@pytest.mark.parametrize("writer", ORDERED)
def test_an_ordered_categorical_keeps_its_order(writer, tmp_path):
    frame = ROWS.sort_values("grade", ignore_index=True)
    frame["g"] = pd.Categorical(np.array(USED)[frame.grade], GRADES, ordered=True)
    data = ORDERED[writer](frame, tmp_path / "t")
    model = talglm.fit("g ~ x", tmp_path / "t" if data is None else data, family="ordinal")
    assert list(model.coef.filter(like="|").index) == ["poor|fair", "fair|good", "good|best"]
    np.testing.assert_allclose(model.coef, talglm.fit("grade ~ x", frame, family="ordinal").coef, atol=1e-6)


def test_orders_that_contradict_each_other_are_sorted(tmp_path):
    frame = ROWS.assign(g=np.array(USED)[ROWS.grade])
    for number, order in enumerate((USED, USED[::-1])):
        part = frame[number::2].astype({"g": pd.CategoricalDtype(order, ordered=True)})
        part.to_parquet(tmp_path / f"{number}.parquet")
    assert_means(tmp_path, frame, sorted(USED))


@pytest.mark.parametrize("options", [{}, {"use_pyarrow": True}, {"partition_by": "k"}])
def test_a_polars_categorical_is_sorted_as_text(options, tmp_path):
    frame = ROWS.assign(g=np.where(np.arange(600) % 3, "no", "yes"))
    to_polars(frame, pl.Categorical).write_parquet(tmp_path / "t", **options)
    assert_means(tmp_path / "t", frame, ["no", "yes"])
    assert_means(to_polars(frame, pl.Categorical), frame, ["no", "yes"])


NOT_TEXT = {
    "integers": [2, 10, 30],
    "floats": [0.5, 2.0, 10.25],
    "times": pd.to_datetime(["2023-01-01 00:00", "2024-01-01 00:00", "2024-01-01 08:00"]),
}


@pytest.mark.parametrize("levels", NOT_TEXT)
def test_a_categorical_that_is_not_text_is_a_factor(levels, tmp_path):
    frame = ROWS.assign(g=pd.Categorical.from_codes(ROWS.k - 1, NOT_TEXT[levels]))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_parquet(tmp_path / "b.parquet", engine="fastparquet")
    pq.write_table(pa.table(frame).replace_schema_metadata(), tmp_path / "c.parquet")
    unknown = dd.from_pandas(frame.assign(g=np.asarray(frame.g)), 3).astype({"g": "category"})
    expected = talglm.fit("amount ~ g", frame)
    for data in (*tmp_path.iterdir(), unknown, dd.read_parquet(tmp_path / "a.parquet")):
        model = talglm.fit("amount ~ g", data)
        assert_same_fit(model, expected)
    np.testing.assert_allclose(expected.predict(tmp_path / "a.parquet").compute(), expected.predict(frame))


def test_a_categorical_of_numbers_may_be_a_weight_or_a_count(tmp_path):
    ROWS.astype({"k": "category", "grade": "category"}).to_parquet(tmp_path / "t.parquet")
    models = [talglm.fit("grade ~ x", data, family="poisson", weights="k") for data in (tmp_path, ROWS)]
    assert_same_fit(*models)


@pytest.mark.parametrize("engine", ["pyarrow", "fastparquet"])
def test_a_categorical_of_integers_as_a_hive_key(engine, tmp_path):
    frame = ROWS.assign(g=pd.Categorical(5 * ROWS.k))
    frame.to_parquet(tmp_path / "t", engine=engine, partition_cols=["g"])
    assert_means(tmp_path / "t", frame[frame.k > 1], [10, 15], filter="g > 5")


def test_fastparquet_keeps_the_order_of_integers_and_the_zone_of_times(tmp_path):
    times = pd.to_datetime(ROWS.k, unit="h").dt.tz_localize("Asia/Tokyo")
    frame = ROWS.assign(g=pd.Categorical(ROWS.k, [3, 1, 2]), t=times)
    path = tmp_path / "t.parquet"
    frame.to_parquet(path, engine="fastparquet")
    assert_means(path, frame, [3, 1], filter="t != '1970-01-01 02:00'")
    in_utc = frame.assign(t=times.dt.tz_convert("UTC"))
    model = talglm.fit("amount ~ C(t)", in_utc)
    np.testing.assert_allclose(model.predict(path).compute(), model.predict(in_utc))


def test_text_that_was_once_a_categorical_is_sorted(tmp_path):
    frame = ROWS.assign(g=np.where(np.arange(600) % 3, "no", "yes"))
    table = pa.table(frame.astype({"g": "category"}))
    pq.write_table(table.set_column(5, "g", table["g"].cast(pa.string())), tmp_path / "t.parquet")
    assert_means(tmp_path, frame, ["no", "yes"])


def test_a_hive_key_of_dates_is_a_factor_with_the_labels_of_its_paths(tmp_path):
    frame = ROWS.assign(g=[dt.date(2024, 1, k) for k in ROWS.k])
    frame.to_parquet(tmp_path, partition_cols=["g"])
    assert_means(tmp_path, frame, sorted(set(frame.g)))
    assert_same_fit(talglm.fit("amount ~ days(g)", tmp_path), talglm.fit("amount ~ days(g)", frame))


@pytest.mark.filterwarnings("ignore::talglm.DataWarning")
@pytest.mark.parametrize("term", ["s", "I(s == '01')", "(1 | s)", "(1 | k:s)"])
def test_a_partition_is_predicted_although_its_key_reads_as_a_number(term, tmp_path):
    frame = ROWS.assign(s=np.array(["01", "1", "2A", "true"])[ROWS.grade], amount=ROWS.amount + ROWS.grade)
    frame.to_parquet(tmp_path, partition_cols=["s"])
    model = talglm.fit(f"amount ~ x + {term}", tmp_path)
    for key in ("01", "1", "true"):
        predicted = model.predict(tmp_path / f"s={key}").compute()
        np.testing.assert_allclose(predicted, model.predict(frame[frame.s == key]))


def test_decimals_are_levels_by_their_text_also_in_a_model_that_has_them_inexactly(tmp_path):
    prices = pa.array([Decimal(text) for text in ("0.35", "0.57", "0.70")]).take(ROWS.k.to_numpy() - 1)
    table = pa.table(ROWS.assign(amount=ROWS.amount + ROWS.k * ROWS.grade)).append_column("p", prices)
    inexact = table.set_column(5, "p", pa.array(np.nextafter([0.35, 0.57, 0.7], 1)[ROWS.k - 1]))
    assert list(talglm.fit("amount ~ C(p)", table).coef.index[1:]) == ["C(p)[T.0.57]", "C(p)[T.0.7]"]
    for formula in ("amount ~ C(p)", "amount ~ (1 | p)", "amount ~ (1 | p:grade)"):
        model = talglm.fit(formula, inexact)
        np.testing.assert_array_equal(model.predict(table), model.predict(inexact))


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz", "timestamp_ns", "timestamp_ms"])
def test_an_infinite_time_is_an_error_unless_it_is_filtered_out(kind, sign, tmp_path):
    time = f"(case when k = 1 then '{sign}infinity' else '2024-01-0' || k end)::{kind}"
    sql(f"copy (select amount, {time} t from rows) to '{tmp_path}/a.parquet'", rows=ROWS)
    sql(f"copy (select 1.0 amount, timestamp '2024-01-05' t) to '{tmp_path}/b.parquet'")
    for data, more in ((tmp_path / "a.parquet", 0), (tmp_path, 1)):
        for formula in ("amount ~ days(t)", "amount ~ C(t)"):
            with pytest.raises(talglm.DataError, match=r"a.parquet: column 't' holds infinity"):
                talglm.fit(formula, data)
        for text in ("'2000-01-01' < t < '2100-01-01'", "abs(days(t)) < 1e9"):
            assert talglm.fit("amount ~ days(t)", data, filter=text).n_obs == (ROWS.k > 1).sum() + more


def test_uuids_are_their_canonical_text(tmp_path):
    frame = ROWS.assign(u=[str(uuid.uuid5(uuid.NAMESPACE_OID, str(site % 8))) for site in ROWS.site])
    sql(f"copy (select * replace (u::uuid as u) from frame) to '{tmp_path}/t.parquet'", frame=frame)
    for formula, options in (("x + u", {}), ("x", {"cluster_by": "u"}), ("x + (1 | u:k)", {})):
        expected = talglm.fit(f"amount ~ {formula}", frame, **options)
        assert_same_fit(talglm.fit(f"amount ~ {formula}", tmp_path, **options), expected)
        np.testing.assert_allclose(expected.predict(tmp_path).compute(), expected.predict(frame))


def test_polars_columns_that_arrow_cannot_hold_matter_only_if_they_are_used():
    frame = pl.from_pandas(ROWS).with_columns(
        wide=pl.col("k").cast(pl.Int128), thing=pl.Series([object()] * 600, dtype=pl.Object)
    )
    model = talglm.fit("amount ~ x", frame)
    assert_same_fit(model, talglm.fit("amount ~ x", ROWS))
    assert len(model.predict(frame)) == 600
    for name, kind in (("wide", "Int128"), ("thing", "Object")):
        with pytest.raises(talglm.DataError, match=f"'{name}' .* has type {kind}"):
            talglm.fit(f"amount ~ {name}", frame)


def test_booleans_that_dask_made_text_of_are_predicted(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("amount,b\n1,True\n2,\n3,False\n4,True\n5,False\n")
    for data in (pd.read_csv(path), dd.read_csv(path)):
        with pytest.warns(talglm.DataWarning):
            model = talglm.fit("amount ~ b", data)
        np.testing.assert_allclose(model.predict(dd.read_csv(path)).compute(), [2.5, np.nan, 4, 2.5, 4])


@pytest.mark.parametrize("last", ["1,2.5", "1,none", "1,2,3"])
def test_a_csv_file_that_changes_late(last, tmp_path):
    (tmp_path / "t.csv").write_text("amount,k\n" + "1,2\n3,4\n" * 500 + last)
    frame = dd.read_csv(tmp_path / "t.csv", blocksize=1000, sample=500).map_partitions(lambda part: part)
    with pytest.raises(talglm.DataError, match="Dask cannot read"):
        talglm.fit("amount ~ k", frame)


def test_a_dask_partition_is_not_rounded_to_the_type_that_its_frame_promised():
    parts = [ROWS, ROWS.assign(k=ROWS.k + 0.5)]
    frame = dd.from_map(lambda number: parts[number], [0, 1], meta=ROWS[:0], enforce_metadata=False)
    with pytest.raises(talglm.DataError, match="'k' has type double, where int64"):
        talglm.fit("amount ~ k", frame)


def test_a_fragment_of_an_odd_name_is_told_to_use_backticks():
    with pytest.raises(talglm.DataError, match="backticks round it: `k-old`"):
        talglm.fit("amount ~ log(k-old)", ROWS.assign(**{"k-old": 1}))


def test_an_encoding_that_arrow_lacks_is_not_called_damage(tmp_path):
    path = tmp_path / "flags.parquet"
    ROWS.assign(g=pd.Categorical(ROWS.x > 0))[["amount", "g"]].to_parquet(path, engine="fastparquet")
    with pytest.raises(talglm.DataError, match=r"flags\.parquet has an unsupported encoding.*plain booleans"):
        talglm.fit("amount ~ g", path)


def test_a_dotted_categorical_does_not_take_the_order_of_a_structs_field(tmp_path):
    levels = pa.array(pd.Categorical(["low", "high"] * 2, ["low", "high"], ordered=True))
    table = pa.table({"a": [{"b": "high"}, {"b": "low"}] * 2, "a.b": levels, "y": [1.0, 5, 3, 7]})
    pq.write_table(table, tmp_path / "rows.parquet")
    assert talglm.fit("y ~ `a.b`", tmp_path).coef.tolist() == pytest.approx([2, 4])


@pytest.mark.parametrize("levels", [["poor", "fair", "good"], [1, 2, 3]])
def test_unknown_categories_of_a_dask_frame_stay_ordered(levels):
    """Only the partitions know that g is ordered."""
    rows = ROWS.assign(g=pd.Categorical(levels * 200, levels, ordered=True))
    frame, formula = dd.from_pandas(rows, 2), "amount ~ g + s(x, k=4) + s(x, by=g, k=4)"
    model = talglm.fit(
        formula, frame.map_partitions(lambda part: part, meta={**frame.dtypes, "g": "category"})
    )
    assert list(model.coef.index) == list(talglm.fit(formula, rows).coef.index)

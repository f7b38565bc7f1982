"""Files as pipelines write them give the same fit, or an error that names the cause."""

import datetime as dt
import os
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import assert_same_fit, make_rows

import talglm
from talglm.data.opening import open_source
from talglm.optimize.objective.objective import Objective

FORMULA = "yes ~ x + k + g + C(site)"
ROWS = make_rows(900)[["yes", "x", "k", "g", "site"]].assign(
    x=lambda r: (r.x * 8).round() / 8,
    site=lambda r: r.site % 3,
    g=lambda r: r.g.replace({"a": "a/b c", "b": "süd=%"}),
)
CLEAN = talglm.fit(FORMULA, ROWS, family="binomial")


def fit(data, formula=FORMULA, **options):
    return talglm.fit(formula, data, family="binomial", **options)


def write(folder, change=lambda table: table, at=1, **options):
    """Three files, of which one is changed."""
    for number in range(3):
        table = pa.table(
            ROWS[300 * number : 300 * number + 300].reset_index(drop=True)
        ).replace_schema_metadata()
        pq.write_table(change(table) if number == at else table, folder / f"part-{number}.parquet", **options)
    return folder


def put(name, make):
    return lambda table: table.set_column(table.column_names.index(name), name, make(table[name]))


def cast(name, kind):
    return put(name, lambda column: column.cast(kind))


@pytest.mark.parametrize("at", [0, 2])
@pytest.mark.parametrize(
    "change",
    [
        cast("x", pa.float16()),
        cast("x", pa.float32()),
        cast("k", pa.uint64()),
        cast("k", pa.uint8()),
        cast("site", pa.float64()),
        cast("site", pa.int8()),
        cast("yes", pa.bool_()),
        cast("g", pa.binary()),
        cast("g", pa.large_binary()),
        cast("g", pa.string_view()),
        put(
            "x",
            lambda column: pa.array([Decimal(value) for value in column.to_pylist()], pa.decimal128(9, 3)),
        ),
        put("g", lambda column: column.dictionary_encode()),
        lambda table: table.select(table.column_names[::-1]).append_column("tags", pa.array([[1]] * 300)),
    ],
)
def test_types_that_drift(change, at, tmp_path):
    assert_same_fit(fit(write(tmp_path, change, at)), CLEAN)


@pytest.mark.parametrize("kind", [pa.null(), pa.float64(), pa.string()])
@pytest.mark.parametrize("column", ["x", "g"])
def test_a_column_of_only_nulls_may_have_any_type(column, kind, tmp_path):
    with pytest.warns(talglm.DataWarning, match="300 rows"):
        model = fit(write(tmp_path, put(column, lambda _: pa.nulls(300, kind)), 0))
    assert_same_fit(model, fit(ROWS[300:]))


def test_text_in_a_delta_encoding(tmp_path):
    assert_same_fit(
        fit(write(tmp_path, use_dictionary=False, column_encoding={"g": "DELTA_BYTE_ARRAY"})), CLEAN
    )


def test_a_declared_order_holds_only_if_all_files_declare_it(tmp_path):
    order = sorted(set(ROWS.g))[::-1]
    for number in range(2):
        ROWS[number::2].astype({"g": pd.CategoricalDtype(order)}).to_parquet(
            tmp_path / f"{number}.parquet", row_group_size=99
        )
    assert list(fit(tmp_path, "yes ~ g").coef.index[1:]) == [f"g[T.{level}]" for level in order[1:]]
    ROWS[1::2].astype({"g": pd.CategoricalDtype([*order[1:], order[0]])}).to_parquet(tmp_path / "1.parquet")
    assert_same_fit(fit(tmp_path), CLEAN)


def test_markers_empty_files_indexes_and_globs(tmp_path):
    ROWS.set_index(pd.Index(np.arange(900) ** 2, name="row")).to_parquet(tmp_path / "000000_0")
    pq.write_table(pa.table({"other": pa.array([], pa.int8())}), tmp_path / "empty.parquet")
    (tmp_path / "_temporary").mkdir()
    for name in ("_SUCCESS", ".000000_0.crc", "_committed_1", "_temporary/part.parquet"):
        (tmp_path / name).write_bytes(b"no")
    for data in (tmp_path, f"{tmp_path}/*", f"{tmp_path}/**", f"file://{tmp_path}", [tmp_path / "000000_0"]):
        assert_same_fit(fit(data, "yes ~ . - site + C(site)"), CLEAN)


def test_hive_keys_with_escapes_and_the_null_marker(tmp_path):
    pd.concat([ROWS, ROWS.head(5).assign(g=None)]).to_parquet(
        tmp_path, partition_cols=["g", "k"], index=False
    )
    with pytest.warns(talglm.DataWarning, match="g: 5"):
        assert_same_fit(fit(tmp_path), CLEAN)


def test_a_hive_key_may_be_in_the_path_the_file_or_both(tmp_path):
    for k, part in ROWS.groupby("k"):
        folder = tmp_path / ("loose" if k == 1 else f"k={k}")
        folder.mkdir()
        part.drop(columns=["k"] * (k == 2)).to_parquet(folder / "part.parquet")
    assert_same_fit(fit(tmp_path), CLEAN)


def test_a_filter_does_not_open_the_partitions_that_it_rules_out(tmp_path):
    ROWS.assign(day=[f"2024-01-0{k}" for k in ROWS.k]).to_parquet(tmp_path, partition_cols=["day"])
    next((tmp_path / "day=2024-01-01").iterdir()).write_bytes(b"damaged")
    assert_same_fit(
        fit(tmp_path, filter="day >= '2024-01-02' and x > -1"), fit(ROWS.query("k >= 2 and x > -1"))
    )
    with pytest.raises(talglm.DataError, match="every partition"):
        fit(tmp_path, filter="day > '2025'")


@pytest.mark.parametrize(
    ("condition", "kept", "read"),
    [
        ("i >= 750", "i >= 750", 200),
        ("250 < i <= 399", "250 < i <= 399", 200),
        ("not (i < 800 and i >= 100)", "i < 100 or i >= 800", 200),
        ("i in [5, 6] or i > 699", "i in [5, 6] or i > 699", 300),
        ("i != 5 and i * 2 < 400", "i != 5 and i < 200", 900),
        ("not f < 700", "i >= 700 and i != 803", 200),
        ("day < '2024-07-19'", "i < 200", 200),
        ("day >= '2024-01-01T12:00' and day < '2024-04-10 00:01'", "1 <= i <= 100", 200),
        ("time < '2024-01-09 08:00'", "i < 200", 200),
        ("zoned < '2024-01-09 08:00'", "i < 200", 200),
        ("zoned < '2024-01-09T08:00Z'", "i < 209", 300),
    ],
)
def test_a_filter_skips_row_groups_and_compares_times(condition, kept, read, tmp_path):
    i = np.arange(900)
    time = pd.date_range("2024-01-01", periods=900, freq="h", unit="ns")
    days = [dt.date(2024, 1, 1) + dt.timedelta(int(n)) for n in i]
    rows = ROWS.assign(i=i, day=days, time=time, zoned=time.tz_localize("Asia/Tokyo"))
    table = pa.table(rows).append_column("f", pa.array(np.where(i == 803, np.nan, i)))
    pq.write_table(table, tmp_path / "rows.parquet", row_group_size=100)
    model = fit(tmp_path, "yes ~ x", filter=condition)
    assert_same_fit(model, fit(rows.query(kept), "yes ~ x"))
    assert model.history.rows.iloc[-1] == read


def test_a_date_as_a_predictor(tmp_path):
    rows = ROWS.assign(day=[dt.date(1970, 1, 1 + k) for k in ROWS.k])
    with pytest.raises(talglm.SpecError, match=r"days\(day\)"):
        fit(rows, "yes ~ day")
    np.testing.assert_allclose(fit(rows, "yes ~ days(day)").coef, fit(rows, "yes ~ k").coef)
    model = fit(rows, "yes ~ C(day)")
    assert model.coef.index[1] == "C(day)[T.1970-01-03]"
    assert model.predict(rows.astype({"day": "datetime64[ns]"})).equals(model.predict(rows))


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda table: table.drop_columns("x"), "no column 'x'"),
        (lambda table: table.append_column("x", table["x"]), "more than one column named 'x'"),
        (cast("k", pa.string()), "'k' has clashing types"),
        (put("x", lambda _: pa.array([[1.0]] * 300)), "'x' .* has type list"),
        (put("x", lambda _: pa.array([np.inf] * 300)), "'x' holds infinity"),
        (put("g", lambda _: pa.array([b"\xff"] * 300)), "'g' holds bytes"),
        (put("yes", lambda _: pa.array([2] * 300)), "yes has the value 2"),
    ],
)
def test_a_bad_column_is_named_with_its_file(change, says, tmp_path):
    with pytest.raises(talglm.DataError, match=says) as error:
        fit(write(tmp_path, change))
    assert "part-1.parquet" in str(error.value)


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda content: b"", "damaged"),
        (lambda content: content[:-20], "damaged"),
        (lambda content: content[:4] + bytes(600) + content[604:], "damaged"),
        (lambda content: b"yes,x\n1,2\n", "talglm.read_csv"),
    ],
)
def test_a_bad_file_is_named(spoil, says, tmp_path):
    file = write(tmp_path) / "part-1.parquet"
    file.write_bytes(spoil(file.read_bytes()))
    with pytest.raises(talglm.DataError, match=f"part-1.parquet.*{says}"):
        fit(tmp_path)


@pytest.mark.parametrize("cache", [0, "1GB"])
@pytest.mark.parametrize("change", [os.remove, ROWS[:300].to_parquet])
def test_a_file_that_changes_during_a_fit(change, cache, tmp_path, monkeypatch):
    file, note = write(tmp_path) / "part-1.parquet", Objective.note

    def meddle(objective, /, **facts):
        if objective.n_passes == 2 and not objective.sample and "objective" in facts:
            change(file)
        note(objective, **facts)

    monkeypatch.setattr(Objective, "note", meddle)
    with (
        dask.config.set({"talglm.cache": cache}),
        pytest.raises(talglm.DataError, match=r"part-1.parquet (changed|vanished)"),
    ):
        fit(tmp_path)


@pytest.mark.parametrize(
    ("marker", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_managed_tables_are_not_read_as_plain_parquet(marker, kind, tmp_path):
    folder = tmp_path / ("data" if kind == "Iceberg" else "") / "part=1"
    folder.mkdir(parents=True)
    write(folder)
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).write_text("{}")
    for data in (folder, f"{folder}/*.parquet"):
        with pytest.raises(talglm.DataError, match=f"{kind}.*rows that it has deleted"):
            fit(data)
    with pytest.warns(talglm.DataWarning, match="rows that it has deleted"):
        assert_same_fit(fit(sorted(folder.iterdir())), CLEAN)


def test_absent_and_empty_data(tmp_path):
    (tmp_path / "claims").mkdir()
    with pytest.raises(talglm.DataError, match="Did you mean 'claims'"):
        fit(tmp_path / "claim")
    with pytest.raises(talglm.DataError, match="no Parquet, Feather or CSV files"):
        fit(tmp_path / "claims")
    ROWS[:0].to_parquet(tmp_path / "claims" / "empty.parquet")
    for data, formula in ((tmp_path, FORMULA), (tmp_path, "yes ~ x"), (ROWS[:0], "yes ~ x")):
        with pytest.raises(talglm.DataError, match="no rows"):
            fit(data, formula)
    assert len(CLEAN.predict(tmp_path).compute()) == 0


def test_tiny_files_are_packed_into_few_tasks(tmp_path):
    table = pa.table(ROWS)
    for number in range(450):
        pq.write_table(table.slice(2 * number, 2), tmp_path / f"{number}.parquet")
    assert len(open_source(tmp_path).chunks(["x"])) == 4
    np.testing.assert_allclose(CLEAN.predict(tmp_path).compute(), CLEAN.predict(ROWS))  # 10 comes after 9


def test_a_giant_row_group_is_streamed(tmp_path):
    columns = {f"x{j}": np.arange(2_000_000.0) % (j + 2) for j in range(10)}
    pq.write_table(pa.table(columns), tmp_path / "giant.parquet", row_group_size=2_000_000)
    source, before = open_source(tmp_path), pa.total_allocated_bytes()
    (chunk,) = source.chunks(list(columns)).items
    held = [pa.total_allocated_bytes() - before for _ in chunk.batches(source.types(list(columns)))]
    assert max(held) < 160e6 / 5


@pytest.mark.parametrize("names", [["a", "a.b"], ["a.b", "a"]])
def test_a_dotted_name_is_not_taken_for_a_field_of_a_struct(names, tmp_path):
    columns = {"a": pa.array([{"b": 0}] * 40), "a.b": pa.array(range(40))}
    table = pa.table({**{name: columns[name] for name in names}, "y": np.arange(40.0)})
    pq.write_table(table, tmp_path / "rows.parquet", row_group_size=10)
    assert talglm.fit("y ~ 1", tmp_path, filter="`a.b` >= 25").coef.item() == pytest.approx(32)

"""How the rows are stored, ordered and scheduled never changes the fit."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from conftest import assert_same_fit, make_rows
from hypothesis import given, settings
from hypothesis import strategies as st

import talglm

ROWS = make_rows(600)
MODELS = st.sampled_from(
    [
        ("yes", "binomial"),
        ("count", "poisson"),
        ("amount", "gamma"),
        ("amount", "gaussian"),
        ("grade", "ordinal"),
    ]
)


@settings(max_examples=25)
@given(
    MODELS,
    st.integers(0, 99),
    st.lists(st.integers(0, 600), max_size=4),
    st.integers(7, 600),
    st.sampled_from([1, 5000, None]),
)
def test_chunking_row_order_and_file_order(tmp_path_factory, model, seed, cuts, row_group, chunk_bytes):
    formula = f"{model[0]} ~ x * h + g"
    folder = tmp_path_factory.mktemp("parts")
    random = np.random.default_rng(seed)
    rows = ROWS.sample(frac=1, random_state=seed) if seed % 2 else ROWS.sort_values([model[0], "g"])
    paths = []
    for number, part in enumerate(np.split(np.arange(600), sorted(cuts))):
        paths.append(folder / f"{number}.parquet")
        rows.iloc[part].to_parquet(paths[-1], row_group_size=row_group)
    data = talglm.read_parquet(list(random.permutation(paths)), chunk_bytes=chunk_bytes)
    assert_same_fit(talglm.fit(formula, data, family=model[1]), talglm.fit(formula, ROWS, family=model[1]))


@settings(max_examples=40)
@given(
    MODELS,
    st.integers(-120, 120),
    st.sampled_from([0, 1e3, -1e6, 1e9]),
    st.sampled_from(["x + g", "x * g", "0 + g + x"]),
)
def test_units_and_origins_of_columns(model, exponent, origin, terms):
    formula, unit = f"{model[0]} ~ {terms}", 10.0**exponent
    if model[1] == "ordinal" and terms == "x * g":
        origin = min(abs(origin), 1e3)  # an interaction with a far origin needs QR, which classes lack
    plain = talglm.fit(formula, ROWS, family=model[1])
    moved = talglm.fit(formula, ROWS.assign(x=(ROWS.x + origin) * unit), family=model[1])
    slopes = [name for name in plain.coef.index if name.startswith("x")]
    assert moved.converged
    np.testing.assert_allclose(
        (moved.coef[slopes] * unit - plain.coef[slopes]) / plain.se[slopes], 0, atol=1e-3
    )
    np.testing.assert_allclose(moved.se[slopes] * unit, plain.se[slopes], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse-gaussian", "tweedie", "quasipoisson"])
def test_units_of_the_response_and_the_weights(family, unit):
    plain = talglm.fit("amount ~ x + g", ROWS, family=family, link="log", weights="w")
    moved = talglm.fit(
        "amount ~ x + g",
        ROWS.assign(amount=ROWS.amount * unit, w=ROWS.w / unit),
        family=family,
        link="log",
        weights="w",
    )
    np.testing.assert_allclose(moved.table().iloc[1:, :2], plain.table().iloc[1:, :2], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("amount ~ x + g", {"weights": "w"}),
        ("amount ~ x + g", {"family": "gamma", "cov": "HC3", "weights": "w"}),
        ("yes ~ x + g", {"family": "binomial", "cluster_by": "site"}),
        ("spread ~ x + g", {"family": "negative-binomial", "cov": "HC1"}),
        ("grade ~ x + g", {"family": "multinomial"}),
        ("count ~ x + g", {"family": "poisson", "penalty": talglm.ElasticNet(0.1)}),
    ],
)
def test_frequency_weights_are_repeated_rows(formula, options):
    weighted = talglm.fit(formula, ROWS, freq_weights="k - 1", **options)
    repeated = talglm.fit(formula, ROWS.loc[ROWS.index.repeat(ROWS.k - 1)], **options)
    assert_same_fit(weighted, repeated)
    for name in ("n_obs", "deviance", "null_deviance", "loglik", "bic", "dispersion"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name)), name


class OnlyAStream:
    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(ROWS).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        pl.from_pandas,
        lambda rows: pl.from_pandas(rows).with_columns(pl.col("g").cast(pl.Enum(list("abcd")))),
        lambda rows: pl.from_pandas(rows).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda rows: rows.to_parquet("memory://rows/0.parquet") or "memory://rows",
        lambda rows: OnlyAStream(),
        lambda rows: rows.convert_dtypes(),
        lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
        lambda rows: rows.astype(object),
        lambda rows: dd.from_pandas(rows, npartitions=7),
        lambda rows: dd.from_pandas(rows, npartitions=3).astype({"g": "category"}),
        lambda rows: dd.concat(
            [dd.from_pandas(part, npartitions=2) for part in (rows, rows.assign(k=9), rows.assign(k=9))]
        ).query("k < 9"),
    ],
)
def test_every_kind_of_frame(convert):
    model, data = talglm.fit("count ~ x + g", ROWS, family="poisson"), convert(ROWS)
    assert_same_fit(talglm.fit("count ~ x + g", data, family="poisson"), model)
    np.testing.assert_allclose(np.asarray(model.predict(data)), model.predict(ROWS))


@pytest.mark.parametrize(
    "settings",
    [{"scheduler": "synchronous"}, {"num_workers": 5}, {"talglm.cache": 0}, {"talglm.cache": "9kB"}],
)
def test_the_scheduler_and_the_cache_change_no_bit(settings, tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet", row_group_size=50)
    data = talglm.read_parquet(tmp_path, chunk_bytes=1)
    plain = talglm.fit("yes ~ x + g", data, family="binomial")
    with dask.config.set(settings):
        assert talglm.fit("yes ~ x + g", data, family="binomial").coef.equals(plain.coef)


@pytest.mark.parametrize("solver", ["auto", "subsample"])
def test_the_sample_does_not_depend_on_the_cache(solver, monkeypatch):
    monkeypatch.setattr("talglm.engine.pilot_sample.LOCAL_CACHE_BYTES", 0)
    rows, fits = make_rows(200_000), []
    for cache in (0, "2MB", "1GB"):
        with dask.config.set({"talglm.cache": cache}):
            fits.append(talglm.fit("yes ~ x + z + g", rows, family="binomial", solver=solver).coef)
    assert fits[0].equals(fits[1])
    assert fits[0].equals(fits[2])


def test_arrays_with_any_chunking():
    x, y, w = ROWS[["x", "z"]].to_numpy(), ROWS["count"].to_numpy(), ROWS.w.to_numpy()
    plain = talglm.fit_arrays(x, y, family="poisson", weights=w, offset=w)
    renamed = ROWS.rename(columns={"x": "x0", "z": "x1"})
    assert_same_fit(plain, talglm.fit("count ~ x0 + x1", renamed, family="poisson", weights="w", offset="w"))
    lazy_x, lazy_y = da.from_array(x, ((100, 0, 500), 1)), da.from_array(y, 77)
    unknown = lazy_x[lazy_x[:, 1] > 0], lazy_y[lazy_y >= 0]
    for each_x, each_y in [(lazy_x, lazy_y), (lazy_x, y), (x, lazy_y[:, None]), unknown]:
        assert_same_fit(
            talglm.fit_arrays(each_x, each_y, family="poisson", weights=da.from_array(w, 13), offset=w), plain
        )
    np.testing.assert_allclose(plain.predict(unknown[0], offset=w).compute(), plain.predict(x, offset=w))
    with pytest.raises(talglm.DataError, match="599"):
        talglm.fit_arrays(unknown[0], y[1:])
    with pytest.raises(talglm.SpecError, match="offset"):
        plain.predict(x)


def test_a_dask_frame_that_changes_between_passes_is_refused():
    calls = itertools.count()
    frame = dd.from_pandas(ROWS, npartitions=2).map_partitions(lambda part: part[next(calls) :], meta=ROWS)
    with dask.config.set({"talglm.cache": 0}), pytest.raises(talglm.DataError, match="same rows each time"):
        talglm.fit("yes ~ x", frame, family="binomial")


def test_design_arrays_give_the_same_fit():
    x, y, names = talglm.design_arrays("yes ~ x + g", dd.from_pandas(ROWS, npartitions=4))
    assert x.chunks == ((150,) * 4, (4,))
    model = talglm.fit("yes ~ x + g", ROWS, family="binomial")
    np.testing.assert_allclose(
        talglm.fit_arrays(x, y, family="binomial").coef, model.coef[["Intercept", *names]]
    )

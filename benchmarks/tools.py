"""Runs one tool once, in a process of its own, and prints what it measured as JSON.

Each tool is a function that does its imports and returns the work to be timed: from the path of
the Parquet files to named coefficients. Only talglm's time includes standard errors.
"""

import contextlib
import io
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq


def import_talglm():
    """Import what a fit needs from the start. Whatever it loads later is timed."""
    import talglm

    return talglm.fit


def talglm_fit(path, formula, family, columns, **options):
    fit = import_talglm()

    def work():
        model = fit(formula, path, family=family, **options)
        assert model.converged
        return {
            "coef": model.coef.to_dict(),
            "se": model.se.to_dict(),
            "passes": model.n_passes,
            "rows": model.n_obs,
            "edf": model.n_obs - model.df_resid,
            "solver": model.solver,
            "vcov": model.random_cov.vcov.tolist(),
        }

    return work


def release_fit(folder, **arguments):
    sys.path.insert(0, folder)
    return talglm_fit(**arguments)


def talglm_on_cluster(path, formula, family, columns, scheduler, workers, chunk_bytes=None):
    """Also the driver's traffic, a pass's seconds, and those of CPU in the driver and in the scheduler."""
    from distributed import Client

    import talglm

    import_talglm()
    client = Client(scheduler_file=scheduler)
    client.wait_for_workers(workers, timeout=120)
    client.run(import_talglm)
    client.run_on_scheduler(import_talglm)
    traffic = count_traffic()

    def cpu():
        return np.array([time.process_time(), client.run_on_scheduler(time.process_time)])

    def work():
        before = cpu()
        model = talglm.fit(formula, talglm.read_parquet(path, chunk_bytes=chunk_bytes), family=family)
        history = model.history
        driver, scheduler = cpu() - before
        return {
            "passes": model.n_passes,
            "pass": history.seconds[history.is_pass].mean(),
            "reads": history.rows.sum() / model.n_obs,  # the sample counts in part
            "driver": driver,
            "scheduler": scheduler,
            "scheduler peak": client.run_on_scheduler(peak_bytes),
        } | traffic

    return work


def count_traffic():
    """The bytes that this process sends and receives through Dask from now on, kept up to date."""
    from tornado.iostream import IOStream

    traffic = {"sent": 0, "received": 0}

    def counting(name, method):
        def counted(stream, buffer):
            n_bytes = method(stream, buffer)
            traffic[name] += n_bytes or 0
            return n_bytes

        return counted

    IOStream.write_to_fd = counting("sent", IOStream.write_to_fd)
    IOStream.read_from_fd = counting("received", IOStream.read_from_fd)
    return traffic


def scan(path, formula, family, columns, write=False):
    """Decode the same columns on every core, and do nothing with them."""

    def read(job):
        file, group = job
        schema = pq.read_schema(file)
        texts = [name for name in columns if schema.field(name).type in (pa.string(), pa.large_string())]
        reader = pq.ParquetFile(file, read_dictionary=texts, pre_buffer=False)
        # The quickest way.
        tables = [reader.read_row_group(group, [name], use_threads=False) for name in columns]
        if write:
            pq.write_table(tables[1], Path(write) / f"{file.stem}-{group}.parquet", use_dictionary=False)

    def work():
        files = sorted(Path(path).rglob("*.parquet")) if Path(path).is_dir() else [Path(path)]
        jobs = [(file, group) for file in files for group in range(pq.read_metadata(file).num_row_groups)]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(read, jobs))
        return {}

    return work


def talglm_predict(path, formula, family, columns, model, write):
    from talglm.cli import app

    import_talglm()
    command = ["predict", str(model), str(path), "--out", str(write), "--no-progress", "--json"]

    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            app(command, standalone_mode=False)
        return {}

    return run


def load(path, columns):
    """The response, and the predictors with text as categories. Rows with missing values are dropped."""
    schema = pq.ParquetDataset(path).schema
    texts = [name for name in columns if schema.field(name).type in (pa.string(), pa.large_string())]
    frame = (
        pq.read_table(path, columns=columns, read_dictionary=texts).drop_null().to_pandas(self_destruct=True)
    )
    for name in texts:
        frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame, texts


def response_of(frame, formula):
    text = formula.partition("~")[0].strip()
    return np.asarray(frame[text] if text in frame else frame.eval(text.removeprefix("I")), float)


def names_of(frame, numeric, texts):
    dummies = [f"{name}[T.{level}]" for name in texts for level in frame[name].cat.categories[1:]]
    return ["Intercept", *numeric, *dummies]


def glum_fit(path, formula, family, columns, tol):
    import glum

    def work():
        frame, texts = load(path, columns)
        numeric = [name for name in columns[1:] if name not in texts]
        distribution = glum.TweedieDistribution(1.5) if family == "tweedie" else family
        model = glum.GeneralizedLinearRegressor(
            family=distribution, alpha=0, drop_first=True, gradient_tol=tol
        )
        model.fit(frame[numeric + texts], response_of(frame, formula))
        return {
            "coef": dict(zip(names_of(frame, numeric, texts), [model.intercept_, *model.coef_], strict=True))
        }

    return work


def talglm_many(path, formula, family, columns, job, **options):
    """`job` is "path", "drop1" or "by". The time of drop1 leaves out the fit."""
    import talglm.api.fit_many
    import talglm.api.fit_path

    import_talglm()
    model = talglm.fit(formula, path, family=family) if job == "drop1" else None

    def work():
        if job == "drop1":
            return {"terms": len(model.drop1(path)) - 1}
        if job == "by":
            return {"passes": talglm.fit_many(formula, path, family=family, **options)._n_passes}
        found = talglm.fit_path(formula, path, family=family, **options)
        return {"passes": found.n_passes, "coef": found.best.coef.to_dict(), "alpha": found.best_alpha}

    return work


def glum_from_csv(path, formula, family, columns, tol):
    import glum
    import pandas as pd

    def work():
        frame = pd.concat([pd.read_csv(file, engine="pyarrow") for file in sorted(Path(path).glob("*.csv"))])
        x = frame[columns[1:]].astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
        model = glum.GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True, gradient_tol=tol)
        model.fit(x, frame["y"].to_numpy())
        names = ["Intercept", *(name.replace("[", "[T.") for name in model.feature_names_)]
        return {"coef": dict(zip(names, map(float, [model.intercept_, *model.coef_]), strict=True))}

    return work


def talglm_from_duckdb(path, formula, family, columns):
    import duckdb

    return talglm_fit(duckdb.read_parquet(f"{path}/*.parquet"), formula, family, columns)


def glum_path(path, formula, family, columns, alphas):
    import glum

    def work():
        frame, _ = load(path, columns)
        model = glum.GeneralizedLinearRegressorCV(family=family, l1_ratio=1, alphas=np.array(alphas), cv=5)
        model.fit(frame[columns[1:]], response_of(frame, formula))
        return {"alpha": float(model.alpha_)}

    return work


def pyfixest_fit(path, formula, family, columns, cluster_by):
    import pyfixest

    def work():
        model = pyfixest.fepois(formula, load(path, columns)[0], vcov={"CRV1": cluster_by})
        return {"coef": model.coef().to_dict(), "se": model.se().to_dict()}

    return work


def pyfixest_lsmr_fit(path, formula, family, columns):
    import pyfixest

    def work():
        frame = load(path, columns)[0]
        model = pyfixest.feols(formula, frame, vcov="iid", demeaner=pyfixest.LsmrDemeaner())
        return {"coef": model.coef().to_dict(), "se": model.se().to_dict(), "rows": len(frame)}

    return work


def sklearn_fit(path, formula, family, columns, solver, tol):
    import scipy.sparse
    from sklearn.linear_model import LogisticRegression

    def work():
        frame, texts = load(path, columns)
        numeric = [name for name in columns[1:] if name not in texts]
        x, rows = frame[numeric].to_numpy(float), np.arange(len(frame) + 1)
        if texts:
            dummies = (
                scipy.sparse.csr_array((np.ones(len(frame)), frame[name].cat.codes, rows))[:, 1:]
                for name in texts
            )
            x = scipy.sparse.hstack([scipy.sparse.csr_array(x), *dummies], format="csr")
        model = LogisticRegression(C=np.inf, solver=solver, tol=tol, max_iter=5000).fit(
            x, response_of(frame, formula)
        )
        return {
            "coef": dict(
                zip(names_of(frame, numeric, texts), [*model.intercept_, *model.coef_[0]], strict=True)
            )
        }

    return work


def dask_ml_fit(path, formula, family, columns, solver, tol):
    import dask.dataframe as dd
    from dask_ml.linear_model import LogisticRegression

    def work():
        frame = dd.read_parquet(path, columns=columns)
        rows = frame.to_dask_array().persist().compute_chunk_sizes()
        x, y = rows[:, 1:], rows[:, 0]
        model = LogisticRegression(C=1e15, solver=solver, tol=tol, max_iter=500).fit(x, y)
        return {
            "coef": dict(
                zip(["Intercept", *columns[1:]], map(float, [model.intercept_, *model.coef_]), strict=True)
            )
        }

    return work


def bam_fit(path, formula, family, columns):
    """mgcv's, in R. Its own clock leaves out the loading, and its own peak is the one that counts."""
    script = """
    a <- commandArgs(TRUE); d <- read.csv(a[1], stringsAsFactors = TRUE); f <- as.formula(a[2])
    suppressMessages(library(mgcv)); cores <- parallel::detectCores()
    took <- system.time(m <- bam(f, get(a[3])(), d, discrete = TRUE, nthreads = cores))
    peak <- gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
    random <- sapply(Filter(function(s) inherits(s, "random.effect"), m$smooth), `[[`, "label")
    cat(took[["elapsed"]], peak, sum(m$edf), m$sig2 / m$sp[unlist(random)])
    """

    def work():
        with tempfile.TemporaryDirectory() as folder:
            pyarrow.csv.write_csv(pq.read_table(path, columns=columns), file := f"{folder}/rows.csv")
            Path(code := f"{folder}/bam.R").write_text(script)
            arguments = [file, re.sub(r"\bs\((?![^)]*bs=)", "s(bs = 'cr', ", formula), family]
            printed = subprocess.check_output(["Rscript", code, *arguments])
        seconds, peak, edf, *variances = map(float, printed.split())
        return {"seconds": seconds, "peak": 1024 * peak, "edf": edf, "vcov": variances}

    return work


def sparse_fit(path, formula, family, columns, by, tol):
    """A ridge on a matrix in memory. `by` is "talglm", "glum", or a solver of scikit-learn's."""
    import scipy.sparse

    x, y, alpha = scipy.sparse.load_npz(path), np.load(Path(path).with_suffix(".npy")), 1e-5
    if by == "talglm":
        from talglm.estimators import GLMClassifier

        model = GLMClassifier(alpha=alpha, tol=tol)
    elif by == "glum":
        import glum

        model = glum.GeneralizedLinearRegressor(family=family, alpha=alpha, l1_ratio=0, gradient_tol=tol)
    else:
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(C=1 / (alpha * len(y)), solver=by, tol=tol, max_iter=10_000)

    def work():
        model.fit(x, y)
        errors = model.model_.se if by == "talglm" else ()
        return {
            "coef": dict(enumerate(np.append(model.intercept_, model.coef_))),
            "se": dict(enumerate(errors)),
        }

    return work


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would also count the parent's memory from before the exec
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    started = time.perf_counter()
    result = work()
    print(json.dumps({"seconds": time.perf_counter() - started, "peak": peak_bytes()} | result))

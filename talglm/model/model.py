"""The fitted model, as users meet it.

Its docstrings are the API reference. Each method hands the model's `Record` to the folder that does the work.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm import limits
from talglm._types import Array
from talglm.errors import import_extra
from talglm.families.base import Family
from talglm.formats import model_file
from talglm.inference.hypothesis import Result
from talglm.inference.record import Record
from talglm.model.describe import coefficient_tables, summary, summary_tables, summary_text, wald_tests
from talglm.model.describe.maketables import MaketablesPlugin
from talglm.model.diagnose import calibration, deviance_tables, double_lift, ranking, residuals, scores
from talglm.model.diagnose.marginal_effects import averages
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.predict import overrides, prediction, records
from talglm.model.present import (
    calibration_plots,
    effects_table,
    estimate_plots,
    html,
    plot_parts,
    report,
    report_rows,
    table_files,
    term_panels,
    term_plots,
)
from talglm.model.rating import table as rating
from talglm.model.sql import Sql
from talglm.storage import Location, PathLike
from talglm.supported import Feature, require_possible


class Model(MaketablesPlugin):
    """A fitted model, as `talglm.fit` and `talglm.load` return it.

    It is immutable, small and picklable, and holds no data. So the methods that need rows take `data`, which
    may be anything that `talglm.fit` reads.

    >>> import pandas as pd, talglm
    >>> model = talglm.fit("y ~ x", pd.DataFrame({"x": [0, 1, 2, 3], "y": [1.0, 3.5, 4.5, 7.0]}))
    >>> model.coef.round(2).to_dict()
    {'Intercept': 1.15, 'x': 1.9}
    """

    __slots__ = ("_record", "_service")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._service = records.Service(record)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return _from_text, (model_file.dumps(self._record),)  # so that a pickle lasts as long as a file does

    def __repr__(self) -> str:
        size = f"{len(self.coef):,} coefficients, {self.n_obs:,} rows"
        return f"<talglm.Model: {summary.title(self._record)}; {size}>"

    def _repr_html_(self) -> str:
        return html.as_html(summary.summary_content(self._record, 0.95, exponentiate=False))

    def _names_where(self, is_chosen: Array) -> tuple[str, ...]:
        return tuple(self._record.coordinates.names[j] for j in np.flatnonzero(is_chosen))

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.encoding.spec.formula.text

    @property
    def family(self) -> Family:
        """The fitted family and its `link`. A negative binomial has a `theta`, and a gamma a `shape`."""
        return self._record.family

    @property
    def coef(self) -> pd.Series:
        """The estimated coefficients, by name. That of an aliased column is NaN."""
        return pd.Series(self._record.coefficients, self._record.coordinates.names, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors, by name. That of an aliased column is NaN, and of a separated one infinite."""
        return pd.Series(self._record.standard_errors, self._record.coordinates.names, name="se", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients, of the kind that `cov` and `cluster_by` chose."""
        return coefficient_tables.covariance_table(self._record)

    @property
    def deviance(self) -> float:
        """The deviance: twice the log-likelihood that a perfect fit would gain, at dispersion 1."""
        return self._record.statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of the model that has only the intercept and the offset."""
        return self._record.statistics.null_deviance

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate. It is NaN for the quasi and Tweedie families."""
        return self._record.statistics.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2 `loglik`, for k parameters as R counts them."""
        return summary.aic(self._record)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, k log(`n_obs`) − 2 `loglik`, for the same k as in `aic`."""
        return summary.bic(self._record)

    @property
    def r2_within(self) -> float:
        """The within R² of least squares with absorbed effects, as fixest defines it; otherwise NaN."""
        return summary.r2_within(self._record)

    @property
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion, or 1 where the family fixes it."""
        return self._record.statistics.dispersion

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: the rows, less the estimated coefficients and absorbed effects."""
        return self._record.statistics.df_resid

    @property
    def n_obs(self) -> float:
        """The number of rows that the fit used. With `freq_weights`, each counts that many times."""
        return self._record.statistics.n_obs

    @property
    def n_dropped(self) -> int:
        """The number of rows that were dropped for missing values."""
        return self._record.statistics.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the solver met its stopping rule. If it did not, the summary says why."""
        return not self._record.method.trouble

    @property
    def exact(self) -> bool:
        """Whether the estimate is that of all the rows. It is not for the solvers that fit a sample."""
        return self._record.method.is_exact

    @property
    def solver(self) -> str:
        """The name of the solver that ran."""
        return self._record.method.solver

    @property
    def n_passes(self) -> int:
        """The number of times that the fit read all rows of the model's columns, for any purpose."""
        return summary.n_passes(self._record)

    @property
    def history(self) -> pd.DataFrame:
        """A table of the fit's reads of the data, in order. Partial reads have a row too.

        purpose: what the read was for.
        is_pass: whether it read all rows of all the model's columns.
        rows, seconds: how many rows it read, and how long it took.
        objective: the value of what the fit minimises.
        step: the length of the next step, in standard errors.
        sampling_error: the bound, in standard errors, by which a fit may end without a confirming pass.
        files: with `summaries`, how many were reused, read or read again. Those rows have the purposes
            "summaries", "new files" and "files again".
        """
        return pd.DataFrame(self._record.history)

    @property
    def aliased(self) -> tuple[str, ...]:
        """The names of the columns that were dropped because they are combinations of earlier ones."""
        return self._names_where(np.isnan(self._record.coefficients))

    @property
    def separated(self) -> tuple[str, ...]:
        """The names of the coefficients that have no finite estimate, as some rows are fitted perfectly."""
        return self._names_where(self._record.separated)

    @property
    def random_effects(self) -> Mapping[str, pd.DataFrame]:
        """The random effects, as a table for each grouping: its levels by its effects."""
        tables = {}
        for group, values in zip(
            self._record.encoding.random_groups, self._record.random_effects, strict=True
        ):
            levels = pd.Index(group.levels.values.to_pandas(), name=group.name)
            tables[group.name] = pd.DataFrame(values, index=levels, columns=group.effects, copy=True)
        return tables

    @property
    def fixed_effects(self) -> Mapping[str, pd.Series]:
        """The absorbed effects, by grouping and then by level. The first grouping's include the intercept."""
        effects = {}
        for group, values in zip(self._record.encoding.absorbed_groups, self._record.effects, strict=False):
            levels = pd.Index(group.levels.values.to_pandas(), name=group.name)
            effects[group.name] = pd.Series(values[:, 0], index=levels, name="effect", copy=True)
        return effects

    @property
    def random_cov(self) -> pd.DataFrame:
        """The variances and covariances of the random effects, as the option `random_cov` takes them.

        The columns are lme4's: `grp`, `var1`, `var2` and `vcov`.
        """
        return summary_tables.random_cov(self._record)

    @property
    def smooths(self) -> pd.DataFrame:
        """A table with a row for each smooth.

        edf: its effective degrees of freedom.
        ref_df, statistic, p: the test that the smooth is zero. The statistic is chi-squared, or F where the
            dispersion is estimated.
        """
        return coefficient_tables.smooth_table(self._record)

    @property
    def sp(self) -> pd.Series:
        """The smoothing parameter of each smooth, and of each variable of a tensor, as `sp=` takes them."""
        return coefficient_tables.smoothness_table(self._record)

    def table(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a table of the coefficients, with their tests and confidence intervals.

        level: the confidence level of the intervals.
        exponentiate: whether to give odds or rate ratios, for the logit, log and cloglog links. Their
            standard errors come from the delta method, and the tests stay the same.

        The columns are `estimate`, `se`, `z`, `p`, `lower` and `upper`. Where the dispersion is estimated,
        `t` takes the place of `z`.
        """
        return coefficient_tables.coefficient_table(self._record, level, exponentiate=exponentiate)

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> str:
        """Return the model's settings, statistics, coefficients and notes as text to print.

        level, exponentiate: as in `table`.

        The result is a string, which a notebook shows as HTML.
        """
        content = summary.summary_content(self._record, level, exponentiate=exponentiate)
        text = summary_text.Summary(summary_text.as_text(content))
        text._html = lambda: html.as_html(content)
        return text

    def predict(
        self,
        data: Any,
        kind: str = "response",
        interval: float | None = None,
        unseen: str = "raise",
        *,
        offset: Any = None,
        exposure: Any = None,
        keep: str | Sequence[str] | None = None,
        random_effects: bool = True,
    ) -> Any:
        """Return a prediction for each row of the data, in order. It is NaN where a predictor is missing.

        data: the rows to predict, which may also be a dict for one record, or a list of dicts. They need no
            response, and the fit's filter does not apply to them.
        kind: "response" for the mean, or "link" for the linear predictor.
        interval: a level such as 0.95, to add a confidence interval of the mean.
        unseen: what a level that the fit did not see gives: "raise" an error, "nan", or the prediction of
            the "base" level.
        offset, exposure: a number to use in every row, so that `exposure=1` gives a rate. A model that
            `fit_arrays` fitted with an offset or an exposure also takes an array.
        keep: columns of the data to put beside the prediction. This is the safe way to join the two.
        random_effects: whether to add the random effects. False takes them as zero, and then the data needs
            no columns for their groups.

        The result is a Series, or an array if the data is one. With an `interval` it has the columns
        `prediction`, `lower` and `upper`, and for a model of classes it has a column for each class. For
        files and Dask data it is lazy: call `.compute()`. For one record it is a number, or a dict of those
        columns. Any number of threads may predict with one model.
        """
        given = {"offset": offset, "exposure": exposure}
        options = prediction.Options(kind, interval, unseen, given, keep, random_effects)
        if records.are_records(self._record, data):
            return self._service.predict(data, options)
        return prediction.predict(self._record, data, options)

    def to_sql(
        self,
        dialect: str = "duckdb",
        kind: str = "response",
        unseen: str = "nan",
        *,
        offset: float | None = None,
        exposure: float | None = None,
        random_effects: bool = True,
        of_class: Any = None,
        tables: str | None = None,
        types: Mapping[str, str] | None = None,
    ) -> Sql:
        """Return one expression of SQL that equals `predict`, and is NULL where that is NaN.

        dialect: "duckdb", "postgres", "sqlite", "spark", "snowflake" or "bigquery".
        kind, offset, exposure, random_effects: as in `predict`.
        unseen: what a level that the fit did not see gives: "nan" for NULL, the prediction of the "base"
            level, or "raise" to fail the query.
        of_class: for a model of classes, the class whose value is wanted.
        tables: the start of the names of lookup tables, such as "scoring.claims". Variables with over 100
            levels are then read from such tables, and are not written into the expression.
        types: the type of any column that is stored otherwise than in the fit, such as {"day": "date"}.

        The result is a string. Its attribute `setup` has the statements that make the lookup tables. It
        needs the extra `sql`.
        """
        import_extra("sqlglot", "sql")
        from talglm.model.sql import export

        record = overrides.with_random_effects(self._record, random_effects)
        constants = {"offset": offset, "exposure": exposure}
        return export.to_sql(record, dialect, kind, unseen, constants, of_class, tables, types)

    def residuals(
        self,
        data: Any,
        kind: str = "deviance",
        *,
        keep: str | Sequence[str] | None = None,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> Any:
        """Return a residual for each row of the data, in order, or NaN for a row that a fit would leave out.

        data: rows with the response and the model's other columns.
        kind: "deviance", "pearson", "response" or "working", as in R.
        keep: columns of the data to put beside the residual.
        filter, unseen: as in `evaluate`.

        The result is a Series, or a table with `keep`. For files and Dask data it is lazy.
        """
        return residuals.residuals(self._record, RowChoice(data, filter, unseen), kind, keep)

    def evaluate(self, data: Any, *, filter: str | None = None, unseen: str = "raise") -> dict[str, float]:
        """Return scores of how well the model predicts the data, with the fit's weights and offset.

        data: rows with the response and the model's other columns.
        filter: a condition that chooses the rows, in place of the fit's filter. "True" keeps them all.
        unseen: as in `predict`. With "nan", rows that have an unseen level are left out.

        The result always has `n_obs`, `mean_deviance` and `d2`, the share of the deviance that is explained.
        A model of classes adds `log_loss` and `accuracy`. Any other adds `mean_observed`, `mean_predicted`
        and, if there is a Lorenz curve, `gini`. A binomial then adds `log_loss`, `brier`, `accuracy` and
        `auc`, and the other families `rmse` and `mae`.
        """
        return scores.evaluate(self._record, RowChoice(data, filter, unseen))

    def calibration(
        self,
        data: Any,
        by: str | None = None,
        bins: int = 20,
        *,
        against: "Model | str | None" = None,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Return a table that compares the actual with the expected response, in groups of rows.

        by: a column or an expression whose levels or values make the groups. By default the rows are grouped
            by their prediction.
        bins: into how many groups of about equal weight a number is divided.
        against: another model, or a column or expression with another prediction, such as today's tariff.
            The table is then a double lift. A column is on the scale of the response, as `predict` is: with
            an exposure, write a rate as "rate * years".
        data, filter, unseen: as in `evaluate`.

        Each group has its `weight`, its mean `observed` and `predicted` response, and the `se` of `observed`.
        With an exposure, the weight is the exposure and the others are rates. A model of classes has these
        rows for each class.

        A double lift also has the other's mean, as `against`. Without `by`, its rows are grouped by the ratio
        of this model's prediction to the other, and the `ratio` of the two means is a column.
        """
        if against is not None:
            choice = RowChoice(data, filter, unseen)
            return double_lift.double_lift(self._record, choice, _rival(against), by, bins).table
        by_class = calibration.calibration(self._record, RowChoice(data, filter, unseen), by, bins)
        return calibration.as_table(by_class)

    def lorenz(self, data: Any, *, filter: str | None = None, unseen: str = "raise") -> pd.DataFrame:
        """Return the points of the Lorenz curve, with the rows ranked from the lowest prediction up.

        data, filter, unseen: as in `evaluate`.

        The columns are the cumulative shares of the `weight` and of the `observed` response. The table's
        `attrs["gini"]` is the Gini coefficient.
        """
        return ranking.lorenz(self._record, RowChoice(data, filter, unseen))

    def effects(self, exponentiate: bool = False, *, level: float = 0.95) -> pd.DataFrame:
        """Return a table of what each term adds to the linear predictor. For prices, see `rating_table`.

        exponentiate: whether to give the ratios that multiply a rate or the odds.
        level: the confidence level of the intervals.

        The columns are `term`, `level`, `estimate`, `lower` and `upper`. A factor has a row for every level,
        with the base first, a number has one row "per unit", and a curve has rows along a grid. If the
        prediction needs more than the rows hold, such as a centre or an offset, a column `note` says what.
        """
        return effects_table.effects_table(self._record, level, exponentiate=exponentiate)

    def rating_table(
        self,
        data: Any = None,
        *,
        bands: int = 100,
        level: float = 0.95,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Return the base rate and the factors whose product is `predict(exposure=1)`. It needs a log link.

        data: if given, each row also has its `weight`, which is the exposure times any weights, and a column
            of whole numbers has a level for each value. That takes one pass, and needs no response.
        bands: into how many bands a curve is divided, if its column does not have whole numbers.
        level: the confidence level of the intervals.
        filter, unseen: as in `evaluate`.

        A policy takes one `factor` from each `term`. It is that of the row whose `column` has the policy's
        `level`, or has its value between the limits: `above` < value <= `up_to`. The column `match` says
        which, or names another rule, and an interaction has more conditions in `column_2`, `level_2` and so
        on. `lower` and `upper` are the factor's interval. If a term cannot be held exactly, there is a
        warning, and `error` is the largest relative error that it gives a price.
        """
        return rating.rating_table(self._record, RowChoice.if_given(data, filter, unseen), level, bands)

    def save_rating_table(
        self,
        path: PathLike,
        data: Any = None,
        *,
        bands: int = 100,
        level: float = 0.95,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> None:
        """Write `rating_table` to a file, in which labels stay text and numbers keep all their digits.

        path: a path or a URL that ends in .csv, .parquet, or .xlsx for a workbook (the extra `excel`).
        data, bands, level, filter, unseen: as in `rating_table`.
        """
        target = Location.of(path)
        table_files.check_table_name(target.name)
        table = self.rating_table(data, bands=bands, level=level, filter=filter, unseen=unseen)
        target.write(table_files.table_bytes(table, target.name))

    def marginal_effects(
        self, data: Any, *, level: float = 0.95, filter: str | None = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Return the average marginal effects: how the mean prediction changes with each predictor.

        The effect of a number is the mean derivative, through all the terms that use it. That of a level is
        the mean change from the base level. A part of a term that has no derivative, such as `year(day)` or
        `x > 2`, is changed as if it were a column.

        data: the rows to average over. They need no response.
        level: the confidence level of the intervals.
        filter, unseen: as in `evaluate`.

        The columns are `estimate`, `se`, `p`, `lower` and `upper`, on the scale of the response.
        """
        return averages.marginal_effects(self._record, RowChoice(data, filter, unseen), level)

    def wald_test(self, terms: Any) -> Result:
        """Test that some terms, coefficients or contrasts are all zero, with the model's own covariance.

        terms: the name of a term or a coefficient, a list of names, a dict of one contrast's weights by
            coefficient, or a matrix with a row for each contrast and a column for each coefficient.

        The result has the chi-squared `statistic`, its `df` and its `pvalue`.
        """
        require_possible(Feature.WALD_TEST, self._record)
        return wald_tests.wald_test(self._record, terms)

    def drop1(self, data: Any) -> pd.DataFrame:
        """Return R's `drop1` table, which tests what each term adds to all the others.

        data: the data that the model was fitted to.

        The first row is the whole model. Each other has the `df` of a term, the `deviance` and `aic` without
        it, a `statistic` and its `p`. The statistic is the likelihood ratio, or F where the dispersion is
        estimated. A term that is part of an interaction has no row.
        """
        return deviance_tables.drop1(self._record, data)

    def anova(self, data: Any) -> pd.DataFrame:
        """Return R's `anova` table, which tests what each term adds to those before it.

        data: the data that the model was fitted to.

        The columns are those of `drop1`, but `deviance` and `aic` are of the model with the terms up to and
        including that row's. The first row is the model without terms.
        """
        return deviance_tables.anova(self._record, data)

    def plot_coefficients(self, level: float = 0.95, *, exponentiate: bool = False, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Of more than 40, it draws the 40 that are the most standard errors from no effect.

        level, exponentiate: as in `table`.
        ax: the axes to draw on. By default a new figure is made.
        """
        axes = ax or plot_parts.new_axes()
        return estimate_plots.draw_coefficients(
            self._record, axes, level, exponentiate=exponentiate, resize=not ax
        )

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """Draw the length of the step after each pass of the fit, and return the matplotlib axes.

        ax: the axes to draw on. By default a new figure is made.
        """
        return estimate_plots.draw_convergence(self._record, ax or plot_parts.new_axes())

    def plot_calibration(
        self,
        data: Any,
        *,
        by: str | None = None,
        against: "Model | str | None" = None,
        filter: str | None = None,
        bins: int = 20,
        unseen: str = "raise",
        ax: Any = None,
    ) -> Any:
        """Draw the table of `calibration` with 95% error bars, and return the matplotlib axes.

        data, by, against, filter, bins, unseen: as in `calibration`.
        ax: the axes to draw on. By default a new figure is made.
        """
        if by is not None:
            require_possible(Feature.CALIBRATION_PLOT, self._record)
        axes = ax or plot_parts.new_axes()
        if against is not None:
            choice = RowChoice(data, filter, unseen)
            lift = double_lift.double_lift(self._record, choice, _rival(against), by, bins)
            return calibration_plots.draw_double_lift(self._record, lift, axes, resize=not ax)
        by_class = calibration.calibration(self._record, RowChoice(data, filter, unseen), by, bins)
        if by is None:
            return calibration_plots.draw_by_prediction(self._record, by_class, axes)
        return calibration_plots.draw_by_value(self._record, by_class[0], axes, resize=not ax)

    def plot_lorenz(
        self, data: Any, *, filter: str | None = None, unseen: str = "raise", ax: Any = None
    ) -> Any:
        """Draw the Lorenz curve with its Gini coefficient, and return the matplotlib axes.

        data, filter, unseen: as in `evaluate`.
        ax: the axes to draw on. By default a new figure is made.
        """
        axes = ax or plot_parts.new_axes(size=calibration_plots.LORENZ_SIZE)
        curve = self.lorenz(data, filter=filter, unseen=unseen)
        return calibration_plots.draw_lorenz(self._record, curve, axes)

    def plot_effects(
        self,
        data: Any = None,
        *,
        terms: str | Sequence[str] | None = None,
        exponentiate: bool = False,
        level: float = 0.95,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> Any:
        """Draw a panel for each term of `effects`: its levels with intervals, or its curve with a band.

        data: if given, each main effect also gets the actual and the expected response, and grey bars for
            the weight. That takes one pass.
        terms: the names of the terms to draw. By default all are drawn, or the 24 with the clearest effects.
        exponentiate, level: as in `effects`.
        filter, unseen: as in `evaluate`.

        Returns the matplotlib axes, as an array of rows by columns.
        """
        panels, _ = term_panels.choose_panels(self._record, terms, level, exponentiate=exponentiate)
        choice = RowChoice.if_given(data, filter, unseen)
        if choice:
            panels = term_panels.with_calibrations(self._record, panels, choice)
        return term_plots.draw_panels(self._record, panels, plot_parts.new_figure, exponentiate=exponentiate)

    def save_report(
        self,
        path: PathLike,
        data: Any = None,
        *,
        exponentiate: bool = False,
        level: float = 0.95,
        filter: str | None = None,
        unseen: str = "raise",
        holdout: Any = None,
        holdout_filter: str | None = None,
    ) -> None:
        """Write one HTML file with the summary, the scores and each term's picture. It needs no network.

        path: a path or a URL.
        data: usually the fit's. It adds scores, calibration, and each level's exposure and response.
        holdout: rows that the fit did not use. Their figures stand beside those of `data`.
        holdout_filter: a condition that chooses the holdout's rows, from `holdout` or else from `data`.
        exponentiate, level, filter, unseen: as in `plot_effects`.
        """
        choices = report_rows.row_choices(data, filter, holdout, holdout_filter, unseen)
        page = report.report_page(self._record, level, *choices, exponentiate=exponentiate)
        Location.of(path).write(page.encode())

    def save(self, path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model as a JSON file that `talglm.load` opens. It is written whole or not at all.

        path: a path or a URL.
        storage_options: options for the URL's file system, as fsspec takes them.
        """
        Location.of(path, storage_options).write(model_file.dumps(self._record).encode())


def load(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """Return the `Model` in a file that `Model.save` wrote. A model file cannot run code.

    path: a path or a URL.
    storage_options: options for the URL's file system, as fsspec takes them.
    """
    location = Location.of(path, storage_options)
    return Model(model_file.loads(location.read(limits.MODEL_FILE_BYTES), location))


def _rival(against: Any) -> Any:
    """Return a model's record, and anything else as it is."""
    return against._record if isinstance(against, Model) else against


def _from_text(text: str) -> Model:
    """Return the model that was pickled as this text. Pickles name this function, so it must stay here."""
    return Model(model_file.loads(text, "the pickled model"))

"""The fitted model, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from talglm import limits
from talglm.errors import SpecError
from talglm.families.base import Family
from talglm.formats import model_file
from talglm.inference.hypothesis import Result
from talglm.inference.record import Record
from talglm.model.describe import coefficient_tables, summary
from talglm.model.diagnose import calibration, deviance_tables, residuals, scores
from talglm.model.diagnose.marginal_effects import averages
from talglm.model.diagnose.row_choice import RowChoice
from talglm.model.predict import overrides, prediction
from talglm.model.present import html, plots, rating_table, term_plots
from talglm.storage import Location, PathLike
from talglm.supported import Feature, require_possible


class Model:
    """A fitted model. It is immutable, small and picklable, and holds no data.

    `talglm.fit` and `talglm.load` make one.

    >>> import pandas as pd, talglm
    >>> model = talglm.fit("y ~ x", pd.DataFrame({"x": [0, 1, 2, 3], "y": [1.0, 3.5, 4.5, 7.0]}))
    >>> model.coef.round(2).to_dict()
    {'Intercept': 1.15, 'x': 1.9}
    """

    __slots__ = ("_record",)

    def __init__(self, record: Record) -> None:
        self._record = record

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return _from_text, (model_file.dumps(self._record),)  # so that a pickle lasts as long as a file does

    def __repr__(self) -> str:
        size = f"{len(self.coef):,} coefficients, {self.n_obs:,} rows"
        return f"<talglm.Model: {summary.title(self._record)}; {size}>"

    def _repr_html_(self) -> str:
        return html.fragment(self._record)

    def _names(self, chosen: Any) -> tuple[str, ...]:
        return tuple(self._record.coordinates.names[j] for j in np.flatnonzero(chosen))

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._record.encoding.spec.formula.text

    @property
    def family(self) -> Family:
        """The fitted family, with `theta` for a negative binomial and `shape` for a gamma."""
        return self._record.family

    @property
    def coef(self) -> pd.Series:
        """The estimates by name; NaN for an aliased column."""
        return pd.Series(self._record.coefficients, self._record.coordinates.names, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN for an aliased column, and infinite for a separated one."""
        return pd.Series(self._record.standard_errors, self._record.coordinates.names, name="se", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return coefficient_tables.covariance_table(self._record)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood that a perfect fit would gain, at dispersion 1."""
        return self._record.statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept and the offset."""
        return self._record.statistics.null_deviance

    @property
    def loglik(self) -> float:
        """The log-likelihood; NaN for the quasi and Tweedie families."""
        return self._record.statistics.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return summary.criteria(self._record)[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return summary.criteria(self._record)[1]

    @property
    def dispersion(self) -> float:
        """Pearson's estimate, or 1 where the family fixes it."""
        return self._record.statistics.dispersion

    @property
    def df_resid(self) -> float:
        """The rows, less the coefficients and absorbed effects that were estimated."""
        return self._record.statistics.df_resid

    @property
    def n_obs(self) -> float:
        """The rows used, counting frequency weights."""
        return self._record.statistics.n_obs

    @property
    def n_dropped(self) -> int:
        """The rows dropped for missing values."""
        return self._record.statistics.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the solver met its stopping rule."""
        return not self._record.method.trouble

    @property
    def exact(self) -> bool:
        """False for the estimators that fit samples."""
        return self._record.method.is_exact

    @property
    def solver(self) -> str:
        """The name of the solver that ran."""
        return self._record.method.solver

    @property
    def n_passes(self) -> int:
        """Full reads of the model's columns, whatever they were for."""
        return sum(read.is_pass for read in self._record.history)

    @property
    def history(self) -> pd.DataFrame:
        """A row for every read, partial ones too.

        `step` is the next step's length in standard errors. `sampling_error` is the bound, in the same
        units, by which a fit may end without a confirming pass.
        """
        return pd.DataFrame(self._record.history)

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns dropped as combinations of earlier ones."""
        return self._names(np.isnan(self._record.coefficients))

    @property
    def separated(self) -> tuple[str, ...]:
        """The coefficients that have no finite estimate."""
        return self._names(self._record.separated)

    @property
    def random_effects(self) -> Mapping[str, pd.DataFrame]:
        """For each grouping, the effects of its levels."""
        return {
            group.name: pd.DataFrame(
                values, pd.Index(group.levels.values.to_pandas(), name=group.name), group.effects, copy=True
            )
            for group, values in zip(self._record.encoding.random_groups, self._record.effects, strict=False)
        }

    @property
    def fixed_effects(self) -> Mapping[str, pd.Series]:
        """For each absorbed grouping, the effects of its levels. The first grouping has the intercept."""
        return {
            group.name: pd.Series(
                values[:, 0],
                pd.Index(group.levels.values.to_pandas(), name=group.name),
                name="effect",
                copy=True,
            )
            for group, values in zip(
                self._record.encoding.absorbed_groups, self._record.effects, strict=False
            )
        }

    @property
    def random_cov(self) -> pd.DataFrame:
        """The random effects' covariances, in the form that the option `random_cov` takes."""
        return summary.random_cov(self._record)

    @property
    def smooths(self) -> pd.DataFrame:
        """For each smooth, its effective degrees of freedom `edf`, and a test that it is zero."""
        return coefficient_tables.smooth_table(self._record)

    def table(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Estimate, standard error, z or t, p and interval. `exponentiate` gives odds or rate ratios."""
        return coefficient_tables.coefficient_table(self._record, level, exponentiate=exponentiate)

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> str:
        """The table and the statistics as text, which a notebook shows as HTML."""
        text = summary.Summary(summary.as_text(self._record, level, exponentiate=exponentiate))
        text._html = lambda: html.fragment(self._record, level, exponentiate=exponentiate)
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
        """One value for each row, in order; NaN where a predictor is missing.

        The result is a Series, lazy for files and Dask data, or an array for arrays. It has the columns
        prediction, lower and upper with an `interval`, and a column for each class where there are classes.

        kind: "response" or "link".
        interval: a level such as 0.95, for a confidence interval of the mean.
        unseen: for a level that the fit did not see, "raise", "nan" or "base".
        offset, exposure: a number for every row, so that `exposure=1` gives a rate; or arrays, for a model
            that `fit_arrays` fitted with them.
        keep: columns of the data to put beside the prediction. This is the safe way to join the two.
        random_effects: False takes them as zero, and needs no columns for their groups.
        """
        record = overrides.with_random_effects(self._record, random_effects)
        given = {"offset": offset, "exposure": exposure}
        return prediction.predict(record, data, kind, interval, unseen, given, keep)

    def residuals(
        self,
        data: Any,
        kind: str = "deviance",
        *,
        keep: str | Sequence[str] | None = None,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> Any:
        """One for each row, as in `predict`; NaN for a row that the fit's rule for rows leaves out.

        kind: "deviance", "pearson", "response" or "working", as in R.
        keep: columns of the data to put beside them.
        filter, unseen: as in `evaluate`.
        """
        return residuals.residuals(self._record, RowChoice(data, filter, unseen), kind, keep)

    def evaluate(self, data: Any, *, filter: str | None = None, unseen: str = "raise") -> dict[str, float]:
        """Mean deviance, D², Gini and the family's usual scores, with the fit's weights and offset.

        filter: the rows to score, in place of the fit's filter. "True" keeps them all.
        unseen: as in `predict`. With "nan", such rows are left out.
        """
        return scores.evaluate(self._record, RowChoice(data, filter, unseen))

    def calibration(
        self,
        data: Any,
        by: str | None = None,
        bins: int = 20,
        *,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Actual against expected: `weight`, `observed`, `predicted`, and the `se` of `observed`.

        With an exposure, the weight is the exposure and the others are rates.

        by: any column or expression. By default the rows are grouped by their prediction.
        bins: how many groups of about equal weight a number is divided into.
        filter, unseen: as in `evaluate`.
        """
        return calibration.as_table(
            calibration.calibration(self._record, RowChoice(data, filter, unseen), by, bins)
        )

    def lorenz(self, data: Any, *, filter: str | None = None, unseen: str = "raise") -> pd.DataFrame:
        """The Lorenz curve: shares of the `weight` and the `observed` response, ranked by prediction."""
        return calibration.lorenz(self._record, RowChoice(data, filter, unseen))

    def effects(self, exponentiate: bool = False, *, level: float = 0.95) -> pd.DataFrame:
        """A rating table: `term`, `level`, `estimate`, `lower` and `upper`.

        A factor has a row for every level, with the base first. A curve has rows along a grid.
        `exponentiate` gives the ratios that multiply a rate or the odds. If the prediction needs more than
        the rows hold, such as a centre or an offset, a column `note` says what.
        """
        return rating_table.rating_table(self._record, level, exponentiate=exponentiate)

    def marginal_effects(
        self, data: Any, *, level: float = 0.95, filter: str | None = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Average marginal effects on the mean response: `estimate`, `se`, `p`, `lower` and `upper`.

        A number has the mean derivative, through all the terms that use it. A level has the mean change from
        its base. A step, such as year(day) or x > 2, is changed as a column is. `filter` and `unseen` are
        those of `evaluate`.
        """
        return averages.marginal_effects(self._record, RowChoice(data, filter, unseen), level)

    def wald_test(self, terms: Any) -> Result:
        """Test that some terms are zero, given a name, a list of names, or a matrix of contrasts.

        The result has `statistic` (chi-squared), `df` and `pvalue`.
        """
        require_possible(Feature.WALD_TEST, self._record)
        return coefficient_tables.wald_test(self._record, terms)

    def drop1(self, data: Any) -> pd.DataFrame:
        """What each term adds to all the others, as R's table. `data` holds the rows of the fit.

        A row has the `df` of its term, the `deviance` and `aic` without it, a `statistic` and its `p`. That
        is the likelihood ratio, or F where the dispersion is estimated. The first row is the whole model.
        """
        return deviance_tables.drop1(self._record, data)

    def anova(self, data: Any) -> pd.DataFrame:
        """What each term adds to those before it, as R's table. It has the columns of `drop1`.

        `deviance` and `aic` are those with the terms up to that row's. The first row has no term.
        """
        return deviance_tables.anova(self._record, data)

    def plot_coefficients(self, level: float = 0.95, *, exponentiate: bool = False, ax: Any = None) -> Any:
        """The estimates with their intervals, as matplotlib axes; of many, the 40 strongest."""
        return plots.coefficients(
            self._record, ax or plots.new_axes(), level, exponentiate=exponentiate, resize=not ax
        )

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """The length of the step after each pass, as matplotlib axes."""
        return plots.convergence(self._record, ax or plots.new_axes())

    def plot_calibration(
        self,
        data: Any,
        *,
        by: str | None = None,
        filter: str | None = None,
        bins: int = 20,
        unseen: str = "raise",
        ax: Any = None,
    ) -> Any:
        """The table of `calibration`, with error bars, as matplotlib axes."""
        if by is not None:
            require_possible(Feature.CALIBRATION_PLOT, self._record)
        axes = ax or plots.new_axes()
        found = calibration.calibration(self._record, RowChoice(data, filter, unseen), by, bins)
        if by is None:
            return plots.calibration(self._record, found, axes)
        return plots.actual_against_expected(self._record, found[0], axes)

    def plot_lorenz(
        self, data: Any, *, filter: str | None = None, unseen: str = "raise", ax: Any = None
    ) -> Any:
        """The Lorenz curve, with its Gini coefficient, as matplotlib axes."""
        axes = ax or plots.new_axes(size=(4.6, 4.0))
        return plots.lorenz(self._record, self.lorenz(data, filter=filter, unseen=unseen), axes)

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
        """A panel for each term: levels with intervals, or a curve with a band. Returns the axes.

        data: adds actual against expected, and the weight behind each term, from one pass.
        terms: their names. By default all are drawn, or the 24 clearest.
        """
        panels, _ = term_plots.chosen(self._record, terms, level, exponentiate=exponentiate)
        if choice := _chosen(data, filter, unseen):
            panels, _ = term_plots.with_data(self._record, panels, choice)
        return term_plots.figure_of(self._record, panels, plots.new_figure, exponentiate=exponentiate)

    def save_report(
        self,
        path: PathLike,
        data: Any = None,
        *,
        exponentiate: bool = False,
        level: float = 0.95,
        filter: str | None = None,
        unseen: str = "raise",
    ) -> None:
        """Write one HTML file with the summary and a panel for each term. See `plot_effects`."""
        page = html.report(
            self._record, level, exponentiate=exponentiate, choice=_chosen(data, filter, unseen)
        )
        Location.of(path).write(page.encode())

    def save(self, path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model as JSON to a path or URL, whole or not at all."""
        Location.of(path, storage_options).write(model_file.dumps(self._record).encode())


def load(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Model:
    """Open a model that `Model.save` wrote. A model file cannot run code."""
    location = Location.of(path, storage_options)
    return Model(model_file.loads(location.read(limits.MODEL_FILE_BYTES), location))


def _chosen(data: Any, condition: str | None, unseen: str) -> RowChoice | None:
    if data is None and condition is not None:
        raise SpecError("filter= chooses rows of the data, and none is given.")
    return None if data is None else RowChoice(data, condition, unseen)


def _from_text(text: str) -> Model:
    return Model(model_file.loads(text, "the pickled model"))

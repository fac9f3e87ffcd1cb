"""The result of a fit. Each member hands its work to the module that does it."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from quadmix.arrays import Floats
from quadmix.design.frames.areas import By
from quadmix.errors import kept_warnings
from quadmix.priors.given import Priors
from quadmix.priors.resolve import priors_in_force
from quadmix.progress import as_work
from quadmix.results import parameters
from quadmix.results.diagnostics import explained_variance
from quadmix.results.diagnostics.loo import Loo, leave_out
from quadmix.results.display.arviz_export import to_arviz
from quadmix.results.display.summary import Summary
from quadmix.results.effects.changes import effect
from quadmix.results.known_totals.calibrated import Calibrated, calibrate
from quadmix.results.known_totals.extension import Census, extend, new_column
from quadmix.results.poststratify import poststratify, sample_poststratified
from quadmix.results.prediction.census import read_census
from quadmix.results.prediction.draw_tables import sample
from quadmix.results.prediction.newdata import Groups, fitted_cells
from quadmix.results.prediction.predict import predict, sample_predictions, to_predict
from quadmix.results.prediction.simulation import Seed
from quadmix.results.prediction.winners import Winners, winners
from quadmix.results.record import Record
from quadmix.results.report.contents import Options, Subject, write_report
from quadmix.results.small_areas.finite_population import finite_population
from quadmix.results.small_areas.indicators import indicators
from quadmix.saved.saving import save


class Fit:
    """A posterior, as `quadmix.fit` and `quadmix.fit_matrices` return it.

    Tables have the columns `mean`, `sd`, `lower`, `median` and `upper`. The last three are posterior
    quantiles, and `prob` is the probability between `lower` and `upper`.

    Examples
    --------
    >>> import quadmix as qm
    >>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
    >>> print(fit.fixef().loc["Days", ["mean", "sd"]].round(1).tolist())
    [10.5, 0.8]
    >>> list(fit.scales().index)
    ['sd(1|Subject)', 'sigma']
    >>> fit.predict({"Days": [0, 9]}, groups=False)["mean"].round().tolist()
    [251.0, 346.0]
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._record,)

    @property
    def method(self) -> str:
        """The algorithm that was used."""
        return self._record.posterior.method

    @property
    def error(self) -> float:
        """The estimated largest numerical error of any mean or sd, in posterior sds."""
        return float(self._record.posterior.error)

    @property
    def nobs(self) -> int:
        """The number of rows used. A row counts once, whatever its frequency."""
        return self._record.report.used

    @property
    def priors(self) -> Priors:
        """Every prior in force, defaults included. Index it by parameter name, or give it to another fit."""
        return priors_in_force(self._record.priors, self._record.expansion)

    @property
    def log_marginal_likelihood(self) -> float:
        """The log density of the outcomes, with all constants.

        Raises `PriorError` under a `Flat` prior, and `QuadmixError` under unequal survey weights.
        """
        return parameters.log_marginal_likelihood(self._record)

    @property
    def mean(self) -> "pd.Series[float]":
        """The posterior mean of every parameter, by name."""
        return pd.Series(self._moments[0], index=self._record.names.copy(), name="mean", copy=True)

    @property
    def sd(self) -> "pd.Series[float]":
        """The posterior sd of every parameter, by name."""
        return pd.Series(self._moments[1], index=self._record.names.copy(), name="sd", copy=True)

    @cached_property
    def _moments(self) -> Floats:
        posterior = self._record.posterior
        return np.hstack([posterior.coefficient_moments(), posterior.scale_moments()])

    @as_work
    def summary(self, *, prob: float = 0.95) -> Summary:
        """The model, its estimates and its priors: to print, or to write with `to_markdown` or `to_latex`."""
        return Summary(self._record, prob)

    def __repr__(self) -> str:
        return repr(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()

    def to_markdown(self) -> str:
        """The summary as Markdown."""
        return self._summary.to_markdown()

    def to_latex(self) -> str:
        """The summary as LaTeX."""
        return self._summary.to_latex()

    @cached_property
    def _summary(self) -> Summary:
        return self.summary()

    @as_work
    def table(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Every parameter: the fixed effects, the group effects, then the scales."""
        record = self._record
        tables = [parameters.coefficients(record, record.starts[-1], prob), parameters.scales(record, prob)]
        return pd.concat([table for table in tables if len(table)])

    @as_work
    def fixef(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The fixed effects, and any group means."""
        return parameters.coefficients(self._record, len(self._record.fixed_names), prob)

    @as_work
    def scales(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The group sds, the correlations, and `sigma` or `shape`."""
        return parameters.scales(self._record, prob)

    @as_work
    def ranef(self, factor: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """One factor's group effects: by level, or by (level, effect) if it has several.

        `factor` may be left out if the model has just one. A categorical model has a last level `category`.
        """
        return parameters.group_effects(self._record, factor, prob, with_fixed=False)

    @as_work
    def coef(self, factor: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """As `ranef`, each effect plus the fixed effect of the same name, with the uncertainty of the sum.

        In a categorical model the sums are differences from the first category, as its fixed effects are.
        """
        return parameters.group_effects(self._record, factor, prob, with_fixed=True)

    @as_work
    def cov(self, names: str | Iterable[str] | None = None) -> pd.DataFrame:
        """The posterior covariance of the named coefficients; by default of all, if at most 10,000."""
        return parameters.covariance(self._record, names)

    @as_work
    def contrast(self, weights: Mapping[str, float], *, prob: float = 0.95) -> pd.DataFrame:
        """A weighted sum of coefficients, such as `{"a": 1, "b": -1}`.

        The table has one row. Its column `prob_positive` is the probability that the sum is above zero.
        """
        return parameters.contrast(self._record, weights, prob)

    @as_work
    def effect(
        self,
        variable: str,
        data: Any = None,
        *,
        values: Any = None,
        by: By = None,
        weights: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The average change in the expected outcome, through every term that uses a predictor.

        Parameters
        ----------
        variable : str
            A column. For a number the change is per unit: the mean of the rows' slopes. For a factor it is
            from the first level to each other, with every row given that level in turn.
        data : table, optional
            The rows to average over. By default the fit's, by their frequencies, trials or survey weights.
        values : list, optional
            Values or levels to compare instead, from the first to each other.
        by, weights, prob
            As in `poststratify`.

        Returns
        -------
        pandas.DataFrame
            Indexed by `by`, then by the values compared, then by `category` if the outcome has any.
            `attrs["baseline"]` is the first value.

        Examples
        --------
        >>> import quadmix as qm
        >>> fit = qm.fit("Reaction ~ poly(Days, 2) + (1|Subject)", qm.datasets.load("sleepstudy"))
        >>> fit.effect("Days", values=[0, 3, 9])["mean"].round().tolist()
        [25.0, 94.0]
        """
        return effect(self._record, variable, data, values=values, by=by, weights=weights, prob=prob)

    @as_work
    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        groups: Groups = True,
        new_levels: str = "prior",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Predict each row.

        Parameters
        ----------
        data : table, optional
            By default the rows used in the fit. After `fit_matrices`, a dict of the groups' matrices, with
            the key "fixed" for the fixed effects.
        kind : {"mean", "response"}
            The expected outcome (such as a probability), or a new outcome with its noise. The noise
            follows the `weights`, `se` or `trials` column of the fit, read from `data`.
        groups : bool or list of str
            The factors whose group effects count. The others are set to zero and need no column.
        new_levels : {"prior", "raise"}
            Draw a level that the fit lacks from its group's distribution, or refuse it.
        prob : float
            The probability between `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            On the index of `data`, with NaN where a predictor is missing. `attrs["scale"]` names the scale.
            An ordinal or categorical outcome has a last index level `category`.
        """
        found = to_predict(self._record, data, kind, groups, new_levels)
        return predict(found, prob, response=kind == "response")

    @overload
    def poststratify(
        self,
        census: Any,
        *,
        by: By = ...,
        weights: Any = ...,
        groups: Groups = ...,
        observed: Any = ...,
        new_levels: str = ...,
        return_cov: Literal[False] = ...,
        prob: float = ...,
    ) -> pd.DataFrame: ...

    @overload
    def poststratify(
        self,
        census: Any,
        *,
        by: By = ...,
        weights: Any = ...,
        groups: Groups = ...,
        observed: Any = ...,
        new_levels: str = ...,
        return_cov: Literal[True],
        prob: float = ...,
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @as_work
    def poststratify(
        self,
        census: Any,
        *,
        by: By = None,
        weights: Any = None,
        groups: Groups = True,
        observed: Any = None,
        new_levels: str = "prior",
        return_cov: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Estimate the mean outcome of a population, or of each of its areas.

        Parameters
        ----------
        census : table
            A row for each cell or person, with every column on the right side of the formula.
        by : str or list of str, optional
            The census columns that define the areas; the model need not use them. By default one row, "all".
        weights : str or array, optional
            The number of people in each row; by default one.
        groups : bool or list of str
            The factors whose group effects count. The others are set to zero and need no column.
        observed : table, optional
            Members of the census whose outcomes are known, usually the survey. The estimate is then the
            finite population's own mean: of these outcomes, and of the others' with their residual noise.
        new_levels : {"prior", "raise"}
            Draw a level that the fit lacks from its group's distribution, or refuse it.
        return_cov : bool
            Return the table and the covariance of the areas' estimates.
        prob : float
            The probability between `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            Indexed by `by`, with the further columns `variance` and `population`. `attrs["scale"]` names the
            scale: a model of `log(y)` estimates the mean of `log(y)`. An ordinal or categorical outcome has
            a last index level `category`, and the estimates are its shares.

        Examples
        --------
        >>> import quadmix as qm
        >>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
        >>> census = {"Subject": [308, 308, 309], "Days": [0, 9, 0], "n": [30, 10, 5]}
        >>> fit.poststratify(census, by="Subject", weights="n")["population"].tolist()
        [40.0, 5.0]
        """
        cells = read_census(self._record, census, by, weights, new_levels, groups)
        finite = None if observed is None else finite_population(cells, census, weights, observed)
        table, covariance = poststratify(cells, finite, prob, with_cov=return_cov)
        return table if covariance is None else (table, covariance)

    @as_work
    def calibrate(
        self,
        census: Any,
        targets: Any,
        *,
        weights: Any = None,
        se: Any = None,
        groups: Groups = True,
        new_levels: str = "prior",
    ) -> Calibrated:
        """Shift the linear predictor, in every draw, so that the census has known means or shares.

        Parameters
        ----------
        census, weights, groups, new_levels
            As in `poststratify`.
        targets : number, Series, dict, table or list
            One number for the whole population, or a Series whose index names census columns. With
            categories, a dict of those or a table with a column for each. A list has several margins.
        se : number, or shaped as `targets`, optional
            The targets' standard errors. Target and estimate then combine by their precisions.

        Returns
        -------
        Calibrated
            See there for an example.
        """
        return calibrate(
            self._record, census, targets, se=se, weights=weights, groups=groups, new_levels=new_levels
        )

    @as_work
    def extend(
        self,
        census: Any,
        *,
        weights: Any = None,
        name: str | None = None,
        groups: Groups = True,
        new_levels: str = "prior",
    ) -> Census:
        """Split each cell of a census by this fit's yes/no, ordered or multi-choice outcome.

        Parameters
        ----------
        census, weights, groups, new_levels
            As in `poststratify`.
        name : str, optional
            The name of the new column. By default the outcome's, if that is one column.

        Returns
        -------
        Census
            See there for an example.
        """
        column = new_column(self._record, census, name)
        with kept_warnings() as warned:
            cells = read_census(self._record, census, None, weights, new_levels, groups)
        return extend(cells, census, weights, *column, warned)

    @as_work
    def indicators(
        self,
        census: Any,
        *,
        by: By = None,
        weights: Any = None,
        threshold: float | None = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        new_levels: str = "prior",
        prob: float = 0.95,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate the mean, median, inequality and poverty of each area's people, on the original scale.

        The fit must be Gaussian, of one column or of its log, root or Box-Cox power, with any shift.

        Parameters
        ----------
        census, by, weights, new_levels, prob
            As in `poststratify`. The intervals are wider where `weights` counts few people.
        threshold : float, optional
            The poverty line, in the outcome's own units.
        functions : dict, optional
            More indicators, by name. Each takes an area's sorted outcomes, and may take as a second argument
            the number of people that each stands for.
        draws, seed
            The number of simulated populations, and their seed. By default every call gives the same table.

        Returns
        -------
        pandas.DataFrame
            Indexed by `by` and then `indicator`: `mean`, `median`, `gini`, and with a threshold
            `poverty_rate` and `poverty_gap`.

        Examples
        --------
        >>> import quadmix as qm
        >>> fit = qm.fit("log(api00) ~ meals", qm.datasets.load("schools_sample"))
        >>> table = fit.indicators({"meals": [10, 90], "n": [300, 100]}, weights="n", threshold=600)
        >>> print(table.loc[("all", "poverty_rate"), "mean"].round(2))
        0.23
        """
        return indicators(
            self._record,
            census,
            by=by,
            weights=weights,
            threshold=threshold,
            functions=functions,
            new_levels=new_levels,
            prob=prob,
            draws=draws,
            seed=seed,
        )

    @as_work
    def sample(self, draws: int = 4000, *, seed: Seed = None) -> pd.DataFrame:
        """Independent joint draws: a row for each draw, and a column for each parameter.

        The same `draws` and whole-number `seed` give the same parameters in every member that samples.
        """
        return sample(self._record, draws, seed)

    @as_work
    def sample_predictions(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        groups: Groups = True,
        new_levels: str = "prior",
        draws: int = 4000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Joint draws of what `predict` summarises: a row for each draw, a column for each row of `data`."""
        found = to_predict(self._record, data, kind, groups, new_levels)
        return sample_predictions(found, draws, seed, response=kind == "response")

    @as_work
    def sample_poststratified(
        self,
        census: Any,
        *,
        by: By = None,
        weights: Any = None,
        groups: Groups = True,
        observed: Any = None,
        new_levels: str = "prior",
        draws: int = 4000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Joint draws of what `poststratify` summarises: a row for each draw, a column for each area."""
        cells = read_census(self._record, census, by, weights, new_levels, groups)
        finite = None if observed is None else finite_population(cells, census, weights, observed)
        return sample_poststratified(cells, finite, draws, seed)

    @as_work
    def winners(
        self,
        census: Any,
        *,
        by: By,
        weights: Any = None,
        seats: Any = None,
        error: float | None = None,
        among: Iterable[Any] | None = None,
        groups: Groups = True,
        new_levels: str = "prior",
    ) -> Winners:
        """Each category's chance to come first in each area, and the seats that follow, from joint draws.

        Parameters
        ----------
        census, by, weights, groups, new_levels
            As in `poststratify`.
        seats : str, dict or Series, optional
            The seats of each area, which all go to its winner: a census column, or numbers by area. By
            default one each.
        error : float, optional
            The sd of a polling error that all areas share, on the log odds of one category against another.
        among : list, optional
            The categories that can win. Leave out one such as "did not vote".

        Returns
        -------
        Winners
            With the tables `areas` and `seats`. A yes/no outcome has the categories 0 and 1.

        Examples
        --------
        >>> import quadmix as qm
        >>> poll = {"seat": ["a", "b"], "red": [60, 20], "blue": [30, 70], "green": [10, 10]}
        >>> fit = qm.fit("cbind(red, blue, green) ~ (1|seat)", poll, family="categorical")
        >>> fit.winners({"seat": ["a", "b"]}, by="seat").areas.idxmax(axis=1).tolist()
        ['red', 'blue']
        """
        cells = read_census(self._record, census, by, weights, new_levels, groups)
        return winners(cells, census, seats=seats, error=error, among=among)

    @as_work
    def loo(self, group: str | None = None, *, data: Any = None) -> Loo:
        """Score how well each row is predicted when it is left out, with no refit.

        Parameters
        ----------
        group : str, optional
            Leave out whole levels of this grouping factor.
        data : table, optional
            The rows of a fit on Dask, which holds none.

        Returns
        -------
        Loo
            With `elpd`, its standard error `se`, `p_loo`, and the Series `pointwise`.
        """
        group = None if group is None else parameters.find_factor(self._record, group)
        cells, index = fitted_cells(self._record, data, "loo()")
        return leave_out(self._record, cells.rows, index, group)

    @as_work
    def icc(self, *, prob: float = 0.95, data: Any = None) -> pd.DataFrame:
        """The intraclass correlation: each factor's share of the group and residual variance.

        Variances that differ by row, under slopes, weights or `se`, are averaged over the rows, which a fit
        on Dask must be given as `data`. Under a link the residual variance is on the link's scale:
        π²/3 for the logit, 1 for the probit, π²/6 for a choice, and log(1 + 1 / the mean count + 1 / shape)
        for counts.
        """
        needs_rows = explained_variance.icc_needs_rows(self._record)
        return explained_variance.icc(
            self._record, fitted_cells(self._record, data, "icc()")[0].rows if needs_rows else None, prob
        )

    @as_work
    def r2(self, *, prob: float = 0.95, data: Any = None) -> pd.DataFrame:
        """Bayesian R²: the share of the variance in the fitted values.

        The row "conditional" counts the group effects, and "marginal" the fixed part alone. A fit on Dask
        must be given its rows as `data`.
        """
        return explained_variance.r2(fitted_cells(self._record, data, "r2()")[0], prob)

    @as_work
    def to_arviz(self, draws: int = 4000, *, seed: Seed = None, data: Any = None) -> Any:
        """Draws for ArviZ: the posterior, observed data, log likelihood and posterior predictive.

        A fit on Dask exports the last three if it is given its rows as `data`. With survey weights the
        log likelihood is left out, as ArviZ's scores would ignore them: use `loo`.
        """
        has_rows = data is not None or self._record.index is not None
        cells = fitted_cells(self._record, data, "to_arviz()")[0] if has_rows else None
        return to_arviz(self._record, cells, draws, seed)

    @as_work
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        census: Any = None,
        by: By = None,
        weights: Any = None,
        shapes: Any = None,
        key: str | None = None,
        groups: Groups = True,
        data: Any = None,
        title: str | None = None,
        prob: float = 0.95,
        min_size: int = 5,
    ) -> None:
        """Write one HTML page with the estimates, the checks, the model and every warning.

        The page needs no network, and holds no respondent's row.

        Parameters
        ----------
        path : str or path
        census, by, weights, groups, prob
            As in `poststratify`. Without a census the page has the model and its checks alone.
        shapes, key
            The areas' outlines for a map, and the property that names them, as in `quadmix.plot.map`.
        data : table, optional
            The survey that was fitted, where the fit does not hold its rows or a column of `by`.
        title : str, optional
            The page's heading. By default it says what is estimated.
        min_size : int
            What a group's own respondents said is withheld where they are fewer than this.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import quadmix as qm
        >>> fit = qm.fit("api00 ~ meals + stype", qm.datasets.load("schools_sample"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "schools.html")
        ...     fit.report(path, census=qm.datasets.load("schools_population"), by="stype")
        ...     "Mean api00 by stype" in path.read_text(encoding="utf-8")
        True
        """
        options = Options(census, by, weights, shapes, key, groups, data, title, prob, min_size)
        write_report(Subject(self._record, self.poststratify), path, options)

    @as_work
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `quadmix.load` reads. It holds the rows that were fitted."""
        save(self._record, path)

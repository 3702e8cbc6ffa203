"""The public `Fit`: the same questions, whichever model and method made it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.estimates.corrected_slopes import corrected_slopes
from cpgbayes.analysis.estimates.dispersion import dispersion
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.options import Weights
from cpgbayes.analysis.leaks import LeaksTables
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification
from cpgbayes.findings import Findings
from cpgbayes.inference.result import LEVEL, Result

if TYPE_CHECKING:
    import xarray as xr


class Fit[M: ModelLike]:
    """A fitted model; make one with `Model.fit` or `load`.

    The methods from `strata` to `importance_weights` are for RLOL and RDLOL alone.

    Attributes
    ----------
    model : Model
    """

    def __init__(self, model: M, result: Result) -> None:
        self._fitted = Fitted(as_specification(model), result)
        self.model, self.structure, self.result = model, self._fitted.structure, result

    def __fitted__(self) -> Fitted:
        return self._fitted

    def __specification__(self) -> Specification:
        return self._fitted.model

    @property
    def method(self) -> str:
        """The method, as given to `Model.fit`."""
        return self._fitted.method

    @property
    def label(self) -> str:
        """The method in words."""
        return self._fitted.label

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self._fitted.seed

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the sampler passed its diagnostics."""
        return self._fitted.converged

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, random effects integrated out; None for a posterior and PQL."""
        return self._fitted.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, counting every free parameter; None where `loglik` is."""
        return self._fitted.aic

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws for ArviZ; for a quick method, 4,000 from its approximation.

        ``posterior_predictive`` and, for a posterior, ``log_likelihood`` are computed on demand.
        """
        from cpgbayes.bridge.idata import inference_data
        from cpgbayes.bridge.leaks import leaks_inference_data

        if self._fitted.strata is not None:
            return leaks_inference_data(self.structure, self._fitted.drawn)
        return inference_data(self.structure, self.result)

    def summary(self) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` (95%) for each free parameter.

        A posterior gives its mean and standard deviation; NUTS adds ``ess_bulk`` and ``r_hat``.
        With smooths, ``edf`` holds their effective degrees of freedom, as does ``attrs["edf"]``.
        """
        return self._fitted.summary()

    def check(self, *, grid: pd.DataFrame | None = None, weights: Weights = None) -> Findings:
        """Return what is doubtful about this fit, and what to try.

        The first call also makes a predictive check, on at most 20,000 records, and reports it if
        it clearly fails. It looks too at each smooth's ``k`` and each field's range. The answer
        does not depend on what was asked of the fit before.

        Parameters
        ----------
        grid, weights : optional
            Also compute the yearly index over these cells, and add its warnings; see `index`.

        Returns
        -------
        list
            Each item has a ``severity`` (``"warning"`` or ``"note"``), a ``topic``, a ``message``
            and ``advice``.
        """
        return self._fitted.check(grid, weights)

    def random_effects(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level.

        A quick fit's standard errors include the uncertainty of the parameters.
        """
        return self._fitted.random_effects(level=level)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        kind: str = "mean",
        *,
        random_effects: bool = True,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Predict the expected response, offset included, or another quantity.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the fitted rows. A new level of a random term gets the population value,
            with the term's variance in its interval.
        kind : str, default "mean"
            Also ``"variance"``, ``"link"`` (the first linear predictor) and, as the family
            allows, ``"zero_probability"``, ``"summands"``, ``"summand_mean"``,
            ``"positive_mean"`` and ``"untruncated_mean"``. RLOL and RDLOL add ``"clumps"`` and
            ``"clump_size"``, and give NaN for a mean or error that does not exist; see `strata`.
        random_effects : bool, default True
            If False, every random effect is at its population value and needs no column.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, with the table's index.
        """
        return self._fitted.predict(data, kind, random_effects=random_effects, level=level)

    def simulate(
        self,
        n: int = 1,
        seed: int | None = None,
        *,
        data: pd.DataFrame | None = None,
        random_effects: str = "keep",
    ) -> np.ndarray:
        """Draw replicate responses: at the estimates, or from the posterior predictive.

        Parameters
        ----------
        n : int
        seed : int, optional
        data : pandas.DataFrame, optional
            By default the fitted rows.
        random_effects : {"keep", "new"}
            Use the fitted effects, or draw new ones for each replicate.

        Returns
        -------
        numpy.ndarray
            Shaped (n, rows).
        """
        return self._fitted.simulate(n, seed, data=data, random_effects=random_effects)

    def predictive_check(
        self,
        by: str | pd.Series | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        random_effects: str = "keep",
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Set statistics of the data against those of replicates.

        They are the share of zeros (of ones, where zeros are missing), the mean, the variance,
        the mean and standard deviation of the log of the positive values, the share above the
        data's 95% point, and the maximum.

        Parameters
        ----------
        by : str or pandas.Series, optional
            Any column of the table, for each of whose levels to check; a measurement that the
            model leaves out is cut into tenths. Or ``"fitted"`` for tenths of the expected
            response, which shows the variance against the mean.
        n : int
        seed : int, optional
            By default the fit's own.
        random_effects : {"keep", "new"}
            Draw each replicate's effects given the data, or afresh from their law.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            By statistic and level: ``observed``, the replicates' median (``expected``), ``lower``
            and ``upper``, a two-sided ``p_value``, and whether the data lie ``outside``.
        """
        return self._fitted.predictive_check(
            by, n, seed, random_effects=random_effects, level=level
        )

    def residuals(
        self, kind: str = "quantile", seed: int | None = None, *, random_effects: str | None = None
    ) -> pd.Series:
        """Return a residual for each row.

        Parameters
        ----------
        kind : {"quantile", "pearson", "deviance", "response"}
            Randomised quantile residuals are standard normal under the model. Pearson and
            deviance residuals are scaled by the dispersion.
        seed : int, optional
            For the randomisation and the drawn effects; by default the fit's own.
        random_effects : {"drawn", "fitted"}, optional
            Fitted effects absorb part of each row's error, so quantile residuals are by default
            at one joint draw of the effects given the data. The other kinds are by default at
            the fitted effects, as in R.
        """
        return self._fitted.residuals(kind, seed, random_effects=random_effects)

    def envelope(
        self, kind: str = "deviance", n: int = 100, seed: int | None = None, *, level: float = LEVEL
    ) -> pd.DataFrame:
        """Set the sorted residuals against those of `n` responses simulated from the fit.

        Both are at one draw of the random effects given the data; see `residuals`.

        Returns
        -------
        pandas.DataFrame
            By rank (at most 2,000 of them, tails included): ``observed``, the simulations'
            ``expected``, ``lower`` and ``upper``, and the ``normal`` quantile.
        """
        return self._fitted.envelope(kind, n, seed, level=level)

    def dispersion(self) -> pd.DataFrame:
        """Return the fitted, Pearson and deviance estimates of ``phi``, and each one's ``ratio``.

        The divisor is the number of records, less the coefficients and the random effects'
        effective degrees of freedom.
        """
        return dispersion(self.structure, self.result.point)

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the ``loglik`` and ``deviance`` with one parameter held at each of `values`.

        The default values span its 99.8% interval. The fit must be by ``"mle"``.
        """
        return self._fitted.profile(name, values)

    def profile_interval(self, name: str, level: float = LEVEL) -> tuple[float, float]:
        """Return the values of a parameter that a likelihood ratio test accepts."""
        return self._fitted.profile_interval(name, level)

    def importance_check(self, n: int = 4000, seed: int | None = None) -> pd.DataFrame:
        """Find out cheaply whether a quick fit can stand in for the posterior.

        Draws from the Laplace approximation are weighted by the exact posterior density.

        Returns
        -------
        pandas.DataFrame
            By parameter: the reweighted ``estimate`` and ``se``, and ``shift``, ``sd_ratio`` and
            ``agrees`` as in `compare_uncertainty`. ``attrs`` holds ``trusted``, ``pareto_k`` and
            ``effective_draws``.
        """
        return self._fitted.importance_check(n, seed)

    def rootogram(self, largest: int | None = None) -> pd.DataFrame:
        """Return how often each count was seen and is expected, over draws of the random effects.

        Parameters
        ----------
        largest : int, optional
            The last row, which pools that count and all above it. By default one more than the
            largest seen, but at most 60.

        Returns
        -------
        pandas.DataFrame
            By ``count``: ``observed``, ``expected``, and the ``sd`` of a replicate's frequency.
        """
        return self._fitted.rootogram(largest)

    def corrected_slopes(self, at: float | None = None) -> pd.DataFrame:
        """Carry the slopes of a fit with ``link="excess"`` to the log of the untruncated mean.

        Each is multiplied by the correction factor of Kehler & Myers; in a posterior, draw by draw.

        Parameters
        ----------
        at : float, optional
            The truncated mean at which to correct; by default the mean of the response.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and the ``factor``, by coefficient.
        """
        return corrected_slopes(self.structure, self.result, at)

    def index(
        self,
        by: str,
        *,
        at: Mapping[str, Any] | None = None,
        average: str = "subject",
        stratum: str | None = None,
        areas: Mapping[Any, float] | pd.Series | None = None,
        grid: pd.DataFrame | None = None,
        weights: Weights = None,
        relative: Any = None,
        bias_correct: bool | str = True,
        levels: Iterable[Any] | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the standardised expected response, per unit of effort, at each level of `by`.

        `by`, `at`, `stratum` and `grid` set columns, and with them any that follow from those in
        the data, such as ``t = year - 2005``. A random term counts when all its grouping columns
        are set. Where zeros are missing, the index follows the untruncated mean.

        Parameters
        ----------
        by : str
            A column of the model, usually the year.
        at : dict, optional
            Values for other columns. By default a factor is at its most common level and a
            number at its mean. The columns of an offset set the effort, in place of one unit.
        average : {"subject", "population"}
            The other random effects are zero (a typical vessel), or averaged over.
        stratum : str, optional
            A column of the model or the grid for each of whose levels to give a series, or the
            column to which `areas` belong.
        areas : dict or pandas.Series, optional
            By stratum. The index is then the sum of area times the stratum's value.
        grid : pandas.DataFrame, optional
            Cells to sum over, at every level of `by` or, if it has that column under any name, at
            their own. Positions that repeat for no reason that the model knows are refused.
        weights : str, float or array, optional
            The cells' areas: a column of `grid`, one number for all, or a number for each. A Series
            is matched to the grid's rows by label.
        relative : optional
            ``"geometric"`` to divide by the geometric mean, or a level of `by` to divide by.
        bias_correct : bool or "epsilon", default True
            In a quick fit, allow for the index being nonlinear in its random effects.
            ``"epsilon"`` does so to first order, as sdmTMB and VAST do.
        levels : list, optional
            The values of `by` to give, which with a time series may lie ahead of the data. By
            default those in the data, and any gaps that a time series bridges.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``cv``, ``lower`` and ``upper``. ``attrs["description"]``,
            printed under it, says what was computed, held and left out. ``attrs["flagged"]``
            lists the rows that rest on no catch or on a few draws, ``attrs["unsurveyed"]`` the
            levels without data, and for a posterior ``attrs["median"]`` holds each row's median.

        Warns
        -----
        FitWarning
            If the years do not cover the same ground once, if much of the index comes from cells
            that the data do not determine, or if it is not of the order of the catches.

        Examples
        --------
        >>> import cpgbayes as cpg
        >>> tows, cells = cpg.datasets.survey(), cpg.datasets.survey_grid()
        >>> fit = cpg.glmm("catch_kg ~ C(year) + region + offset(log(swept_km2))", tows).fit("mle")
        >>> biomass = fit.index("year", grid=cells, weights="km2")
        """
        return self._fitted.index(
            by,
            at=at,
            average=average,
            stratum=stratum,
            areas=areas,
            grid=grid,
            weights=weights,
            relative=relative,
            bias_correct=bias_correct,
            levels=levels,
            level=level,
        )

    def index_covariance(self, by: str, *, log: bool = True, **options: Any) -> pd.DataFrame:
        """Return the covariance between the levels of an index, by default of its logarithm.

        `options` are those of `index`. An index relative to its geometric mean has a singular
        covariance, so give an assessment the absolute one.
        """
        return self._fitted.computed_index(by, **options).warned().covariance(log)

    def centre_of_gravity(
        self,
        by: str,
        *,
        grid: pd.DataFrame,
        weights: Weights = None,
        stratum: str | None = None,
        at: Mapping[str, Any] | None = None,
        levels: Iterable[Any] | None = None,
        bias_correct: bool | str = True,
        coordinates: tuple[str, str] | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the mean position of the cells, weighted by density times area.

        Parameters
        ----------
        by, grid, weights, stratum, at, levels, level
            As in `index`.
        bias_correct : bool or "epsilon", default True
            A quick fit averages over draws from its approximation. With False it gives the value at
            the mode, and with ``"epsilon"`` a ratio of corrected sums; their errors are by the
            delta method, as sdmTMB's are.
        coordinates : tuple of str, optional
            Two columns of the grid, such as ``("lon", "lat")``. By default those of the model's
            fields, or else ``X`` and ``Y``.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by coordinate, any stratum, and `by`.
        """
        found = self._fitted.distribution(
            by,
            grid=grid,
            weights=weights,
            stratum=stratum,
            at=at,
            levels=levels,
            bias_correct=bias_correct,
            coordinates=coordinates,
        )
        return found.centre_of_gravity(level)

    def area_occupied(
        self,
        by: str,
        *,
        grid: pd.DataFrame,
        weights: Weights = None,
        stratum: str | None = None,
        at: Mapping[str, Any] | None = None,
        levels: Iterable[Any] | None = None,
        bias_correct: bool | str = True,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the effective area occupied (Thorson et al. 2016), in the unit of `weights`.

        With densities d in cells of area a it is ``sum(a * d)**2 / sum(a * d**2)``: the whole area
        for an even stock, and less for a patchy one. The arguments are those of
        `centre_of_gravity`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by any stratum and `by`.
        """
        found = self._fitted.distribution(
            by,
            grid=grid,
            weights=weights,
            stratum=stratum,
            at=at,
            levels=levels,
            bias_correct=bias_correct,
            centre=False,
        )
        return found.area_occupied(level)

    def influence(self, by: str) -> pd.DataFrame:
        """Return the factor by which each term moves the catch rate at each level of `by`.

        This is the influence of Bentley et al. (2012), on the log of the expected catch, so a term
        in two predictors counts once. Above 1, that year's fishing favoured the term's better
        levels, and standardising lowers the year.

        Returns
        -------
        pandas.DataFrame
            A column per fixed or random term, apart from those of `by` alone.
            ``attrs["overall"]``, printed under it, holds each term's overall influence.
        """
        return self._fitted.influence(by)

    def nominal(self, by: str) -> pd.DataFrame:
        """Return ``records``, ``zero_share``, ``catch``, ``effort`` and raw ``rate`` by level."""
        return self._fitted.nominal(by)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its model and the rows in use, to one netCDF file; see `load`."""
        from cpgbayes.storage.netcdf import save

        save(self._fitted, path)

    def report(
        self, path: str | os.PathLike[str], index: str | None = None, **options: Any
    ) -> None:
        """Write an HTML report of this fit alone; see `cpgbayes.report`."""
        from cpgbayes.reporting.page import report

        report(self._fitted, path, index, **options)

    def strata(self, quantity: str | None = None, *, level: float = LEVEL) -> pd.DataFrame:
        """Describe every stratum, the empty ones too.

        Parameters
        ----------
        quantity : {"biomass", "clump_density", "clump_size"}, optional
            By default all three. Biomass is density times size: the expected catch, in weight or
            in number, per unit of effort.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            By quantity, unless one was named, and stratum: ``estimate`` (the mean), ``se``,
            ``lower``, ``upper``, ``median`` and ``note``. With m positive tows, size and biomass
            have a mean only if ``c + m > 1`` and a variance only if ``c + m > 2``; for NUTS, in
            every draw. What does not exist is NaN, and the note says so.
        """
        return LeaksTables(self._fitted).strata(quantity, level=level)

    def total(self, areas: dict[Any, float] | pd.Series, *, level: float = LEVEL) -> pd.DataFrame:
        """Return the sum over strata of area times biomass.

        Parameters
        ----------
        areas : dict or pandas.Series
            For every stratum, in the unit of effort. An area of 0 leaves a stratum out.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            One row, with the columns of `strata` and ``cv``.
        """
        return LeaksTables(self._fitted).total(areas, level=level)

    def catch_histogram(
        self,
        bins: int | Sequence[float] = 15,
        n: int = 1000,
        seed: int | None = None,
        *,
        random_effects: str = "new",
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Compare the number of zeros and the histogram of catches with simulated surveys.

        Parameters
        ----------
        bins : int or sequence of float
            The number of bins for positive catches, or their edges. The last has no upper end.
        n : int
            The number of surveys.
        seed : int, optional
            By default the fit's own.
        random_effects : {"new", "keep"}
            Draw new strata for each survey, as the paper does, or draw their effects given
            the data.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The zeros, then a row per bin: its ``left`` and ``right`` ends, the ``observed`` and
            ``expected`` numbers of tows, and the simulations' ``lower`` and ``upper`` limits.
        """
        return LeaksTables(self._fitted).catch_histogram(
            bins, n, seed, random_effects=random_effects, level=level
        )

    def pp_points(self, min_positive: int = 2) -> pd.DataFrame:
        """Return the points of pp-plots that check the gamma and beta laws of the effects.

        Each stratum is fitted alone. Its estimates are noisier than its effects, so with few tows
        the points spread more than the law does even when it is right.

        Parameters
        ----------
        min_positive : int, default 2
            The fewest positive tows from which ``rho`` or ``p`` is estimated.

        Returns
        -------
        pandas.DataFrame
            By effect (``mu``, then ``rho`` or ``p``) and stratum: ``estimate``,
            ``positive_tows``, and the ``fitted`` and ``empirical`` probabilities to plot.
        """
        return LeaksTables(self._fitted).pp_points(min_positive)

    def ellipsoids(
        self,
        parameters: Sequence[str] | None = None,
        levels: float | Sequence[float] = (0.5, 0.9, 0.95),
        n: int = 200,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Size confidence ellipsoids for the logs of the parameters, by theory and by simulation.

        Parameters
        ----------
        parameters : sequence of str, optional
            By default all that are free.
        levels : float or sequence of float
        n : int
            The number of surveys to simulate at the estimates, with new strata, and refit.
        seed : int, optional
            By default the fit's own.

        Returns
        -------
        pandas.DataFrame
            By level: the ``asymptotic`` radius in standard errors, its true ``coverage`` and
            ``coverage_se``, the ``calibrated`` radius that has the level's coverage, and the
            ``equivalent_level`` at which theory gives that radius. ``attrs`` holds the
            ``parameters``, and the ``centre`` and ``covariance`` of their logs.
        """
        return LeaksTables(self._fitted).ellipsoids(parameters, levels, n, seed)

    def ellipses(
        self,
        pair: Sequence[str] = ("a", "b"),
        level: float = LEVEL,
        n: int = 200,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return outlines of the joint confidence regions of two parameters; see `ellipsoids`.

        Returns
        -------
        pandas.DataFrame
            By region (``asymptotic``, ``calibrated``) and point, a column for each parameter. The
            regions are ellipses on logarithmic axes.
        """
        return LeaksTables(self._fitted).ellipses(pair, level, n, seed)

    def importance_weights(self) -> pd.DataFrame:
        """Return, for ``"mcem"``, each stratum's ``particles`` and their ``effective`` number."""
        return LeaksTables(self._fitted).importance_weights()

    def __repr__(self) -> str:
        facts = model_facts(self.structure, self._fitted.model.recipe.arguments)
        facts["Method"] = self.label + ("" if self.converged else ", NOT CONVERGED")
        if self.loglik is not None:
            facts["Log-likelihood"] = f"{self.loglik:.3f} (AIC {self.aic:.2f})"
        lines = [f"{heading}: {text}" for heading, text in facts.items()]
        table = self.summary().to_string(float_format="{:.4g}".format, index_names=False, na_rep="")
        lines += ["", table, "", repr(self.check())]
        if self.method == "mcem":
            info = self.result.info
            lines.append(
                f"{info['steps']:,} EM steps. Of {info['particles']:,} particles a stratum, at "
                f"least {min(info['effective_particles']):,.0f} are effective."
            )
        return "\n".join(lines)

"""A fit's methods that sum it over cells or years."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from cpgbayes.analysis.fitted.core import FittedCore
from cpgbayes.analysis.indices.composition import Composition, composition_options
from cpgbayes.analysis.indices.distribution import OPTION_NAMES, Distribution
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.indices.options import (
    Areas,
    CompositionKeywords,
    IndexKeywords,
    Relative,
    Weights,
    index_options,
)
from cpgbayes.analysis.labelled import labelled_draws
from cpgbayes.analysis.prediction.draws import APPROXIMATE_DRAWS
from cpgbayes.analysis.records import nominal
from cpgbayes.errors import check_choice
from cpgbayes.findings import warn
from cpgbayes.inference.result import LEVEL
from cpgbayes.streams import Stream

if TYPE_CHECKING:
    import xarray as xr


class IndexMethods(FittedCore):
    """Indices of abundance, and where the stock is."""

    def index(
        self,
        by: str,
        *,
        at: Mapping[str, object] | None = None,
        average: str = "subject",
        stratum: str | None = None,
        areas: Areas | None = None,
        grid: pd.DataFrame | None = None,
        weights: Weights = None,
        relative: Relative = None,
        bias_correct: bool | str = True,
        levels: Iterable[Hashable] | None = None,
        sum_over: str | Sequence[str] | None = None,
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
            What to divide by: the ``"mean"``, the ``"geometric"`` mean, one level of `by`, or the
            mean of a list of its levels.
        bias_correct : bool or "epsilon", default True
            In a quick fit, allow for the index being nonlinear in its random effects.
            ``"epsilon"`` does so to first order, as sdmTMB and VAST do.
        levels : list, optional
            The values of `by` to give, which with a time series may lie ahead of the data. By
            default those in the data, and any gaps that a time series bridges.
        sum_over : str or list of str, optional
            A column, such as the age, for each of whose levels every tow has a row. The index is
            then of the whole catch: the sum of the totals of `composition`.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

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
        >>> catch_rate = fit.index("year", relative="geometric")
        >>> biomass = fit.index("year", grid=cells, weights="km2")
        """
        index = self.computed_index(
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
            sum_over=sum_over,
        )
        return index.warned().table(level)

    def index_draws(self, by: str, **options: Unpack[IndexKeywords]) -> "xr.DataArray":
        """Return the draws of an index, from which to answer any question about it.

        A posterior gives the draws that `index` summarises. A quick fit gives 4,000 from the
        lognormal that its table describes, so that their median is its estimate; a value with no
        bound is then 0 where nothing was caught, and otherwise NaN.

        Parameters
        ----------
        by : str
            As in `index`.
        **options
            Those of `index`, apart from `level`. With `relative`, each draw is divided by its own
            base.

        Returns
        -------
        xarray.DataArray
            By ``chain``, ``draw``, any `stratum`, and `by`.

        Examples
        --------
        The chance that the last year is below half the mean of the series:

        >>> biomass = fit.index_draws("year", grid=cells, weights="km2")
        >>> chance = float((biomass.sel(year=2018) < biomass.mean("year") / 2).mean())
        """
        index = self.computed_index(by, **options).judged_by_draws().warned()
        rng = self.simulator.generator(stream=Stream.INDEX_APPROXIMATION)
        # A copy, since the fit keeps its last few indices.
        draws = index.sample(APPROXIMATE_DRAWS, rng).copy()
        by_chain = self.answers.drawn.draws
        chains = 1 if by_chain is None else len(by_chain)
        axes = [index.labels.unique(axis) for axis in range(index.labels.nlevels)]
        description = f"{index.description}\nThe draws are {self.result.source_of_draws}."
        return labelled_draws(draws, chains, axes, "index", description)

    def index_covariance(
        self, by: str, *, log: bool = True, **options: Unpack[IndexKeywords]
    ) -> pd.DataFrame:
        """Return the covariance between the levels of an index, by default of its logarithm.

        A relative index has a singular covariance, so give an assessment the absolute one.

        Parameters
        ----------
        by : str
            As in `index`.
        log : bool, default True
            False for the covariance of the index itself.
        **options
            Those of `index`.

        Returns
        -------
        pandas.DataFrame
            Square, with the labels of the index.

        Examples
        --------
        >>> fit.index_covariance("year").shape
        (4, 4)
        """
        return self.computed_index(by, **options).warned().covariance(log)

    def composition(
        self,
        by: str,
        category: str | Sequence[str],
        *,
        grid: pd.DataFrame | None = None,
        weights: Weights = None,
        areas: Areas | None = None,
        stratum: str | None = None,
        at: Mapping[str, object] | None = None,
        average: str = "subject",
        bias_correct: bool | str = True,
        levels: Iterable[Hashable] | None = None,
        sum_over: str | Sequence[str] | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the share of each age or length in the total of each level of `by`.

        The data must have a row for each tow and category, zeros included. Each category's total
        is an index, with the same options and the same guards.

        Parameters
        ----------
        by : str
            A column of the model, usually the year.
        category : str or list of str
            The model's column of ages or length bins. With ``["sex", "age"]``, the shares add up
            to 1 over both.
        grid, weights, areas, at, average, bias_correct, levels, level
            As in `index`. The grid needs no column of categories: each cell is taken at them all.
        stratum : str, optional
            A column of the model or the grid for each of whose levels to give compositions, or
            the column to which `areas` belong.
        sum_over : str or list of str, optional
            Other categories to add up, such as the sexes within each age.

        Returns
        -------
        pandas.DataFrame
            By any stratum, `by` and category: ``total`` and ``total_se``; the share as
            ``estimate``, ``se``, ``lower`` and ``upper``; and the year's input ``sample_size``,
            which is the median of P (1 - P) / Var(P) over the categories that were caught. A year
            without a survey has no sample size. ``attrs["flagged"]`` lists the rows that rest on no
            catch; a likelihood fit with a coefficient for such a row gives it a share of 0.

        Warns
        -----
        FitWarning
            As `index` does. Also if some tows lack a category's row, or if no term lets the shares
            change from year to year.

        Examples
        --------
        >>> aged = cpg.datasets.aged_survey(tows=120, years=2, ages=3)  # simulated
        >>> formula = "count ~ C(year) * C(age) + region + offset(log(swept_km2))"
        >>> by_age = cpg.glmm(formula, aged, family="negbinomial").fit("mle")
        >>> shares = by_age.composition("year", "age", grid=cells, weights="km2")
        >>> shares["estimate"].groupby("year").sum().round(6).tolist()
        [1.0, 1.0]
        """
        composition = self.computed_composition(
            by,
            category,
            grid=grid,
            weights=weights,
            areas=areas,
            stratum=stratum,
            at=at,
            average=average,
            bias_correct=bias_correct,
            levels=levels,
            sum_over=sum_over,
        )
        return composition.warned().table(level)

    def composition_covariance(
        self, by: str, category: str | Sequence[str], **options: Unpack[CompositionKeywords]
    ) -> pd.DataFrame:
        """Return the covariance of the shares of a composition, within years and between them.

        A year's shares add up to 1, so it is singular.

        Parameters
        ----------
        by, category
            As in `composition`.
        **options
            Those of `composition`, apart from `level`.

        Returns
        -------
        pandas.DataFrame
            Square, with the labels of the composition. ``.loc[2016, 2016]`` is one year's.

        Examples
        --------
        >>> aged = cpg.datasets.aged_survey(tows=120, years=2, ages=3)  # simulated
        >>> by_age = cpg.glmm("count ~ C(year) * C(age)", aged, family="negbinomial").fit("mle")
        >>> by_age.composition_covariance("year", "age").loc[2016, 2016].shape
        (3, 3)
        """
        return self.computed_composition(by, category, **options).warned().covariance()

    def centre_of_gravity(
        self,
        by: str,
        *,
        grid: pd.DataFrame,
        weights: Weights = None,
        stratum: str | None = None,
        at: Mapping[str, object] | None = None,
        levels: Iterable[Hashable] | None = None,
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

        Examples
        --------
        >>> centre = fit.centre_of_gravity("year", grid=cells, weights="km2")
        >>> northing = centre.loc["Y"]
        """
        found = self.computed_distribution(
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
        at: Mapping[str, object] | None = None,
        levels: Iterable[Hashable] | None = None,
        bias_correct: bool | str = True,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the effective area occupied (Thorson et al. 2016), in the unit of `weights`.

        With densities d in cells of area a it is ``sum(a * d)**2 / sum(a * d**2)``: the whole area
        for an even stock, and less for a patchy one.

        Parameters
        ----------
        by, grid, weights, stratum, at, levels, level
            As in `index`.
        bias_correct : bool or "epsilon", default True
            As in `centre_of_gravity`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by any stratum and `by`.

        Examples
        --------
        >>> km2 = fit.area_occupied("year", grid=cells, weights="km2")
        """
        found = self.computed_distribution(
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

        Parameters
        ----------
        by : str
            A column of the model, usually the year.

        Returns
        -------
        pandas.DataFrame
            A column per fixed or random term, apart from those of `by` alone.
            ``attrs["overall"]``, printed under it, holds each term's overall influence.

        Examples
        --------
        >>> table = fit.influence("year")
        """
        self.result.require_data("The influence of each term")
        return Influence(self.structure, self.result, by).table()

    def nominal(self, by: str) -> pd.DataFrame:
        """Return ``records``, ``zero_share``, ``catch``, ``effort`` and raw ``rate`` by level.

        Parameters
        ----------
        by : str
            Any column of the table, usually the year.

        Returns
        -------
        pandas.DataFrame
            A row for each level. The rate is the total catch over the total effort or, for a
            binomial, the share of successes. Several kinds of record have an outer level.

        Examples
        --------
        >>> rate = fit.nominal("year")["rate"]
        """
        return nominal(self.specification.structure_with(by), by)

    def computed_index(self, by: str, **options: object) -> Index:
        """Return an index with its draws or covariance, and warn of nothing. For internal use."""
        return self.answers.index(index_options(by, options))

    def computed_composition(
        self, by: str, category: str | Sequence[str], **options: object
    ) -> Composition:
        """Return a composition with its covariance, and warn of nothing. For internal use."""
        return self.answers.composition(composition_options(by, category, options))

    def computed_distribution(
        self,
        by: str,
        *,
        coordinates: tuple[str, str] | None = None,
        centre: bool = True,
        **options: object,
    ) -> Distribution:
        """Return the centre of gravity and the area occupied, with warnings. For internal use."""
        self.structure.require("positions")
        for name in options:
            check_choice("option", name, [*OPTION_NAMES, "coordinates"])
        distribution = self.answers.distribution(index_options(by, options), coordinates, centre)
        for finding in distribution.findings:
            warn(finding)
        return distribution

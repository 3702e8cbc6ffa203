"""A fit's methods that set it against the data."""

from collections.abc import Callable, Mapping
from functools import cached_property

import pandas as pd

from cpgbayes.analysis.checks import predictive, residuals
from cpgbayes.analysis.checks.classes import FITTED, Classes, column_classes
from cpgbayes.analysis.checks.envelope import envelope
from cpgbayes.analysis.checks.misfit import misfit
from cpgbayes.analysis.checks.rootogram import kinds_with_counts, rootogram
from cpgbayes.analysis.checks.terms import review_terms
from cpgbayes.analysis.fitted.indices import IndexMethods
from cpgbayes.analysis.indices import options as indices
from cpgbayes.analysis.indices.categories import category_columns
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.levels import evident_year, likely_year
from cpgbayes.analysis.indices.options import Weights
from cpgbayes.analysis.kinds import table_by_kind
from cpgbayes.analysis.power_scaling.review import review_priors
from cpgbayes.analysis.verdict.importance import importance_check
from cpgbayes.analysis.verdict.quantities import Quantities
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.kinds import positions_of
from cpgbayes.errors import InputError, check_choice, check_count
from cpgbayes.findings import Finding, Findings, held_findings, note
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL
from cpgbayes.streams import Stream
from cpgbayes.threads import single_blas_thread


class CheckMethods(IndexMethods):
    """Findings, residuals and predictive checks."""

    def check(self, *, grid: pd.DataFrame | None = None, weights: Weights = None) -> Findings:
        """Return what is doubtful about this fit, and what to try.

        The first call also makes a predictive check, on at most 20,000 records, and reports it if
        it clearly fails. It looks too at each smooth's ``k`` and each field's range and, in a fit
        with priors, for one that conflicts with the data or decides the yearly index. The answer
        does not depend on what was asked of the fit before.

        Parameters
        ----------
        grid, weights : optional
            Also compute the yearly index over these cells, and add its warnings; see `index`.

        Returns
        -------
        list
            Each finding has a ``code``, a ``severity`` (``"warning"`` or ``"note"``), a ``topic``,
            its names and numbers in ``details``, a ``message`` and ``advice``. Codes never change.

        Examples
        --------
        >>> findings = fit.check(grid=cells, weights="km2")
        >>> rest = [finding for finding in findings if finding.code != "basis-too-small"]
        """
        if grid is None and weights is None:
            of_index = []
            of_priors = self._prior_findings
        else:
            by = likely_year(self.structure, as_table(grid))
            categories = category_columns(self.structure, by, as_table(grid))
            index = self.computed_index(by, grid=grid, weights=weights, sum_over=categories or None)
            of_index = [finding for finding in index.findings if finding.is_warning]
            of_priors = self._review_priors(lambda: index)
        of_fit = [*self.result.findings, *self._term_findings]
        return Findings([*of_fit, *of_priors, *of_index, *self._misfit])

    def predictive_check(
        self,
        by: str | pd.Series | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        random_effects: str = "keep",
        level: float = LEVEL,
        only: object = None,
    ) -> pd.DataFrame:
        """Set statistics of the data against those of replicates.

        They are the share of zeros (of ones, where zeros are missing), the mean, the variance,
        the mean and standard deviation of the log of the positive values, the share above the
        data's 95% point, and the maximum. Presence and absence have only the share of zeros.

        Parameters
        ----------
        by : str or pandas.Series, optional
            Any column of the table, for each of whose levels to check; a measurement that the
            model leaves out is cut into tenths. Or ``"fitted"`` for tenths of the expected
            response, which shows the variance against the mean.
        n : int, default 500
            The number of replicates.
        seed : int, optional
            By default the fit's own.
        random_effects : {"keep", "new"}
            Draw each replicate's effects given the data, or afresh from their law.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.
        only : optional
            In a model of several kinds of record, the one to check. By default each is checked,
            and the table has the kind as its outer level.

        Returns
        -------
        pandas.DataFrame
            By statistic and level: ``observed``, the replicates' median (``expected``), ``lower``
            and ``upper``, a two-sided ``p_value``, and whether the data lie ``outside``.

        Examples
        --------
        >>> table = fit.predictive_check("region", n=100)
        >>> failed = table[table["outside"]]
        """

        def check(part: Structure) -> pd.DataFrame:
            return self._predictive_check(part, by, n, seed, random_effects, level)

        return table_by_kind(self.structure, check, only)

    def _predictive_check(
        self,
        part: Structure,
        by: str | pd.Series | None,
        n: int,
        seed: int | None,
        random_effects: str,
        level: float,
    ) -> pd.DataFrame:
        """Make the predictive check of some rows that have one family."""
        simulator = self.simulator.of(part)
        classes: Classes | None = None
        if isinstance(by, str) and by == FITTED and not self.specification.has_column(by):
            replicates, classes = simulator.replicates_by_mean(n, seed, random_effects)
            effects_are = "held at one draw given the data"
        else:
            replicates = simulator.replicates(n, simulator.generator(seed), random_effects)
            if by is not None:
                classes = column_classes(
                    part, self.specification.column(by).iloc[positions_of(part)]
                )
            effects_are = "drawn given the data"
        if random_effects == "new":
            effects_are = "drawn afresh"

        source = self.result.source_of_draws if self.result.has_draws else "at the estimates"
        if self.structure.terms and not self.result.is_prior:
            source += f", with random effects {effects_are}"
        return predictive.predictive_check(part, replicates, classes, level, source)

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

        Returns
        -------
        pandas.Series
            With the table's index.

        Examples
        --------
        >>> by_year = fit.residuals().groupby(tows["year"]).mean()
        """
        self.result.require_data("Residuals")
        if random_effects is None:
            random_effects = "drawn" if kind == "quantile" else "fitted"
        check_choice("value of `random_effects`", random_effects, ("drawn", "fitted"))
        structure = self.structure
        rng = self.simulator.generator(seed, Stream.RESIDUALS)
        state = self.simulator.one_state(seed) if random_effects == "drawn" else self.result.point
        inputs = fitted_inputs(structure, state)
        values = residuals.residuals(structure.family, structure.y, inputs, kind, rng)
        return pd.Series(values, structure.table.index, name=kind)

    def envelope(
        self,
        kind: str = "deviance",
        n: int = 100,
        seed: int | None = None,
        *,
        level: float = LEVEL,
        only: object = None,
    ) -> pd.DataFrame:
        """Set the sorted residuals against those of `n` responses simulated from the fit.

        Both are at one draw of the random effects given the data; see `residuals`.

        Parameters
        ----------
        kind : str, default "deviance"
            As in `residuals`.
        n : int, default 100
            The number of simulated responses.
        seed : int, optional
            By default the fit's own.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.
        only : optional
            In a model of several kinds of record, the one to check. By default each is checked,
            and the table has the kind as its outer level.

        Returns
        -------
        pandas.DataFrame
            By rank (at most 2,000 of them, tails included): ``observed``, the simulations'
            ``expected``, ``lower`` and ``upper``, and the ``normal`` quantile.

        Examples
        --------
        >>> table = fit.envelope(n=20)
        """
        self.result.require_data("Residuals")
        n = check_count("n", n, 20)
        state = self.simulator.one_state(seed)

        def of_part(part: Structure) -> pd.DataFrame:
            return envelope(part, state, kind, n, level, self.simulator.generator(seed))

        return table_by_kind(self.structure, of_part, only)

    def importance_check(
        self,
        n: int = 4000,
        seed: int | None = None,
        *,
        index: str | None = None,
        index_options: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """Find out cheaply whether a quick fit can stand in for the posterior.

        It gives the verdict of `compare_uncertainty` without NUTS, from draws around the Laplace
        approximation that are weighted by the exact posterior density.

        Parameters
        ----------
        n : int, default 4000
            The number of draws.
        seed : int, optional
            By default the fit's own.
        index : str, optional
            Add a row for each level of this index.
        index_options : dict, optional
            For `index`.

        Returns
        -------
        pandas.DataFrame
            By parameter and index value: the reweighted ``estimate`` and ``se``, and the
            ``shift``, ``sd_ratio``, ``agrees``, ``kind``, ``coverage``, ``verdict``,
            ``draws_needed`` and ``cause`` of `compare_uncertainty`. ``attrs`` holds its last three
            too, with ``pareto_k``, ``effective_draws``, and ``trusted``, which is True if the
            weights are reliable and every verdict is ``"agrees"``.

        Examples
        --------
        >>> trusted = fit.importance_check(index="year").attrs["trusted"]
        """
        self.result.require_data("This check")
        if self.result.has_draws:
            raise InputError("This check is for quick fits, and this fit is a posterior already.")
        n = check_count("n", n, 200)
        of_index = None if index is None else indices.index_options(index, index_options or {})
        rng = self.simulator.generator(seed)
        with single_blas_thread():
            return importance_check(self.answers, Quantities(index=of_index), n, rng)

    def rootogram(self, largest: int | None = None, *, only: object = None) -> pd.DataFrame:
        """Return how often each count was seen and is expected, over draws of the random effects.

        Parameters
        ----------
        largest : int, optional
            The last row, which pools that count and all above it. By default one more than the
            largest seen, but at most 60.
        only : optional
            In a model of several kinds of record, the one to check. By default each kind of
            count is, and the table has the kind as its outer level.

        Returns
        -------
        pandas.DataFrame
            By ``count``: ``observed``, ``expected``, and the ``sd`` of a replicate's frequency.

        Examples
        --------
        >>> sets = cpg.datasets.logbook().head(2000)
        >>> table = cpg.glmm("count ~ 1", sets, "negbinomial").fit("mle").rootogram(10)
        """
        self.result.require_data("A rootogram")

        def of_part(part: Structure) -> pd.DataFrame:
            return rootogram(part, self.answers.drawn, largest, self.simulator.generator())

        # Without any kind of count, the first kind's refusal says why there is no rootogram.
        among = kinds_with_counts(self.structure) if only is None else None
        return table_by_kind(self.structure, of_part, only, among or None)

    @cached_property
    def _term_findings(self) -> list[Finding]:
        """What the random terms doubt of themselves, such as a smooth's ``k``."""
        if not (self.result.is_usable and self.structure.can_predict):
            return []
        rng = self.simulator.generator(stream=Stream.TERM_REVIEW)
        with single_blas_thread():
            return review_terms(self.structure, self.result, rng)

    @cached_property
    def _prior_findings(self) -> list[Finding]:
        """What is doubtful in the priors, judged by the index that takes no options."""
        return self._review_priors(self._plain_index)

    def _review_priors(self, get_index: Callable[[], Index | None]) -> list[Finding]:
        result = self.result
        if not (result.uses_priors and result.is_usable) or result.is_prior:
            return []
        with single_blas_thread():
            return review_priors(self.structure, self.answers.drawn, get_index)

    def _plain_index(self) -> Index | None:
        """Return the index by year, or by stratum for one survey, if the model has one."""
        by = self.structure.stratum_column or evident_year(self.structure)
        try:
            with held_findings():
                return None if by is None else self.computed_index(by)
        except InputError:  # it needs options, such as a grid
            return None

    @cached_property
    def _misfit(self) -> list[Finding]:
        """What a quick predictive check finds."""
        if not (self.result.is_usable and self.structure.can_predict):
            return []
        rng = self.simulator.generator(stream=Stream.MISFIT)
        try:
            with single_blas_thread():
                return misfit(self.structure, self.answers.drawn, rng)
        except (ValueError, ArithmeticError) as error:
            message = f"The predictive check could not be made: {str(error).rstrip('.')}."
            return [note("misfit-unchecked", message)]

"""The public `Fit`: the same questions, whichever model and method made it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks import predictive, residuals
from cpgbayes.analysis.checks.classes import FITTED, Classes, column_classes, tenths
from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.checks.envelope import envelope
from cpgbayes.analysis.checks.importance import importance_check
from cpgbayes.analysis.checks.misfit import misfit
from cpgbayes.analysis.checks.rootogram import rootogram
from cpgbayes.analysis.checks.terms import review_terms
from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.estimates import effects
from cpgbayes.analysis.estimates.corrected_slopes import corrected_slopes
from cpgbayes.analysis.estimates.dispersion import dispersion
from cpgbayes.analysis.estimates.freedom import smooth_freedom, with_freedom
from cpgbayes.analysis.estimates.profiles import FittedProfile
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.indices.standardise import Indices, checked_options
from cpgbayes.analysis.prediction import draws, predict, simulate
from cpgbayes.analysis.records import nominal, record_rows
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, check_choice, check_count, check_seed
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL, Finding, Result
from cpgbayes.threads import single_blas_thread

if TYPE_CHECKING:
    import xarray as xr

    from cpgbayes.model import Model

METHOD_NAMES = {
    "mle": "Maximum likelihood",
    "map": "Posterior mode (Laplace)",
    "nuts": "Posterior (NUTS)",
    "pql": "Penalised quasi-likelihood",
    "mcem": "Monte Carlo EM",
}


class Findings(list[Finding]):
    """What `Fit.check` found: a list that is empty when nothing is doubtful, and prints well."""

    def __repr__(self) -> str:
        lines = (f"{finding.severity.capitalize()}: {finding}" for finding in self)
        return "\n".join(lines) or "Nothing doubtful was found."


class Fit:
    """A fitted model; make one with `Model.fit` or `load`.

    Attributes
    ----------
    model : Model
    """

    def __init__(self, model: "Model", result: Result) -> None:
        self.model = model
        self.structure = model.structure
        self.result = result

    @property
    def method(self) -> str:
        """The method, as given to `Model.fit`."""
        return self.result.method

    @property
    def label(self) -> str:
        """The method in words."""
        return (
            "REML"
            if self.method == "mle" and self.result.info.get("reml")
            else METHOD_NAMES[self.method]
        )

    @property
    def seed(self) -> int:
        """The seed that repeats this fit."""
        return self.result.info["seed"]

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the sampler passed its diagnostics."""
        return self.result.converged

    @property
    def loglik(self) -> float | None:
        """The log-likelihood, random effects integrated out; None for NUTS and PQL."""
        return self.result.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, counting every free parameter; None where `loglik` is."""
        return None if self.loglik is None else 2 * len(self.structure.free) - 2 * self.loglik

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws for ArviZ; for a quick method, 4,000 from its approximation.

        ``posterior_predictive`` and, for NUTS, ``log_likelihood`` are computed as they are read.
        """
        from cpgbayes.bridge.idata import inference_data

        return inference_data(self.structure, self.result)

    def summary(self) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` (95%) for each free parameter.

        NUTS gives the posterior mean and standard deviation, and adds ``ess_bulk`` and ``r_hat``.
        With smooths, ``edf`` holds their effective degrees of freedom, as does ``attrs["edf"]``.
        """
        summary = self.result.summary.copy()
        return with_freedom(self.structure, summary, self._freedom) if self._freedom else summary

    def check(self) -> Findings:
        """Return what is doubtful about this fit, and what to try.

        The first call also makes a predictive check, on at most 20,000 records, and reports it if
        it clearly fails. It looks too at each smooth's ``k`` and each field's range.

        Returns
        -------
        list
            Each item has a ``severity`` (``"warning"`` or ``"note"``), a ``topic``, a ``message``
            and ``advice``.
        """
        return Findings([*self.result.findings, *self._reviews, *self._misfit])

    def random_effects(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level.

        A quick fit's standard errors include the uncertainty of the parameters.
        """
        return effects.random_effects(self.structure, self.result, level)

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
            ``"positive_mean"`` and ``"untruncated_mean"``.
        random_effects : bool, default True
            If False, every random effect is at its population value and needs no column.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, with the table's index.
        """
        return predict.predict(
            self.structure, self.result, as_table(data), kind, random_effects, level
        )

    def simulate(
        self,
        n: int = 1,
        seed: int | None = None,
        *,
        data: pd.DataFrame | None = None,
        random_effects: str = "keep",
    ) -> np.ndarray:
        """Draw replicate responses: at the estimates, or for NUTS from the posterior predictive.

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
        structure, rng = self.structure, np.random.default_rng(check_seed(seed))
        rows = structure.rows(
            as_table(data), fresh=predictive.fresh_terms(structure, random_effects)
        )
        return simulate.simulate(structure, rows, self._states(check_count("n", n), rng), rng)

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
        source = "from the posterior" if self.method == "nuts" else "at the estimates"
        drawn = "drawn given the data"
        classes: Classes | None
        if isinstance(by, str) and by == FITTED and not self.model._has_column(by):
            simulated, classes = self._replicates_by_mean(n, seed, random_effects)
            drawn = "held at one draw given the data"
        else:
            simulated = self._replicates(n, self._generator(seed), random_effects)
            classes = None if by is None else column_classes(self.structure, self.model._column(by))
        if self.structure.terms:
            source += (
                f", with random effects {'drawn afresh' if random_effects == 'new' else drawn}"
            )
        return predictive.predictive_check(self.structure, simulated, classes, level, source)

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
        if random_effects is None:
            random_effects = "drawn" if kind == "quantile" else "fitted"
        check_choice("value of `random_effects`", random_effects, ("drawn", "fitted"))
        structure, rng = self.structure, self._generator(seed, stream=2)
        state = self._one_state(seed) if random_effects == "drawn" else self.result.point
        inputs = fitted_inputs(structure, state)
        values = residuals.residuals(structure.family, structure.y, inputs, kind, rng)
        return pd.Series(values, structure.table.index, name=kind)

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
        n, rng = check_count("n", n, 20), self._generator(seed)
        return envelope(self.structure, self._one_state(seed), kind, n, level, rng)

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
        with single_blas_thread():
            return self._profile(name).table(values)

    def profile_interval(self, name: str, level: float = LEVEL) -> tuple[float, float]:
        """Return the values of a parameter that a likelihood ratio test accepts."""
        with single_blas_thread():
            return self._profile(name).interval(level)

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
        if self.method == "nuts":
            raise InputError("This check is for quick fits; a NUTS fit is the posterior itself.")
        n, rng = check_count("n", n, 200), self._generator(seed)
        with single_blas_thread():
            density = self.model._density(self.seed)
            return importance_check(self.structure, density, self.result.summary, n, rng)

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
        return rootogram(self.structure, self._drawn, largest, self._generator(None))

    def corrected_slopes(self, at: float | None = None) -> pd.DataFrame:
        """Carry the slopes of a fit with ``link="excess"`` to the log of the untruncated mean.

        Each is multiplied by the correction factor of Kehler & Myers; for NUTS, draw by draw.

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
        weights: str | None = None,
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
            number at its mean.
        average : {"subject", "population"}
            The other random effects are zero (a typical vessel), or averaged over.
        stratum : str, optional
            A column of the model or the grid for each of whose levels to give a series, or the
            column to which `areas` belong.
        areas : dict or pandas.Series, optional
            By stratum. The index is then the sum of area times the stratum's value.
        grid : pandas.DataFrame, optional
            Cells to sum over, at every level of `by` or, if it has that column, at their own.
        weights : str, optional
            The column of `grid` that holds each cell's area.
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
            lists the rows that rest on no catch or on a few draws, and for NUTS
            ``attrs["median"]`` holds each row's median.
        """
        index = self._index(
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
        )
        return index.warned().table(level)

    def index_covariance(self, by: str, *, log: bool = True, **options: Any) -> pd.DataFrame:
        """Return the covariance between the levels of an index, by default of its logarithm.

        `options` are those of `index`. An index relative to its geometric mean has a singular
        covariance, so give an assessment the absolute one.
        """
        return self._index(by, **checked_options(options)).warned().covariance(log)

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
        return Influence(self.structure, self.result, by).table()

    def nominal(self, by: str) -> pd.DataFrame:
        """Return ``records``, ``zero_share``, ``catch``, ``effort`` and raw ``rate`` by level."""
        return nominal(self.model._structure_with(by), by)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its model and the rows in use, to one netCDF file; see `load`."""
        from cpgbayes.storage.netcdf import save

        save(self, path)

    def report(
        self, path: str | os.PathLike[str], index: str | None = None, **options: Any
    ) -> None:
        """Write an HTML report of this fit alone; see `cpgbayes.report`."""
        from cpgbayes.reporting.page import report

        report(self, path, index, **options)

    @property
    def _drawn(self) -> Result:
        """The result from which to draw states that carry the fit's uncertainty."""
        return self.result

    @cached_property
    def _freedom(self) -> dict[str, float]:
        with single_blas_thread():
            return smooth_freedom(self.structure, self.result.point)

    @cached_property
    def _reviews(self) -> list[Finding]:
        if not self.converged and self.method != "nuts":
            return []
        with single_blas_thread():
            return review_terms(self.structure, self.result, self._generator(None, stream=10))

    @cached_property
    def _misfit(self) -> list[Finding]:
        if not self.converged and self.method != "nuts":
            return []
        try:
            with single_blas_thread():
                return misfit(self.structure, self._drawn, self._generator(None, stream=9))
        except (ValueError, ArithmeticError) as error:
            message = f"The predictive check could not be made: {str(error).rstrip('.')}."
            return [Finding("note", "predictive", message, "")]

    def _one_state(self, seed: int | None) -> np.ndarray:
        """Return the estimates or, with random terms, one joint draw given the data."""
        if not self.structure.terms:
            return self.result.point
        return drawn_states(self.structure, self._drawn, 1, self._generator(seed, stream=8))[0]

    def _mean_at(self, state: np.ndarray, random_effects: str = "keep") -> np.ndarray:
        """Return each row's expected response at one state; new effects are typical ones."""
        structure = self.structure
        rows = structure.rows(fresh=predictive.fresh_terms(structure, random_effects))
        with np.errstate(all="ignore"):
            mean = structure.family.mean([x[0] for x in structure.inputs(rows, state[None])])
        return np.broadcast_to(mean, structure.y.shape)

    def _generator(self, seed: int | None, stream: int = 4) -> np.random.Generator:
        return draws.generator(self.result, None if seed is None else check_seed(seed), stream)

    def _states(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return states to simulate from: posterior draws, or the estimates over and over."""
        if self.method == "nuts":
            return draws.some_states(self.structure, self.result, n, rng)
        return np.broadcast_to(self.result.point, (n, self.structure.size))

    def _replicates(
        self,
        n: int,
        rng: np.random.Generator,
        random_effects: str = "keep",
        held: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Return batches of replicates, each at its own drawn state unless one is `held`."""
        structure = self.structure
        fresh = predictive.fresh_terms(structure, random_effects)

        def states(chosen: np.ndarray) -> np.ndarray:
            if held is not None:
                return np.broadcast_to(held, (len(chosen), structure.size))
            if fresh:
                return self._states(len(chosen), rng)
            return drawn_states(structure, self._drawn, len(chosen), rng)

        rows = structure.rows(fresh=fresh)[record_rows(structure)]
        return predictive.replicates(structure, rows, states, check_count("n", n, 20), rng)

    def _replicates_by_mean(
        self, n: int, seed: int | None, random_effects: str
    ) -> tuple[Iterator[np.ndarray], Classes]:
        """Return replicates, and tenths of a mean that tells no more of the data than of them.

        Rows sorted by their fitted effects are sorted partly by their own errors.
        """
        keeps = random_effects == "keep" and self.structure.terms
        held = self._one_state(seed) if keeps else None
        mean = self._mean_at(self.result.point if held is None else held, random_effects)
        return self._replicates(n, self._generator(seed), random_effects, held), tenths(
            mean, FITTED
        )

    def _profile(self, name: str) -> FittedProfile:
        marginal = self.model._marginal(self.result.info.get("reml", False))
        return FittedProfile(marginal, self.result, name)

    def _index(self, by: str, **options: Any) -> Index:
        return self._indices.get(by, **options)

    @cached_property
    def _indices(self) -> Indices:
        return Indices(self.structure, self.result)

    def __repr__(self) -> str:
        facts = model_facts(self.structure, self.model.recipe.arguments)
        facts["Method"] = self.label + ("" if self.converged else ", NOT CONVERGED")
        if self.loglik is not None:
            facts["Log-likelihood"] = f"{self.loglik:.3f} (AIC {self.aic:.2f})"
        lines = [f"{heading}: {text}" for heading, text in facts.items()]
        table = self.summary().to_string(float_format="{:.4g}".format, index_names=False, na_rep="")
        return "\n".join([*lines, "", table, "", repr(self.check())])

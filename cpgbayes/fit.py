"""The public `Fit`: the same questions, whichever model and method made it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks import predictive, residuals
from cpgbayes.analysis.checks.envelope import envelope
from cpgbayes.analysis.checks.importance import importance_check
from cpgbayes.analysis.checks.rootogram import rootogram
from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.estimates import effects
from cpgbayes.analysis.estimates.corrected_slopes import corrected_slopes
from cpgbayes.analysis.estimates.dispersion import dispersion
from cpgbayes.analysis.estimates.profiles import FittedProfile
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.indices.standardise import Indices, checked_options
from cpgbayes.analysis.prediction import draws, predict, simulate
from cpgbayes.analysis.records import nominal
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, check_count, check_seed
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
        """
        return self.result.summary.copy()

    def check(self) -> Findings:
        """Return what is doubtful about this fit, and what to try.

        Returns
        -------
        list
            Each item has a ``severity`` (``"warning"`` or ``"note"``), a ``topic``, a ``message``
            and ``advice``.
        """
        return Findings(self.result.findings)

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
        return predict.predict(self.structure, self.result, data, kind, random_effects, level)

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
        rows = structure.rows(data, fresh=predictive.fresh_terms(structure, random_effects))
        return simulate.simulate(structure, rows, self._states(check_count("n", n), rng), rng)

    def predictive_check(
        self,
        by: str | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        random_effects: str = "keep",
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Set statistics of the data against those of replicates, drawn as `simulate` does.

        They are the share of zeros (of ones, where zeros are missing), the mean, the variance,
        the mean and standard deviation of the log of the positive values, the share above the
        data's 95% point, and the maximum.

        Parameters
        ----------
        by : str, optional
            A column for each of whose levels to check, or ``"fitted"`` for tenths of the fitted
            mean, which shows the variance against the mean.
        n : int
        seed : int, optional
            By default the fit's own.
        random_effects : {"keep", "new"}
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            By statistic and level: ``observed``, the replicates' median (``expected``), ``lower``
            and ``upper``, a two-sided ``p_value``, and whether the data lie ``outside``.
        """
        simulated = self._replicates(n, self._generator(seed), random_effects)
        source = "from the posterior" if self.method == "nuts" else "at the estimates"
        if self.structure.terms:
            source += f", with {'new' if random_effects == 'new' else 'the fitted'} random effects"
        return predictive.predictive_check(self.structure, simulated, by, self._mean, level, source)

    def residuals(self, kind: str = "quantile", seed: int | None = None) -> pd.Series:
        """Return residuals at the estimates, given the fitted random effects.

        Parameters
        ----------
        kind : {"quantile", "pearson", "deviance", "response"}
            Randomised quantile residuals are standard normal under the model. Pearson and
            deviance residuals are scaled by the dispersion, so their variance is near one.
        seed : int, optional
            For the randomisation; by default the fit's own.
        """
        structure = self.structure
        rng = self._generator(seed, stream=2)
        inputs = fitted_inputs(structure, self.result.point)
        values = residuals.residuals(structure.family, structure.y, inputs, kind, rng)
        return pd.Series(values, structure.table.index, name=kind)

    def envelope(
        self, kind: str = "deviance", n: int = 100, seed: int | None = None, *, level: float = LEVEL
    ) -> pd.DataFrame:
        """Set the sorted residuals against those of `n` responses simulated at the estimates.

        Returns
        -------
        pandas.DataFrame
            By rank (at most 2,000 of them, tails included): ``observed``, the simulations'
            ``expected``, ``lower`` and ``upper``, and the ``normal`` quantile.
        """
        n, rng = check_count("n", n, 20), self._generator(seed)
        return envelope(self.structure, self.result.point, kind, n, level, rng)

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
        """Return how often each count was seen and is expected, given the fitted random effects.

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
        return rootogram(self.structure, self.result, largest)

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
        bias_correct: bool = True,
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
        bias_correct : bool, default True
            In a quick fit, allow for the index being nonlinear in its random effects.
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
        return nominal(self.structure, by)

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
    def _mean(self) -> np.ndarray:
        """Each row's expected response at the estimates."""
        inputs = fitted_inputs(self.structure, self.result.point)
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.structure.family.mean(inputs), self.structure.y.shape)

    def _generator(self, seed: int | None, stream: int = 4) -> np.random.Generator:
        return draws.generator(self.result, None if seed is None else check_seed(seed), stream)

    def _states(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return states to simulate from: posterior draws, or the estimates over and over."""
        if self.method == "nuts":
            return draws.some_states(self.structure, self.result, n, rng)
        return np.broadcast_to(self.result.point, (n, self.structure.size))

    def _replicates(
        self, n: int, rng: np.random.Generator, random_effects: str = "keep"
    ) -> Iterator[np.ndarray]:
        drawn = self._states(check_count("n", n, 20), rng)
        return predictive.replicates(self.structure, drawn, random_effects, rng)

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
        table = self.result.summary.to_string(float_format="{:.4g}".format, index_names=False)
        return "\n".join([*lines, "", table, "", repr(self.check())])

"""A fitted model as the layers below `Fit` know it. `Fit` documents the arguments."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeGuard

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
from cpgbayes.analysis.estimates import effects
from cpgbayes.analysis.estimates.freedom import smooth_freedom, with_freedom
from cpgbayes.analysis.estimates.profiles import FittedProfile
from cpgbayes.analysis.indices.distribution import OPTION_NAMES, Distribution, compute_distribution
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.influence import Influence
from cpgbayes.analysis.indices.levels import likely_year
from cpgbayes.analysis.indices.options import Weights, index_options
from cpgbayes.analysis.indices.standardise import Indices, contents_key
from cpgbayes.analysis.prediction import draws, predict, simulate
from cpgbayes.analysis.records import nominal, record_rows
from cpgbayes.analysis.specification import Specification
from cpgbayes.analysis.strata import tables as strata_tables
from cpgbayes.analysis.strata.effects import StratumEffects
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.description.leaks import has_strata
from cpgbayes.errors import InputError, check_choice, check_count, check_seed
from cpgbayes.findings import Finding, Findings, warn
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.leaks.survey import survey_of
from cpgbayes.inference.methods import METHOD_NAMES, marginal_likelihood, posterior_density
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.threads import single_blas_thread


class Fitted:
    """A specification and a result, with what has been worked out from them so far."""

    def __init__(self, model: Specification, result: Result) -> None:
        self.model, self.structure, self.result = model, model.structure, result
        self._distribution: tuple[Any, Distribution] | None = None

    def __fitted__(self) -> "Fitted":
        return self

    def __specification__(self) -> Specification:
        return self.model

    @property
    def method(self) -> str:
        """The method's name."""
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
        """The log-likelihood, random effects integrated out; None for a posterior and PQL."""
        return self.result.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, counting every free parameter; None where `loglik` is."""
        return None if self.loglik is None else 2 * len(self.structure.free) - 2 * self.loglik

    def summary(self) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` (95%) for each free parameter."""
        summary = self.result.summary.copy()
        return with_freedom(self.structure, summary, self._freedom) if self._freedom else summary

    def check(self, grid: pd.DataFrame | None = None, weights: Weights = None) -> Findings:
        """Return what is doubtful about this fit, and about its index over any grid."""
        of_index = []
        if grid is not None or weights is not None:
            by = likely_year(self.structure, as_table(grid))
            index = self.computed_index(by, grid=grid, weights=weights)
            of_index = [finding for finding in index.findings if finding.severity == "warning"]
        return Findings([*self.result.findings, *self._reviews, *of_index, *self._misfit])

    def random_effects(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level."""
        if self.strata is not None:
            return strata_tables.effects_table(self.strata, level)
        return effects.random_effects(self.structure, self.result, level)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        kind: str = "mean",
        *,
        random_effects: bool = True,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Predict the expected response, offset included, or another quantity."""
        self._warn_of_extra()
        if self.strata is not None:
            return strata_tables.predictions(
                self.strata, as_table(data), kind, random_effects, level
            )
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
        """Draw replicate responses: at the estimates, or from the posterior predictive."""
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
        """Set statistics of the data against those of replicates."""
        source = "from the posterior" if self.result.has_draws else "at the estimates"
        drawn = "drawn given the data"
        classes: Classes | None
        if isinstance(by, str) and by == FITTED and not self.model.has_column(by):
            simulated, classes = self.replicates_by_mean(n, seed, random_effects)
            drawn = "held at one draw given the data"
        else:
            simulated = self.replicates(n, self.generator(seed), random_effects)
            classes = None if by is None else column_classes(self.structure, self.model.column(by))
        if self.structure.terms:
            source += (
                f", with random effects {'drawn afresh' if random_effects == 'new' else drawn}"
            )
        return predictive.predictive_check(self.structure, simulated, classes, level, source)

    def residuals(
        self, kind: str = "quantile", seed: int | None = None, *, random_effects: str | None = None
    ) -> pd.Series:
        """Return a residual for each row."""
        if random_effects is None:
            random_effects = "drawn" if kind == "quantile" else "fitted"
        check_choice("value of `random_effects`", random_effects, ("drawn", "fitted"))
        structure, rng = self.structure, self.generator(seed, stream=2)
        state = self.one_state(seed) if random_effects == "drawn" else self.result.point
        inputs = fitted_inputs(structure, state)
        values = residuals.residuals(structure.family, structure.y, inputs, kind, rng)
        return pd.Series(values, structure.table.index, name=kind)

    def envelope(
        self, kind: str = "deviance", n: int = 100, seed: int | None = None, *, level: float = LEVEL
    ) -> pd.DataFrame:
        """Set the sorted residuals against those of `n` responses simulated from the fit."""
        n, rng = check_count("n", n, 20), self.generator(seed)
        return envelope(self.structure, self.one_state(seed), kind, n, level, rng)

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the ``loglik`` and ``deviance`` with one parameter held at each of `values`."""
        with single_blas_thread():
            return self._profile(name).table(values)

    def profile_interval(self, name: str, level: float = LEVEL) -> tuple[float, float]:
        """Return the values of a parameter that a likelihood ratio test accepts."""
        with single_blas_thread():
            return self._profile(name).interval(level)

    def importance_check(self, n: int = 4000, seed: int | None = None) -> pd.DataFrame:
        """Find out cheaply whether a quick fit can stand in for the posterior."""
        if self.result.has_draws:
            raise InputError("This check is for quick fits, and this fit is a posterior already.")
        n, rng = check_count("n", n, 200), self.generator(seed)
        with single_blas_thread():
            density = posterior_density(self.structure, self.seed)
            return importance_check(self.structure, density, self.result.summary, n, rng)

    def rootogram(self, largest: int | None = None) -> pd.DataFrame:
        """Return how often each count was seen and is expected."""
        return rootogram(self.structure, self.drawn, largest, self.generator(None))

    def influence(self, by: str) -> pd.DataFrame:
        """Return the factor by which each term moves the catch rate at each level of `by`."""
        return Influence(self.structure, self.result, by).table()

    def nominal(self, by: str) -> pd.DataFrame:
        """Return ``records``, ``zero_share``, ``catch``, ``effort`` and raw ``rate`` by level."""
        return nominal(self.model.structure_with(by), by)

    def index(self, by: str, *, level: float = LEVEL, **options: Any) -> pd.DataFrame:
        """Return an index as a table, and warn of what is doubtful about it."""
        self._warn_of_extra()
        return self.computed_index(by, **options).warned().table(level)

    def distribution(
        self,
        by: str,
        *,
        coordinates: tuple[str, str] | None = None,
        centre: bool = True,
        **options: Any,
    ) -> Distribution:
        """Return the centre of gravity and the area occupied, and warn of what is doubtful."""
        if self.strata is not None:
            raise InputError("RLOL and RDLOL have strata, and no positions. Use glmm or delta.")
        for name in options:
            check_choice("option", name, [*OPTION_NAMES, "coordinates"])
        asked = index_options(by, options)
        key = contents_key({**vars(asked), "coordinates": coordinates, "centre": centre})
        if self._distribution is None or self._distribution[0] != key:
            computed = compute_distribution(self.structure, self.result, asked, coordinates, centre)
            self._distribution = (key, computed)
        found = self._distribution[1]
        for finding in found.findings:
            warn(finding)
        return found

    @cached_property
    def strata(self) -> StratumEffects | None:
        """For RLOL and RDLOL, the strata's effects, drawn from their exact law.

        They are far from Gaussian in strata with few catches.
        """
        if not has_strata(self.structure):
            return None
        return StratumEffects(self.structure, self.result, survey_of(self.structure))

    @property
    def drawn(self) -> Result:
        """The result from which to draw states that carry the fit's uncertainty."""
        return self.result if self.strata is None else self.strata.drawn

    @cached_property
    def _freedom(self) -> dict[str, float]:
        with single_blas_thread():
            return smooth_freedom(self.structure, self.result.point)

    @cached_property
    def _reviews(self) -> list[Finding]:
        if not self.result.is_usable:
            return []
        with single_blas_thread():
            return review_terms(self.structure, self.result, self.generator(None, stream=10))

    @cached_property
    def _misfit(self) -> list[Finding]:
        if not self.result.is_usable:
            return []
        try:
            with single_blas_thread():
                return misfit(self.structure, self.drawn, self.generator(None, stream=9))
        except (ValueError, ArithmeticError) as error:
            message = f"The predictive check could not be made: {str(error).rstrip('.')}."
            return [Finding("note", "predictive", message, "")]

    def one_state(self, seed: int | None) -> np.ndarray:
        """Return the estimates or, with random terms, one joint draw given the data."""
        if not self.structure.terms:
            return self.result.point
        return drawn_states(self.structure, self.drawn, 1, self.generator(seed, stream=8))[0]

    def mean_at(self, state: np.ndarray, random_effects: str = "keep") -> np.ndarray:
        """Return each row's expected response at one state; new effects are typical ones."""
        structure = self.structure
        rows = structure.rows(fresh=predictive.fresh_terms(structure, random_effects))
        with np.errstate(all="ignore"):
            mean = structure.family.mean([x[0] for x in structure.inputs(rows, state[None])])
        return np.broadcast_to(mean, structure.y.shape)

    def generator(self, seed: int | None, stream: int = 4) -> np.random.Generator:
        """Return one stream of random numbers from `seed`, or else from the fit's own."""
        return draws.generator(self.result, None if seed is None else check_seed(seed), stream)

    def _states(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return states to simulate from: posterior draws, or the estimates over and over."""
        if self.result.has_draws:
            return draws.some_states(self.structure, self.result, n, rng)
        return np.broadcast_to(self.result.point, (n, self.structure.size))

    def replicates(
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
            return drawn_states(structure, self.drawn, len(chosen), rng)

        rows = structure.rows(fresh=fresh)[record_rows(structure)]
        return predictive.replicates(structure, rows, states, check_count("n", n, 20), rng)

    def replicates_by_mean(
        self, n: int, seed: int | None, random_effects: str
    ) -> tuple[Iterator[np.ndarray], Classes]:
        """Return replicates, and tenths of a mean that tells no more of the data than of them.

        Rows sorted by their fitted effects are sorted partly by their own errors.
        """
        keeps = random_effects == "keep" and self.structure.terms
        held = self.one_state(seed) if keeps else None
        mean = self.mean_at(self.result.point if held is None else held, random_effects)
        return self.replicates(n, self.generator(seed), random_effects, held), tenths(mean, FITTED)

    def _warn_of_extra(self) -> None:
        """Say again that a term added in PyMC is left out."""
        for finding in self.result.findings:
            if finding.topic == "extra":
                warn(finding)

    def _profile(self, name: str) -> FittedProfile:
        marginal = marginal_likelihood(self.structure, self.result.info.get("reml", False))
        return FittedProfile(marginal, self.result, name)

    def computed_index(self, by: str, **options: Any) -> Index:
        """Return an index with its draws or covariance, and warn of nothing."""
        asked = index_options(by, options)
        if self.strata is not None:
            return strata_tables.strata_index(self.strata, asked)
        return self._indices.get(asked)

    @cached_property
    def _indices(self) -> Indices:
        return Indices(self.structure, self.result)


class FitLike(Protocol):
    """What can supply a `Fitted`, as a `Fit` does."""

    def __fitted__(self) -> Fitted: ...


def is_fit(source: object) -> TypeGuard[FitLike]:
    """Say whether something is a fit."""
    return hasattr(type(source), "__fitted__")


def as_fitted(fit: object) -> Fitted:
    """Return what a fit supplies, and refuse anything else."""
    if not is_fit(fit):
        raise InputError(f"This takes one fit, from Model.fit, not {type(fit).__name__}.")
    return fit.__fitted__()

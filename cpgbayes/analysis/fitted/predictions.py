"""A fit's methods that predict and simulate rows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks import predictive
from cpgbayes.analysis.curves.covariates import covariate_table
from cpgbayes.analysis.curves.terms import find_term, refuse_options, term_table
from cpgbayes.analysis.fitted.core import FittedCore
from cpgbayes.analysis.prediction.row_draws import predict_draws
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.errors import check_count, check_seed
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL

if TYPE_CHECKING:
    import xarray as xr


class PredictionMethods(FittedCore):
    """Expected values and new responses."""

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
            ``"positive_mean"`` and ``"untruncated_mean"``. A binomial's mean is its expected
            successes, and ``"probability"`` is the chance in one trial. With several kinds of
            record, ``"rate"`` is the exponential of the predictor.
            RLOL and RDLOL add ``"clumps"`` and
            ``"clump_size"``, and give NaN for a mean or error that does not exist; see `strata`.
        random_effects : bool, default True
            If False, every random effect is at its population value and needs no column.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, with the table's index.

        Examples
        --------
        >>> expected = fit.predict()
        >>> chance_of_nothing = fit.predict(tows.head(), "zero_probability")
        """
        return self.answers.predict(as_table(data), kind, random_effects, level)

    def predict_draws(
        self,
        data: pd.DataFrame | None = None,
        kind: str = "mean",
        *,
        random_effects: bool = True,
        draws: int | None = None,
    ) -> "xr.DataArray":
        """Return the draws behind `predict`, or new observations.

        A quick fit gives 4,000 draws from its Gaussian. A new level of a random term has its
        effect drawn, so the mean of its draws can exceed the population value that `predict` gives.

        Parameters
        ----------
        data, random_effects
            As in `predict`.
        kind : str, default "mean"
            As in `predict`; or ``"response"`` for a new observation at each draw.
        draws : int, optional
            Keep only so many of each chain, evenly spaced, to save memory.

        Returns
        -------
        xarray.DataArray
            By ``chain``, ``draw`` and ``row``. Rows have the table's labels, if those are unique.

        Examples
        --------
        The chance that each of five tows would catch over 50 kg:

        >>> catches = fit.predict_draws(tows.head(), "response")
        >>> chance = (catches > 50).mean(["chain", "draw"])
        """
        drawn = self.answers.drawn
        return predict_draws(self.structure, drawn, as_table(data), kind, random_effects, draws)

    def effect(
        self,
        variable: str,
        kind: str = "mean",
        at: Mapping[str, object] | None = None,
        *,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Return the prediction as one covariate varies, or one term: what `plots.effect` draws.

        Unless set in `at`, other numbers (effort too) are at their means, factors at their most
        common levels, and random effects at zero. A column that is another one shifted, rescaled,
        squared or cubed keeps in step with it. A slope that changes over time, as in
        ``ar1(year, by=x)``, gives `x` a curve for each year, or for the one in `at`.

        Parameters
        ----------
        variable : str
            A covariate. Or name a smooth of one column or a time series, such as ``"s(depth)"``,
            for the term alone, on the scale of its linear predictor.
        kind : str, default "mean"
            What to predict, as in `predict`. Not for a term alone.
        at : dict, optional
            Values at which to hold other columns. Not for a term alone.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by the covariate's levels or by values
            across its range. With a curve for each level of a factor, by that level first.

        Examples
        --------
        >>> catch_by_depth = fit.effect("depth", at={"swept_km2": 1.0})
        >>> smooth = fit.effect("s(depth)", level=0.8)
        """
        name = find_term(self.structure, variable)
        if name is not None:
            refuse_options(name, kind, at)
            return self._with_source(term_table(self.structure, self.result, name, level))
        return self._with_source(covariate_table(self.answers, variable, at or {}, kind, level))

    def _with_source(self, table: pd.DataFrame) -> pd.DataFrame:
        """Say under a table of `fit("prior")` that it has not seen the data."""
        if self.result.is_prior:
            table.attrs["description"] += " It is drawn from the priors alone."
        return table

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
        n : int, default 1
            The number of replicates.
        seed : int, optional
            By default a fresh one.
        data : pandas.DataFrame, optional
            By default the fitted rows.
        random_effects : {"keep", "new"}
            Use the fitted effects, or draw new ones for each replicate.

        Returns
        -------
        numpy.ndarray
            Shaped (n, rows).

        Examples
        --------
        >>> fit.simulate(3, seed=1).shape
        (3, 300)
        """
        rng = np.random.default_rng(check_seed(seed))
        fresh = predictive.fresh_terms(self.structure, random_effects)
        rows = self.structure.rows(as_table(data), fresh=fresh)
        states = self.simulator.states(check_count("n", n), rng)
        return simulate(self.structure, rows, states, rng)

"""A fit's methods that predict and simulate rows."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks import predictive
from cpgbayes.analysis.fitted.core import FittedCore
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.errors import check_count, check_seed
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import LEVEL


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
            ``"positive_mean"`` and ``"untruncated_mean"``. RLOL and RDLOL add ``"clumps"`` and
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
        self._warn_of_extra()
        return self.answers.predict(as_table(data), kind, random_effects, level)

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

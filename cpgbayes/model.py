"""The public `Model`: a description of the data, waiting to be fitted."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import describe_model, prior_table
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.specification import Specification
from cpgbayes.description.leaks import has_strata
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import InputError, check_count, check_seed
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import run_method
from cpgbayes.inference.result import LEVEL
from cpgbayes.priors import Prior

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """A model and its data; make one with `glmm`, `pgm`, `delta`, `rlol` or `rdlol`.

    Printing it shows the formulas, the data's size and every prior.
    """

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self.structure, self.recipe = specification.structure, specification.recipe

    def __specification__(self) -> Specification:
        return self._specification

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns in use."""
        return self.structure.table.copy()

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each free parameter, in the form that ``priors=`` takes."""
        return prior_table(self.structure)

    def fit(self, method: str = "nuts", seed: int | None = None, **options: Any) -> "Fit[Model]":
        """Fit the model.

        Parameters
        ----------
        method : {"nuts", "mle", "map", "pql", "mcem"}
            ``"mle"`` maximises the likelihood with the random effects integrated out, ``"map"``
            does so with the priors, and ``"nuts"`` samples the full posterior. ``"pql"`` is for
            Tweedie models and ``"mcem"`` for RLOL and RDLOL.
        seed : int, optional
            Makes the fit, and whatever is drawn from it, repeatable.
        **options
            For ``"mle"``: ``reml``. For ``"nuts"``: ``draws``, ``tune``, ``chains``, ``cores``,
            ``target_accept`` and ``progressbar``.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            For each grave finding of `Fit.check`, apart from its predictive check, which is made
            only when asked for.
        """
        return Fit(self, run_method(self.structure, method, seed, **options))

    def update(self, data: pd.DataFrame | None = None, **arguments: Any) -> "Model":
        """Return the model with another table, or with some of its factory's arguments changed.

        Without `data` it keeps the rows in use, and may read any column of the first table. A
        loaded fit has only the columns that it used.

        Examples
        --------
        >>> model.update(fixed={"p": 1.3})  # doctest: +SKIP
        """
        return Model(self._specification.update(data, **arguments))

    def with_response(self, y: np.ndarray | pd.Series) -> "Model":
        """Return the same model, priors included, for other responses such as simulated ones.

        A Series is matched to the rows by label, and an array by position. A model with `count`
        takes an array of two columns, weight and count; given weights alone, it has no counts.
        """
        return Model(self._specification.with_response(y))

    def simulate(self, n: int = 1, seed: int | None = None) -> np.ndarray:
        """Draw responses from the prior predictive distribution, shaped (n, rows)."""
        rng = np.random.default_rng(check_seed(seed))
        states = draw_prior(self.structure, check_count("n", n), rng)
        return simulate(self.structure, self.structure.training, states, rng)

    def predictive_check(
        self,
        by: str | pd.Series | None = None,
        n: int = 500,
        seed: int | None = None,
        *,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Set the data against replicates from the priors; see `Fit.predictive_check`."""
        return self._specification.predictive_check(by, n, seed, level=level)

    def to_pymc(self, *, centered: bool = False) -> "pm.Model":
        """Return an ordinary PyMC model with the same posterior, to read or extend.

        Parameters
        ----------
        centered : bool, default False
            Sample the random effects themselves, not their standardised values. Those of RLOL
            and RDLOL, ``mu`` and ``rho`` or ``p`` by stratum, are always centered.
        """
        if has_strata(self.structure):
            from cpgbayes.bridge.leaks import leaks_pymc_model

            return leaks_pymc_model(self.structure)
        from cpgbayes.bridge.pymc_model import build_pymc_model

        return build_pymc_model(self.structure, centered)

    def __repr__(self) -> str:
        return describe_model(self.structure, self.recipe.arguments)


def as_model(source: Model | Fit) -> Model:
    """Return the model, or the model of a fit."""
    if not isinstance(source, Model | Fit):
        raise InputError(f"Expected a model or a fit, not {type(source).__name__}.")
    return source.model if isinstance(source, Fit) else source

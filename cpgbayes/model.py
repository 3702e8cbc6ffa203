"""The public `Model`: a description of the data, waiting to be fitted."""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import describe_model, prior_table
from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.analysis.specification import Specification
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import InputError, check_count, check_seed
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import run_method
from cpgbayes.inference.result import LEVEL
from cpgbayes.priors import Prior

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from cpgbayes.bridge.pymc_extra import Extra


class Model:
    """A model and its data; make one with `glmm`, `pgm`, `delta`, `rlol` or `rdlol`.

    Printing it shows the formulas, the data's size and every prior.

    Examples
    --------
    The examples of the methods share this simulated survey and its model.

    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=300, years=4)
    >>> model = cpg.glmm("catch_kg ~ C(year) + (1|region) + offset(log(swept_km2))", tows)
    """

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self.structure = specification.structure
        self.recipe = specification.recipe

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

    def fit(self, method: str = "nuts", seed: int | None = None, **options: object) -> "Fit[Model]":
        """Fit the model.

        Parameters
        ----------
        method : {"nuts", "ep", "mle", "map", "pql", "mcem", "prior"}
            ``"mle"`` maximises the likelihood with the random effects integrated out, ``"map"``
            does so with the priors, and ``"nuts"`` samples the full posterior. ``"ep"`` draws from
            a close approximation to it, by expectation propagation, far sooner on a large model.
            ``"pql"`` is for Tweedie models, and ``"mcem"`` for RLOL and RDLOL, which have no EP.
            ``"prior"`` draws from the priors, to show an index or a curve before the data.
        seed : int, optional
            Makes the fit, and whatever is drawn from it, repeatable.
        **options
            For ``"mle"``: ``reml``. For ``"nuts"``: ``draws``, ``tune``, ``chains``, ``cores``,
            ``target_accept`` and ``progressbar``. For ``"ep"``: ``draws`` (4,000), ``cores`` and
            ``progressbar``. For ``"prior"``: ``draws`` (1,000).

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            For each grave finding of `Fit.check`, apart from its predictive check, which is made
            only when asked for.

        Examples
        --------
        >>> quick = model.fit("mle", reml=True)
        >>> posterior = model.fit("nuts", seed=1)
        """
        return Fit(self, run_method(self.structure, method, seed, **options))

    def update(self, data: pd.DataFrame | None = None, **arguments: object) -> "Model":
        """Return the model with another table, or with some of its factory's arguments changed.

        Without `data` it keeps the rows in use, and may read any column of the first table. A
        loaded fit has only the columns that it used.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the rows in use.
        **arguments
            Any of the factory's, such as `formula`, `family`, `priors` or `fixed`.

        Returns
        -------
        Model
            A new one; this one is unchanged.

        Examples
        --------
        >>> with_known_power = model.update(fixed={"p": 1.3})
        >>> recent = model.update(tows[tows["year"] > 2015])
        """
        return Model(self._specification.update(data, **arguments))

    def with_response(self, y: np.ndarray | pd.Series) -> "Model":
        """Return the same model, priors included, for other responses such as simulated ones.

        A Series is matched to the rows by label, and an array by position. A model with `count`
        takes an array of two columns, weight and count; given weights alone, it has no counts.

        Parameters
        ----------
        y : numpy.ndarray or pandas.Series
            A value for each row in use.

        Returns
        -------
        Model

        Examples
        --------
        >>> simulated = model.fit("mle").simulate(seed=1)[0]
        >>> refit = model.with_response(simulated).fit("mle")
        """
        return Model(self._specification.with_response(y))

    def simulate(self, n: int = 1, seed: int | None = None) -> np.ndarray:
        """Draw responses from the prior predictive distribution.

        Parameters
        ----------
        n : int, default 1
            The number of replicates.
        seed : int, optional
            By default a fresh one.

        Returns
        -------
        numpy.ndarray
            Shaped (n, rows).

        Examples
        --------
        >>> model.simulate(3, seed=1).shape
        (3, 300)
        """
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
        only: object = None,
    ) -> pd.DataFrame:
        """Set the data against replicates from the priors.

        Parameters
        ----------
        by, n, seed, level, only
            As in `Fit.predictive_check`.

        Returns
        -------
        pandas.DataFrame
            As `Fit.predictive_check` gives it.

        Examples
        --------
        >>> table = model.predictive_check(n=100, seed=1)
        """
        return self._specification.predictive_check(by, n, seed, level=level, only=only)

    def to_pymc(
        self,
        data: pd.DataFrame | None = None,
        extra: "Extra" = None,
        precondition: bool = False,
        *,
        centered: bool = False,
        mean: bool = False,
    ) -> "pm.Model":
        """Return a PyMC model with the same posterior, to read, extend or predict with.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            Other rows for the same priors, levels and bases. Where they lack the response, it is
            left unobserved, for ``pm.sample_posterior_predictive`` to draw.
        extra : callable or dict, optional
            A function of the table, called inside the model. The tensor that it returns is added
            to the first linear predictor. A dict gives such functions by predictor, as in
            ``{"mu": f, "phi": g}``.
        precondition : bool, default False
            Sample in the coordinates of ``fit("nuts")``, often far quicker. The parameters and
            effects are then deterministic, and `extra` is called before they exist.
        centered : bool, default False
            Sample the effects of groups themselves, not their standardised values. Those of RLOL
            and RDLOL, ``mu`` and ``rho`` or ``p`` by stratum, are always centered.
        mean : bool, default False
            Add each row's expected response as a variable, named as in ``catch_kg_mean``. It is
            what `Fit.predict` gives, and a trace then holds it for every draw and row.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> import pymc as pm
        >>> def shallows(rows):
        ...     return pm.Normal("shallows", 0, 1) * (rows["depth"].to_numpy() < 100)
        >>> graph = model.to_pymc(extra=shallows, mean=True)
        >>> with model.to_pymc(extra=shallows, precondition=True):  # doctest: +SKIP
        ...     idata = pm.sample()
        """
        from cpgbayes.bridge.export import to_pymc
        from cpgbayes.bridge.options import GraphOptions

        return to_pymc(self._specification, data, GraphOptions(extra, precondition, centered, mean))

    def from_idata(self, idata: "xr.DataTree", *, extra: "Extra" = None) -> "Fit[Model]":
        """Return a fit from the draws that any sampler made of `to_pymc`.

        Parameters
        ----------
        idata : xarray.DataTree
            As ``pm.sample`` returns it.
        extra : callable or dict, optional
            What `to_pymc` was given. The fit's predictions, indices, checks and comparisons then
            include the term, and the columns that it reads count as covariates. Without it, a fit
            of such draws gives its parameters and refuses all those.

        Returns
        -------
        Fit
            With `extra`, its `model` has the term too, and so cannot be refitted here.

        Raises
        ------
        InputError
            If the draws lack a variable, or are of another model, `extra` or table.

        Warns
        -----
        FitWarning
            If the chains fail the checks of ``fit("nuts")``, or `extra` is needed and not given.

        Examples
        --------
        >>> sampled = model.fit("nuts", seed=1, draws=200, tune=200, chains=2, progressbar=False)
        >>> fit = model.from_idata(sampled.idata)
        """
        from cpgbayes.bridge.traces import added_variables, read_trace

        if extra is None and self.structure.added and self.structure.added.evaluator:
            extra = cast("Extra", self.structure.added.evaluator.extra)
        sampled, result = read_trace(self._specification, idata, extra)
        fit = Fit(self if sampled is self._specification else Model(sampled), result)
        if added := added_variables(self.structure, idata):
            fit.idata["posterior"] = fit.idata["posterior"].to_dataset().assign(added)
        return fit

    def __repr__(self) -> str:
        return describe_model(self.structure, self.recipe.arguments)

    def _repr_html_(self) -> str:
        from cpgbayes.reporting.notebook import model_html

        return model_html(self._specification)


def as_model(source: Model | Fit) -> Model:
    """Return the model, or the model of a fit."""
    if not isinstance(source, Model | Fit):
        raise InputError(f"Expected a model or a fit, not {type(source).__name__}.")
    return source.model if isinstance(source, Fit) else source

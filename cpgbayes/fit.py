"""The public `Fit`: the same questions, whichever model and method made it."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.inference.result import Result

if TYPE_CHECKING:
    import xarray as xr


class Fit[M: ModelLike](Fitted):
    """A fitted model; make one with `Model.fit` or `load`.

    `strata`, `total`, `catch_histogram`, `pp_points`, `ellipsoids`, `ellipses` and
    `importance_weights` are for RLOL and RDLOL alone.

    Attributes
    ----------
    model : Model

    Examples
    --------
    The examples of the methods share this simulated survey and its fit.

    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=300, years=4)
    >>> cells = cpg.datasets.survey_grid()
    >>> formula = "catch_kg ~ C(year) + s(depth, k=4) + (1|region:year) + offset(log(swept_km2))"
    >>> fit = cpg.glmm(formula, tows).fit("mle", seed=1)

    Those for RLOL and RDLOL share this one.

    >>> survey = cpg.datasets.strata(strata=15, tows=8)
    >>> leaks = cpg.rlol("weight_kg", survey, effort="effort").fit("mle", seed=1)
    """

    def __init__(self, model: M, result: Result) -> None:
        super().__init__(as_specification(model), result)
        self.model = model

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws for ArviZ; for a quick method, 4,000 from its approximation.

        ``prior``, ``posterior_predictive`` and, for a posterior, ``log_likelihood`` are computed
        when first read. The draws of ``fit("prior")`` are ``prior`` and ``prior_predictive``.
        """
        from cpgbayes.bridge.idata import inference_data

        return inference_data(self.structure, self.answers.drawn)

    @property
    def var_names(self) -> list[str]:
        """The parameters' names in `idata`, without effects and helper variables.

        They are for ArviZ's ``var_names=``. Fixed parameters are left out, and the variables of a
        term from ``extra`` come last.

        Examples
        --------
        >>> import arviz as az
        >>> table = az.summary(fit.idata, var_names=fit.var_names, kind="stats")
        """
        from cpgbayes.bridge.variables import summary_variable_names

        return summary_variable_names(self.structure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its model and the rows in use, to one netCDF file; see `load`.

        Parameters
        ----------
        path : str or path
            Any file of that name is replaced, but only once the new one is whole.

        Examples
        --------
        >>> fit.save("survey.nc")
        >>> again = cpg.load("survey.nc")
        """
        from cpgbayes.storage.netcdf import save

        save(self, path)

    def report(
        self, path: str | os.PathLike[str], index: str | None = None, **options: Any
    ) -> None:
        """Write an HTML report of this fit alone; see `cpgbayes.report`.

        Parameters
        ----------
        path : str or path
            The file to write.
        index : str, optional
            The column by which to give an index, usually the year.
        **options
            Those of `cpgbayes.report`.

        Examples
        --------
        >>> leaks.report("survey.html")
        """
        from cpgbayes.reporting.page import report

        report(self, path, index, **options)

    def __repr__(self) -> str:
        lines = [f"{heading}: {text}" for heading, text in self._facts().items()]
        table = self.summary().to_string(float_format="{:.4g}".format, index_names=False, na_rep="")
        return "\n".join([*lines, "", table, "", repr(self.check())])

    def _repr_html_(self) -> str:
        from cpgbayes.reporting.notebook import fit_html

        return fit_html(self, self._facts())

    def _facts(self) -> dict[str, str]:
        facts = model_facts(self.structure, self.specification.recipe.arguments)
        facts["Method"] = self.label + ("" if self.converged else ", NOT CONVERGED")
        if self.loglik is not None:
            facts["Log-likelihood"] = f"{self.loglik:.3f} (AIC {self.aic:.2f})"
        if self.method == "mcem":
            info = self.result.info
            facts["Monte Carlo"] = (
                f"{info['steps']:,} EM steps. Of {info['particles']:,} particles a stratum, at "
                f"least {min(info['effective_particles']):,.0f} are effective."
            )
        return facts

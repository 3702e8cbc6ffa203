"""A fit's methods that report its parameters and effects."""

from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from cpgbayes.analysis.estimates.corrected_slopes import corrected_slopes
from cpgbayes.analysis.estimates.dispersion import dispersion
from cpgbayes.analysis.estimates.edf import smooth_edf, with_edf
from cpgbayes.analysis.estimates.profiles import FittedProfile
from cpgbayes.analysis.fitted.core import FittedCore
from cpgbayes.inference.methods import marginal_likelihood
from cpgbayes.inference.result import LEVEL
from cpgbayes.threads import single_blas_thread


class EstimateMethods(FittedCore):
    """Estimates and their intervals."""

    def summary(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` for each free parameter.

        A posterior gives its mean and standard deviation; NUTS adds ``ess_bulk`` and ``r_hat``.
        With smooths, ``edf`` holds their effective degrees of freedom, as does ``attrs["edf"]``.

        Parameters
        ----------
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            A row for each free parameter.

        Examples
        --------
        >>> table = fit.summary()
        >>> power = table.loc["p", "estimate"]
        """
        summary = self.answers.summary(level)
        return with_edf(self.structure, summary, self._edf) if self._edf else summary

    def random_effects(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by term and level.

        A quick fit's standard errors include the uncertainty of the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, on the scale of its linear predictor.

        Examples
        --------
        >>> cells_by_year = fit.random_effects().loc["1|region:year"]
        """
        return self.answers.random_effects(level)

    def dispersion(self) -> pd.DataFrame:
        """Return the fitted, Pearson and deviance estimates of ``phi``, and each one's ``ratio``.

        The divisor is the number of records, less the coefficients and the random effects'
        effective degrees of freedom.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate. A ratio far from 1 suggests that the family does not suit.

        Examples
        --------
        >>> table = fit.dispersion()
        """
        self.result.require_data("The dispersion of the residuals")
        return dispersion(self.structure, self.result.point)

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the ``loglik`` and ``deviance`` with one parameter held at each of `values`.

        The other parameters are refitted each time. The fit must be by ``"mle"``.

        Parameters
        ----------
        name : str
            A free parameter, as `summary` names it.
        values : sequence of float, optional
            By default they span its 99.8% interval.

        Returns
        -------
        pandas.DataFrame
            A row for each value.

        Examples
        --------
        >>> table = fit.profile("p", [1.4, 1.5, 1.6])
        """
        with single_blas_thread():
            return self._profile(name).table(values)

    def profile_interval(self, name: str, level: float = LEVEL) -> tuple[float, float]:
        """Return the values of a parameter that a likelihood ratio test accepts.

        Parameters
        ----------
        name : str
            A free parameter, as `summary` names it.
        level : float, default 0.95
            The share of the uncertainty that the intervals cover.

        Returns
        -------
        tuple of float
            The lower and the upper end.

        Examples
        --------
        >>> lower, upper = fit.profile_interval("phi")
        """
        with single_blas_thread():
            return self._profile(name).interval(level)

    def corrected_slopes(self, at: float | None = None) -> pd.DataFrame:
        """Carry the slopes of a fit with ``link="excess"`` to the log of the untruncated mean.

        Each is multiplied by the correction factor of Kehler & Myers; in a posterior, draw by draw.

        Parameters
        ----------
        at : float, optional
            The truncated mean at which to correct; by default the mean of the response.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and the ``factor``, by coefficient.

        Examples
        --------
        >>> sets = cpg.datasets.logbook().query("count > 0").head(2000)
        >>> counts = cpg.glmm("count ~ year", sets, "truncated_poisson", link="excess")
        >>> slopes = counts.fit("mle").corrected_slopes()
        """
        return corrected_slopes(self.structure, self.result, at)

    @cached_property
    def _edf(self) -> dict[str, float]:
        if self.result.is_prior or self.structure.added is not None:
            return {}
        with single_blas_thread():
            return smooth_edf(self.structure, self.result.point)

    def _profile(self, name: str) -> FittedProfile:
        marginal = marginal_likelihood(self.structure, self.result.info.get("reml", False))
        return FittedProfile(marginal, self.result, name)

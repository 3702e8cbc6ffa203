"""The factories `rlol` and `rdlol`, and their kind of `Model`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from cpgbayes.bridge.variables import ROW_DIM, effect_variables, safe_name
from cpgbayes.errors import InputError
from cpgbayes.families.leaks import DiscreteLawOfLeaksFamily, LawOfLeaksFamily, LeaksFamily
from cpgbayes.fit import Fit
from cpgbayes.inference.result import Result
from cpgbayes.leaks import methods
from cpgbayes.leaks.fit import LeaksFit
from cpgbayes.leaks.marginal import ExactMarginal
from cpgbayes.leaks.structure import build_leaks, stratum_codes, survey_of
from cpgbayes.model import Model, Recipe

if TYPE_CHECKING:
    import pymc as pm


class LeaksModel(Model):
    """The law of leaks with effects of strata; make one with `rlol` or `rdlol`."""

    _fit_class: ClassVar[type[Fit]] = LeaksFit

    def _methods(self) -> dict[str, Callable[..., Result]]:
        """Return the fitting methods by name."""
        return {
            "mle": methods.fit_mle,
            "map": methods.fit_map,
            "nuts": methods.fit_nuts,
            "mcem": methods.fit_mcem,
        }

    def _marginal(self, reml: bool = False) -> ExactMarginal:
        """Return the exact likelihood of a, b, c and d."""
        if reml:
            raise InputError("This model has no coefficients for REML to integrate out.")
        return ExactMarginal(self.structure, survey_of(self.structure))

    def _density(self, seed: int) -> methods.Posterior:
        return methods.Posterior(self.structure, survey_of(self.structure), seed)

    def to_pymc(self, *, centered: bool = False) -> "pm.Model":
        """Return the hierarchical model in PyMC, with ``mu`` and ``rho`` or ``p`` by stratum.

        It has the same posterior as ``fit("nuts")``, which mixes better because it integrates the
        strata out. Gamma and beta effects are always centered, so `centered` changes nothing.
        """
        import pymc as pm

        from cpgbayes.bridge.pymc_model import add_parameters, empty_model

        structure, family = self.structure, self.structure.family
        assert isinstance(family, LeaksFamily)
        dim = effect_variables(structure)[0].dim
        with empty_model(structure) as model:
            stratum = pm.Data("stratum_code", stratum_codes(structure), dims=ROW_DIM)
            effort = pm.Data("tow_effort", np.exp(structure.training_offsets[0][0]), dims=ROW_DIM)
            a, b, c, d = map(add_parameters(structure).get, "abcd")
            mu = pm.Gamma("mu", alpha=a, beta=b, dims=dim)
            mark_law = pm.Beta if family.discrete else pm.Gamma
            mark = mark_law(family.slots[1].name, alpha=c, beta=d, dims=dim)
            family.distribution()(
                safe_name(structure.response),
                mu[stratum] * effort,
                mark[stratum],
                observed=structure.y.astype(np.int64) if family.discrete else structure.y,
                dims=ROW_DIM,
            )
        return model

    def __repr__(self) -> str:
        mark = "p ~ Beta" if self.recipe.factory == "rdlol" else "rho ~ Gamma"
        laws = f"In each stratum: lam = mu * effort, mu ~ Gamma(a, b), {mark}(c, d)"
        return super().__repr__().replace("\nPriors:", f"\n{laws}\nPriors:")


def rlol(
    response: str,
    data: pd.DataFrame,
    stratum: str = "stratum",
    effort: str | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Model:
    """Describe a stratified survey of weights by the law of leaks (Etienne et al.).

    A tow meets a Poisson number of clumps with mean ``mu * effort``, and each clump's weight is
    exponential with rate ``rho``. Each stratum has its own ``mu ~ Gamma(a, b)`` and
    ``rho ~ Gamma(c, d)``, in shape and rate, so that empty strata are estimated too.

    Parameters
    ----------
    response : str
        The column of weights, zero or positive.
    data : pandas.DataFrame
        A row per tow. Rows with a missing value are dropped, with a warning.
    stratum : str, default "stratum"
        The column of strata, of which there must be at least two.
    effort : str, optional
        A positive column such as the swept area; by default every tow has an effort of 1.
    priors : dict, optional
        A `Prior`, or its text, for any of ``a``, ``b``, ``c`` and ``d``.
    fixed : dict, optional
        Values at which to hold some of them.

    Returns
    -------
    Model
        Its methods are ``"mle"``, ``"map"``, ``"nuts"`` and ``"mcem"``, and its fits add `strata`,
        `total`, `catch_histogram`, `pp_points`, `ellipsoids` and `ellipses`.

    Raises
    ------
    InputError
        If the table or an argument cannot be used.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.strata()
    >>> fit = cpg.rlol("weight_kg", tows, stratum="stratum", effort="effort").fit("mle")
    >>> biomass = fit.total(tows.groupby("stratum")["area"].first())
    """
    return _describe("rlol", LawOfLeaksFamily(), response, data, stratum, effort, priors, fixed)


def rdlol(
    response: str,
    data: pd.DataFrame,
    stratum: str = "stratum",
    effort: str | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Model:
    """Describe a stratified survey of counts by the discrete law of leaks (Etienne et al.).

    As `rlol`, but a clump holds a geometric number of animals, ``1 / p`` on average, and each
    stratum has its own ``p ~ Beta(c, d)``.

    Parameters
    ----------
    response : str
        The column of counts.
    data, stratum, effort, priors, fixed
        As in `rlol`.

    Returns
    -------
    Model
    """
    family = DiscreteLawOfLeaksFamily()
    return _describe("rdlol", family, response, data, stratum, effort, priors, fixed)


def _describe(
    factory: str,
    family: LeaksFamily,
    response: str,
    data: pd.DataFrame,
    stratum: str,
    effort: str | None,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, float] | None,
) -> LeaksModel:
    structure = build_leaks(family, response, data, stratum, effort, priors, fixed)
    arguments = {
        "response": response,
        "stratum": stratum,
        "effort": effort,
        "priors": None if priors is None else dict(priors),
        "fixed": None if fixed is None else dict(fixed),
    }
    return LeaksModel(structure, Recipe(factory, arguments), data)

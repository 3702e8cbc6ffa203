"""The ways to make a model, and to open a saved fit."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from cpgbayes.analysis.specification import specify
from cpgbayes.description.recipe import Recipe
from cpgbayes.description.regressions import Functions
from cpgbayes.fit import Fit
from cpgbayes.meshes import Mesh
from cpgbayes.model import Model

if TYPE_CHECKING:
    from cpgbayes.bridge.pymc_extra import Extra

# Whatever `as_prior` takes, by the name of a parameter or of a term.
type Priors = Mapping[str, object] | None
type Fixed = Mapping[str, float] | None


def glmm(
    formula: str,
    data: pd.DataFrame,
    family: str | Mapping[Any, str] = "tweedie",
    link: str | float | None = None,
    dispersion: str = "~ 1",
    *,
    trials: str | None = None,
    family_by: str | None = None,
    zero_inflation: str | None = None,
    frequency: str | None = None,
    precision: str | None = None,
    priors: Priors = None,
    fixed: Fixed = None,
    functions: Functions = None,
    mesh: Mesh | None = None,
) -> Model:
    """Describe a generalised linear model, with or without random terms.

    Parameters
    ----------
    formula : str
        As in lme4 and glmmTMB: ``"catch ~ C(year) + offset(log(hooks)) + (1|vessel)"``. It
        may also hold ``s()``, ``te()``, ``ar1()``, ``rw()`` and ``field()``.
    data : pandas.DataFrame
        Or a Polars or Arrow table. Rows with a missing value in a column that is used are
        dropped, with a warning.
    family : str or dict, default "tweedie"
        Or ``"truncated_poisson"``, ``"truncated_negbinomial"``, ``"poisson"``, ``"negbinomial"``,
        ``"gamma"``, ``"gengamma"``, ``"lognormal"``, ``"gaussian"``, ``"binomial"``. With
        `family_by`, a dict of families by kind of record, as in
        ``{"weight": "tweedie", "count": "poisson", "encounter": "binomial"}``.
    link : str or float, optional
        For the binomial, ``"logit"`` (the default) or ``"cloglog"``. Otherwise ``"log"`` (the
        default), ``"sqrt"``, ``"identity"``, ``"inverse"``, or any power of the mean; an offset
        still multiplies the mean by ``exp(offset)``, except that the Gaussian's identity link adds
        it. The truncated families also take ``"excess"``, the log of the truncated mean less one.
    dispersion : str, default "~ 1"
        A formula for the log of ``phi``, ``alpha`` or ``sigma``.
    trials : str, optional
        For the binomial, the column of the numbers of trials; the response is then the number of
        successes. By default each row is one trial, and the response is 0 or 1, or true or false.
    family_by : str, optional
        The column that says each row's kind. The formula is then the log of every kind's expected
        catch, so it should have a term for the kind; a binomial kind has the chance of catching
        anything. Each kind has its own scalars, named as in ``weight_phi``.
    zero_inflation : str, optional
        For ``"poisson"`` and ``"negbinomial"``, a formula for the logit of the chance of an extra
        zero. ``"~ 1"`` gives that chance itself, as the parameter ``zero_inflation``; any other
        formula gives coefficients named ``zero_inflation_...``.
    frequency : str, optional
        A column that says how many rows each row stands for.
    precision : str, optional
        A column that divides each row's dispersion.
    priors : dict, optional
        A `Prior`, its text, or a PyMC or PreliZ distribution, by the name of a parameter or of a
        term.
    fixed : dict, optional
        Values at which to hold parameters, such as ``{"p": 1.3}``.
    functions : dict, optional
        Further functions that the formulas may call, by name.
    mesh : Mesh, optional
        For the formulas' fields, from `mesh` or `read_mesh`. By default the model builds its own.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the table, a formula or an argument cannot be used.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline()
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    >>> index = model.fit("mle").index("year")
    """
    arguments: dict[str, object] = {
        "formula": formula,
        "family": family,
        "link": link,
        "dispersion": dispersion,
        "frequency": frequency,
        "precision": precision,
        "priors": priors,
        "fixed": fixed,
        "mesh": mesh,
        "functions": functions,
    }
    optional = {"zero_inflation": zero_inflation, "trials": trials, "family_by": family_by}
    arguments |= {name: value for name, value in optional.items() if value is not None}
    return Model(specify(Recipe("glmm", arguments), data))


def pgm(
    formula: str,
    data: pd.DataFrame,
    summand: str = "~ 1",
    *,
    count: str | None = None,
    frequency: str | None = None,
    precision: str | None = None,
    priors: Priors = None,
    fixed: Fixed = None,
    functions: Functions = None,
    mesh: Mesh | None = None,
) -> Model:
    """Describe the Poisson-Gamma model of Foster & Bravington (2013).

    The response is the sum of a Poisson number of gamma summands with shape ``alpha``.

    Parameters
    ----------
    formula : str
        For the log of the expected number of summands. It carries the offset.
    data : pandas.DataFrame
    summand : str, default "~ 1"
        For the log of the mean summand; its coefficients are named ``summand_...``.
    count : str, optional
        A column with the number of animals in each catch. That is then the Poisson variable, and
        the weight is gamma given it. A row whose count is missing is fitted by its weight alone.
    frequency, precision, priors, fixed, functions, mesh
        As in `glmm`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=300, years=4)
    >>> model = cpg.pgm("catch_kg ~ C(year) + offset(log(swept_km2))", tows, summand="~ log(depth)")
    >>> fit = model.fit("mle")
    """
    arguments: dict[str, object] = {
        "formula": formula,
        "summand": summand,
        "frequency": frequency,
        "precision": precision,
        "priors": priors,
        "fixed": fixed,
        "mesh": mesh,
        "functions": functions,
    }
    if count is not None:
        arguments["count"] = count
    return Model(specify(Recipe("pgm", arguments), data))


def delta(
    formula: str,
    data: pd.DataFrame,
    presence: str | None = None,
    family: str = "lognormal",
    link: str = "logit",
    *,
    dispersion: str = "~ 1",
    frequency: str | None = None,
    precision: str | None = None,
    priors: Priors = None,
    fixed: Fixed = None,
    functions: Functions = None,
    mesh: Mesh | None = None,
) -> Model:
    """Describe a delta model: the chance of a catch, and its size when there is one.

    Parameters
    ----------
    formula : str
        With the logit link, for the positive catch. With the Poisson link, for the log weight of
        a group; its offset then multiplies the number of groups met.
    data : pandas.DataFrame
    presence : str, optional
        For the logit of the chance of a catch, or the log density of groups. By default the terms
        of `formula`, less its offset. Its coefficients are named ``presence_...``.
    family : {"lognormal", "gamma", "gengamma", "truncated_poisson", "truncated_negbinomial"}
        The law of a positive catch. The truncated counts give a hurdle model, in which `formula`
        is for the log of the mean before truncation.
    link : {"logit", "poisson"}
        A hurdle model takes only the logit.
    dispersion, frequency, precision, priors, fixed, functions, mesh
        As in `glmm`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey(tows=300, years=4)
    >>> formula = "catch_kg ~ C(year) + offset(log(swept_km2))"
    >>> fit = cpg.delta(formula, tows, family="gamma", link="poisson").fit("mle")
    """
    arguments: dict[str, object] = {
        "formula": formula,
        "presence": presence,
        "family": family,
        "link": link,
        "dispersion": dispersion,
        "frequency": frequency,
        "precision": precision,
        "priors": priors,
        "fixed": fixed,
        "mesh": mesh,
        "functions": functions,
    }
    return Model(specify(Recipe("delta", arguments), data))


def rlol(
    response: str,
    data: pd.DataFrame,
    stratum: str = "stratum",
    effort: str | None = None,
    *,
    priors: Priors = None,
    fixed: Fixed = None,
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
    arguments: dict[str, object] = {
        "response": response,
        "stratum": stratum,
        "effort": effort,
        "priors": priors,
        "fixed": fixed,
    }
    return Model(specify(Recipe("rlol", arguments), data))


def rdlol(
    response: str,
    data: pd.DataFrame,
    stratum: str = "stratum",
    effort: str | None = None,
    *,
    priors: Priors = None,
    fixed: Fixed = None,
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

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.strata(discrete=True)
    >>> fit = cpg.rdlol("count", tows, stratum="stratum", effort="effort").fit("mle")
    """
    arguments: dict[str, object] = {
        "response": response,
        "stratum": stratum,
        "effort": effort,
        "priors": priors,
        "fixed": fixed,
    }
    return Model(specify(Recipe("rdlol", arguments), data))


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Callable] | None = None,
    extra: "Extra" = None,
) -> Fit[Model]:
    """Open a fit that `Fit.save` wrote, with this release or an earlier one.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Those that the model was given, if any; a file holds no code.
    extra : callable or dict, optional
        What `Model.from_idata` was given, if anything. Without it such a fit gives its parameters,
        and refuses predictions, indices and checks.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is damaged, is no saved fit, or is of a newer format; or if a function is not
        the one with which the fit was made.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> cpg.glmm("catch_kg ~ C(year)", cpg.datasets.survey()).fit("mle").save("survey.nc")
    >>> fit = cpg.load("survey.nc")
    """
    from cpgbayes.storage.added_terms import with_added_functions
    from cpgbayes.storage.netcdf import read

    fitted = with_added_functions(read(path, functions), extra)
    return Fit(Model(fitted.specification), fitted.result)

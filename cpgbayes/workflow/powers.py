"""Candy's (2004) profiles for the power of the variance and for the power of the link."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.estimates.profiles import checked_grid
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import methods_for
from cpgbayes.inference.pql import QuasiFits, departure
from cpgbayes.inference.result import LEVEL, normal_quantile
from cpgbayes.model import Model, as_model
from cpgbayes.parallel import Failure, attempt
from cpgbayes.threads import single_blas_thread

_VARIANCE_POWERS = np.linspace(1.05, 1.95, 19)
_LINK_POWERS = np.arange(-4, 7) / 8
# The spline through the link's profile is read at this many points.
_SPLINE_POINTS = 4001


def power_profile(model: Model | Fit, values: Sequence[float] | None = None) -> pd.DataFrame:
    """Profile a Tweedie model's p by the extended quasi-deviance and by the full likelihood.

    Parameters
    ----------
    model : Model or Fit
        A Tweedie GLM or GLMM whose p is not fixed.
    values : list of float, optional
        By default 1.05 to 1.95, with the two estimates.

    Returns
    -------
    pandas.DataFrame
        By p: ``deviance`` (the full likelihood's) and ``quasi_deviance`` (equation 7, or 9 with
        random terms), each less its minimum. ``attrs`` holds ``estimate`` and ``quasi_estimate``.

    Warns
    -----
    FitWarning
        If the two estimates differ; the full likelihood's is then the one to use.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=3)
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls)
    >>> list(cpg.power_profile(model, [1.2, 1.4, 1.6]))
    ['deviance', 'quasi_deviance']
    """
    model = as_model(model)
    if "pql" not in methods_for(model.structure) or "p" not in model.priors:
        raise InputError("power_profile needs a Tweedie model whose p is not fixed.")
    fit = model.fit("mle")
    estimate = float(fit.summary().at["p", "estimate"])
    quasi = QuasiFits(model.structure)
    with single_blas_thread():
        quasi_estimate = quasi.best_power()[0]
        lowest = quasi.deviance(quasi_estimate)
        if values is None:
            values = [*_VARIANCE_POWERS, estimate, quasi_estimate]
        table = fit.profile("p", values).drop(columns="loglik")
        table["quasi_deviance"] = [quasi.deviance(power) - lowest for power in table.index]
    if finding := departure(quasi_estimate, fit.result):
        warn(finding)
    description = (
        f"p is {estimate:.3f} by the full likelihood, and {quasi_estimate:.3f} by the "
        "quasi-deviance."
    )
    return described(table, description, estimate=estimate, quasi_estimate=quasi_estimate)


def link_profile(model: Model | Fit, values: Sequence[float] | None = None) -> pd.DataFrame:
    """Refit a model with each power link: 0 is the log, and 0.5 the square root.

    Parameters
    ----------
    model : Model or Fit
        From `glmm`. Candy holds p fixed; if it is not, each fit estimates its own.
    values : list of float, optional
        At least four powers; by default -0.5 to 0.75.

    Returns
    -------
    pandas.DataFrame
        By power: ``loglik``, and the ``deviance`` above the best. Where one dispersion scales a
        known variance function, also ``quasi_deviance``: equation 5, over the best fit's mean
        deviance. ``attrs`` holds the ``estimate`` and the 95% support ``interval``, from a spline
        through the deviances; an end that lies beyond `values` is infinite.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> model = cpg.glmm("weight_kg ~ depth", cpg.datasets.schools(tows=100), fixed={"p": 1.5})
    >>> table = cpg.link_profile(model, [-0.25, 0, 0.25, 0.5])
    >>> lower, upper = table.attrs["interval"]
    """
    model = as_model(model)
    if model.recipe.factory != "glmm":
        raise InputError("Only a model from glmm has a power link.")
    powers = _LINK_POWERS if values is None else checked_grid(values, "values")
    fits = _fits_by_link(model, powers.tolist())
    loglik = pd.Series({power: fit.loglik for power, fit in fits.items()}, dtype=float)

    fine_powers = np.linspace(min(fits), max(fits), _SPLINE_POINTS)
    curve = CubicSpline(loglik.index, loglik)(fine_powers)
    estimate = float(fine_powers[curve.argmax()])
    supported = fine_powers[2 * (curve.max() - curve) <= normal_quantile(LEVEL) ** 2]
    lower = float(supported[0]) if supported[0] > fine_powers[0] else -np.inf
    upper = float(supported[-1]) if supported[-1] < fine_powers[-1] else np.inf

    table = pd.DataFrame({"loglik": loglik, "deviance": 2 * (curve.max() - loglik)})
    if "p" not in model.priors:
        mean_deviance = fits[loglik.idxmax()].dispersion().at["deviance", "phi"]
        if np.isfinite(mean_deviance):
            totals = pd.Series({power: _unscaled_deviance(fit) for power, fit in fits.items()})
            table["quasi_deviance"] = (totals - totals.min()) / mean_deviance
    table = table.reindex(powers).rename_axis("link power")
    description = (
        f"The link's power is {estimate:.2f}, with support from {lower:.2f} to {upper:.2f}."
    )
    return described(table, description, estimate=estimate, interval=(lower, upper))


def _fits_by_link(model: Model, powers: list[float]) -> dict[float, Fit]:
    """Return the fits that converge, which must be enough for a cubic spline."""
    fits = {}
    failures = {}
    for power in powers:
        outcome = attempt(_refit, model, power)
        if isinstance(outcome, Failure):
            failures[power] = str(outcome)
        else:
            fits[power] = outcome
    if failures:
        reasons = listing((f"{power:g} ({reason})" for power, reason in failures.items()), most=2)
        message = f"There is no fit at the link power {reasons}. The profile rests on the others."
        advice = "If the estimate lies next to a gap, give closer `values` there."
        warn(warning("link-power-failed", message, advice, powers=list(failures)))
    if len(fits) < 4:
        raise InputError(f"A profile needs fits at four link powers or more, and has {len(fits)}.")
    return fits


def _refit(model: Model, power: float) -> Fit:
    fit = model.update(link=power).fit("mle")
    if not fit.converged:
        raise InputError("The fit did not converge.")
    return fit


def _unscaled_deviance(fit: Fit) -> float:
    structure = fit.structure
    scaled = structure.family.deviance(structure.y, fitted_inputs(structure, fit.result.point))
    return float(structure.weights @ scaled * fit.dispersion().at["fitted", "phi"])

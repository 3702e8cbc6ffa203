"""Candy's (2004) profiles for the power of the variance and for the power of the link."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.estimates.profiles import checked_grid
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import methods_for
from cpgbayes.inference.pql import QuasiFits, departure
from cpgbayes.inference.result import LEVEL, normal_quantile
from cpgbayes.model import Model, as_model
from cpgbayes.parallel import Failure, attempt
from cpgbayes.threads import single_blas_thread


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
    """
    model = as_model(model)
    if "pql" not in methods_for(model.structure) or "p" not in model.priors:
        raise InputError("power_profile needs a Tweedie model whose p is not fixed.")
    fit, quasi = model.fit("mle"), QuasiFits(model.structure)
    estimate = float(fit.summary().at["p", "estimate"])
    with single_blas_thread():
        best = quasi.best_power()[0]
        lowest = quasi.deviance(best)
        table = fit.profile(
            "p", [*np.linspace(1.05, 1.95, 19), estimate, best] if values is None else values
        )
        table["quasi_deviance"] = [quasi.deviance(power) - lowest for power in table.index]
    if finding := departure(best, fit.result):
        warn(finding)
    words = f"p is {estimate:.3f} by the full likelihood, and {best:.3f} by the quasi-deviance."
    return described(table.drop(columns="loglik"), words, estimate=estimate, quasi_estimate=best)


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
    """
    model = as_model(model)
    if model.recipe.factory != "glmm":
        raise InputError("Only a model from glmm has a power link.")
    powers = np.arange(-4, 7) / 8 if values is None else checked_grid(values, "values")
    outcomes = {power: attempt(_refit, model, power) for power in powers.tolist()}
    fits = {power: x for power, x in outcomes.items() if not isinstance(x, Failure)}
    if failed := [f"{power:g} ({x})" for power, x in outcomes.items() if power not in fits]:
        warn(f"There is no fit at the link power {listing(failed, most=2)}")
    if len(fits) < 4:
        raise InputError(f"A profile needs fits at four link powers or more, and has {len(fits)}.")
    loglik = pd.Series({power: fit.loglik for power, fit in fits.items()}, dtype=float)
    fine = np.linspace(min(fits), max(fits), 4001)
    curve = CubicSpline(loglik.index, loglik)(fine)
    supported = fine[2 * (curve.max() - curve) <= normal_quantile(LEVEL) ** 2]
    lower = supported[0] if supported[0] > fine[0] else -np.inf
    upper = supported[-1] if supported[-1] < fine[-1] else np.inf
    table = pd.DataFrame({"loglik": loglik, "deviance": 2 * (curve.max() - loglik)})
    best = fits[loglik.idxmax()]
    if "p" not in model.priors and np.isfinite(phi := best.dispersion().at["deviance", "phi"]):
        totals = pd.Series({power: _quasi_deviance(fit) for power, fit in fits.items()})
        table["quasi_deviance"] = (totals - totals.min()) / phi
    estimate = float(fine[curve.argmax()])
    words = f"The link's power is {estimate:.2f}, with support from {lower:.2f} to {upper:.2f}."
    table = table.reindex(powers).rename_axis("link power")
    return described(table, words, estimate=estimate, interval=(float(lower), float(upper)))


def _refit(model: Model, power: float) -> Fit:
    fit = model.update(link=power).fit("mle")
    if not fit.converged:
        raise InputError("The fit did not converge.")
    return fit


def _quasi_deviance(fit: Fit) -> float:
    structure = fit.structure
    scaled = structure.family.deviance(structure.y, fitted_inputs(structure, fit.result.point))
    return float(structure.weights @ scaled * fit.dispersion().at["fitted", "phi"])

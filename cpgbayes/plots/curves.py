"""Curves: a covariate's effect, variance against mean, and profiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cpgbayes.analysis.comparison.comparable import Fits, named_fits
from cpgbayes.analysis.fitted import FitLike, Fitted, as_fitted, is_fit
from cpgbayes.analysis.indices.cells import covariates, is_factor, reference_value
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas import numeric_column
from cpgbayes.inference.result import normal_quantile
from cpgbayes.plots import style
from cpgbayes.plots.smooths import find_term, term_plot
from cpgbayes.terms.smooth import Smooth

_POINTS = 80
_LINES = ("-", "--", "-.", ":")
_PROFILES = {"deviance": "Full likelihood", "quasi_deviance": "Quasi-deviance"}


@style.styled
def effect(
    fits: Fits,
    variable: str | tuple[str, str],
    kind: str = "mean",
    at: dict[str, Any] | None = None,
) -> Figure:
    """Plot each fit's prediction, with its interval, as one covariate varies; or one term.

    Unless set in `at`, other numbers (effort too) are at their means, factors at their most
    common levels, and random effects at zero. `kind` is that of `Fit.predict`. A smooth by a
    factor gives a curve for each level.

    In place of a covariate, name a smooth or a time series, such as ``"s(depth)"`` or
    ``"ar1(year)"``, or the two columns of a surface. That shows the term alone, on the scale of
    its linear predictor, as mgcv's plots do.
    """
    named = named_fits(fits)
    for fit in named.values():
        if (term := find_term(fit.structure, variable)) is not None:
            if kind != "mean" or at:
                raise InputError(f"{term} is drawn alone, so `kind` and `at` do not apply.")
            return term_plot(named, term)
    assert isinstance(variable, str)
    table = _varying(named, variable, at)
    first = next(iter(named.values())).structure
    figure, (axes,) = style.panels(height=3.6)
    discrete = is_factor(first, variable)
    x = style.level_axis(axes.xaxis, pd.Index(table[variable]))
    settings = _levels_with_curves(first, variable, at or {})
    curves = {
        ", ".join([name] * (len(named) > 1 or not words) + [words] * bool(words)): (fit, setting)
        for name, fit in named.items()
        for words, setting in settings.items()
    }
    if not discrete and variable in first.table:
        style.rug(axes, numeric_column(first.table, variable))
    for number, (name, (fit, setting)) in enumerate(curves.items()):
        values = fit.predict(table.assign(**setting), kind, random_effects=False)
        look = style.look(number)
        if discrete:
            dodge = 0.12 * (number - (len(named) - 1) / 2)
            style.intervals(axes, x + dodge, values, label=name, **look)
        else:
            axes.plot(x, values["estimate"], _LINES[number % 4], color=look["color"], label=name)
            style.band(axes, x, values["lower"], values["upper"], look["color"])
            axes.collections[-1].set_alpha(0.25 / np.sqrt(len(curves) + 1))
    what = f"Expected {first.response}" if kind == "mean" else kind.replace("_", " ").capitalize()
    axes.set_ylabel(f"{what}, with 95% interval")
    style.legend(figure, axes)
    return figure


@style.styled
def mean_variance(fits: Fits, variable: str, at: dict[str, Any] | None = None) -> Figure:
    """Plot each fit's variance against its mean as one covariate varies; see `effect`.

    A loop shows a variance that depends on more than the mean (Foster & Bravington, Figure 3).
    """
    named = named_fits(fits)
    table = _varying(named, variable, at)
    figure, (axes,) = style.panels(height=3.6)
    for number, (name, fit) in enumerate(named.items()):
        mean, variance = (
            fit.predict(table, kind, random_effects=False)["estimate"]
            for kind in ("mean", "variance")
        )
        axes.plot(mean, variance, _LINES[number % 4], color=style.look(number)["color"], label=name)
    axes.set(xlabel=f"Mean of {fit.structure.response}, as {variable} varies", ylabel="Variance")
    style.legend(figure, axes)
    return figure


def _levels_with_curves(structure: Structure, variable: str, at: dict[str, Any]) -> dict[str, Any]:
    """Return, by their names, the levels of a factor that each have a smooth of `variable`."""
    for term in structure.terms:
        group = term.curve.group if isinstance(term, Smooth) else None
        if group and variable in term.slope_variables and not {variable, *at} & {*group.variables}:
            settings = group.level_table.to_dict("records")
            return {f"{group.factor} {x}": y for x, y in zip(group.levels, settings, strict=True)}
    return {"": {}}


def _varying(fits: dict[str, Fitted], variable: str, at: dict[str, Any] | None) -> pd.DataFrame:
    """Return a table in which one column runs over its range, and the rest are held."""
    structures = [fit.structure for fit in fits.values()]
    owners = {name: item for item in reversed(structures) for name in item.table.columns}
    check_choice("covariate", variable, [name for item in structures for name in covariates(item)])
    for name in at or {}:
        check_choice("column in `at`", name, owners)
    owner = owners[variable]
    if is_factor(owner, variable):
        values = levels_of(owner, variable)
    else:
        numbers = numeric_column(owner.table, variable)
        values = np.linspace(numbers.min(), numbers.max(), _POINTS)
    held = {name: reference_value(structure, name) for name, structure in owners.items()}
    table = pd.DataFrame({**held, **(at or {}), variable: values})
    # A mean position can lie off the mesh, and a mean year between two.
    fixed = {name for item in structures for name in covariates(item)}
    for term in (term for item in structures for term in item.terms if not term.is_exchangeable):
        table = table.drop(columns=list(set(term.variables) - fixed), errors="ignore")
        if term.process and (time := term.process.time).kind == "column" and time.value in table:
            table[time.value] = pd.to_numeric(table[time.value]).round()
    return table


@style.styled
def profile(source: FitLike | pd.DataFrame, name: str = "p") -> Figure:
    """Plot a profile with its 95% and 99% limits, as in Smyth (1996).

    Takes a fit and a parameter, or the table of `Fit.profile`, `power_profile` or `link_profile`.
    """
    table = as_fitted(source).profile(name) if is_fit(source) else source
    if not isinstance(table, pd.DataFrame) or "deviance" not in table:
        raise InputError("Give a fit and a parameter's name, or the table of a profile.")
    figure, (axes,) = style.panels()
    for number, column in enumerate(column for column in _PROFILES if column in table):
        axes.plot(table.index, table[column], label=_PROFILES[column], **style.look(number))
    for level, line in ((0.95, "--"), (0.99, ":")):
        limit = normal_quantile(level) ** 2
        axes.axhline(
            limit, color=style.GREY, linestyle=line, linewidth=1, label=f"{level:.0%} limit"
        )
    if table["deviance"].max() > 100:
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.set(xlabel=table.index.name, ylabel="Deviance above the minimum", ylim=(-0.5, None))
    style.legend(figure, axes)
    return figure


@style.styled
def taylor(table: pd.DataFrame) -> Figure:
    """Plot the table of `cpgbayes.taylor`: each group's variance against its mean, and the line."""
    if "slope" not in getattr(table, "attrs", ()):
        raise InputError("Give the table that cpgbayes.taylor returns.")
    usable = table.dropna().sort_values("mean")
    figure, (axes,) = style.panels(height=3.6)
    axes.plot(usable["mean"], usable["variance"], linestyle="", label="Groups", **style.look(0))
    label = f"Slope {table.attrs['slope']:.2f}"
    axes.plot(usable["mean"], usable["fitted"], color=style.ORANGE, label=label)
    style.log_axis(axes, "xy")
    axes.set(xlabel="Mean", ylabel="Variance")
    style.legend(figure, axes)
    return figure

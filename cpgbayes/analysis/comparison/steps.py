"""The index as each term joins the model, for a step plot."""

import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.grids import at_each_level
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import IndexOptions, Weights, with_area_column
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.description.recipe import FACTORIES
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import held_findings, warn
from cpgbayes.inference.methods import run_method
from cpgbayes.parallel import Failure, attempt


def step_indices(
    model: ModelLike, by: str, *, grid: pd.DataFrame | None = None, weights: Weights = None
) -> pd.DataFrame:
    """Refit by maximum likelihood as terms are added, and return each step's index.

    The first step has the terms of `by` and of the columns that follow from it. Fixed terms come
    next in the formula's order, then random ones. Offsets and the dispersion formula are in
    every step. A model with fields needs `grid` and `weights`, as in `Fit.index`.

    Returns
    -------
    pandas.DataFrame
        By level of `by`, a column per step: the index over its geometric mean. A step that could
        not be fitted is NaN, with a warning.
    """
    model = as_specification(model)
    structure = model.structure
    if not (arguments := FACTORIES[model.recipe.factory]):
        raise InputError("This model has no terms to add one by one.")
    formulas = {
        argument: predictor.design.formula
        for argument, predictor in zip(arguments, structure.predictors, strict=False)
        if predictor.design is not None and predictor.prefix in ("", f"{argument}_")
    }
    variables = {
        text: set(formula.with_terms([text], response=False).columns)
        for part in ("fixed_terms", "random_terms")
        for formula in formulas.values()
        for text in getattr(formula, part)
    }
    terms = list(variables)
    own = choose_cells(structure, IndexOptions(by)).moving
    used = [text for text in terms if variables[text] <= own]
    if not any(by in variables[text] for text in used):
        raise InputError(f"A step plot starts from a term of {by!r} alone, such as C({by}).")

    if grid is not None:
        grid, weights = with_area_column(grid, weights)
        grid = at_each_level(structure, by, grid)

    def index_with(kept: list[str]) -> pd.Series:
        changes = {
            argument: formula.with_terms(
                [text for text in formula.terms if text in kept or text in formula.offset_terms]
            ).text
            for argument, formula in formulas.items()
        }
        # The whole model has given its warnings, and a step without a field needs no mesh.
        with held_findings():
            smaller = model.update(**changes, priors=None, fixed=None)
        held = model.recipe.arguments["fixed"] or {}
        if held := {name: x for name, x in held.items() if name in smaller.structure.names}:
            smaller = smaller.update(fixed=held)
        fit = Fitted(smaller, run_method(smaller.structure, "mle", None))
        if not fit.converged:
            raise InputError("The fit did not converge.")
        return fit.index(by, relative="geometric", grid=grid, weights=weights)["estimate"]

    steps = {" + ".join(used): attempt(index_with, used)}
    for text in [text for text in terms if text not in used]:
        used = [*used, text]
        steps[f"+ {text}"] = attempt(index_with, used)
    done = {name: series for name, series in steps.items() if not isinstance(series, Failure)}
    if failed := [f"{name} ({steps[name]})" for name in steps if name not in done]:
        warn(f"There is no index for the step {listing(failed, most=2)}")
    table = pd.DataFrame(done).reindex(columns=list(steps)).rename_axis(columns="step")
    return described(table, "Maximum likelihood indices, each over its geometric mean.")

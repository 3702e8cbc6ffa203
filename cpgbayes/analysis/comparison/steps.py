"""The index as each term joins the model, for a step plot."""

from collections.abc import Mapping

import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.grids import at_each_level
from cpgbayes.analysis.indices.kinds import stated_kind
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import IndexOptions, Weights, with_area_column
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification
from cpgbayes.description.recipe import FACTORIES
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import held_findings, warn, warning
from cpgbayes.formulas.formula import Formula
from cpgbayes.inference.methods import run_method
from cpgbayes.parallel import Failure, attempt


def step_indices(
    model: ModelLike,
    by: str,
    *,
    grid: pd.DataFrame | None = None,
    weights: Weights = None,
    at: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Refit by maximum likelihood as terms are added, and return each step's index.

    The first step has the terms of `by` and of the columns that follow from it. Fixed terms come
    next in the formula's order, then random ones. Offsets and the dispersion formula are in
    every step. A step that moves the index shows a term that matters to it.

    Parameters
    ----------
    model : Model or Fit
    by : str
        The column to index by, usually the year.
    grid, weights : optional
        As in `Fit.index`. A model with fields needs them.
    at : dict, optional
        As in `Fit.index`, for columns that every step has, such as the kind of record.

    Returns
    -------
    pandas.DataFrame
        By level of `by`, a column per step: the index over its geometric mean. A step that could
        not be fitted is NaN.

    Warns
    -----
    FitWarning
        Naming the steps that could not be fitted.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=4)  # simulated
    >>> model = cpg.glmm("catch_kg ~ C(year) + depth_class + offset(log(hooks))", hauls)
    >>> list(cpg.step_indices(model, "year").columns)
    ['C(year)', '+ depth_class']
    """
    specification = as_specification(model)
    specification.structure.require_fittable()
    formulas = _formulas(specification)
    steps = _plan_steps(specification, formulas, by)
    if grid is not None:
        grid, weights = with_area_column(grid, weights)
        grid = at_each_level(specification.structure, by, grid)

    stated_kind(specification.structure, at, grid)

    def index_with(terms: list[str]) -> pd.Series:
        smaller = _with_terms(specification, formulas, terms)
        fit = Fitted(smaller, run_method(smaller.structure, "mle", None))
        if not fit.converged:
            raise InputError("The fit did not converge.")
        index = fit.index(by, relative="geometric", grid=grid, weights=weights, at=at)
        return index["estimate"]

    outcomes = {name: attempt(index_with, terms) for name, terms in steps.items()}
    failures = {name: str(x) for name, x in outcomes.items() if isinstance(x, Failure)}
    if failures:
        reasons = listing((f"{name} ({reason})" for name, reason in failures.items()), most=2)
        warn(warning("step-failed", f"There is no index for the step {reasons}", steps=failures))
    indices = {name: index for name, index in outcomes.items() if name not in failures}
    table = pd.DataFrame(indices).reindex(columns=list(steps)).rename_axis(columns="step")
    return described(table, "Maximum likelihood indices, each over its geometric mean.")


def _formulas(model: Specification) -> dict[str, Formula]:
    """Return the formulas whose terms are added one by one, by the factory's name for each."""
    arguments = FACTORIES[model.recipe.factory]
    if not arguments:
        raise InputError("This model has no terms to add one by one.")
    # The dispersion's formula has a prefix of its own, and so is left whole.
    return {
        argument: predictor.design.formula
        for argument, predictor in zip(arguments, model.structure.predictors, strict=False)
        if predictor.design is not None and predictor.prefix in ("", f"{argument}_")
    }


def _plan_steps(
    model: Specification, formulas: dict[str, Formula], by: str
) -> dict[str, list[str]]:
    """Return each step's name, and all the terms that it has."""
    fixed = [(term, formula) for formula in formulas.values() for term in formula.fixed_terms]
    random = [(term, formula) for formula in formulas.values() for term in formula.random_terms]
    columns_of = {
        term: set(formula.with_terms([term], response=False).columns)
        for term, formula in [*fixed, *random]
    }

    follow_from_by = choose_cells(model.structure, IndexOptions(by)).moving
    # Kinds of record are in different units, so no step can do without their term.
    only_kind = {model.structure.family.kind_column}
    terms = [term for term, x in columns_of.items() if x <= follow_from_by or x == only_kind]
    if not any(by in columns_of[term] for term in terms):
        raise InputError(f"A step plot starts from a term of {by!r} alone, such as C({by}).")

    steps = {" + ".join(terms): terms}
    for term in columns_of:
        if term not in terms:
            terms = [*terms, term]
            steps[f"+ {term}"] = terms
    return steps


def _with_terms(
    model: Specification, formulas: dict[str, Formula], terms: list[str]
) -> Specification:
    """Return the model with these terms and its offsets, and the fixed values that still apply."""
    shortened = {}
    for argument, formula in formulas.items():
        kept = [term for term in formula.terms if term in terms or term in formula.offset_terms]
        shortened[argument] = formula.with_terms(kept).text
    # The whole model has given its warnings, and a step without a field needs no mesh.
    with held_findings():
        smaller = model.update(**shortened, priors=None, fixed=None)

    all_fixed = model.recipe.arguments["fixed"] or {}
    fixed = {name: value for name, value in all_fixed.items() if name in smaller.structure.names}
    return smaller.update(fixed=fixed) if fixed else smaller

"""From a family, formulas and a table to a checked `Structure`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cpgbayes.description import defaults
from cpgbayes.description.level import kinds_without_levels, missing_intercepts
from cpgbayes.description.parameters import customise
from cpgbayes.description.structure import Learnt, Predictor, Structure, with_companion, with_known
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError, name_rows
from cpgbayes.families.base import Family, Guess
from cpgbayes.families.links import PowerLink
from cpgbayes.findings import warn, warning
from cpgbayes.formulas import Design, Formula, select_rows
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.meshes import Mesh
from cpgbayes.parameters import Parameter
from cpgbayes.terms import BuildContext, Term
from cpgbayes.terms.grouped import Grouped
from cpgbayes.terms.registry import learn_terms
from cpgbayes.terms.space import MESH


@dataclass(frozen=True, kw_only=True)
class BuildOptions:
    """The arguments that `glmm`, `pgm` and `delta` share, as those functions describe them."""

    frequency: str | None = None
    precision: str | None = None
    priors: Mapping[str, object] | None = None
    fixed: Mapping[str, float] | None = None
    mesh: Mesh | None = None


def build_structure(
    family: Family,
    formulas: Sequence[Formula | None],
    data: pd.DataFrame,
    options: BuildOptions,
    learnt: Learnt | None = None,
    link: PowerLink | None = None,
) -> Structure:
    """Describe a regression with Gaussian random terms.

    `formulas` has an entry per slot of the family: None makes it a scalar, and the first entry
    holds the response. `learnt` is what `Structure.learnt` gave for the same model.
    """
    main_formula = formulas[0]
    assert main_formula is not None
    _check_weight_names(family, options)
    columns = [column for formula in formulas if formula for column in formula.columns]
    columns += [name for name in (options.frequency, options.precision) if name is not None]
    table = _rows_in_use(family, data, columns)
    frequency = None
    if options.frequency is not None:
        frequency = positive_column(table, options.frequency, "frequency")
    y = checked_response(family, main_formula, table)

    designs: list[Design | None] = [None] * len(formulas)
    terms: list[Term] = []
    model_calls = [call for formula in formulas if formula for call in formula.calls]
    for slot, formula in enumerate(formulas):
        if formula is None:
            continue
        evaluator = Evaluator(table, formula.functions, frequency=frequency)
        saved = (learnt or {}).get(family.slots[slot].name, {})
        context = BuildContext(evaluator, options.mesh, saved, model_calls)
        designs[slot], formula_terms = _learn(formula, context, frequency)
        for term in formula_terms:
            term.slot = slot
            term.prefix = name_prefix(family, slot)
        terms += formula_terms
    if options.mesh is not None and not any(MESH in term.learnt() for term in terms):
        warn(
            warning(
                "mesh-unused",
                "The mesh is not used, since no formula has a term such as field(X, Y).",
            )
        )

    # Default priors follow the family's guesses, and those need the offsets. A draft that has
    # no parameters yet is enough to give them.
    draft = Structure(
        family,
        link,
        predictors=tuple(Predictor(design, slice(0, 0)) for design in designs),
        terms=(),
        parameters=(),
        table=table,
        response=str(main_formula.response),
        y=y,
        frequency=frequency,
        precision=options.precision,
    )
    predictors, parameters = _lay_out_predictors(draft, _guesses(draft))
    parameters = _lay_out_terms(terms, predictors, parameters)
    customised = customise(parameters, options.priors, options.fixed)
    _check_partial_correlations(terms, parameters, customised)
    structure = replace(draft, predictors=predictors, terms=tuple(terms), parameters=customised)
    if not len(structure.free):
        raise InputError("The model has nothing to estimate: every parameter is fixed or absent.")
    for finding in (*missing_intercepts(structure), *kinds_without_levels(structure)):
        warn(finding)
    return structure


def name_prefix(family: Family, slot: int) -> str:
    """Return what the names of a slot's parameters start with; those of the first are bare."""
    return f"{family.slots[slot].name}_" if slot else ""


def _rows_in_use(family: Family, data: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Copy the columns that the formulas and the family read, dropping incomplete rows.

    A row with no kind, or with no trials, is kept for the family to refuse: to drop it would
    often be to drop a whole survey.
    """
    of_family = [family.companion, family.trials_column, family.kind_column]
    needed = [name for name in columns if name != family.kind_column]
    return select_rows(data, needed, [name for name in of_family if name is not None])


def _learn(
    formula: Formula, context: BuildContext, frequency: np.ndarray | None
) -> tuple[Design, list[Term]]:
    """Return one formula's design and random terms."""
    # The calls come first, since a smooth adds its straight line to the fixed columns.
    terms = learn_terms(formula, context)
    unpenalised = {term.unpenalised: term.unpenalised_columns for term in terms if term.unpenalised}
    evaluator = context.evaluator
    design = Design(formula, evaluator.table, frequency, unpenalised)
    grouped = [Grouped(design, index, evaluator.frequency) for index in range(len(design.groups))]
    return design, [*terms, *grouped]


def checked_response(family: Family, formula: Formula, table: pd.DataFrame) -> np.ndarray:
    """Return the response, or name the rows that the family cannot have produced."""
    y = formula.evaluate_response(table)
    known = family.known_inputs(table)
    for bad, reason in family.invalid(with_known(with_companion(family, y, table), known)):
        if bad.any():
            raise InputError(
                f"{formula.response!r} is {reason}: {name_rows(table.index[bad])} "
                f"(the first holds {y[bad][0]:g}). Correct or remove them, or use another family."
            )
    degeneracy = family.degenerate(with_known(y, known))
    if degeneracy:
        raise InputError(f"{formula.response!r} is {degeneracy}.")
    return y


def _check_weight_names(family: Family, options: BuildOptions) -> None:
    for argument, name in (("frequency", options.frequency), ("precision", options.precision)):
        if name is not None and not isinstance(name, str):
            raise InputError(f"`{argument}` takes the name of a column of the table.")
    if options.precision is not None and not any(slot.precision_power for slot in family.slots):
        raise InputError(
            f"The {family.name} family has no dispersion for `precision` to divide. "
            "Use `frequency` for repeated rows, or an offset for effort."
        )


def _guesses(draft: Structure) -> list[Guess]:
    """Return a rough value for each slot, the first on the scale of any power link."""
    offsets, link_offset = draft.training_offsets
    guesses = draft.family.guess(draft.records, offsets, draft.weights)
    if draft.link is None:
        return guesses
    rate = draft.weights @ draft.y / (draft.weights @ np.exp(link_offset))
    if rate <= 0:
        raise InputError(
            f"{draft.response!r} is not positive on average, which this link needs. "
            "Use link='identity'."
        )
    value, unit = draft.link.predictor(rate)
    return [Guess(value, unit=unit), *guesses[1:]]


def _lay_out_predictors(
    draft: Structure, guesses: list[Guess]
) -> tuple[tuple[Predictor, ...], list[Parameter]]:
    """Return the predictors, and the start of a state: all coefficients, and then the scalars."""
    slots = draft.family.slots
    guessed = {
        slot.name: float(slot.scale.natural(guess.value))
        for slot, guess in zip(slots, guesses, strict=True)
    }
    parameters: list[Parameter] = []
    predictors = list(draft.predictors)
    formulas_first = sorted(range(len(slots)), key=lambda slot: predictors[slot].design is None)
    for slot in formulas_first:
        design = predictors[slot].design
        guess = guesses[slot]
        prefix = name_prefix(draft.family, slot)
        start = len(parameters)
        if design is None:
            parameters.append(defaults.scalar_parameter(slots[slot], guess))
        else:
            parameters += defaults.coefficients(design, draft, prefix, guess, guessed)
        predictors[slot] = Predictor(design, slice(start, len(parameters)), prefix, guess.unit)
    return tuple(predictors), parameters


def _lay_out_terms(
    terms: list[Term], predictors: tuple[Predictor, ...], earlier: list[Parameter]
) -> list[Parameter]:
    """Tell each term where a state holds its parameters and effects; return all parameters."""
    parameters = list(earlier)
    index_of: dict[str, int] = {}
    for term in terms:
        wanted = term.hyperparameters(predictors[term.slot].unit)
        for parameter in wanted:
            # Terms that give the same name, as fields do for their range, share the parameter.
            if parameter.name not in index_of:
                index_of[parameter.name] = len(parameters)
                parameters.append(parameter)
        term.parameters = np.array([index_of[parameter.name] for parameter in wanted])

    start = len(parameters)
    for term in terms:
        levels, width = term.shape
        term.effects = slice(start, start + levels * width)
        start = term.effects.stop
    return parameters


def _check_partial_correlations(
    terms: Sequence[Term], default: Sequence[Parameter], customised: Sequence[Parameter]
) -> None:
    """Refuse to set a correlation that is not itself a parameter of the fit.

    The parameters are partial correlations. Only those with the first effect are ordinary ones.
    """
    for term in terms:
        if not term.covariance.correlated:
            continue
        width = term.covariance.size
        columns = np.tril_indices(width, -1)[1]
        for index, column in zip(term.parameters[width:], columns, strict=False):
            parameter = customised[index]
            is_set = parameter.fixed is not None or parameter.prior != default[index].prior
            if column > 0 and is_set:
                raise InputError(
                    f"{parameter.name!r} cannot be set by itself: in a term with three or more "
                    "effects only the correlations with the first can. Reorder the term, or "
                    "separate its effects with ||."
                )

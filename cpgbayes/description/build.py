"""From a family, formulas and a table to a checked `Structure`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.description import defaults
from cpgbayes.description.level import missing_intercepts
from cpgbayes.description.parameters import customise
from cpgbayes.description.structure import Predictor, Structure, with_companion
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError, name_rows, warn
from cpgbayes.families.base import Family, Guess
from cpgbayes.families.links import PowerLink
from cpgbayes.formulas import Design, Formula, select_rows
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.parameters import Parameter
from cpgbayes.terms import BuildContext, Term
from cpgbayes.terms.grouped import Grouped
from cpgbayes.terms.registry import learn_terms


def build_structure(
    family: Family,
    formulas: Sequence[Formula | None],
    data: pd.DataFrame,
    *,
    link: PowerLink | None = None,
    frequency: str | None = None,
    precision: str | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    mesh: Any = None,
    learnt: Mapping[str, Any] | None = None,
) -> Structure:
    """Describe a regression with Gaussian random terms.

    `formulas` has an entry per slot of the family: None makes it a scalar, and the first entry
    holds the response. `learnt` is what `Structure.learnt` gave for the same model.
    """
    main = formulas[0]
    assert main is not None
    _check_weight_names(family, frequency, precision)
    columns = [column for formula in formulas if formula for column in formula.columns]
    columns += [column for column in (frequency, precision) if column is not None]
    table = select_rows(data, columns, [] if family.companion is None else [family.companion])
    counts = None if frequency is None else positive_column(table, frequency, "frequency")
    y = checked_response(family, main, table)
    designs: list[Design | None] = [None] * len(formulas)
    terms: list[Term] = []
    for slot, formula in enumerate(formulas):
        if formula is not None:
            evaluator = Evaluator(table, formula.functions, frequency=counts)
            context = BuildContext(evaluator, mesh, (learnt or {}).get(family.slots[slot].name, {}))
            designs[slot], own = _learn(formula, context, counts)
            for term in own:
                term.slot, term.prefix = slot, f"{family.slots[slot].name}_" if slot else ""
            terms += own
    if mesh is not None and not any("mesh" in term.learnt() for term in terms):
        warn("The mesh is not used, since no formula has a term such as field(X, Y).")
    # The offsets, which the guesses need, depend on none of the parameters.
    bare = tuple(Predictor(design, slice(0, 0)) for design in designs)
    draft = Structure(family, link, bare, (), (), table, str(main.response), y, counts, precision)
    predictors, parameters = _lay_out(draft, terms, _guesses(draft))
    _check_partial_correlations(terms, parameters, {**(priors or {}), **(fixed or {})})
    structure = replace(
        draft,
        predictors=predictors,
        terms=tuple(terms),
        parameters=customise(parameters, priors, fixed),
    )
    if not len(structure.free):
        raise InputError("The model has nothing to estimate: every parameter is fixed or absent.")
    for finding in missing_intercepts(structure):
        warn(str(finding))
    return structure


def _learn(
    formula: Formula, context: BuildContext, counts: np.ndarray | None
) -> tuple[Design, list[Term]]:
    terms, evaluator = learn_terms(formula, context), context.evaluator
    unpenalised = {term.unpenalised: term.unpenalised_columns for term in terms if term.unpenalised}
    design = Design(formula, evaluator.table, counts, unpenalised)
    grouped = [Grouped(design, place, evaluator.frequency) for place in range(len(design.groups))]
    return design, [*terms, *grouped]


def checked_response(family: Family, formula: Formula, table: pd.DataFrame) -> np.ndarray:
    """Return the response, or name the rows that the family cannot have produced."""
    y = formula.evaluate_response(table)
    for bad, reason in family.invalid(with_companion(family, y, table)):
        if bad.any():
            raise InputError(
                f"{formula.response!r} is {reason}: {name_rows(table.index[bad])} "
                f"(the first holds {y[bad][0]:g}). Correct or remove them, or use another family."
            )
    if (reason := family.degenerate(y) or "") != "":
        raise InputError(f"{formula.response!r} is {reason}.")
    return y


def _check_weight_names(family: Family, frequency: Any, precision: Any) -> None:
    for argument, name in (("frequency", frequency), ("precision", precision)):
        if name is not None and not isinstance(name, str):
            raise InputError(f"`{argument}` takes the name of a column of the table.")
    if precision is not None and not any(slot.precision_power for slot in family.slots):
        raise InputError(
            f"The {family.name} family has no dispersion for `precision` to divide. "
            "Use `frequency` for repeated rows, or an offset for effort."
        )


def _guesses(draft: Structure) -> list[Guess]:
    offsets, link_offset = draft.training_offsets
    guesses = draft.family.guess(draft.observed, offsets, draft.weights)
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


def _lay_out(
    draft: Structure, terms: list[Term], guesses: list[Guess]
) -> tuple[tuple[Predictor, ...], list[Parameter]]:
    """Give every parameter and effect its place in a state."""
    slots = draft.family.slots
    scalars = {
        slot.name: float(slot.scale.natural(guess.value))
        for slot, guess in zip(slots, guesses, strict=True)
    }
    parameters: list[Parameter] = []
    predictors = list(draft.predictors)
    for slot in sorted(range(len(slots)), key=lambda slot: predictors[slot].design is None):
        design, guess, start = predictors[slot].design, guesses[slot], len(parameters)
        prefix = f"{slots[slot].name}_" if slot else ""
        if design is None:
            parameters.append(defaults.scalar_parameter(slots[slot], guess))
        else:
            parameters += defaults.coefficients(design, draft, prefix, guess, scalars)
        predictors[slot] = Predictor(design, slice(start, len(parameters)), prefix, guess.unit)

    places: dict[str, int] = {}
    for term in terms:
        own = term.hyperparameters(predictors[term.slot].unit)
        for item in own:
            if item.name not in places:
                places[item.name] = len(parameters)
                parameters.append(item)
        term.parameters = np.array([places[item.name] for item in own])
    end = len(parameters)
    for term in terms:
        term.effects = slice(end, end := end + term.shape[0] * term.shape[1])
    return tuple(predictors), parameters


def _check_partial_correlations(
    terms: Sequence[Term], parameters: list[Parameter], chosen: Mapping[str, Any]
) -> None:
    """Refuse to set a correlation that is not itself a parameter of the fit."""
    for term in terms:
        size = term.shape[1] * term.covariance.correlated
        for place, column in zip(
            term.parameters[size:], np.tril_indices(size, -1)[1], strict=False
        ):
            parameter = parameters[place]
            if column and chosen.get(parameter.name, parameter.prior) != parameter.prior:
                raise InputError(
                    f"{parameter.name!r} cannot be set by itself: in a term with three or more "
                    "effects only the correlations with the first can. Reorder the term, or "
                    "separate its effects with ||."
                )

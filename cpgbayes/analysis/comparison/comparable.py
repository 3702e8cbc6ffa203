"""Naming several fits, and refusing to compare those whose likelihoods are not comparable."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from cpgbayes.analysis.comparison.nesting import same_restriction
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.description import Structure
from cpgbayes.description.kinds import by_kind, positions_of
from cpgbayes.errors import InputError

Fits = Fitted | Iterable[Fitted] | Mapping[str, Fitted]

_MEASURES = {
    "mixed": "has a mass at zero and a density above it",
    "continuous": "is a density with no mass at zero",
    "count": "gives probabilities to counts, zero included",
    "positive count": "gives probabilities to counts given that they are not zero",
}


def named_fits(fits: Fits) -> dict[str, Fitted]:
    """Return the fits by the names given, or else by their family or method."""
    given = fits.values() if isinstance(fits, Mapping) else fits
    members = list(given) if isinstance(given, Iterable) else [given]
    if not members or not all(isinstance(member, Fitted) for member in members):
        raise InputError("Expected a fit, or a list or dict of fits, as made by Model.fit.")
    listed = [as_fitted(fit) for fit in members]
    if isinstance(fits, Mapping):
        return dict(zip(map(str, fits), listed, strict=True))
    methods = [fit.label for fit in listed]
    families = [fit.structure.family.name for fit in listed]
    for names in (methods, families):
        if len(set(names)) == len(names):
            return dict(zip(names, listed, strict=True))
    return {f"fit {number}": fit for number, fit in enumerate(listed, start=1)}


def check_same_data(first: Structure, second: Structure, names: tuple[str, str]) -> np.ndarray:
    """Return the order that puts the second's rows in the first's; refuse different data."""
    both = f"{names[0]} and {names[1]}"
    if len(first.y) != len(second.y):
        raise InputError(
            f"{both} are fits of different rows, {len(first.y):,} and {len(second.y):,}. A column "
            "with missing values drops rows from the models that use it; drop them from all."
        )
    order = _matching_rows(first.table.index, second.table.index)
    if not np.array_equal(first.y, second.y[order]):
        raise InputError(
            f"{both} are fits of different data: their responses differ. Likelihoods compare only "
            "for the same rows of the same response, in the same units."
        )
    if not np.array_equal(first.weights, second.weights[order]):
        raise InputError(f"{both} are fits of different data: their frequencies differ.")
    return order


def _matching_rows(first: pd.Index, second: pd.Index) -> np.ndarray:
    """Match rows by their labels where those allow it, and otherwise by position."""
    if first.is_unique and second.is_unique:
        order = second.get_indexer(first)
        if (order >= 0).all():
            return order
    return np.arange(len(first))


def check_same_model(first: Fitted, second: Fitted) -> None:
    """Refuse fits that differ in more than their method and priors."""
    check_same_data(first.structure, second.structure, (first.label, second.label))
    if _outline(first.structure) != _outline(second.structure):
        raise InputError("The fits are of different models. To rank models, use compare().")


def _outline(structure: Structure) -> tuple[object, ...]:
    """Return what two fits of one model share."""
    family = structure.family
    fixed_values = [parameter.fixed for parameter in structure.parameters]
    added = structure.added and (structure.added.slots, structure.added.variables)
    return family.name, family.slots, structure.link, structure.names, fixed_values, added


def check_comparable(fits: Mapping[str, Fitted]) -> dict[str, np.ndarray]:
    """Refuse fits whose likelihoods do not compare; return the orders that align their rows."""
    first_name = next(iter(fits))
    first = fits[first_name].structure
    orders = {}
    for name, fit in fits.items():
        fit.result.require_data("A ranking or a test")
        other = fit.structure
        orders[name] = check_same_data(first, other, (first_name, name))
        if not np.array_equal(first.observed, other.observed[orders[name]], equal_nan=True):
            raise InputError(
                f"{first_name} and {name} cannot be compared: they are not fits of the same "
                "counts as well as the same weights. Give both the same `count`, or neither."
            )
        pairs = zip(_row_families(first), _row_families(other)[orders[name]], strict=True)
        for family, other_family in dict.fromkeys(pairs):
            if family.measure != other_family.measure:
                raise InputError(
                    f"{first_name} and {name} cannot be compared: the {family.name} family "
                    f"{_MEASURES[family.measure]}, and the {other_family.name} family "
                    f"{_MEASURES[other_family.measure]}."
                )
    return orders


def _row_families(structure: Structure) -> np.ndarray:
    """Return the family that each row follows."""
    families = np.empty(len(structure.y), dtype=object)
    for part in by_kind(structure):
        families[positions_of(part)] = part.family
    return families


def check_maxima(fits: Mapping[str, Fitted], orders: Mapping[str, np.ndarray]) -> None:
    """Refuse fits that are not maxima of one kind of likelihood."""
    for name, fit in fits.items():
        if fit.method not in ("mle", "mcem"):
            raise InputError(
                f"This needs maximum likelihood fits, and {name} is by {fit.method!r}."
            )
        if not fit.converged:
            raise InputError(f"{name} did not converge, so its likelihood is not a maximum.")

    is_reml = [fit.result.info.get("reml") for fit in fits.values()]
    if not any(is_reml):
        return
    first = next(iter(fits.values())).structure
    have_same_fixed_terms = all(is_reml) and all(
        same_restriction(first, fit.structure, orders[name]) for name, fit in fits.items()
    )
    if not have_same_fixed_terms:
        raise InputError(
            "REML likelihoods compare only with each other, and for the same fixed terms in the "
            "same units. Refit with reml=False."
        )

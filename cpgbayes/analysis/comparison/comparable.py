"""Naming several fits, and refusing to compare those whose likelihoods are not comparable."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cpgbayes.analysis.comparison.nesting import same_restriction
from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.description import Structure
from cpgbayes.errors import InputError

Fits = Fitted | Iterable[Fitted] | Mapping[Any, Fitted]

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
    for names in ([x.label for x in listed], [x.structure.family.name for x in listed]):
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
    order = np.arange(len(first.y))
    if first.table.index.is_unique and second.table.index.is_unique:
        order = second.table.index.get_indexer(first.table.index)
    if (order < 0).any():
        order = np.arange(len(first.y))
    if not np.array_equal(first.y, second.y[order]):
        raise InputError(
            f"{both} are fits of different data: their responses differ. Likelihoods compare only "
            "for the same rows of the same response, in the same units."
        )
    if not np.array_equal(first.weights, second.weights[order]):
        raise InputError(f"{both} are fits of different data: their frequencies differ.")
    return order


def check_same_model(first: Fitted, second: Fitted) -> None:
    """Refuse fits that differ in more than their method and priors."""
    check_same_data(first.structure, second.structure, (first.label, second.label))
    one, other = (
        (x.family.name, x.family.slots, x.link, x.names, [item.fixed for item in x.parameters])
        for x in (first.structure, second.structure)
    )
    if one != other:
        raise InputError("The fits are of different models. To rank models, use compare().")


def check_comparable(fits: Mapping[str, Fitted]) -> dict[str, np.ndarray]:
    """Refuse fits whose likelihoods do not compare; return the orders that align their rows."""
    (first_name, first), orders = next(iter(fits.items())), {}
    for name, fit in fits.items():
        orders[name] = check_same_data(first.structure, fit.structure, (first_name, name))
        one, other = first.structure.family, fit.structure.family
        seen = first.structure.observed, fit.structure.observed[orders[name]]
        if not np.array_equal(*seen, equal_nan=True):
            raise InputError(
                f"{first_name} and {name} cannot be compared: they are not fits of the same "
                "counts as well as the same weights. Give both the same `count`, or neither."
            )
        if one.measure != other.measure:
            raise InputError(
                f"{first_name} and {name} cannot be compared: the {one.name} family "
                f"{_MEASURES[one.measure]}, and the {other.name} family {_MEASURES[other.measure]}."
            )
    return orders


def check_maxima(fits: Mapping[str, Fitted], orders: Mapping[str, np.ndarray]) -> None:
    """Refuse fits that are not maxima of one kind of likelihood."""
    for name, fit in fits.items():
        if fit.method not in ("mle", "mcem"):
            raise InputError(
                f"This needs maximum likelihood fits, and {name} is by {fit.method!r}."
            )
        if not fit.converged:
            raise InputError(f"{name} did not converge, so its likelihood is not a maximum.")
    if not any(restricted := [fit.result.info.get("reml") for fit in fits.values()]):
        return
    first = next(iter(fits.values())).structure
    if not all(restricted) or not all(
        same_restriction(first, fit.structure, orders[name]) for name, fit in fits.items()
    ):
        raise InputError(
            "REML likelihoods compare only with each other, and for the same fixed terms in the "
            "same units. Refit with reml=False."
        )

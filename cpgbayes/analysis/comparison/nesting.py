"""Whether one model contains another, judged by their designs and not by how they are written."""

import math
from collections.abc import Container

import numpy as np
from scipy import sparse

from cpgbayes.description import Parameter, Structure
from cpgbayes.errors import listing
from cpgbayes.terms import Term, whole_terms


def why_not_nested(small: Structure, large: Structure, order: np.ndarray) -> str | None:
    """Say why `large`, with its rows in `order`, does not contain `small`; None if it does."""
    if large.family.boundaries_to(small.family) is None:
        return f"one is {small.family.name} and the other {large.family.name}"
    if small.link != large.link or not set(small.family.slots) <= set(large.family.slots):
        return "their links differ"

    # The value at which the small model holds each of the large one's parameters, or None.
    implied = {item.name: item.fixed for item in small.parameters if item.role != "coefficient"}
    for term in small.terms:
        if not _is_active(small, term):
            continue
        if by_category := _with_own_sigmas(large, term):
            for outer in by_category:
                implied |= _implied_values(small, term, large, outer, known=())
            if not _has_the_same_fields(by_category[0], term, order):
                return f"the two give ({term.name}) different rows or meshes"
            continue
        containing = next((x for x in large.terms if _contains(large, x, small, term, order)), None)
        if containing is None:
            return f"the large one has no term that contains ({term.name})"
        implied |= _implied_values(small, term, large, containing, implied)
    if held := _held_otherwise(large, implied):
        return f"the large one does not estimate {listing(held)}"
    if not _contains_fixed_terms(large, small, order):
        return "the large one lacks a term or offset of the small one"
    return None


def _family_and_link(structure: Structure) -> tuple[object, ...]:
    return structure.family.name, structure.family.own_link, structure.link


def _implied_values(
    small: Structure, inner: Term, large: Structure, outer: Term, known: Container[str]
) -> dict[str, float | None]:
    """Give the parameters of the term `outer` the fixed values of their like in `inner`."""
    inner_parameters = _parameters_of(small, inner)
    outer_parameters = _parameters_of(large, outer)
    is_renamed = len(inner_parameters) == len(outer_parameters) and not any(
        parameter.name in known for parameter in outer_parameters
    )
    values: dict[str, float | None] = {}
    if not is_renamed:
        if inner.process is not None or outer.process is None:
            return values
        # Independent effects are linked ones whose correlation in time is 0.
        rho = outer_parameters.pop(outer.covariance.count)
        values[rho.name] = 0.0
    for of_inner, of_outer in zip(inner_parameters, outer_parameters, strict=False):
        values[of_outer.name] = of_inner.fixed
    return values


def _held_otherwise(large: Structure, implied: dict[str, float | None]) -> list[str]:
    """Return the parameters that the large model fixes at a value that the small one lacks."""
    names = []
    for parameter in large.parameters:
        if parameter.role == "coefficient" or parameter.fixed is None:
            continue
        # A term that the small model lacks has a standard deviation of 0 there.
        if_absent = 0 if parameter.role == "sd" else parameter.fixed
        if parameter.fixed != implied.get(parameter.name, if_absent):
            names.append(parameter.name)
    return names


def _contains_fixed_terms(large: Structure, small: Structure, order: np.ndarray) -> bool:
    """Say whether the large model's free columns span the small one's, and any gap in offsets."""
    for small_slot, slot in enumerate(small.family.slots):
        small_matrix, small_offset = _fixed_part(small, small_slot)
        large_matrix, large_offset = _fixed_part(large, large.family.slots.index(slot))
        gap = (small_offset - large_offset[order])[:, None]
        if not _spans(large_matrix[order], sparse.hstack([small_matrix, gap], format="csr")):
            return False
    return True


def count_variances(structure: Structure) -> int:
    """Count the standard deviations of random terms that are not held at zero."""
    return sum(item.role == "sd" and item.fixed != 0 for item in structure.parameters)


def count_split_variances(small: Structure, large: Structure) -> int:
    """Count the sigmas that `large` has more only because its categories do not share one."""
    splits = [_with_own_sigmas(large, term) for term in small.terms if _is_active(small, term)]
    return sum(len(terms) - 1 for terms in splits if terms)


def _with_own_sigmas(large: Structure, shared: Term) -> list[Term]:
    """Return the terms that give a sigma to each of the categories that share one in `shared`."""
    kind = shared.process and shared.process.kind
    for terms in whole_terms(large.terms):
        first = terms[0]
        is_split = first.category is not None and shared.category is None
        is_alike = (first.prefix, first.whole_label) == (shared.prefix, shared.label)
        has_all_parameters = len(first.parameters) == len(shared.parameters)
        if is_split and is_alike and has_all_parameters:
            return terms if kind == (first.process and first.process.kind) else []
    return []


def _has_the_same_fields(split: Term, shared: Term, order: np.ndarray) -> bool:
    """Say whether the categories of `split` together give the rows the effects of `shared`."""
    outer = split.training.take(order)
    inner = shared.training
    assert outer.categories is not None
    outer_series = outer.categories.astype(np.int64) * split.series + outer.series
    return (
        _is_one_to_one(outer_series, inner.series)
        and np.array_equal(np.asarray(outer.steps), np.asarray(inner.steps))
        and np.array_equal(np.asarray(outer.nodes), np.asarray(inner.nodes))
        and np.allclose(outer.values, inner.values, rtol=1e-9, atol=0)
    )


def count_unsigned_correlations(structure: Structure) -> int:
    """Count the free correlations that cannot go below zero, as with a survey every second year."""
    dependences = np.intersect1d(structure.with_role("dependence"), structure.free)
    return len(np.intersect1d(dependences, structure.folded))


def same_restriction(first: Structure, second: Structure, order: np.ndarray) -> bool:
    """Say whether REML integrates out the same coefficients in both, so that they compare.

    Another order of terms or reference level changes nothing. Other units for a covariate add
    a constant to the restricted likelihood, which the determinants reveal.
    """
    if _family_and_link(first) != _family_and_link(second):
        return False
    first_matrix, _ = _fixed_part(first, 0)
    second_matrix, _ = _fixed_part(second, 0)
    second_matrix = second_matrix[order]
    if first_matrix.shape != second_matrix.shape or not _spans(first_matrix, second_matrix):
        return False
    first_log_det = np.linalg.slogdet((first_matrix.T @ first_matrix).toarray()).logabsdet
    second_log_det = np.linalg.slogdet((second_matrix.T @ second_matrix).toarray()).logabsdet
    return math.isclose(first_log_det, second_log_det, rel_tol=0, abs_tol=1e-4)


def _parameters_of(structure: Structure, term: Term) -> list[Parameter]:
    return [structure.parameters[index] for index in term.parameters]


def _is_active(structure: Structure, term: Term) -> bool:
    """Say whether a term has any effect: not all its standard deviations are fixed at 0."""
    sds = [item.fixed for item in _parameters_of(structure, term) if item.role == "sd"]
    return not sds or any(value != 0 for value in sds)


def _contains(
    large: Structure, outer: Term, small: Structure, inner: Term, order: np.ndarray
) -> bool:
    """Say whether some values of the term `outer` give the law of the term `inner`."""
    if outer.prefix != inner.prefix or len(outer.parameters) < len(inner.parameters):
        return False
    # Independent years are an AR(1) with rho at 0, but a random walk is no AR(1).
    inner_process = inner.process and inner.process.kind
    outer_process = outer.process and outer.process.kind
    if inner_process is None and outer_process == "ar1":
        return _has_the_same_cells(outer, inner, order)
    if inner_process != outer_process or type(outer) is not type(inner):
        return False

    outer_design = large.training.matrices[outer.slot][:, outer.effects][order]
    inner_design = small.training.matrices[inner.slot][:, inner.effects]
    if outer_design.shape == inner_design.shape:
        largest_difference = abs(outer_design - inner_design).max()
        if largest_difference <= 1e-9 * abs(inner_design).max():
            return True
    return _has_more_effects_by_level(outer, inner, order)


def _has_more_effects_by_level(outer: Term, inner: Term, order: np.ndarray) -> bool:
    """Say whether `outer` is to `inner` as ``(1 + x | vessel)`` is to ``(1 | vessel)``."""
    can_mix_effects = outer.covariance.correlated or outer.shape[1] == 1
    if not (outer.is_exchangeable and can_mix_effects):
        return False
    outer_values = sparse.csr_array(outer.training.values[:, 0])[order]  # (rows, effects)
    inner_values = sparse.csr_array(inner.training.values[:, 0])
    # A row that the inner term gives nothing may be at any level.
    has_effect = (np.diff(inner_values.indptr) > 0) & (inner.training.series >= 0)
    outer_levels = outer.training.series[order][has_effect]
    inner_levels = inner.training.series[has_effect]
    return _is_one_to_one(outer_levels, inner_levels) and _spans(outer_values, inner_values)


def _has_the_same_cells(linked: Term, independent: Term, order: np.ndarray) -> bool:
    """Say whether two terms give rows the same effects, however their cells are numbered."""
    in_linked = linked.training
    in_independent = independent.training
    assert in_linked.steps is not None
    if independent.cell_size != linked.cell_size:
        return False
    if not np.array_equal(_is_taken(linked)[order], _is_taken(independent)):
        return False
    if in_independent.values.shape != in_linked.values.shape:
        return False
    if in_independent.nodes is None or in_linked.nodes is None:
        if in_independent.nodes is not in_linked.nodes:
            return False
    elif not np.array_equal(in_independent.nodes, in_linked.nodes[order]):
        return False
    linked_cells = (in_linked.series * linked.times + in_linked.steps)[order]
    return _is_one_to_one(linked_cells, in_independent.series) and np.allclose(
        in_independent.values, in_linked.values[order], rtol=1e-9, atol=0
    )


def _is_taken(term: Term) -> np.ndarray:
    """Mark the model's rows that take a term."""
    is_taken = np.zeros(len(term.training.series), dtype=bool)
    is_taken[term.rows_among(term.training)] = True
    return is_taken


def _is_one_to_one(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two numberings of the rows make the same groups."""
    pairs = np.unique(np.column_stack([first, second]), axis=0)
    return all(len(np.unique(column)) == len(pairs) for column in pairs.T)


def _fixed_part(structure: Structure, slot: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a predictor's columns for free coefficients, and its offset plus the fixed ones."""
    matrix = structure.training.matrices[slot]
    columns = np.arange(structure.size)[structure.predictors[slot].columns]
    is_free = np.isin(columns, structure.free)
    held = columns[~is_free]
    offset = structure.training.offsets[slot] + matrix[:, held] @ structure.start[held]
    return matrix[:, columns[is_free]], offset


def _spans(outer: sparse.csr_array, inner: sparse.csr_array) -> bool:
    """Say whether regressing each column of `inner` on `outer` leaves no residual."""
    sum_of_squares = inner.power(2).sum(axis=0)
    gram = (outer.T @ outer).toarray()
    # The columns of `outer` are scaled to unit length, so that their units do not matter.
    norms = np.sqrt(np.diag(gram))
    cross_products = (outer.T @ inner).toarray() / norms[:, None]
    coefficients = np.linalg.solve(gram / np.outer(norms, norms), cross_products)
    explained = (cross_products * coefficients).sum(axis=0)
    return bool((sum_of_squares - explained <= 1e-8 * sum_of_squares + 1e-16).all())

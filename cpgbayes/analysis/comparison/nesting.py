"""Whether one model contains another, judged by their designs and not by how they are written."""

import math

import numpy as np
from scipy import sparse

from cpgbayes.description import Parameter, Structure
from cpgbayes.errors import listing
from cpgbayes.terms import Term


def why_not_nested(small: Structure, large: Structure, order: np.ndarray) -> str | None:
    """Say why `large`, with its rows in `order`, does not contain `small`; None if it does."""
    if small.family.name not in (large.family.name, *large.family.boundary_families):
        return f"one is {small.family.name} and the other {large.family.name}"
    if small.link != large.link or not set(small.family.slots) <= set(large.family.slots):
        return "their links differ"
    # What the small model holds each of the large one's parameters at; None where it is free.
    own = {item.name: item.fixed for item in small.parameters if item.role != "coefficient"}
    for term in (term for term in small.terms if _is_active(small, term)):
        twin = next((x for x in large.terms if _contains(large, x, small, term, order)), None)
        if twin is None:
            return f"the large one has no term that contains ({term.name})"
        inner, outer = _own(small, term), _own(large, twin)
        if len(inner) == len(outer) and not any(item.name in own for item in outer):
            own |= {theirs.name: ours.fixed for ours, theirs in zip(inner, outer, strict=True)}
        elif term.process is None and twin.process is not None:
            rho = outer.pop(twin.covariance.count)
            own |= {theirs.name: ours.fixed for ours, theirs in zip(inner, outer, strict=False)}
            own[rho.name] = 0.0
    if held := [
        item.name
        for item in large.parameters
        if item.role != "coefficient"
        and item.fixed is not None
        and item.fixed != own.get(item.name, 0 if item.role == "sd" else item.fixed)
    ]:
        return f"the large one does not estimate {listing(held)}"
    for slot, same in enumerate(map(large.family.slots.index, small.family.slots)):
        (matrix, known), (wider, offset) = _fixed_part(small, slot), _fixed_part(large, same)
        gap = (known - offset[order])[:, None]
        if not _spans(wider[order], sparse.hstack([matrix, gap], format="csr")):
            return "the large one lacks a term or offset of the small one"
    return None


def count_variances(structure: Structure) -> int:
    """Count the standard deviations of random terms that are not held at zero."""
    return sum(item.role == "sd" and item.fixed != 0 for item in structure.parameters)


def count_unsigned_correlations(structure: Structure) -> int:
    """Count the free correlations that cannot go below zero, as with a survey every second year."""
    shapes = np.intersect1d(structure.with_role("dependence"), structure.free)
    return len(np.intersect1d(shapes, structure.folded))


def same_restriction(first: Structure, second: Structure, order: np.ndarray) -> bool:
    """Say whether REML integrates out the same coefficients in both, so that they compare.

    Another order of terms or reference level changes nothing. Other units for a covariate add
    a constant to the restricted likelihood, which the determinants reveal.
    """
    if (first.family.name, first.link) != (second.family.name, second.link):
        return False
    one, other = _fixed_part(first, 0)[0], _fixed_part(second, 0)[0][order]
    if one.shape != other.shape or not _spans(one, other):
        return False
    volumes = [np.linalg.slogdet((x.T @ x).toarray())[1] for x in (one, other)]
    return math.isclose(*volumes, rel_tol=0, abs_tol=1e-4)


def _own(structure: Structure, term: Term) -> list[Parameter]:
    return [structure.parameters[place] for place in term.parameters]


def _is_active(structure: Structure, term: Term) -> bool:
    sds = [item.fixed for item in _own(structure, term) if item.role == "sd"]
    return not sds or any(value != 0 for value in sds)


def _contains(
    large: Structure, outer: Term, small: Structure, inner: Term, order: np.ndarray
) -> bool:
    """Say whether some values of the term `outer` give the law of the term `inner`."""
    if outer.prefix != inner.prefix or len(outer.parameters) < len(inner.parameters):
        return False
    # Independent years are an AR(1) with rho at 0, but a random walk is no AR(1).
    kinds = [term.process and term.process.kind for term in (inner, outer)]
    if kinds == [None, "ar1"]:
        return _has_the_same_cells(outer, inner, order)
    if kinds[0] != kinds[1] or type(outer) is not type(inner):
        return False
    wide = large.training.matrices[outer.slot][:, outer.effects][order]
    narrow = small.training.matrices[inner.slot][:, inner.effects]
    if wide.shape == narrow.shape and abs(wide - narrow).max() <= 1e-9 * abs(narrow).max():
        return True
    if not (outer.is_exchangeable and (outer.covariance.correlated or outer.shape[1] == 1)):
        return False
    wide_levels, levels = outer.training.series[order], inner.training.series
    wide_values, values = (sparse.csr_array(x.training.values[:, 0]) for x in (outer, inner))
    wide_values, levels = wide_values[order], np.where(np.diff(values.indptr), levels, -1)
    pairs = np.unique(np.c_[wide_levels, levels][levels >= 0], axis=0)
    same_levels = all(len(np.unique(column)) == len(pairs) for column in pairs.T)
    return same_levels and _spans(wide_values, values)


def _has_the_same_cells(linked: Term, independent: Term, order: np.ndarray) -> bool:
    """Say whether two terms give rows the same effects, however their cells are numbered."""
    ours, theirs = independent.training, linked.training
    assert theirs.steps is not None
    if independent.cell_size != linked.cell_size or ours.values.shape != theirs.values.shape:
        return False
    if (ours.nodes is None) != (theirs.nodes is None):
        return False
    if ours.nodes is not None and not np.array_equal(ours.nodes, np.asarray(theirs.nodes)[order]):
        return False
    linked_cells = (theirs.series * linked.times + theirs.steps)[order]
    pairs = np.unique(np.column_stack([linked_cells, ours.series]), axis=0)
    is_one_to_one = all(len(np.unique(column)) == len(pairs) for column in pairs.T)
    return is_one_to_one and np.allclose(ours.values, theirs.values[order], rtol=1e-9, atol=0)


def _fixed_part(structure: Structure, slot: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a predictor's columns for free parameters, and all that is known about it."""
    rows, columns = (
        structure.training,
        np.arange(structure.size)[structure.predictors[slot].columns],
    )
    matrix, free = rows.matrices[slot], np.isin(columns, structure.free)
    known = rows.offsets[slot] + matrix[:, columns[~free]] @ structure.start[columns[~free]]
    return matrix[:, columns[free]], known


def _spans(outer: sparse.csr_array, inner: sparse.csr_array) -> bool:
    squares, gram = inner.power(2).sum(axis=0), (outer.T @ outer).toarray()
    norms = np.sqrt(np.diag(gram))
    cross = (outer.T @ inner).toarray() / norms[:, None]
    explained = (cross * np.linalg.solve(gram / np.outer(norms, norms), cross)).sum(axis=0)
    return bool((squares - explained <= 1e-8 * squares + 1e-16).all())

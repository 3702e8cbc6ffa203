"""Whether one model contains another, judged by their designs and not by how they are written."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.errors import listing


def why_not_nested(small: Structure, large: Structure, order: np.ndarray) -> str | None:
    """Say why `large`, with its rows in `order`, does not contain `small`; None if it does."""
    if small.family.name not in (large.family.name, large.family.boundary_family):
        return f"one is {small.family.name} and the other {large.family.name}"
    if (
        small.link != large.link
        or small.family.slots != large.family.slots[: len(small.predictors)]
    ):
        return "their links differ"
    # What the small model holds each of the large one's parameters at; None where it is free.
    own = {item.name: item.fixed for item in small.parameters if item.role != "coefficient"}
    for term in (term for term in small.terms if _is_active(small, term)):
        twin = next((x for x in large.terms if _contains(large, x, small, term, order)), None)
        if twin is None:
            return f"the large one has no term that contains ({term.name})"
        inner, outer = small.parameters[term.parameters], large.parameters[twin.parameters]
        if len(inner) == len(outer) and not any(item.name in own for item in outer):
            own |= {theirs.name: ours.fixed for ours, theirs in zip(inner, outer, strict=True)}
    if held := [
        item.name
        for item in large.parameters
        if item.role != "coefficient"
        and item.fixed is not None
        and item.fixed != own.get(item.name, 0 if item.role == "sd" else item.fixed)
    ]:
        return f"the large one does not estimate {listing(held)}"
    for slot in range(len(small.predictors)):
        (matrix, known), (wider, offset) = _fixed_part(small, slot), _fixed_part(large, slot)
        gap = (known - offset[order])[:, None]
        if not _spans(wider[order], sparse.hstack([matrix, gap], format="csr")):
            return "the large one lacks a term or offset of the small one"
    return None


def count_variances(structure: Structure) -> int:
    """Count the standard deviations of random terms that are not held at zero."""
    return sum(item.role == "sd" and item.fixed != 0 for item in structure.parameters)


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


def _is_active(structure: Structure, term: Any) -> bool:
    sds = [item.fixed for item in structure.parameters[term.parameters] if item.role == "sd"]
    return not sds or any(value != 0 for value in sds)


def _contains(
    large: Structure, outer: Any, small: Structure, inner: Any, order: np.ndarray
) -> bool:
    """Say whether some values of the term `outer` give the law of the term `inner`."""
    counts = len(large.parameters[outer.parameters]), len(small.parameters[inner.parameters])
    if outer.slot != inner.slot or type(outer) is not type(inner) or counts[0] < counts[1]:
        return False
    wide = large.training.matrices[outer.slot][:, outer.effects][order]
    narrow = small.training.matrices[inner.slot][:, inner.effects]
    if wide.shape == narrow.shape and abs(wide - narrow).max() <= 1e-9 * abs(narrow).max():
        return True
    grouped = _by_level(wide, counts[0]), _by_level(narrow, counts[1])
    if grouped[0] is None or grouped[1] is None:
        return False
    (wide_levels, wide_values), (levels, values) = grouped[0], grouped[1]
    pairs = np.unique(np.c_[wide_levels, levels][levels >= 0], axis=0)
    same_levels = all(len(np.unique(column)) == len(pairs) for column in pairs.T)
    return same_levels and _spans(wide_values, values)


def _by_level(
    design: sparse.csr_array, parameters: int
) -> tuple[np.ndarray, sparse.csr_array] | None:
    """Return each row's level, or -1, and what its effects multiply.

    Levels with k correlated effects have k(k + 1)/2 parameters. None for any other design.
    """
    size, entries = math.isqrt(2 * parameters), sparse.coo_array(design)
    if not size or size * (size + 1) != 2 * parameters:
        return None
    entries.eliminate_zeros()
    level, effect = np.divmod(entries.col, size)
    levels = np.full(design.shape[0], -1)
    levels[entries.row] = level
    if (levels[entries.row] != level).any():
        return None
    return levels, sparse.csr_array((entries.data, (entries.row, effect)), (len(levels), size))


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

"""The likelihood ratio test of nested models."""

from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.fit import Fit
from cpgbayes.workflow.comparable import check_comparable, check_maxima, named_fits

_ROUNDING = 1e-3
_ADVICE = "To rank models that are not nested, use compare()."


class LikelihoodRatio(NamedTuple):
    """The result of `lr_test`; `boundary` counts the parameters tested at an end of their range."""

    statistic: float
    df: int
    p_value: float
    boundary: int


def lr_test(small: Fit, large: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    Where variances are tested at zero, or a negative binomial against its Poisson, the statistic
    is referred to a mixture of chi-squares with binomial weights. With one such parameter that
    halves the p-value; with several it takes their estimates to be independent.

    Parameters
    ----------
    small, large : Fit
        Maximum likelihood fits of the same data.

    Returns
    -------
    LikelihoodRatio
        ``statistic``, ``df``, ``p_value`` and ``boundary``.

    Raises
    ------
    InputError
        If the data differ, or the models are not nested.
    """
    fits = named_fits({"the small model": small, "the large model": large})
    order = check_comparable(fits)["the large model"]
    check_maxima(fits)
    df = len(large.structure.free) - len(small.structure.free)
    if df < 1:
        raise InputError(f"The second model must have more parameters than the first. {_ADVICE}")
    if reason := _not_nested(small.structure, large.structure, order):
        raise InputError(f"The models are not nested: {reason}. {_ADVICE}")
    assert small.loglik is not None
    assert large.loglik is not None
    statistic = 2 * (large.loglik - small.loglik)
    if statistic < -_ROUNDING:
        raise InputError(
            f"The large model's log-likelihood is lower, by {-statistic / 2:.3g}, so it does not "
            f"contain the small one or is at a local maximum. {_ADVICE}"
        )
    statistic = statistic if statistic > _ROUNDING**2 else 0.0
    boundary = min(_on_boundary(small.structure, large.structure), df)
    tails = [
        chdtrc(freedom, statistic) if freedom else float(statistic == 0)
        for freedom in range(df - boundary, df + 1)
    ]
    p_value = sum(comb(boundary, k) * tail for k, tail in enumerate(tails)) / 2**boundary
    return LikelihoodRatio(statistic, df, float(p_value), boundary)


def _on_boundary(small: Structure, large: Structure) -> int:
    present = {item.name for item in small.parameters if item.fixed != 0}
    variances = sum(
        item.role == "sd" and item.fixed is None and item.name not in present
        for item in large.parameters
    )
    return variances + (small.family.name == large.family.boundary_family)


def _not_nested(small: Structure, large: Structure, order: np.ndarray) -> str | None:
    if small.family.name not in (large.family.name, large.family.boundary_family):
        return f"one is {small.family.name} and the other {large.family.name}"
    if (
        small.link != large.link
        or small.family.slots != large.family.slots[: len(small.predictors)]
    ):
        return "their links differ"
    own = {item.name: item.fixed for item in large.parameters}
    if lost := [
        item.name
        for item in small.parameters
        if (item.role == "sd" and item.fixed != 0 and item.name not in own)
        or (item.role != "coefficient" and own.get(item.name) not in (None, item.fixed))
    ]:
        return f"the large one does not estimate {listing(lost)}"
    for slot in range(len(small.predictors)):
        (inner, inner_offset), (outer, offset) = _fixed_part(small, slot), _fixed_part(large, slot)
        outer, gap = outer[order], (inner_offset - offset[order])[:, None]
        if not _spans(outer, sparse.hstack([inner, gap], format="csr")):
            return "the large one lacks a term or offset of the small one"
    return None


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

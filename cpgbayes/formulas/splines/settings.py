"""The `bs`, `k` and `knots` of a smooth: checked, given their defaults, and dealt to margins.

They arrive as the user wrote them, so each is an `object` until it has been checked.
"""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple, TypeGuard

import numpy as np

MOST_COLUMNS = 1_000
THIN_PLATES = ("tp", "ts")
_LEAST_K = {"tp": 3, "ts": 3, "cr": 3, "cc": 4}


class Margin(NamedTuple):
    """What one margin, or a whole smooth that is no tensor product, is built from."""

    bs: str  # "tp" for thin plate, "ts" for the same shrunk, "cr" for cubic, "cc" for cyclic
    k: int  # the dimension of the basis, as in mgcv
    knots: np.ndarray | None  # sorted; for "cc", perhaps only the two ends of the cycle


def smooth_settings(variables: int, bs: object, k: object, knots: object) -> Margin:
    """Check the settings of `s`."""
    if variables not in (1, 2):
        raise ValueError(f"a smooth takes one or two variables, not {variables}")
    bs = _basis_name(bs, "tp")
    if variables == 1:
        return _curve_settings(bs, k, knots, default_k=10)
    if bs not in THIN_PLATES:
        raise ValueError(f"bs={bs!r} is for one variable; for two, use te() or bs='tp'")
    if knots is not None:
        raise ValueError("a thin plate of two variables places its own knots; leave knots out")
    return Margin(bs, _checked_k(30 if k is None else k, least=4), None)


def tensor_settings(variables: int, bs: object, k: object, knots: object) -> list[Margin]:
    """Check the settings of `te`. One list of knots belongs to the cyclic margin."""
    if variables != 2:
        raise ValueError(f"a tensor product takes two variables, not {variables}")
    kinds = [_basis_name(name, "cr") for name in _pair("bs", bs)]
    if "ts" in kinds:
        raise ValueError("bs='ts' is for s(); in te(), use 'tp' or 'cr'")
    if _is_list_of_numbers(knots):
        if kinds.count("cc") != 1:
            raise ValueError("knots are for the cyclic variable, so just one bs must be 'cc'")
        knots = [knots if kind == "cc" else None for kind in kinds]
    margins = [
        _curve_settings(*given, default_k=5)
        for given in zip(kinds, _pair("k", k), _pair("knots", knots), strict=True)
    ]
    columns = margins[0].k * margins[1].k
    if columns > MOST_COLUMNS:
        raise ValueError(f"k gives {columns:,} columns, and the limit is {MOST_COLUMNS:,}; lower k")
    return margins


def _curve_settings(bs: str, k: object, knots: object, default_k: int) -> Margin:
    least_k = _LEAST_K[bs]
    if knots is None:
        return Margin(bs, _checked_k(default_k if k is None else k, least_k), None)
    knots = _checked_knots(knots)
    if bs in THIN_PLATES:
        raise ValueError("a thin plate places its own knots; with knots, use bs='cr' or 'cc'")
    are_ends_of_cycle = bs == "cc" and len(knots) == 2
    if not are_ends_of_cycle:
        if len(knots) < least_k or (k is not None and _checked_k(k, 1) != len(knots)):
            ends = ", or the two ends of the cycle" if bs == "cc" else ""
            raise ValueError(
                f"there are {len(knots)} knots; give k of them, at least {least_k}{ends}"
            )
        k = len(knots)
    return Margin(bs, _checked_k(default_k if k is None else k, least_k), knots)


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple | np.ndarray)


def _is_list_of_numbers(value: object) -> TypeGuard[Sequence[float]]:
    return _is_list(value) and all(isinstance(entry, Real) for entry in value)


def _pair(name: str, value: object) -> list[object]:
    """Return a setting for each margin; a single value serves both."""
    values = list(value) if _is_list(value) else [value]
    if len(values) not in (1, 2):
        raise ValueError(f"{name} must be one value, or one for each of the two variables")
    return [values[0], values[-1]]


def _basis_name(bs: object, default: str) -> str:
    if bs is None:
        return default
    if not isinstance(bs, str) or bs not in _LEAST_K:
        raise ValueError(
            f"bs={bs!r} is unknown; choose 'tp' (thin plate), 'ts' (thin plate with shrinkage), "
            "'cr' (cubic) or 'cc' (cyclic)"
        )
    return bs


def _checked_k(k: object, least: int) -> int:
    if not isinstance(k, Real) or not least <= float(k) <= MOST_COLUMNS or float(k) % 1:
        raise ValueError(f"k must be a whole number from {least} to {MOST_COLUMNS:,}, not {k!r}")
    return int(float(k))


def _checked_knots(knots: object) -> np.ndarray:
    if _is_list_of_numbers(knots):
        distinct = np.unique(np.array(knots, dtype=float))
        if len(distinct) == len(knots) >= 2 and np.isfinite(distinct).all():
            return distinct
    raise ValueError("knots must be two or more different numbers, as in knots=c(0.5, 12.5)")

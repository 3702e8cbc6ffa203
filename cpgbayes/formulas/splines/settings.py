"""The `bs`, `k` and `knots` of a smooth: checked, given their defaults, and dealt to margins."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

MOST_COLUMNS = 1_000
_LEAST_K = {"tp": 3, "cr": 3, "cc": 4}


class Settings(NamedTuple):
    """What one margin, or a whole smooth that is no tensor product, is built from."""

    bs: str
    k: int
    knots: np.ndarray | None


def smooth_settings(variables: int, bs: Any, k: Any, knots: Any) -> Settings:
    """Check the settings of `s`."""
    if variables not in (1, 2):
        raise ValueError(f"a smooth takes one or two variables, not {variables}")
    bs = _kind(bs, "tp")
    if variables == 1:
        return _curve_settings(bs, k, knots, default_k=10)
    if bs != "tp":
        raise ValueError(f"bs={bs!r} is for one variable; for two, use te() or bs='tp'")
    if knots is not None:
        raise ValueError("a thin plate of two variables places its own knots; leave knots out")
    return Settings(bs, _size(30 if k is None else k, least=4), None)


def tensor_settings(variables: int, bs: Any, k: Any, knots: Any) -> list[Settings]:
    """Check the settings of `te`. One list of knots belongs to the cyclic margin."""
    if variables != 2:
        raise ValueError(f"a tensor product takes two variables, not {variables}")
    kinds = [_kind(name, "cr") for name in _pair("bs", bs)]
    if _is_list(knots) and all(isinstance(knot, Real) for knot in knots):
        if kinds.count("cc") != 1:
            raise ValueError("knots are for the cyclic variable, so just one bs must be 'cc'")
        knots = [knots if kind == "cc" else None for kind in kinds]
    margins = [
        _curve_settings(*given, default_k=5)
        for given in zip(kinds, _pair("k", k), _pair("knots", knots), strict=True)
    ]
    if (columns := margins[0].k * margins[1].k) > MOST_COLUMNS:
        raise ValueError(f"k gives {columns:,} columns, and the limit is {MOST_COLUMNS:,}; lower k")
    return margins


def _curve_settings(bs: str, k: Any, knots: Any, default_k: int) -> Settings:
    if knots is not None:
        knots = _knots(knots)
        if bs == "tp":
            raise ValueError("a thin plate places its own knots; with knots, use bs='cr' or 'cc'")
        if bs == "cr" or len(knots) > 2:
            if len(knots) < _LEAST_K[bs] or (k is not None and _size(k, 1) != len(knots)):
                ends = ", or the two ends of the cycle" if bs == "cc" else ""
                raise ValueError(
                    f"there are {len(knots)} knots; give k of them, at least {_LEAST_K[bs]}{ends}"
                )
            k = len(knots)
    return Settings(bs, _size(default_k if k is None else k, _LEAST_K[bs]), knots)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _pair(name: str, value: Any) -> list[Any]:
    values = list(value) if _is_list(value) else [value]
    if len(values) not in (1, 2):
        raise ValueError(f"{name} must be one value, or one for each of the two variables")
    return [values[0], values[-1]]


def _kind(bs: Any, default: str) -> str:
    if bs is None:
        return default
    if not isinstance(bs, str) or bs not in _LEAST_K:
        raise ValueError(
            f"bs={bs!r} is unknown; choose 'tp' (thin plate), 'cr' (cubic) or 'cc' (cyclic)"
        )
    return bs


def _size(k: Any, least: int) -> int:
    if not isinstance(k, Real) or not least <= float(k) <= MOST_COLUMNS or float(k) % 1:
        raise ValueError(f"k must be a whole number from {least} to {MOST_COLUMNS:,}, not {k!r}")
    return int(float(k))


def _knots(knots: Any) -> np.ndarray:
    if _is_list(knots) and all(isinstance(knot, Real) for knot in knots):
        distinct = np.unique(np.array(knots, dtype=float))
        if len(distinct) == len(knots) >= 2 and np.isfinite(distinct).all():
            return distinct
    raise ValueError("knots must be two or more different numbers, as in knots=c(0.5, 12.5)")

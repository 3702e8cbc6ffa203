"""Searching from several starts, and saying when two modes are nearly as high."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding, warning
from cpgbayes.inference.laplace.newton import Descent, Objective, Point, descend
from cpgbayes.inference.laplace.optimum import Optimum, Rival, finish
from cpgbayes.progress import progress

# In log units: a mode must be higher by this much to replace another.
_BETTER = 0.01
# A mode within this many log units of the best has a twentieth of its density or more.
CLOSE = 3.0
# A change of sign that alone loses this many log units cannot lead to a close mode.
_SIGN_IS_KNOWN = 30.0
# The decrement at which a slow search hands over to the true Hessian.
_NEARLY_THERE = 4e-6
# A search is taken to be able to gain this many times what its next step promises.
_OPTIMISM = 4.0
# A parameter tells two modes apart if they are this many of its standard errors apart.
_DISTINCT = 2.0
# Of its unit: a standard deviation this small makes its term as good as absent.
_VANISHED = 0.01


class Start(NamedTuple):
    """Another place to search from.

    Attributes
    ----------
    x : numpy.ndarray
    moved : numpy.ndarray of bool
        The coordinates in which it differs on purpose from the best mode so far. A search is given
        up once they have gone half-way back, or once it is clearly too low. With none marked, it is
        followed to its end.
    must_gain : bool
        Search only if the start itself is above the best mode. That is a score test, for a term
        that has vanished and is tried at a small size.
    """

    x: np.ndarray
    moved: np.ndarray
    must_gain: bool = False


# Given the best point so far, a proposer returns the starts that are worth trying.
type Proposer = Callable[[Point], Iterable[Start]]


def best_mode[Detail](
    objective: Objective[Detail], first: Point[Detail], proposers: Sequence[Proposer], polish: bool
) -> tuple[Optimum[Detail], list[Point[Detail]]]:
    """Search from `first`, then from each proposer's starts in turn.

    Returns the best optimum, and the ends of the other searches that came close to it.
    """
    # The true Hessian is as good 0.002 standard errors from the optimum, and takes one step to it.
    is_finished_later = polish and objective.is_slow and not objective.exact
    best = descend(objective, first, tolerance=_NEARLY_THERE if is_finished_later else 0.0)
    close: list[Point[Detail]] = []
    tried: list[np.ndarray] = []
    for propose in proposers:
        for start in propose(best.point):
            # Terms that share a parameter propose the same start.
            if any(np.array_equal(start.x, earlier) for earlier in tried):
                continue
            tried.append(start.x)
            end = _search_from(objective, start, best.point)
            if end is None:
                continue
            if end.point.value < best.point.value - _BETTER:
                best, end = end, best
            if end.converged:
                close.append(end.point)
    close = [point for point in close if point.value < best.point.value + CLOSE]
    return finish(objective, best, polish), close


def _search_from[Detail](
    objective: Objective[Detail], start: Start, best: Point[Detail]
) -> Descent[Detail] | None:
    """Return where a search ends, if that is a mode which comes close to the `best` or beats it."""
    if not np.isfinite(start.x).all():  # the priors rule it out
        return None
    x = np.clip(start.x, objective.lower, objective.upper)
    if objective.is_slow:
        with progress("Trying other starts") as advance:
            advance()
            if _is_ruled_out(objective, start._replace(x=x), best):
                return None
    point = objective.evaluate(x)
    if point is None or (start.must_gain and point.value >= best.value):
        return None
    give_up = partial(_leads_nowhere_new, start, best) if start.moved.any() else None
    end = descend(objective, point, give_up)
    if end.gave_up or end.point.value > best.value + CLOSE:
        return None
    if end.converged and not objective.exact:
        return end
    optimum = finish(objective, end, polish=False)
    return Descent(optimum.point, optimum.steps, True) if optimum.converged else None


def _is_ruled_out(objective: Objective, start: Start, best: Point) -> bool:
    """Judge a start by one value of the objective, which costs a third of a gradient."""
    if start.must_gain:
        return objective.value(start.x, _BETTER) >= best.value
    changes_sign = start.moved.any() and (start.x * best.x)[start.moved].max() < 0
    if not changes_sign:
        return False
    # The other sign has a mode because the data say little of the sign, as when most gaps between
    # years are even. The best mode's mirror image is then nearly as high as itself.
    mirrored = np.clip(np.where(start.moved, -best.x, best.x), objective.lower, objective.upper)
    return objective.value(mirrored, accuracy=1.0) > best.value + _SIGN_IS_KNOWN


def _leads_nowhere_new(start: Start, best: Point, point: Point, promised_gain: float) -> bool:
    """Say whether a search is half-way back to the best mode, or cannot get close to its height."""
    away = (start.x - best.x)[start.moved]
    still_away = (point.x - best.x)[start.moved]
    is_returning = still_away @ away < away @ away / 2
    is_hopeless = point.value - _OPTIMISM * promised_gain > best.value + CLOSE
    return bool(is_returning or is_hopeless)


def with_rivals(
    optimum: Optimum, close: Sequence[Point], structure: Structure, free: np.ndarray
) -> Optimum:
    """Record which of the `close` ends are other modes, and not the same one or a flat ridge.

    `free` says where a state holds the searched coordinates.
    """
    se = np.linalg.norm(optimum.root, axis=1)
    rivals: list[Rival] = []
    for point in sorted(close, key=lambda point: point.value):
        working = point.detail.working
        is_apart = np.abs(point.x - optimum.point.x) > _DISTINCT * se
        places = _telling_parameters(
            structure, free[is_apart], optimum.point.detail.working, working
        )
        if len(places) and not any(np.array_equal(places, rival.places) for rival in rivals):
            gap = max(point.value - optimum.point.value, 0.0)
            rivals.append(Rival(working.copy(), places, gap))
    return replace(optimum, rivals=tuple(rivals))


def _telling_parameters(
    structure: Structure, apart: np.ndarray, best: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """Return those of the parameters that are `apart` which describe how two modes differ."""
    shapes = np.intersect1d(apart, structure.with_role("dependence"))
    if not len(shapes) and structure.family.mixture_slot is not None:
        return np.intersect1d(apart, structure.with_role("coefficient"))
    # The correlation or range of a term that has vanished can be anything.
    present = [
        index
        for term in structure.terms
        if not any(has_vanished(structure, term.parameters[0], mode) for mode in (best, other))
        for index in term.parameters
    ]
    return np.intersect1d(shapes, present).astype(int)


def has_vanished(structure: Structure, sd: int, working: np.ndarray) -> bool:
    """Say whether the standard deviation at index `sd` is too small for its term to matter."""
    return bool(abs(working[sd]) < _VANISHED * structure.parameters[sd].unit)


def describe_rival(structure: Structure, optimum: Optimum, rival: Rival) -> str:
    """Say where a rival mode lies, and how far below the best."""
    best = optimum.point.detail.working
    pairs = []
    for index in rival.places:
        parameter = structure.parameters[index]
        here = parameter.scale.natural(best[index])
        there = parameter.scale.natural(rival.working[index])
        pairs.append(f"{parameter.name} at {there:.4g} as at {here:.4g}")
    return (
        f"The data are explained nearly as well with {listing(pairs, most=3)}: that second mode "
        f"is only {rival.gap:.2g} log units lower."
    )


def rival_findings(structure: Structure, optimum: Optimum) -> list[Finding]:
    """Return a warning for each close rival, for any method that describes the best mode alone."""
    findings = []
    for rival in optimum.rivals:
        parameter = structure.parameters[rival.places[0]]
        value = parameter.scale.natural(rival.working[rival.places[0]])
        findings.append(
            warning(
                "second-mode",
                f"{describe_rival(structure, optimum, rival)} The estimates and intervals describe "
                "the first alone, so they may be too sure, above all where there are no data.",
                f"Refit with fixed={{{parameter.name!r}: {value:.8g}}} and compare the results, or "
                "give it a prior that says which you believe.",
                parameter=parameter.name,
                parameters=[structure.names[index] for index in rival.places],
                value=value,
                gap=rival.gap,
            )
        )
    return findings

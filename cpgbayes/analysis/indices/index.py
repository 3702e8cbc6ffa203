"""Standardised indices: absolute or relative, with their covariance, and said in words."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import (
    Cells,
    choose_cells,
    covariates,
    is_factor,
    positions,
)
from cpgbayes.analysis.indices.totals import Totals
from cpgbayes.analysis.prediction.delta_method import wald_table
from cpgbayes.description import RandomTerm, Structure
from cpgbayes.errors import InputError, check_choice, listing, suggestion, warn
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import Gaussian, Result, describe_draws, normal_quantile
from cpgbayes.scales import IDENTITY, LOG


@dataclass(frozen=True)
class Index:
    """An index with its uncertainty: `draws`, or else an `estimate` and its derivatives.

    `jacobian` is in the state, whose spread is `gaussian`; `extra` is the root of the covariance
    that new levels add.
    """

    labels: pd.Index
    description: str
    positive: bool
    draws: np.ndarray | None = None
    estimate: Any = None
    jacobian: Any = None
    extra: Any = None
    gaussian: Gaussian | None = None

    def table(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``cv``, ``lower`` and ``upper``."""
        z = normal_quantile(level)
        with np.errstate(all="ignore"):
            if self.draws is not None:
                columns = describe_draws(self.draws, level)
            else:
                se = np.linalg.norm(self._root(self.positive), axis=1)
                scale = LOG if self.positive else IDENTITY
                columns = wald_table(self.estimate, se, scale, z, self.unbounded())
            frame = pd.DataFrame(columns, self.labels)
            cv = np.where(np.isinf(frame["se"]), np.inf, frame["se"] / frame["estimate"].abs())
        frame.insert(2, "cv", cv)
        return described(frame, self.description)

    def covariance(self, log: bool) -> pd.DataFrame:
        """Return the covariance of the index or its logarithm; infinite where it has no bound."""
        if log and not self.positive:
            raise InputError("This index can be negative, so it has no logarithm: pass log=False.")
        with np.errstate(all="ignore"):
            if self.draws is not None:
                matrix = np.atleast_2d(
                    np.cov(np.log(self.draws) if log else self.draws, rowvar=False)
                )
            else:
                root = self._root(log)
                matrix = root @ root.T
                loose = np.flatnonzero(self.unbounded()[0])
                matrix[loose] = matrix[:, loose] = 0
                matrix[loose, loose] = np.inf
        return described(pd.DataFrame(matrix, self.labels, self.labels), self.description)

    def unbounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which values the likelihood sets no bound on, and to which side they run."""
        if self.gaussian is None:
            return np.zeros(len(self.labels), dtype=bool), np.zeros(len(self.labels))
        with np.errstate(all="ignore"):
            return self.gaussian.unbounded(self.jacobian / np.abs(self.estimate)[:, None])

    def divided(self, shares: np.ndarray) -> "Index":
        """Divide each value by the weighted geometric mean that its row of `shares` describes."""
        values = self.estimate if self.draws is None else self.draws
        used = shares.any(axis=0)
        if not (values[..., used] > 0).all():
            raise InputError("The index is not positive where it would be divided by itself.")
        divisor = np.exp(np.log(values[..., used]) @ shares[:, used].T)
        # Exactly 1, not 1 to rounding, in a base year.
        alone = shares.max(axis=1) == 1
        divisor[..., alone] = values[..., shares.argmax(axis=1)[alone]]
        if self.draws is not None:
            return replace(self, draws=values / divisor)
        ratios = np.zeros_like(shares)
        ratios[:, used] = shares[:, used] * values[:, None] / values[used]
        change = (np.eye(len(values)) - ratios) / divisor[:, None]
        return replace(
            self,
            estimate=values / divisor,
            jacobian=change @ self.jacobian,
            extra=change @ self.extra,
        )

    def _root(self, log: bool) -> np.ndarray:
        assert self.gaussian is not None
        root = np.hstack([self.gaussian.root(self.jacobian), self.extra])
        return root / self.estimate[:, None] if log else root


def compute_index(
    structure: Structure,
    result: Result,
    by: str,
    *,
    at: Mapping[str, Any] | None = None,
    average: str = "subject",
    stratum: str | None = None,
    areas: Any = None,
    grid: pd.DataFrame | None = None,
    weights: str | None = None,
    relative: Any = None,
    bias_correct: bool = True,
) -> Index:
    """Compute an index; the options are those of `Fit.index`."""
    check_choice("value of `average`", average, ("subject", "population"))
    cells = choose_cells(structure, by, at, stratum, areas, grid, weights)
    # A column held only because a fixed term needs a value does not pick out a random effect.
    chosen = (cells.columns - set(cells.held)) | set(at or {})
    counted = [term for term in structure.terms if set(term.variables) <= chosen]
    if by not in covariates(structure) and not any(by in term.variables for term in counted):
        raise InputError(
            f"{by!r} enters this model only together with another grouping column, so the index "
            f"would be flat. Add C({by}) to the formula, or give `stratum` or `areas`."
        )
    left_out = tuple(term for term in structure.terms if term not in counted)
    totals = Totals(structure, result, cells, left_out, average == "population")
    corrected = bool(bias_correct and counted and result.draws is None)
    description = _describe(structure, cells, counted, totals, corrected)
    index = Index(
        cells.labels,
        description,
        structure.family.abundance().scale.lower >= 0 or structure.link is not None,
    )
    with np.errstate(all="ignore"):
        if result.draws is not None:
            index = replace(index, draws=totals.draws())
        else:
            estimate, jacobian, extra = totals.linearised(corrected)
            index = replace(
                index, estimate=estimate, jacobian=jacobian, extra=extra, gaussian=result.gaussian
            )
    if relative is not None and relative is not False:
        index = _relative(index, cells, relative)
    if np.isnan(index.estimate if index.draws is None else index.draws).any():
        warn("Part of the index is undefined: the link has no mean at these covariates. Set `at`.")
    if not is_factor(structure, by) and not any(by in term.variables for term in counted):
        note = f"{by} is a number in the formula, not C({by}), so this index is a trend."
        warn(note)
        index = replace(index, description=f"{index.description} {note}")
    caveat = structure.family.unit_effort_caveat
    if caveat and any(design.formula.offsets for design in structure.designs):
        warn(caveat)
        index = replace(index, description=f"{index.description} {caveat}")
    return index


def index_at(
    structure: Structure, state: np.ndarray, by: str, options: Mapping[str, Any]
) -> pd.Series:
    """Return the index at a known state, which also tries the options without a fit."""
    known = Result("known", state, pd.DataFrame(), True, draws=state[None, None])
    index = compute_index(structure, known, by, **checked_options(options))
    assert index.draws is not None
    return pd.Series(index.draws[0], index.labels)


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return options for `compute_index` that a user gave as a dict."""
    for name in options or {}:
        check_choice("option of the index", name, compute_index.__kwdefaults__ or {})
    return dict(options or {})


def _relative(index: Index, cells: Cells, relative: Any) -> Index:
    levels = cells.levels
    series = np.arange(len(cells.labels)) // len(levels)
    same_series = series[:, None] == series
    loose, sign = index.unbounded()
    if relative is True or (isinstance(relative, str) and relative == "geometric"):
        # Values that run off while the rest stay put would take the mean with them.
        spoiling = loose & ~(same_series <= loose).all(axis=1)
        shares, words = same_series & ~spoiling, "its geometric mean"
        if spoiling.any():
            words += f" without {listing(cells.labels[spoiling])}, where it has no bound"
    else:
        place = positions(levels, [relative])[0]
        if place < 0:
            raise InputError(
                f"`relative` must be 'geometric' or a level of {levels.name}, not {relative!r}. "
                + suggestion(relative, ["geometric", *map(level_label, levels)])
            )
        base = np.arange(len(series)) % len(levels) == place
        if (sign[base] != 0).any() and not loose.all():
            raise InputError(f"The index has no bound in {relative!r}. Choose another base.")
        shares, words = same_series & base, f"{levels.name} {level_label(levels[place])}"
    index = index.divided(shares / shares.sum(axis=1, keepdims=True))
    return replace(index, description=f"{index.description} Relative to {words}.")


def _describe(
    structure: Structure, cells: Cells, counted: list[RandomTerm], totals: Totals, corrected: bool
) -> str:
    offsets = [text for design in structure.designs for text in design.formula.offset_terms]
    what = f"Expected {structure.response}"
    if structure.family.measure == "positive count":
        what += ", zeros included,"
    parts = [f"{what} by {cells.levels.name}"]
    parts += [f"for one unit of effort (where {listing(dict.fromkeys(offsets))} is 0)"] * bool(
        offsets
    )
    parts += [cells.scope] * bool(cells.scope)
    if cells.held:
        values = (
            f"{name} = {f'{value:.5g}' if isinstance(value, float) else level_label(value)}"
            for name, value in cells.held.items()
        )
        parts.append(f"at {listing(values, most=20)}")
    sentences = [", ".join(parts)]
    if counted:
        names = listing(term.name for term in counted)
        sentences.append(f"Includes the effects of {names}" + ", bias-corrected" * corrected)
    if totals.left_out:
        names = listing((term.name for term in totals.left_out), most=20)
        sentences.append(
            f"Population-average over {names}"
            if totals.average
            else f"Subject-specific: {names} at zero"
        )
    return ". ".join(sentences) + "."

"""From a fit and options to an index, said in words, and computed only once."""

import hashlib
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import Cells, covariates, is_factor, positions
from cpgbayes.analysis.indices.effort import choose_effort
from cpgbayes.analysis.indices.empty_levels import empty_levels, least_catch
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.totals import Totals
from cpgbayes.analysis.records import levels_of
from cpgbayes.description import Structure
from cpgbayes.errors import FitWarning, InputError, check_choice, listing, warn
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import Finding, Result

_MOST_KEPT = 4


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
    bias_correct: bool | str = True,
    levels: Any = None,
) -> Index:
    """Compute an index; the options are those of `Fit.index`.

    It warns of nothing, but keeps what is doubtful in its `findings`.
    """
    check_choice("value of `average`", average, ("subject", "population"))
    if isinstance(bias_correct, str) and bias_correct != "epsilon":
        raise InputError(f"`bias_correct` must be True, False or 'epsilon', not {bias_correct!r}.")
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        cells = choose_cells(structure, by, at, stratum, areas, grid, weights, levels)
        index = _summed(structure, result, cells, average == "population", bias_correct)
    notes = []
    for item in caught or ():
        if issubclass(item.category, FitWarning):
            notes.append(Finding("note", "meaning", str(item.message), ""))
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    return replace(index, doubts=(*dict.fromkeys(notes), *index.doubts)).relative_to(relative)


class Indices:
    """The last few indices of one fit, since a table, its covariance and its plots share one."""

    def __init__(self, structure: Structure, result: Result) -> None:
        self.structure, self.result = structure, result
        self._kept: dict[Hashable, Index] = {}

    def get(self, by: str, *, relative: Any = None, **options: Any) -> Index:
        """Return what `compute_index` would."""
        options = {**(compute_index.__kwdefaults__ or {}), **options}
        key = _contents({"by": by, **options})
        index = self._kept.pop(key, None) or compute_index(
            self.structure, self.result, by, **options
        )
        self._kept = dict([*self._kept.items(), (key, index)][-_MOST_KEPT:])
        return index.relative_to(relative)


def _contents(value: Any) -> Hashable:
    """Return a key that changes when a table or dict is edited in place."""
    if isinstance(value, Mapping):
        return tuple((repr(name), _contents(item)) for name, item in value.items())
    if isinstance(value, np.ndarray | pd.Index):
        return repr(value.tolist())
    if not isinstance(value := as_table(value), pd.DataFrame | pd.Series):
        return repr(value)
    frame = pd.DataFrame(value)
    try:
        rows = pd.util.hash_pandas_object(frame).to_numpy()
    except TypeError:  # a column of lists or shapes
        rows = pd.util.hash_pandas_object(frame.astype(str)).to_numpy()
    names = [*frame.index.names, *frame.columns, *map(str, frame.dtypes)]
    return type(value).__name__, repr(names), hashlib.sha256(rows.tobytes()).digest()


def index_at(
    structure: Structure, state: np.ndarray, by: str, options: Mapping[str, Any]
) -> pd.Series:
    """Return the index at a known state, which also tries the options without a fit."""
    known = Result("known", state, pd.DataFrame(), True, draws=state[None, None])
    index = compute_index(structure, known, by, **checked_options(options))
    assert index.draws is not None
    for finding in (finding for finding in index.doubts if finding.topic == "meaning"):
        warn(str(finding))
    return pd.Series(index.draws[0], index.labels)


def checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return options for `compute_index` that a user gave as a dict."""
    for name in options or {}:
        check_choice("option of the index", name, compute_index.__kwdefaults__ or {})
    return dict(options or {})


def _summed(
    structure: Structure, result: Result, cells: Cells, average: bool, bias_correct: bool | str
) -> Index:
    by, moving = str(cells.levels.name), cells.moving
    counted = [term for term in structure.terms if set(term.variables) <= cells.chosen]
    in_effects = any(moving & set(term.variables) for term in counted)
    fixed = moving & set(covariates(structure))
    if not fixed and not in_effects:
        raise InputError(
            f"{by!r} enters this model only together with another grouping column, so the index "
            f"would be flat. Add C({by}) to the formula, or give `stratum` or `areas`."
        )
    if trend := not in_effects and not any(is_factor(structure, name) for name in fixed):
        warn(f"{by} is a number in the formula, not C({by}), so this index is a trend.")

    effort = choose_effort(structure)
    left_out = tuple(term for term in structure.terms if term not in counted)
    per_effort = replace(cells, weights=cells.weights / effort.amount)
    totals = Totals(effort.structure, result, per_effort, left_out, average)
    corrected = bool(counted and result.draws is None) and bias_correct
    sentences = [_what_was_held(structure, cells, effort.words), *_what_follows(cells)]
    if counted:
        names = listing((term.name for term in counted), most=20)
        sentences.append(
            f"Includes the effects of {names}"
            + ", bias-corrected" * bool(corrected)
            + " by the epsilon method" * (corrected == "epsilon")
        )
    if names := listing((term.name for term in left_out), most=20):
        sentences.append(
            f"Population-average over {names}" if average else f"Subject-specific: {names} at zero"
        )
    if len(unseen := cells.levels[positions(levels_of(structure, by), cells.levels) < 0]):
        sentences.append(f"There are no data for {by} {listing(unseen, 12)}: those are predictions")
    positive = structure.family.abundance().scale.lower >= 0 or structure.link is not None
    empty = empty_levels(structure, cells, trend)
    index = Index(cells.labels, ". ".join(sentences) + ".", positive, empty.rows)
    with np.errstate(all="ignore"):
        if result.draws is not None:
            index = replace(index, draws=totals.draws())
        else:
            estimate, jacobian, extra = totals.linearised(corrected)
            index = replace(
                index, estimate=estimate, jacobian=jacobian, extra=extra, gaussian=result.gaussian
            )
    if np.isnan(index.estimate if index.draws is None else index.draws).any():
        warn("Part of the index is undefined: the link has no mean at these covariates. Set `at`.")
    return replace(index, doubts=(_no_catch(structure, empty.names),)) if empty.names else index


def _no_catch(structure: Structure, empty: list[str]) -> Finding:
    what = "Every count is 1" if least_catch(structure) else "Nothing was caught"
    advice = (
        "The data say only that the catch rate is low there. A likelihood fit with a fixed "
        "effect for it gives 0; any other value comes from the priors or the other levels."
    )
    return Finding("warning", "no catch", f"{what} in {listing(empty, most=12)}.", advice)


def _what_was_held(structure: Structure, cells: Cells, effort: str) -> str:
    what = f"Expected {structure.response}" + ", zeros included," * least_catch(structure)
    values = [
        f"{name} = {f'{value:.5g}' if isinstance(value, float) else level_label(value)}"
        for name, value in cells.held.items()
    ]
    held = f"at {listing(values, most=len(values))}" if values else ""
    return ", ".join(filter(None, [f"{what} by {cells.levels.name}", effort, cells.scope, held]))


def _what_follows(cells: Cells) -> list[str]:
    return [f"The column {x.name} follows {' and '.join(x.sources)}" for x in cells.followers]

"""From a fit and options to an index, said in words, and computed only once."""

import hashlib
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import Cells, covariates, is_factor, positions
from cpgbayes.analysis.indices.effort import choose_effort
from cpgbayes.analysis.indices.empty_levels import empty_levels, least_catch
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.totals import WILD, Moment, Totals
from cpgbayes.analysis.records import levels_of
from cpgbayes.analysis.space import far_from_data, fields_of
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice, held_warnings, listing, warn
from cpgbayes.formulas.columns import as_table
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import Finding, Result
from cpgbayes.progress import progress

_MOST_KEPT = 4
_FAR = "<far>"
_MANY_ROWS = re.compile(r"rows (\d+(?:, \d+){4}) and [\d,]+ more")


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
    with noting_warnings() as notes:
        cells = choose_cells(structure, by, at, stratum, areas, grid, weights, levels)
        (index,) = summed(structure, result, cells, average == "population", bias_correct)
    return replace(index, doubts=(*notes, *index.doubts)).relative_to(relative)


@contextmanager
def noting_warnings() -> Iterator[list[Finding]]:
    """Yield a list that afterwards holds each `FitWarning` as a note."""
    notes: list[Finding] = []
    said: set[str] = set()
    with held_warnings() as messages:
        yield notes
    for text in messages:
        if (key := _MANY_ROWS.sub("", text)) not in said:
            # Cells are repeated for each level and taken in blocks, so no count of them is right.
            said.add(key)
            notes.append(Finding("note", "meaning", _MANY_ROWS.sub(_some_rows, text), ""))


def _some_rows(found: re.Match[str]) -> str:
    return f"rows {listing(dict.fromkeys(found[1].split(', ')))} and others"


class Indices:
    """The last few indices of one fit, since a table, its covariance and its plots share one."""

    def __init__(self, structure: Structure, result: Result) -> None:
        self.structure, self.result = structure, result
        self._kept: dict[Hashable, Index] = {}
        self._over_grid: Index | None = None

    def get(self, by: str, *, relative: Any = None, **options: Any) -> Index:
        """Return what `compute_index` would."""
        options = {**(compute_index.__kwdefaults__ or {}), **options}
        key = contents_key({"by": by, **options})
        index = self._kept.pop(key, None) or compute_index(
            self.structure, self.result, by, **options
        )
        self._kept = dict([*self._kept.items(), (key, index)][-_MOST_KEPT:])
        if options["grid"] is not None:
            self._over_grid = index
        return index.relative_to(relative)

    @property
    def extrapolations(self) -> list[Finding]:
        """The findings that the latest index over a grid rests on cells beyond the data."""
        return (
            [x for x in self._over_grid.doubts if x.topic == "extrapolation"]
            if self._over_grid
            else []
        )


def contents_key(value: Any) -> Hashable:
    """Return a key that changes when a table or dict is edited in place."""
    if isinstance(value, Mapping):
        return tuple((repr(name), contents_key(item)) for name, item in value.items())
    if isinstance(value, np.ndarray | pd.Index):
        return repr(value.tolist())
    if not isinstance(value := as_table(value), pd.DataFrame | pd.Series):
        return repr(value)
    frame = pd.DataFrame(value)
    try:
        rows = pd.util.hash_pandas_object(frame).to_numpy()
    except TypeError:  # a column of lists or shapes
        rows = pd.util.hash_pandas_object(frame.astype(str)).to_numpy()
    names = [value.attrs.get("crs"), *frame.index.names, *frame.columns, *map(str, frame.dtypes)]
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


def summed(
    structure: Structure,
    result: Result,
    cells: Cells,
    average: bool,
    bias_correct: bool | str,
    moments: tuple[Moment, ...] = (Moment(),),
    whole: Structure | None = None,
) -> list[Index]:
    """Return the sums over cells of each of the `moments`, of which the first is the index.

    A model of some of the rows of a `whole` one is taken at the whole's effort.
    """
    if isinstance(bias_correct, str) and bias_correct != "epsilon":
        raise InputError(f"`bias_correct` must be True, False or 'epsilon', not {bias_correct!r}.")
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

    effort = choose_effort(structure, whole)
    left_out = tuple(term for term in structure.terms if term not in counted)
    per_effort = replace(cells, weights=cells.weights / effort.amount)
    fields, wanted, limit = fields_of(structure), len(moments), 0.0
    if absent := [term for term in fields if term in left_out]:
        lacking = dict.fromkeys(
            x for term in absent for x in term.variables if x not in cells.chosen
        )
        warn(
            f"This index leaves out the spatial fields ({listing(term.name for term in absent)}), "
            "so it is no total over the survey's area. For that, give a grid of cells with "
            f"{' and '.join(lacking)}."
        )
    elif fields and set(fields[0].space.columns) <= set(cells.table.columns):
        far, limit = far_from_data(structure, result.point, cells.table)
        if far.any():
            per_effort = replace(per_effort, table=cells.table.assign(**{_FAR: 1.0 * far}))
            moments += (Moment(1, _FAR),)
    totals = Totals(effort.structure, result, per_effort, left_out, average, moments)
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
    wild = np.zeros(len(cells.labels), dtype=bool)
    with np.errstate(all="ignore"), progress("Summing over cells", cells.size) as advance:
        if result.draws is not None:
            parts = np.hsplit(totals.draws(advance), len(moments))
            sums, values = [replace(index, draws=x) for x in parts], [x.mean(axis=0) for x in parts]
        else:
            *arrays, wilds = (
                np.split(x, len(moments)) for x in totals.linearised(corrected, advance)
            )
            sums = [
                replace(index, estimate=x, jacobian=slopes, extra=extra, gaussian=result.gaussian)
                for x, slopes, extra in zip(*arrays, strict=True)
            ]
            values = [x.estimate for x in sums]
            wild = positive & ~empty.rows & (wilds[0] > 0.2 * values[0])
        shares = values[-1] / values[0] * (positive and len(moments) > wanted)
    if np.isnan(values[0]).any():
        warn("Part of the index is undefined: the link has no mean at these covariates. Set `at`.")
    doubts = [_no_catch(structure, empty.names)] if empty.names else []
    doubts += [_extrapolated(index, shares, limit)] if (shares > 0.5).any() else []
    doubts += [_overcorrected(index, wild)] if wild.any() else []
    return [replace(x, doubts=tuple(doubts)) for x in sums[:wanted]]


def _overcorrected(index: Index, wild: np.ndarray) -> Finding:
    message = (
        f"In {index.name(wild)} much of the index comes from cells so uncertain that the bias "
        f"correction multiplies them by over {WILD}, so it may be far too high."
    )
    advice = (
        "The usual cause is a varying slope at covariates beyond the data's range: drop those "
        "cells, or clip them to that range. Otherwise use bias_correct='epsilon', or a posterior."
    )
    return Finding("warning", "extrapolation", message, advice)


def _extrapolated(index: Index, shares: np.ndarray, limit: float) -> Finding:
    message = (
        f"In {index.name(shares > 0.5)} most of the index (up to {np.nanmax(shares):.0%}) comes "
        f"from cells over {limit:.3g} from any tow, where the data say little about the fields."
    )
    advice = (
        "Trim the grid to the area surveyed, or give those cells a stratum of their own. "
        "plots.map(fit, grid, kind='cv') shows where they are."
    )
    return Finding("warning", "extrapolation", message, advice)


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

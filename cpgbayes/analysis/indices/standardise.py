"""From a fit and options to an index: plan it, sum it, judge it and word it, and only once."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.doubts import Doubt, NotEstimable, Remark, RepeatedGround
from cpgbayes.analysis.indices.guards.categories import judge_categories, judge_independence
from cpgbayes.analysis.indices.guards.determined import judge_determined
from cpgbayes.analysis.indices.guards.ground import judge_ground
from cpgbayes.analysis.indices.guards.magnitude import judge_magnitude
from cpgbayes.analysis.indices.guards.records import judge_records
from cpgbayes.analysis.indices.guards.tows import tows_on_grid
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.options import IndexOptions, checked_options, index_options
from cpgbayes.analysis.indices.plan import IndexPlan, plan_index
from cpgbayes.analysis.indices.sources import Sources
from cpgbayes.analysis.indices.totals import Moment, Totals
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, held_findings, warn
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import Result
from cpgbayes.progress import progress

__all__ = ["Indices", "carry_out", "checked_options", "compute_index", "contents_key", "index_at"]

_MOST_KEPT = 4
# A large grid is taken in many blocks, and a term may warn of other rows in each.
_MOST_REMARKS = 6


def compute_index(structure: Structure, result: Result, options: IndexOptions) -> Index:
    """Compute an index. It warns of nothing, but keeps what is doubtful in its `findings`."""
    (index,) = carry_out(plan_index(structure, options), result)
    return index.relative_to(options.relative)


def carry_out(
    plan: IndexPlan, result: Result, moments: tuple[Moment, ...] = (Moment(),)
) -> list[Index]:
    """Return a plan's sums of each of the `moments`, of which the first is the index itself.

    Every index is made here, so none escapes the guards.
    """
    doubts = [*plan.doubts, *_ground_or_refusal(plan), *judge_categories(plan)]

    with held_findings() as remarks, np.errstate(all="ignore"):
        sources = Sources(plan, result)
        sums = _sums(Totals(plan, result, sources, moments))
    doubts += _as_doubts(remarks)

    if result.is_prior:
        # The other guards set the index against the data, which the priors have not seen.
        meaning = f"{wording.meaning(plan, is_corrected=False)} {wording.FROM_PRIORS}"
        return [replace(x, meaning=meaning, doubts=tuple(doubts), from_priors=True) for x in sums]

    first = sums[0]
    # A mean that a few draws decide has a finding of its own, so a posterior is judged by medians.
    values = first.estimate if first.draws is None else np.median(first.draws, axis=0)
    tows = tows_on_grid(plan)
    doubts += judge_records(plan)
    doubts += judge_independence(plan, result)
    doubts += judge_determined(plan, sources, tows)
    doubts += judge_magnitude(plan, values, tows)
    doubts = _without_repeats(doubts)

    is_corrected = bool(plan.bias_correct) and not result.has_draws
    tows_outside = 0.0 if tows is None else 1 - tows.is_inside.mean()
    meaning = wording.meaning(plan, is_corrected, tows_outside)
    empty = ~sources.rests_on_catch
    if plan.structure.family.is_of_chances and moments == (Moment(),):
        sums = [replace(first, ceiling=plan.cells.areas().ravel())]
    return [replace(x, meaning=meaning, empty=empty, doubts=tuple(doubts)) for x in sums]


def index_at(
    structure: Structure, state: np.ndarray, by: str, options: Mapping[str, object]
) -> pd.Series:
    """Return the index at a known state, which also tries the options without a fit.

    It warns of what the plan assumes. The guards are for a fit's index, and wait for that.
    """
    asked = index_options(by, options)
    plan = plan_index(structure, asked)
    _ground_or_refusal(plan)
    known = Result("known", state, pd.DataFrame(), True, draws=state[None, None])
    with held_findings() as remarks, np.errstate(all="ignore"):
        sources = Sources(plan, known)
        (index,) = _sums(Totals(plan, known, sources))
    for doubt in [*plan.doubts, *_as_doubts(remarks)]:
        warn(wording.finding(doubt))
    draws = replace(index, empty=~sources.rests_on_catch).relative_to(asked.relative).draws
    assert draws is not None
    return pd.Series(draws[0], index.labels)


def _ground_or_refusal(plan: IndexPlan) -> list[Doubt]:
    """Return the doubts about a plan's ground, unless one is too grave to go on with."""
    doubts = judge_ground(plan)
    for doubt in doubts:
        if isinstance(doubt, RepeatedGround) and doubt.is_fatal:
            raise InputError(str(wording.finding(doubt)))
    return doubts


def _as_doubts(remarks: list[Finding]) -> list[Doubt]:
    return [Remark(finding) for finding in list(dict.fromkeys(remarks))[:_MOST_REMARKS]]


def _without_repeats(doubts: list[Doubt]) -> list[Doubt]:
    """Drop the formula's remarks on rows that are not estimable, if a guard names their years."""
    if not any(isinstance(doubt, NotEstimable) for doubt in doubts):
        return doubts
    return [x for x in doubts if not (isinstance(x, Remark) and x.finding.code == "not-estimable")]


def _sums(totals: Totals) -> list[Index]:
    """Do the arithmetic, and return each moment's sums, as yet without words or doubts."""
    plan = totals.plan
    count = len(totals.moments)
    labels = plan.cells.labels
    blank = Index(
        labels,
        meaning="",
        positive=plan.is_positive,
        empty=np.zeros(len(labels), dtype=bool),
        unsurveyed=tuple(plan.unsurveyed),
        over_grid=plan.cells.kind == "grid",
    )
    with progress("Summing over cells", plan.cells.size) as advance:
        if totals.result.has_draws:
            return [replace(blank, draws=x) for x in np.hsplit(totals.draws(advance), count)]
        linearised = totals.linearised(advance)
    blank = replace(blank, gaussian=totals.result.gaussian)
    parts = zip(*(np.split(array, count) for array in linearised), strict=True)
    return [
        replace(blank, estimate=estimate, jacobian=jacobian, extra=extra)
        for estimate, jacobian, extra in parts
    ]


class Indices:
    """The last few indices of one fit, since a table, its covariance and its plots share one."""

    def __init__(self, structure: Structure, result: Result) -> None:
        self.structure = structure
        self.result = result
        self._kept: dict[Hashable, Index] = {}

    def get(self, options: IndexOptions) -> Index:
        """Return what `compute_index` would."""
        absolute = replace(options, relative=None)
        key = contents_key(vars(absolute))
        index = self._kept.pop(key, None) or compute_index(self.structure, self.result, absolute)
        self._kept = dict([*self._kept.items(), (key, index)][-_MOST_KEPT:])
        return index.relative_to(options.relative)


def contents_key(value: object) -> Hashable:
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

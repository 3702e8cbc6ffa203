"""Refits without the last years, and Mohn's (1999) rho."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.comparison.refitting import plan_refits
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import Cells, is_factor, positions, reference_value
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.options import OPTION_NAMES, IndexOptions, index_options
from cpgbayes.analysis.indices.plan import plan_over
from cpgbayes.analysis.indices.standardise import carry_out, index_at
from cpgbayes.analysis.records import level_codes, levels_of
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description import Structure
from cpgbayes.description.parameters import applicable
from cpgbayes.errors import InputError, check_choice, check_count, listing
from cpgbayes.findings import held_findings, warn
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.methods import run_quietly
from cpgbayes.inference.result import LEVEL, Result, normal_quantile
from cpgbayes.parallel import Failure, attempt, run_tasks, task_seed


@dataclass(frozen=True)
class Retrospective:
    """What `retrospective` found.

    Attributes
    ----------
    rho : float or pandas.Series
        Mohn's rho, the mean of the peels' ``difference``; with a series for each stratum, one each.
    peels : pandas.DataFrame
        By peel: its ``last`` year, its ``estimate`` there, the ``full`` fit's, and their relative
        ``difference``. A peel that failed is NaN.
    index : pandas.DataFrame
        Each peel's index, as from `Fit.index`. Peel 0 is the fit to all the data.
    failures : dict
        What went wrong with each peel that is missing from `index`.
    """

    rho: float | pd.Series
    peels: pd.DataFrame
    index: pd.DataFrame
    failures: dict[int, str]

    def __repr__(self) -> str:
        return repr(self.peels)


class _Peel(NamedTuple):
    index: pd.DataFrame
    bounded: pd.Series
    doubts: list[str]


def retrospective(
    model: ModelLike,
    by: str,
    peels: int = 5,
    method: str | None = None,
    seed: int = 0,
    *,
    level: float = LEVEL,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> Retrospective:
    """Refit without the last year, the last two and so on, to see how new data revise the index.

    Every peel keeps the model's mesh, and its index is at the same reference values and effort.
    With ``relative="geometric"``, all are over their geometric mean in the years that all have.

    Parameters
    ----------
    model : Model or Fit
        A fit stands for the full data itself, unless another method or its options are given.
    by : str
        The column of years. A peel drops the last of those that have data.
    peels : int, default 5
    method : str, optional
        By default a fit's own, and ``"mle"`` for a model.
    seed : int, default 0
    level : float, default 0.95
    workers, client, progressbar
        As in `fit_many`.
    **options
        For `Fit.index` and `Model.fit`.

    Returns
    -------
    Retrospective
        With ``rho``, ``peels``, ``index`` and ``failures``; `plots.retrospective` draws it.

    Warns
    -----
    FitWarning
        Naming the peels that failed or are doubtful. Mohn's rho is then of the others.
    """
    method, accepted, fitting, options, known = plan_refits(model, method, options)
    model = as_specification(model)
    for name in options:
        check_choice("option", name, [*OPTION_NAMES, *accepted])
    normal_quantile(level)
    years = check_peels(model.structure, by, peels, options)

    study = _Study(model, by, years, peels, method, fitting, index_options(by, options), level)
    tasks = {
        peel: partial(study.peel, peel, task_seed(seed, peel), None if peel else known)
        for peel in range(peels + 1)
    }
    outcomes = dict(sorted(run_tasks(tasks, "Peels", workers, client, progressbar)))
    if isinstance(outcomes[0], Failure):
        raise InputError(f"There is no retrospective without a fit to all the data. {outcomes[0]}")
    return _gather(outcomes, years)


def check_peels(structure: Structure, by: str, peels: int, options: dict[str, Any]) -> pd.Index:
    """Refuse, before any fit, what no peel could do; return the years that have data."""
    structure.require("years")
    start = np.r_[structure.start, np.zeros(structure.size - len(structure.parameters))]
    with held_findings():
        index_at(structure, start, by, options)
    years = levels_of(structure, by)
    if check_count("peels", peels) > len(years) - 2:
        raise InputError(
            f"The data have {len(years)} values of {by}, and a peel must keep two, so `peels` "
            f"can be at most {max(len(years) - 2, 0)}, not {peels}."
        )
    base, kept = options.get("relative"), years[:-peels]
    is_year = base is not None and not isinstance(base, bool) and base != "geometric"
    if is_year and not _up_to(pd.Index([base]), years, len(kept) - 1)[0]:
        raise InputError(
            f"The base {base!r} is peeled off. Choose one up to {level_label(kept[-1])}, or "
            "relative='geometric'."
        )
    return years


def _up_to(values: pd.Index, years: pd.Index, last: int) -> np.ndarray:
    """Say which values come no later than the year in place `last`, years without data too."""
    place = positions(years, values)
    numbers = pd.to_numeric(pd.Series([*values, years[last]]), errors="coerce").to_numpy(float)
    return np.where(place >= 0, place <= last, numbers[:-1] <= numbers[-1])


@dataclass(frozen=True)
class _Study:
    model: Specification
    by: str
    years: pd.Index
    peels: int
    method: str
    fitting: dict[str, Any]
    options: IndexOptions
    level: float

    def peel(self, peel: int, seed: int, result: Result | None) -> _Peel:
        """Fit without the last `peel` years, unless the `result` is known."""
        whole, options = self.model.structure, self.options
        structure = _on_rows(self.model, self._rows(peel)).structure if peel else whole
        result = result or run_quietly(structure, self.method, seed, self.fitting)
        doubts = []
        if not result.converged:
            reasons = [x.message for x in result.findings if x.severity == "warning"]
            doubts.append(" ".join(["The fit did not converge.", *reasons[:1]]))
            if not result.is_usable:
                raise InputError(doubts[0])
        (index,) = carry_out(plan_over(structure, self._cells(peel), options, whole), result)
        shared = _up_to(index.levels, self.years, len(self.years) - 1 - self.peels)
        index = index.relative_to(options.relative, among=shared)
        # The peels share the plan's notes, so those are given once.
        doubts += [x.message for x in index.findings if x.severity == "warning" or not peel]
        table = pd.DataFrame(index.table(self.level))
        table.attrs = {"description": index.meaning, "relative": index.is_relative}
        return _Peel(table, pd.Series(~index.unbounded()[0], index.labels), doubts)

    def _rows(self, peel: int) -> np.ndarray:
        return level_codes(self.model.structure, self.by)[0] < len(self.years) - peel

    def _cells(self, peel: int) -> Cells:
        """Lay out the whole model's cells, for the years of a peel."""
        structure, by, last = self.model.structure, self.by, len(self.years) - 1 - peel
        cells = choose_cells(structure, self.options)
        if peel:
            kept = _up_to(cells.levels, self.years, last)
            if not kept.any():
                raise InputError(f"The index has no {by} that this peel keeps.")
            cells = cells.at_levels(kept)
        # The commonest vessel may have joined too late for some peels.
        rows, held = self._rows(self.peels), dict(cells.held)
        early = replace(
            structure,
            table=structure.table[rows],
            y=structure.y[rows],
            frequency=structure.weights[rows],
        )
        for name in held.keys() - cells.asked:
            if is_factor(structure, name) and not (early.table[name] == held[name]).any():
                held[name] = reference_value(early, name)
        return replace(cells, held=held)


def _on_rows(model: Specification, kept: np.ndarray) -> Specification:
    """Return the model for some rows, less any priors and fixed values of the years dropped."""

    def described_by(**arguments: Any) -> Specification:
        changed = replace(model, recipe=model.recipe.changed(**arguments))
        # Too few years may be left for s(year) to learn its basis; the whole model's will do.
        if isinstance(smaller := attempt(changed.on_rows, kept), Failure):
            return specify(changed.recipe, model.structure.table[kept], model.structure.learnt())
        return smaller

    bare = described_by(priors=None, fixed=None)
    own = applicable(bare.structure.parameters, model.recipe.arguments)
    return described_by(**own) if any(own.values()) else bare


def _gather(outcomes: dict[int, _Peel | Failure], years: pd.Index) -> Retrospective:
    done = {peel: x for peel, x in outcomes.items() if isinstance(x, _Peel)}
    failures = {peel: str(x) for peel, x in outcomes.items() if isinstance(x, Failure)}
    full, by = done[0], years.name
    strata = full.index.index.unique(0) if full.index.index.nlevels > 1 else None
    rows = {}
    for peel in list(outcomes)[1:]:
        for series in [()] if strata is None else [(name,) for name in strata]:
            year = years[-1 - peel]
            label = (*series, year) if series else year
            estimate, whole = (_estimate(x, label) for x in (done.get(peel), full))
            difference = (estimate - whole) / whole if whole else np.nan
            rows[(*series, peel) if series else peel] = year, estimate, whole, difference
    labels = pd.Index(list(rows)).set_names([*full.index.index.names[:-1], "peel"])
    columns = ["last", "estimate", "full", "difference"]
    table = pd.DataFrame(list(rows.values()), labels, columns)

    differences = table["difference"]
    if strata is None:
        rho = float(differences.mean())
        said = f"{rho:.3f}"
    else:
        table = table.loc[strata]
        rho = differences.groupby(level=0, sort=False).mean().rename("rho")
        said = listing((f"{x:.3f} in {level_label(name)}" for name, x in rho.items()), most=12)
    usable = differences.notna().groupby(level="peel").all()
    words = (
        f"Mohn's rho is {said}, from {usable.sum()} of {len(usable)} peels. Above 0, later data "
        f"lowered the index of the last {by}."
    )
    doubts = [f"Peel {peel} failed. {reason}" for peel, reason in failures.items()]
    doubts += [
        f"Peel {peel} is left out of rho: in its last {by} an index is 0, unbounded or absent."
        for peel in usable.index[~usable]
        if peel not in failures
    ]
    doubts += [f"In the fit to all the data: {doubt}" for doubt in full.doubts]
    doubts += [
        f"In peel {peel}: {doubt}"
        for peel, own in done.items()
        for doubt in own.doubts
        if doubt not in full.doubts
    ]
    for doubt in doubts:
        warn(doubt)
    index = pd.concat({peel: x.index for peel, x in done.items()}, names=["peel"])
    index = described(index, **full.index.attrs)
    return Retrospective(rho, described(table, "\n".join([words, *doubts])), index, failures)


def _estimate(peel: _Peel | None, label: Any) -> float:
    if peel is None or not peel.bounded.get(label, False):
        return np.nan
    return float(peel.index["estimate"][label])

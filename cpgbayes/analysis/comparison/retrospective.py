"""Refits without the last years, and Mohn's (1999) rho."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.comparison.refitting import Refitter, bare_table, plan_refits, try_index
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import Cells, is_factor, positions, reference_value
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.levels import time_order
from cpgbayes.analysis.indices.options import OPTION_NAMES, IndexOptions, index_options
from cpgbayes.analysis.indices.plan import plan_over
from cpgbayes.analysis.indices.relative import is_absolute, named_levels
from cpgbayes.analysis.indices.standardise import carry_out
from cpgbayes.analysis.records import level_codes, levels_of
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description import Structure
from cpgbayes.description.parameters import applicable
from cpgbayes.errors import InputError, check_choice, check_count, listing
from cpgbayes.findings import Finding, warn, warning
from cpgbayes.formulas.factors import level_label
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
    """One peel's index, which of its values have a bound, and what is doubtful in it."""

    index: pd.DataFrame
    is_bounded: pd.Series
    findings: list[Finding]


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
    **options: object,
) -> Retrospective:
    """Refit without the last year, the last two and so on, to see how new data revise the index.

    Every peel keeps the model's mesh, and its index is at the same reference values and effort.
    With ``relative="mean"`` or ``"geometric"``, all are over their mean in the years that all have.

    Parameters
    ----------
    model : Model or Fit
        A fit stands for the full data itself, unless another method or its options are given.
    by : str
        The column of years. A peel drops the last of those that have data.
    peels : int, default 5
        The most years to drop.
    method : str, optional
        By default a fit's own, and ``"mle"`` for a model.
    seed : int, default 0
        For the refits.
    level : float, default 0.95
        Of the intervals.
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

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=400, years=6)  # simulated
    >>> model = cpg.glmm("catch_kg ~ C(year) + depth_class + offset(log(hooks))", hauls)
    >>> found = cpg.retrospective(model, "year", peels=2, workers=1, progressbar=False)
    >>> list(found.peels.columns), abs(found.rho) < 0.2
    (['last', 'estimate', 'full', 'difference'], True)
    """
    plan = plan_refits(model, method, options)
    specification = as_specification(model)
    for name in plan.other_options:
        check_choice("option", name, [*OPTION_NAMES, *plan.option_names])
    normal_quantile(level)  # refuses a bad level
    years = check_peels(specification.structure, by, peels, plan.other_options)

    of_index = index_options(by, plan.other_options)
    study = _PeelStudy(specification, years, peels, plan.refitter, of_index, level)
    tasks = {}
    for peel in range(peels + 1):
        known = plan.known if peel == 0 else None
        tasks[peel] = partial(study.refit, peel, task_seed(seed, peel), known)
    outcomes = dict(sorted(run_tasks(tasks, "Peels", workers, client, progressbar)))
    if isinstance(outcomes[0], Failure):
        raise InputError(f"There is no retrospective without a fit to all the data. {outcomes[0]}")
    return _gather(outcomes, years)


def check_peels(
    structure: Structure, by: str, peels: int, options: Mapping[str, object]
) -> pd.Index:
    """Refuse, before any fit, what no peel could do; return the years that have data."""
    structure.require("years")
    try_index(structure, by, options)
    years = levels_of(structure, by)
    years = years[time_order(years)]
    if check_count("peels", peels) > len(years) - 2:
        raise InputError(
            f"The data have {len(years)} values of {by}, and a peel must keep two, so `peels` "
            f"can be at most {max(len(years) - 2, 0)}, not {peels}."
        )
    relative = options.get("relative")
    base = None if is_absolute(relative) else named_levels(relative, years)
    last_kept = len(years) - 1 - peels
    if base is not None and not _is_up_to(pd.Index(base), years, last_kept).all():
        raise InputError(
            f"The base {relative!r} is peeled off. Choose one up to "
            f"{level_label(years[last_kept])}, or relative='geometric'."
        )
    return years


def _is_up_to(values: pd.Index, years: pd.Index, last: int) -> np.ndarray:
    """Say which values come no later than ``years[last]``."""
    position = positions(years, values)
    # A year without data has no position, so it is compared as a number.
    numbers = pd.to_numeric(pd.Series([*values, years[last]]), errors="coerce").to_numpy(float)
    return np.where(position >= 0, position <= last, numbers[:-1] <= numbers[-1])


@dataclass(frozen=True)
class _PeelStudy:
    """All that a worker needs to fit one peel, and take its index."""

    model: Specification
    years: pd.Index
    peels: int
    refitter: Refitter
    options: IndexOptions
    level: float

    def refit(self, peel: int, seed: int, known: Result | None) -> _Peel:
        """Fit without the last `peel` years, unless the result is `known`."""
        whole = self.model.structure
        structure = _on_rows(self.model, self._is_kept(peel)).structure if peel else whole
        result = known or self.refitter.fit(structure, seed)
        findings = []
        if not result.converged:
            findings.append(_why_not_converged(result))
            if not result.is_usable:
                raise InputError(findings[0].message)

        (index,) = carry_out(plan_over(structure, self._cells(peel), self.options, whole), result)
        is_in_every_peel = _is_up_to(index.levels, self.years, self._last_year(self.peels))
        index = index.relative_to(self.options.relative, among=is_in_every_peel)
        # The peels share the plan's notes, so those are given once.
        findings += [finding for finding in index.findings if finding.is_warning or peel == 0]
        is_unbounded, _ = index.unbounded()
        is_bounded = pd.Series(~is_unbounded, index.labels)
        return _Peel(bare_table(index, self.level), is_bounded, findings)

    def _last_year(self, peel: int) -> int:
        """Return the position, among the years, of the last that a peel keeps."""
        return len(self.years) - 1 - peel

    def _is_kept(self, peel: int) -> np.ndarray:
        """Say which rows a peel keeps."""
        level_of_row, levels = level_codes(self.model.structure, self.options.by)
        return _is_up_to(levels, self.years, self._last_year(peel))[level_of_row]

    def _cells(self, peel: int) -> Cells:
        """Lay out the whole model's cells, for the years of a peel."""
        cells = choose_cells(self.model.structure, self.options)
        if peel:
            is_kept = _is_up_to(cells.levels, self.years, self._last_year(peel))
            if not is_kept.any():
                raise InputError(f"The index has no {self.options.by} that this peel keeps.")
            cells = cells.at_levels(is_kept)
        return replace(cells, held=self._reference_values(cells))

    def _reference_values(self, cells: Cells) -> dict[str, Hashable]:
        """Return values that every peel has seen: the commonest vessel may have joined late."""
        structure = self.model.structure
        rows = self._is_kept(self.peels)
        shortest = replace(
            structure,
            table=structure.table[rows],
            y=structure.y[rows],
            frequency=structure.weights[rows],
        )
        values = dict(cells.held)
        for name in values.keys() - cells.asked:
            if is_factor(structure, name) and not (shortest.table[name] == values[name]).any():
                values[name] = reference_value(shortest, name)
        return values


def _why_not_converged(result: Result) -> Finding:
    """Return a fit's first warning, opening with the fact that it did not converge."""
    opening = "The fit did not converge."
    for finding in result.findings:
        if finding.is_warning:
            return finding.prefixed(f"{opening} ")
    return warning("not-converged", opening)


def _on_rows(model: Specification, is_kept: np.ndarray) -> Specification:
    """Return the model for some rows, less any priors and fixed values of the years dropped."""

    def with_arguments(**arguments: object) -> Specification:
        changed = replace(model, recipe=model.recipe.changed(**arguments))
        smaller = attempt(changed.on_rows, is_kept)
        if isinstance(smaller, Failure):
            # Too few years may be left for s(year) to learn its basis; the whole model's will do.
            return specify(changed.recipe, model.structure.table[is_kept], model.structure.learnt())
        return smaller

    bare = with_arguments(priors=None, fixed=None)
    still_apply = applicable(bare.structure.parameters, model.recipe.arguments)
    return with_arguments(**still_apply) if any(still_apply.values()) else bare


def _gather(outcomes: dict[int, _Peel | Failure], years: pd.Index) -> Retrospective:
    fitted = {peel: x for peel, x in outcomes.items() if isinstance(x, _Peel)}
    failures = {peel: str(x) for peel, x in outcomes.items() if isinstance(x, Failure)}
    table = _last_years(fitted, len(outcomes) - 1, years)
    rho, rho_in_words = _mohns_rho(table["difference"])
    is_usable = table["difference"].notna().groupby(level="peel").all()
    words = (
        f"Mohn's rho is {rho_in_words}, from {is_usable.sum()} of {len(is_usable)} peels. Above "
        f"0, later data lowered the index of the last {years.name}."
    )

    left_out = [peel for peel in is_usable.index[~is_usable] if peel not in failures]
    findings = _findings(fitted, failures, left_out, str(years.name))
    for finding in findings:
        warn(finding)
    index = pd.concat({peel: x.index for peel, x in fitted.items()}, names=["peel"])
    index = described(index, **fitted[0].index.attrs)
    table = described(table, "\n".join([words, *map(str, findings)]))
    return Retrospective(rho, table, index, failures)


def _last_years(fitted: dict[int, _Peel], peels: int, years: pd.Index) -> pd.DataFrame:
    """Set each peel's last year against the full fit's, by stratum if the index has strata."""
    labels = fitted[0].index.index
    has_strata = labels.nlevels > 1
    rows: dict[Hashable, tuple[Hashable, float, float, float]] = {}
    for stratum in labels.unique(0) if has_strata else [None]:
        for peel in range(1, peels + 1):
            year = years[-1 - peel]
            label = (stratum, year) if has_strata else year
            estimate = _estimate(fitted.get(peel), label)
            full = _estimate(fitted[0], label)
            difference = (estimate - full) / full if full else np.nan
            rows[(stratum, peel) if has_strata else peel] = year, estimate, full, difference
    index = pd.Index(list(rows)).set_names([*labels.names[:-1], "peel"])
    return pd.DataFrame(list(rows.values()), index, ["last", "estimate", "full", "difference"])


def _estimate(peel: _Peel | None, label: Hashable) -> float:
    """Return a peel's index at a label, or NaN if the peel failed or sets it no bound."""
    if peel is None or not peel.is_bounded.get(label, False):
        return np.nan
    return float(peel.index["estimate"][label])


def _mohns_rho(differences: pd.Series) -> tuple[float | pd.Series, str]:
    """Return the mean difference, or one for each stratum, and the same in words."""
    if differences.index.nlevels == 1:
        rho = float(differences.mean())
        return rho, f"{rho:.3f}"
    by_stratum = differences.groupby(level=0, sort=False).mean().rename("rho")
    each = (f"{rho:.3f} in {level_label(stratum)}" for stratum, rho in by_stratum.items())
    return by_stratum, listing(each, most=12)


def _findings(
    fitted: dict[int, _Peel], failures: dict[int, str], left_out: list[int], by: str
) -> list[Finding]:
    """Return why any peel is missing from rho, and then each fit's findings, once."""
    findings = []
    for peel, reason in failures.items():
        message = f"Peel {peel} failed. {reason}"
        findings.append(warning("peel-failed", message, peel=peel, reason=reason))
    for peel in left_out:
        message = (
            f"Peel {peel} is left out of rho: in its last {by} an index is 0, unbounded or absent."
        )
        findings.append(warning("peel-left-out", message, peel=peel))

    of_full_fit = fitted[0].findings
    findings += [finding.prefixed("In the fit to all the data: ") for finding in of_full_fit]
    for peel, outcome in fitted.items():
        new = [finding for finding in outcome.findings if finding not in of_full_fit]
        findings += [finding.prefixed(f"In peel {peel}: ") for finding in new]
    return findings

"""The design-based index of a stratified random survey, which rests on no model."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.options import Areas
from cpgbayes.analysis.records import ordered_levels
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError, check_count, listing, name_rows, suggestion
from cpgbayes.findings import warn, warning
from cpgbayes.formulas import numeric_column, select_rows
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL, normal_quantile

RESAMPLES = 2000
_DRAWS_AT_ONCE = 2_000_000
_LEAVE_OUT = "To leave one out, give it an area of 0."


class Tows(NamedTuple):
    """Each tow's catch per unit of effort, year and stratum; None puts them all in one."""

    rates: np.ndarray
    years: pd.Series | None
    strata: pd.Series | None


def design_index(
    table: pd.DataFrame,
    response: str,
    by: str | None,
    stratum: str | None = None,
    areas: Areas | str | None = None,
    effort: str | None = None,
    *,
    level: float = LEVEL,
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimate each year's total from a stratified random survey, with no model.

    It is the sum over strata of area times the mean of the tows' catch rates. The variance is the
    sum of area² s²/n, with no finite population correction (Cochran 1977). The interval holds the
    percentiles of a bootstrap that draws n - 1 tows in each stratum (Rao & Wu 1988).

    Parameters
    ----------
    table : pandas.DataFrame
        A row per tow. Rows with a missing value are dropped, with a warning.
    response : str
        The column of catches.
    by : str or None
        The column of years; None for a single survey.
    stratum : str, optional
        The column of strata. Without strata and areas, the index is the plain mean catch rate.
    areas : dict, pandas.Series or str, optional
        Each stratum's area, in the unit of effort; or the column that holds it. An area of 0
        leaves a stratum out.
    effort : str, optional
        A positive column, such as the swept area, by which each catch is divided.
    level : float, default 0.95
    resamples : int, default 2000
    seed : int, default 0

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``se``, ``cv``, ``lower`` and ``upper`` of the total, as in `Fit.index`; the
        stratified ``mean``, which is the total over the whole area; and the number of ``tows``.

    Warns
    -----
    FitWarning
        Naming each stratum with one tow in a year, which then has no error or interval, and each
        with none, whose year has no estimate.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.survey()
    >>> areas = cpg.datasets.survey_grid().groupby("region")["km2"].sum()
    >>> biomass = cpg.design_index(
    ...     tows, "catch_kg", "year", stratum="region", areas=areas, effort="swept_km2"
    ... )
    """
    named = {"response": response, "by": by, "stratum": stratum, "effort": effort}
    for argument, name in named.items():
        if not isinstance(name, str) and (name is not None or argument == "response"):
            raise InputError(f"`{argument}` takes the name of a column of the table.")
    if stratum is None and isinstance(areas, pd.Series) and isinstance(areas.index.name, str):
        stratum = areas.index.name
    if (stratum is None) != (areas is None):
        raise InputError(
            "A stratified estimate needs both the column of strata and their areas, as in "
            "stratum='region', areas={'north': 1200, 'south': 800}."
        )
    rows = select_rows(table, [x for x in (*named.values(), stratum, areas) if isinstance(x, str)])
    rates = numeric_column(rows, response)
    if (negative := rates < 0).any():
        raise InputError(
            f"{response!r} is negative in {name_rows(rows.index[negative])}. Correct those "
            "catches, or leave them empty if they are missing."
        )
    if effort is not None:
        rates = rates / positive_column(rows, effort, "effort")
    if isinstance(areas, str):
        areas = _areas_in(rows, str(stratum), areas)
    tows = Tows(rates, *(None if name is None else rows[name] for name in (by, stratum)))
    what = response + f" per unit of {effort}" * (effort is not None)
    index = stratified(tows, areas, what, level, resamples, seed)
    for gap in index.attrs["gaps"]:
        warn(warning("design-gap", gap))
    return index


def stratified(
    tows: Tows,
    areas: Areas | None,
    what: str,
    level: float,
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> pd.DataFrame:
    """Return the table of `design_index`, whose ``attrs["gaps"]`` say what it lacks and why."""
    normal_quantile(level)
    check_count("resamples", resamples, 100)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    year, years = _codes(tows.years, len(tows.rates))
    stratum, strata = _codes(tows.strata, len(tows.rates))
    sizes = np.ones(1) if tows.strata is None else area_of_each(strata, areas)
    order = np.lexsort((tows.rates, stratum, year))
    in_cell = np.bincount(year * len(strata) + stratum, minlength=len(years) * len(strata))
    cells = np.split(tows.rates[order], np.cumsum(in_cell)[:-1])
    counts, used = in_cell.reshape(len(years), -1), np.flatnonzero(sizes)

    values = np.full((len(years), 4), np.nan)
    for row, fewest in enumerate(counts[:, used].min(axis=1)):
        samples = [cells[row * len(strata) + place] for place in used]
        if fewest > 0:
            values[row, 0] = sizes[used] @ [x.mean() for x in samples]
        if fewest > 1:
            values[row, 1] = np.sqrt(sizes[used] ** 2 @ [x.var(ddof=1) / len(x) for x in samples])
            totals = sizes[used] @ [_resampled_means(x, resamples, rng) for x in samples]
            values[row, 2:] = np.quantile(totals, [(1 - level) / 2, (1 + level) / 2])
    index = pd.DataFrame(values, years, ["estimate", "se", "lower", "upper"])
    index.insert(2, "cv", index["se"] / index["estimate"])
    index = index.assign(mean=index["estimate"] / sizes.sum(), tows=counts[:, used].sum(axis=1))

    words = f"Design-based: the mean of {what}"
    if tows.strata is not None:
        words += f" in each {strata.name}, times its area, summed over {len(used)} of them"
    gaps = _gaps(index, counts[:, used], strata[used])
    words = "\n".join([f"{words}. The interval is from a bootstrap.", *gaps])
    return described(index, words, gaps=gaps)


def area_of_each(
    strata: pd.Index, areas: Areas | None, if_not_towed: str = _LEAVE_OUT
) -> np.ndarray:
    """Return the area of each of the strata that were towed, and refuse areas that do not match."""
    if not isinstance(areas, Mapping | pd.Series) or not len(areas):
        raise InputError("`areas` must be a dict or Series of areas by stratum.")
    given = pd.Series(areas)
    sizes = numeric_column(given.to_frame("areas"), "areas")
    found = positions(strata, given.index)
    unknown = given.index[(found < 0) & (sizes != 0)]
    if len(unknown):
        raise InputError(
            f"`areas` has {strata.name} {listing(unknown)}, where there is no tow. "
            f"{suggestion(unknown[0], strata)} {if_not_towed}"
        )
    found, sizes = found[found >= 0], sizes[found >= 0]
    if len(absent := strata.delete(found)):
        raise InputError(f"`areas` lacks {strata.name} {listing(absent)}. {_LEAVE_OUT}")
    if len(found) > len(strata):
        raise InputError(f"`areas` lists a {strata.name} twice. Give each one area.")
    if (sizes < 0).any() or not sizes.any():
        raise InputError("`areas` must be zero or positive, and not all zero.")
    return np.bincount(found, sizes)


def _areas_in(rows: pd.DataFrame, stratum: str, column: str) -> pd.Series:
    areas = pd.Series(numeric_column(rows, column)).groupby(rows[stratum].to_numpy())
    if (varying := areas.nunique() > 1).any():
        raise InputError(
            f"{column!r} has several values in {stratum} {listing(varying.index[varying])}, so it "
            "is not the stratum's area. The area that a tow swept goes in `effort`."
        )
    return areas.first()


def _codes(column: pd.Series | None, count: int) -> tuple[np.ndarray, pd.Index]:
    if column is None:
        return np.zeros(count, dtype=int), pd.Index(["total"])
    levels = ordered_levels(column)
    return levels.get_indexer(pd.Index(column.tolist())), levels


def _resampled_means(rates: np.ndarray, resamples: int, rng: np.random.Generator) -> np.ndarray:
    """Draw one tow fewer than there are, so that the means have the variance s²/n."""
    count, step = len(rates), max(1, _DRAWS_AT_ONCE // len(rates))
    shapes = ((min(step, resamples - start), count - 1) for start in range(0, resamples, step))
    return np.concatenate([rates[rng.integers(count, size=x)].mean(axis=1) for x in shapes])


def _gaps(index: pd.DataFrame, counts: np.ndarray, strata: pd.Index) -> list[str]:
    def name(row: np.intp) -> str:
        return f"{index.index.name} {level_label(index.index[row])}" * bool(index.index.name)

    def where(chosen: np.ndarray) -> str:
        places = []
        for row in np.flatnonzero(chosen.any(axis=1)):
            own = f"{strata.name} {listing(map(level_label, strata[chosen[row]]))}"
            places.append(" in ".join(filter(None, [own * bool(strata.name), name(row)])))
        more = f"; and likewise in {len(places) - 6} more" * (len(places) > 6)
        return ("; ".join(places[:6]) or "the survey") + more

    remedy = " Merge such a stratum with a neighbour, or give it an area of 0." * bool(strata.name)
    gaps = []
    if (empty := counts == 0).any():
        gaps.append(
            f"There is no tow in {where(empty)}. A total of the other strata would be too low, so "
            f"there is no design-based estimate there.{remedy}"
        )
    if (lone := (counts == 1) & ~empty.any(axis=1, keepdims=True)).any():
        gaps.append(
            f"There is only one tow in {where(lone)}. One tow has no variance, so the design-based "
            f"estimate has no standard error or interval there.{remedy}"
        )
    if len(zero := np.flatnonzero(index["estimate"] == 0)):
        gaps.append(
            f"Nothing was caught in {listing(filter(None, map(name, zero))) or 'the survey'}. The "
            "design-based error of 0 there does not show that the stock was absent."
        )
    return gaps

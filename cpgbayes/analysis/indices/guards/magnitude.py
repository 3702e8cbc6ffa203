"""The third question: whether an index is of the order of the catches that were seen.

The index over its area is a mean catch rate. That is set against the raw rate of the records that
are like its cells. Standardising moves an index by tens of percent, so the limits can be wide.
"""

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.cells import is_factor, least_catch, row_positions
from cpgbayes.analysis.indices.doubts import Doubt, UndefinedMean, UnlikeCatches
from cpgbayes.analysis.indices.guards.tows import TowsOnGrid
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.indices.support import varied_measures
from cpgbayes.analysis.records import effort
from cpgbayes.description.kinds import positions_of
from cpgbayes.formulas import numeric_column

# The ratios that pass: where the records are of the index's own ground, and where they may not be.
_SAME_GROUND = 10.0
_OTHER_GROUND = 100.0
_FEWEST_CATCHES = 10
# One huge catch can be most of a raw rate, so an index is low only against rates capped here.
_CAP_QUANTILE = 0.95


def judge_magnitude(plan: IndexPlan, values: np.ndarray, tows: TowsOnGrid | None) -> list[Doubt]:
    """Return the doubts about the size of an index, whose `values` are not yet relative."""
    if np.isnan(values).any():
        return [UndefinedMean()]
    structure = plan.structure
    cells = plan.cells
    if not plan.is_positive or (structure.y < 0).any() or not structure.y.any():
        return []
    # A chance cannot run away, and encounters set no upper limit on a density.
    if not np.isnan((plan.kind or structure).trials).any():
        return []
    areas = cells.areas()
    implied = values.reshape(areas.shape).sum(axis=0) / areas.sum(axis=0)
    if plan.effort.kind == "given":
        implied = implied / effort(structure, next(cells.blocks()).table).mean()

    weights = _weights_of_records(plan, tows)
    has_catches = np.count_nonzero(weights * structure.y) >= _FEWEST_CATCHES
    if not has_catches:
        weights = structure.weights * _is_of_kind(plan)
    is_same_ground = has_catches and (tows is not None or cells.kind == "areas")
    rates = structure.y / effort(structure)
    cap = np.quantile(rates[weights * rates > 0], _CAP_QUANTILE)

    # A year may be smoothed towards the others, so it has the benefit of both its rate and theirs.
    by_level, overall = _mean_rates(plan, rates, weights)
    highest = np.where(np.isnan(by_level), np.nanmax([*by_level, overall]), by_level).clip(overall)
    by_level, overall = _mean_rates(plan, rates.clip(max=cap), weights)
    lowest = np.where(np.isnan(by_level), 0.0, by_level).clip(max=overall)

    high_limit = _SAME_GROUND if is_same_ground else _OTHER_GROUND
    # A typical vessel catches less than the mean one, and an untruncated mean is below the counts.
    low_limit = high_limit if not plan.left_out else _OTHER_GROUND
    can_be_low = has_catches and not plan.fields_left_out and not least_catch(structure)
    doubts: list[Doubt] = []
    is_high = implied > high_limit * highest
    if is_high.any():
        worst = np.argmax(np.where(is_high, implied / highest, 0))
        doubts.append(UnlikeCatches(cells.levels[is_high], implied[worst], highest[worst]))
    is_low = implied < lowest / low_limit
    if can_be_low and is_low.any():
        worst = np.flatnonzero(is_low)[np.argmin(implied[is_low] / lowest[is_low])]
        doubts.append(UnlikeCatches(cells.levels[is_low], implied[worst], lowest[worst]))
    return doubts


def _mean_rates(
    plan: IndexPlan, rates: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the mean rate at each of the plan's levels (NaN without records), and over all."""
    levels = plan.cells.levels
    level = row_positions(levels, plan.structure.table[plan.cells.by])
    known = level >= 0
    sums = np.bincount(level[known], (weights * rates)[known], len(levels))
    counts = np.bincount(level[known], weights[known], len(levels))
    by_level = np.divide(sums, counts, out=np.full(len(levels), np.nan), where=counts > 0)
    return by_level, float(np.average(rates, weights=weights))


def _is_of_kind(plan: IndexPlan) -> np.ndarray:
    """Mark the rows that are in the index's own unit."""
    is_of_kind = np.zeros(len(plan.structure.y), dtype=bool)
    is_of_kind[positions_of(plan.kind or plan.structure)] = True
    return is_of_kind


def _weights_of_records(plan: IndexPlan, tows: TowsOnGrid | None) -> np.ndarray:
    """Weigh the records so that they stand for the plan's cells; those unlike any get 0."""
    structure = plan.structure
    cells = plan.cells
    table = structure.table
    set_values = {name: pd.Series([value]) for name, value in cells.held.items()}
    set_values |= {name: cells.table[name] for name in cells.asked & set(cells.table.columns)}

    is_like = np.ones(len(table), dtype=bool) if tows is None else tows.is_inside.copy()
    for name, values in set_values.items():
        if name not in cells.moving and is_factor(structure, name):
            is_like &= row_positions(pd.Index(values.unique().tolist()), table[name]) >= 0
    # With positions, the covariates are what is on trial, so they must not choose the records.
    for name in varied_measures(plan) if tows is None else ():
        in_data = numeric_column(table, name)
        in_cells = numeric_column(set_values[name].to_frame(name), name)
        margin = 0.1 * np.ptp(in_data)
        is_like &= (in_data >= in_cells.min() - margin) & (in_data <= in_cells.max() + margin)
    weights = structure.weights * is_like * _is_of_kind(plan)

    if cells.kind == "areas":
        # Each stratum counts by its area, however many tows it had.
        name = cells.table.columns[0]
        stratum = row_positions(pd.Index(cells.table[name].tolist()), table[name])
        weights = weights * (stratum >= 0)
        records = np.bincount(stratum.clip(0), weights, len(cells.table))
        weights = weights * (cells.weights / np.where(records > 0, records, 1))[stratum]
    return weights

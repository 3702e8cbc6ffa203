"""Strata, totals, predictions and indices as tables that show no mean where there is none."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.estimates.effects import random_effects as effect_estimates
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.design import area_of_each
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.analysis.indices.relative import is_absolute
from cpgbayes.analysis.indices.standardise import compute_index
from cpgbayes.analysis.prediction.predict import predict as predict_by_draws
from cpgbayes.analysis.records import effort
from cpgbayes.analysis.strata.effects import BIOMASS, DENSITY, SIZE, Product, StratumEffects
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning

QUANTITIES = {"biomass": BIOMASS, "clump_density": DENSITY, "clump_size": SIZE}
_COLUMNS = ["estimate", "se", "lower", "upper"]


def strata_labels(structure: Structure) -> pd.Index:
    """Return the strata in the order of their effects, in the table's own values."""
    return pd.Index(structure.designs[0].groups[0].level_table.iloc[:, 0])


def strata_table(effects: StratumEffects, quantity: Product, level: float) -> pd.DataFrame:
    """Describe one quantity in each stratum."""
    columns = {name: x[:-1] for name, x in effects.describe(quantity, level).items()}
    return _noted(pd.DataFrame(columns, strata_labels(effects.structure)), effects)


def effects_table(effects: StratumEffects, level: float) -> pd.DataFrame:
    """Return each stratum's log mu, and its log rho or logit p."""
    table = effect_estimates(effects.structure, effects.drawn, level)
    if effects.result.gaussian is not None:
        exact = effect_estimates(effects.structure, effects.result, level)
        table[["estimate", "se"]] = exact[["estimate", "se"]]
    return table


def total_table(
    effects: StratumEffects, areas: Mapping[Hashable, float] | pd.Series, level: float
) -> pd.DataFrame:
    """Describe the sum over strata of area times biomass."""
    advice = "For a stratum never visited, use predict()."
    weights = np.append(area_of_each(strata_labels(effects.structure), areas, advice), 0.0)
    table = pd.DataFrame(effects.describe(BIOMASS, level, weights), ["total"])
    table.insert(2, "cv", table["se"] / table["estimate"])
    words = (
        f"Expected {effects.structure.response} per unit of effort, times area, summed over "
        f"{np.count_nonzero(weights)} strata. Areas must be in the unit of effort."
    )
    if table["se"].isna().any():
        order = 1 if table["estimate"].isna().any() else 2
        words += " " + _why_no_moment(effects, weights, order)
    return described(_noted(table, effects), words)


def _why_no_moment(effects: StratumEffects, weights: np.ndarray, order: int) -> str:
    """Say why a total has no mean (`order` 1) or no variance (2), and give a finite spread."""
    included = weights > 0
    is_lacking = ~effects.exists(order) & included
    lacking = strata_labels(effects.structure)[is_lacking[:-1]]
    totals = effects.draws(BIOMASS)[:, included] @ weights[included]
    spread = np.log(totals).std(ddof=1)
    missing = "mean or variance" if order == 1 else "variance"
    return (
        f"The total has no finite {missing}: in {lacking.name} {listing(lacking)} too few tows "
        "caught anything to rule out rare but enormous clumps. (That takes c plus the number of "
        f"positive tows to exceed {order}, and c is as low as {effects.least_c:.3g}.) The median "
        f"and the interval hold, and the standard deviation of the total's log is {spread:.3g}."
    )


def _noted(table: pd.DataFrame, effects: StratumEffects) -> pd.DataFrame:
    """Add a column that says why a mean or a standard error is missing."""
    why = f"c {'reaches' if effects.result.gaussian is None else 'is'} {effects.least_c:.3g}"
    missing = [table["estimate"].isna(), table["se"].isna()]
    return table.assign(note=np.select(missing, [f"no mean: {why}", f"no variance: {why}"], ""))


def predictions(
    effects: StratumEffects,
    data: pd.DataFrame | None,
    kind: str,
    random_effects: bool,
    level: float,
) -> pd.DataFrame:
    """Predict as `Fit.predict` does, in agreement with `strata_table`."""
    structure = effects.structure
    # A catch's variance is the density times 2 size², less the size if clumps are counted.
    variance = Product(1, (0.0, -1.0 * effects.survey.discrete, 2.0))
    products = {"mean": BIOMASS, "clumps": DENSITY, "clump_size": SIZE, "variance": variance}
    if not (isinstance(kind, str) and kind in products):
        return predict_by_draws(structure, effects.drawn, data, kind, random_effects, level)
    quantity = products[kind]
    left_out = [] if random_effects else [term.name for term in structure.terms]
    rows = structure.rows(data, fresh=left_out)
    # A row's design picks out its stratum's log mu, and those follow the four parameters. A row
    # in no known stratum picks nothing and gets -1, which is the stratum never visited.
    counted_from_one = np.arange(structure.size) - 3
    stratum = (rows.matrices[0] @ counted_from_one).astype(int) - 1
    columns = effects.describe(quantity, level)
    typical = _population(effects, kind, level)
    for name in ["estimate"] if random_effects else _COLUMNS:
        columns[name][-1] = typical[name]
    by_effort = np.exp(quantity.density * rows.offsets[0])
    index = (structure.table if data is None else data).index
    table = pd.DataFrame({name: columns[name][stratum] * by_effort for name in _COLUMNS}, index)
    _warn_if_no_mean(table["estimate"].isna().sum(), "rows", effects)
    return table


def _population(effects: StratumEffects, kind: str, level: float) -> dict[str, float]:
    """Describe a stratum whose effects are their laws' means, at one unit of effort."""
    structure = effects.structure

    def at(states: np.ndarray) -> np.ndarray:
        inputs = [
            np.asarray(term.typical(states[:, term.parameters]))[:, 0] for term in structure.terms
        ]
        return structure.family.quantities()[kind].function(inputs)

    draws = at(effects.states)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    estimate = draws if effects.result.gaussian is None else at(effects.result.point[None])
    return {"estimate": estimate.mean(), "se": draws.std(), "lower": lower, "upper": upper}


def _warn_if_no_mean(count: int, what: str, effects: StratumEffects) -> None:
    if count:
        message = (
            f"For {count:,} {what} the mean does not exist, because c is as low as "
            f"{effects.least_c:.3g} and too few tows there caught anything."
        )
        advice = "Their intervals hold, and strata() gives medians."
        warn(warning("no-mean", message, advice, count=count, least_c=effects.least_c))


@dataclass(frozen=True, kw_only=True)
class StrataIndex(Index):
    """An index by stratum, whose estimates and standard errors do not come from its draws."""

    known_estimate: np.ndarray
    known_se: np.ndarray

    @property
    def unstable(self) -> np.ndarray:
        """None: the estimates are exact means or medians, not means of the draws."""
        return np.zeros_like(self.empty)

    def judged_by_draws(self) -> Index:
        """Return a plain index, which warns where the draws' mean is far from the exact one."""
        return Index(**{field.name: getattr(self, field.name) for field in fields(Index)})

    def table(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``cv``, ``lower`` and ``upper``."""
        table = super().table(level)
        table["estimate"] = self.known_estimate
        table["se"] = self.known_se
        table["cv"] = table["se"] / table["estimate"]
        return self._with_notes(table)

    def covariance(self, log: bool) -> pd.DataFrame:
        """Return the covariance of the logarithm, which unlike the index's own always exists."""
        if not log:
            raise InputError("Biomass by stratum need not have a covariance. Use log=True.")
        return super().covariance(log)


def strata_index(effects: StratumEffects, options: IndexOptions) -> Index:
    """Return the biomass by stratum as an index."""
    if options.areas is not None or options.grid is not None:
        raise InputError("This model has one value per stratum. To sum them, use total(areas).")
    index = compute_index(effects.structure, effects.drawn, options)
    assert index.draws is not None
    description = index.meaning
    if is_absolute(options.relative):
        columns = effects.describe(BIOMASS, 0.5)
        order = positions(strata_labels(effects.structure), index.labels)
        # These are for one unit of effort, and `at` may ask for another.
        amount = effort(effects.structure, pd.DataFrame([options.at]))[0] if options.at else 1.0
        estimate = amount * columns["estimate"][order]
        se = amount * columns["se"][order]
        _warn_if_no_mean(int(np.isnan(estimate).sum()), "strata", effects)
    else:
        estimate = np.median(index.draws, axis=0)
        se = np.full(len(estimate), np.nan)
        description += " The estimate is the median, since such a ratio need not have a mean."
    # An empty stratum is what this model is for, so it is no cause for a warning.
    shared = {**vars(index), "meaning": description, "doubts": ()}
    return StrataIndex(**shared, known_estimate=estimate, known_se=se)

"""Where a stock is: its centre of gravity, and its effective area occupied (Thorson et al. 2016).

Both are ratios of sums over a grid, which are made in one pass. The area depends on the squares of
the fields' errors, which the delta method misses, so by default a quick fit uses draws too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices.effort import choose_effort
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.layout import choose_cells, with_area
from cpgbayes.analysis.indices.standardise import noting_warnings, summed
from cpgbayes.analysis.indices.totals import Moment
from cpgbayes.analysis.prediction.draws import generator, some_states
from cpgbayes.analysis.space import positions_in
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.formulas.columns import as_table
from cpgbayes.inference.result import Result

_COLUMNS = ("<east>", "<north>")
_DRAWS = 1000


@dataclass(frozen=True)
class Distribution:
    """The effective `area`, and the `centre` by coordinate, measured from `origin`."""

    area: Index
    centre: dict[str, Index]
    origin: np.ndarray

    def centre_of_gravity(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by coordinate and level."""
        tables = {}
        for (name, index), origin in zip(self.centre.items(), self.origin, strict=True):
            tables[name] = _plain(index, level) + origin * np.array([1, 0, 1, 1])
        what = f"The mean of {' and '.join(self.centre)}, weighted by density times area."
        return self._described(pd.concat(tables, names=["coordinate"]), what)

    def area_occupied(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by level."""
        what = "The area that would hold the total at the density that its average unit lives in."
        return self._described(_plain(self.area, level), what)

    def _described(self, table: pd.DataFrame, what: str) -> pd.DataFrame:
        doubts = map(str, self.area.doubts)
        return described(table, "\n".join([f"{what} From: {self.area.meaning}", *doubts]))


def compute_distribution(
    structure: Structure,
    result: Result,
    by: str,
    *,
    grid: pd.DataFrame | None = None,
    weights: str | None = None,
    stratum: str | None = None,
    at: Any = None,
    levels: Any = None,
    bias_correct: bool | str = True,
    coordinates: Any = None,
    centre: bool = True,
) -> Distribution:
    """Compute the area and, if wanted, the `centre`; see `Fit.centre_of_gravity`."""
    if (grid := as_table(grid)) is None:
        raise InputError(
            "This needs the cells to sum over: give `grid`, and its area in `weights`."
        )
    names: tuple[str, ...] = ()
    moments: tuple[Moment, ...] = (Moment(), Moment(2))
    origin = np.zeros(0)
    words = ""
    if result.draws is None and bias_correct and not isinstance(bias_correct, str):
        assert result.gaussian is not None
        states = some_states(structure, result, _DRAWS, generator(result, stream=11))
        states += result.gaussian.skew
        result = replace(result, draws=states[None])
        words = f" Over {_DRAWS:,} draws from the Laplace approximation."
    with noting_warnings() as notes:
        cells = choose_cells(structure, by, at, stratum, None, grid, weights, levels)
        if centre:
            names, points = positions_in(structure, with_area(grid, weights), coordinates)
            # From a distant origin no sum is near zero, and the user's own origin has no effect.
            origin = points.min(axis=0) - 1000 * (np.ptp(points) or 1.0)
            columns = dict(zip(_COLUMNS, (points - origin).T, strict=True))
            cells = replace(cells, table=cells.table.assign(**columns))
            moments += tuple(Moment(1, name) for name in _COLUMNS)
        total, squares, *firsts = summed(structure, result, cells, False, bias_correct, moments)
    if not total.positive:
        raise InputError("This model's mean can be negative, so it is no density. Use a log link.")
    total = replace(total, meaning=total.meaning + words, doubts=(*notes, *total.doubts))
    # The sums are per unit of effort, which the squares have not been divided by twice.
    area = _ratio(total, 2, squares, choose_effort(structure).amount)
    means = (replace(_ratio(first, 1, total), positive=False) for first in firsts)
    return Distribution(area, dict(zip(names, means, strict=True)), origin)


def _ratio(above: Index, power: int, below: Index, factor: float = 1.0) -> Index:
    """Return ``factor * above**power / below``, draw by draw or by the delta method."""
    with np.errstate(all="ignore"):
        if above.draws is not None:
            return replace(above, draws=factor * above.draws**power / below.draws)
        estimate = factor * above.estimate**power / below.estimate
        up, down = (estimate / above.estimate)[:, None], (estimate / below.estimate)[:, None]
        return replace(
            above,
            estimate=estimate,
            jacobian=power * up * above.jacobian - down * below.jacobian,
            extra=power * up * above.extra - down * below.extra,
        )


def _plain(index: Index, level: float) -> pd.DataFrame:
    table = index.table(level).drop(columns="cv")
    table.attrs = {}
    return table

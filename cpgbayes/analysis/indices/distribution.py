"""Where a stock is: its centre of gravity, and its effective area occupied (Thorson et al. 2016).

Both are ratios of sums over a grid, which are made in one pass. The area depends on the squares of
the fields' errors, which the delta method misses, so by default a quick fit uses draws too.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described
from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.options import IndexOptions
from cpgbayes.analysis.indices.plan import plan_index
from cpgbayes.analysis.indices.standardise import carry_out
from cpgbayes.analysis.indices.totals import Moment
from cpgbayes.analysis.prediction.draws import generator, some_states
from cpgbayes.analysis.space import joined_longitudes, positions_in
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding
from cpgbayes.inference.result import Result
from cpgbayes.streams import Stream

# The options of an index that mean something for a centre and an area too.
OPTION_NAMES = ("grid", "weights", "stratum", "at", "levels", "bias_correct")
_DRAWS = 1000
CANNOT_MOVE = (
    "Nothing in this fit lets the stock's pattern change over time, so the values are all equal "
    "whether or not it moved. That takes a term such as field(X, Y, time=year), with a sigma above "
    "zero."
)


@dataclass(frozen=True)
class Distribution:
    """The effective `area`, and the `centre` by coordinate, measured from `origin`."""

    area: Index
    centre: dict[str, Index]
    origin: np.ndarray

    @property
    def findings(self) -> list[Finding]:
        """What is doubtful about the sums that both are made of."""
        return [wording.finding(doubt) for doubt in self.area.doubts]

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
        doubts = [str(finding) for finding in self.findings]
        if is_unchanging(table):
            doubts.insert(0, CANNOT_MOVE)
        return described(table, "\n".join([f"{what} From: {self.area.meaning}", *doubts]))


def is_unchanging(table: pd.DataFrame) -> bool:
    """Say whether each series of a table of centres or areas has one value in all its years."""
    estimates = table["estimate"].dropna()
    labels = estimates.index
    outer = [labels.get_level_values(number) for number in range(labels.nlevels - 1)]
    by_series = estimates.groupby(outer or [np.zeros(len(estimates))], observed=True)
    is_equal = np.allclose(by_series.min(), by_series.max(), rtol=1e-10, atol=0)
    return bool(is_equal and by_series.size().max() > 1)


def compute_distribution(
    structure: Structure,
    result: Result,
    options: IndexOptions,
    coordinates: tuple[str, str] | None = None,
    centre: bool = True,
) -> Distribution:
    """Compute the area and, if wanted, the `centre`; see `Fit.centre_of_gravity`."""
    if options.grid is None:
        raise InputError(
            "This needs the cells to sum over: give `grid`, and its area in `weights`."
        )
    plan = plan_index(structure, options)
    if not plan.is_positive:
        raise InputError("This model's mean can be negative, so it is no density. Use a log link.")
    words = ""
    if not result.has_draws and options.bias_correct and options.bias_correct != "epsilon":
        assert result.gaussian is not None
        states = some_states(
            structure, result, _DRAWS, generator(result, stream=Stream.CENTRE_OF_GRAVITY)
        )
        states += result.gaussian.skew
        result = replace(result, draws=states[None])
        words += f" Over {_DRAWS:,} draws from the Laplace approximation."

    names: tuple[str, ...] = ()
    moments = [Moment(), Moment(power=2)]
    origin = np.zeros(0)
    if centre:
        names, points = positions_in(structure, plan.cells.grid, coordinates)
        for axis, name in enumerate(names):
            joined = joined_longitudes(name, points[:, axis])
            if joined is not None:
                points[:, axis] = joined
                words += (
                    f" The grid's {name} jumps by 360 degrees, so it is counted on across the "
                    f"jump, from {joined.min():.5g} to {joined.max():.5g}."
                )
        # From a distant origin no sum is near zero, and the user's own origin has no effect.
        origin = points.min(axis=0) - 1000 * (np.ptp(points) or 1.0)
        moments += [Moment(factor=distances) for distances in (points - origin).T]

    total, squares, *firsts = carry_out(plan, result, tuple(moments))
    total = replace(total, meaning=total.meaning + words)
    # The sums are per unit of effort, which the squares have not been divided by twice.
    area = _ratio(total, 2, squares, plan.effort.amount)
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

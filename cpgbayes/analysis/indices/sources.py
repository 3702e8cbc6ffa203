"""Where an index comes from: the parts of its sums that are due to doubtful cells.

The tally is kept block by block while the sums are made, so no cell is predicted twice.
"""

import numpy as np

from cpgbayes.analysis.indices.averaging import Abundance
from cpgbayes.analysis.indices.cells import Block
from cpgbayes.analysis.indices.plan import IndexPlan
from cpgbayes.analysis.indices.sparse_levels import empty_levels, thin_levels
from cpgbayes.analysis.indices.support import Beyond, Support
from cpgbayes.analysis.prediction.delta_method import predictors_at
from cpgbayes.analysis.space import far_from_data, fields_of
from cpgbayes.description import Rows
from cpgbayes.inference.result import Result

# A cell that its correction multiplies by this much has a log error of about 3 or more.
WILD = 100
# What stands for a mean that has overflowed, so that it can still be a share of a sum.
_HUGE = 1e250


class UndeterminedPart:
    """The cells in which one covariate's effect is not determined.

    Attributes
    ----------
    amount, area, unsampled_area : numpy.ndarray
        For each value of the index: their part of it, their area, and that of the unsampled ones.
    by_cell : numpy.ndarray
        For each cell, what it adds to all levels; -1 for a cell that is determined.
    """

    def __init__(self, labels: int, cells: int) -> None:
        self.amount = np.zeros(labels)
        self.area = np.zeros(labels)
        self.unsampled_area = np.zeros(labels)
        self.by_cell = np.full(cells, -1.0)

    def add(self, block: Block, beyond: Beyond, amounts: np.ndarray) -> None:
        """Add the rows of a block that lie beyond the data."""
        np.add.at(self.unsampled_area, block.label, block.weights * beyond.unsampled)
        mask = beyond.undetermined
        label = block.label[mask]
        cell = block.cell[mask]
        np.add.at(self.amount, label, amounts[mask])
        np.add.at(self.area, label, block.weights[mask])
        self.by_cell[cell] = self.by_cell[cell].clip(min=0)
        np.add.at(self.by_cell, cell, amounts[mask])


class Sources:
    """A tally of where the sums of a plan come from, which `Totals` fills.

    Attributes
    ----------
    total : numpy.ndarray
        For each value of the index, the sum of area times expected response. The next three are
        parts of it.
    far : numpy.ndarray
        From cells further than `far_distance` from any tow.
    overcorrected : numpy.ndarray
        From cells that the bias correction multiplies by more than `WILD`.
    from_empty : numpy.ndarray
        From levels in which nothing was caught, whose names are `empty_names`.
    not_estimable, not_estimable_area : numpy.ndarray
        The part from cells that need a coefficient which was dropped as aliased, and their area.
    undetermined : dict of UndeterminedPart
        By covariate.
    rests_on_catch : numpy.ndarray
        Which values have a cell outside the empty levels that change with the year. A stratum
        without a catch marks none: it is as empty in every year.
    thin_excess : dict of float
        For a posterior, by name of a thin level: how far the means of its cells lie above their
        values at the mean of the parameters, summed over the whole index.
    """

    def __init__(self, plan: IndexPlan, result: Result) -> None:
        self._plan = plan
        self._result = result
        self._abundance = Abundance(plan.effort.structure)
        cells = plan.cells
        labels = len(cells.labels)
        self.total = np.zeros(labels)
        self.far = np.zeros(labels)
        self.overcorrected = np.zeros(labels)
        self.from_empty = np.zeros(labels)

        self.not_estimable = np.zeros(labels)
        self.not_estimable_area = np.zeros(labels)
        self.aliased_designs = [
            predictor.design
            for slot, predictor in enumerate(plan.structure.predictors)
            if predictor.design is not None
            and predictor.design.aliased
            and slot != plan.structure.family.dispersion_slot
        ]

        self.support = Support(plan, result)
        self.undetermined = {
            name: UndeterminedPart(labels, len(cells.table)) for name in self.support.names
        }

        self._is_far = np.zeros(len(cells.table), dtype=bool)
        self.far_distance = np.inf
        fields = fields_of(plan.structure)
        if fields and not plan.fields_left_out and set(fields[0].space.columns) <= set(cells.table):
            self._is_far, self.far_distance = far_from_data(
                plan.structure, result.point, cells.table
            )

        self._empty = empty_levels(plan)
        self.empty_names: set[str] = set()
        self.rests_on_catch = np.zeros(labels, dtype=bool)
        is_total = cells.kind != "reference" and plan.is_positive
        self._thin = thin_levels(plan) if is_total and result.has_draws else []
        self.thin_excess: dict[str, float] = {}

    def add(
        self, block: Block, rows: Rows, means: np.ndarray, uncorrected: np.ndarray | None = None
    ) -> None:
        """Add a block, given each row's expected response and its value before any correction."""
        amounts = block.weights
        if self._plan.is_positive:
            amounts = block.weights * np.nan_to_num(means, posinf=_HUGE).clip(max=_HUGE)
        self.total += self._by_label(block, amounts)
        self.far += self._by_label(block, amounts * self._is_far[block.cell])
        if uncorrected is not None and self._plan.is_positive:
            self.overcorrected += self._by_label(block, amounts * (means > WILD * uncorrected))
        for name, beyond in self.support.beyond(block.table, rows).items():
            self.undetermined[name].add(block, beyond, amounts)
        self._add_empty(block, amounts)
        if self.aliased_designs:
            self._add_not_estimable(block, amounts)
        if self._thin:
            self._add_thin(block, rows, amounts)

    def _by_label(self, block: Block, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(block.label, amounts, len(self.total))

    def _add_not_estimable(self, block: Block, amounts: np.ndarray) -> None:
        by_design = [design.not_estimable(block.table) for design in self.aliased_designs]
        is_arbitrary = np.any(by_design, axis=0)
        self.not_estimable += self._by_label(block, amounts * is_arbitrary)
        self.not_estimable_area += self._by_label(block, block.weights * is_arbitrary)

    def _add_empty(self, block: Block, amounts: np.ndarray) -> None:
        in_empty = np.zeros(len(amounts), dtype=bool)
        in_empty_year = np.zeros(len(amounts), dtype=bool)
        for empty in self._empty:
            found = empty.find(block.table)
            names = empty.names
            self.empty_names |= {names[place] for place in np.unique(found[found >= 0])}
            in_empty |= found >= 0
            if self._plan.cells.moving & set(empty.levels.columns):
                in_empty_year |= found >= 0
        self.from_empty += self._by_label(block, amounts * in_empty)
        self.rests_on_catch[block.label[~in_empty_year]] = True

    def _add_thin(self, block: Block, rows: Rows, amounts: np.ndarray) -> None:
        linear = predictors_at(self._plan.structure, rows, self._result.point)
        excess = amounts - block.weights * self._abundance.at(rows, linear)
        for thin in self._thin:
            found = thin.find(block.table)
            sums = np.bincount(found[found >= 0], excess[found >= 0], len(thin.levels))
            for name, amount in zip(thin.names, sums, strict=True):
                self.thin_excess[name] = self.thin_excess.get(name, 0.0) + amount
            # A cell counts once, under the first term in which it is thin.
            excess = np.where(found >= 0, 0.0, excess)

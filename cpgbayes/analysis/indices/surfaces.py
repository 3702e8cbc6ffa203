"""The value of every cell of a grid, with its error: what a map shows."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import plain_labels
from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.categories import require_field_groups
from cpgbayes.analysis.indices.cells import Block, Cells, covariates
from cpgbayes.analysis.indices.effort import choose_effort
from cpgbayes.analysis.indices.kinds import index_subject, reference_values
from cpgbayes.analysis.indices.layout import choose_cells
from cpgbayes.analysis.indices.levels import time_order
from cpgbayes.analysis.indices.options import index_options
from cpgbayes.analysis.prediction.partial import effects_at
from cpgbayes.analysis.prediction.predict import predict_rows
from cpgbayes.analysis.space import positions_in
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_choice
from cpgbayes.findings import held_findings, warn
from cpgbayes.inference.result import LEVEL, Result
from cpgbayes.progress import progress
from cpgbayes.scales import LOG
from cpgbayes.terms import SpatialTerm

_DRAWS = 500


@dataclass(frozen=True)
class Surface:
    """Values at the `points` of a grid, whose coordinates have these `names`.

    `values` has ``estimate``, ``se``, ``lower`` and ``upper``; `cells` and `panels` give each of
    its rows' place in `points` and in `levels`. There are no `levels` where there is one panel.
    `subject` says what a density is of.
    `held` has the year of a surface whose panels are categories.
    """

    names: tuple[str, str]
    points: np.ndarray
    levels: pd.Index | None
    values: pd.DataFrame
    cells: np.ndarray
    panels: np.ndarray
    subject: str = ""
    held: Mapping[str, Hashable] = field(default_factory=dict)

    def table(self) -> pd.DataFrame:
        """Return the values by level and position."""
        labels = dict(zip(self.names, self.points[self.cells].T, strict=True))
        if self.levels is not None:
            labels = {str(self.levels.name): self.levels[self.panels], **labels}
        return self.values.set_axis(pd.MultiIndex.from_frame(pd.DataFrame({**self.held, **labels})))


@dataclass(frozen=True)
class MapOptions:
    """Which values a map shows, and in which coordinates; `plots.map` documents them.

    With `categories`, each of those gets a panel, in the last year that was surveyed.
    """

    at: Mapping[str, object] | None = None
    levels: Iterable[Hashable] | None = None
    coordinates: Sequence[str] | None = None
    categories: tuple[str, ...] = ()


def density_surface(
    structure: Structure, result: Result, grid: pd.DataFrame, by: str | None, options: MapOptions
) -> Surface:
    """Return what an index sums: the expected response per unit of effort in each cell."""
    subject = index_subject(structure, options.at, grid)
    if not structure.family.is_of_chances:
        subject += " per unit of effort"
    effort = choose_effort(structure, options.at or ())
    result = _thinned(result)
    quantity = structure.family.abundance()
    quantity = quantity if structure.link is None else quantity._replace(scale=LOG)

    def evaluate(table: pd.DataFrame, chosen: set[str]) -> pd.DataFrame:
        require_field_groups(structure, chosen)
        left_out = [term.name for term in structure.terms if not set(term.variables) <= chosen]
        rows = effort.rows(table, left_out)
        rows = replace(rows, unseen=tuple(x for x in rows.unseen if x.term.name not in left_out))
        values = predict_rows(structure, result, rows, quantity, LEVEL)
        return values.drop(columns="median", errors="ignore") / effort.amount

    return replace(_surface(structure, evaluate, grid, by, options), subject=subject)


def field_surface(
    structure: Structure,
    result: Result,
    terms: Sequence[SpatialTerm],
    grid: pd.DataFrame,
    by: str | None,
    options: MapOptions,
) -> Surface:
    """Return one field on its predictor's scale; with ``by=``, the coefficient itself.

    `terms` is the field alone, or those of all its categories.
    """
    term = terms[0]
    result = _thinned(result)

    def evaluate(table: pd.DataFrame, chosen: set[str]) -> pd.DataFrame:
        if missing := [name for name in term.variables if name not in chosen]:
            name = missing[0]
            example = structure.table[name].tolist()[-1]
            raise InputError(
                f"{term.text} changes with {name}. Give by={name!r} for a map of each, or choose "
                f"one with at={{{name!r}: {example!r}}}."
            )
        weights = term.space.locate(term.call.evaluator(table))[1]
        located = term.locate(table, structure.designs[0].training, required=False)
        return effects_at(structure, result, terms, located._replace(values=weights[:, :, None]))

    if term.time is None and (term.categories is None or by not in term.variables):
        by = None
        options = replace(options, levels=None)
    if term.time is None:
        grid = grid.drop_duplicates([name for name in term.variables if name in grid.columns])
    return _surface(structure, evaluate, grid, by, options)


def _surface(
    structure: Structure,
    evaluate: Callable[[pd.DataFrame, set[str]], pd.DataFrame],
    grid: pd.DataFrame,
    by: str | None,
    options: MapOptions,
) -> Surface:
    at = options.at
    levels = options.levels
    names, points = positions_in(structure, grid, options.coordinates)
    points, places = np.unique(points, axis=0, return_inverse=True)
    blocks: Iterable[Block]
    held: dict[str, Hashable] = {}
    if by is None:
        if levels is not None:
            raise InputError("`levels` are values of `by`, which was not given.")
        for name in at or {}:
            check_choice("column in `at`", name, structure.table.columns)
        table, size = grid.assign(**(at or {})), len(grid)
        chosen, unset = set(table.columns), [x for x in covariates(structure) if x not in table]
        table = table.assign(**reference_values(structure, unset, at, grid))
        blocks = [Block(table, np.ones(size), np.arange(size), np.zeros(size, dtype=int))]
    else:
        asked = index_options(by, {"at": at, "grid": grid, "levels": levels})
        cells = choose_cells(structure, replace(asked, sum_over=options.categories))
        if options.categories:
            cells = _by_category(cells)
            held = {by: cells.levels[0]}
        for doubt in cells.doubts:
            warn(wording.finding(doubt))
        blocks, chosen, levels, size = cells.blocks(), cells.chosen, cells.levels, cells.size
        if cells.strata is not None:
            levels = cells.strata
            # Each row of the grid is among the cells once for every category.
            at_cells = positions_in(structure, cells.grid, options.coordinates).points
            points, places = np.unique(at_cells, axis=0, return_inverse=True)
    parts = []
    with progress("Predicting each cell", size) as advance, held_findings() as remarks:
        for block in blocks:
            parts.append((evaluate(block.table, chosen), places.ravel()[block.cell], block.label))
            advance(len(block.table))
    for remark in dict.fromkeys(remarks):
        warn(remark)
    values, *indices = zip(*parts, strict=True)
    cell, panel = map(np.concatenate, indices)
    return Surface(
        names, points, levels, pd.concat(values, ignore_index=True), cell, panel, held=held
    )


def _by_category(cells: Cells) -> Cells:
    """Return the cells of the last surveyed year, with a series for each category."""
    assert cells.categories is not None
    in_order = time_order(cells.levels)
    surveyed = in_order[cells.categories.records.any(axis=0)[in_order]]
    last = surveyed[-1] if len(surveyed) else in_order[-1]
    cells = cells.at_levels(np.arange(len(cells.levels)) == last)
    assert cells.categories is not None
    name = ":".join(cells.categories.columns)
    labels = pd.Index(plain_labels(cells.categories.labels), name=name)
    return replace(cells, strata=labels, series=cells.categories.of_cell)


def _thinned(result: Result) -> Result:
    """Keep as many draws as a map can tell apart."""
    if result.draws is None:
        return result
    chains, count, _ = result.draws.shape
    return replace(result, draws=result.draws[:, :: max(1, chains * count // _DRAWS)])

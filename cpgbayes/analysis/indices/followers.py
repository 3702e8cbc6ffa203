"""Which columns follow, in the data, from those that an index sets.

A trend ``t = year - 2005``, a regime, or a cell pasted from stratum and year must move with the
year. A vessel that happened to have a year to itself looks the same in a table, so whatever could
be either is warned of.
"""

import itertools
from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cpgbayes.analysis.indices.cells import (
    Follower,
    combined_codes,
    covariates,
    decides,
    groupings,
    has_fixed_levels,
    is_factor,
    positions,
    reference_value,
    series_times,
)
from cpgbayes.analysis.indices.doubts import MayFollow
from cpgbayes.description import Structure
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import warn, warning
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_floats, get_column
from cpgbayes.formulas.factors import level_label

_MOST_SOURCES = 3
_HIGHEST_DEGREE = 3
# Of a column's range: room for values that were rounded when they were written to a file.
_ROUNDING = 1e-4
_BY_CHANCE = 0.01


def find_followers(
    structure: Structure, by: str, asked: list[str], categories: Collection[str] = ()
) -> tuple[tuple[Follower, ...], list[MayFollow]]:
    """Return the model's other columns that follow from those `asked` for, or from a held one.

    With them come the columns of which the data cannot tell whether they should. `categories` names
    those of the `asked` whose levels, such as ages, are parts of each tow.
    """
    data = _Data(structure, categories)
    unset = [name for name in data.names if name not in asked and data.count(name) > 1]
    keys = [by, *(name for name in asked if name != by and data.names_groups(name))]
    found = {}
    doubts = []
    for name in unset:
        follower = _by_polynomial(data, name, asked)
        if follower is None:
            follower, doubt = _by_table(data, name, keys)
            doubts += [doubt] if doubt else []
        if follower is not None:
            found[name] = follower
    # A square that has its own column is held at the square of the mean, as I(depth^2) is.
    held = [name for name in unset if name not in found and data.is_measure(name)]
    for name in held:
        if not any(name in follower.sources for follower in found.values()):
            sources = [other for other in held if other != name and other not in found]
            if follower := _by_polynomial(data, name, sources):
                found[name] = follower
    return tuple(found.values()), doubts


class _Data:
    """The columns of a model's predictors, with each row's place among their distinct values."""

    def __init__(self, structure: Structure, categories: Collection[str]) -> None:
        self.categories = categories
        self.structure, self.table = structure, structure.table
        self.covariates, self.groupings = covariates(structure), groupings(structure)
        self.series_times = series_times(structure)
        self.names = list(dict.fromkeys(self.covariates + self.groupings))
        self.codes, self.values = {}, {}
        for name in self.names:
            self.codes[name], values = pd.factorize(self.table[name])
            self.values[name] = pd.Index(values.tolist(), name=name)

    def count(self, name: str) -> int:
        return len(self.values[name])

    def is_measure(self, name: str) -> bool:
        """Say whether the model uses a column as a number only."""
        return name not in self.groupings and not is_factor(self.structure, name)

    def is_clock(self, name: str) -> bool:
        """Say whether a column is the time of a series, and has no levels of its own."""
        is_number = np.isfinite(as_floats(self.values[name])).all()
        has_levels = has_fixed_levels(self.structure, name)
        return bool(name in self.series_times and is_number and not has_levels)

    def names_groups(self, name: str) -> bool:
        """Say whether a column's values are labels, which a depth's or a position's are not."""
        if name in self.categories or is_factor(self.structure, name):
            return True
        return name in self.groupings and not (numeric_column(self.table, name) % 1).any()

    def could_be_chance(self, groups: np.ndarray, name: str) -> bool:
        """Say whether shuffled values might well be as constant within the groups."""
        # A copy of a row is no evidence, or `frequency` would differ from copies.
        distinct = ~self.table.duplicated().to_numpy()
        shares = np.bincount(self.codes[name][distinct]) / distinct.sum()
        sizes, counts = np.unique(np.bincount(groups[distinct]), return_counts=True)
        chances = np.array([np.sum(shares**size) for size in sizes])
        return bool(np.prod(chances**counts) > _BY_CHANCE)


def _first_rows(groups: np.ndarray) -> np.ndarray:
    return np.unique(groups, return_index=True)[1]


def _by_polynomial(data: _Data, name: str, sources: list[str]) -> Follower | None:
    """Find a number that is another one shifted, rescaled, squared or cubed.

    The time of a series can only be shifted and rescaled, as ``t = year - 2014`` is.
    """
    is_clock = data.is_clock(name)
    if not (is_clock or data.is_measure(name)):
        return None
    y = numeric_column(data.table, name)
    for source in sources:
        # Enough values must be left over for the match to be no coincidence.
        highest = min(1 if is_clock else _HIGHEST_DEGREE, (data.count(source) - 1) // 2)
        distinct = as_floats(data.values[source])
        if not np.isfinite(distinct).all():
            continue
        x = distinct[data.codes[source]]
        rows = _first_rows(data.codes[source])
        for degree in range(1, highest + 1):
            curve = Polynomial.fit(x[rows], y[rows], degree, full=True)[0]
            if np.abs(curve(x) - y).max() <= _ROUNDING * np.ptp(y):
                seen = pd.Series(y[rows], x[rows]).groupby(level=0).first()
                return Follower(name, (source,), partial(_on_curve, source, curve, seen), degree)
    return None


def _on_curve(source: str, curve: Polynomial, seen: pd.Series, cells: pd.DataFrame) -> np.ndarray:
    x = numeric_column(cells, source)
    on_curve = curve(x)
    # A time must be exactly whole, which the fitted line misses by rounding.
    whole = np.rint(on_curve)
    on_curve = np.where(np.abs(on_curve - whole) < 1e-9 * np.ptp(seen), whole, on_curve)
    # The data's own values where there are any, since rounding would upset a test like t > 3.
    places = seen.index.get_indexer(pd.Index(x))
    return np.where(places >= 0, seen.to_numpy()[places], on_curve)


def _by_table(data: _Data, name: str, keys: list[str]) -> tuple[Follower | None, MayFollow | None]:
    """Find the fewest of `keys`, the index's own first, within which a column is constant."""
    for size in range(1, _MOST_SOURCES + 1):
        for sources in itertools.combinations(keys, size):
            groups = combined_codes([data.codes[source] for source in sources])
            if decides(groups, data.codes[name]):
                return _judged(data, name, sources, groups, keys[0])
    return None, None


def _judged(
    data: _Data, name: str, sources: tuple[str, ...], groups: np.ndarray, by: str
) -> tuple[Follower | None, MayFollow | None]:
    """Decide whether a column that is constant within `groups` follows from them.

    With the year as the source, for example:

    - a copy of the year follows, and nothing is said;
    - a period or a yearly temperature follows, with a note;
    - a vessel that could have had its years to itself by chance is held, with a note.
    """
    codes = data.codes[name]
    group_count = groups.max() + 1

    # A cell of stratum and period merges years, and merges them alike in every stratum. Vessels
    # that each had some cells to themselves show no such order.
    classes = [_merged_levels(data.codes[source], codes) for source in sources]
    merged = combined_codes(
        [x[data.codes[source]] for x, source in zip(classes, sources, strict=True)]
    )
    is_orderly = decides(merged, codes)
    if not is_orderly:
        classes = [np.arange(data.count(source)) for source in sources]

    # Every tow has every age, so what goes with the age, as a cohort does, is no accident.
    if any(source in data.categories for source in sources):
        return Follower(name, sources, _Lookup(data, name, sources, classes)), None

    # A measurement, such as a temperature, has a value of its own in most groups.
    is_measured_by_group = data.is_measure(name) and data.count(name) > group_count / 2
    # Labels with one value for each group are only other names for the groups.
    renames_groups = data.count(name) == group_count and not data.is_measure(name)
    may_be_chance = data.could_be_chance(groups, name)
    is_by_design = not may_be_chance or (renames_groups and name not in data.covariates)
    follows = (is_orderly or is_measured_by_group) and is_by_design

    if follows:
        is_copy = renames_groups and (positions(data.values[by], data.values[name]) >= 0).all()
        names_cells = renames_groups and len(sources) > 1 and not may_be_chance
        is_doubtful = not (is_copy or names_cells)
    else:
        # Almost any column is constant within the cells of very many sources.
        is_doubtful = len(sources) < _MOST_SOURCES
    doubt = MayFollow(name, sources, follows) if by in sources and is_doubtful else None
    if not follows:
        return None, doubt
    return Follower(name, sources, _Lookup(data, name, sources, classes)), doubt


def _merged_levels(source: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Give one class to the levels of `source` that share a value of `codes`."""
    levels, size = source.max() + 1, source.max() + codes.max() + 2
    links = sparse.coo_array((np.ones(len(codes)), (source, levels + codes)), shape=(size, size))
    return connected_components(links, directed=False)[1][:levels]


class _Lookup:
    """A column's value in any cells, from the fitted rows with the same classes of its sources."""

    def __init__(
        self, data: _Data, name: str, sources: tuple[str, ...], classes: list[np.ndarray]
    ) -> None:
        self.data, self.name, self.classes = data, name, dict(zip(sources, classes, strict=True))
        parts = [own[data.codes[source]] for source, own in self.classes.items()]
        rows = _first_rows(combined_codes(parts))
        keys = zip(*(part[rows].tolist() for part in parts), strict=True)
        self.known = dict(zip(keys, data.values[name][data.codes[name][rows]], strict=True))

    def __call__(self, cells: pd.DataFrame) -> pd.Index:
        data, name = self.data, self.name
        groups = combined_codes([pd.factorize(get_column(cells, x))[0] for x in self.classes])
        distinct, parts = cells[list(self.classes)].iloc[_first_rows(groups)], []
        for source, own in self.classes.items():
            places = positions(data.values[source], distinct[source]).tolist()
            pairs = zip(places, distinct[source], strict=True)
            parts.append([int(own[at]) if at >= 0 else level_label(x) for at, x in pairs])
        keys = list(zip(*parts, strict=True))
        absent = [key not in self.known for key in keys]
        labels = [":".join(map(level_label, row)) for row in distinct[absent].to_numpy(object)]
        within = " and ".join(self.classes)
        if labels and name in data.series_times:
            raise InputError(
                f"{name} is the time of a series, and the data do not say what it is in {within} "
                f"{listing(labels)}. Give a `grid` that has the columns {within} and {name}."
            )
        if name not in data.covariates:
            # Where nobody fished it is a new level, under the same name in every block of cells.
            return pd.Index([self.known.get(key, f"unfished {key}") for key in keys])[groups]
        reference = reference_value(data.structure, name)
        if labels:
            warn(
                warning(
                    "follower-unknown",
                    f"{name} follows {within}, but the data have no value of it "
                    f"for {listing(labels)}. There it is held at {level_label(reference)}, which "
                    "is arbitrary: give its values in a `grid`.",
                    column=name,
                    levels=labels,
                    held_at=reference,
                )
            )
        return pd.Index([self.known.get(key, reference) for key in keys])[groups]

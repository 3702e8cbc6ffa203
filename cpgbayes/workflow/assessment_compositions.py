"""Age and length compositions in the form that a stock assessment reads.

The layout is that of the data file in the user manual of Stock Synthesis 3.30.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from cpgbayes.analysis.indices.bins import Bin, read_bin
from cpgbayes.errors import InputError, check_choice, check_count, listing
from cpgbayes.findings import note, warn, warning
from cpgbayes.formulas.factors import level_label
from cpgbayes.workflow.assessment import SignificantFrame, check_month, surveyed_rows, whole_years

_WORDS_FOR = {"age": {"age", "ages"}, "length": {"len", "length", "lengths", "size", "cm", "mm"}}
# Where each sex goes in the data vector, by its label in lower case.
_SEX_ORDER = {"f": 0, "female": 0, "m": 1, "male": 1}
# The code for a row that holds the females and then the males, which together add up to 1.
_BOTH_SEXES = 3
# Lbin_lo and Lbin_hi of ages that are not conditional on length.
_ALL_LENGTHS = -1
# Shares that were read back from a file may have been rounded.
_ROUNDING = 5e-3


@dataclass(frozen=True)
class CompositionLayout:
    """Where each category goes in a row, and what stands before the shares.

    Attributes
    ----------
    kind : {"age", "length"}
    edges : numpy.ndarray
        The lower edge of each bin.
    sexes : int
        How many times the data vector runs through the bins.
    places : numpy.ndarray
        For each category, its place in the data vector.
    codes : dict
        The columns between the fleet and the sample size.
    """

    kind: str
    edges: np.ndarray
    sexes: int
    places: np.ndarray
    codes: dict[str, int]

    @property
    def headings(self) -> list[str]:
        """The names of the data vector's columns, such as ``a3`` or ``f20``."""
        letters = [self.kind[0]] if self.sexes == 1 else ["f", "m"]
        return [f"{letter}{level_label(edge)}" for letter in letters for edge in self.edges]


def stock_synthesis_composition(
    composition: pd.DataFrame,
    fleet: int = 1,
    month: float = 7,
    *,
    kind: Literal["age", "length"] | None = None,
    bins: Iterable[float] | None = None,
    sexes: int | None = None,
    sex: int | None = None,
    partition: int = 0,
    ageing_error: int | None = None,
) -> pd.DataFrame:
    """Return age or length compositions as rows for the data file of Stock Synthesis.

    Parameters
    ----------
    composition : pandas.DataFrame
        From `Fit.composition`, by year. Its categories are numbers, intervals, or text such as
        ``"15+"`` and ``"10-20"``; a number is the lower edge of its bin. They may go with a column
        of sexes, labelled ``F`` and ``M`` or ``female`` and ``male``.
    fleet, month
        As in `stock_synthesis`.
    kind : {"age", "length"}, optional
        By default, what the category's name suggests.
    bins : list of float, optional
        The lower edges of the data file's bins; by default those of the categories. The first and
        last gather all below and above them, and one that no category falls in gets 0.
    sexes : {1, 2}, optional
        How many sexes the assessment has. With 2 a row holds the females and then the males. By
        default 2 if the composition is by sex, and otherwise 1.
    sex : {0, 1, 2}, optional
        For a composition that is not by sex: whether it is of both together (0, the default), of
        females (1) or of males (2). One that is by sex gets the code 3.
    partition : {0, 1, 2}, default 0
        The whole catch, the discards, or what was retained.
    ageing_error : int, optional
        For ages, the number of the data file's ageing-error matrix; by default 1.

    Returns
    -------
    pandas.DataFrame
        ``year``, ``month``, ``fleet``, ``sex`` and ``partition``; for ages, ``ageing_error``,
        ``Lbin_lo`` and ``Lbin_hi``; then ``Nsamp`` and a share for each bin. ``attrs["bins"]`` has
        the bins' lower edges, which must be those of the data file.
        ``to_string(index=False, header=False)`` gives the lines to paste.

    Warns
    -----
    FitWarning
        Naming the years that are left out: those without a survey, or without a sample size.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> aged = cpg.datasets.aged_survey(tows=120, years=2, ages=3)  # simulated
    >>> fit = cpg.glmm("count ~ C(year) * C(age)", aged, family="negbinomial").fit("mle")
    >>> rows = cpg.stock_synthesis_composition(fit.composition("year", "age"), fleet=2)
    >>> list(rows)[5:]
    ['ageing_error', 'Lbin_lo', 'Lbin_hi', 'Nsamp', 'a1', 'a2', 'a3']
    """
    _check_table(composition)
    check_month(month)
    year_of_row = composition.index.get_level_values(0)
    category_of_row = composition.index.droplevel(0)
    categories = category_of_row.unique()
    layout = lay_out(categories, kind, bins, sexes, sex, partition, ageing_error)

    year_labels = year_of_row.unique()
    years = whole_years(year_labels)
    row = year_labels.get_indexer(year_of_row)
    place = layout.places[pd.factorize(category_of_row)[0]]
    shares = np.zeros((len(years), len(layout.headings)))
    np.add.at(shares, (row, place), composition["estimate"].to_numpy(float))
    sample_sizes = composition["sample_size"].groupby(row).first().to_numpy(float)

    is_kept = surveyed_rows(composition, year_labels)
    is_kept &= _has_sample_size(year_labels, sample_sizes, is_kept)
    is_partial = is_kept & ~(np.abs(shares.sum(axis=1) - 1) <= _ROUNDING)
    if is_partial.any():
        raise InputError(
            f"The shares of {listing(year_labels[is_partial])} do not add up to 1. Pass all the "
            "rows of each year; to merge the youngest or the oldest, give `bins`."
        )
    columns = {
        "year": years.astype(int),
        "month": month,
        "fleet": check_count("fleet", fleet),
        **layout.codes,
        "Nsamp": sample_sizes,
        **dict(zip(layout.headings, shares.T, strict=True)),
    }
    rows = SignificantFrame(columns)[is_kept].reset_index(drop=True)
    rows.attrs.update(kind=layout.kind, bins=layout.edges.tolist())
    return rows


def lay_out(
    categories: pd.Index,
    kind: str | None = None,
    bins: Iterable[float] | None = None,
    sexes: int | None = None,
    sex: int | None = None,
    partition: int = 0,
    ageing_error: int | None = None,
) -> CompositionLayout:
    """Place some distinct categories in a row, or refuse. It needs no fit."""
    sizes, sex_of_category = _sizes_and_sexes(categories)
    kind = _kind(str(sizes.name)) if kind is None else kind
    check_choice("kind of composition", kind, ("age", "length"))
    edges, bin_of_category = _binned(sizes, kind, bins)

    if sex_of_category is None:
        sexes = _code("sexes", 1 if sexes is None else sexes, (1, 2))
        sex = _code("sex", 0 if sex is None else sex, (0, 1, 2))
        if sex == 2 and sexes == 1:
            raise InputError("Males alone need an assessment with two sexes: give sexes=2.")
        sex_of_category = np.full(len(categories), int(sex == 2))
    elif sexes in (None, 2) and sex in (None, _BOTH_SEXES):
        sexes = 2
        sex = _BOTH_SEXES
    else:
        raise InputError(
            "This composition is by sex, so leave out `sex` and `sexes`. For one of both sexes "
            "together, give their column to fit.composition as `sum_over`."
        )

    codes = {"sex": sex, "partition": _code("partition", partition, (0, 1, 2))}
    if kind == "age":
        matrix = check_count("ageing_error", 1 if ageing_error is None else ageing_error)
        codes |= {"ageing_error": matrix, "Lbin_lo": _ALL_LENGTHS, "Lbin_hi": _ALL_LENGTHS}
    elif ageing_error is not None:
        raise InputError("`ageing_error` is for ages, and this is a composition of lengths.")
    places = sex_of_category * len(edges) + bin_of_category
    return CompositionLayout(kind, edges, sexes, places, codes)


def _check_table(composition: pd.DataFrame) -> None:
    is_table = isinstance(composition, pd.DataFrame)
    if not (is_table and {"estimate", "sample_size"} <= set(composition.columns)):
        raise InputError("Pass the table that Fit.composition returns.")
    if composition.attrs.get("prior"):
        raise InputError(
            "This composition is from fit('prior'), which has not seen the data, so an assessment "
            "must not take it for an observation. Export that of another fit."
        )
    names = list(composition.index.names)
    categories = composition.attrs.get("categories", names[1:])
    if len(names) < 2 or names[0] in categories or composition.empty:
        raise InputError(
            "The table must have rows labelled by year and category. Pick years as in "
            "table.loc[[2021]], and read a file as in pd.read_csv(path, index_col=[0, 1])."
        )
    if names[1] not in categories:
        raise InputError(
            f"This table has compositions for each {names[0]}. Pass one, as in table.loc['north']."
        )


def _code(name: str, value: int, choices: tuple[int, ...]) -> int:
    if isinstance(value, bool) or value not in choices:
        raise InputError(f"`{name}` must be one of {listing(choices)}, not {value!r}.")
    return int(value)


def _sizes_and_sexes(categories: pd.Index) -> tuple[pd.Index, np.ndarray | None]:
    """Return each category's age or length and, if it has a sex, 0 for female or 1 for male."""
    if categories.nlevels == 1:
        return categories, None
    for level in range(2) if categories.nlevels == 2 else ():
        labels = [str(label).casefold() for label in categories.get_level_values(level)]
        if set(labels) <= _SEX_ORDER.keys():
            return categories.droplevel(level), np.array([_SEX_ORDER[label] for label in labels])
    raise InputError(
        f"These shares are by {listing(categories.names)}. Stock Synthesis reads them by age or by "
        "length, and by sex if the sexes are labelled F and M. Pick out one stratum, relabel the "
        "sexes, or share out any unsexed fish before fitting."
    )


def _kind(name: str) -> str:
    """Tell ages from lengths by the words in a column's name."""
    words = {word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    kinds = [kind for kind, telling in _WORDS_FOR.items() if words & telling]
    if len(kinds) != 1:
        raise InputError(
            f"Ages and lengths have different rows, and the name {name!r} does not say which these "
            "are. Give kind='age' or kind='length'."
        )
    return kinds[0]


def _binned(
    sizes: pd.Index, kind: str, bins: Iterable[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bins' lower edges, and the bin of each age or length."""
    codes, labels = pd.factorize(sizes)
    found = _read_bins(labels, kind)
    lower = np.array([each.lower for each in found])
    if bins is None:
        edges = np.sort(lower)
        return edges, np.searchsorted(edges, lower)[codes]

    edges = _checked_edges(bins)
    # A plain number stands for one year of age, or for the shortest step between two lengths.
    step = 1.0 if kind == "age" else np.diff(np.sort(lower)).min(initial=math.inf)
    upper = np.array([each.lower + step if each.upper is None else each.upper for each in found])
    # The first edge splits nothing, since its bin gathers all below it too.
    inner_edges = edges[1:]
    tolerance = 1e-9 * np.abs(edges).max()
    first = np.searchsorted(inner_edges, lower + tolerance)
    is_split = np.searchsorted(inner_edges, upper - tolerance) > first
    if is_split.any():
        raise InputError(
            f"{sizes.name} {listing(map(level_label, labels[is_split]))} would fall in several of "
            "`bins`, and nothing says how to divide it. Give bins that are no finer than the "
            "categories and end at any plus group, or refit with the assessment's own bins."
        )
    return edges, first[codes]


def _read_bins(labels: pd.Index, kind: str) -> list[Bin]:
    """Return the bin that each label names, and refuse those that Stock Synthesis cannot have."""
    found = [each for label in labels.tolist() if (each := read_bin(label))]
    lower = np.array([each.lower for each in found])
    if len(found) < len(labels) or len(set(lower)) < len(labels) or (lower < 0).any():
        raise InputError(
            f"The categories {listing(map(level_label, labels), most=8)} do not each name an age "
            "or a length of their own. Label them by their lower edges, as in 10, '10-20' or '15+'."
        )
    if kind == "age" and (lower % 1).any():
        raise InputError(
            f"Stock Synthesis needs whole ages, not {listing(labels[lower % 1 != 0])}. Label each "
            "by the age at which its bin starts."
        )
    closed = [label for label, each in zip(labels, found, strict=True) if each.is_closed_above]
    if closed:
        message = (
            f"Bins such as {closed[0]} hold their upper edge, and those of Stock Synthesis their "
            "lower one. A fish that was recorded exactly on an edge is one bin too low."
        )
        advice = "Make the bins with pd.cut(..., right=False), and refit."
        warn(warning("bins-closed-above", message, advice, bins=closed))
    return found


def _checked_edges(bins: Iterable[float]) -> np.ndarray:
    try:
        edges = np.array(list(bins), dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    is_vector = edges.ndim == 1 and len(edges) > 1 and not isinstance(bins, str)
    if not (is_vector and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise InputError(
            "`bins` must list two or more lower edges in rising order, such as range(1, 16), not "
            f"{bins!r:.60}."
        )
    return edges


def _has_sample_size(years: pd.Index, sizes: np.ndarray, is_surveyed: np.ndarray) -> np.ndarray:
    """Return which years have a sample size, and say so if a surveyed one has not."""
    has_size = np.isfinite(sizes) & (sizes > 0)
    if not (has_size & is_surveyed).any():
        raise InputError("No year has a sample size, so there is no observation to write.")
    omitted = years[is_surveyed & ~has_size]
    if len(omitted):
        message = (
            f"The Stock Synthesis rows leave out {listing(omitted, most=12)}, which have no sample "
            "size: there was no survey, at most one category was caught, or a share has no bound."
        )
        warn(note("compositions-omitted", message, levels=omitted))
    return has_size

"""What a relative index is divided by: one level, a geometric mean or an arithmetic mean."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import name_labels
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.options import Relative
from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.formulas.factors import level_label


def is_absolute(relative: Relative) -> bool:
    """Say whether the option leaves the index as it is."""
    return relative is None or relative is False


def named_levels(relative: Relative, levels: pd.Index) -> list[Hashable] | None:
    """Return the levels that the option names, or None if it asks for a mean of them all."""
    if pd.api.types.is_list_like(relative):
        return list(pd.Index(relative))
    if relative is True or relative == "geometric":
        return None
    # A level that is itself called "mean" comes first.
    if relative == "mean" and positions(levels, ["mean"])[0] < 0:
        return None
    return [relative]


def is_arithmetic(relative: Relative, levels: pd.Index) -> bool:
    """Say whether the option asks for an arithmetic mean, of all levels or of a period."""
    if pd.api.types.is_list_like(relative):
        return True
    return relative == "mean" and named_levels(relative, levels) is None


@dataclass(frozen=True)
class Base:
    """The divisor of each value of an index, as a weighted mean of its values.

    Attributes
    ----------
    shares : numpy.ndarray, shape (values, values)
        Each row holds the weights of one value's divisor, which add up to 1.
    is_arithmetic : bool
        Otherwise the mean is geometric.
    words : str
        What follows "Relative to" under the table.
    """

    shares: np.ndarray
    is_arithmetic: bool
    words: str

    def divisor(self, values: np.ndarray) -> np.ndarray:
        """Return the divisors for `values`, shaped (values,) or (draws, values)."""
        used = self.shares.any(axis=0)
        weights = self.shares[:, used].T
        if self.is_arithmetic:
            divisor = values[..., used] @ weights
            is_positive = (divisor > 0).all()
        else:
            divisor = np.exp(np.log(values[..., used]) @ weights)
            is_positive = (values[..., used] > 0).all()
        if not is_positive:
            raise InputError("The index is not positive where it would be divided by itself.")
        # Exactly 1, not 1 to rounding, in a base year.
        alone = self.shares.max(axis=1) == 1
        divisor[..., alone] = values[..., self.shares.argmax(axis=1)[alone]]
        return divisor

    def derivatives(self, values: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the relative values in the absolute ones."""
        divisor = self.divisor(values)
        used = self.shares.any(axis=0)
        # Each value times the derivatives of the log of its divisor.
        through_divisor = np.zeros_like(self.shares)
        scale = divisor[:, None] if self.is_arithmetic else values[used]
        through_divisor[:, used] = self.shares[:, used] * values[:, None] / scale
        return (np.eye(len(values)) - through_divisor) / divisor[:, None]


@dataclass(frozen=True)
class Series:
    """What choosing a base needs to know of an index. The arrays have an entry for each value.

    Attributes
    ----------
    labels, levels : pandas.Index
        Of all values; and of the index's own column, which each stratum's series runs over.
    empty : numpy.ndarray
        Which values rest on no catch.
    unbounded, runs_to : numpy.ndarray
        Which values the likelihood sets no bound on; -1 or 1 if they run off, and otherwise 0.
    """

    labels: pd.Index
    levels: pd.Index
    empty: np.ndarray
    unbounded: np.ndarray
    runs_to: np.ndarray

    def base(self, relative: Relative, among: np.ndarray | None = None) -> Base:
        """Return the base that the option asks for; `among` marks the levels of a mean."""
        arithmetic = is_arithmetic(relative, self.levels)
        named = named_levels(relative, self.levels)
        if named is None:
            members, words = self._all_levels(arithmetic, among)
        else:
            members, words = self._some_levels(named, arithmetic)
        return Base(members / members.sum(axis=1, keepdims=True), arithmetic, words)

    @property
    def _level_codes(self) -> np.ndarray:
        return np.arange(len(self.labels)) % len(self.levels)

    @property
    def _same_series(self) -> np.ndarray:
        """Which pairs of values are of the same stratum."""
        stratum = np.arange(len(self.labels)) // len(self.levels)
        return stratum[:, None] == stratum

    def _all_levels(self, arithmetic: bool, among: np.ndarray | None) -> tuple[np.ndarray, str]:
        """Return the values that go into each mean over a whole series, and the words for it."""
        members = self._same_series
        words = "its mean" if arithmetic else "its geometric mean"
        if among is not None and among.any() and not among.all():
            members &= among[self._level_codes]
            words += f" up to {self.levels.name} {level_label(self.levels[among][-1])}"

        # Values that run off while the rest stay put would take the mean with them.
        all_unbounded = (members <= self.unbounded).all(axis=1)
        left_out = self.unbounded & ~all_unbounded
        if arithmetic:
            left_out &= ~self._is_zero
        else:
            left_out |= self.empty
        left_out &= ~(members <= left_out).all(axis=1)
        if left_out.any():
            why = "nothing was caught" if self.empty[left_out].all() else "it has no bound"
            words += f" without {name_labels(self.labels[left_out])}, where {why}"
        return members & ~left_out, words

    @property
    def _is_zero(self) -> np.ndarray:
        """Which values have run to zero. They do no harm in an arithmetic mean."""
        return self.runs_to < 0

    def _some_levels(self, named: list[Hashable], arithmetic: bool) -> tuple[np.ndarray, str]:
        """Return the values of a base year or a period in each series, and the words for it."""
        name = self.levels.name
        if not named:
            raise InputError(f"`relative` is an empty list. Give the levels of {name} to average.")
        codes = positions(self.levels, named)
        if (codes < 0).any():
            unknown = named[int(codes.argmin())]
            choices = ["geometric", "mean", *map(level_label, self.levels)]
            raise InputError(
                f"`relative` must be 'geometric', 'mean', a level of {name} or a list of its "
                f"levels, not {unknown!r}. {suggestion(unknown, choices)}"
            )
        chosen = np.isin(self._level_codes, codes)
        members = self._same_series & chosen

        runs_off = chosen & (self.runs_to != 0)
        if arithmetic and not (members <= self._is_zero).all(axis=1).any():
            runs_off &= ~self._is_zero
        if runs_off.any() and not self.unbounded.all():
            where = listing(map(level_label, self.levels[np.unique(self._level_codes[runs_off])]))
            raise InputError(f"The index has no bound in {where}. Choose another base.")

        period = listing(map(level_label, self.levels[np.unique(codes)]), most=12)
        return members, f"its mean over {name} {period}" if arithmetic else f"{name} {period}"

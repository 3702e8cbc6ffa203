"""The levels of a factor: their order, their labels, and finding them in new rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import as_floats, describe_words, distinct

# 37E4 is an ICES rectangle, not a number.
_NUMBER = re.compile(r"(?!\d\dE\d$)[-+−]?(\d+([.,]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s.,]+)")  # as in 12.5 kg
# The values of `dtype.kind` that are not text: numbers, booleans, durations and dates.
_NOT_TEXT = "iufbmM"


@dataclass(frozen=True)
class Factor:
    """Values that a formula marks as categories, with the order that it asks for.

    Attributes
    ----------
    values : Series
    reference : optional
        The level to put first.
    order : tuple, optional
        All the levels, in order.
    reference_may_be_position : bool
        Whether R would take the reference as a position among the levels, as ``relevel`` does.
    """

    values: pd.Series
    reference: object = None
    order: tuple | None = None
    reference_may_be_position: bool = False


def level_label(value: object) -> str:
    """Write a level as it appears in parameter names: 2004.0 as ``2004``."""
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e18 else f"{number:.15g}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def make_unique(names: Iterable[str]) -> tuple[str, ...]:
    """Number the repeats of any name, as in ``a``, ``a#2``."""
    names = tuple(names)
    taken = set(names)
    if len(taken) == len(names):
        return names
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        unique = name
        while seen[name] > 1 and (unique := f"{name}#{seen[name]}") in taken:
            seen[name] += 1
        taken.add(unique)
        result.append(unique)
    return tuple(result)


# Punctuation sorts before digits and letters, in the order of the Unicode collation standard.
_PUNCTUATION = {ord(c): i for i, c in enumerate(" _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$")}


def _english_order(text: str) -> tuple[str, str, str]:
    """Return a key that sorts as R does in English: by letters, then accents, then case."""
    with_accents = text.casefold()
    letters = with_accents
    if not text.isascii():
        with_accents = unicodedata.normalize("NFKD", with_accents)
        letters = "".join(c for c in with_accents if not unicodedata.combining(c))
    lower_case_first = text.swapcase()
    return letters.translate(_PUNCTUATION), with_accents, lower_case_first


class Levels:
    """The levels of one factor, reference level first."""

    def __init__(self, name: str, values: pd.Index, labels: list[str]) -> None:
        self.name = name
        self.values = values
        self.labels = labels

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, values: pd.Index) -> np.ndarray:
        """Return the position of each value among the levels, or -1."""
        by_label = {label: i for i, label in enumerate(self.labels)}
        found = np.array([by_label.get(level_label(v), -1) for v in values.tolist()], dtype=int)
        if found.min(initial=0) >= 0:
            return found
        # 7 is the level "007" or "7.0", but the texts "7" and "007" are different codes.
        by_number: dict[float, list[int]] = {}
        for i, number in enumerate(as_floats(self.values).tolist()):
            by_number.setdefault(number, []).append(i)
        for i, (value, number) in enumerate(zip(values, as_floats(values).tolist(), strict=True)):
            if found[i] >= 0:
                continue
            match = by_number.get(number, [])
            if len(match) == 1 and abs(number) < 2**53:  # beyond which floats merge integers
                both_text = isinstance(value, str) and isinstance(self.values[match[0]], str)
                found[i] = -1 if both_text else match[0]
            elif value in ("TRUE", "FALSE"):  # R's spelling of True and False
                found[i] = by_label.get(value.title(), -1)
        return found

    def encode(self, column: pd.Series) -> tuple[np.ndarray, list[str]]:
        """Return each row's level, and the labels of new ones, which are numbered last."""
        codes, values = distinct(column)
        found = self.find(values)
        unseen: dict[str, int] = {}
        for i in np.flatnonzero(found < 0):
            found[i] = unseen.setdefault(level_label(values[i]), len(self) + len(unseen))
        return found[codes], list(unseen)

    def encode_with_new(self, column: pd.Series) -> np.ndarray:
        """Encode a factor that may have new levels, and warn if any looks like a misspelling."""
        codes, unseen = self.encode(column)
        if unseen and column.dtype.kind not in _NOT_TEXT:
            known = {_spelling_key(label): label for label in reversed(self.labels)}
            near_misses = [
                f"{label!r} for {known[key]!r}"
                for label in unseen
                if (key := _spelling_key(label)) and key in known
            ]
            if near_misses:
                warn(
                    warning(
                        "new-levels-alike",
                        f"{self.name} has {len(unseen):,} new level{'s' * (len(unseen) > 1)}, in "
                        f"{(codes >= len(self)).sum():,} of {len(codes):,} rows, which take no "
                        "fitted effect. These look like fitted levels: "
                        f"{listing(near_misses, most=3)}.",
                        "If they are the same, spell them alike.",
                        factor=self.name,
                        levels=unseen,
                    )
                )
        return codes


def _spelling_key(label: str) -> tuple[str, ...]:
    """Return a label's letters and numbers, less case, accents, punctuation and leading zeros."""
    plain = unicodedata.normalize("NFKD", label).casefold()
    parts = ("".join(filter(str.isalnum, part)) for part in re.split(r"(\d+)", plain))
    return tuple(part.lstrip("0") or "0" for part in parts if part)


def learn_levels(
    name: str, factor: Factor, codes: np.ndarray, values: pd.Index, *, alone: bool = True
) -> tuple[Levels, np.ndarray]:
    """Order the distinct `values` of a factor, and renumber its `codes` to match.

    A factor that stands `alone` must have two levels; a part of a grouping factor need not.
    """
    labels = [level_label(value) for value in values.tolist()]
    order = _default_order(factor, values, labels)
    if factor.order is not None or factor.reference is not None:
        order = _chosen_order(Levels(name, values, labels), factor, order)
    first: dict[str, int] = {}  # values with one label, such as 1 and "1", are one level
    for i in order:
        first.setdefault(labels[i], i)
    if alone and len(first) < 2:
        raise InputError(
            f"The factor {name} has only one level, {labels[0]!r}, in the rows used. "
            "Remove it from the formula."
        )
    if values.dtype.kind not in _NOT_TEXT:
        _warn_of_lookalikes(name, first)
    position = {label: i for i, label in enumerate(first)}
    renumbered = np.array([position[label] for label in labels])[codes]
    return Levels(name, values.take(list(first.values())), list(first)), renumbered


def _default_order(factor: Factor, values: pd.Index, labels: list[str]) -> list[int]:
    """Sort a categorical column as it asks, numbers and dates by size, and text alphabetically."""
    if isinstance(factor.values.dtype, pd.CategoricalDtype):
        return np.argsort(factor.values.cat.categories.get_indexer(values)).tolist()
    if values.dtype.kind in _NOT_TEXT:
        return values.argsort().tolist()
    has_text = any(isinstance(value, str) for value in values)
    if not has_text and np.isfinite(as_floats(values)).all():
        return np.argsort(as_floats(values)).tolist()
    return sorted(range(len(labels)), key=lambda i: _english_order(labels[i]))


def _chosen_order(levels: Levels, factor: Factor, order: list[int]) -> list[int]:
    """Apply the formula's ``levels=`` and ``ref=``. The reference is then listed twice."""
    if factor.order is not None:
        found = levels.find(pd.Index(factor.order, dtype=object))
        order = [i for i in found.tolist() if i >= 0]
        if left_out := set(levels.labels) - {levels.labels[i] for i in order}:
            raise InputError(
                f"The levels given in {levels.name} leave out {listing(sorted(left_out))}. "
                "Add them, or drop those rows."
            )
    if factor.reference is not None:
        reference = int(levels.find(pd.Index([factor.reference]))[0])
        label = level_label(factor.reference)
        if factor.reference_may_be_position and label.isdigit() and 0 < int(label) <= len(order):
            by_position = order[int(label) - 1]
            if reference not in (-1, by_position):
                warn(
                    warning(
                        "reference-by-name",
                        f"The reference of {levels.name} is the level named {label}. R would "
                        f"count to level number {label}, which is {levels.labels[by_position]!r}.",
                        "Put the name of the level that you want in quotes.",
                        factor=levels.name,
                        reference=label,
                    )
                )
            reference = by_position if reference < 0 else reference
        if reference < 0:
            raise InputError(
                f"The reference level {label!r} of {levels.name} is not in the rows used. "
                + suggestion(label, [levels.labels[i] for i in order])
            )
        order = [reference, *order]
    return order


def _warn_of_lookalikes(name: str, labels: Iterable[str]) -> None:
    alike: dict[str, list[str]] = {}
    for label in labels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        alike.setdefault(key, []).append(label)
    sets = [" and ".join(map(repr, same)) for same in alike.values() if len(same) > 1]
    if sets:
        warn(
            warning(
                "levels-alike",
                f"Some levels of {name} differ only by case or spacing, or a final point: "
                f"{listing(sets)}. They are kept apart; if they are the same, spell them alike.",
                factor=name,
            )
        )
    if "" in alike:
        warn(
            warning(
                "blank-level",
                f"{name} has a blank level, which is fitted like any other.",
                "If it means a missing value, set it to NaN.",
                factor=name,
            )
        )


def check_text_is_not_numbers(column: pd.Series, codes: np.ndarray, values: pd.Index) -> None:
    """Stop a column of numbers from passing as a factor because it was stored as text."""
    if isinstance(column.dtype, pd.CategoricalDtype) or values.dtype.kind in "bmM":
        return
    labels = [str(value).strip() for value in values.tolist()]
    is_number = np.array([_NUMBER.fullmatch(label) is not None for label in labels])
    remedy = "Convert it to numbers, or put it in C() if it is a factor."
    if not is_number.any():
        matches = map(_WITH_UNIT.fullmatch, labels)
        units = {match[1] if match else None for match in matches}
        if len(labels) > 3 and len(units) == 1 and None not in units:
            warn(
                warning(
                    "numbers-with-units",
                    f"Column {column.name!r} has values such as {labels[0]!r}, so it is used as a "
                    f"factor.",
                    f"{remedy}",
                    column=column.name,
                )
            )
    elif is_number.all() and all(label.isdigit() for label in labels):
        # A leading zero, as in 007, shows that these are codes.
        if not any(len(label) > 1 and label.startswith("0") for label in labels):
            warn(
                warning(
                    "digits-as-text",
                    f"Column {column.name!r} holds digits as text, so it is a factor.",
                    f"{remedy}",
                    column=column.name,
                )
            )
    elif is_number.all():
        unreadable = np.isnan(as_floats(values))[codes]  # such as 1,5
        example = describe_words(column, unreadable) if unreadable.any() else repr(labels[0])
        raise InputError(f"Column {column.name!r} has numbers as text: {example}. {remedy}")
    elif is_number.mean() >= 0.5 or is_number[codes].mean() >= 0.5:
        raise InputError(
            f"Column {column.name!r} holds mostly numbers, but has "
            f"{describe_words(column, ~is_number[codes])}. Correct those values, or leave them "
            "empty if they are missing. If the column is a factor, put it in C()."
        )

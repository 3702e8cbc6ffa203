"""Random terms: the level that each row belongs to, and the values that its effects multiply."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.algebra import RandomTerm, term_columns
from cpgbayes.formulas.coding import Coding, Values
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.factors import Levels, learn_levels, make_unique


class Group:
    """One random term.

    Attributes
    ----------
    name, factor : str
        Such as ``1+x|region:year`` and ``region:year``.
    effects : tuple of str
        The correlated effects of each level, such as ``("1", "x")``.
    variables, slope_variables : tuple of str
        The table columns of the grouping factor, and of the effects.
    levels : tuple of str
        A label for each combination that occurs in the training rows.
    level_table : DataFrame
        A row per level and a column per variable, in the table's own values.
    """

    def __init__(self, term: RandomTerm, earlier: Sequence[RandomTerm] = ()) -> None:
        self.term = term
        self.factor = ":".join(node.label for node in term.grouping)
        slopes = [":".join(node.label for node in slope) for slope in term.slopes]
        self.name = f"{'+'.join(['1'] * term.intercept + slopes)}|{self.factor}"
        self.variables = term_columns(term.grouping)
        # The parts of (f + x||g) are coded together, so that f has contrasts beside an intercept.
        coded_together = [term]
        if term.independent:
            siblings = [other for other in earlier if set(other.grouping) == set(term.grouping)]
            coded_together = [*siblings, term]
        coded_slopes = [slope for part in coded_together for slope in part.slopes]
        self._coding = Coding(any(part.intercept for part in coded_together), coded_slopes)
        self.slope_variables = term_columns(*coded_slopes)
        self._effect_columns = slice(None)  # this term's, among those of the coding
        # For each factor of the grouping: its levels, and which of them each combination has.
        self._factor_levels: list[Levels] = []
        self._factor_codes: list[np.ndarray] = []

    def __repr__(self) -> str:
        return f"Group({self.name!r})"

    def learn(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """Fix the levels and effects from the training rows.

        Returns
        -------
        codes : ndarray of int32, shape (rows,)
            The level of each row.
        values : ndarray, shape (rows, effects)
            What each effect multiplies.
        """
        slopes = self._learn_effects(evaluator)
        codes = self._learn_levels(evaluator).astype(np.int32)
        if not self.term.slopes:
            return codes, np.ones((evaluator.rows, 1))
        values = self._coding.assemble(slopes, evaluator)[:, self._effect_columns].toarray()
        for effect, used in zip(self.effects, values.any(axis=0), strict=True):
            if not used:
                raise InputError(f"In {self.term.text}, {effect} is zero in every row. Remove it.")
        return codes, values

    def _learn_effects(self, evaluator: Evaluator) -> Values:
        """Learn the left of the bar, and return the values of its variables."""
        slopes = self._coding.learn(evaluator)
        limits.check_limit(
            f"{self.term.text} has",
            self._coding.width,
            "correlated effects per level",
            limits.EFFECTS_PER_LEVEL,
            "For a factor with many levels, write (1|g:f) instead of (f|g).",
        )
        limits.check_entries(self.term.text, evaluator.rows, self._coding.width)
        if self.term.independent:
            self._effect_columns = slice(self._coding.spans[self.term.slopes[0]].start, None)
        self.effects = self._coding.names("1")[self._effect_columns]
        return slopes

    def _learn_levels(self, evaluator: Evaluator) -> np.ndarray:
        """Learn the right of the bar, and return each row's level."""
        alone = len(self.term.grouping) == 1
        codes_by_factor = []
        for node in self.term.grouping:
            factor = evaluator.factor(node, evaluator.value(node))
            codes, values = evaluator.distinct(factor.values)
            levels, codes = learn_levels(node.label, factor, codes, values, alone=alone)
            self._factor_levels.append(levels)
            codes_by_factor.append(codes)
        codes = _combine(codes_by_factor)

        # Any one row of a combination tells its factors' levels.
        example_rows = np.empty(codes.max() + 1, dtype=int)
        example_rows[codes] = np.arange(len(codes))
        self._factor_codes = [factor_codes[example_rows] for factor_codes in codes_by_factor]
        labels_by_factor = [
            [levels.labels[i] for i in factor_codes.tolist()]
            for levels, factor_codes in zip(self._factor_levels, self._factor_codes, strict=True)
        ]
        self.levels = make_unique(map(":".join, zip(*labels_by_factor, strict=True)))
        if len(self.levels) < 2:
            raise InputError(
                f"The factor {self.factor} has only one level, {self.levels[0]!r}, in the rows "
                "used. Remove it from the formula."
            )
        self.level_table = pd.DataFrame(
            {name: evaluator.column(name).array.take(example_rows) for name in self.variables}
        )
        return codes

    def codes(self, evaluator: Evaluator) -> np.ndarray:
        """Return the level of each new row; unseen ones are numbered on in order of appearance."""
        # The fitted combinations are put before the new rows, so that they keep their numbers.
        codes_by_factor = []
        factors = zip(self.term.grouping, self._factor_levels, self._factor_codes, strict=True)
        for node, levels, fitted_codes in factors:
            column = evaluator.factor(node, evaluator.value(node)).values
            codes_by_factor.append(np.concatenate([fitted_codes, levels.encode_with_new(column)]))
        codes, _ = pd.factorize(_combine(codes_by_factor))
        return codes[len(self.levels) :].astype(np.int32)

    def values(self, evaluator: Evaluator, *, required: bool) -> np.ndarray:
        """Return what each effect multiplies; slopes are zero if not required and not given."""
        given = all(name in evaluator.table.columns for name in self.slope_variables)
        if self.term.slopes and (required or given):
            return self._coding.encode(evaluator)[:, self._effect_columns].toarray()
        values = np.zeros((evaluator.rows, len(self.effects)))
        values[:, : int(self.term.intercept)] = 1
        return values


def _combine(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Number the combinations that occur, with the first part varying slowest."""
    codes = parts[0]
    for part in parts[1:]:
        codes = pd.factorize(codes * (part.max() + 1) + part, sort=True)[0]
    return codes


def learn_groups(
    terms: Sequence[RandomTerm], evaluator: Evaluator, entries_per_row: int
) -> tuple[tuple[Group, ...], list[np.ndarray], list[np.ndarray]]:
    """Build the random terms, with their codes and values in the training rows.

    `entries_per_row` is that of the fixed terms, which counts towards the limit on size.
    """
    _check_repeats(terms)
    groups = tuple(Group(term, terms[:position]) for position, term in enumerate(terms))
    codes = []
    values = []
    for group, name in zip(groups, make_unique(group.name for group in groups), strict=True):
        group.name = name
        group_codes, group_values = group.learn(evaluator)
        codes.append(group_codes)
        values.append(group_values)
        entries_per_row += len(group.effects)
        limits.check_entries(group.term.text, evaluator.rows, entries_per_row)
    _warn_of_same_grouping(groups, codes)
    return groups, codes, values


def _warn_of_same_grouping(groups: Sequence[Group], codes: Sequence[np.ndarray]) -> None:
    """Warn of two terms whose factors are one under two names, such as vessel and skipper."""
    pairs = itertools.combinations(zip(groups, codes, strict=True), 2)
    for (first, first_codes), (second, second_codes) in pairs:
        if len(first.levels) != len(second.levels) or set(first.effects).isdisjoint(second.effects):
            continue
        combinations = _combine([first_codes.astype(int), second_codes]).max() + 1
        if combinations <= len(first.levels):
            warn(
                warning(
                    "same-grouping",
                    f"{first.term.text} and {second.term.text} group the rows in the same way, so "
                    "only the sum of their variances can be estimated.",
                    "Remove one.",
                    terms=[first.term.text, second.term.text],
                )
            )


def _check_repeats(terms: Sequence[RandomTerm]) -> None:
    seen: dict[tuple, RandomTerm] = {}
    for term in terms:
        # The intercept is the interaction of no variables.
        effects = [(), *term.slopes] if term.intercept else list(term.slopes)
        for effect in effects:
            key = (frozenset(effect), frozenset(term.grouping))
            if key in seen:
                raise InputError(
                    f"The same random effect appears twice, in {seen[key].text} and {term.text}. "
                    "Remove one; a slope without an intercept is written (0 + x|g)."
                )
            seen[key] = term

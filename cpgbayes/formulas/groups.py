"""Random terms: the level that each row belongs to, and the values that its effects multiply."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError, warn
from cpgbayes.formulas.algebra import RandomTerm, term_columns
from cpgbayes.formulas.coding import Coding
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
        shared = [x for x in earlier if term.independent and set(x.grouping) == set(term.grouping)]
        terms = [*(slope for x in shared for slope in x.slopes), *term.slopes]
        self._coding = Coding(any(x.intercept for x in (*shared, term)), terms)
        self.slope_variables = term_columns(*terms)
        self._own = slice(None)
        self._parts: list[Levels] = []

    def __repr__(self) -> str:
        return f"Group({self.name!r})"

    def learn(self, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """Fix the levels and effects from the training rows; return their codes and values."""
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
            self._own = slice(self._coding.spans[self.term.slopes[0]].start, None)
        self.effects = self._coding.names("1")[self._own]
        parts = []
        for node in self.term.grouping:
            factor = evaluator.factor(node, evaluator.value(node))
            alone = len(self.term.grouping) == 1
            levels, codes = learn_levels(
                node.label, factor, *evaluator.distinct(factor.values), alone=alone
            )
            self._parts.append(levels)
            parts.append(codes)
        codes = _combine(parts)
        example = np.empty(codes.max() + 1, dtype=int)
        example[codes] = np.arange(len(codes))
        self._cells = [part[example] for part in parts]
        labels = [
            [levels.labels[i] for i in cells.tolist()]
            for levels, cells in zip(self._parts, self._cells, strict=True)
        ]
        self.levels = make_unique(map(":".join, zip(*labels, strict=True)))
        if len(self.levels) < 2:
            raise InputError(
                f"The factor {self.factor} has only one level, {self.levels[0]!r}, in the rows "
                "used. Remove it from the formula."
            )
        self.level_table = pd.DataFrame(
            {name: evaluator.column(name).array.take(example) for name in self.variables}
        )
        if not self.term.slopes:
            return codes.astype(np.int32), np.ones((evaluator.rows, 1))
        values = self._coding.assemble(slopes, evaluator)[:, self._own].toarray()
        for effect, used in zip(self.effects, values.any(axis=0), strict=True):
            if not used:
                raise InputError(f"In {self.term.text}, {effect} is zero in every row. Remove it.")
        return codes.astype(np.int32), values

    def codes(self, evaluator: Evaluator) -> np.ndarray:
        """Return the level of each new row; unseen ones are numbered on in order of appearance."""
        parts = []
        for node, levels, cells in zip(self.term.grouping, self._parts, self._cells, strict=True):
            column = evaluator.factor(node, evaluator.value(node)).values
            parts.append(np.concatenate([cells, levels.encode_with_new(column)]))
        return pd.factorize(_combine(parts))[0][len(self.levels) :].astype(np.int32)

    def values(self, evaluator: Evaluator, *, required: bool) -> np.ndarray:
        """Return what each effect multiplies; slopes are zero if not required and not given."""
        given = all(name in evaluator.table.columns for name in self.slope_variables)
        if self.term.slopes and (required or given):
            return self._coding.encode(evaluator)[:, self._own].toarray()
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
    terms: Sequence[RandomTerm], evaluator: Evaluator, per_row: int
) -> tuple[tuple[Group, ...], list[np.ndarray], list[np.ndarray]]:
    """Build the random terms, with their codes and values in the training rows."""
    _check_repeats(terms)
    groups = tuple(Group(term, terms[:place]) for place, term in enumerate(terms))
    codes, values = [], []
    for group, name in zip(groups, make_unique(group.name for group in groups), strict=True):
        group.name = name
        group_codes, group_values = group.learn(evaluator)
        codes.append(group_codes)
        values.append(group_values)
        per_row += len(group.effects)
        limits.check_entries(group.term.text, evaluator.rows, per_row)
    for (a, a_codes), (b, b_codes) in itertools.combinations(zip(groups, codes, strict=True), 2):
        alike = len(a.levels) == len(b.levels) and set(a.effects) & set(b.effects)
        if alike and _combine([a_codes.astype(int), b_codes]).max() < len(a.levels):
            warn(
                f"{a.term.text} and {b.term.text} group the rows in the same way, so only the sum "
                "of their variances can be estimated. Remove one."
            )
    return groups, codes, values


def _check_repeats(terms: Sequence[RandomTerm]) -> None:
    seen: dict[tuple, RandomTerm] = {}
    for term in terms:
        for effect in [()] * term.intercept + list(term.slopes):
            key = (frozenset(effect), frozenset(term.grouping))
            if key in seen:
                raise InputError(
                    f"The same random effect appears twice, in {seen[key].text} and {term.text}. "
                    "Remove one; a slope without an intercept is written (0 + x|g)."
                )
            seen[key] = term

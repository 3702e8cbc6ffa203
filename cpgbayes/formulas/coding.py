"""Coding terms as the columns of a sparse matrix, by R's rules for contrasts."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes import limits
from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.formulas.algebra import Interaction, term_text
from cpgbayes.formulas.columns import holds_numbers, rows_where
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.factors import (
    Factor,
    Levels,
    check_text_is_not_numbers,
    learn_levels,
    make_unique,
)
from cpgbayes.formulas.syntax import Node

# Per variable: a factor's level in each row, shape (rows,), or numbers, shape (rows, columns).
type Values = dict[Node, np.ndarray]
# Variables that no expression describes, such as a smooth's straight line, and what computes them.
type Learnt = Mapping[Node, Callable[[Evaluator], np.ndarray]]


class Coding:
    """The columns that a list of terms becomes. Call `learn` once, then `encode`.

    Attributes
    ----------
    levels : dict
        The levels of each variable that is a factor.
    suffixes : dict
        For each numeric variable, what ends the name of each of its columns: ``[""]`` for a
        vector, and ``["0", "1"]`` for ``poly(x, 2)``.
    skipped : dict
        For each variable of each term, how many levels are left out: 1, the reference, or 0.
    spans : dict
        The columns of each term.
    width : int
        The number of columns.
    entries_per_row : int
        The most that can be other than zero in one row. A factor has one, whatever its levels.
    """

    def __init__(
        self, intercept: bool, terms: Sequence[Interaction], learnt: Learnt | None = None
    ) -> None:
        self._learnt = learnt or {}
        self.intercept = intercept
        self.terms = tuple(terms)
        self.levels: dict[Node, Levels] = {}
        self.suffixes: dict[Node, list[str]] = {}
        self.skipped: dict[Interaction, list[int]] = {}
        self.spans: dict[Interaction, range] = {}
        self.width = int(intercept)
        self.entries_per_row = int(intercept)

    def learn(self, evaluator: Evaluator) -> Values:
        """Fix the levels and columns from the training rows, and return those rows' values."""
        values: Values = {}
        columns_held = 0
        for node in dict.fromkeys(itertools.chain(*self.terms)):
            values[node] = self._learn_variable(node, evaluator)
            columns_held += values[node][0].size
            limits.check_entries(node.text, evaluator.rows, columns_held)
        self._choose_contrasts()
        for term in self.terms:
            width = math.prod(map(len, self._labels(term)))
            self.spans[term] = range(self.width, self.width + width)
            self.width += width
            self.entries_per_row += self._entries_per_row(term)
            limits.check_parameters(term_text(term), self.width)
            limits.check_entries(term_text(term), evaluator.rows, self.entries_per_row)
        return values

    def _value(self, node: Node, evaluator: Evaluator) -> object:
        return self._learnt[node](evaluator) if node in self._learnt else evaluator.value(node)

    def _learn_variable(self, node: Node, evaluator: Evaluator) -> np.ndarray:
        """Record a variable's levels or columns, and return its entry of `Values`."""
        value = self._value(node, evaluator)
        if not is_categorical(value):
            numbers = evaluator.finite(node, value)
            count = numbers.shape[1] if numbers.ndim == 2 else 0
            self.suffixes[node] = [str(i) for i in range(count)] or [""]
            return numbers.reshape(evaluator.rows, -1)
        factor = evaluator.factor(node, value)
        codes, distinct_values = evaluator.distinct(factor.values)
        if isinstance(value, pd.Series):
            if value.dtype.kind in "mMc":
                raise InputError(
                    f"Column {value.name!r} has the type {value.dtype}. Make a numeric column "
                    "from it, such as the year, or put it in C() to use it as a factor."
                )
            check_text_is_not_numbers(value, codes, distinct_values)
        count = len(distinct_values)
        limits.check_parameters(f"the {count:,} levels of {node.text}", count - 1)
        self.levels[node], codes = learn_levels(node.label, factor, codes, distinct_values)
        return codes

    def _choose_contrasts(self) -> None:
        """Decide, as R does, where a factor loses its reference level.

        It loses it if an earlier term holds the rest of its term: in ``a + a:b``, b does and the
        second a does not. The rest of a main effect is the intercept.
        """
        earlier_terms: list[frozenset[Node]] = [frozenset()]
        needs_constant = not self.intercept
        for term in sorted(self.terms, key=len):
            variables = frozenset(term)
            self.skipped[term] = []
            for node in term:
                if node not in self.levels:
                    skip = False
                elif needs_constant:  # with no intercept, the first factor keeps every level
                    skip = False
                    needs_constant = False
                else:
                    rest = variables - {node}
                    skip = any(rest <= earlier for earlier in earlier_terms)
                self.skipped[term].append(int(skip))
            earlier_terms.append(variables)

    def _labels(self, term: Interaction) -> list[list[str]]:
        """Return the labels of the columns of each variable in a term."""
        return [
            self.levels[node].labels[skip:] if node in self.levels else self.suffixes[node]
            for node, skip in zip(term, self.skipped[term], strict=True)
        ]

    def _entries_per_row(self, term: Interaction) -> int:
        return math.prod(len(self.suffixes[node]) for node in term if node in self.suffixes)

    def names(self, intercept: str) -> tuple[str, ...]:
        """Name the columns; within an interaction the first variable varies fastest."""
        names = [intercept] if self.intercept else []
        for term in self.terms:
            stem = ":".join(node.label for node in term)
            labels = [each for each in self._labels(term) if each != [""]]
            if not labels and any(node in self.levels for node in term):
                labels = [[""]]
            for cell in itertools.product(*reversed(labels)):
                names.append(f"{stem}[{', '.join(reversed(cell))}]" if cell else stem)
        return make_unique(names)

    def indicators(self) -> np.ndarray:
        """Mark the intercept and the columns that are made of factors alone."""
        marks = np.ones(self.width, dtype=bool)
        for term, span in self.spans.items():
            marks[span.start : span.stop] = all(node in self.levels for node in term)
        return marks

    def priority(self) -> np.ndarray:
        """Return the columns in R's order, which has main effects before interactions."""
        spans = [self.spans[term] for term in sorted(self.terms, key=len)]
        return np.fromiter(itertools.chain(range(self.intercept), *spans), dtype=int)

    def encode(self, evaluator: Evaluator) -> sparse.csr_array:
        """Return the matrix for new rows."""
        limits.check_entries("all its terms", evaluator.rows, self.entries_per_row)
        values: Values = {}
        for node, suffixes in self.suffixes.items():
            numbers = evaluator.finite(node, self._value(node, evaluator))
            values[node] = numbers.reshape(evaluator.rows, -1)
            if values[node].shape[1] != len(suffixes):
                raise InputError(f"{node.text} must give as many columns as in the fitted rows.")
        for node, levels in self.levels.items():
            column = evaluator.factor(node, evaluator.value(node)).values
            values[node], unseen = levels.encode(column)
            if unseen:
                raise InputError(
                    f"The fitted rows have no level {listing(map(repr, unseen))} of {node.label} "
                    f"({rows_where(column, values[node] >= len(levels))}), so its effect is not "
                    f"known. {suggestion(unseen[0], levels.labels)}"
                )
        return self.assemble(values, evaluator)

    def assemble(self, values: Values, evaluator: Evaluator) -> sparse.csr_array:
        """Multiply out the terms into a matrix of shape (rows, width).

        Every row has the same number of possible entries. So their values and column numbers
        fill two dense arrays, which are the sparse matrix's own once its zeros are removed.
        """
        rows = evaluator.rows
        # These starting values are already right for the intercept: a 1 in column 0.
        data = np.ones((rows, self.entries_per_row))
        indices = np.zeros((rows, self.entries_per_row), dtype=np.int32)
        start = int(self.intercept)
        for term in self.terms:
            stop = start + self._entries_per_row(term)
            data[:, start:stop], indices[:, start:stop] = self._multiply(term, values)
            if len(term) > 1:
                _check_product(term, data[:, start:stop], evaluator.table)
            start = stop
        pointers = np.arange(rows + 1, dtype=np.int32) * np.int32(self.entries_per_row)
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), pointers), (rows, self.width))
        matrix.eliminate_zeros()
        return matrix

    def _multiply(self, term: Interaction, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return a term's entries and their column numbers, which broadcast to (rows, entries)."""
        data = np.ones((1, 1))
        indices = np.full((1, 1), self.spans[term].start)
        stride = 1  # how many columns apart the next variable's levels lie
        for node, skip in zip(term, self.skipped[term], strict=True):
            value = values[node]
            if node in self.levels:
                # A factor moves each row's entries to its level; at the reference they are zero.
                column = value[:, None] - skip
                data = data * (column >= 0)
                indices = indices + stride * np.maximum(column, 0)
                stride *= len(self.levels[node]) - skip
            else:
                # Each numeric column multiplies each entry so far: a row-wise Kronecker product.
                with np.errstate(all="ignore"):
                    data = (value[:, :, None] * data[:, None, :]).reshape(len(value), -1)
                steps = stride * np.arange(value.shape[1])
                indices = (steps[:, None] + indices[:, None, :]).reshape(len(indices), -1)
                stride *= value.shape[1]
        return data, indices


def _check_product(term: Interaction, entries: np.ndarray, table: pd.DataFrame) -> None:
    """Refuse an interaction whose variables are finite, but whose product is not."""
    finite = np.isfinite(entries)
    if not finite.all():
        where = rows_where(table, ~finite.all(axis=1))
        raise InputError(f"{term_text(term)} overflows in {where}. Use larger units.")


def is_categorical(value: object) -> bool:
    """Say whether an expression's value makes a factor."""
    if isinstance(value, pd.Series):
        return not holds_numbers(value)
    return isinstance(value, Factor) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "bOUST"
    )

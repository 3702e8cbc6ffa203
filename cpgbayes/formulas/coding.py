"""Coding terms as the columns of a sparse matrix, by R's rules for contrasts."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes import limits
from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.formulas.algebra import Term, term_text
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

# Per variable: the level of each row for a factor, or else a matrix of numbers.
type Values = dict[Node, np.ndarray]
type Learnt = Mapping[Node, Callable[[Evaluator], np.ndarray]]


class Coding:
    """The columns that a list of terms becomes. Call `learn` once, then `encode`.

    `learnt` gives the columns of variables that no expression describes.
    """

    def __init__(
        self, intercept: bool, terms: Sequence[Term], learnt: Learnt | None = None
    ) -> None:
        self._learnt = learnt or {}
        self.intercept = intercept
        self.terms = tuple(terms)
        self.levels: dict[Node, Levels] = {}
        self.suffixes: dict[Node, list[str]] = {}  # of each numeric variable's columns
        self.skipped: dict[Term, list[int]] = {}  # per variable: 1 if its first level is left out
        self.spans: dict[Term, range] = {}
        self.width = int(intercept)
        self.per_row = int(intercept)

    def learn(self, evaluator: Evaluator) -> Values:
        """Fix the levels and columns from the training rows, and return those rows' values."""
        values: Values = {}
        held = 0
        for node in dict.fromkeys(itertools.chain(*self.terms)):
            values[node] = self._learn_variable(node, evaluator)
            held += values[node][0].size
            limits.check_entries(node.text, evaluator.rows, held)
        self._choose_contrasts()
        for term in self.terms:
            width = math.prod(map(len, self._labels(term)))
            self.spans[term] = range(self.width, self.width + width)
            self.width += width
            self.per_row += self._stored(term)
            limits.check_parameters(term_text(term), self.width)
            limits.check_entries(term_text(term), evaluator.rows, self.per_row)
        return values

    def _value(self, node: Node, evaluator: Evaluator) -> Any:
        return self._learnt[node](evaluator) if node in self._learnt else evaluator.value(node)

    def _learn_variable(self, node: Node, evaluator: Evaluator) -> np.ndarray:
        value = self._value(node, evaluator)
        if not is_categorical(value):
            numbers = evaluator.finite(node, value)
            count = numbers.shape[1] if numbers.ndim == 2 else 0
            self.suffixes[node] = [str(i) for i in range(count)] or [""]
            return numbers.reshape(evaluator.rows, -1)
        factor = evaluator.factor(node, value)
        codes, found = evaluator.distinct(factor.values)
        if isinstance(value, pd.Series):
            if value.dtype.kind in "mMc":
                raise InputError(
                    f"Column {value.name!r} has the type {value.dtype}. Make a numeric column "
                    "from it, such as the year, or put it in C() to use it as a factor."
                )
            check_text_is_not_numbers(value, codes, found)
        limits.check_parameters(f"the {len(found):,} levels of {node.text}", len(found) - 1)
        self.levels[node], codes = learn_levels(node.label, factor, codes, found)
        return codes

    def _choose_contrasts(self) -> None:
        # A factor loses its first level if an earlier term holds the rest of its term.
        earlier: list[frozenset[Node]] = [frozenset()]
        needs_constant = not self.intercept
        for term in sorted(self.terms, key=len):
            whole = frozenset(term)
            skipped = self.skipped[term] = []
            for node in term:
                rest = whole - {node}
                skip = node in self.levels and any(rest <= other for other in earlier)
                if needs_constant and node in self.levels:
                    skip = needs_constant = False
                skipped.append(int(skip))
            earlier.append(whole)

    def _labels(self, term: Term) -> list[list[str]]:
        return [
            self.levels[node].labels[skip:] if node in self.levels else self.suffixes[node]
            for node, skip in zip(term, self.skipped[term], strict=True)
        ]

    def _stored(self, term: Term) -> int:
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
        limits.check_entries("all its terms", evaluator.rows, self.per_row)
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
        """Multiply out the terms. Each row of a term has a fixed number of possible entries."""
        rows = evaluator.rows
        data = np.ones((rows, self.per_row))
        indices = np.zeros((rows, self.per_row), dtype=np.int32)
        start = int(self.intercept)
        for term in self.terms:
            stop = start + self._stored(term)
            data[:, start:stop], indices[:, start:stop] = self._multiply(term, values)
            if len(term) > 1 and not (finite := np.isfinite(data[:, start:stop])).all():
                where = rows_where(evaluator.table, ~finite.all(axis=1))
                raise InputError(f"{term_text(term)} overflows in {where}. Use larger units.")
            start = stop
        pointers = np.arange(rows + 1, dtype=np.int32) * np.int32(self.per_row)
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), pointers), (rows, self.width))
        matrix.eliminate_zeros()
        return matrix

    def _multiply(self, term: Term, values: Values) -> tuple[np.ndarray, np.ndarray]:
        data, indices = np.ones((1, 1)), np.full((1, 1), self.spans[term].start)
        stride = 1
        for node, skip in zip(term, self.skipped[term], strict=True):
            value = values[node]
            if node in self.levels:
                column = value[:, None] - skip
                data = data * (column >= 0)
                indices = indices + stride * np.maximum(column, 0)
                stride *= len(self.levels[node]) - skip
            else:
                with np.errstate(all="ignore"):
                    data = (value[:, :, None] * data[:, None, :]).reshape(len(value), -1)
                steps = stride * np.arange(value.shape[1])
                indices = (steps[:, None] + indices[:, None, :]).reshape(len(indices), -1)
                stride *= value.shape[1]
        return data, indices


def is_categorical(value: object) -> bool:
    """Say whether an expression's value makes a factor."""
    if isinstance(value, pd.Series):
        return not holds_numbers(value)
    return isinstance(value, Factor) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "bOUST"
    )

"""A formula fitted to a table: its coefficients, random terms and matrices."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.algebra import term_columns, term_text
from cpgbayes.formulas.aliasing import Aliasing, gram_matrix
from cpgbayes.formulas.coding import Coding, Learnt
from cpgbayes.formulas.columns import check_table, distinct, holds_numbers, rows_where
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.factors import Factor, learn_levels
from cpgbayes.formulas.formula import Formula
from cpgbayes.formulas.functions import FACTORS
from cpgbayes.formulas.groups import learn_groups


@dataclass(frozen=True)
class FixedTerm:
    """A fixed term's positions among the coefficients, and the table columns that it uses."""

    columns: np.ndarray
    variables: tuple[str, ...]


@dataclass(frozen=True)
class Matrices:
    """The rows of a table, as numbers.

    Attributes
    ----------
    fixed : scipy.sparse.csr_array, shape (rows, coefficients)
        The design matrix of the fixed effects.
    offset : ndarray, shape (rows,)
        The sum of the offsets.
    codes : list of ndarray of int32, each of shape (rows,)
        Per random term, each row's level. Levels that the training rows lack are numbered after
        the others; -1 marks a term that is left out.
    values : list of ndarray, each of shape (rows, effects)
        Per random term, what each effect multiplies.
    """

    fixed: sparse.csr_array
    offset: np.ndarray
    codes: list[np.ndarray]
    values: list[np.ndarray]


class Design:
    """The right side of a formula, with the levels and transforms of its training rows.

    Parameters
    ----------
    formula : Formula
    table : DataFrame
        The training rows, without missing values.
    frequency : ndarray, optional
        How many rows each row stands for.
    learnt : dict, optional
        Further fixed terms, such as a smooth's straight line, with what gives their columns.

    Attributes
    ----------
    names, aliased : tuple of str
        The coefficients, and the columns dropped as combinations of earlier ones.
    is_indicator : ndarray of bool
        Per coefficient, whether it is the intercept or made of factors alone.
    gram : ndarray, shape (coefficients, coefficients)
        X'X, weighted by frequency.
    terms : dict of FixedTerm
        By the term's text.
    factors : dict of Index
        The levels of each column that is a factor of the fixed part, reference level first.
    groups : tuple of Group
        The random terms.
    training : Matrices
    """

    def __init__(
        self,
        formula: Formula,
        table: pd.DataFrame,
        frequency: np.ndarray | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        check_table(table)
        self.formula = formula
        evaluator = Evaluator(table, formula.functions, frequency=frequency)
        self._state = evaluator.state
        fixed_terms = [*formula.fixed, *((node,) for node in learnt or ())]
        coding = Coding(formula.has_intercept, fixed_terms, learnt)
        self._coding = coding
        variables = coding.learn(evaluator)
        self.groups, codes, values = learn_groups(formula.random, evaluator, coding.entries_per_row)
        offset = self._offset(evaluator)
        fixed = coding.assemble(variables, evaluator)
        del variables  # frees their memory before the next large step
        self.training = Matrices(self._drop_aliased(fixed, evaluator), offset, codes, values)
        keep = self._aliasing.keep
        position = np.cumsum(keep) - 1  # of each column among those that are kept
        self.terms = {
            term_text(term): FixedTerm(position[span][keep[span]], term_columns(term))
            for term, span in coding.spans.items()
        }
        self.factors = self._factor_columns(evaluator)

    def encode(
        self, table: pd.DataFrame, *, offset: bool = True, groups: Collection[str] | None = None
    ) -> Matrices:
        """Return the matrices of new rows.

        Parameters
        ----------
        table : DataFrame
        offset : bool
            If False, the offset is zero and its columns are not needed.
        groups : collection of str, optional
            The names of the random terms to encode; all by default. The others get codes of -1
            and need no columns; their slopes' values are zero if a slope's column is absent.
        """
        check_table(table)
        known = [group.name for group in self.groups]
        groups = known if groups is None else groups
        for name in groups:
            check_choice("random term", name, known)
        evaluator = Evaluator(table, self.formula.functions, self._state)
        fixed = self._coding.encode(evaluator)
        if self.aliased:
            unsupported = self._aliasing.not_estimable(fixed)
            if unsupported.any():
                warn(
                    warning(
                        "not-estimable",
                        f"The prediction for {rows_where(table, unsupported)} is not estimable: "
                        "the fitted rows have no such combination. It takes the dropped "
                        f"coefficients ({listing(self.aliased)}) as zero, which is arbitrary.",
                        "Leave those rows "
                        "out, merge the rare levels, or make the interaction a random term.",
                        count=unsupported.sum(),
                        coefficients=self.aliased,
                    )
                )
            fixed = fixed[:, np.flatnonzero(self._aliasing.keep)]
        total_offset = self._offset(evaluator) if offset else np.zeros(len(table))
        left_out = np.full(len(table), -1, dtype=np.int32)
        codes = [
            group.codes(evaluator) if group.name in groups else left_out.copy()
            for group in self.groups
        ]
        values = [group.values(evaluator, required=group.name in groups) for group in self.groups]
        return Matrices(fixed, total_offset, codes, values)

    def not_estimable(self, table: pd.DataFrame) -> np.ndarray:
        """Mark the new rows whose predictions depend on which aliased columns were dropped."""
        if not self.aliased:
            return np.zeros(len(table), dtype=bool)
        evaluator = Evaluator(table, self.formula.functions, self._state)
        return self._aliasing.not_estimable(self._coding.encode(evaluator))

    def offset(self, table: pd.DataFrame) -> np.ndarray:
        """Return the sum of the offsets in new rows, which need no other column."""
        return self._offset(Evaluator(table, self.formula.functions, self._state))

    def without_offset(self) -> "Design":
        """Return the same design with neither its response nor its offsets."""
        terms = [*self.formula.fixed_terms, *self.formula.random_terms]
        design = copy.copy(self)
        design.formula = self.formula.with_terms(terms, response=False)
        design.training = replace(self.training, offset=np.zeros_like(self.training.offset))
        return design

    def _offset(self, evaluator: Evaluator) -> np.ndarray:
        parts = (evaluator.vector(node.args[0]) for node in self.formula.offsets)
        return sum(parts, np.zeros(evaluator.rows))

    def _drop_aliased(self, fixed: sparse.csr_array, evaluator: Evaluator) -> sparse.csr_array:
        """Return the columns that can be estimated, and set the attributes that describe them."""
        names = self._coding.names("Intercept")
        indicators = self._coding.indicators()
        with np.errstate(all="ignore"):
            gram = gram_matrix(fixed, evaluator.frequency)
        finite = np.isfinite(gram.diagonal())
        if not finite.all():
            raise InputError(
                f"The values of {names[finite.argmin()]} are too large to compute with. "
                "Use larger units."
            )
        self._aliasing = Aliasing(
            fixed, evaluator.frequency, gram, self._coding.priority(), indicators
        )
        keep = self._aliasing.keep
        self.names = tuple(name for name, kept in zip(names, keep, strict=True) if kept)
        self.aliased = tuple(name for name, kept in zip(names, keep, strict=True) if not kept)
        self.is_indicator = indicators[keep]
        self.gram = gram[np.ix_(keep, keep)] if self.aliased else gram
        if not self.aliased:
            return fixed
        message = (
            "Dropped aliased columns, which are zero or combinations of others: "
            f"{listing(self.aliased, most=10)}. The data cannot tell their effects from the rest, "
            "so the coefficients that remain include them. Look for an empty cell in an "
            "interaction, or a column that repeats another."
        )
        if self._aliasing.inexact:
            message += (
                " Some are only nearly so: centre the covariate, or use poly(), to keep them."
            )
        warn(warning("aliased", message, coefficients=self.aliased))
        return fixed[:, np.flatnonzero(keep)]

    def _factor_columns(self, evaluator: Evaluator) -> dict[str, pd.Index]:
        """Return the levels of each table column that the fixed terms use as a factor."""
        factors: dict[str, pd.Index] = {}
        for node, levels in self._coding.levels.items():
            # Look through C(), relevel() and the like for the column inside.
            while node.kind == "call" and node.value in FACTORS:
                node = node.args[0]
            if node.kind == "column":
                factors.setdefault(node.value, levels.values.rename(node.value))
        # Text that only an expression uses, as in I(region == "north"), has no mean either.
        for name in term_columns(*self.formula.fixed):
            column = evaluator.column(name)
            is_number = holds_numbers(column) or name in evaluator.used_as_numbers
            if name not in factors and not is_number:
                levels, _ = learn_levels(name, Factor(column), *distinct(column), alone=False)
                factors[name] = levels.values.rename(name)
        return factors

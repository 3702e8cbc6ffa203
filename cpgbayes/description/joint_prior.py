"""The joint normal prior of a formula's coefficients, which does not depend on their coding.

The prior is set on the predictor. Every level of a factor (the reference too) and every cell of
an interaction has an independent normal effect, and so has every covariate, once the covariates
are centred, uncorrelated and of unit spread. The coefficients are whatever gives that predictor.

``a*b`` and ``a:b`` span the same predictors, but only the first names effects of `a` and of `b`. So
the prior of an interaction may also hold its *margins*: the terms that are left when some of its
factors are taken out, and that the formula lacks.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from cpgbayes.findings import held_findings
from cpgbayes.formulas import Design
from cpgbayes.formulas.algebra import Interaction, term_text
from cpgbayes.formulas.coding import Coding
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node

# Less than this share of a column's length is rounding error.
_ROUNDING = 1e-9
# An interaction of more factors than this is given no margins, whose number doubles with each.
_MOST_FACTORS = 6


class JointNormal(NamedTuple):
    """The parameters at `places` are ``mean + root @ z``, for standard normal z.

    `places` and `mean` are shaped (members,), and `root` is lower triangular.
    """

    places: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def regression(self) -> np.ndarray:
        """Return the weights of each parameter's conditional mean on the earlier deviations."""
        marginal_sd = np.linalg.norm(self.root, axis=1)
        conditional_sd = np.diag(self.root)
        # Invert the root of the correlations, in which rounding does not depend on units.
        correlation_root = self.root / marginal_sd[:, None]
        inverse = linalg.solve_triangular(correlation_root, np.eye(len(self.root)), lower=True)
        inverse[np.abs(inverse) < 1e-12] = 0  # so that independent terms stay apart
        return -np.tril(inverse, -1) * conditional_sd[:, None] / marginal_sd


class _Effects(NamedTuple):
    """The terms that hold one set of factors.

    Attributes
    ----------
    cells : numpy.ndarray of int, shape (rows,)
        Each row's combination of those factors' levels.
    plain : list of str
        The terms that hold nothing else.
    covariates : dict of numpy.ndarray, shape (rows, columns)
        For each of the other terms, the covariates that have a slope in every cell.
    """

    cells: np.ndarray
    plain: list[str]
    covariates: dict[str, np.ndarray]


class _Margin(NamedTuple):
    """A term that the formula lacks, and the text of the interactions that contain it."""

    nodes: Interaction
    interactions: list[str]


@dataclass(frozen=True, eq=False)
class EffectBasis:
    """The independent effects behind a design's coefficients.

    A design that holds a constant but no intercept also gets a common level, whose standard
    deviation is `level_ratio` times that of its widest term.
    """

    design: Design
    table: pd.DataFrame
    weights: np.ndarray
    prefix: str
    level_ratio: float
    _loadings_by_margins: dict[tuple[str, ...], list[tuple[str, np.ndarray]]] = field(
        default_factory=dict, repr=False
    )

    def root(self, columns: Sequence[int], sigmas: Mapping[str, float]) -> np.ndarray:
        """Return the Cholesky factor of these coefficients' covariance, given sigma by term."""
        widest = max(sigmas.values())
        margins = tuple(text for text in self._margins if self.prefix + text in sigmas)
        if margins not in self._loadings_by_margins:
            self._loadings_by_margins[margins] = self._loadings(margins)
        scaled = [
            loading[columns] * sigmas.get(self.prefix + term, widest)
            for term, loading in self._loadings_by_margins[margins]
        ]
        # QR gives the factor without forming the covariance, which would square its condition.
        upper = np.linalg.qr(np.hstack(scaled).T, mode="r")
        return upper.T * np.sign(np.diag(upper))

    def margins_of(self, term: str) -> list[str]:
        """Return the terms that an interaction contains and the formula lacks, with the prefix."""
        return [
            self.prefix + text
            for text, margin in self._margins.items()
            if term.removeprefix(self.prefix) in margin.interactions
        ]

    def fewest(self, rows: np.ndarray) -> dict[str, float]:
        """Return, per term of factors alone, the fewest of the marked rows that any cell has."""
        return {
            term: float(np.bincount(cells, self.weights * rows).min())
            for cells, plain, _ in self._effects(self._margins)
            for term in plain
        }

    def farthest(self) -> dict[str, float]:
        """Return, per term with covariates, the largest Mahalanobis distance of any row."""
        if self.design.is_indicator.all():
            return {}
        shares = self.weights / self.weights.sum()
        distances: dict[str, float] = {}
        for _, _, covariates in self._effects(self._margins):
            if covariates:
                columns = _standardise(np.hstack([*covariates.values()]), shares, centre=True)
                distances |= dict.fromkeys(covariates, float(np.linalg.norm(columns, axis=1).max()))
        return distances

    @cached_property
    def _margins(self) -> dict[str, _Margin]:
        """The margins of all the formula's interactions, by their text."""
        terms = self.design.formula.fixed
        if all(len(term) < 2 for term in terms):
            return {}
        factors, _ = self._learn()
        written = {frozenset(term) for term in terms}
        margins: dict[frozenset[Node], _Margin] = {}
        for term in terms:
            its_factors = [node for node in term if node in factors]
            for count in range(len(its_factors) if len(its_factors) <= _MOST_FACTORS else 0):
                for kept in combinations(its_factors, count):
                    nodes = tuple(node for node in term if node in kept or node not in factors)
                    if nodes and frozenset(nodes) not in written:
                        margin = margins.setdefault(frozenset(nodes), _Margin(nodes, []))
                        margin.interactions.append(term_text(term))
        return {term_text(margin.nodes): margin for margin in margins.values()}

    def _learn(self) -> tuple[list[Node], dict[Node, np.ndarray]]:
        """Return the formula's factors, and the codes or the columns of all its variables."""
        formula = self.design.formula
        coding = Coding(formula.has_intercept, formula.fixed)
        with held_findings():
            values = coding.learn(Evaluator(self.table, formula.functions, frequency=self.weights))
        return list(coding.levels), values

    def _loadings(self, margins: Iterable[str]) -> list[tuple[str, np.ndarray]]:
        """Per term, the coefficients (rows) that one unit of each effect (columns) gives."""
        constant, has_constant = self._project(np.zeros(len(self.table), dtype=int))
        shares = self.weights / self.weights.sum()
        means = self.design.training.fixed.T @ shares
        loadings = []
        for cells, plain, covariates in self._effects(margins):
            of_cells, has_cells = self._project(cells)
            if plain:
                loadings.append((plain[0], of_cells))
            if covariates:
                terms = [term for term, values in covariates.items() for _ in values.T]
                columns = _standardise(np.hstack([*covariates.values()]), shares, has_cells)
                loadings += [
                    (term, self._project(cells, column)[0])
                    for term, column in zip(terms, columns.T, strict=True)
                ]
        if not has_constant:
            return loadings
        # Centre every effect over the data, and give the overall level an effect of its own.
        centred = [(term, loading - constant * (means @ loading)) for term, loading in loadings]
        return [*centred, ("", constant * self.level_ratio)]

    def _effects(self, margins: Iterable[str]) -> Iterator[_Effects]:
        """Sort the terms, and these margins, by the factors that they hold."""
        design = self.design
        formula = design.formula
        everywhere = np.zeros(len(self.table), dtype=int)
        covariates = self._only_slopes()
        if covariates is not None:
            yield _Effects(everywhere, [], covariates)
            return
        true_factors, values = self._learn()
        codes = {node: values[node] for node in true_factors}
        for node, value in values.items():
            # A flag is a factor in all but type; scaling a rare one by its spread would not do.
            if node not in codes and value.shape[1] == 1 and len(np.unique(value)) == 2:
                codes[node] = (value[:, 0] == value.max()).astype(int)

        by_factors: dict[frozenset, _Effects] = {}
        without_factors = {text: term.columns for text, term in design.terms.items()}
        common_slopes = {}
        for term in [*formula.fixed, *(self._margins[text].nodes for text in margins)]:
            factors = frozenset(node for node in term if node in codes)
            text = term_text(term)
            numbers = [values[node].T for node in term if node not in codes]
            if not factors:
                if text not in design.terms:
                    common_slopes[text] = _products(numbers)
                continue
            without_factors.pop(text, None)
            cells = reduce(_cross, (codes[node] for node in term if node in codes), everywhere)
            effects = by_factors.setdefault(factors, _Effects(cells, [], {}))
            if numbers:
                effects.covariates[text] = _products(numbers)
            else:
                effects.plain.append(text)
        yield from by_factors.values()

        covariates = {
            text: design.training.fixed[:, columns].toarray()
            for text, columns in without_factors.items()
            if len(columns)
        }
        yield _Effects(everywhere, [], covariates | common_slopes)

    def _only_slopes(self) -> dict[str, np.ndarray] | None:
        """Return each term's columns, if they show that none holds a factor or a flag."""
        design = self.design
        formula = design.formula
        has_factors = design.is_indicator[int(formula.has_intercept) :].any()
        if has_factors or design.aliased or any(len(term) > 1 for term in formula.fixed):
            return None
        fixed = design.training.fixed.toarray()
        low = fixed.min(axis=0)
        high = fixed.max(axis=0)
        is_flag = ((fixed == low) | (fixed == high)).all(axis=0) & (low < high)
        if is_flag.any():
            return None
        return {text: fixed[:, x.columns] for text, x in design.terms.items() if len(x.columns)}

    def _project(
        self, cells: np.ndarray, values: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, bool]:
        """Regress each cell's `values` on the design; also say whether that fits exactly."""
        weighted = self.weights * values
        by_cell = sparse.csr_array((weighted, cells, np.arange(len(cells) + 1)))
        products = (self.design.training.fixed.T @ by_cell).toarray()
        fitted = self._inverse_gram @ products
        unexplained = np.sum(weighted * values) - np.sum(fitted * products)
        return fitted, bool(unexplained < 1e-3 * self.weights.mean())

    @cached_property
    def _inverse_gram(self) -> np.ndarray:
        return inverse_gram(self.design.gram)


def inverse_gram(gram: np.ndarray) -> np.ndarray:
    """Invert X'X, whatever the units of its columns."""
    scale = np.sqrt(np.diag(gram))
    outer = np.outer(scale, scale)
    return np.linalg.inv(gram / outer) / outer


def _products(covariates: list[np.ndarray]) -> np.ndarray:
    """Return every product of one column from each covariate; those are shaped (columns, rows)."""
    return reduce(linalg.khatri_rao, covariates).T


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the combinations of two factors' codes that occur."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def _standardise(columns: np.ndarray, shares: np.ndarray, centre: bool) -> np.ndarray:
    """Return the uncorrelated columns of unit spread that are nearest to these.

    This is symmetric (ZCA) whitening, in which each row has the weight of its `shares`.
    """
    length = np.sqrt(shares @ columns**2)
    columns = columns - shares @ columns if centre else columns
    spread = np.sqrt(shares @ columns**2)
    columns = columns / np.where(spread > _ROUNDING * length, spread, np.inf)
    _, sizes, axes = np.linalg.svd(columns * np.sqrt(shares)[:, None], full_matrices=False)
    kept = sizes > _ROUNDING
    return columns @ (axes[kept].T / sizes[kept] @ axes[kept])

"""Penalised smooths: ``s(x)``, ``s(x, y)`` and ``te(x, y)``, as in mgcv.

What the penalty leaves free, such as a straight line, joins the formula's coefficients.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from cpgbayes import limits
from cpgbayes.errors import InputError, listing
from cpgbayes.findings import Finding, note, warn, warning
from cpgbayes.formulas import Group, Matrices
from cpgbayes.formulas.algebra import term_columns
from cpgbayes.formulas.coding import is_categorical
from cpgbayes.formulas.columns import rows_where
from cpgbayes.formulas.dates import refuse_dates
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.splines import Basis, learn_basis
from cpgbayes.formulas.syntax import Node
from cpgbayes.parameters import Parameter, standard_deviation
from cpgbayes.priors import Prior
from cpgbayes.terms.base import Display, Evidence, Term
from cpgbayes.terms.calls import Call
from cpgbayes.terms.context import Arrays, BuildContext
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.located import Located
from cpgbayes.terms.precision import Precision, Vector

# A curve whose root mean square is this many units is a large one.
_LARGE_CURVE = 2.0
# The rate of that size's exponential prior, as in a field's penalised-complexity prior. A curve
# swings most at the ends of the data, so a heavier tail gives absurd catches there.
_PRIOR_RATE = 1.5
# The test of whether k is too small: its level, and the most rows that it reads.
_PATTERN_P_VALUE = 1e-3
_MOST_REVIEWED = 20_000


def margin_weights(values: Vector, out: Vector) -> None:
    """Weigh each margin's penalty; the floor lets a standard deviation be zero."""
    out[0] = 1 / (values[0] * values[0] + 1e-10)
    out[1] = 1 / (values[1] * values[1] + 1e-10)


def smooths(nodes: Sequence[Node], context: BuildContext) -> list[Term]:
    """Return a formula's smooths; one with ``by=`` a factor is a smooth for each level."""
    terms: list[Term] = []
    for node in nodes:
        curve = Curve(node, context)
        terms += [Smooth(curve, level, context) for level in curve.by_levels]
    return terms


def _warn_if_ordered(call: Node, by: Node, evaluator: Evaluator) -> None:
    """Warn that an ordered factor, which mgcv treats differently, is taken as an ordinary one."""
    factor = evaluator.factor(by, evaluator.value(by))
    if by.kind == "column" and getattr(factor.values.dtype, "ordered", False):
        warn(
            warning(
                "ordered-by",
                f"In {call.text}, {by.text} is an ordered factor. Here every level gets its own "
                "curve. mgcv would give the first level none, and the others a difference from a "
                "shared curve, so its fit would differ.",
                f"If a curve for each level is meant, write by=factor({by.text}).",
                term=call.text,
                factor=by.text,
            )
        )


class Curve:
    """The basis that a call describes, and what multiplies it.

    Attributes
    ----------
    basis : Basis
        Its first `basis.unpenalised` columns are free, and the rest are penalised.
    by : Node or None
    group : Group or None
        The factor, if `by` is one.
    by_levels : sequence
        The code of each level that gets a `Smooth` of its own; ``[None]`` without a factor.
    centred : bool
        Whether the curve is held to a mean of zero over the data.
    """

    def __init__(self, node: Node, context: BuildContext) -> None:
        evaluator = context.evaluator
        call = Call(node, evaluator, columns=("by",), settings=("k", "bs", "knots"))
        self.call = call
        self.node = node
        self.by = call.named.get("by")
        self.label = f"{node.value}({','.join(x.label for x in call.positional)})"
        self.group: Group | None = None
        self.by_levels: Sequence[int | None] = [None]
        if not call.positional:
            raise InputError(f"{node.text} needs a column, as in {node.value}(depth).")
        if self.by is not None:
            self.label += f":{self.by.label}"
            if is_categorical(evaluator.value(self.by)):
                self.group = call.group(self.by)
                self.group.learn(evaluator)
                self.by_levels = range(len(self.group.levels))
                _warn_if_ordered(node, self.by, evaluator)
        x = self.covariates(evaluator)
        # A curve that multiplies a number keeps its constant, which is that number's own slope.
        self.centred = self.by is None or self.group is not None
        if self.label in context.saved:
            self.basis = Basis.from_arrays(dict(context.saved[self.label]))
        else:
            try:
                self.basis = self.learn(x, evaluator.frequency, call.settings.get("k"))
            except ValueError as error:
                raise InputError(f"In {node.text}: {error}".rstrip(".") + ".") from None
        width = (self.basis.penalties.shape[1] + self.basis.unpenalised) * len(self.by_levels)
        limits.check_parameters(node.text, width)
        limits.check_entries(node.text, evaluator.rows, width)
        # The covariates that were last asked for, and the basis at them.
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last": None}

    def learn(self, x: np.ndarray, frequency: np.ndarray, k: object) -> Basis:
        """Return this call's kind of basis, of dimension `k`, for covariates (rows, columns)."""
        return learn_basis(
            x,
            frequency,
            tensor=self.node.value == "te",
            bs=self.call.settings.get("bs"),
            k=k,
            knots=self.call.settings.get("knots"),
            centred=self.centred,
        )

    def covariates(self, evaluator: Evaluator) -> np.ndarray:
        """Return the values that are smoothed over, a column for each."""
        for node in self.call.positional:
            value = evaluator.value(node)
            if isinstance(value, pd.Series) and is_categorical(value):
                refuse_dates(value)
                raise InputError(
                    f"In {self.node.text}, {node.text} must hold numbers. For a factor, write "
                    f"(1|{node.text}), or s(x, by={node.text}) for a curve in each of its levels."
                )
        return np.column_stack([evaluator.vector(node) for node in self.call.positional])

    def columns(self, evaluator: Evaluator, level: int | None) -> np.ndarray:
        """Return the basis at some rows, times their ``by``, shaped (rows, basis functions)."""
        x = self.covariates(evaluator)
        # Every level's smooth, and its unpenalised part, asks for the same rows in turn.
        last = self._last
        if last is None or not np.array_equal(last[0], x):
            last = (x, self.basis(x))
            self._last = last
        self._warn_if_extrapolated(x, evaluator)
        return last[1] * self.multiplier(evaluator, level)[:, None]

    def _warn_if_extrapolated(self, x: np.ndarray, evaluator: Evaluator) -> None:
        low, high = self.basis.bounds.T
        slack = 1e-9 * (high - low)
        outside = ((x < low - slack) | (x > high + slack)).any(axis=1)
        if outside.any():
            ranges = listing(f"{a:.4g} to {b:.4g}" for a, b in self.basis.bounds if np.isfinite(a))
            warn(
                warning(
                    "smooth-extrapolated",
                    f"{self.label} is extrapolated in {rows_where(evaluator.table, outside)}, "
                    f"outside the data's range of {ranges}. Predictions there, and an index "
                    "that sums them, can be far off.",
                    "Leave those rows out, or clip their values to that range.",
                    term=self.label,
                    count=outside.sum(),
                )
            )

    def multiplier(self, evaluator: Evaluator, level: int | None) -> np.ndarray:
        """Return each row's ``by``: a number, or 1 in the given level of a factor."""
        if self.by is None:
            return np.ones(evaluator.rows)
        if self.group is None:
            return evaluator.vector(self.by)
        codes = self.group.codes(evaluator)
        is_new = codes >= len(self.group.levels)
        if is_new.any():
            raise InputError(
                f"{self.label} has no curve for the {self.by.label} of "
                f"{rows_where(evaluator.table, is_new)}. It has {listing(self.group.levels)}."
            )
        return (codes == level) * 1.0


class Smooth(Term):
    """The penalised part of one curve or surface."""

    is_structural = True

    def __init__(self, curve: Curve, level: int | None, context: BuildContext) -> None:
        evaluator = context.evaluator
        self.curve = curve
        self._level = level
        self.label = curve.label
        self.text = curve.node.text
        if curve.group is not None and level is not None:
            self.label += f"[{curve.group.levels[level]}]"
        self.slope_variables = curve.node.columns
        self.nodes = curve.basis.penalties.shape[1]
        # A tensor product has a penalty for each margin, and its sigmas are in `within` instead.
        self.covariance = EffectCovariance(scaled=len(curve.basis.penalties) == 1)
        if curve.basis.unpenalised:
            columns = (*curve.call.positional, *filter(None, [curve.by]))
            self.unpenalised = Node(f"{self.label}_linear", "learnt", None, columns)
        self.training = self._locate(evaluator)
        self._table = evaluator.table
        self._frequency = evaluator.frequency
        self._multiplier_size = 1.0
        if not curve.centred:
            squares = curve.multiplier(evaluator, level) ** 2
            self._multiplier_size = float(np.sqrt(np.average(squares, weights=self._frequency)))
            if self._multiplier_size == 0:
                raise InputError(
                    f"In {self.text}, `by` is zero in every row, so the curve has no effect. Check "
                    "that column, or leave the term out."
                )

    @property
    def levels(self) -> Sequence[str]:
        """The numbers of the basis functions."""
        return [str(number) for number in range(self.nodes)]

    @property
    def whole_label(self) -> str:
        """The label that the curves of all levels of ``by`` share."""
        return self.curve.label

    @property
    def display(self) -> Display:
        """A curve or surface over its covariates, for each level or per unit of its ``by``."""
        curve = self.curve
        columns = tuple(term_columns(tuple(curve.call.positional)))
        if curve.by is not None and curve.group is None and curve.by.kind == "column":
            return Display(columns, multiplier=curve.by.value)
        return Display(columns, curve.group)

    @property
    def size_in_words(self) -> str:
        """The most degrees of freedom that it can have."""
        return f"up to {self.nodes + self.curve.basis.unpenalised:,} degrees of freedom"

    def hyperparameters(self, unit: float) -> list[Parameter]:
        """Return the size of the curve or, for a tensor product, of each margin's part."""
        unit = unit / self._multiplier_size
        penalties = self.curve.basis.penalties  # the diagonal of each, shaped (margins, nodes)
        suffixes = [""]
        if len(penalties) > 1:
            suffixes = [f"[{node.label}]" for node in self.curve.call.positional]
            # This precision is set here, and not sooner, because it depends on the unit.
            parts = tuple(sparse.diags_array(row / unit**2, format="csr") for row in penalties)
            # The penalties are diagonal already, so any distinct diagonal has their eigenvectors.
            generator = sparse.diags_array(np.arange(1.0, self.nodes + 1), format="csr")
            self.within = Precision(parts, margin_weights, (0, 1), unit, generator=generator)
        prior = Prior("Exponential", lam=_PRIOR_RATE / unit)
        return [
            standard_deviation(f"{self.name}_sigma{suffix}", _LARGE_CURVE * unit, unit, prior)
            for suffix in suffixes
        ]

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Evaluate the basis."""
        return self._locate(self.curve.call.evaluator(table))

    def unpenalised_columns(self, evaluator: Evaluator) -> np.ndarray:
        """Return the straight line, or the like, that the penalty leaves free."""
        count = self.curve.basis.unpenalised
        columns = self.curve.columns(evaluator, self._level)[:, :count]
        return columns[:, 0] if count == 1 else columns

    def learnt(self) -> dict[str, Arrays]:
        """Return the basis."""
        return {self.curve.label: self.curve.basis.to_arrays()}

    def vanished(self, name: str) -> str:
        """Say which simpler shape the curve has taken."""
        if self.within is not None:
            margin = name.rpartition("[")[2].removesuffix("]")
            return f"{self.name} is as simple as it can be along {margin}."
        # An uncentred curve's first unpenalised column is its constant.
        free_slopes = self.curve.basis.unpenalised - (0 if self.curve.centred else 1)
        if free_slopes == 0:
            return f"{self.name} is flat."
        if free_slopes == 1 and len(self.curve.call.positional) == 1:
            return f"{self.name} is a straight line."
        return f"{self.name} is a plane."

    def review(self, evidence: Evidence) -> Iterator[Finding]:
        """Test whether a basis of twice the size finds a pattern that this one cannot follow.

        The quantile residuals are regressed on this basis, and then on both. If they are
        independent and standard normal, the gain in the explained sum of squares is chi-squared.
        """
        curve = self.curve
        evaluator = curve.call.evaluator(self._table)
        multiplier = curve.multiplier(evaluator, self._level)
        rows = np.flatnonzero(multiplier)
        rows = rows[:: math.ceil(len(rows) / _MOST_REVIEWED)]
        x = curve.covariates(evaluator)[rows]
        size = self.nodes + curve.basis.unpenalised + 1
        if self.within is None:
            larger_k = min(2 * size, len(np.unique(x, axis=0)))
        else:
            # A tensor product's k is that of each margin.
            distinct = min(len(np.unique(margin)) for margin in x.T)
            larger_k = min(round(1.5 * size**0.5), distinct)
        try:
            finer = curve.learn(x, self._frequency[rows], larger_k)
        except ValueError:  # the data, or the user's knots, allow no finer basis
            return

        this_basis = np.column_stack([np.ones(len(x)), curve.basis(x)])
        both_bases = np.hstack([this_basis, finer(x)[:, : finer.unpenalised + 2 * size]])
        residuals = evidence.residuals()[rows]
        explained, rank = _explained_squares(residuals, this_basis * multiplier[rows, None])
        by_both, joint_rank = _explained_squares(residuals, both_bases * multiplier[rows, None])
        gain = by_both - explained
        df = joint_rank - rank
        # Residuals that hang together for other reasons pass any test, so the gain must be large.
        if df and gain > 3 * df and special.chdtrc(df, gain) < _PATTERN_P_VALUE:
            yield note(
                "basis-too-small",
                f"k looks too small in {self.text}: the residuals of {self.name} have a pattern "
                "that a larger basis follows.",
                f"Refit with k={larger_k}, and see whether the curve changes.",
                term=self.name,
                larger_k=larger_k,
            )

    def _locate(self, evaluator: Evaluator) -> Located:
        values = self.curve.columns(evaluator, self._level)[:, self.curve.basis.unpenalised :]
        series = np.zeros(evaluator.rows, dtype=np.int64)
        return Located(series, values[:, :, None], nodes=np.arange(self.nodes)[None])


def _explained_squares(response: np.ndarray, columns: np.ndarray) -> tuple[float, int]:
    """Return the sum of squares that least squares on some columns explains, and their rank."""
    directions, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    directions = directions[:, singular_values > 1e-7 * singular_values[0]]
    return np.sum((response @ directions) ** 2), directions.shape[1]

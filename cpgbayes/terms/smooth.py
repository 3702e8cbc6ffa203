"""Penalised smooths: ``s(x)``, ``s(x, y)`` and ``te(x, y)``, as in mgcv.

What the penalty leaves free, such as a straight line, joins the formula's coefficients.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from cpgbayes import limits
from cpgbayes.errors import Finding, InputError, listing, warn
from cpgbayes.formulas import Group, Matrices
from cpgbayes.formulas.coding import is_categorical
from cpgbayes.formulas.columns import rows_where
from cpgbayes.formulas.dates import refuse_dates
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.splines import Basis, learn_basis
from cpgbayes.formulas.syntax import Node
from cpgbayes.priors import Prior
from cpgbayes.terms.base import Arrays, Evidence, Lesson, Located, Term
from cpgbayes.terms.calls import Call
from cpgbayes.terms.covariance import EffectCovariance
from cpgbayes.terms.parameters import Hyperparameter, standard_deviation
from cpgbayes.terms.precision import Precision

# A curve whose root mean square is this many units is a large one.
_LARGE_CURVE = 2.0
_PATTERN_P_VALUE = 1e-3
_MOST_REVIEWED = 20_000


def margin_weights(values: Any, out: Any) -> None:
    """Weigh each margin's penalty; the floor lets a standard deviation be zero."""
    out[0], out[1] = 1 / (values[0] * values[0] + 1e-10), 1 / (values[1] * values[1] + 1e-10)


def smooths(nodes: Sequence[Node], lesson: Lesson) -> list[Term]:
    """Return a formula's smooths; one with ``by=`` a factor is a smooth for each level."""
    terms: list[Term] = []
    for node in nodes:
        curve = Curve(node, lesson)
        terms += [Smooth(curve, level, lesson) for level in curve.by_levels]
    return terms


def _warn_if_ordered(call: Node, by: Node, evaluator: Evaluator) -> None:
    """Warn that an ordered factor, which mgcv treats differently, is taken as an ordinary one."""
    factor = evaluator.factor(by, evaluator.value(by))
    if by.kind == "column" and getattr(factor.values.dtype, "ordered", False):
        warn(
            f"In {call.text}, {by.text} is an ordered factor. Here every level gets its own curve. "
            "mgcv would give the first level none, and the others a difference from a shared "
            f"curve, so its fit would differ. If a curve for each level is meant, write "
            f"by=factor({by.text})."
        )


class Curve:
    """The basis that a call describes, and what multiplies it."""

    def __init__(self, node: Node, lesson: Lesson) -> None:
        evaluator = lesson.evaluator
        call = self.call = Call(node, evaluator, ("by",), ("k", "bs", "knots"))
        self.node, self.by = node, call.named.get("by")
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
        if self.label in lesson.saved:
            self.basis = Basis.from_arrays(dict(lesson.saved[self.label]))
        else:
            try:
                self.basis = self.learn(x, evaluator.frequency, call.settings.get("k"))
            except ValueError as error:
                raise InputError(f"In {node.text}: {error}".rstrip(".") + ".") from None
        width = (self.basis.penalties.shape[1] + self.basis.unpenalised) * len(self.by_levels)
        limits.check_parameters(node.text, width)
        limits.check_entries(node.text, evaluator.rows, width)
        self._last: tuple[Any, ...] = (None,)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": (None,)}

    def learn(self, x: np.ndarray, frequency: np.ndarray, k: Any) -> Basis:
        """Return this call's kind of basis, of dimension `k`."""
        settings = {**self.call.settings, "k": k}
        return learn_basis(
            x, frequency, tensor=self.node.value == "te", centred=self.centred, **settings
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
        """Return the basis at some rows, times their ``by``."""
        x = self.covariates(evaluator)
        # Every level's smooth, and its unpenalised part, asks for the same rows in turn.
        last = self._last
        if not np.array_equal(last[0], x):
            last = self._last = x, self.basis(x)
        low, high = self.basis.bounds.T
        slack = 1e-9 * (high - low)
        if (outside := ((x < low - slack) | (x > high + slack)).any(axis=1)).any():
            ranges = listing(f"{a:.4g} to {b:.4g}" for a, b in self.basis.bounds if np.isfinite(a))
            warn(
                f"{self.label} is extrapolated in {rows_where(evaluator.table, outside)}, outside "
                f"the data's range of {ranges}. A smooth says little there."
            )
        return last[1] * self.multiplier(evaluator, level)[:, None]

    def multiplier(self, evaluator: Evaluator, level: int | None) -> np.ndarray:
        """Return each row's ``by``: a number, or 1 in the given level of a factor."""
        if self.by is None:
            return np.ones(evaluator.rows)
        if self.group is None:
            return evaluator.vector(self.by)
        codes = self.group.codes(evaluator)
        if (new := codes >= len(self.group.levels)).any():
            raise InputError(
                f"{self.label} has no curve for the {self.by.label} of "
                f"{rows_where(evaluator.table, new)}. It has {listing(self.group.levels)}."
            )
        return (codes == level) * 1.0


class Smooth(Term):
    """The penalised part of one curve or surface."""

    is_structural = True

    def __init__(self, curve: Curve, level: int | None, lesson: Lesson) -> None:
        self.curve, self._level, evaluator = curve, level, lesson.evaluator
        self.label, self.text = curve.label, curve.node.text
        if curve.group is not None and level is not None:
            self.label += f"[{curve.group.levels[level]}]"
        self.slope_variables, self.nodes = curve.node.columns, curve.basis.penalties.shape[1]
        self.covariance = EffectCovariance(scaled=len(curve.basis.penalties) == 1)
        if curve.basis.unpenalised:
            columns = (*curve.call.positional, *filter(None, [curve.by]))
            self.unpenalised = Node(f"{self.label}_linear", "learnt", None, columns)
        self.training, self._table = self._locate(evaluator), evaluator.table
        self._frequency, self._size = evaluator.frequency, 1.0
        if not curve.centred:
            squares = curve.multiplier(evaluator, level) ** 2
            self._size = float(np.sqrt(np.average(squares, weights=self._frequency)))
            if self._size == 0:
                raise InputError(f"In {self.text}, `by` is zero in every row.")

    @property
    def levels(self) -> Sequence[str]:
        """The numbers of the basis functions."""
        return [str(number) for number in range(self.nodes)]

    @property
    def whole_label(self) -> str:
        """The label that the curves of all levels of ``by`` share."""
        return self.curve.label

    @property
    def size_in_words(self) -> str:
        """The most degrees of freedom that it can have."""
        return f"up to {self.nodes + self.curve.basis.unpenalised:,} degrees of freedom"

    def hyperparameters(self, unit: float) -> list[Hyperparameter]:
        """Return the size of the curve or, for a tensor product, of each margin's part."""
        unit, penalties, names = unit / self._size, self.curve.basis.penalties, [""]
        if len(penalties) > 1:
            names = [f"[{node.label}]" for node in self.curve.call.positional]
            parts = tuple(sparse.diags_array(row / unit**2, format="csr") for row in penalties)
            ranks = sparse.diags_array(np.arange(1.0, self.nodes + 1), format="csr")
            self.within = Precision(parts, margin_weights, (0, 1), unit, generator=ranks)
        prior = Prior("HalfStudentT", nu=4, sigma=_LARGE_CURVE * unit)
        return [
            standard_deviation(f"{self.name}_sigma{x}", _LARGE_CURVE * unit, unit, prior)
            for x in names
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
            return f"{self.name} is as simple as it can be along {name.rpartition('[')[2][:-1]}."
        shapes = {0: "flat", 1: "a straight line" if len(self.curve.call.positional) == 1 else ""}
        shape = shapes.get(self.curve.basis.unpenalised - (not self.curve.centred)) or "a plane"
        return f"{self.name} is {shape}."

    def review(self, evidence: Evidence) -> Iterator[Finding]:
        """Test whether a basis of twice the size finds a pattern that this one cannot follow."""
        curve, evaluator = self.curve, self.curve.call.evaluator(self._table)
        multiplier = curve.multiplier(evaluator, self._level)
        rows = np.flatnonzero(multiplier)
        rows = rows[:: -(-len(rows) // _MOST_REVIEWED)]
        x, size = curve.covariates(evaluator)[rows], self.nodes + curve.basis.unpenalised + 1
        distinct = min(len(np.unique(part, axis=0)) for part in (x.T if self.within else [x]))
        wanted = round(1.5 * size**0.5) if self.within else 2 * size
        try:
            finer = curve.learn(x, self._frequency[rows], min(wanted, distinct))
        except ValueError:  # the data, or the user's knots, allow no finer basis
            return
        own = np.column_stack([np.ones(len(x)), curve.basis(x)])
        scores, sums = evidence.residuals()[rows], []
        for basis in (own, np.hstack([own, finer(x)[:, : finer.unpenalised + 2 * size]])):
            left, sizes, _ = np.linalg.svd(basis * multiplier[rows, None], full_matrices=False)
            left = left[:, sizes > 1e-7 * sizes[0]]
            sums.append((np.sum((scores @ left) ** 2), left.shape[1]))
        gain, freedom = np.subtract(sums[1], sums[0])
        # Residuals that hang together for other reasons pass any test, so the gain must be large.
        if freedom and gain > 3 * freedom and special.chdtrc(freedom, gain) < _PATTERN_P_VALUE:
            yield Finding(
                "note",
                "basis",
                f"k looks too small in {self.text}: the residuals of {self.name} have a pattern "
                "that a larger basis follows.",
                f"Refit with k={min(wanted, distinct)}, and see whether the curve changes.",
            )

    def _locate(self, evaluator: Evaluator) -> Located:
        values = self.curve.columns(evaluator, self._level)[:, self.curve.basis.unpenalised :]
        series = np.zeros(evaluator.rows, dtype=np.int64)
        return Located(series, values[:, :, None], nodes=np.arange(self.nodes)[None])

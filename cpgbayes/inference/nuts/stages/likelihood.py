"""The last two stages: from a state to the predictors, and from those to the likelihood.

The design is held as a few look-up tables. Year, stratum and stratum-by-year together take a few
hundred distinct values over thousands of rows. Each such *bundle* of terms is evaluated once for
each of its *patterns*, and then costs one look-up a row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes import native
from cpgbayes.inference.nuts.tape import Span, Tape, at
from cpgbayes.jit import kernel

_kernel = kernel(no_cpython_wrapper=True)
# The work of evaluating a pattern, beyond 1 for each of its entries; a look-up is also 1.
_WORK_PER_PATTERN = 1.5


class _Bundle(NamedTuple):
    """Some columns of a design, the number of each row's pattern, and a row's usual entries."""

    columns: np.ndarray
    codes: np.ndarray
    width: float

    @property
    def patterns(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def work(self) -> float:
        return self.patterns * (self.width + _WORK_PER_PATTERN) + len(self.codes)

    def joined(self, other: "_Bundle") -> "_Bundle":
        codes = pd.factorize(self.codes * other.patterns + other.codes)[0]
        return _Bundle(np.r_[self.columns, other.columns], codes, self.width + other.width)


def _bundles(design: sparse.csr_array, terms: Sequence[np.ndarray]) -> list[_Bundle]:
    """Merge the terms, each given by its columns, for as long as that saves work."""
    rng = np.random.default_rng(0)
    singles = []
    for columns in terms:
        # Rows that have the same product with random numbers are the same row.
        probe = np.zeros(design.shape[1], dtype=complex)
        probe[columns] = rng.random(len(columns)) + 1j * rng.random(len(columns))
        width = np.isin(design.indices, columns).sum() / design.shape[0]
        singles.append(_Bundle(columns, pd.factorize(design @ probe)[0], width))

    bundles: list[_Bundle] = []
    for single in sorted(singles, key=lambda single: -single.patterns):
        merged = [bundle.joined(single) for bundle in bundles]
        savings = [
            old.work + single.work - new.work for old, new in zip(bundles, merged, strict=True)
        ]
        if max(savings, default=0) > 0:
            best = int(np.argmax(savings))
            bundles[best] = merged[best]
        else:
            bundles.append(single)
    return bundles


class _Lookup(NamedTuple):
    """The patterns of all bundles as compressed rows, and their `codes`, (bundles, rows)."""

    pattern_starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    codes: np.ndarray
    state: Span
    predictor: Span


@_kernel
def _look_up(stage: _Lookup, tape: np.ndarray, _: np.ndarray) -> float:
    state = at(tape, stage.state)
    predictor = at(tape, stage.predictor)
    table = np.empty(len(stage.pattern_starts) - 1)
    for pattern in range(len(table)):
        total = 0.0
        for k in range(stage.pattern_starts[pattern], stage.pattern_starts[pattern + 1]):
            total += stage.values[k] * state[stage.columns[k]]
        table[pattern] = total
    for bundle in range(len(stage.codes)):
        codes = stage.codes[bundle]
        for i in range(len(codes)):
            predictor[i] += table[codes[i]]
    return 0.0


@_kernel
def _look_up_adjoint(stage: _Lookup, tape: np.ndarray, by: np.ndarray) -> float:
    by_state = at(by, stage.state)
    by_predictor = at(by, stage.predictor)
    by_table = np.zeros(len(stage.pattern_starts) - 1)
    for bundle in range(len(stage.codes)):
        codes = stage.codes[bundle]
        # Neighbouring rows tend to share a pattern. Walking four stretches at once keeps each
        # addition from waiting for the one before.
        quarter = len(codes) // 4
        for i in range(quarter):
            for j in (i, i + quarter, i + 2 * quarter, i + 3 * quarter):
                by_table[codes[np.uint64(j)]] += by_predictor[np.uint64(j)]
        for i in range(4 * quarter, len(codes)):
            by_table[codes[i]] += by_predictor[i]
    for pattern in range(len(by_table)):
        weight = by_table[pattern]
        for k in range(stage.pattern_starts[pattern], stage.pattern_starts[pattern + 1]):
            by_state[stage.columns[k]] += stage.values[k] * weight
    return 0.0


def add_predictor(
    tape: Tape, design: sparse.csr_array, terms: Sequence[np.ndarray], state: Span, predictor: Span
) -> None:
    """Add ``design @ state`` to the predictor; `terms` holds the columns of each of its terms."""
    bundles = _bundles(design, [columns for columns in terms if len(columns)])
    if not bundles:
        return
    tables: list[sparse.csr_array] = []
    codes = []
    for bundle in bundles:
        row_of_pattern = np.zeros(bundle.patterns, dtype=int)
        row_of_pattern[bundle.codes] = np.arange(len(bundle.codes))
        is_in_bundle = np.isin(np.arange(state.size), bundle.columns)
        codes.append(bundle.codes + sum(table.shape[0] for table in tables))
        tables.append(design[row_of_pattern] @ sparse.diags_array(is_in_bundle * 1.0))
    patterns = sparse.vstack(tables, format="csr")
    patterns.eliminate_zeros()
    stage = _Lookup(
        patterns.indptr.astype(np.uint32),
        patterns.indices.astype(np.uint32),
        patterns.data.astype(float),
        np.array(codes, dtype=np.uint32),
        state,
        predictor,
    )
    tape.record(_look_up, _look_up_adjoint, stage)


class _Likelihood(NamedTuple):
    routine: native.Routine
    inputs: Span
    gradient: Span


@_kernel
def _likelihood(stage: _Likelihood, tape: np.ndarray, _: np.ndarray) -> float:
    return native.call(stage.routine, at(tape, stage.inputs), at(tape, stage.gradient))


@_kernel
def _likelihood_adjoint(stage: _Likelihood, tape: np.ndarray, by: np.ndarray) -> float:
    gradient = at(tape, stage.gradient)
    by_inputs = at(by, stage.inputs)
    for i in range(len(gradient)):
        by_inputs[i] += gradient[i]
    return 0.0


def count_likelihood(tape: Tape, routine: native.Routine, inputs: Span) -> None:
    """Add the value of a `Likelihood.routine` at these inputs to the log-density."""
    stage = _Likelihood(routine, inputs, tape.scratch(inputs.size))
    tape.record(_likelihood, _likelihood_adjoint, stage)

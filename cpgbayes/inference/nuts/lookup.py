"""A design as a few look-up tables, for the sampler's many products with it.

Year, stratum and stratum-by-year together take a few hundred distinct values over thousands of
rows. Each such bundle of terms is evaluated once per pattern, and then costs one look-up a row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.description import Structure
from cpgbayes.jit import kernel


class Lookup(NamedTuple):
    """Gives the likelihood's inputs: each predictor's rows, or its scalar, one after another.

    They start as `offsets`. Bundle b adds ``(matrix @ state)[codes[b]]`` from ``starts[b]`` on;
    the matrix, a row per pattern, is held as the three arrays of compressed sparse rows. Each
    row of `scalars` holds an input's place, and that of its parameter in a state.
    """

    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    codes: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    scalars: np.ndarray

    @classmethod
    def of(cls, structure: Structure, lengths: list[int]) -> "Lookup":
        """Lay out the predictors, whose `lengths` are the number of rows or, for a scalar, 1."""
        tables, codes, owners, count = [sparse.csr_array((0, structure.size))], [], [], 0
        starts, scalars = np.cumsum([0, *lengths]), []
        for slot, predictor in enumerate(structure.predictors):
            if predictor.design is None and lengths[slot] == 1:
                scalars.append((starts[slot], predictor.columns.start))
                continue
            matrix = structure.training.matrices[slot]
            for columns, code in _bundles(matrix, list(_term_columns(structure, slot))):
                first = np.zeros(code.max() + 1, dtype=int)
                first[code] = np.arange(len(code))
                mask = sparse.diags_array(np.isin(np.arange(structure.size), columns) * 1.0)
                tables.append(matrix[first] @ mask)
                codes.append(code + count)
                owners.append(starts[slot])
                count += len(first)
        table = sparse.vstack(tables, format="csr")
        table.eliminate_zeros()
        return cls(
            table.indptr.astype(np.uint32),
            table.indices.astype(np.uint32),
            table.data.astype(float),
            np.array(codes, dtype=np.uint32).reshape(len(codes), len(structure.y)),
            np.array(owners, dtype=np.int64),
            np.concatenate(
                [x[:n] for x, n in zip(structure.training.offsets, lengths, strict=True)]
            ),
            np.array(scalars, dtype=np.int64).reshape(-1, 2),
        )


def _term_columns(structure: Structure, slot: int) -> Iterator[np.ndarray]:
    predictor = structure.predictors[slot]
    rest = np.arange(predictor.columns.start, predictor.columns.stop)
    for term in predictor.design.terms.values() if predictor.design else ():
        yield term.columns + predictor.columns.start
        rest = np.setdiff1d(rest, term.columns + predictor.columns.start)
    yield rest
    for random in structure.terms:
        if random.slot == slot:
            yield np.arange(random.effects.start, random.effects.stop)


def _bundles(
    matrix: sparse.csr_array, terms: list[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Merge terms for as long as that saves work; return each bundle's columns and row codes."""
    rows, rng = matrix.shape[0], np.random.default_rng(0)
    singles = []
    for columns in (columns for columns in terms if len(columns)):
        # Rows with the same product with random numbers are the same row.
        probe = np.zeros(matrix.shape[1], dtype=complex)
        probe[columns] = rng.random(len(columns)) + 1j * rng.random(len(columns))
        width = np.isin(matrix.indices, columns).sum() / rows
        singles.append((columns, pd.factorize(matrix @ probe)[0], width))

    def work(code: np.ndarray, width: float) -> float:
        return (code.max() + 1) * (width + 1.5)

    bundles: list[tuple[np.ndarray, np.ndarray, float]] = []
    for columns, code, width in sorted(singles, key=lambda single: -single[1].max()):
        best, saving = None, -rows - work(code, width)
        for place, (others, other_code, other_width) in enumerate(bundles):
            joint = pd.factorize(other_code * (code.max() + 1) + code)[0]
            change = work(other_code, other_width) - work(joint, width + other_width)
            if change > saving:
                best, saving = (place, (np.r_[others, columns], joint, width + other_width)), change
        if best is None:
            bundles.append((columns, code, width))
        else:
            bundles[best[0]] = best[1]
    return [(columns, code) for columns, code, _ in bundles]


@kernel(no_cpython_wrapper=True, inline="always")
def look_up(state: np.ndarray, lookup: Lookup) -> np.ndarray:
    """Return the likelihood's inputs."""
    pointers, columns, values, codes, starts, offsets, scalars = lookup
    table = np.empty(len(pointers) - 1)
    for pattern in range(len(table)):
        total = 0.0
        for k in range(pointers[pattern], pointers[pattern + 1]):
            total += values[k] * state[columns[k]]
        table[pattern] = total
    inputs = offsets.copy()
    for k in range(len(scalars)):
        inputs[scalars[k, 0]] += state[scalars[k, 1]]
    for bundle in range(len(starts)):
        predictor, code = inputs[starts[bundle] :], codes[bundle]
        for i in range(len(code)):
            predictor[i] += table[code[i]]
    return inputs


@kernel(no_cpython_wrapper=True, inline="always")
def carry_back(slopes: np.ndarray, gradient: np.ndarray, lookup: Lookup) -> None:
    """Add to `gradient`, which is in the state, the `slopes` in the likelihood's inputs."""
    pointers, columns, values, codes, starts, _, scalars = lookup
    for k in range(len(scalars)):
        gradient[scalars[k, 1]] += slopes[scalars[k, 0]]
    table = np.zeros(len(pointers) - 1)
    for bundle in range(len(starts)):
        slope, code = slopes[starts[bundle] :], codes[bundle]
        # Neighbouring rows tend to share a pattern; walking four stretches at once keeps each
        # addition from waiting on the one before.
        quarter = len(code) // 4
        for i in range(quarter):
            for j in (i, i + quarter, i + 2 * quarter, i + 3 * quarter):
                table[code[np.uint64(j)]] += slope[np.uint64(j)]
        for i in range(4 * quarter, len(code)):
            table[code[i]] += slope[i]
    for pattern in range(len(table)):
        for k in range(pointers[pattern], pointers[pattern + 1]):
            gradient[columns[k]] += values[k] * table[pattern]

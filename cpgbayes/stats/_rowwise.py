"""One compiled loop over rows, shared by every log-density that has a closed form."""

import inspect
import sys
import threading
import types
import zlib
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from cpgbayes.jit import kernel

_VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
_INDEX = numba.types.Array(numba.intp, 1, "C", readonly=True)
_SIGNATURE = (*[_VECTOR] * 6, _INDEX, numba.float64[:, ::1], numba.float64[::1])
_ONE = np.ones(1)
_NO_LEVELS = (np.empty(0), np.empty(0, np.intp))
_COMPILING = threading.Lock()

# `RowDensity` gives each copy of `_loop` its own values of these.
_row: Any = None
_terms: Any = None
_SLOTS = 1


def _loop(
    y: np.ndarray,
    frequency: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    last: np.ndarray,
    levels: np.ndarray,
    level_of_row: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    tabulated = levels.size > 0 and last.size == 1
    table = [_terms(levels[j], last[0]) for j in range(levels.size if tabulated else 0)]
    for i in range(y.size):
        # An array of one element stands for a scalar.
        inputs = (
            first[min(i, first.size - 1)],
            second[min(i, second.size - 1)],
            last[min(i, last.size - 1)],
        )
        terms = table[level_of_row[i]] if tabulated else _terms(y[i], inputs[2])
        parts = _row(y[i], inputs, terms)
        weight = frequency[min(i, frequency.size - 1)]
        if out.shape[0] == 1:
            out[0, i] = weight * parts[0]
        elif out.shape[0] == 1 + _SLOTS:
            for k in range(1 + _SLOTS):
                out[k, i] = weight * parts[k]
                sums[k] += weight * parts[k]
        else:
            for k in range(1 + _SLOTS + _SLOTS * _SLOTS):
                out[k, i] = weight * parts[k]


class RowDensity:
    """A log-density of up to three inputs, defined by two scalar kernels.

    Attributes
    ----------
    terms : kernel
        ``terms(y, last_input)`` returns a tuple of whatever the other inputs do not affect. When
        the last input is a scalar, it is called once per level of `y` and not once per row.
    row : kernel
        ``row(y, inputs, terms)`` returns one flat tuple: the value, the gradient and the rows of
        the Hessian. `inputs` is a tuple of three, filled up by repeating the last input.
    slots : int
        The number of inputs.
    """

    def __init__(self, row: Any, terms: Any, slots: int) -> None:
        self.row, self.terms, self.slots = row, terms, slots
        self._loop: Any = None

    def _compile(self) -> Any:
        # Numba cannot cache a function that takes kernels as arguments or closes over them, so
        # the kernels become the globals of a copy of the loop, cached under a name that follows
        # their source.
        scope = {**globals(), "_row": self.row, "_terms": self.terms, "_SLOTS": self.slots}
        copy = types.FunctionType(_loop.__code__, scope)
        source = inspect.getsource(sys.modules[self.row.__module__])
        copy.__qualname__ = f"{self.row.__name__}_{zlib.crc32(source.encode()):x}"
        with _COMPILING:
            if self._loop is None:
                loop = kernel(copy)
                loop.compile(_SIGNATURE)
                loop.disable_compile()
                self._loop = loop
        return self._loop

    def run(
        self,
        y: np.ndarray,
        inputs: Sequence[Any],
        order: int,
        frequency: np.ndarray | None = None,
        levels: tuple[np.ndarray, np.ndarray] = _NO_LEVELS,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and derivatives up to `order` by row and, for order 1, their sums.

        Arrays are contiguous floats of the length of `y`; an input may also be a scalar. `levels`
        holds values of y at which to call `terms`, and each row's position among them.
        """
        arrays = [
            x if isinstance(x, np.ndarray) and x.ndim else np.array([float(x)]) for x in inputs
        ]
        slots = self.slots
        out = np.empty((1 + (order > 0) * slots + (order > 1) * slots * slots, y.size))
        sums = np.zeros(1 + slots)
        weights = _ONE if frequency is None else frequency
        loop = self._loop or self._compile()
        loop(y, weights, arrays[0], arrays[min(1, slots - 1)], arrays[-1], *levels, out, sums)
        return out, sums

    def broadcast(self, y: Any, inputs: Sequence[Any], order: int = 0) -> np.ndarray:
        """Return the value and derivatives up to `order`, along a new first axis."""
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, inputs))
        flat = [x if np.ndim(x) == 0 else flatten(x, shape) for x in inputs]
        out, _ = self.run(flatten(y, shape), flat, order)
        return out.reshape(len(out), *shape)


def flatten(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast to `shape`, and return a fresh vector of floats."""
    return np.array(np.broadcast_to(values, shape), dtype=float, order="C").ravel()


def map_pairs(loop: Any, *arrays: Any) -> np.ndarray:
    """Broadcast the arrays, and have ``loop(given, out)`` find two numbers for each element."""
    given = np.array(np.broadcast_arrays(*arrays), dtype=float, order="C")
    out = np.empty((2, given[0].size))
    loop(given.reshape(len(given), out.shape[1]), out)
    return out.reshape(2, *given.shape[1:])

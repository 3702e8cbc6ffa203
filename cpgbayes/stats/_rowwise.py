"""One compiled loop over rows, shared by every log-density that has a closed form."""

import threading
import types
import zlib
from collections.abc import Callable, Sequence

import numba
import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.jit import Kernel, kernel, source_stamp
from cpgbayes.native import Link, Routine
from cpgbayes.stats._gather import gather_gradient

type Numbers = float | np.ndarray

_VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
_INDEX = numba.types.Array(numba.intp, 1, "C", readonly=True)
_SIGNATURE = (*[_VECTOR] * 7, _INDEX, numba.float64[:, ::1], numba.float64[::1])
_ONE = np.ones(1)
_NO_LEVELS = (np.empty(0), np.empty(0, np.intp))
_MOST_INPUTS = 4
_COMPILING = threading.Lock()

# `RowDensity` gives each copy of `_loop` its own values of these.
_row: Kernel = None
_terms: Kernel = None
_SLOTS = _SHAPES = 1


def _loop(
    y: np.ndarray,
    frequency: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    fourth: np.ndarray,
    levels: np.ndarray,
    level_of_row: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `out`, whose number of rows says how many derivatives are wanted."""
    if y.size == 0:
        return
    tabulated = levels.size > 0 and third.size == 1 and fourth.size == 1
    shape = (third[0], fourth[0]) if _SHAPES == 2 else fourth[0]
    table = [_terms(levels[j], shape) for j in range(levels.size if tabulated else 0)]
    for i in range(y.size):
        # An array of one element stands for a scalar.
        inputs = (
            first[min(i, first.size - 1)],
            second[min(i, second.size - 1)],
            third[min(i, third.size - 1)],
            fourth[min(i, fourth.size - 1)],
        )
        shape = inputs[2:] if _SHAPES == 2 else inputs[3]
        terms = table[level_of_row[i]] if tabulated else _terms(y[i], shape)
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


@kernel(no_cpython_wrapper=True)
def _total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Return the total log-density and fill its gradient, as a `Routine`."""
    y, frequency, levels, level_of_row, starts, padded, loop = data
    slots = len(starts) - 1
    rows = np.empty((1 + slots, len(y)))
    loop(
        y,
        frequency,
        inputs[starts[padded[0]] : starts[padded[0] + 1]],
        inputs[starts[padded[1]] : starts[padded[1] + 1]],
        inputs[starts[padded[2]] : starts[padded[2] + 1]],
        inputs[starts[padded[3]] : starts[padded[3] + 1]],
        levels,
        level_of_row,
        rows,
        np.zeros(1 + slots),
    )
    return gather_gradient(rows, starts, gradient)


class RowDensity:
    """A log-density of up to four inputs, defined by two scalar kernels.

    Attributes
    ----------
    terms : kernel
        ``terms(y, shape)`` returns a tuple of whatever the other inputs do not affect; `shape` is
        the last input or, if `shapes` is 2, the pair of the last two. When that is scalar, it is
        called once per level of `y` and not once per row.
    row : kernel
        ``row(y, inputs, terms)`` returns one flat tuple: the value, the gradient and the rows of
        the Hessian. `inputs` is a tuple of four, filled up by repeating the first of `shape`.
    slots : int
        The number of inputs that have derivatives. Any later one is data.
    shapes : int
        How many inputs `terms` takes.
    """

    def __init__(self, row: Kernel, terms: Kernel, slots: int, shapes: int = 1) -> None:
        self.row = row
        self.terms = terms
        self.slots = slots
        self.shapes = shapes
        self._loop: Kernel | None = None

    def _compile(self) -> Kernel:
        # Numba cannot cache a function that takes kernels as arguments or closes over them, so
        # the kernels become the globals of a copy of the loop, cached under a name that follows
        # their source.
        scope = {**globals(), "_row": self.row, "_terms": self.terms}
        scope |= {"_SLOTS": self.slots, "_SHAPES": self.shapes}
        copy = types.FunctionType(_loop.__code__, scope)
        stamp = "".join(source_stamp(x.__module__) for x in (self.row, self.terms))
        copy.__qualname__ = f"{self.row.__name__}_{zlib.crc32(stamp.encode()):x}"
        with _COMPILING:
            if self._loop is None:
                loop = kernel(copy)
                loop.compile(_SIGNATURE)
                loop.disable_compile()
                self._loop = loop
        return self._loop

    def padded[T](self, inputs: Sequence[T]) -> list[T]:
        """Return the four inputs that the loop takes."""
        repeats = [inputs[-self.shapes]] * (_MOST_INPUTS - len(inputs))
        return [*inputs[: -self.shapes], *repeats, *inputs[-self.shapes :]]

    def run(
        self,
        y: np.ndarray,
        inputs: Sequence[Numbers],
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
        n_outputs = 1 + (order > 0) * slots + (order > 1) * slots * slots
        out = np.empty((n_outputs, y.size))
        sums = np.zeros(1 + slots)
        weights = _ONE if frequency is None else frequency
        loop = self._loop or self._compile()
        loop(y, weights, *self.padded(arrays), *levels, out, sums)
        return out, sums

    def routine(
        self,
        y: np.ndarray,
        lengths: Sequence[int],
        frequency: np.ndarray | None,
        levels: tuple[np.ndarray, np.ndarray],
    ) -> Routine:
        """Return the total and its gradient, for inputs of these `lengths` laid in a row."""
        loop = Link(self._loop or self._compile(), *_SIGNATURE)
        starts = np.cumsum([0, *lengths])
        padded = np.array(self.padded(range(self.slots)))
        weights = _ONE if frequency is None else frequency
        data = (y, weights, *levels, starts, padded, loop)
        return Routine(_total, data, sum(lengths), sum(lengths))

    def broadcast(self, y: ArrayLike, inputs: Sequence[Numbers], order: int = 0) -> np.ndarray:
        """Return the value and derivatives up to `order`, along a new first axis."""
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, inputs))
        flat = [x if np.ndim(x) == 0 else flatten(x, shape) for x in inputs]
        out, _ = self.run(flatten(y, shape), flat, order)
        return out.reshape(len(out), *shape)


def flatten(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast to `shape`, and return a fresh vector of floats."""
    return np.array(np.broadcast_to(values, shape), dtype=float, order="C").ravel()


def map_pairs(loop: Callable[[np.ndarray, np.ndarray], None], *arrays: ArrayLike) -> np.ndarray:
    """Broadcast the arrays, and have ``loop(given, out)`` find two numbers for each element.

    `given` has shape (n_arrays, n_elements) and `out` (2, n_elements). The result is `out`, in
    shape (2, *broadcast_shape).
    """
    given = np.array(np.broadcast_arrays(*arrays), dtype=float, order="C")
    out = np.empty((2, given[0].size))
    loop(given.reshape(len(given), out.shape[1]), out)
    return out.reshape(2, *given.shape[1:])

"""A log-density as a list of stages, and its gradient by running them backwards.

Every intermediate result has a `Span` of one vector, the *tape*. A stage is two kernels with the
arguments ``(stage, tape, by)``, where `stage` holds its spans and matrices:

- the *forward* kernel reads some spans, **adds** to others, and returns its term of the
  log-density, such as a prior or a log Jacobian;
- the *adjoint* kernel applies the chain rule. `by` is laid out as the tape is, and holds the
  derivative of the later stages' terms by each entry. The kernel adds to the entries that the
  stage read.

This is reverse-mode differentiation (Griewank & Walther 2008), written by hand. A stage may add to
a span that an earlier one has read only if that one is linear, for no other adjoint would find the
values that it needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpgbayes import native
from cpgbayes.jit import kernel

# For a kernel that only other kernels call. Sums may be reordered, so that they are vectorised.
stage_kernel = kernel(no_cpython_wrapper=True, fastmath={"contract", "reassoc"})


class Span(NamedTuple):
    """A stretch of the tape."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        """Its length."""
        return self.stop - self.start

    @property
    def indices(self) -> np.ndarray:
        """Its positions on the tape."""
        return np.arange(self.start, self.stop)

    def part(self, start: int, stop: int) -> "Span":
        """Return some of it, counted from its own start."""
        return Span(self.start + int(start), self.start + int(stop))


@kernel(no_cpython_wrapper=True, inline="always")
def at(vector: np.ndarray, span: Span) -> np.ndarray:
    """Return a view of one span of the tape, or of its derivatives."""
    return vector[span.start : span.stop]


class Stage(NamedTuple):
    """Two kernels, and the first argument of both."""

    forward: Callable[..., float]
    adjoint: Callable[..., float]
    data: tuple


class Tape:
    """Lays out spans, and records stages in the order in which they run.

    Attributes
    ----------
    stages : list of Stage
    scratch_spans : list of Span
        Where a forward kernel leaves work for its own adjoint. No other stage reads them.
    """

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.scratch_spans: list[Span] = []
        self._pieces: list[np.ndarray] = []
        self._length = 0

    def constant(self, values: np.ndarray) -> Span:
        """Return a new span that starts with these values."""
        self._pieces.append(np.array(values, dtype=float).ravel())
        start = self._length
        self._length += self._pieces[-1].size
        return Span(start, self._length)

    def zeros(self, size: int) -> Span:
        """Return a new span that starts with zeros."""
        return self.constant(np.zeros(size))

    def scratch(self, size: int) -> Span:
        """Return a new span for one stage's own use."""
        self.scratch_spans.append(self.zeros(size))
        return self.scratch_spans[-1]

    def record(
        self, forward: Callable[..., float], adjoint: Callable[..., float], data: tuple
    ) -> None:
        """Add a stage after those recorded so far."""
        self.stages.append(Stage(forward, adjoint, data))

    def initial(self) -> np.ndarray:
        """Return the tape as it is before the first stage."""
        return np.concatenate(self._pieces)


class _Layout(NamedTuple):
    """The first tape, and for each stage the two addresses that `native.call` takes."""

    initial: np.ndarray
    forward: np.ndarray
    adjoint: np.ndarray
    inputs: Span
    outputs: Span


class Program:
    """The stages recorded so far, compiled as a function from one span to another.

    Each method returns a `native.Routine`, whose value is the sum of the stages' terms.
    """

    def __init__(self, tape: Tape, inputs: Span, outputs: Span) -> None:
        initial = tape.initial()
        length = len(initial)
        forward = [native.Routine(x.forward, x.data, length, length) for x in tape.stages]
        adjoint = [native.Routine(x.adjoint, x.data, length, length) for x in tape.stages]
        self._routines = forward + adjoint
        self._layout = _Layout(initial, _addresses(forward), _addresses(adjoint), inputs, outputs)
        self._inputs = inputs.size
        self._outputs = outputs.size

    def evaluation(self) -> native.Routine:
        """Return a routine that takes the inputs, and fills the outputs."""
        return self._routine(_evaluate, self._inputs, self._outputs)

    def gradient(self) -> native.Routine:
        """Return a routine that takes the inputs, and fills the gradient of its value."""
        return self._routine(_differentiate, self._inputs, self._inputs)

    def pullback(self) -> native.Routine:
        """Return a routine that fills the gradient of a weighted sum of outputs and value.

        It takes the inputs, then a weight for each output, and last the weight of the value.
        """
        return self._routine(_pull_back, self._inputs + self._outputs + 1, self._inputs)

    def _routine(self, run: Callable[..., float], takes: int, fills: int) -> native.Routine:
        return native.Routine(run, self._layout, takes, fills, calls=self._routines)


def on_rows(routine: native.Routine, rows: np.ndarray) -> np.ndarray:
    """Return what a routine fills for each row of a matrix."""
    if rows.shape[1:] != (routine.inputs,):
        raise ValueError(f"expected rows of {routine.inputs} values, not {rows.shape[1:]}")
    out = np.empty((len(rows), routine.outputs))
    _call_on_rows((routine.entry, routine.data), np.array(rows, dtype=float, order="C"), out)
    for error in routine.errors:
        raise error
    return out


@kernel
def _call_on_rows(routine: tuple[int, int], rows: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rows)):
        native.call(routine, rows[k], out[k])


def _addresses(routines: list[native.Routine]) -> np.ndarray:
    return np.array([(x.entry, x.data) for x in routines], dtype=np.int64).reshape(-1, 2)


@kernel(no_cpython_wrapper=True)
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Fill `target` from the start of `source`. Numba takes seconds to compile ``target[:] =``."""
    for i in range(len(target)):
        target[i] = source[i]


@kernel(no_cpython_wrapper=True)
def _run_forward(layout: _Layout, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the sum of the stages' terms, and the finished tape."""
    tape = np.empty(len(layout.initial))
    copy(layout.initial, tape)
    copy(x, at(tape, layout.inputs))
    total = 0.0
    for k in range(len(layout.forward)):
        total += native.call((layout.forward[k, 0], layout.forward[k, 1]), tape, tape)
    return total, tape


@kernel(no_cpython_wrapper=True)
def _run_backward(layout: _Layout, tape: np.ndarray, by_outputs: np.ndarray) -> np.ndarray:
    """Return the derivatives by the inputs; `by_outputs` may be empty, for zeros."""
    by = np.zeros(len(tape))
    copy(by_outputs, at(by, layout.outputs)[: len(by_outputs)])
    for k in range(len(layout.adjoint) - 1, -1, -1):
        native.call((layout.adjoint[k, 0], layout.adjoint[k, 1]), tape, by)
    return at(by, layout.inputs)


@kernel(no_cpython_wrapper=True)
def _evaluate(layout: _Layout, x: np.ndarray, out: np.ndarray) -> float:
    total, tape = _run_forward(layout, x)
    copy(at(tape, layout.outputs), out)
    return total


@stage_kernel
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel(no_cpython_wrapper=True)
def _differentiate(layout: _Layout, x: np.ndarray, out: np.ndarray) -> float:
    total, tape = _run_forward(layout, x)
    copy(_run_backward(layout, tape, x[:0]), out)
    # A point without a gradient is as impossible as one without a density.
    return total if math.isfinite(_sum(out)) else -np.inf


@kernel(no_cpython_wrapper=True)
def _pull_back(layout: _Layout, x: np.ndarray, out: np.ndarray) -> float:
    total, tape = _run_forward(layout, x)
    # Every backward run includes the value with a weight of 1, so a second run corrects that.
    of_both = _run_backward(layout, tape, x[len(out) : -1])
    of_value = _run_backward(layout, tape, x[:0])
    for i in range(len(out)):
        out[i] = of_both[i] + (x[-1] - 1) * of_value[i]
    return total

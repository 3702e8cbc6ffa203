"""The likelihood of several kinds of record: each kind's own, on its rows and its slots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpgbayes import native
from cpgbayes.families.base import Derivatives, Family, Input, Inputs, Likelihood
from cpgbayes.jit import kernel

# For differences in the first input, which is a logarithm.
_STEP = 1e-4


class KindLikelihood(NamedTuple):
    """The `likelihood` of one kind, whose `rows` and `slots` are positions among those of all."""

    likelihood: Likelihood
    rows: np.ndarray
    slots: np.ndarray

    def inputs(self, of_all: Inputs) -> list[Input]:
        """Pick out its inputs; a scalar stays one."""
        chosen = [of_all[slot] for slot in self.slots]
        return [np.take(x, self.rows, axis=-1) if np.ndim(x) else x for x in chosen]


class KindsLikelihood(Likelihood):
    """Leaves each kind to its own family's likelihood, so that every fast path is kept."""

    def __init__(
        self,
        family: Family,
        y: np.ndarray,
        frequency: np.ndarray | None,
        kinds: Sequence[KindLikelihood],
    ) -> None:
        super().__init__(family, y, frequency)
        self._kinds = kinds

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density and derivatives; zero in the slots of other kinds."""
        count = len(inputs)
        stacked = np.zeros((1 + count + count**2, len(self.y)))
        of_all = Derivatives.from_stacked(stacked, count)
        for kind in self._kinds:
            of_kind = kind.likelihood.derivatives(kind.inputs(inputs))
            of_all.value[kind.rows] = of_kind.value
            # Indexing along one axis at a time is several times quicker.
            for i, slot in enumerate(kind.slots):
                of_all.gradient[slot][kind.rows] = of_kind.gradient[i]
                for j, other in enumerate(kind.slots):
                    of_all.hessian[slot, other][kind.rows] = of_kind.hessian[i, j]
        return of_all

    def third_derivatives(self, inputs: Inputs, rows: Derivatives) -> np.ndarray:
        """Return each kind's closed form, or else differences over its rows alone."""
        third = np.zeros_like(rows.gradient)
        for kind in self._kinds:
            kind_inputs = kind.inputs(inputs)
            value, gradient, hessian = (part.take(kind.rows, axis=-1) for part in rows)
            hessian = hessian[np.ix_(kind.slots, kind.slots)]
            kind_rows = Derivatives(value, gradient[kind.slots], hessian)
            of_kind = kind.likelihood.third_derivatives(kind_inputs, kind_rows)
            if of_kind is None:
                first, *others = kind_inputs
                above = kind.likelihood.derivatives([first + _STEP, *others])
                below = kind.likelihood.derivatives([first - _STEP, *others])
                of_kind = (above.hessian[0] - below.hessian[0]) / (2 * _STEP)
            for i, slot in enumerate(kind.slots):
                third[slot][kind.rows] = of_kind[i]
        return third

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Evaluate all the nodes in one call for each kind."""
        out = np.zeros((1 + order * len(inputs), count, len(self.y)))
        for kind in self._kinds:
            of_kind = kind.likelihood.at_nodes(kind.inputs(inputs), count, order)
            targets = [0, *(1 + kind.slots)] if order else [0]
            for target, values in zip(targets, of_kind, strict=True):
                out[target][:, kind.rows] = values
        return out

    def routine(self, lengths: Sequence[int]) -> native.Routine:
        """Return the sum of the kinds' routines, free of Python's lock if they are."""
        by_slot = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
        routines = []
        positions = []
        for kind in self._kinds:
            chosen = [by_slot[slot] for slot in kind.slots]
            chosen = [x[kind.rows] if len(x) > 1 else x for x in chosen]
            routines.append(kind.likelihood.routine([len(x) for x in chosen]))
            positions.append(np.concatenate(chosen))
        addresses = np.array([(routine.entry, routine.data) for routine in routines], np.int64)
        starts = np.cumsum([0, *map(len, positions)])
        data = (addresses, starts, np.concatenate(positions))
        return native.Routine(_total, data, sum(lengths), sum(lengths), calls=routines)


@kernel(no_cpython_wrapper=True)
def _total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Add up the kinds' routines, each given the inputs at its stretch of `positions`."""
    addresses, starts, positions = data
    kind_inputs = np.empty(len(positions))
    kind_gradients = np.empty(len(positions))
    for i in range(len(positions)):
        kind_inputs[i] = inputs[positions[i]]
    total = 0.0
    for kind in range(len(addresses)):
        routine = (addresses[kind, 0], addresses[kind, 1])
        start = starts[kind]
        stop = starts[kind + 1]
        total += native.call(routine, kind_inputs[start:stop], kind_gradients[start:stop])
    gradient[:] = 0.0
    for i in range(len(positions)):
        gradient[positions[i]] += kind_gradients[i]
    return total

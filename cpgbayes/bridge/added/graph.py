"""The user's functions run on one table, as arithmetic on the draws of their variables."""

import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from cpgbayes.bridge.pymc_extra import TermFunction
from cpgbayes.bridge.variables import ROW_DIM
from cpgbayes.errors import InputError

# A graph is run once or twice, on whole arrays, so NumPy is far quicker than compiling it.
_UNCOMPILED = Mode("py", None)
_FOR_SHAPES = Mode("py", "o1").including("ShapeOpt")
# Draws times rows worked out at once.
_BATCH_CELLS = 2_000_000
# An index sums its cells in threads, and PyTensor builds graphs under settings of the process.
_BUILDING = threading.RLock()


class UsersFunctions(NamedTuple):
    """The functions of `extra`, and what they may refer to.

    Attributes
    ----------
    by_slot : list of (int, callable)
    shapes : dict or None
        The shape of one draw of every variable whose draws are at hand; None if there are no draws.
    coords : dict
        The dimensions that `Model.to_pymc` had defined when it called them.
    """

    by_slot: list[tuple[int, TermFunction]]
    shapes: Mapping[str, tuple[int, ...]] | None
    coords: Mapping[str | None, list[str] | np.ndarray]

    @property
    def slots(self) -> tuple[int, ...]:
        """The predictors that they add to, in order."""
        return tuple(sorted({slot for slot, _ in self.by_slot}))


class _Workspace(pm.Model):
    """A model for the functions to add to, in which ours are there to be looked up by name."""

    shapes: Mapping[str, tuple[int, ...]]
    looked_up: dict[str, TensorVariable]

    def __getitem__(self, name: str) -> TensorVariable:
        if name in self.named_vars or name not in self.shapes:
            return super().__getitem__(name)
        return self.looked_up.setdefault(name, pt.tensor(name, shape=self.shapes[name]))


class TermGraph:
    """What the functions add to each row of one table.

    It raises `InputError` if they fail on that table, or make variables that do not match the
    draws.

    Attributes
    ----------
    inputs : list of tensors
        The variables that the additions are worked out from.
    shapes : dict
        Their shapes, by name.
    has_priors : bool
        False if the functions refer to a variable of ours, or give one a flat prior.
    """

    def __init__(self, functions: UsersFunctions, table: pd.DataFrame) -> None:
        self._rows = len(table)
        with _BUILDING:
            workspace = _Workspace(
                coords={**functions.coords, ROW_DIM: range(len(table))}, model=None
            )
            workspace.shapes = functions.shapes or {}
            workspace.looked_up = {}
            with workspace:
                self._outputs = _run(functions, table)
            variables = [*workspace.basic_RVs, *workspace.looked_up.values()]
            self._nodes = list(ancestors(self._outputs, blockers=variables))
            is_used = set(self._nodes).__contains__
            self.inputs = list(filter(is_used, variables))
            self.shapes = {variable.name: _shape_of(variable) for variable in self.inputs}
            if functions.shapes is not None:
                _check_shapes(self.shapes, functions.shapes)
            self.has_priors = not workspace.looked_up and not any(
                isinstance(variable.owner.op, FlatRV | HalfFlatRV)
                for variable in workspace.free_RVs
            )

    def draw_priors(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return `count` draws of each of the `inputs`, by name."""
        with _BUILDING:
            draw = pm.compile(
                [], self.inputs, random_seed=int(rng.integers(2**63)), mode=_FOR_SHAPES
            )
        by_input = zip(*(draw() for _ in range(count)), strict=True)
        return {x.name: np.array(draws) for x, draws in zip(self.inputs, by_input, strict=True)}

    def has_negative_index(self) -> bool:
        """Say whether it looks a variable up at an index under zero, which counts from the end."""
        for node in self._nodes:
            if node.owner is not None and isinstance(node.owner.op, AdvancedSubtensor):
                for index in node.owner.inputs[1:]:
                    if isinstance(index, Constant | SharedVariable):
                        values = index.data if isinstance(index, Constant) else index.get_value()
                        if np.any(values < 0):
                            return True
        return False

    def evaluate(
        self, values: Mapping[str, np.ndarray], draws: int, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the additions to some `rows`, shaped (slots, draws, rows).

        `values` holds each variable's draws, along its first axis.
        """
        by_draw = {
            variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
            for variable in self.inputs
        }
        with _BUILDING:
            outputs = vectorize_graph(self._outputs, by_draw)
            function = pytensor.function(list(by_draw.values()), outputs, mode=_UNCOMPILED)
        arguments = [_as_type(values[variable.name], variable.dtype) for variable in self.inputs]

        additions = np.empty((len(outputs), draws, np.arange(self._rows)[rows].size))
        step = max(1, _BATCH_CELLS // max(self._rows, 1))
        for first in range(0, draws, step):
            batch = slice(first, min(first + step, draws))
            try:
                with np.errstate(all="ignore"):
                    results = function(*(argument[batch] for argument in arguments))
                for slot, result in enumerate(results):
                    shape = (batch.stop - first, self._rows)
                    additions[slot, batch] = np.broadcast_to(result, shape)[:, rows]
            except (ValueError, IndexError, AssertionError) as error:
                raise _failure(error) from error
        return additions


def _run(functions: UsersFunctions, table: pd.DataFrame) -> list[TensorVariable]:
    """Call the functions in the model in context; return a vector for each slot."""
    totals = dict.fromkeys(functions.slots, 0.0)
    for slot, function in functions.by_slot:
        try:
            totals[slot] = totals[slot] + pt.atleast_1d(pt.as_tensor(function(table.copy())))
        except Exception as error:  # The user's code may raise anything.
            raise _failure(error) from error
    return list(totals.values())


def _failure(error: Exception) -> InputError:
    reason = str(error).partition("\n")[0]
    return InputError(f"The function in `extra` failed with {type(error).__name__}: {reason:.200}.")


def _shape_of(variable: TensorVariable) -> tuple[int, ...]:
    if None in variable.type.shape:
        return tuple(variable.shape.eval(mode=_FOR_SHAPES).tolist())
    return variable.type.shape


def _check_shapes(
    made: Mapping[str, tuple[int, ...]], drawn: Mapping[str, tuple[int, ...]]
) -> None:
    for name, shape in made.items():
        if name not in drawn:
            raise InputError(f"The function in `extra` uses {name!r}, of which there are no draws.")
        if shape != drawn[name]:
            raise InputError(
                f"The function in `extra` gives {name!r} the shape {shape}, and its draws have the "
                f"shape {drawn[name]}."
            )


def _as_type(values: np.ndarray, dtype: str) -> np.ndarray:
    """Cast a state's floats. In the mean of the states, a discrete variable need not be whole."""
    return (values if dtype.startswith("float") else np.rint(values)).astype(dtype)

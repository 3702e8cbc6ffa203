"""The sampler's own compiled routines as a PyTensor Op, on the Python, Numba and JAX back ends.

A routine maps a vector to a number, its *value*, and a vector, its *output*. Each is named in
`inference.nuts.extended`. The Op's derivatives are the routines' own reverse-mode ones.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from cpgbayes import native
from cpgbayes.description import Structure
from cpgbayes.distributions.ops import before_jax, is_connected
from cpgbayes.inference.nuts.extended import extended_routines
from cpgbayes.threads import single_blas_thread

if TYPE_CHECKING:
    import jax

# An array of the back end on which a derivative is being worked out.
type BackendArray = TensorVariable | jax.Array
# Runs the routine of some name on a vector, and returns its value and its output.
type RunRoutine = Callable[[str, BackendArray], Sequence[BackendArray]]


class Routines:
    """A model's routines, where something is added to each row of the predictors in `slots`.

    They hold addresses in memory, so a pickle keeps only the model, and each process makes its own.
    """

    def __init__(self, structure: Structure, slots: tuple[int, ...]) -> None:
        self.structure = structure
        self.slots = slots

    def __reduce__(self) -> tuple[type["Routines"], tuple[Structure, tuple[int, ...]]]:
        return Routines, (self.structure, self.slots)

    @cached_property
    def by_name(self) -> dict[str, native.Routine]:
        """The compiled routines."""
        with single_blas_thread():
            return extended_routines(self.structure, self.slots)

    @cached_property
    def input_lengths(self) -> dict[str, int]:
        """How many numbers each routine takes."""
        coordinates = self.by_name["state_pullback"].outputs
        state_size = self.by_name["state"].outputs
        additions = len(self.slots) * len(self.structure.y)
        return {
            "posterior": coordinates + additions,
            "state": coordinates,
            # The coordinates, the cotangent of the state, and that of the log prior.
            "state_pullback": coordinates + state_size + 1,
            "shift": additions,
            "shift_pullback": coordinates,
        }

    def __call__(self, name: str, x: TensorVariable) -> list[TensorVariable]:
        """Return the tensors for a routine's value and its output."""
        return RoutineOp(self, name)(x)


class RoutineOp(Op):
    """One routine: from a vector to a value and an output, with first derivatives."""

    __props__ = ("routines", "routine_name")

    def __init__(self, routines: Routines, routine_name: str) -> None:
        self.routines = routines
        self.routine_name = routine_name

    def __str__(self) -> str:
        return f"preconditioned_{self.routine_name}"

    @property
    def routine(self) -> native.Routine:
        """What it runs."""
        return self.routines.by_name[self.routine_name]

    def make_node(self, x: TensorVariable) -> Apply:
        """Give the value and the output their fixed shapes."""
        vector = pt.as_tensor(x, ndim=1).astype("float64")
        output = pt.tensor(dtype="float64", shape=(self.routine.outputs,))
        return Apply(self, [vector], [pt.dscalar(), output])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]
    ) -> None:
        """Run the routine on the Python back end."""
        value, output = self.routine(inputs[0])
        storage[0][0] = np.asarray(value)
        storage[1][0] = np.asarray(output)

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        """Return the cotangent of the input; refuse second derivatives."""
        name = self.routine_name
        # The output of "posterior" is already a gradient.
        is_of_gradient = name == "posterior" and is_connected(cotangents[1])
        if name.endswith("_pullback") or is_of_gradient:
            why = "With precondition=True a model has first derivatives only."
            return [grad_not_implemented(self, 0, inputs[0], why)]
        of_value, of_output = (
            cotangent if is_connected(cotangent) else pt.zeros_like(output)
            for cotangent, output in zip(cotangents, outputs, strict=True)
        )
        return [self.input_cotangent(self.routines, pt, inputs[0], outputs[1], of_value, of_output)]

    def input_cotangent(
        self,
        run: RunRoutine,
        xp: ModuleType,
        x: BackendArray,
        output: BackendArray,
        of_value: BackendArray,
        of_output: BackendArray,
    ) -> BackendArray:
        """Return the cotangent of `x` from those of the value and the output.

        `xp` is ``pytensor.tensor`` or ``jax.numpy``, and `run` works on its arrays.
        """
        if self.routine_name == "posterior":
            return of_value * output
        if self.routine_name == "state":
            return run("state_pullback", xp.concatenate([x, of_output, of_value[None]]))[1]
        # The shift is linear in `x`, so its pullback does not need it.
        return run("shift_pullback", of_output)[1]


@register_funcify_and_cache_key(RoutineOp)
def _numba_form(op: RoutineOp, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    input_length = op.routines.input_lengths[op.routine_name]
    output_length = op.routine.outputs
    addresses = (op.routine.entry, op.routine.data)

    @numba_njit(fastmath=False)
    def run(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) != input_length:
            raise ValueError("The coordinates of a preconditioned model have a fixed length.")
        output = np.empty(output_length)
        value = native.call(addresses, x.copy(), output)
        return np.array(value), output

    # No cache key, for an address must not reach the cache on disk.
    return run, None


@before_jax
def _register_jax_form() -> None:
    """Call the routines from JAX. They run on the processor, whatever device JAX uses."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    type Pair = tuple[jax.Array, jax.Array]

    @jax_funcify.register(RoutineOp)
    def _(op: RoutineOp, **kwargs: object) -> Callable[[jax.Array], Pair]:
        def run(name: str, x: jax.Array) -> Pair:
            routine = op.routines.by_name[name]
            value_type = jax.ShapeDtypeStruct((), float)
            output_type = jax.ShapeDtypeStruct((routine.outputs,), float)
            types = (value_type, output_type)
            return jax.pure_callback(routine, types, x, vmap_method="sequential")

        def forward(x: jax.Array) -> tuple[Pair, Pair]:
            value, output = run(op.routine_name, x)
            return (value, output), (x, output)

        def backward(saved: Pair, cotangents: Pair) -> tuple[jax.Array]:
            return (op.input_cotangent(run, jax.numpy, *saved, *cotangents),)

        function = jax.custom_vjp(lambda x: run(op.routine_name, x))
        function.defvjp(forward, backward)
        return function

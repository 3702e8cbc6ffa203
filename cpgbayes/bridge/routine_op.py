"""The sampler's own compiled routines as a PyTensor Op."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from cpgbayes import native
from cpgbayes.description import Structure
from cpgbayes.distributions.ops import before_jax, is_connected
from cpgbayes.inference.nuts.extended import extended_routines
from cpgbayes.threads import single_blas_thread


class Routines:
    """`extended_routines`, made anew in each process, because they hold addresses in memory."""

    def __init__(self, structure: Structure, slots: tuple[int, ...]) -> None:
        self.structure, self.slots = structure, slots

    def __reduce__(self) -> tuple:
        return Routines, (self.structure, self.slots)

    @cached_property
    def by_name(self) -> dict[str, native.Routine]:
        """The routines."""
        with single_blas_thread():
            return extended_routines(self.structure, self.slots)

    @cached_property
    def lengths(self) -> dict[str, int]:
        """How many numbers each routine takes."""
        count, size = (self.by_name[name].outputs for name in ("state_pullback", "state"))
        added = len(self.slots) * len(self.structure.y)
        pullbacks = {"state_pullback": count + size + 1, "shift_pullback": count}
        return {"posterior": count + added, "state": count, "shift": added, **pullbacks}

    def __call__(self, name: str, x: Any) -> list[Any]:
        """Return the tensors for a routine's value and for what it fills."""
        return RoutineOp(self, name)(x)


class RoutineOp(Op):
    """From a vector to a number and a vector, with first derivatives."""

    __props__ = ("routines", "routine_name")

    def __init__(self, routines: Routines, routine_name: str) -> None:
        self.routines, self.routine_name = routines, routine_name

    def __str__(self) -> str:
        return f"preconditioned_{self.routine_name}"

    @property
    def routine(self) -> native.Routine:
        """What it runs."""
        return self.routines.by_name[self.routine_name]

    def make_node(self, x: Any) -> Apply:
        """Give the outputs their fixed shapes."""
        outputs = [pt.dscalar(), pt.tensor(dtype="float64", shape=(self.routine.outputs,))]
        return Apply(self, [pt.as_tensor(x, ndim=1).astype("float64")], outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list) -> None:
        """Run the routine for the back ends other than Numba's."""
        storage[0][0], storage[1][0] = map(np.asarray, self.routine(inputs[0]))

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list[Any]:
        """Refuse second derivatives."""
        name = self.routine_name
        if name.endswith("_pullback") or (name == "posterior" and is_connected(cotangents[1])):
            why = "With precondition=True a model has first derivatives only."
            return [grad_not_implemented(self, 0, inputs[0], why)]
        weights = [
            weight if is_connected(weight) else pt.zeros_like(output)
            for weight, output in zip(cotangents, outputs, strict=True)
        ]
        return [self.carry_back(self.routines, pt, inputs[0], outputs[1], *weights)]

    def carry_back(
        self, run: Callable[..., Any], xp: Any, x: Any, out: Any, by_value: Any, by_out: Any
    ) -> Any:
        """Return the cotangent of the input, on any back end."""
        if self.routine_name == "posterior":
            return by_value * out
        if self.routine_name == "state":
            return run("state_pullback", xp.concatenate([x, by_out, by_value[None]]))[1]
        return run("shift_pullback", by_out)[1]


@register_funcify_and_cache_key(RoutineOp)
def _funcify(op: RoutineOp, node: Apply, **kwargs: Any) -> tuple[Any, None]:
    routine, inputs = op.routine, op.routines.lengths[op.routine_name]
    addresses, outputs = (routine.entry, routine.data), routine.outputs

    @numba_njit(fastmath=False)
    def run(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(x) != inputs:
            raise ValueError("The coordinates of a preconditioned model have a fixed length.")
        out = np.empty(outputs)
        return np.array(native.call(addresses, x.copy(), out)), out

    # No key, for an address must not reach the cache on disk.
    return run, None


@before_jax
def _register_jax_form() -> None:
    """Call the routines from JAX. They run on the processor, whatever device JAX uses."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(RoutineOp)
    def _(op: RoutineOp, **kwargs: Any) -> Callable[..., Any]:
        def run(name: str, x: Any) -> Any:
            routine = op.routines.by_name[name]
            shapes = tuple(jax.ShapeDtypeStruct(x, float) for x in ((), (routine.outputs,)))
            return jax.pure_callback(routine, shapes, x, vmap_method="sequential")

        def forward(x: Any) -> Any:
            outputs = run(op.routine_name, x)
            return outputs, (x, outputs[1])

        function = jax.custom_vjp(lambda x: run(op.routine_name, x))
        function.defvjp(forward, lambda kept, by: (op.carry_back(run, jax.numpy, *kept, *by),))
        return function

"""PyTensor Ops that run a Numba kernel over rows, natively and cached on disk."""

import functools
import hashlib
import pkgutil
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

_UNEQUAL = "The arguments of a distribution have lengths that do not broadcast."


class RowOp(Op):
    """Apply a kernel to vectors of one length. Call `broadcast` for tensors of any shape.

    Parameters
    ----------
    kernel : str
        ``"module:name"`` of a function in `cpgbayes.stats` that Numba can call. It takes
        contiguous float vectors, then the `constants`, and returns a new matrix with one row per
        output. A name, unlike a compiled function, pickles and compares across processes.
    outputs : int
        The number of rows that the kernel returns.
    constants : tuple of int
        Further arguments of the kernel, such as the order of derivative.
    """

    __props__ = ("kernel", "outputs", "constants")

    def __init__(self, kernel: str, outputs: int, constants: tuple[int, ...] = ()) -> None:
        self.kernel = kernel
        self.outputs = outputs
        self.constants = constants

    def __str__(self) -> str:
        return f"{self.kernel.partition(':')[2]}{list(self.constants) or ''}"

    def broadcast(self, *inputs: TensorLike) -> list[TensorVariable]:
        """Return the outputs, each in the shape to which the inputs broadcast."""
        spread = pt.broadcast_arrays(*(pt.as_tensor(x).astype("float64") for x in inputs))
        outputs = self(*(x.ravel() for x in spread), return_list=True)
        like = spread[0]
        reshaped = [out.reshape(like.shape, ndim=like.ndim) for out in outputs]
        return [pt.specify_shape(out, like.type.shape) for out in reshaped]

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Take vectors and return vectors."""
        vectors = [pt.as_tensor(x, ndim=1).astype("float64") for x in inputs]
        length = next((x.type.shape[0] for x in vectors if x.type.shape[0] is not None), None)
        outputs = [pt.tensor(dtype="float64", shape=(length,)) for _ in range(self.outputs)]
        return Apply(self, vectors, outputs)

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        """Give each output the length of the inputs."""
        return [shapes[0]] * self.outputs

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list) -> None:
        """Run the kernel for the back ends other than Numba's."""
        if len({len(x) for x in inputs}) > 1:
            raise ValueError(_UNEQUAL)
        rows = pkgutil.resolve_name(self.kernel)(*map(np.array, inputs), *self.constants)
        for cell, row in zip(storage, rows, strict=True):
            cell[0] = row


class DensityOp(RowOp):
    """A log-density with analytic derivatives to second order.

    The kernel is called as ``kernel(y, *inputs, order)``. It returns the value, then for order 1
    the gradient in the `slots` inputs, then for order 2 the Hessian row by row. The first output
    is the log-density. It counts as constant in `y`.
    """

    def __init__(self, kernel: str, slots: int, order: int = 1) -> None:
        n_outputs = sum(slots**k for k in range(order + 1))
        super().__init__(kernel, n_outputs, (order,))
        self.slots = slots

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect every input but `y` to every output."""
        return [[False] * self.outputs] + [[True] * self.outputs] * self.slots

    def pullback(
        self, inputs: Sequence, outputs: Sequence, cotangents: Sequence
    ) -> list[TensorVariable]:
        """Take derivatives from this node's own outputs, or else from the next order's."""
        used = [k for k, weight in enumerate(cotangents) if is_connected(weight)]
        uses_gradient = max(used) > 0
        uses_hessian = max(used) > self.slots
        if uses_hessian:
            results = [grad_not_implemented(self, k, x) for k, x in enumerate(inputs)]
            return [DisconnectedType()(), *results[1:]]
        if uses_gradient and self.constants == (1,):
            outputs = DensityOp(self.kernel, self.slots, order=2)(*inputs)
        results = [DisconnectedType()()]
        for slot in range(self.slots):
            # The derivative of output k in this slot is output 1 + k * slots + slot.
            parts = [scaled(cotangents[k], outputs[1 + k * self.slots + slot]) for k in used]
            results.append(pt.add(*parts))
        return results


class UndifferentiatedOp(RowOp):
    """A kernel without derivatives."""

    def pullback(
        self, inputs: Sequence, outputs: Sequence, cotangents: Sequence
    ) -> list[TensorVariable]:
        """Refuse, but only if the gradient is really needed."""
        why = "Log tails have first derivatives only, and quantiles have none."
        return [grad_not_implemented(self, k, x, why) for k, x in enumerate(inputs)]


def is_connected(cotangent: Variable) -> bool:
    """Say whether the output that this cotangent belongs to is used at all."""
    return not isinstance(cotangent.type, DisconnectedType)


def scaled(cotangent: Variable, derivative: TensorVariable) -> TensorVariable:
    """Multiply, such that a row that a switch has discarded gives 0 even if it is NaN."""
    return cotangent * pt.switch(pt.eq(cotangent, 0) & ~pt.isfinite(derivative), 0.0, derivative)


@_vectorize_node.register(RowOp)
def _vectorize(op: RowOp, node: Apply, *batched: TensorVariable) -> list[TensorVariable]:
    return op.broadcast(*batched)


@functools.cache
def source_digest() -> str:
    """Hash the kernels and this wrapper, so that no change to them meets a stale cache."""
    here = Path(__file__)
    files = [here, here.parents[1] / "jit.py", *sorted((here.parents[1] / "stats").glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@register_funcify_and_cache_key(RowOp)
def _funcify(op: RowOp, node: Apply, **kwargs: object) -> tuple[Callable, str]:
    """Return the Op as a Numba function, and the key under which PyTensor caches it."""
    names = [f"x{k}" for k in range(len(node.inputs))]
    # Copies are contiguous and writable, and cast constants are not literals, so the kernel needs
    # no further signature.
    arguments = [f"{name}.copy()" for name in names] + [f"int64({c})" for c in op.constants]
    source = (
        f"def row_op({', '.join(names)}):\n"
        f"    if not {' == '.join(f'len({name})' for name in names)}:\n"
        f"        raise ValueError({_UNEQUAL!r})\n"
        f"    rows = kernel({', '.join(arguments)})\n"
        f"    return {', '.join(f'rows[{k}]' for k in range(op.outputs))}\n"
    )
    scope = {"kernel": pkgutil.resolve_name(op.kernel), "int64": np.int64}
    function = numba_njit(compile_numba_function_src(source, "row_op", scope), fastmath=False)
    key = hashlib.sha256(f"{op.kernel}{source}{source_digest()}".encode()).hexdigest()
    return function, key


def before_jax(register: Callable[[], None]) -> None:
    """Call `register` whenever a graph is prepared for JAX, so that nothing imports it sooner."""
    name = f"{register.__module__}.{register.__name__}"
    if name not in optdb:
        optdb.register(name, graph_rewriter(lambda graph: register()), "jax", position=0)

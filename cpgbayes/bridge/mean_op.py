"""A family's expected response as a PyTensor Op, so that no family needs it written twice."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from cpgbayes.distributions.ops import before_jax
from cpgbayes.families.base import Family

# For central differences. The inputs are logs and logits, so they need no other unit.
_STEP = 1e-5


def expected_response(family: Family, inputs: list[TensorVariable]) -> TensorVariable:
    """Return each row's mean, from a vector for each of the family's slots."""
    return MeanOp(family, derivatives=False)(pt.stack(inputs))[0]


class MeanOp(Op):
    """From inputs shaped (slots, rows) to the mean as (1, rows), or to its derivative in each."""

    __props__ = ("family", "derivatives")

    def __init__(self, family: Family, derivatives: bool) -> None:
        self.family = family
        self.derivatives = derivatives

    def __str__(self) -> str:
        return f"{self.family.name}_mean" + ("_derivatives" if self.derivatives else "")

    def make_node(self, inputs: TensorVariable) -> Apply:
        """Take a matrix, and give one."""
        return Apply(self, [pt.as_tensor(inputs, ndim=2).astype("float64")], [pt.dmatrix()])

    def compute(self, inputs: np.ndarray) -> np.ndarray:
        """Return the output."""
        inputs = np.asarray(inputs)
        if not self.derivatives:
            return np.array([self._mean(inputs)])
        steps = _STEP * np.eye(len(inputs))[:, :, None]
        changes = [self._mean(inputs + step) - self._mean(inputs - step) for step in steps]
        return np.array(changes) / (2 * _STEP)

    def _mean(self, inputs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.family.mean(list(inputs))

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]
    ) -> None:
        """Run on the Python back end."""
        storage[0][0] = self.compute(inputs[0])

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        """Return the cotangent of the inputs; refuse second derivatives."""
        if self.derivatives:
            return [grad_not_implemented(self, 0, inputs[0], "The mean has one derivative only.")]
        return [cotangents[0][0] * MeanOp(self.family, derivatives=True)(inputs[0])]


@register_funcify_and_cache_key(MeanOp)
def _numba_form(op: MeanOp, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    compute = op.compute

    @numba_njit(fastmath=False)
    def run(inputs: np.ndarray) -> np.ndarray:
        with numba.objmode(output="float64[:, ::1]"):
            output = compute(inputs)
        return output

    # No cache key, for a Python object cannot go to the cache on disk.
    return run, None


@before_jax
def _register_jax_form() -> None:
    """Call NumPy from JAX. It runs on the processor, whatever device JAX uses."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(MeanOp)
    def _(op: MeanOp, **kwargs: object) -> Callable[[jax.Array], jax.Array]:
        def call(derivatives: bool, inputs: jax.Array) -> jax.Array:
            shape = inputs.shape if derivatives else (1, inputs.shape[1])
            compute = MeanOp(op.family, derivatives).compute
            output_type = jax.ShapeDtypeStruct(shape, float)
            return jax.pure_callback(compute, output_type, inputs, vmap_method="sequential")

        if op.derivatives:
            return lambda inputs: call(True, inputs)
        mean = jax.custom_jvp(lambda inputs: call(False, inputs))
        mean.defjvps(lambda change, _, inputs: (call(True, inputs) * change).sum(0, keepdims=True))
        return mean

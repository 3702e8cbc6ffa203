"""The Ops in JAX. This is imported when PyTensor first prepares a graph for that back end."""

import jax
import jax.numpy as jnp
from jax import Array
from pytensor.link.jax.dispatch import jax_funcify

from cpgbayes.distributions.jax_forms import calculus, compound, geometric, truncated
from cpgbayes.distributions.ops import RowOp

# By the kernel that each stands in for, with its arguments and results.
FORMS: dict[str, calculus.Function] = {**compound.FORMS, **geometric.FORMS, **truncated.FORMS}


@jax_funcify.register(RowOp)
def _funcify(op: RowOp, **kwargs: object) -> calculus.Function:
    form = jax.jit(lambda *rows: FORMS[op.kernel](*rows, *op.constants))

    def row_op(*inputs: Array) -> Array | tuple[Array, ...]:
        rows = form(*(jnp.asarray(x, float) for x in inputs))
        return rows[0] if op.outputs == 1 else tuple(rows)

    return row_op

"""PyMC distributions, and the PyTensor Ops under them."""

from cpgbayes.distributions.ops import before_jax


@before_jax
def _register_jax_forms() -> None:
    from cpgbayes.distributions import jax_forms  # noqa: F401

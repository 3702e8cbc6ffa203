"""Refuses to sample a free variable that has a mass at zero, which samplers would never visit."""

from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from cpgbayes.errors import InputError


class _Refusal(Transform):
    """A transform, because only samplers meet one: draws and densities go on working."""

    name = "mixed"
    ndim_supp = 0

    def __init__(self, law: str) -> None:
        self.law = law

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value.copy()

    backward = forward

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        raise InputError(
            f"A {self.law} variable is not observed, or has missing values. It has a mass at zero, "
            "which PyMC's samplers never reach, so none of its draws would be zero. Sample without "
            "that variable or those rows, then draw them with pm.sample_posterior_predictive. If "
            "other variables depend on it, model its count and its size apart."
        )


def _refusal(op: Op, rv: TensorVariable) -> _Refusal:
    return _Refusal(op._print_name[0])


def refuse_latent[T: type](random_variable: T) -> T:
    """Mark a class of random variables as having both a mass at zero and a density."""
    _default_transform.register(random_variable, _refusal)
    return random_variable


_pymc_default = _default_transform.dispatch(PartialObservedRV)


@_default_transform.register(PartialObservedRV)
def _for_missing_values(op: PartialObservedRV, rv: TensorVariable) -> Transform | None:
    """Refuse the missing part of such a variable too; leave all others as PyMC has them."""
    whole = rv.owner.inputs[0]
    if whole.owner and _default_transform.dispatch(type(whole.owner.op)) is _refusal:
        return _refusal(whole.owner.op, whole)
    return _pymc_default(op, rv)

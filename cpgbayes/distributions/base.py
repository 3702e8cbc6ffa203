"""What the package's PyMC random variables share."""

from collections.abc import Sequence
from functools import reduce
from typing import ClassVar

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from cpgbayes.errors import InputError

# The next state of a random generator, and the draws that advanced it.
type Draws = tuple[Variable, TensorVariable]


def as_doubles(*parameters: TensorLike) -> list[TensorVariable]:
    """Return tensors of 64 bits: PyTensor would hold 1.5 in 32, and take its log so."""
    for parameter in parameters:
        if isinstance(parameter, Variable) and hasattr(parameter, "dims"):
            dims = ", ".join(map(repr, parameter.dims))
            raise InputError(
                "These distributions take plain tensors, not those of pymc.dims. Put the parameter "
                f"in the order of the observed values, as in x.transpose({dims}).values, and give "
                "the distribution `dims`."
            )
    return [pt.as_tensor(x).astype("float64") for x in parameters]


class ScalarRV(SymbolicRandomVariable):
    """A random variable of scalar parameters, drawn by a graph of PyTensor's own variables.

    A subclass gives `draw` and `typical_value`; `conditions`, unless all its parameters are just
    positive; and in `rule` those conditions as a message.
    """

    rule: ClassVar[str]

    @classmethod
    def conditions(cls, *parameters: TensorVariable) -> list[TensorVariable]:
        """Return what valid parameters satisfy."""
        return [x > 0 for x in parameters]

    @classmethod
    def draw(cls, shape: TensorVariable, rng: Variable, *parameters: TensorVariable) -> Draws:
        """Return the next state of `rng`, and exact draws."""
        raise NotImplementedError

    @classmethod
    def typical_value(cls, *parameters: TensorVariable) -> TensorVariable:
        """Return a value of positive density, in the shape of the broadcast parameters."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *parameters: TensorLike, size: TensorLike | None = None, rng: Variable | None = None
    ) -> TensorVariable:
        """Return the random variable."""
        tensors = [pt.as_tensor(x) for x in parameters]
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        # `size` itself stays None, which lets `shape`, `dims` or a value broadcast the parameters.
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, draws = cls.draw(shape, rng, *tensors)
        op = cls(inputs=[rng, size, *tensors], outputs=[next_rng, draws])
        return op(rng, size, *tensors)

    @classmethod
    def support_point(
        cls, rv: TensorVariable, size: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        """Return a starting value."""
        value = cls.typical_value(*parameters)
        return value if rv_size_is_none(size) else pt.full(size, value)

    @classmethod
    def nan_if_invalid(
        cls, draws: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return the draws, with NaN wherever the parameters are invalid."""
        return pt.switch(reduce(pt.and_, cls.conditions(*parameters)), draws, float("nan"))

    @classmethod
    def checked(
        cls, result: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return a log-density or a log tail, guarded by the parameters' conditions."""
        return check_parameters(result, *cls.conditions(*parameters), msg=cls.rule)

    @classmethod
    def checked_quantile(
        cls, result: TensorVariable, probability: TensorLike, parameters: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return a quantile, guarded by the probability's range and the parameters' conditions."""
        result = check_icdf_value(result, probability)
        return check_icdf_parameters(result, *cls.conditions(*parameters), msg=cls.rule)

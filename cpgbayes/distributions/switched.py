"""One variable whose rows follow different distributions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


class Branch(NamedTuple):
    """One of the distributions.

    Attributes
    ----------
    add : callable
        ``add(name, parameters)`` adds it to the model in context.
    harmless : float
        A value in its support, at which it is evaluated in the rows of other branches.
    """

    add: Callable[[str, Sequence[TensorVariable]], TensorVariable]
    harmless: float


def switched(
    name: str,
    branches: Sequence[Branch],
    choice: TensorLike,
    parameters: Sequence[TensorLike],
    **kwargs: object,
) -> TensorVariable:
    """Add a variable that follows ``branches[choice]`` in each row.

    Every branch is evaluated in every row, so that `choice` is data that can be replaced, and the
    graph's shapes are fixed, as JAX needs. In the rows of other branches it gets harmless values,
    since a gradient that is not finite would survive its product with zero.
    """

    def distribution(
        number: int, choice: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> TensorVariable:
        first, *others = parameters
        harmless_first = pt.switch(pt.eq(choice, number), first, 0.0)
        with pm.Model(model=None):
            return branches[number].add(name, [harmless_first, *others])

    def logp(value: TensorVariable, choice: TensorVariable, *given: TensorVariable) -> TensorLike:
        total = pt.zeros_like(value)
        for number, branch in enumerate(branches):
            is_chosen = pt.eq(choice, number)
            variable = distribution(number, choice, given)
            of_branch = pt.switch(is_chosen, value, branch.harmless).astype(variable.dtype)
            total = pt.switch(is_chosen, pm.logp(variable, of_branch), total)
        return total

    def draws(choice: TensorVariable, *given_and_size: TensorVariable) -> TensorVariable:
        *given, size = given_and_size
        if not pm.distributions.shape_utils.rv_size_is_none(size):
            choice = pt.broadcast_to(choice, size)
        values = distribution(0, choice, given).astype("float64")
        for number in range(1, len(branches)):
            values = pt.switch(pt.eq(choice, number), distribution(number, choice, given), values)
        return values

    return pm.CustomDist(name, choice, *parameters, dist=draws, logp=logp, **kwargs)

"""Links other than a family's own: mean = exp(offset) * eta ** (1 / power).

The offset multiplies the mean whatever the power, as in model 4 of Candy (2004), so that twice
the effort always means twice the catch. A power of 0 stands for the log link.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from cpgbayes import native
from cpgbayes.families.base import Derivatives, Input, Inputs, Likelihood, Tensor
from cpgbayes.jit import kernel
from cpgbayes.native import Routine
from cpgbayes.scales import Scale

NAMED_POWERS = {"log": 0.0, "identity": 1.0, "sqrt": 0.5, "inverse": -1.0}


@dataclass(frozen=True)
class PowerLink:
    """From a linear predictor to a family's first input, which is the mean on `scale`."""

    power: float
    scale: Scale

    def input(self, eta: Input | Tensor, offset: Input | Tensor, xp: ModuleType = np) -> Tensor:
        """Return the family's input; NaN where a power link's predictor is negative.

        `xp` is NumPy for arrays, or ``pytensor.tensor`` for tensors.
        """
        with np.errstate(all="ignore"):
            log_mean = offset + (eta if self.power == 0 else xp.log(eta) / self.power)
            return log_mean if self.scale.kind == "log" else xp.exp(log_mean)

    def predictor(self, rate: float) -> tuple[float, float]:
        """Return the predictor that gives a mean of `rate`, and a large change in it."""
        if self.power == 0:
            return float(np.log(rate)), 1.0
        eta = rate**self.power
        return eta, eta * min(abs(self.power), 0.5)

    def derivatives(self, eta: Input, value: Input) -> tuple[Input, Input]:
        """Return the first two derivatives in `eta` of the input, whose `value` is given."""
        # Those of the log of the mean.
        first = 1.0 if self.power == 0 else 1 / (self.power * eta)
        second = -self.power * first**2
        if self.scale.kind == "log":
            return first, second
        return value * first, value * (second + first**2)


class LinkedLikelihood(Likelihood):
    """A likelihood whose first argument is the predictor of a `PowerLink`."""

    def __init__(self, inner: Likelihood, link: PowerLink, offset: np.ndarray) -> None:
        super().__init__(inner.family, inner.y, inner.frequency)
        self.inner = inner
        self.link = link
        self.offset = offset

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Apply the chain rule to the family's derivatives."""
        with np.errstate(all="ignore"):
            mean = self.link.input(inputs[0], self.offset)
            first, second = self.link.derivatives(inputs[0], mean)
            value, gradient, hessian = self.inner.derivatives([mean, *inputs[1:]])
            gradient = gradient.copy()
            hessian = hessian.copy()
            hessian[0] *= first
            hessian[:, 0] *= first
            hessian[0, 0] += gradient[0] * second
            gradient[0] *= first
        return Derivatives(value, gradient, hessian)

    def at_nodes(self, inputs: Inputs, count: int, order: int) -> np.ndarray:
        """Apply the link at each node, and the chain rule to any gradient."""
        with np.errstate(all="ignore"):
            mean = self.link.input(inputs[0], self.offset)
            out = self.inner.at_nodes([mean, *inputs[1:]], count, order)
            if order:
                out[1] *= self.link.derivatives(inputs[0], mean)[0]
        return out

    def routine(self, lengths: Sequence[int]) -> Routine:
        """Apply the chain rule to the family's gradient."""
        is_log = int(self.link.scale.kind == "log")
        data = (self.inner.routine(lengths), self.offset.copy(), self.link.power, is_log)
        return Routine(_linked_total, data, sum(lengths), sum(lengths))


@kernel(no_cpython_wrapper=True)
def _linked_total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Call the family's routine, with the predictors at the head of `inputs` turned into means."""
    family_routine, offset, power, is_log = data
    family_inputs = inputs.copy()
    for i in range(len(offset)):
        log_mean = offset[i] + (inputs[i] if power == 0 else math.log(inputs[i]) / power)
        family_inputs[i] = log_mean if is_log else math.exp(log_mean)
    value = native.call(family_routine, family_inputs, gradient)
    for i in range(len(offset)):
        input_per_log_mean = 1.0 if is_log else family_inputs[i]
        eta_per_log_mean = 1.0 if power == 0 else power * inputs[i]
        gradient[i] *= input_per_log_mean / eta_per_log_mean
    return value

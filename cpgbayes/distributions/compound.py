"""Graphs for the compound Poisson-gamma law, given the logs of lam, the mean summand and alpha."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from cpgbayes.distributions.base import Draws
from cpgbayes.distributions.ops import DensityOp, RowOp, UndifferentiatedOp, is_connected
from cpgbayes.stats._compound import NORMAL_FROM, TINY


class _TailsOp(RowOp):
    """The logs of P(Y <= y) and P(Y > y), from log y and the three inputs."""

    def pullback(
        self, inputs: Sequence, outputs: Sequence, cotangents: Sequence
    ) -> list[TensorVariable]:
        weights = [x if is_connected(x) else pt.zeros_like(inputs[0]) for x in cotangents]
        by_lam, by_summand, by_alpha = _TAIL_PULLBACK(*inputs, *weights)
        # The tails depend on y and the mean summand through their ratio alone.
        return [-by_summand, by_lam, by_summand, by_alpha]


_DENSITY = DensityOp("cpgbayes.stats._density:poisson_gamma_rows", slots=3)
_TAILS = _TailsOp("cpgbayes.stats._tails:tail_rows", outputs=2)
_TAIL_PULLBACK = UndifferentiatedOp("cpgbayes.stats._tails:tail_pullback", outputs=3)
_QUANTILE = UndifferentiatedOp("cpgbayes.stats._tails:quantile_rows", outputs=1)


def _split(value: TensorLike) -> tuple[TensorVariable, TensorVariable]:
    """Return 0 for a positive value and else -inf, and log y with 0 in place of what is infinite.

    Their sum is log y. Kept apart, they let no gradient meet the log of zero.
    """
    value = pt.as_tensor(value).astype("float64")
    positive = (value > 0) & (value < np.inf)
    return pt.switch(positive, 0.0, -np.inf), pt.log(pt.switch(positive, value, 1.0))


def _outside(
    value: TensorLike, negative: float, infinite: float, inside: TensorVariable
) -> TensorVariable:
    """Return `inside` on the support; elsewhere the constant for that side, or NaN for NaN."""
    value = pt.as_tensor(value)
    rest = pt.switch(value < 0, negative, pt.switch(value > 0, infinite, np.nan))
    return pt.switch((value >= 0) & (value < np.inf), inside, rest)


def logp(
    value: TensorLike,
    log_lam: TensorVariable,
    log_summand: TensorVariable,
    log_alpha: TensorVariable,
) -> TensorVariable:
    """Return the log-density, which at zero is the log-probability of zero."""
    # In units of y itself, which leaves the derivative in y to PyTensor.
    log_unit, log_y = _split(value)
    density = _DENSITY.broadcast(log_unit, log_lam, log_summand - log_y, log_alpha)[0]
    return _outside(value, -np.inf, -np.inf, density - log_y)


def log_tails(value: TensorLike, *inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return log P(Y <= y) and log P(Y > y)."""
    lower, upper = _TAILS.broadcast(pt.add(*_split(value)), *inputs)
    return _outside(value, -np.inf, 0.0, lower), _outside(value, 0.0, -np.inf, upper)


def quantile(probability: TensorLike, *inputs: TensorVariable) -> TensorVariable:
    """Return the least y with P(Y <= y) at least `probability`."""
    probability = pt.as_tensor(probability).astype("float64")
    return _QUANTILE.broadcast(pt.log(probability), pt.log1p(-probability), *inputs)[0]


def draw(
    lam: TensorVariable,
    summand_mean: TensorVariable,
    alpha: TensorLike,
    size: TensorVariable,
    rng: Variable,
) -> Draws:
    """Return the next state of `rng`, and exact draws."""
    countable = lam < NORMAL_FROM
    rng, count = pt.random.poisson(
        pt.switch(countable, lam, 0.0), size=size, rng=rng, return_next_rng=True
    )
    rng, normal = pt.random.normal(size=size, rng=rng, return_next_rng=True)
    count = pt.switch(countable, count, lam * (1 + normal / pt.sqrt(lam)))
    rng, total = pt.random.gamma(count * alpha, scale=1.0, size=size, rng=rng, return_next_rng=True)
    positive = pt.maximum(total * summand_mean / alpha, TINY)
    return rng, pt.switch(pt.eq(count, 0), 0.0, positive)

"""The compound Poisson-gamma law at given parameters, which three public distributions share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cpgbayes.stats import _compound
from cpgbayes.stats._laws.frozen import (
    Frozen,
    Seed,
    Size,
    Values,
    both_log_tails,
    broadcast_to_size,
    check_drawable,
)
from cpgbayes.stats._rowwise import Numbers

type Inputs = tuple[Numbers, Numbers, Numbers]


@dataclass(frozen=True)
class FrozenCompound(Frozen):
    """The sum of a Poisson number of gamma summands.

    Attributes
    ----------
    inputs : tuple of ndarray
        log mu, log phi and logit(p - 1) if `is_tweedie`; otherwise the logs of lam, of the mean
        summand and of alpha.
    rule : str
        What valid parameters satisfy, for a message.
    """

    inputs: Inputs
    rule: str
    is_tweedie: bool = False

    def logpdf(self, y: ArrayLike) -> Values:
        return _where_valid(_compound.logpdf(self.is_tweedie, y, self.inputs), self.inputs)

    def log_tail(self, y: ArrayLike, *, upper: bool) -> Values:
        inputs = self._poisson_gamma_inputs()
        log_lower, log_upper = _compound.log_tails(y, inputs)
        return _where_valid(log_upper if upper else log_lower, inputs)

    def quantile(self, probability: ArrayLike, *, upper: bool) -> Values:
        log_lower, log_upper = both_log_tails(probability, upper=upper)
        return _compound.quantile(log_lower, log_upper, self._poisson_gamma_inputs())[()]

    def mean(self) -> Values:
        inputs = self._poisson_gamma_inputs()
        log_lam, log_summand, _ = inputs
        return _where_valid(np.exp(log_lam + log_summand), inputs)

    def variance(self) -> Values:
        return _compound.variance(self._poisson_gamma_inputs())

    def draw(self, size: Size, random_state: Seed) -> Values:
        inputs = self._poisson_gamma_inputs()
        check_drawable(inputs, self.rule)
        rng = np.random.default_rng(random_state)
        return _compound.draw(broadcast_to_size(inputs, size), rng)[()]

    def _poisson_gamma_inputs(self) -> Inputs:
        return _compound.tweedie_as_compound(self.inputs) if self.is_tweedie else self.inputs


def _where_valid(values: np.ndarray, inputs: Inputs) -> Values:
    invalid = np.isnan(inputs[0]) | np.isnan(inputs[1] + inputs[2])
    return (np.where(invalid, np.nan, values) if invalid.any() else np.asarray(values))[()]

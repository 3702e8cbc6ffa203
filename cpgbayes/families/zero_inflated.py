"""Counts with extra zeros: a row is zero with some chance, and otherwise an ordinary count."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_expit

from cpgbayes.families.arrays import average
from cpgbayes.families.base import (
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.counts import SIZE, CountFamily
from cpgbayes.families.delta_kernels import logit_chance
from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.findings import Finding, note
from cpgbayes.jit import kernel
from cpgbayes.priors import Prior
from cpgbayes.scales import LOGIT
from cpgbayes.stats._counts import (
    Floats,
    negbinomial_row,
    negbinomial_terms,
    poisson_row,
    poisson_terms,
)
from cpgbayes.stats._rowwise import RowDensity

_INFLATION = Slot("zero_inflation", LOGIT, limits=(1e-8, 1 - 1e-8))
_INFLATION_ADVICE = (
    "The counts have no more zeros than the family gives them anyway. Leave out `zero_inflation`.",
    "Nearly every row is an extra zero. Check the response.",
)
# The chance of an extra zero from which the search starts.
_START = 0.2
# The chance below which inflation has vanished.
_VANISHED = 1e-4


@kernel
def _inflate(y: float, logit: float, count_row: Floats) -> Floats:
    """Mix a count's log-probability with the extra zeros, whose chance has this logit.

    In the names, mu is the log of the count's mean, and size the log of its size.
    """
    value, d_mu, d_size, d_mu_mu, d_mu_size, _, d_size_size = count_row
    log_ordinary, d_logit, d_logit_logit = logit_chance(0.0, logit)
    if y > 0.0:
        return (
            log_ordinary + value,
            d_mu, d_logit, d_size,
            d_mu_mu, 0.0, d_mu_size,
            0.0, d_logit_logit, 0.0,
            d_mu_size, 0.0, d_size_size,
        )  # fmt: skip

    # Given a zero, the odds that it is an extra one are exp(logit - value). Its chances of being
    # `extra` and `ordinary` sum to 1, and `covariance` is minus their product.
    log_extra, ordinary, covariance = logit_chance(1.0, logit - value)
    extra = math.exp(log_extra)
    if ordinary == 0.0:
        # The count's derivatives may be infinite here, and would turn their products into NaN.
        d_mu = d_size = d_mu_mu = d_mu_size = d_size_size = 0.0

    # P(zero) is the chance of either kind, over that kind's share. The larger share is the safer.
    if extra > 0.5:
        log_inflation = min(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
        value = log_inflation - log_extra
    else:
        value += log_ordinary - math.log1p(-extra)

    d_mu_logit = covariance * d_mu
    d_logit_size = covariance * d_size
    d_mu_mu = ordinary * d_mu_mu - d_mu_logit * d_mu
    d_mu_size = ordinary * d_mu_size - d_mu_logit * d_size
    d_size_size = ordinary * d_size_size - d_logit_size * d_size
    return (
        value,
        ordinary * d_mu, d_logit + extra, ordinary * d_size,
        d_mu_mu, d_mu_logit, d_mu_size,
        d_mu_logit, d_logit_logit - covariance, d_logit_size,
        d_mu_size, d_logit_size, d_size_size,
    )  # fmt: skip


@kernel
def _inflated_poisson(y: float, inputs: Floats, terms: Floats) -> Floats:
    # Pass it as a count whose size has no effect, and then drop the derivatives in the size.
    value, d_mu, d_mu_mu = poisson_row(y, inputs, terms)
    row = _inflate(y, inputs[1], (value, d_mu, 0.0, d_mu_mu, 0.0, 0.0, 0.0))
    value, d_mu, d_logit, _, d_mu_mu, d_mu_logit, _, _, d_logit_logit = row[:9]
    return value, d_mu, d_logit, d_mu_mu, d_mu_logit, d_mu_logit, d_logit_logit


@kernel
def _inflated_negbinomial(y: float, inputs: Floats, terms: Floats) -> Floats:
    count_inputs = (inputs[0], inputs[2], inputs[2])
    return _inflate(y, inputs[1], negbinomial_row(y, count_inputs, terms))


def _of_count[T](inputs: Sequence[T]) -> list[T]:
    """Return the inputs of the ordinary count: all but the second."""
    return [inputs[0], *inputs[2:]]


class InflatedFamily(CountFamily):
    """The inputs are those of `count`, with the logit of an extra zero put in second place."""

    count: ClassVar[CountFamily]
    mixture_slot = 1

    def degenerate(self, y: np.ndarray) -> str | None:
        """Also refuse a response without zeros."""
        if (y > 0).all():
            return "positive in every row, so there are no zeros to inflate"
        return super().degenerate(y)

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the mean count, with a few extra zeros."""
        mean, *size = self.count.guess(y, _of_count(offsets), frequency)
        logit = float(LOGIT.working(_START)) - average(offsets[1], frequency)
        inflation = Guess(logit, Prior("Beta", alpha=1, beta=1))
        return [Guess(mean.value - math.log1p(-_START)), inflation, *size]

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: only a zero may be of either kind."""
        return (y == 0) | ((first == 1) == (second == 1))

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        count = self.count.tails(y, _of_count(inputs))
        log_extra = log_expit(inputs[1])
        log_ordinary = log_expit(-inputs[1])
        below = np.where(y > 0, np.logaddexp(log_extra, log_ordinary + count.below), -np.inf)
        return Tails(below, self.logpdf(y, inputs), log_ordinary + count.above)

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        counts = self.count.draw(_of_count(np.broadcast_arrays(*inputs)), rng)
        return np.where(rng.random(counts.shape) < expit(inputs[1]), 0.0, counts)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected count, extra zeros included."""
        return expit(-inputs[1]) * super().mean(inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the count, extra zeros included."""
        between = expit(inputs[1]) * np.exp(2 * inputs[0])
        return expit(-inputs[1]) * (self.count.variance(_of_count(inputs)) + between)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero of either kind."""
        return expit(inputs[1]) + expit(-inputs[1]) * super().zero_probability(_of_count(inputs))

    def inflation(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of an extra zero."""
        return expit(np.broadcast_arrays(*inputs)[1])

    def quantities(self) -> dict[str, Quantity]:
        """Add the chance of an extra zero."""
        return {**super().quantities(), "zero_inflation": Quantity(self.inflation, LOGIT)}

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Say if there is no inflation in any row; a single parameter has `limit_advice`."""
        if np.ptp(inputs[1]) == 0 or expit(inputs[1]).max() > _VANISHED:
            return []
        message = f"Zero inflation runs to 0 in every row, leaving the {self.count.name} model."
        advice = "Leave out `zero_inflation`."
        return [note("no-zero-inflation", message, advice, family=self.count.name)]


class InflatedPoissonFamily(InflatedFamily):
    """The zero-inflated Poisson."""

    name = "zero_inflated_poisson"
    count = PoissonFamily()
    slots = (Slot("mu"), _INFLATION)
    density = RowDensity(_inflated_poisson, poisson_terms, 2)
    boundary_families = ("poisson",)
    limit_advice: ClassVar = {"zero_inflation": _INFLATION_ADVICE}
    alternatives = ("family='negbinomial', with or without `zero_inflation`",) * 2

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        psi = pm.math.sigmoid(-inputs[1])  # the chance of an ordinary count
        mu = pm.math.exp(inputs[0])
        return pm.ZeroInflatedPoisson(name, psi=psi, mu=mu, **kwargs)


class InflatedNegativeBinomialFamily(InflatedFamily):
    """The zero-inflated negative binomial."""

    name = "zero_inflated_negbinomial"
    count = NegativeBinomialFamily()
    slots = (Slot("mu"), _INFLATION, SIZE)
    density = RowDensity(_inflated_negbinomial, negbinomial_terms, 3)
    dispersion_slot = 2
    boundary_families = ("negbinomial", "zero_inflated_poisson")
    limit_advice: ClassVar = {**count.limit_advice, "zero_inflation": _INFLATION_ADVICE}
    alternatives = (
        "a `dispersion` formula, or more terms",
        "delta(family='truncated_negbinomial')",
    )

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        psi = pm.math.sigmoid(-inputs[1])  # the chance of an ordinary count
        mu, alpha = map(pm.math.exp, _of_count(inputs))
        return pm.ZeroInflatedNegativeBinomial(name, psi=psi, mu=mu, alpha=alpha, **kwargs)

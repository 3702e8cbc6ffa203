"""Counts with extra zeros: a row is zero with some chance, and otherwise an ordinary count."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_expit

from cpgbayes.families.base import Caution, Guess, Inputs, Quantity, Slot, Tails
from cpgbayes.families.compiled import average
from cpgbayes.families.counts import SIZE, CountFamily
from cpgbayes.families.delta_kernels import logit_chance
from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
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
# Where the search starts, and the chance below which inflation has vanished.
_START, _VANISHED = 0.2, 1e-4


@kernel
def _inflate(y: float, logit: float, part: Floats) -> Floats:
    """Mix a count's log-probability with the extra zeros.

    In the names, a is the log of the count's mean, b the logit and s the log of the size.
    """
    value, a, s, aa, a_s, _, ss = part
    ordinary, b, bb = logit_chance(0.0, logit)
    if y > 0.0:
        return ordinary + value, a, b, s, aa, 0.0, a_s, 0.0, bb, 0.0, a_s, 0.0, ss
    # Given a zero, the odds that it is an extra one are exp(logit - value).
    log_extra, own, mixed = logit_chance(1.0, logit - value)
    extra = math.exp(log_extra)
    if own == 0.0:
        a = s = aa = a_s = ss = 0.0
    if extra > 0.5:
        value = min(logit, 0.0) - math.log1p(math.exp(-abs(logit))) - log_extra
    else:
        value += ordinary - math.log1p(-extra)
    ab, bs = mixed * a, mixed * s
    a_s = own * a_s - ab * s
    aa, ss = own * aa - ab * a, own * ss - bs * s
    return value, own * a, b + extra, own * s, aa, ab, a_s, ab, bb - mixed, bs, a_s, bs, ss


@kernel
def _inflated_poisson(y: float, inputs: Floats, terms: Floats) -> Floats:
    value, a, aa = poisson_row(y, inputs, terms)
    row = _inflate(y, inputs[1], (value, a, 0.0, aa, 0.0, 0.0, 0.0))
    return row[0], row[1], row[2], row[4], row[5], row[7], row[8]


@kernel
def _inflated_negbinomial(y: float, inputs: Floats, terms: Floats) -> Floats:
    return _inflate(y, inputs[1], negbinomial_row(y, (inputs[0], inputs[2], inputs[2]), terms))


def _of_count(inputs: Inputs) -> list[Any]:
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

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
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
        own, ordinary = self.count.tails(y, _of_count(inputs)), log_expit(-inputs[1])
        below = np.where(y > 0, np.logaddexp(log_expit(inputs[1]), ordinary + own.below), -np.inf)
        return Tails(below, self.logpdf(y, inputs), ordinary + own.above)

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

    def review(self, y: np.ndarray, inputs: Inputs, frequency: np.ndarray) -> list[Caution]:
        """Say if there is no inflation in any row; a single parameter has `limit_advice`."""
        if np.ptp(inputs[1]) == 0 or expit(inputs[1]).max() > _VANISHED:
            return []
        message = f"Zero inflation runs to 0 in every row, leaving the {self.count.name} model."
        return [Caution("note", message, "Leave out `zero_inflation`.")]


class InflatedPoissonFamily(InflatedFamily):
    """The zero-inflated Poisson."""

    name = "zero_inflated_poisson"
    count = PoissonFamily()
    slots = (Slot("mu"), _INFLATION)
    density = RowDensity(_inflated_poisson, poisson_terms, 2)
    boundary_families = ("poisson",)
    limit_advice: ClassVar = {"zero_inflation": _INFLATION_ADVICE}
    alternatives = ("family='negbinomial', with or without `zero_inflation`",) * 2

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        psi, mu = pm.math.sigmoid(-inputs[1]), pm.math.exp(inputs[0])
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

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm

        psi, (mu, alpha) = pm.math.sigmoid(-inputs[1]), map(pm.math.exp, _of_count(inputs))
        return pm.ZeroInflatedNegativeBinomial(name, psi=psi, mu=mu, alpha=alpha, **kwargs)

"""The Poisson-Gamma model of catches that were counted as well as weighed.

The count is the Poisson variable, and the weight is gamma given it. A row without a count has the
marginal density. Residuals and replicates are of the weight alone.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from cpgbayes import native
from cpgbayes.families.base import Caution, Derivatives, Guess, Inputs, Likelihood
from cpgbayes.families.compiled import log_rate
from cpgbayes.families.gamma import GammaFamily, gamma_row, gamma_terms
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, poisson_row, poisson_terms
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats._truncation import draw_poisson

# Counts are called overdispersed from this ratio of variances, if chance rarely gives as much.
_OVERDISPERSED, _FALSE_ALARM = 1.5, 1e-4


@kernel
def _joint_terms(_: float, shape: Floats) -> Floats:
    log_alpha, count = shape
    log_count = math.log(max(count, 1.0))
    return (log_count, *poisson_terms(count, 0.0), *gamma_terms(1.0, log_alpha + log_count))


@kernel
def _joint(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density of the count and the weight; a fourth input, flat, is the count."""
    value, n, nn = poisson_row(inputs[3], inputs, terms[1:2])
    weight = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if y > 0.0:
        weight = gamma_row(y, (inputs[1] + terms[0], 0.0, 0.0), terms[2:])
    given, a, s, aa, a_s, _, ss = weight
    z = 0.0
    return value + given, n, a, s, z, nn, z, z, z, z, aa, a_s, z, z, a_s, ss, z, z, z, z, z


_JOINT = RowDensity(_joint, _joint_terms, 4, shapes=2)


@kernel(no_cpython_wrapper=True)
def _total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Add the counted rows to the others, whose inputs lie at `places`."""
    joint, count, marginal, places = data
    slopes = np.empty(len(inputs) + len(count))
    value = native.call(joint, np.concatenate((inputs, count)), slopes)
    for k in range(len(inputs)):
        gradient[k] = slopes[k]
    if len(places):
        value += native.call(marginal, inputs[places], slopes[: len(places)])
        for k in range(len(places)):
            gradient[places[k]] += slopes[k]
    return value


def _split(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and the counts; a weight of zero tells its count."""
    y, count = observed.T if observed.ndim == 2 else (observed, np.nan)
    return y, np.where(np.isnan(count) & (y == 0), 0.0, count)


def _at(inputs: Inputs, rows: np.ndarray) -> list[Any]:
    """Return the inputs of some rows; those that do not vary by row stay as they are."""
    return [x[..., rows] if np.shape(x)[-1:] == rows.shape else x for x in inputs]


class CountedLikelihood(Likelihood):
    """The closed form for the rows with a count, and the series for the others."""

    def __init__(
        self, family: "CountedFamily", y: np.ndarray, frequency: np.ndarray | None
    ) -> None:
        weights, count = _split(y)
        super().__init__(family, np.array(weights), frequency)
        self._uncounted = rows = np.isnan(count)
        self._count = np.where(rows, 1.0, count)
        own = None if frequency is None else frequency[rows]
        self._marginal = PoissonGammaFamily().likelihood(self.y[rows], own)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density and derivatives, multiplied by its frequency."""
        parts, _ = _JOINT.run(self.y, [*inputs, self._count], 2, self.frequency)
        found = Derivatives(parts[0], parts[1:4], parts[5:].reshape(4, 4, -1)[:3, :3].copy())
        if (rows := self._uncounted).any():
            marginal = self._marginal.derivatives(_at(inputs, rows))
            for whole, part in zip(found, marginal, strict=True):
                whole[..., rows] = part
        return found

    def routine(self, lengths: Sequence[int]) -> native.Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        weights = ~self._uncounted * (1.0 if self.frequency is None else self.frequency)
        no_levels = np.empty(0), np.empty(0, np.intp)
        marginal = joint = _JOINT.routine(self.y, [*lengths, len(self.y)], weights, no_levels)
        places = np.zeros(0, dtype=int)
        if self._uncounted.any():
            own = _at(np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1]), self._uncounted)
            marginal, places = self._marginal.routine(list(map(len, own))), np.concatenate(own)
        data = joint, self._count, marginal, places
        return native.Routine(_total, data, sum(lengths), sum(lengths))


class CountedFamily(PoissonGammaFamily):
    """Sums of gamma summands, whose number is in the column `companion` wherever it is known."""

    name = "counted_poisson_gamma"
    limit_advice: ClassVar = {"alpha": GammaFamily.limit_advice["alpha"]}
    alternatives = (
        "pgm without `count`, since animals that come in schools are not Poisson, or a delta model",
    ) * 2

    def __init__(self, count: str) -> None:
        self.companion = count

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the negative weights, and the rows whose count cannot go with the weight."""
        weight, count = _split(y)
        name, remedy = repr(self.companion), "(leave a count empty if it is not known)"
        return [
            *super().invalid(weight),
            (count < 0, f"given with a negative count in {name} {remedy}"),
            (count % 1 > 0, f"given with a count in {name} that is not a whole number {remedy}"),
            ((count == 0) & (weight > 0), f"positive where the count {name} is zero {remedy}"),
            ((count > 0) & (weight == 0), f"zero where the count {name} is positive"),
        ]

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Take the mean summand from the counted rows, and then match the mean weight."""
        weight, count = _split(y)
        guesses = super().guess(weight, offsets, frequency)
        if not (rows := count > 0).any():
            return guesses
        summand = log_rate(weight[rows], np.log(count[rows]) + offsets[1][rows], frequency[rows])
        change = summand - guesses[1].value
        size = replace(guesses[1], value=summand, shift=-summand)
        return [Guess(guesses[0].value - change), size, guesses[2]]

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to the weights and counts."""
        return CountedLikelihood(self, y, frequency)

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a count parts the number from the sizes."""
        weight, count = _split(y)
        numbers = [first, second].count(0)
        return np.isnan(count) | (weight > 0) & (numbers == 0) | (numbers == 2)

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the joint log-density where there is a count, and elsewhere the marginal one."""
        weight, count = _split(y)
        if (rows := np.isnan(count)).all():
            return super().logpdf(weight, inputs)
        values = _JOINT.broadcast(weight, [*inputs, np.where(rows, 1.0, count)])[0]
        if rows.any():
            values[..., rows] = super().logpdf(weight[rows], _at(inputs, rows))
        return values

    def draw_observed(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return weights and their counts."""
        lam, summand, alpha = np.exp(np.broadcast_arrays(*inputs))
        count = draw_poisson(lam, rng)
        weight = np.maximum(rng.gamma(count * alpha, summand / alpha), np.finfo(float).tiny)
        return np.stack([np.where(count > 0, weight, 0.0), count], axis=-1)

    def review(self, y: np.ndarray, inputs: Inputs, frequency: np.ndarray) -> list[Caution]:
        """Say if the counts vary far more than Poisson counts do."""
        if y.ndim == 1 or not (y[:, 1] > 0).any():
            message = f"No catch has a count in {self.companion!r}, so only weights are fitted."
            return [Caution("note", message, "")]
        count = _split(y)[1]
        rows = ~np.isnan(count)
        count, lam, weights = count[rows], np.exp(inputs[0][rows]), frequency[rows]
        # The score test of Dean & Lawless (1989), which tiny means do not upset.
        excess = weights @ ((count - lam) ** 2 - count)
        ratio = 1 + excess / (weights @ lam)
        if ratio < _OVERDISPERSED or excess < -ndtri(_FALSE_ALARM) * np.sqrt(2 * weights @ lam**2):
            return []
        message = (
            f"The counts in {self.companion!r} are overdispersed: they vary {ratio:.3g} times as "
            "much as Poisson counts would, so the intervals are too narrow."
        )
        advice = (
            "Leave out `count`, so that a summand can be a school, or add a random effect for "
            "each haul."
        )
        return [Caution("warning", message, advice)]

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the weight, whose log-density takes in the counts, to the model in context."""
        import pymc as pm

        from cpgbayes.distributions.counted import counted_weight

        if np.ndim(kwargs.get("observed", 0)) < 2:
            return super().to_pymc(name, inputs, **kwargs)
        kwargs["observed"], count = _split(kwargs["observed"])
        return counted_weight(name, count, *map(pm.math.exp, inputs), **kwargs)

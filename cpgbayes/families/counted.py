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
from cpgbayes.families.arrays import log_rate
from cpgbayes.families.base import (
    BrokenRule,
    Derivatives,
    Guess,
    Inputs,
    Likelihood,
    RowInputs,
    Tensor,
)
from cpgbayes.families.delta_kernels import NO_PART
from cpgbayes.families.gamma import GammaFamily, gamma_row, gamma_terms
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.findings import Finding, note, warning
from cpgbayes.jit import kernel
from cpgbayes.stats._counts import Floats, poisson_row, poisson_terms
from cpgbayes.stats._rowwise import RowDensity
from cpgbayes.stats._truncation import draw_poisson

# Counts are called overdispersed from this ratio of their variance to the Poisson's,
_OVERDISPERSED = 1.5
# provided that Poisson counts would give as much no more often than this.
_FALSE_ALARM = 1e-4


@kernel
def _joint_terms(_: float, shape: Floats) -> Floats:
    """Return the log of the count, the Poisson's one term, and then the gamma's terms."""
    log_alpha, count = shape
    log_count = math.log(max(count, 1.0))
    # A sum of `count` gamma summands is gamma, with `count` times their shape and their mean.
    return (log_count, *poisson_terms(count, 0.0), *gamma_terms(1.0, log_alpha + log_count))


@kernel
def _joint_row(y: float, inputs: Floats, terms: Floats) -> Floats:
    """Return the log-density of the count and the weight, with its derivatives.

    The count rides along as a fourth input, in which every derivative is zero.
    """
    count = inputs[3]
    log_count = terms[0]
    of_count, d_lam, d_lam_lam = poisson_row(count, inputs, terms[1:2])
    weight_row = NO_PART
    if y > 0.0:
        weight_row = gamma_row(y, (inputs[1] + log_count, 0.0, 0.0), terms[2:])
    of_weight, d_size, d_alpha, d_size_size, d_size_alpha, _, d_alpha_alpha = weight_row
    return (
        of_count + of_weight,
        d_lam, d_size, d_alpha, 0.0,
        d_lam_lam, 0.0, 0.0, 0.0,
        0.0, d_size_size, d_size_alpha, 0.0,
        0.0, d_size_alpha, d_alpha_alpha, 0.0,
        0.0, 0.0, 0.0, 0.0,
    )  # fmt: skip


_JOINT = RowDensity(_joint_row, _joint_terms, 4, shapes=2)


@kernel(no_cpython_wrapper=True)
def _total(data: tuple, inputs: np.ndarray, gradient: np.ndarray) -> float:
    """Add the counted rows to the uncounted, whose inputs lie at the positions `uncounted`."""
    joint, count, marginal, uncounted = data
    scratch = np.empty(len(inputs) + len(count))
    value = native.call(joint, np.concatenate((inputs, count)), scratch)
    for k in range(len(inputs)):
        gradient[k] = scratch[k]
    if len(uncounted):
        value += native.call(marginal, inputs[uncounted], scratch[: len(uncounted)])
        for k in range(len(uncounted)):
            gradient[uncounted[k]] += scratch[k]
    return value


def _weight_and_count(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights, and the counts with NaN where unknown; no weight means no animals."""
    weight, count = observed.T if observed.ndim == 2 else (observed, np.nan)
    return weight, np.where(np.isnan(count) & (weight == 0), 0.0, count)


def _select_rows(inputs: Inputs, mask: np.ndarray) -> list[np.ndarray]:
    """Return the inputs of some rows; those that do not vary by row stay whole."""
    arrays = map(np.asarray, inputs)
    return [x[..., mask] if x.shape[-1:] == mask.shape else x for x in arrays]


class CountedLikelihood(Likelihood):
    """The closed form for the rows with a count, and the series for the others."""

    def __init__(
        self, family: "CountedFamily", y: np.ndarray, frequency: np.ndarray | None
    ) -> None:
        weight, count = _weight_and_count(y)
        super().__init__(family, np.array(weight), frequency)
        uncounted = np.isnan(count)
        self._uncounted = uncounted
        # The joint density runs over all rows. Any count will do where its result is not used.
        self._count = np.where(uncounted, 1.0, count)
        uncounted_frequency = None if frequency is None else frequency[uncounted]
        self._marginal = PoissonGammaFamily().likelihood(self.y[uncounted], uncounted_frequency)

    def derivatives(self, inputs: Inputs) -> Derivatives:
        """Return each row's log-density and derivatives, multiplied by its frequency."""
        stacked, _ = _JOINT.run(self.y, [*inputs, self._count], 2, self.frequency)
        joint = Derivatives.from_stacked(stacked, 4)
        rows = Derivatives(joint.value, joint.gradient[:3], joint.hessian[:3, :3].copy())
        if self._uncounted.any():
            marginal = self._marginal.derivatives(_select_rows(inputs, self._uncounted))
            for of_all, of_uncounted in zip(rows, marginal, strict=True):
                of_all[..., self._uncounted] = of_uncounted
        return rows

    def routine(self, lengths: Sequence[int]) -> native.Routine:
        """Return the log-likelihood and its gradient, free of Python's lock."""
        counted_frequency = ~self._uncounted * (1.0 if self.frequency is None else self.frequency)
        no_levels = (np.empty(0), np.empty(0, np.intp))
        joint = _JOINT.routine(self.y, [*lengths, len(self.y)], counted_frequency, no_levels)
        if self._uncounted.any():
            by_slot = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
            by_slot = _select_rows(by_slot, self._uncounted)
            marginal = self._marginal.routine([len(x) for x in by_slot])
            positions = np.concatenate(by_slot)
        else:
            marginal = joint  # never called, but the kernel needs a routine there
            positions = np.zeros(0, dtype=int)
        data = (joint, self._count, marginal, positions)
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

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return the negative weights, and the rows whose count cannot go with the weight."""
        weight, count = _weight_and_count(y)
        name = repr(self.companion)
        remedy = "(leave a count empty if it is not known)"
        return [
            *super().invalid(weight),
            (count < 0, f"given with a negative count in {name} {remedy}"),
            (count % 1 > 0, f"given with a count in {name} that is not a whole number {remedy}"),
            ((count == 0) & (weight > 0), f"positive where the count {name} is zero {remedy}"),
            ((count > 0) & (weight == 0), f"zero where the count {name} is positive"),
        ]

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Take the mean summand from the counted rows, and then match the mean weight."""
        weight, count = _weight_and_count(y)
        lam, summand, alpha = super().guess(weight, offsets, frequency)
        counted = count > 0
        if not counted.any():
            return [lam, summand, alpha]
        offset = np.log(count[counted]) + offsets[1][counted]
        log_summand = log_rate(weight[counted], offset, frequency[counted])
        change = log_summand - summand.value
        summand = replace(summand, value=log_summand, shift=-log_summand)
        return [Guess(lam.value - change), summand, alpha]

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind the family to the weights and counts."""
        return CountedLikelihood(self, y, frequency)

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a count parts the number from the sizes."""
        weight, count = _weight_and_count(y)
        both_are_lam = first == 0 and second == 0
        neither_is_lam = first != 0 and second != 0
        return np.isnan(count) | ((weight > 0) & neither_is_lam) | both_are_lam

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the joint log-density where there is a count, and elsewhere the marginal one."""
        weight, count = _weight_and_count(y)
        uncounted = np.isnan(count)
        if uncounted.all():
            return super().logpdf(weight, inputs)
        values = _JOINT.broadcast(weight, [*inputs, np.where(uncounted, 1.0, count)])[0]
        if uncounted.any():
            uncounted_inputs = _select_rows(inputs, uncounted)
            values[..., uncounted] = super().logpdf(weight[uncounted], uncounted_inputs)
        return values

    def draw_observed(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return weights and their counts."""
        lam, summand, alpha = np.exp(np.broadcast_arrays(*inputs))
        count = draw_poisson(lam, rng)
        weight = rng.gamma(count * alpha, summand / alpha)
        # A small shape can underflow to zero, which would pass for an empty catch.
        weight = np.maximum(weight, np.finfo(float).tiny)
        return np.stack([np.where(count > 0, weight, 0.0), count], axis=-1)

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Say if there are no counts, or if they vary far more than Poisson counts do."""
        if y.ndim == 1 or not (y[:, 1] > 0).any():
            message = f"No catch has a count in {self.companion!r}, so only weights are fitted."
            return [note("no-counts", message, column=self.companion)]
        _, count = _weight_and_count(y)
        counted = ~np.isnan(count)
        count = count[counted]
        lam = np.exp(inputs[0][counted])
        frequency = frequency[counted]
        # The score test of Dean & Lawless (1989), which tiny means do not upset.
        score = frequency @ ((count - lam) ** 2 - count)
        score_sd = np.sqrt(2 * frequency @ lam**2)
        ratio = 1 + score / (frequency @ lam)
        if ratio < _OVERDISPERSED or score < -ndtri(_FALSE_ALARM) * score_sd:
            return []
        message = (
            f"The counts in {self.companion!r} are overdispersed: they vary {ratio:.3g} times as "
            "much as Poisson counts would, so the intervals are too narrow."
        )
        advice = (
            "Leave out `count`, so that a summand can be a school, or add a random effect for "
            "each haul."
        )
        return [
            warning("overdispersed-counts", message, advice, column=self.companion, ratio=ratio)
        ]

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the weight, whose log-density takes in the counts, to the model in context."""
        import pymc as pm

        from cpgbayes.distributions.counted import counted_weight

        if np.ndim(kwargs.get("observed", 0)) < 2:
            return super().to_pymc(name, inputs, **kwargs)
        kwargs["observed"], count = _weight_and_count(kwargs["observed"])
        return counted_weight(name, count, *map(pm.math.exp, inputs), **kwargs)

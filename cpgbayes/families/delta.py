"""Delta models: a chance of a catch, and a lognormal or gamma size when there is one."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cpgbayes.errors import check_choice
from cpgbayes.families.base import NARROW, WIDE, Guess, Inputs, Quantity, Slot, Tails
from cpgbayes.families.compiled import CompiledFamily, average, broadcast_like, log_rate
from cpgbayes.families.delta_kernels import DENSITIES
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG, LOGIT

_SIGMA = Slot("sigma", precision_power=-0.5, limits=(1e-6, 1e6))
# The mean holds exp(sigma² / 2), so the priors of sigma need light tails. A chance is bounded.
_SIGMA_SPREAD, _LOGIT_SPREAD = 0.25, 3.0


class DeltaFamily(CompiledFamily):
    """Zero, or else a lognormal or gamma value.

    Parameters
    ----------
    positive : {"lognormal", "gamma"}
        The distribution of a positive value, with log-scale standard deviation ``sigma`` or
        shape ``alpha``.
    link : {"logit", "poisson"}
        With ``"logit"`` the second input is the logit of the chance of a catch, and the first is
        E log(y) for the lognormal and log E(y) for the gamma, given a catch. With ``"poisson"``
        the second is the log of the expected number of groups met, and the first the log of the
        weight of a group, so that their sum is the log of the mean, zeros included.
    """

    measure = "mixed"
    dispersion_slot = 2
    limit_advice: ClassVar[Mapping[str, tuple[str, str]]] = {
        **GammaFamily.limit_advice,
        "sigma": GammaFamily.limit_advice["alpha"][::-1],
    }

    def __init__(self, positive: str = "lognormal", link: str = "logit") -> None:
        check_choice("delta family", positive, ("lognormal", "gamma"))
        check_choice("delta link", link, ("logit", "poisson"))
        self.positive, self.link = positive, link
        self.name = f"delta_{positive}"
        self.density = DENSITIES[positive, link]
        self._lognormal = positive == "lognormal"
        # The lognormal is handled as a Gaussian for log(y).
        self._part = GaussianFamily() if self._lognormal else GammaFamily()
        self.slots = (
            Slot("mu"),
            Slot("presence", LOGIT if link == "logit" else LOG),
            _SIGMA if self._lognormal else self._part.slots[1],
        )

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.positive, self.link)

    def _log_chances(self, presence: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the log-probabilities of a zero and of a catch."""
        if self.link == "logit":
            return -xp.logaddexp(0.0, presence), -xp.logaddexp(0.0, -presence)
        groups = xp.exp(presence)
        return -groups, xp.log(-xp.expm1(-groups))

    def _part_inputs(self, inputs: Inputs, xp: Any = np) -> list[Any]:
        location, presence, dispersion = inputs
        if self.link == "poisson":
            location = location + presence - self._log_chances(presence, xp)[1]
            if self._lognormal:
                location = location - xp.exp(2 * dispersion) / 2
        return [location, dispersion]

    def _part_response(self, y: np.ndarray) -> np.ndarray:
        positive = np.where(y > 0, y, 1.0)
        return np.log(positive) if self._lognormal else positive

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the negative rows."""
        return [(y < 0, "negative, which the response of a delta model cannot be")]

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a response that lacks either zeros or positive values."""
        if (y > 0).all():
            return (
                "positive in every row, so the chance of a zero cannot be estimated "
                "(use cpg.glmm with family='gamma', or with family='gaussian' for its log)"
            )
        return super().degenerate(y)

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the share of zeros, then the positive rows."""
        caught = y > 0
        count = float(frequency.sum())
        share = (average(caught, frequency) * count + 0.5) / (count + 1)
        if self.link == "logit":
            presence = float(LOGIT.working(share)) - average(offsets[1], frequency)
        else:
            presence = log_rate(np.full(y.shape, -math.log1p(-share)), offsets[1], frequency)

        def on_part(dispersion: float) -> list[Guess]:
            moved = self._part_inputs([offsets[0], offsets[1] + presence, offsets[2] + dispersion])
            part_offsets = [np.broadcast_to(x, y.shape)[caught] for x in (moved[0], offsets[2])]
            return self._part.guess(self._part_response(y)[caught], part_offsets, frequency[caught])

        # The dispersion can move the location, so it is placed first.
        dispersion = on_part(-np.inf)[1]
        if self._lognormal:
            prior = Prior("HalfNormal", sigma=math.exp(-average(offsets[2], frequency)))
            dispersion = Guess(dispersion.value, prior, spread=_SIGMA_SPREAD)
        size = Guess(on_part(dispersion.value)[0].value, spread=NARROW, informative=caught)
        spread = _LOGIT_SPREAD if self.link == "logit" else WIDE
        return [size, Guess(presence, spread=spread), dispersion]

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a zero says nothing of a catch's size."""
        presences = [first, second].count(1)
        return (y > 0) & (presences == 0 or self.link == "poisson") | (presences == 2)

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        zero, catch = self._log_chances(inputs[1])
        part = self._part.tails(self._part_response(y), self._part_inputs(inputs))
        return Tails(
            np.where(y > 0, np.logaddexp(zero, catch + part.below), -np.inf),
            np.where(y > 0, part.at, zero),
            catch + np.where(y > 0, part.above, 0.0),
        )

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        size = self._part.draw(self._part_inputs(np.broadcast_arrays(*inputs)), rng)
        caught = rng.random(size.shape) >= self.zero_probability(inputs)
        return np.where(caught, np.exp(size) if self._lognormal else size, 0.0)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero."""
        return broadcast_like(np.exp(self._log_chances(inputs[1])[0]), inputs)

    def positive_mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response, given that it is positive."""
        location, dispersion = self._part_inputs(inputs)
        correction = np.exp(2 * dispersion) / 2 if self._lognormal else 0.0
        return broadcast_like(np.exp(location + correction), inputs)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response, zeros included."""
        return np.exp(self._log_chances(inputs[1])[1]) * self.positive_mean(inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response, zeros included."""
        squared_cv = np.expm1(np.exp(2 * inputs[2])) if self._lognormal else np.exp(-inputs[2])
        both_means = self.mean(inputs) * self.positive_mean(inputs)
        return both_means * (squared_cv + self.zero_probability(inputs))

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the sum of the deviances of the two parts."""
        zero, catch = self._log_chances(inputs[1])
        part = self._part.deviance(self._part_response(y), self._part_inputs(inputs))
        return np.where(y > 0, part - 2 * catch, -2 * zero)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean and variance, and the two parts of the mean."""
        return {
            **super().quantities(),
            "zero_probability": Quantity(self.zero_probability, LOGIT),
            "positive_mean": Quantity(self.positive_mean),
        }

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pymc as pm
        import pytensor.tensor as pt

        chance = pt.exp(self._log_chances(inputs[1], pt)[1])
        location, dispersion = self._part_inputs(inputs, pt)
        if self._lognormal:
            return pm.HurdleLogNormal(name, chance, mu=location, sigma=pt.exp(dispersion), **kwargs)
        rate = pt.exp(dispersion - location)
        return pm.HurdleGamma(name, chance, alpha=pt.exp(dispersion), beta=rate, **kwargs)

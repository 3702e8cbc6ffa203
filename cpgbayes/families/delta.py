"""What delta models share: a chance of a catch, and another family for its size."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from cpgbayes.errors import check_choice
from cpgbayes.families.base import (
    NARROW,
    WIDE,
    Caution,
    Family,
    Guess,
    Inputs,
    Quantity,
    Slot,
    Tails,
)
from cpgbayes.families.compiled import CompiledFamily, average, broadcast_like, log_rate
from cpgbayes.scales import LOG, LOGIT
from cpgbayes.stats._rowwise import RowDensity

# A chance is bounded, so its prior can be wide.
LOGIT_SPREAD = 3.0


class DeltaFamily(CompiledFamily):
    """Zero, or else a value from the family `part`.

    The inputs are the part's, with the presence put in second place.

    Parameters
    ----------
    link : {"logit", "poisson"}
        With ``"logit"`` the second input is the logit of the chance of a catch, and the first is
        the part's own. With ``"poisson"`` the second is the log of the expected number of groups
        met, and the first the log of the weight of a group, so that their sum is the log of the
        mean, zeros included.

    Attributes
    ----------
    part : Family
        The law of a positive value.
    densities : dict
        The compiled density, for each link that the model takes.
    """

    measure: ClassVar[str] = "mixed"
    dispersion_slot: ClassVar[int | None] = 2
    part: ClassVar[Family]
    densities: ClassVar[Mapping[str, RowDensity]]

    def __init__(self, link: str = "logit") -> None:
        check_choice(f"delta link for the {self.part.name} family", link, self.densities)
        self.link, self.density = link, self.densities[link]
        self.name = f"delta_{self.part.name}"
        presence = Slot("presence", LOGIT if link == "logit" else LOG)
        self.slots = (Slot("mu"), presence, *self.part.slots[1:])

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.link,)

    def _log_chances(self, presence: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the log-probabilities of a zero and of a catch."""
        if self.link == "logit":
            return -xp.logaddexp(0.0, presence), -xp.logaddexp(0.0, -presence)
        groups = xp.exp(presence)
        return -groups, xp.log(-xp.expm1(-groups))

    def _part_inputs(self, inputs: Inputs, xp: Any = np) -> list[Any]:
        location, presence, *shape = inputs
        if self.link == "poisson":
            location = location + presence - self._log_chances(presence, xp)[1]
            location = location - self._log_mean_excess(shape, xp)
        return [location, *shape]

    def _log_mean_excess(self, shape: Inputs, xp: Any) -> Any:
        """Return the log of the part's mean, less its first input."""
        return 0.0

    def invalid(self, y: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Return the negative rows."""
        return [(y < 0, "negative, which the response of a delta model cannot be")]

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a response that lacks either zeros or positive values."""
        if (y > 0).all():
            return (
                "positive in every row, so the chance of a zero cannot be estimated "
                f"(use cpg.glmm with {self._without_zeros()})"
            )
        return super().degenerate(y)

    def _without_zeros(self) -> str:
        return f"family={self.part.name!r}"

    def guess(self, y: np.ndarray, offsets: Inputs, frequency: np.ndarray) -> list[Guess]:
        """Match the share of zeros, then the positive rows."""
        caught = y > 0
        count = float(frequency.sum())
        share = (average(caught, frequency) * count + 0.5) / (count + 1)
        if self.link == "logit":
            presence = float(LOGIT.working(share)) - average(offsets[1], frequency)
        else:
            presence = log_rate(np.full(y.shape, -math.log1p(-share)), offsets[1], frequency)

        def on_part(shape: list[float]) -> list[Guess]:
            given = [x + value for x, value in zip(offsets, [0.0, presence, *shape], strict=True)]
            moved = [self._part_inputs(given)[0], *offsets[2:]]
            part_offsets = [np.broadcast_to(x, y.shape)[caught] for x in moved]
            return self.part.guess(y[caught], part_offsets, frequency[caught])

        # The shape can move the location, so it is placed first.
        shape = on_part([-np.inf] * (len(offsets) - 2))[1:]
        size = Guess(on_part([x.value for x in shape])[0].value, spread=NARROW, informative=caught)
        spread = LOGIT_SPREAD if self.link == "logit" else WIDE
        return [size, Guess(presence, spread=spread), *shape]

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a zero says nothing of a catch's size."""
        presences = [first, second].count(1)
        return (y > 0) & (presences == 0 or self.link == "poisson") | (presences == 2)

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        zero, catch = self._log_chances(inputs[1])
        part = self.part.tails(np.where(y > 0, y, 1.0), self._part_inputs(inputs))
        return Tails(
            np.where(y > 0, np.logaddexp(zero, catch + part.below), -np.inf),
            np.where(y > 0, catch + part.at, zero),
            catch + np.where(y > 0, part.above, 0.0),
        )

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        size = self.part.draw(self._part_inputs(np.broadcast_arrays(*inputs)), rng)
        caught = rng.random(size.shape) >= self.zero_probability(inputs)
        return np.where(caught, size, 0.0)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero."""
        return broadcast_like(np.exp(self._log_chances(inputs[1])[0]), inputs)

    def positive_mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response, given that it is positive."""
        return broadcast_like(self.part.mean(self._part_inputs(inputs)), inputs)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response, zeros included."""
        # An index asks this of every cell in every draw, so it takes the shortest way.
        location, presence, *shape = inputs
        if self.link == "poisson":
            excess = self._log_mean_excess(shape, np)
            return self.part.mean([location + presence - excess, *shape])
        with np.errstate(over="ignore"):
            return self.part.mean([location, *shape]) / (1 + np.exp(-presence))

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response, zeros included."""
        between = self.zero_probability(inputs) * self.positive_mean(inputs) ** 2
        within = self.part.variance(self._part_inputs(inputs))
        return np.exp(self._log_chances(inputs[1])[1]) * (within + between)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the sum of the deviances of the two parts."""
        zero, catch = self._log_chances(inputs[1])
        part = self.part.deviance(np.where(y > 0, y, 1.0), self._part_inputs(inputs))
        return np.where(y > 0, part - 2 * catch, -2 * zero)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean and variance, and the two parts of the mean."""
        return {
            **super().quantities(),
            "zero_probability": Quantity(self.zero_probability, LOGIT),
            "positive_mean": Quantity(self.positive_mean),
        }

    def review(self, y: np.ndarray, inputs: Inputs, frequency: np.ndarray) -> list[Caution]:
        """Return the part's doubts about the positive rows."""
        caught = y > 0
        own = [x[caught] for x in self._part_inputs(inputs)]
        return self.part.review(y[caught], own, frequency[caught])

    def to_pymc(self, name: str, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response to the PyMC model in context."""
        import pytensor.tensor as pt

        chance = pt.exp(self._log_chances(inputs[1], pt)[1])
        return self._hurdle(name, chance, self._part_inputs(inputs, pt), **kwargs)

    @abstractmethod
    def _hurdle(self, name: str, chance: Any, inputs: Inputs, **kwargs: Any) -> Any:
        """Add the response, given the chance of a catch and the part's inputs."""

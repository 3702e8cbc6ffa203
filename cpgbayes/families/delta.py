"""What delta models share: a chance of a catch, and another family for its size."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from cpgbayes.errors import check_choice
from cpgbayes.families.arrays import average, broadcast_like, log_rate
from cpgbayes.families.base import (
    NARROW,
    WIDE,
    BrokenRule,
    Family,
    Guess,
    Inputs,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.compiled import CompiledFamily
from cpgbayes.findings import Finding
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
        self.link = link
        self.density = self.densities[link]
        self.name = f"delta_{self.part.name}"
        presence = Slot("presence", LOGIT if link == "logit" else LOG)
        self.slots = (Slot("mu"), presence, *self.part.slots[1:])

    def __reduce__(self) -> tuple[type, tuple[str]]:
        # Pickle the link alone, and not the compiled density.
        return type(self), (self.link,)

    # The next three serve arrays and PyMC's tensors alike: `xp` is NumPy or ``pytensor.tensor``.

    def _log_chances(self, presence: Tensor, xp: ModuleType = np) -> tuple[Tensor, Tensor]:
        """Return the log-probabilities of a zero and of a catch."""
        if self.link == "logit":
            return -xp.logaddexp(0.0, presence), -xp.logaddexp(0.0, -presence)
        groups = xp.exp(presence)
        return -groups, xp.log(-xp.expm1(-groups))

    def _part_inputs(self, inputs: Sequence[Tensor], xp: ModuleType = np) -> list[Tensor]:
        """Return the inputs of the family for a positive value."""
        location, presence, *shape = inputs
        if self.link == "poisson":
            # The mean of a catch is the mean with zeros, over the chance of a catch.
            _, log_catch = self._log_chances(presence, xp)
            location = location + presence - log_catch
            location = location - self._log_mean_excess(shape, xp)
        return [location, *shape]

    def _log_mean_excess(self, shape: Sequence[Tensor], xp: ModuleType) -> Tensor:
        """Return the log of the part's mean, less its first input."""
        return 0.0

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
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
        """Return the arguments of `glmm` that fit the positive part alone."""
        return f"family={self.part.name!r}"

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Match the share of zeros, then the positive rows."""
        caught = y > 0
        records = float(frequency.sum())
        # Half a record of each kind keeps the share of catches away from 0 and 1.
        share = (average(caught, frequency) * records + 0.5) / (records + 1)
        if self.link == "logit":
            presence = float(LOGIT.working(share)) - average(offsets[1], frequency)
        else:
            groups = np.full(y.shape, -math.log1p(-share))
            presence = log_rate(groups, offsets[1], frequency)

        def guess_part(shape: list[float]) -> list[Guess]:
            """Guess from the catches, taking as an offset all else that moves their location."""
            constants = [0.0, presence, *shape]
            inputs = [offset + value for offset, value in zip(offsets, constants, strict=True)]
            location_offset = self._part_inputs(inputs)[0]
            part_offsets = [location_offset, *offsets[2:]]
            part_offsets = [np.broadcast_to(x, y.shape)[caught] for x in part_offsets]
            return self.part.guess(y[caught], part_offsets, frequency[caught])

        # The shape can move the location, so it is guessed first, from inputs at which it does not.
        _, *shapes = guess_part([-np.inf] * (len(offsets) - 2))
        location, *_ = guess_part([shape.value for shape in shapes])
        return [
            Guess(location.value, spread=NARROW, informative=caught),
            Guess(presence, spread=LOGIT_SPREAD if self.link == "logit" else WIDE),
            *shapes,
        ]

    def couples(self, y: np.ndarray, first: int, second: int) -> np.ndarray:
        """Return the rows in which two slots meet: a zero says nothing of a catch's size."""
        both_are_presence = first == 1 and second == 1
        neither_is_presence = first != 1 and second != 1
        # Under the Poisson link, the presence also moves the size of a catch.
        meet_in_a_catch = neither_is_presence or self.link == "poisson"
        return ((y > 0) & meet_in_a_catch) | both_are_presence

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        log_zero, log_catch = self._log_chances(inputs[1])
        part = self.part.tails(np.where(y > 0, y, 1.0), self._part_inputs(inputs))
        return Tails(
            np.where(y > 0, np.logaddexp(log_zero, log_catch + part.below), -np.inf),
            np.where(y > 0, log_catch + part.at, log_zero),
            log_catch + np.where(y > 0, part.above, 0.0),
        )

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        size = self.part.draw(self._part_inputs(np.broadcast_arrays(*inputs)), rng)
        caught = rng.random(size.shape) >= self.zero_probability(inputs)
        return np.where(caught, size, 0.0)

    def zero_probability(self, inputs: Inputs) -> np.ndarray:
        """Return the chance of a zero."""
        log_zero, _ = self._log_chances(inputs[1])
        return broadcast_like(np.exp(log_zero), inputs)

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
        _, log_catch = self._log_chances(inputs[1])
        return np.exp(log_catch) * (within + between)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the sum of the deviances of the two parts."""
        log_zero, log_catch = self._log_chances(inputs[1])
        part = self.part.deviance(np.where(y > 0, y, 1.0), self._part_inputs(inputs))
        return np.where(y > 0, part - 2 * log_catch, -2 * log_zero)

    def quantities(self) -> dict[str, Quantity]:
        """Return the mean and variance, and the two parts of the mean."""
        return {
            **super().quantities(),
            "zero_probability": Quantity(self.zero_probability, LOGIT),
            "positive_mean": Quantity(self.positive_mean),
        }

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Return the part's doubts about the positive rows."""
        caught = y > 0
        part_inputs = [x[caught] for x in self._part_inputs(inputs)]
        return self.part.review(y[caught], part_inputs, frequency[caught])

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response to the PyMC model in context."""
        import pytensor.tensor as pt

        _, log_catch = self._log_chances(inputs[1], pt)
        chance = pt.exp(log_catch)
        return self._hurdle(name, chance, self._part_inputs(inputs, pt), **kwargs)

    @abstractmethod
    def _hurdle(self, name: str, chance: Tensor, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response, given the chance of a catch and the part's inputs."""

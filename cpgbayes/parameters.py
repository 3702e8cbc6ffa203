"""One number to estimate, as families, formulas and random terms all describe it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from cpgbayes.priors import Prior
from cpgbayes.scales import IDENTITY, STANDARD_DEVIATION, Scale

Role = Literal["coefficient", "scalar", "sd", "correlation", "dependence", "law"]


class JointPrior(Protocol):
    """What the coefficients of one formula share when their normal priors are correlated."""

    def root(self, columns: Sequence[int], sigmas: Mapping[str, float]) -> np.ndarray:
        """Return the Cholesky factor of these coefficients' covariance, given sigma by term."""

    def margins_of(self, term: str) -> list[str]:
        """Return the terms that an interaction contains and the formula lacks."""


@dataclass(frozen=True)
class Parameter:
    """One number to estimate.

    Attributes
    ----------
    name : str
        As in the summary. Random terms that give the same name share the parameter.
    role : str
        A coefficient, a family's scalar, the ``sd`` or ``correlation`` of a Gaussian random term,
        its ``dependence`` over time or space, or a parameter of some other ``law``
        of random effects.
    prior : Prior
        Of the natural value.
    scale : Scale
        From the working value, which is what a state holds, to the natural one.
    start, unit : float
        A working value to start from, and what counts as a large change in it.
    limits : tuple of float
        The natural values at which a likelihood fit stops it.
    fixed : float or None
        The natural value at which it is held.
    term : str
        The formula's term that it belongs to, by which its prior can also be set.
    shift, shift_per : float, dict
        A centered prior applies to the working value plus `shift` plus, for each parameter named
        in `shift_per`, that number times its natural value.
    basis, column : JointPrior or None, int
        What a joint prior refers to, and this coefficient's column in its design.
    """

    name: str
    role: Role
    prior: Prior
    scale: Scale = IDENTITY
    start: float = 0.0
    unit: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)
    fixed: float | None = None
    term: str = ""
    shift: float = 0.0
    shift_per: Mapping[str, float] = field(default_factory=dict)
    basis: JointPrior | None = field(default=None, compare=False, repr=False)
    column: int = 0

    @property
    def is_joint(self) -> bool:
        """Whether it is free and shares a joint prior."""
        return self.prior.joint and self.fixed is None

    @property
    def is_centered(self) -> bool:
        """Whether the prior applies to a shifted value."""
        return self.prior.centered and bool(self.shift or self.shift_per)

    def support(self) -> tuple[float, float]:
        """Return the natural values that the prior allows."""
        lower, upper = self.prior.support(self.scale.lower, self.scale.upper)
        return max(lower, self.scale.lower), min(upper, self.scale.upper)

    def prior_text(self) -> str:
        """Write the prior for a reader, showing the range over which a Beta is stretched."""
        lower, upper = self.support()
        if self.prior.name != "Beta" or (lower, upper) == (0, 1):
            return repr(self.prior)
        width = "" if upper - lower == 1 else f"{upper - lower:g} * "
        centered = ", centered=True" if self.prior.centered else ""
        shapes = f"{self.prior.args['alpha']:.4g}, {self.prior.args['beta']:.4g}"
        return f"{lower:g} + {width}Beta({shapes}{centered})"

    def working_range(self, lower: float, upper: float) -> tuple[float, float]:
        """Turn a natural range, cut to what the parameter can be, into a working one."""
        ends = np.array([max(lower, self.scale.lower), min(upper, self.scale.upper)])
        low, high = self.scale.working(ends)
        return float(low), float(high)


def standard_deviation(
    name: str, unit: float, start: float, prior: Prior | None = None
) -> Parameter:
    """Describe a random term's standard deviation, for which `unit` is a large value."""
    if prior is None:
        prior = Prior("HalfStudentT", nu=4, sigma=unit)
    return Parameter(name, "sd", prior, STANDARD_DEVIATION, start, unit)

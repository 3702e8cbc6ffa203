"""Maps between the scale on which a quantity is fitted and the one on which it is reported."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Scale:
    """An increasing map from a working value to a natural one.

    Attributes
    ----------
    kind : {"identity", "log", "logit", "arcsine"}
        What is done to the natural value, less `lower`, to get the working one.
    lower, upper : float
        The range of the natural value.
    """

    kind: str
    lower: float = -np.inf
    upper: float = np.inf

    def natural(self, working: Any, xp: Any = np) -> Any:
        """Return the natural value; `xp` is NumPy or ``pytensor.tensor``."""
        with np.errstate(over="ignore"):
            return _MAPS[self.kind][0](working, self.lower, xp)

    def working(self, natural: Any, xp: Any = np) -> Any:
        """Return the working value; `xp` is NumPy or ``pytensor.tensor``."""
        with np.errstate(divide="ignore"):
            return _MAPS[self.kind][1](natural, self.lower, xp)

    def slope(self, working: Any) -> Any:
        """Return the derivative of the natural value in the working one."""
        with np.errstate(over="ignore"):
            return _MAPS[self.kind][2](working)


_MAPS: dict[str, tuple[Callable[..., Any], ...]] = {
    "identity": (lambda w, low, xp: w, lambda x, low, xp: x, np.ones_like),
    "log": (lambda w, low, xp: low + xp.exp(w), lambda x, low, xp: xp.log(x - low), np.exp),
    "logit": (
        lambda w, low, xp: low + 1 / (1 + xp.exp(-w)),
        lambda x, low, xp: xp.log(x - low) - xp.log(low + 1 - x),
        lambda w: 1 / (2 + 2 * np.cosh(w)),
    ),
    "arcsine": (lambda w, low, xp: xp.sin(w), lambda x, low, xp: xp.arcsin(x), np.cos),
}

IDENTITY = Scale("identity")
LOG = Scale("log", 0.0)
LOG_ABOVE_ONE = Scale("log", 1.0)
LOGIT = Scale("logit", 0.0, 1.0)
POWER = Scale("logit", 1.0, 2.0)
CORRELATION = Scale("arcsine", -1.0, 1.0)
# Zero is a value that a standard deviation may take, so it is fitted as it stands.
STANDARD_DEVIATION = Scale("identity", 0.0)

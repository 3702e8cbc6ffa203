"""Maps between the scale on which a quantity is fitted and the one on which it is reported."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal

import numpy as np

# A number, or an array of NumPy's, xarray's or PyTensor's, which have no type in common.
type Value = Any


@dataclass(frozen=True)
class Scale:
    """An increasing map from a working value to a natural one.

    Attributes
    ----------
    kind : {"identity", "log", "logit", "arcsine"}
        What is done to the natural value, less `lower`, to get the working one.
    lower, upper : float
        The range of the natural value. On the logit scale it has a width of 1.
    """

    kind: Literal["identity", "log", "logit", "arcsine"]
    lower: float = -np.inf
    upper: float = np.inf

    def natural(self, working: Value, xp: ModuleType = np) -> Value:
        """Return the natural value; `xp` is NumPy or ``pytensor.tensor``."""
        with np.errstate(over="ignore"):
            match self.kind:
                case "identity":
                    return working
                case "log":
                    return self.lower + xp.exp(working)
                case "logit":
                    return self.lower + 1 / (1 + xp.exp(-working))
                case "arcsine":
                    return xp.sin(working)

    def working(self, natural: Value, xp: ModuleType = np) -> Value:
        """Return the working value; `xp` is NumPy or ``pytensor.tensor``."""
        with np.errstate(divide="ignore"):
            match self.kind:
                case "identity":
                    return natural
                case "log":
                    return xp.log(natural - self.lower)
                case "logit":
                    return xp.log(natural - self.lower) - xp.log(self.lower + 1 - natural)
                case "arcsine":
                    return xp.arcsin(natural)

    def slope(self, working: float | np.ndarray) -> np.ndarray:
        """Return the derivative of the natural value in the working one."""
        with np.errstate(over="ignore"):
            match self.kind:
                case "identity":
                    return np.ones_like(working)
                case "log":
                    return np.exp(working)
                case "logit":
                    return 1 / (2 + 2 * np.cosh(working))
                case "arcsine":
                    return np.cos(working)


IDENTITY = Scale("identity")
LOG = Scale("log", 0.0)
LOG_ABOVE_ONE = Scale("log", 1.0)
LOGIT = Scale("logit", 0.0, 1.0)
POWER = Scale("logit", 1.0, 2.0)
CORRELATION = Scale("arcsine", -1.0, 1.0)
# Zero is a value that a standard deviation may take, so it is fitted as it stands.
STANDARD_DEVIATION = Scale("identity", 0.0)

"""How effects follow each other in time: AR(1), or a random walk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.errors import InputError, name_rows
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.priors import Prior
from cpgbayes.scales import CORRELATION, Scale
from cpgbayes.terms.parameters import Hyperparameter
from cpgbayes.terms.precision import Precision

_POSITIVE_CORRELATION = Scale("arcsine", 0.0, 1.0)
_HIGHEST = 0.9999


def ar1_weights(values: Any, out: Any) -> None:
    """Weigh the diagonal, the inner diagonal and the band; the value is the arcsine of rho."""
    rho, innovation = np.sin(values[0]), np.cos(values[0]) ** 2
    out[0], out[1], out[2] = 1 / innovation, rho * rho / innovation, -rho / innovation


def constant_weights(values: Any, out: Any) -> None:
    """Weigh a precision that has no parameter."""
    out[0] = 1.0


@dataclass(frozen=True)
class Process:
    """A series with a value at every whole time from `first` on, observed or not.

    Attributes
    ----------
    kind : {"ar1", "rw"}
        An AR(1) has variance 1 throughout. A walk has it at the first time, and in each step.
    time : Node
    first, length : int
    even : bool
        Whether all observed times are an even number apart, which hides the sign of rho.
    """

    kind: str
    time: Node
    first: int
    length: int
    even: bool

    @classmethod
    def learn(cls, kind: str, time: Node, evaluator: Evaluator, term: str) -> "Process":
        """Span the times of the training rows; `term` is named in an error."""
        times = np.unique(_whole_times(time, evaluator, term))
        if len(times) < 2:
            raise InputError(f"{term} needs two times or more, and {time.text} has only one.")
        even = not (np.diff(times) % 2).any()
        return cls(kind, time, int(times[0]), int(times[-1] - times[0]) + 1, even)

    def steps(self, evaluator: Evaluator, term: str) -> np.ndarray:
        """Return each row's time, counted from the first."""
        return _whole_times(self.time, evaluator, term) - self.first

    def parameters(self, stem: str) -> list[Hyperparameter]:
        """Return rho, if there is one. It starts away from 0, which can be a stationary point."""
        if self.kind == "rw":
            return []
        # The same density, folded over zero where the sign is not known.
        prior = (
            Prior("Beta", alpha=1, beta=1.5) if self.even else Prior("Beta", alpha=1.5, beta=1.5)
        )
        scale = _POSITIVE_CORRELATION if self.even else CORRELATION
        limits = (-np.inf if self.even else -_HIGHEST, _HIGHEST)
        return [Hyperparameter(f"{stem}_rho", "dependence", prior, scale, 0.6, limits=limits)]

    def precision(self, place: int) -> Precision:
        """Return the precision over time; `place` is that of rho among the term's parameters."""
        ones = np.ones(self.length)
        band = sparse.diags_array([ones[1:], ones[1:]], offsets=[-1, 1], format="csr")
        if self.kind == "rw":
            walk = sparse.diags_array(np.r_[2 * ones[1:], 1.0], format="csr") - band
            return Precision((walk,), constant_weights, generator=walk)
        diagonals = (sparse.diags_array(x, format="csr") for x in (ones, np.r_[0, ones[2:], 0]))
        return Precision((*diagonals, band), ar1_weights, (place,))

    def step(self, angle: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return what multiplies the last value and the innovation, given the arcsine of rho."""
        return (xp.sin(angle), xp.cos(angle)) if self.kind == "ar1" else (1.0, 1.0)


def _whole_times(time: Node, evaluator: Evaluator, term: str) -> np.ndarray:
    remedy = "Use the year, or count months or days from a start."
    try:
        times = evaluator.vector(time)
    except InputError as error:
        raise InputError(f"The time in {term} must be a whole number. {error}") from None
    if (odd := (times % 1 != 0) | (np.abs(times) > 2**53)).any():
        raise InputError(
            f"The time in {term} must be a whole number, but {time.text} is {times[odd][0]:g} in "
            f"{name_rows(evaluator.table.index[odd])}. {remedy}"
        )
    return times.astype(np.int64)

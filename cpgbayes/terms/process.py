"""How effects follow each other in time: AR(1), or a random walk."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from cpgbayes.errors import InputError, name_rows
from cpgbayes.findings import Finding, note, warn, warning
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.factors import Factor
from cpgbayes.formulas.syntax import Node
from cpgbayes.parameters import Parameter
from cpgbayes.priors import Prior
from cpgbayes.scales import CORRELATION, Scale
from cpgbayes.terms.precision import Precision, Vector

_POSITIVE_CORRELATION = Scale("arcsine", 0.0, 1.0)
# The correlation between neighbouring observed times: where a search starts, and where it stops.
_START = np.sin(0.6)
_HIGHEST = 0.9999
# A first or last time is a stray if it lies this many times the others' span away from them.
_STRAY_GAP = 10
# Times that are usually up to this far apart are those of a survey counted in years.
_LONGEST_SURVEY_GAP = 3
# Gaps this many times the usual one, as between cruises, can show a correlation of their own.
_LONG_GAP = 5
# Neighbouring effects alternate if their correlation is this many standard errors below zero.
_ALTERNATING = 3.0


def ar1_weights(values: Vector, out: Vector) -> None:
    """Weigh the diagonal, the inner diagonal and the band; the value is the arcsine of rho."""
    rho = np.sin(values[0])
    innovation_variance = np.cos(values[0]) ** 2  # 1 - rho², without its cancellation near 1
    out[0] = 1 / innovation_variance
    out[1] = rho * rho / innovation_variance
    out[2] = -rho / innovation_variance


def constant_weights(values: Vector, out: Vector) -> None:
    """Weigh a precision that has no parameter."""
    out[0] = 1.0


@dataclass(frozen=True, eq=False)
class Process:
    """A series with a value at every whole time from `first` on, observed or not.

    Attributes
    ----------
    kind : {"ar1", "rw"}
        An AR(1) has variance 1 throughout. A walk has it at the first time, and in each step.
    time : Node
        The expression that gives each row's time.
    observed : numpy.ndarray of int
        The distinct times of the training rows, in order.
    """

    kind: str
    time: Node
    observed: np.ndarray

    @classmethod
    def learn(cls, kind: str, time: Node, evaluator: Evaluator, term: str) -> "Process":
        """Span the times of the training rows; `term` is named in an error."""
        row_times = _whole_times(time, evaluator, term)
        times = np.unique(row_times)
        if len(times) < 2:
            raise InputError(f"{term} needs two times or more, and {time.text} has only one.")
        for stray in _stray_times(times):
            rows = name_rows(evaluator.table.index[row_times == stray])
            warn(
                warning(
                    "stray-time",
                    f"In {term}, {time.text} is {stray} in {rows}, far from every other time. The "
                    "term gets an effect for each time between, which is slow and can distort it.",
                    "If that is a slip or a code for a missing value, correct or drop it.",
                    term=term,
                    time=stray,
                )
            )
        return cls(kind, time, times)

    @property
    def first(self) -> int:
        """The first observed time."""
        return int(self.observed[0])

    @property
    def length(self) -> int:
        """The number of whole times from the first observed to the last."""
        return int(self.observed[-1]) - self.first + 1

    @property
    def spacing(self) -> float:
        """The usual gap between neighbouring observed times."""
        return float(np.median(np.diff(self.observed)))

    @property
    def has_even_gaps(self) -> bool:
        """Whether all observed times are an even number apart, which hides the sign of rho."""
        return not (np.diff(self.observed) % 2).any()

    @property
    def is_finely_counted(self) -> bool:
        """Whether time is counted in units much shorter than its gaps, as days usually are."""
        return self.spacing > _LONGEST_SURVEY_GAP

    @property
    def steps_per_gap(self) -> float:
        """How many of a walk's steps its default prior spreads a large change over."""
        return self.spacing if self.kind == "rw" and self.is_finely_counted else 1.0

    def steps(self, evaluator: Evaluator, term: str) -> np.ndarray:
        """Return each row's time, counted from the first."""
        return _whole_times(self.time, evaluator, term) - self.first

    def parameters(self, stem: str) -> list[Parameter]:
        """Return rho, the correlation over one unit of time, if there is one.

        The data show only its power over the gaps between times, and that is flat in rho where
        it is near zero. So the start, the size of a step and the limit all follow the gaps.
        """
        if self.kind == "rw":
            return []
        highest = _HIGHEST ** (1 / self.spacing)
        rho = Parameter(
            f"{stem}_rho",
            "dependence",
            self._prior(),
            _POSITIVE_CORRELATION if self.has_even_gaps else CORRELATION,
            start=_start_for_gap(self.spacing),
            unit=self.spacing**-0.5,
            limits=(-np.inf if self.has_even_gaps else -highest, highest),
        )
        return [rho]

    def _prior(self) -> Prior:
        if not self.is_finely_counted:
            # The same density, folded over zero where the sign is not known.
            return Prior("Beta", alpha=1 if self.has_even_gaps else 1.5, beta=1.5)
        # Under Beta(a, 1.5), -log(rho) is nearly a gamma with mean 1.5 / a. This choice gives the
        # correlation over the usual gap the mean log, -1.19, that it has when that gap is 1.
        alpha = 1.25 * self.spacing
        # A Beta is stretched over the parameter's range, which is twice as wide if it has a sign.
        return Prior("Beta", alpha=alpha if self.has_even_gaps else 2 * alpha, beta=1.5)

    def other_starts(self, angle: float) -> list[float]:
        """Return where else to look for the arcsine of rho, after a search ended at `angle`.

        Over an even gap both signs give one correlation, so each sign can have a mode. And times
        that come in clusters can have one mode for the short gaps and one for the long.
        """
        start = _start_for_gap(self.spacing)
        sign = -1.0 if angle < 0 else 1.0
        starts = [] if self.has_even_gaps else [-sign * max(abs(angle), start)]
        gaps = np.diff(self.observed)
        long_gaps = gaps[gaps >= _LONG_GAP * self.spacing]
        if len(long_gaps) > 1:
            for gap in (self.spacing, float(np.median(long_gaps))):
                # Unless the correlation found already fades over about this gap.
                fading = np.log(abs(np.sin(angle)) + 1e-300) * gap / np.log(_START)
                if not 1 / 3 < fading < 3:
                    starts.append(_start_for_gap(gap))
        return starts

    def review(self, effects: np.ndarray, term: str) -> Iterator[Finding]:
        """Say if effects alternate between observed times, where rho cannot follow them.

        `effects` is shaped (series, times, nodes), and `term` is named in the finding.
        """
        common_gap = int(np.gcd.reduce(np.diff(self.observed)))
        if self.kind != "ar1" or not (self.has_even_gaps or common_gap > _LONGEST_SURVEY_GAP):
            return
        earlier = self.observed[:-1][np.diff(self.observed) == common_gap] - self.first
        before = effects[:, earlier]
        after = effects[:, earlier + common_gap]
        norms = np.sqrt(np.sum(before**2) * np.sum(after**2))
        if norms == 0:
            return
        correlation = float(np.sum(before * after) / norms)
        # A field's nodes are far from independent, so they count as one.
        pairs = before.shape[0] * before.shape[1]
        if correlation < -_ALTERNATING / np.sqrt(pairs):
            counted = f"({self.time.text} - {self.first}) / {common_gap}"
            yield note(
                "effects-alternate",
                f"The effects of {term} alternate: those {common_gap} apart in {self.time.text} "
                f"have a correlation of {correlation:.2f}. Unless rho is negative the model "
                "cannot follow that, and its forecasts will miss it.",
                f"Count time in whole gaps, by writing {counted} for {self.time.text}.",
                term=term,
                gap=common_gap,
                correlation=correlation,
            )

    def precision(self, rho_index: int) -> Precision:
        """Return the tridiagonal precision over time, given rho's index among the parameters."""
        ones = np.ones(self.length)
        band = sparse.diags_array([ones[1:], ones[1:]], offsets=[-1, 1], format="csr")
        if self.kind == "rw":
            walk = sparse.diags_array(np.r_[2 * ones[1:], 1.0], format="csr") - band
            return Precision((walk,), constant_weights, generator=walk)
        identity = sparse.diags_array(ones, format="csr")
        inner = sparse.diags_array(np.r_[0, ones[2:], 0], format="csr")  # all but the two ends
        return Precision((identity, inner, band), ar1_weights, (rho_index,))

    def step(self, angle: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Return what multiplies the last value and the innovation, given the arcsine of rho.

        For PyMC, `angle` is a tensor and `xp` is ``pytensor.tensor``.
        """
        if self.kind == "rw":
            return 1.0, 1.0
        return xp.sin(angle), xp.cos(angle)


def _start_for_gap(gap: float) -> float:
    """Return the arcsine of the rho that gives a moderate correlation over this gap."""
    return float(np.arcsin(_START ** (1 / gap)))


def _whole_times(time: Node, evaluator: Evaluator, term: str) -> np.ndarray:
    """Return each row's time as an integer; `term` is named in an error."""
    try:
        value = evaluator.value(time)
        # R users often make the year a factor. Its labels are still the times.
        times = evaluator.finite(time, value.values if isinstance(value, Factor) else value)
        if times.ndim != 1:
            raise InputError(f"{time.text} gives several columns, where one is needed.")
    except InputError as error:
        raise InputError(f"The time in {term} must be a whole number. {error}") from None
    # Beyond 2**53 a float cannot tell neighbouring whole numbers apart.
    is_bad = (times % 1 != 0) | (np.abs(times) > 2**53)
    if is_bad.any():
        raise InputError(
            f"The time in {term} must be a whole number, but {time.text} is {times[is_bad][0]:g} "
            f"in {name_rows(evaluator.table.index[is_bad])}. Use the year, or count months or days "
            "from a start."
        )
    return times.astype(np.int64)


def _stray_times(times: np.ndarray) -> list[int]:
    """Return the first or last of some sorted times if it is far from the rest, as 9999 is."""
    if len(times) < 4:  # too few to say what is usual
        return []
    strays = []
    if times[1] - times[0] > _STRAY_GAP * (times[-1] - times[1]):
        strays.append(int(times[0]))
    if times[-1] - times[-2] > _STRAY_GAP * (times[-2] - times[0]):
        strays.append(int(times[-1]))
    return strays

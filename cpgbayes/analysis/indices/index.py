"""A standardised index: absolute or relative, with its covariance and what is doubtful in it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described, name_labels, plain_labels
from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.doubts import Doubt, HeavyTail, NoBound, NoCatch, NotEstimable
from cpgbayes.analysis.indices.options import Relative
from cpgbayes.analysis.indices.relative import Base, Series, is_absolute
from cpgbayes.analysis.prediction.delta_method import wald_table
from cpgbayes.analysis.prediction.heavy_tails import few_draws_decide
from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, warn
from cpgbayes.inference.result import Gaussian, describe_draws, normal_quantile
from cpgbayes.scales import IDENTITY, LOG, LOGIT

# A chance within this of 1 has run there, if the likelihood has a flat direction.
_CERTAIN = 1e-6


def _absent() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class Index:
    """An index with its uncertainty: `draws`, or else an `estimate` and its derivatives.

    `jacobian` is in the state, whose spread is `gaussian`; `extra` is the root of the covariance
    that new levels add. `meaning` says what was computed, and `doubts` what came up in doing so.
    `empty` marks the values that rest on no catch, and `unsurveyed` lists the levels without data.
    A relative index keeps the `absolute` one and its `base`. One `from_priors` has seen no data.
    A sum of chances has a `ceiling`, its area, and its intervals are on the logit of its share.
    """

    labels: pd.Index
    meaning: str
    positive: bool
    empty: np.ndarray
    doubts: tuple[Doubt, ...] = ()
    unsurveyed: tuple[Hashable, ...] = ()
    over_grid: bool = False
    from_priors: bool = False
    draws: np.ndarray | None = None
    estimate: np.ndarray = field(default_factory=_absent)
    jacobian: np.ndarray = field(default_factory=_absent)
    extra: np.ndarray = field(default_factory=_absent)
    gaussian: Gaussian | None = None
    absolute: "Index | None" = None
    base: Base | None = None
    ceiling: np.ndarray | None = None

    @property
    def is_relative(self) -> bool:
        """Whether it has been divided by a base."""
        return self.base is not None

    @property
    def levels(self) -> pd.Index:
        """The levels of the index's own column."""
        return self.labels.unique(-1) if self.labels.nlevels > 1 else self.labels

    @property
    def unstable(self) -> np.ndarray:
        """Which estimates are means that a few draws decide."""
        if self.draws is None or self.from_priors:
            return np.zeros_like(self.empty)
        return few_draws_decide(self.draws)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What is doubtful: a warning about some values, or a note on what the index means."""
        doubts = list(self.doubts)
        unbounded, sign = self.unbounded()
        lacks_catch = any(isinstance(doubt, NoCatch) for doubt in doubts)
        unbounded = unbounded & ~(self.empty | ((sign < 0) & lacks_catch))
        if unbounded.any():
            doubts.append(NoBound(self.labels[unbounded]))
        unstable = self.unstable
        if self.draws is not None and unstable.any():
            medians = np.median(self.draws[:, unstable], axis=0).tolist()
            doubts.append(HeavyTail(self.labels[unstable], medians, self.over_grid))
        return tuple(map(wording.finding, doubts))

    @property
    def description(self) -> str:
        """The meaning and the findings, as they are printed under a table."""
        return "\n".join([self.meaning, *map(str, self.findings)])

    def name(self, chosen: np.ndarray) -> str:
        """Name some of the values, as in ``year 2003, 2005``."""
        return name_labels(self.labels[chosen])

    def judged_by_draws(self) -> "Index":
        """Return the index with the findings that bear on its draws: usually the same ones."""
        return self

    def warned(self) -> "Index":
        """Warn of each finding, and return the index."""
        for finding in self.findings:
            warn(finding)
        return self

    def table(self, level: float) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``cv``, ``lower`` and ``upper``."""
        z = normal_quantile(level)
        with np.errstate(all="ignore"):
            if self.draws is not None:
                columns = describe_draws(self.draws, level, by_median=self.from_priors)
            elif self.ceiling is not None:
                se = np.linalg.norm(self._logit_root(), axis=1)
                shares = wald_table(self._share, se, LOGIT, z, self.unbounded())
                columns = {name: values * self.ceiling for name, values in shares.items()}
            else:
                se = np.linalg.norm(self._root(self.positive), axis=1)
                scale = LOG if self.positive else IDENTITY
                columns = wald_table(self.estimate, se, scale, z, self.unbounded())
            frame = pd.DataFrame(columns, self.labels)
            cv = np.where(np.isinf(frame["se"]), np.inf, frame["se"] / frame["estimate"].abs())
        frame.insert(2, "cv", cv)
        return self._with_notes(frame)

    def covariance(self, log: bool) -> pd.DataFrame:
        """Return the covariance of the index or its logarithm; infinite where it has no bound."""
        if log and not self.positive:
            raise InputError("This index can be negative, so it has no logarithm: pass log=False.")
        with np.errstate(all="ignore"):
            if self.draws is not None:
                matrix = np.atleast_2d(
                    np.cov(np.log(self.draws) if log else self.draws, rowvar=False)
                )
            else:
                root = self._root(log)
                matrix = root @ root.T
                unbounded = np.flatnonzero(self.unbounded()[0])
                matrix[unbounded] = matrix[:, unbounded] = 0
                matrix[unbounded, unbounded] = np.inf
        return described(pd.DataFrame(matrix, self.labels, self.labels), self.description)

    def unbounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which values the likelihood sets no bound on, and to which side they run."""
        if self.gaussian is None:
            return np.zeros(len(self.labels), dtype=bool), np.zeros(len(self.labels))
        with np.errstate(all="ignore"):
            unbounded, side = self.gaussian.unbounded(
                self.jacobian / np.abs(self.estimate)[:, None]
            )
        # At a chance of 1 the derivatives vanish, so that the value would pass for a known one.
        absolute = self.absolute or self
        if absolute.ceiling is not None and self.gaussian.flat is not None:
            is_certain = absolute._share > 1 - _CERTAIN
            unbounded = unbounded | is_certain
            if absolute is self:
                side = np.where(is_certain, 1.0, side)
        return unbounded, side

    def relative_to(self, relative: Relative, among: np.ndarray | None = None) -> "Index":
        """Divide each series as the option `relative` asks.

        `among` marks the levels over which to take a mean of the whole series, if not all.
        """
        if is_absolute(relative):
            return self
        series = Series(self.labels, self.levels, self.empty, *self.unbounded())
        base = series.base(relative, among)
        meaning = f"{self.meaning} Relative to {base.words}."
        index = replace(self, meaning=meaning, absolute=self, base=base, ceiling=None)
        with np.errstate(all="ignore"):
            if self.draws is not None:
                return replace(index, draws=self.draws / base.divisor(self.draws))
            derivatives = base.derivatives(self.estimate)
            return replace(
                index,
                estimate=self.estimate / base.divisor(self.estimate),
                jacobian=derivatives @ self.jacobian,
                extra=derivatives @ self.extra,
            )

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return its `draws`, or else `count` from the distribution that its table describes.

        That is lognormal; normal for an index that can be negative; or logit-normal for a chance.
        A value with no bound is 0 if it has run to zero, and otherwise NaN.
        The shape is (draws, values).
        """
        if self.draws is not None:
            return self.draws
        unbounded, runs_to = self.unbounded()
        values = self._sample_bounded(count, rng)
        values[:, unbounded] = np.where((runs_to[unbounded] < 0) & self.positive, 0.0, np.nan)
        return values

    def _sample_bounded(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw along the directions in which the likelihood has a curvature."""
        with np.errstate(all="ignore"):
            if self.absolute is not None and self.base is not None:
                # Each draw is divided by its own base.
                values = self.absolute._sample_bounded(count, rng)
                return values / self.base.divisor(values)
            root = self._root(self.positive) if self.ceiling is None else self._logit_root()
            root = np.nan_to_num(root, posinf=0.0, neginf=0.0)
            # A square root with no more columns than there are values.
            root = np.linalg.qr(root.T, mode="r").T
            change = rng.standard_normal((count, root.shape[1])) @ root.T
            if self.ceiling is not None:
                return self.ceiling * LOGIT.natural(LOGIT.working(self._share) + change)
            return self.estimate * np.exp(change) if self.positive else self.estimate + change

    def _with_notes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Attach the words and what the columns cannot say, as plain values that pandas copies."""
        notes: dict[str, object] = {"relative": self.is_relative}
        is_arbitrary = self._not_estimable()
        notes["flagged"] = plain_labels(self.labels[self.empty | self.unstable | is_arbitrary])
        if is_arbitrary.any():
            notes["not_estimable"] = plain_labels(self.labels[is_arbitrary])
        if self.from_priors:
            notes["prior"] = True
        notes["unsurveyed"] = plain_labels(pd.Index(self.unsurveyed))
        if self.draws is not None:
            medians = np.median(self.draws, axis=0)
            notes["median"] = dict(zip(plain_labels(self.labels), medians.tolist(), strict=True))
            with np.errstate(all="ignore"):
                shapes = np.c_[medians / frame["estimate"], np.log(self.draws).std(axis=0, ddof=1)]
            # By cv, which stays the same when rows are picked out or their unit is changed.
            notes["lognormal"] = dict(zip(frame["cv"], shapes.tolist(), strict=True))
        return described(frame, self.description, **notes)

    def _not_estimable(self) -> np.ndarray:
        """Mark the values that rest on a combination which no record has."""
        is_arbitrary = np.zeros(len(self.labels), dtype=bool)
        for doubt in self.doubts:
            if isinstance(doubt, NotEstimable):
                is_arbitrary |= self.labels.isin(doubt.labels)
        return is_arbitrary

    @property
    def _share(self) -> np.ndarray:
        """The estimate over its ceiling."""
        assert self.ceiling is not None
        return np.minimum(self.estimate / self.ceiling, 1.0)

    def _logit_root(self) -> np.ndarray:
        return self._root(log=True) / (1 - self._share)[:, None]

    def _root(self, log: bool) -> np.ndarray:
        assert self.gaussian is not None
        root = np.hstack([self.gaussian.root(self.jacobian), self.extra])
        return root / self.estimate[:, None] if log else root

"""A standardised index: absolute or relative, with its covariance and what is doubtful in it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.describe import described, plain_labels
from cpgbayes.analysis.indices import wording
from cpgbayes.analysis.indices.cells import positions
from cpgbayes.analysis.indices.doubts import Doubt, HeavyTail, NoBound, NoCatch
from cpgbayes.analysis.prediction.delta_method import wald_table
from cpgbayes.analysis.prediction.heavy_tails import few_draws_decide
from cpgbayes.errors import InputError, suggestion
from cpgbayes.findings import Finding, warn
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import Gaussian, describe_draws, normal_quantile
from cpgbayes.scales import IDENTITY, LOG


@dataclass(frozen=True)
class Index:
    """An index with its uncertainty: `draws`, or else an `estimate` and its derivatives.

    `jacobian` is in the state, whose spread is `gaussian`; `extra` is the root of the covariance
    that new levels add. `meaning` says what was computed, and `doubts` what came up in doing so.
    `empty` marks the values that rest on no catch, and `unsurveyed` lists the levels without data.
    """

    labels: pd.Index
    meaning: str
    positive: bool
    empty: np.ndarray
    doubts: tuple[Doubt, ...] = ()
    unsurveyed: tuple[Hashable, ...] = ()
    over_grid: bool = False
    is_relative: bool = False
    draws: np.ndarray | None = None
    estimate: Any = None
    jacobian: Any = None
    extra: Any = None
    gaussian: Gaussian | None = None

    @property
    def levels(self) -> pd.Index:
        """The levels of the index's own column."""
        return self.labels.unique(-1) if self.labels.nlevels > 1 else self.labels

    @property
    def unstable(self) -> np.ndarray:
        """Which estimates are means that a few draws decide."""
        return np.zeros_like(self.empty) if self.draws is None else few_draws_decide(self.draws)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What is doubtful: a warning about some values, or a note on what the index means."""
        doubts = list(self.doubts)
        loose, sign = self.unbounded()
        lacks_catch = any(isinstance(doubt, NoCatch) for doubt in doubts)
        loose = loose & ~(self.empty | ((sign < 0) & lacks_catch))
        if loose.any():
            doubts.append(NoBound(self.labels[loose]))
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
        return wording.name_labels(self.labels[chosen])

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
                columns = describe_draws(self.draws, level)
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
                loose = np.flatnonzero(self.unbounded()[0])
                matrix[loose] = matrix[:, loose] = 0
                matrix[loose, loose] = np.inf
        return described(pd.DataFrame(matrix, self.labels, self.labels), self.description)

    def unbounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which values the likelihood sets no bound on, and to which side they run."""
        if self.gaussian is None:
            return np.zeros(len(self.labels), dtype=bool), np.zeros(len(self.labels))
        with np.errstate(all="ignore"):
            return self.gaussian.unbounded(self.jacobian / np.abs(self.estimate)[:, None])

    def relative_to(self, base: Any, among: np.ndarray | None = None) -> "Index":
        """Divide each series by its geometric mean or by one level; None leaves it as it is.

        `among` marks the levels over which to take that mean, if not all.
        """
        if base is None or base is False:
            return self
        levels = self.levels
        series, level = np.divmod(np.arange(len(self.labels)), len(levels))
        same_series = series[:, None] == series
        loose, sign = self.unbounded()
        if base is True or (isinstance(base, str) and base == "geometric"):
            words = "its geometric mean"
            if among is not None and among.any() and not among.all():
                same_series &= among[level]
                words += f" up to {levels.name} {level_label(levels[among][-1])}"
            # Values that run off while the rest stay put would take the mean with them.
            runaway = loose & ~(same_series <= loose).all(axis=1)
            left_out = self.empty | runaway
            left_out &= ~(same_series <= left_out).all(axis=1)
            shares = same_series & ~left_out
            if left_out.any():
                why = "nothing was caught" if self.empty[left_out].all() else "it has no bound"
                words += f" without {self.name(left_out)}, where {why}"
        else:
            place = positions(levels, [base])[0]
            if place < 0:
                raise InputError(
                    f"`relative` must be 'geometric' or a level of {levels.name}, not {base!r}. "
                    + suggestion(base, ["geometric", *map(level_label, levels)])
                )
            if (sign[level == place] != 0).any() and not loose.all():
                raise InputError(f"The index has no bound in {base!r}. Choose another base.")
            shares = same_series & (level == place)
            words = f"{levels.name} {level_label(levels[place])}"
        with np.errstate(all="ignore"):
            index = self._divided(shares / shares.sum(axis=1, keepdims=True))
        return replace(index, meaning=f"{self.meaning} Relative to {words}.", is_relative=True)

    def _with_notes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Attach the words and what the columns cannot say, as plain values that pandas copies."""
        notes: dict[str, Any] = {"relative": self.is_relative}
        notes["flagged"] = plain_labels(self.labels[self.empty | self.unstable])
        notes["unsurveyed"] = plain_labels(pd.Index(self.unsurveyed))
        if self.draws is not None:
            medians = np.median(self.draws, axis=0)
            notes["median"] = dict(zip(plain_labels(self.labels), medians.tolist(), strict=True))
            with np.errstate(all="ignore"):
                shapes = np.c_[medians / frame["estimate"], np.log(self.draws).std(axis=0, ddof=1)]
            # By cv, which stays the same when rows are picked out or their unit is changed.
            notes["lognormal"] = dict(zip(frame["cv"], shapes.tolist(), strict=True))
        return described(frame, self.description, **notes)

    def _divided(self, shares: np.ndarray) -> "Index":
        """Divide each value by the weighted geometric mean that its row of `shares` describes."""
        values = self.estimate if self.draws is None else self.draws
        used = shares.any(axis=0)
        if not (values[..., used] > 0).all():
            raise InputError("The index is not positive where it would be divided by itself.")
        divisor = np.exp(np.log(values[..., used]) @ shares[:, used].T)
        # Exactly 1, not 1 to rounding, in a base year.
        alone = shares.max(axis=1) == 1
        divisor[..., alone] = values[..., shares.argmax(axis=1)[alone]]
        if self.draws is not None:
            return replace(self, draws=values / divisor)
        ratios = np.zeros_like(shares)
        ratios[:, used] = shares[:, used] * values[:, None] / values[used]
        change = (np.eye(len(values)) - ratios) / divisor[:, None]
        return replace(
            self,
            estimate=values / divisor,
            jacobian=change @ self.jacobian,
            extra=change @ self.extra,
        )

    def _root(self, log: bool) -> np.ndarray:
        assert self.gaussian is not None
        root = np.hstack([self.gaussian.root(self.jacobian), self.extra])
        return root / self.estimate[:, None] if log else root

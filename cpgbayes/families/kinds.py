"""Several kinds of record of one density, such as encounters, counts and weights.

One predictor, eta, is the log of the density times the effort. A count or a weight has the mean
exp(eta), and an encounter the chance 1 - exp(-exp(eta)) (Grüss & Thorson 2019).

The slots are eta and then each kind's scalars, named after the kind, as in ``weight_phi``. The
known inputs are the position of each row's kind among the kinds, and its number of trials.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.families.arrays import average, broadcast_like
from cpgbayes.families.base import (
    BrokenRule,
    Derivatives,
    Family,
    Guess,
    Inputs,
    Likelihood,
    Quantity,
    RowInputs,
    Slot,
    Tails,
    Tensor,
)
from cpgbayes.families.binomial import BinomialFamily
from cpgbayes.families.kinds_likelihood import KindLikelihood, KindsLikelihood
from cpgbayes.findings import Finding
from cpgbayes.formulas.columns import get_column, rows_where
from cpgbayes.formulas.factors import Levels, level_label


class Kind(NamedTuple):
    """One kind of record.

    Attributes
    ----------
    label : str
        Its value in the table.
    family : Family
    slots : list of int
        The positions of its family's slots among those of all kinds.
    """

    label: str
    family: Family
    slots: list[int]

    @property
    def has_trials(self) -> bool:
        """Whether it is binomial."""
        return isinstance(self.family, BinomialFamily)

    def known[T](self, of_all: Sequence[T]) -> list[T]:
        """Pick its family's known inputs out of a sequence that ends with those of all kinds."""
        return [of_all[-1]] if self.has_trials else []

    def inputs[T](self, of_all: Sequence[T]) -> list[T]:
        """Pick its family's inputs, known ones too, out of those of all kinds."""
        return [*(of_all[slot] for slot in self.slots), *self.known(of_all)]

    def records(self, of_all: np.ndarray) -> np.ndarray:
        """Pick its family's columns out of records shaped (n, 3): response, kind and trials."""
        return of_all[:, [0, 2]] if self.has_trials else np.ascontiguousarray(of_all[:, 0])


class KindsFamily(Family):
    """Gives each row the family of its kind.

    Parameters
    ----------
    families : dict
        By the label of a kind, a family whose first input is eta.
    column : str
        The column that says each row's kind.
    """

    measure = "by kind"

    def __init__(self, families: Mapping[str, Family], column: str) -> None:
        self.kind_column = column
        self.kinds: list[Kind] = []
        slots = [Slot("mu")]
        # In order of their labels, so that the order in which they were written changes nothing.
        for label, family in sorted(families.items()):
            positions = [0, *range(len(slots), len(slots) + len(family.slots) - 1)]
            self.kinds.append(Kind(label, family, positions))
            for slot in family.slots[1:]:
                slots.append(replace(slot, name=f"{label}_{slot.name}", precision_power=0.0))
            self.trials_column = self.trials_column or family.trials_column
        self.slots = tuple(slots)
        self.name = listing((f"{x.family.name} for {x.label}" for x in self.kinds), len(families))

    # Which row is of which kind.

    def find_kinds(self, values: pd.Index) -> np.ndarray:
        """Return the position of each value among the kinds, or -1; 2 and "2" are the same."""
        labels = [kind.label for kind in self.kinds]
        return Levels(str(self.kind_column), pd.Index(labels), labels).find(values)

    def known_inputs(self, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """Return the position of each row's kind, and its trials, which are 1 unless binomial."""
        name = str(self.kind_column)
        trials = np.ones(len(table))
        if name not in table.columns:
            return np.full(len(table), np.nan), trials
        value_of_row, values = pd.factorize(get_column(table, name))
        codes = self.find_kinds(values)[value_of_row]
        if (codes < 0).any():
            first = value_of_row[np.argmin(codes)]
            label = level_label(values[first])
            raise InputError(
                f"Column {name!r} is {label!r} in {rows_where(table, value_of_row == first)}, and "
                f"`family` has no such kind. {suggestion(label, [x.label for x in self.kinds])} "
                "Otherwise give that kind a family, or remove its rows."
            )
        for code, kind in enumerate(self.kinds):
            if kind.family.trials_column is not None and (codes == code).any():
                (trials[codes == code],) = kind.family.known_inputs(table[codes == code])
        return codes.astype(float), trials

    def masks(self, codes: np.ndarray | float) -> Iterator[tuple[Kind, np.ndarray]]:
        """Yield each kind that occurs among the `codes`, with a mask of where it does."""
        if np.isnan(codes).any():
            raise InputError(
                f"What a record holds depends on its kind, and the table has no column "
                f"{self.kind_column!r}. Add it, with one of "
                f"{listing([repr(kind.label) for kind in self.kinds], most=12)} in each row."
            )
        # Rounded, since a derivative by differences moves every input a little.
        whole_codes = np.rint(codes)
        for code, kind in enumerate(self.kinds):
            is_of_kind = whole_codes == code
            if is_of_kind.any():
                yield kind, is_of_kind

    def trials(self, known: Inputs) -> np.ndarray:
        """Return the number of trials in each binomial row, and NaN in the others."""
        codes, trials = known
        is_binomial = np.isin(codes, np.flatnonzero([kind.has_trials for kind in self.kinds]))
        return np.where(is_binomial, trials, np.nan)

    # What is given the records, shaped (n, 3).

    def invalid(self, y: np.ndarray) -> list[BrokenRule]:
        """Return each kind's rules, with the rows of that kind which break them."""
        rules = []
        for kind, is_of_kind in self.masks(y[:, 1]):
            for is_broken, reason in kind.family.invalid(kind.records(y)):
                where = f"where {self.kind_column} is {kind.label!r}"
                rules.append((is_broken & is_of_kind, f"{reason}, {where}"))
        return rules

    def degenerate(self, y: np.ndarray) -> str | None:
        """Refuse a kind that has no rows, or from whose rows nothing can be estimated."""
        for code, kind in enumerate(self.kinds):
            records = kind.records(y[y[:, 1] == code])
            if not len(records):
                return (
                    f"never of the kind {kind.label!r}: no row in use has that value of "
                    f"{self.kind_column!r}. Leave it out of `family`"
                )
            if reason := kind.family.degenerate(records):
                return f"{reason}, where {self.kind_column} is {kind.label!r}. Leave that kind out"
        return None

    def guess(self, y: np.ndarray, offsets: RowInputs, frequency: np.ndarray) -> list[Guess]:
        """Let each kind guess from its own rows, since their units differ."""
        levels = np.empty(len(y))
        scalars = []
        for kind, rows in self.masks(y[:, 1]):
            kind_offsets = [offsets[slot][rows] for slot in kind.slots]
            level, *others = kind.family.guess(kind.records(y[rows]), kind_offsets, frequency[rows])
            levels[rows] = level.value
            for guess in others:
                shift_per = {f"{kind.label}_{name}": x for name, x in guess.shift_per.items()}
                scalars.append(replace(guess, shift_per=shift_per))
        overall = average(levels, frequency)
        return [Guess(overall, departures=levels - overall), *scalars]

    def likelihood(self, y: np.ndarray, frequency: np.ndarray | None) -> Likelihood:
        """Bind each kind's family to its rows."""
        parts = []
        for kind, rows in self.masks(y[:, 1]):
            kind_frequency = None if frequency is None else frequency[rows]
            bound = kind.family.likelihood(kind.records(y[rows]), kind_frequency)
            parts.append(KindLikelihood(bound, np.flatnonzero(rows), np.array(kind.slots)))
        return KindsLikelihood(self, y[:, 0], frequency, parts)

    def review(self, y: np.ndarray, inputs: RowInputs, frequency: np.ndarray) -> list[Finding]:
        """Return each family's doubts about its rows."""
        findings = []
        for kind, rows in self.masks(y[:, 1]):
            kind_inputs = [x[rows] for x in kind.inputs(inputs)]
            for finding in kind.family.review(kind.records(y[rows]), kind_inputs, frequency[rows]):
                findings.append(self.about(kind, finding))
        return findings

    def about(self, kind: Kind, finding: Finding) -> Finding:
        """Return a finding, saying which kind it is about."""
        named = finding.prefixed(f"For {self.kind_column} {kind.label!r}: ")
        return named.coded(finding.code, {**finding.details, "kind": kind.label})

    # What is given the inputs.

    def _joined(
        self,
        compute: Callable[[Family, np.ndarray, Inputs], np.ndarray | Tails],
        inputs: Inputs,
        y: np.ndarray | float = 0.0,
        parts: int | None = None,
    ) -> np.ndarray:
        """Call ``compute(family, y, inputs)`` on each kind's rows, and join the results.

        The rows run along the last axis. A result of so many `parts` has them along a first.
        """
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, inputs))
        out = np.empty(shape if parts is None else (parts, *shape))
        for kind, is_of_kind in self.masks(np.ravel(inputs[-2])):
            chosen = ... if is_of_kind.all() else (..., is_of_kind)
            # The first input takes the result's shape, which other kinds' scalars may have set.
            first, *others = kind.inputs(inputs)
            given = [np.asarray(x) for x in (y, np.broadcast_to(first, shape), *others)]
            kind_y, *kind_inputs = (x[chosen] if x.shape[-1:] == shape[-1:] else x for x in given)
            out[chosen] = compute(kind.family, kind_y, kind_inputs)
        return out

    def logpdf(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the log-density under each row's own family."""
        return self._joined(lambda family, y, x: family.logpdf(y, x), inputs, y)

    def derivatives(self, y: np.ndarray, inputs: Inputs) -> Derivatives:
        """Return each row's log-density with its derivatives."""
        *slot_inputs, codes, trials = inputs
        records = np.column_stack(np.broadcast_arrays(y, codes, trials))
        return self.likelihood(records, None).derivatives(slot_inputs)

    def tails(self, y: np.ndarray, inputs: Inputs) -> Tails:
        """Return the log-probabilities below, at and above `y`."""
        return Tails(*self._joined(lambda family, y, x: family.tails(y, x), inputs, y, parts=3))

    def draw(self, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """Return one draw for each element of the broadcast inputs."""
        return self._joined(lambda family, _, x: family.draw(x, rng), inputs)

    def mean(self, inputs: Inputs) -> np.ndarray:
        """Return the expected response: for an encounter, its chance."""
        return self._quantity("mean", inputs)

    def variance(self, inputs: Inputs) -> np.ndarray:
        """Return the variance of the response."""
        return self._quantity("variance", inputs)

    def deviance(self, y: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the deviance under each row's own family."""
        return self._joined(lambda family, y, x: family.deviance(y, x), inputs, y)

    def without_deviance(self, inputs: Inputs) -> np.ndarray:
        """Return the response at which each row's deviance is zero."""
        return self._joined(lambda family, _, x: family.without_deviance(x), inputs)

    def _quantity(self, name: str, inputs: Inputs) -> np.ndarray:
        return self._joined(lambda family, _, x: family.quantities()[name].function(x), inputs)

    def quantities(self) -> dict[str, Quantity]:
        """Return what every kind can predict, and exp(eta) as the ``rate``."""
        first, *others = (kind.family.quantities() for kind in self.kinds)
        shared = {
            name: Quantity(partial(self._quantity, name), quantity.scale)
            for name, quantity in first.items()
            if all(name in other for other in others)
        }
        return {**shared, "mean": Quantity(self.mean, is_monotone=True), "rate": self.abundance()}

    def abundance(self) -> Quantity:
        """Return exp(eta), which for an encounter is the number of animals met, not a chance."""
        return Quantity(lambda inputs: broadcast_like(np.exp(inputs[0]), inputs))

    def advice_at_limits(self, name: str) -> tuple[str, str] | None:
        """Return the advice of the family whose scalar it is."""
        for kind in self.kinds:
            for position, slot in zip(kind.slots, kind.family.slots, strict=True):
                if position and self.slots[position].name == name:
                    return kind.family.advice_at_limits(slot.name)
        return None

    def boundaries_to(self, simpler: Family) -> int | None:
        """Add up over the kinds, if the other family has the same ones."""
        if not isinstance(simpler, KindsFamily) or simpler.kind_column != self.kind_column:
            return None
        if [kind.label for kind in self.kinds] != [kind.label for kind in simpler.kinds]:
            return None
        pairs = zip(self.kinds, simpler.kinds, strict=True)
        counts = [kind.family.boundaries_to(other.family) for kind, other in pairs]
        return None if None in counts else sum(filter(None, counts))

    def to_pymc(self, name: str, inputs: Sequence[Tensor], **kwargs: Any) -> Tensor:
        """Add the response, as one variable for all kinds, to the PyMC model in context."""
        from cpgbayes.distributions.switched import Branch, switched

        def add(kind: Kind, name: str, parameters: Sequence[Tensor]) -> Tensor:
            return kind.family.to_pymc(name, kind.inputs(parameters))

        # A zero spares the Tweedie its series.
        branches = [
            Branch(partial(add, kind), harmless=float(kind.family.measure == "continuous"))
            for kind in self.kinds
        ]
        *slot_inputs, codes, trials = inputs
        return switched(name, branches, codes, [*slot_inputs, trials], **kwargs)

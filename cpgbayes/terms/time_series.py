"""Time series: ``ar1(year)`` and ``rw(year)``, with ``group=`` for one in each stratum.

With ``by=``, the series is a slope that changes over time.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.formulas import Matrices
from cpgbayes.formulas.syntax import Node
from cpgbayes.parameters import Parameter, standard_deviation
from cpgbayes.terms.base import Display, Term
from cpgbayes.terms.calls import Call, Multiplier, has_columns, series_names
from cpgbayes.terms.context import BuildContext
from cpgbayes.terms.located import Located
from cpgbayes.terms.process import Process


def time_series(nodes: Sequence[Node], context: BuildContext) -> list[Term]:
    """Return a formula's time series. One is named for its group only if a name would repeat."""
    terms = [TimeSeries(node, context) for node in nodes]
    labels = [term.label for term in terms]
    for term in terms:
        if labels.count(term.label) > 1 and term.group is not None:
            term.label += f":{term.group.factor}"
    return list(terms)


class TimeSeries(Term):
    """An effect for every whole time from the first observed to the last, in each group."""

    process: Process

    def __init__(self, node: Node, context: BuildContext) -> None:
        evaluator = context.evaluator
        call = Call(node, evaluator, columns=("group", "by"), settings=())
        if len(call.positional) != 1 or call.positional[0].value == "|":
            raise InputError(
                f"{node.text} takes one column of times, as in {node.value}(year) or "
                f"{node.value}(year, group=stratum)."
            )
        time = call.positional[0]
        self._call = call
        self.text = node.text
        self.by = Multiplier(call)
        self.by.learn(evaluator, "For a series in each level of a factor, write group=")
        self.slope_variables = self.by.columns
        grouping = call.named["group"].columns if "group" in call.named else ()
        self.variables = tuple(name for name in node.columns if name in (*time.columns, *grouping))
        self.label = f"{node.value}({time.label})"
        if self.by.node is not None:
            self.label += f":{self.by.node.label}"
        self.process = Process.learn(node.value, time, evaluator, node.text)
        series = np.zeros(evaluator.rows, dtype=np.int64)
        if "group" in call.named:
            self.group = call.group(call.named["group"])
            series = self.group.learn(evaluator)[0]
            self.series = len(self.group.levels)
        limits.check_effects(node.text, self.shape[0])
        steps = self.process.steps(evaluator, node.text)
        self.training = Located(series, self.by.values(evaluator)[:, None, None], steps)

    @property
    def levels(self) -> Sequence[str]:
        """Each time, within each group."""
        groups = [""] if self.group is None else [f"{level}:" for level in self.group.levels]
        times = range(self.process.first, self.process.first + self.times)
        return [f"{group}{time}" for group in groups for time in times]

    @property
    def display(self) -> Display:
        """A curve over time for each group; a slope is drawn per unit of its ``by``."""
        return Display(tuple(self.process.time.columns), self.group)

    @property
    def size_in_words(self) -> str:
        """Its times and groups."""
        if self.group is None:
            return f"{self.times:,} times"
        return f"{self.times:,} times in each of {self.series:,} groups"

    def hyperparameters(self, unit: float) -> list[Parameter]:
        """Return sigma and, for an AR(1), rho."""
        unit = unit / self.by.size
        start = 0.4 * unit
        if self.process.kind == "rw":
            # A walk's steps add up, so those of a longer one start smaller.
            start /= np.sqrt(self.times / 4)
        unit /= np.sqrt(self.process.steps_per_gap)
        return [
            standard_deviation(f"{self.name}_sigma", unit, start),
            *self.process.parameters(self.name),
        ]

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Find each row's group and time."""
        evaluator = self._call.evaluator(table)
        series = np.zeros(len(table), np.int64)
        steps = None
        grouping = () if self.group is None else self.group.variables
        if self.group is not None and (required or has_columns(table, grouping)):
            series = self.group.codes(evaluator)
        if required or has_columns(table, self.process.time.columns):
            steps = self.process.steps(evaluator, self.text)
        values = self.by.values(evaluator, required)[:, None, None]
        return Located(series, values, steps, names=series_names(table, grouping))

    def vanished(self, name: str) -> str:
        """Say that nothing changes."""
        return f"The data show no change over {self.process.time.label} beyond the other terms."

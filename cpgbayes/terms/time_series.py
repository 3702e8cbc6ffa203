"""Time series: ``ar1(year)`` and ``rw(year)``, with ``group=`` for one in each stratum."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.formulas import Matrices
from cpgbayes.formulas.syntax import Node
from cpgbayes.terms.base import Lesson, Located, Term
from cpgbayes.terms.calls import Call, has_columns, series_names
from cpgbayes.terms.parameters import Hyperparameter, standard_deviation
from cpgbayes.terms.process import Process


def time_series(nodes: Sequence[Node], lesson: Lesson) -> list[Term]:
    """Return a formula's time series. One is named for its group only if a name would repeat."""
    terms = [TimeSeries(node, lesson) for node in nodes]
    labels = [term.label for term in terms]
    for term in terms:
        if labels.count(term.label) > 1 and term.group is not None:
            term.label += f":{term.group.factor}"
    return list(terms)


class TimeSeries(Term):
    """An effect for every whole time from the first observed to the last, in each group."""

    process: Process

    def __init__(self, node: Node, lesson: Lesson) -> None:
        evaluator = lesson.evaluator
        call = self._call = Call(node, evaluator, ("group",), ())
        if len(call.positional) != 1 or call.positional[0].value == "|":
            raise InputError(
                f"{node.text} takes one column of times, as in {node.value}(year) or "
                f"{node.value}(year, group=stratum)."
            )
        time, self.text, self.variables = call.positional[0], node.text, node.columns
        self.label = f"{node.value}({time.label})"
        self.process = Process.learn(node.value, time, evaluator, node.text)
        self.group, series = None, np.zeros(evaluator.rows, dtype=np.int64)
        if "group" in call.named:
            self.group = call.group(call.named["group"])
            series, self.series = self.group.learn(evaluator)[0], len(self.group.levels)
        limits.check_effects(node.text, self.shape[0])
        steps = self.process.steps(evaluator, node.text)
        self.training = Located(series, np.ones((evaluator.rows, 1, 1)), steps)

    @property
    def levels(self) -> Sequence[str]:
        """Each time, within each group."""
        groups = [""] if self.group is None else [f"{level}:" for level in self.group.levels]
        return [f"{x}{self.process.first + step}" for x in groups for step in range(self.times)]

    @property
    def size_in_words(self) -> str:
        """Its times and groups."""
        each = f" in each of {self.series:,} groups" * (self.group is not None)
        return f"{self.times:,} times{each}"

    def hyperparameters(self, unit: float) -> list[Hyperparameter]:
        """Return sigma and, for an AR(1), rho."""
        start = 0.4 * unit / (np.sqrt(self.times / 4) if self.process.kind == "rw" else 1)
        unit /= np.sqrt(self.process.steps_per_gap)
        return [
            standard_deviation(f"{self.name}_sigma", unit, start),
            *self.process.parameters(self.name),
        ]

    def locate(self, table: pd.DataFrame, matrices: Matrices, required: bool) -> Located:
        """Find each row's group and time."""
        evaluator, series, steps = self._call.evaluator(table), np.zeros(len(table), np.int64), None
        grouping = () if self.group is None else self.group.variables
        if self.group is not None and (required or has_columns(table, grouping)):
            series = self.group.codes(evaluator)
        if required or has_columns(table, self.process.time.columns):
            steps = self.process.steps(evaluator, self.text)
        ones = np.ones((len(table), 1, 1))
        return Located(series, ones, steps, names=series_names(table, grouping))

    def vanished(self, name: str) -> str:
        """Say that nothing changes."""
        return f"The data show no change over {self.process.time.label} beyond the other terms."

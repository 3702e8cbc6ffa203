"""What the terms that are written as calls share: their arguments, and their grouping factors."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError, check_choice
from cpgbayes.formulas import Group
from cpgbayes.formulas.algebra import RandomTerm, expand
from cpgbayes.formulas.coding import is_categorical
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.factors import level_label
from cpgbayes.formulas.syntax import Node
from cpgbayes.terms.located import SeriesNamer


class Call:
    """A call such as ``s(depth, k=5)``, whose expressions can be evaluated on any table.

    Parameters
    ----------
    node : Node
    evaluator : Evaluator
        Of the training rows.
    columns, settings : tuple of str
        The keywords that it takes: those that name columns, and those that are constants.

    Attributes
    ----------
    text : str
    positional : list of Node
    named : dict of Node
        The arguments as they were written, not evaluated.
    settings : dict
        The values of the constants that were given, which the term has yet to check. A number is
        a float, even in ``k=5``.
    """

    def __init__(
        self, node: Node, evaluator: Evaluator, columns: tuple[str, ...], settings: tuple[str, ...]
    ) -> None:
        self.text = node.text
        arguments = list(zip(node.keywords, node.args, strict=True))
        self.positional = [value for key, value in arguments if not key]
        self.named = {key: value for key, value in arguments if key}
        self._functions = evaluator.functions
        self._state = evaluator.state
        if len(self.positional) + len(self.named) < len(node.args):
            raise InputError(f"{self.text} has an argument twice. Keep one.")
        for key, value in self.named.items():
            check_choice(f"argument in {self.text}:", key, (*columns, *settings))
            if key in settings and value.columns:
                raise InputError(
                    f"In {self.text}, {key} must be a constant. If {value.text} is a word, put it "
                    "in quotes."
                )
        named_columns = [value for key, value in self.named.items() if key in columns]
        for value in (*self.positional, *named_columns):
            if not value.columns:
                raise InputError(
                    f"In {self.text}, {value.text} stands where a column is needed. Write a column "
                    "without quotes, and a setting with its name."
                )
        self.settings: dict[str, object] = {
            key: evaluator.value(value) for key, value in self.named.items() if key in settings
        }

    def evaluator(self, table: pd.DataFrame) -> Evaluator:
        """Return an evaluator of new rows, with what transforms learnt from the training rows."""
        return Evaluator(table, self._functions, self._state)

    def flag(self, key: str) -> bool:
        """Return a setting that is TRUE or FALSE, by default FALSE."""
        value = self.settings.get(key, False)
        if not isinstance(value, bool):
            raise InputError(f"In {self.text}, {key} must be TRUE or FALSE.")
        return value

    def group(self, *nodes: Node) -> Group:
        """Return the grouping factor that arguments such as ``region:gear`` name together."""
        factors: list[Node] = []
        for node in nodes:
            groupings = list(expand(node).fixed.values())
            if len(groupings) != 1:
                raise InputError(
                    f"In {self.text}, {node.text} must be one factor, or several joined by :"
                )
            factors += groupings[0]
        return Group(RandomTerm(True, (), tuple(dict.fromkeys(factors))))


class Multiplier:
    """A call's ``by=``: a number that multiplies the term, and so makes it a slope.

    Attributes
    ----------
    node : Node or None
        None if the call has no ``by``, and every row's multiplier is 1.
    columns : tuple of str
    size : float
        Its root mean square over the data, which sets the unit of the term's sigma.
    """

    def __init__(self, call: Call) -> None:
        self._text = call.text
        self.node = call.named.get("by")
        self.columns = self.node.columns if self.node else ()
        self.size = 1.0

    def learn(self, evaluator: Evaluator, for_a_factor: str) -> None:
        """Check it on the training rows; `for_a_factor` is advice that ends with an argument."""
        if self.node is None:
            return
        if is_categorical(evaluator.value(self.node)):
            raise InputError(
                f"In {self._text}, `by` must be a number. {for_a_factor}{self.node.text}."
            )
        mean_square = np.average(self.values(evaluator) ** 2, weights=evaluator.frequency)
        self.size = float(np.sqrt(mean_square))
        if self.size == 0:
            raise InputError(
                f"In {self._text}, `by` is zero in every row, so the term has no effect. Check "
                "that column, or leave the term out."
            )

    def values(self, evaluator: Evaluator, required: bool = True) -> np.ndarray:
        """Return each row's multiplier. Unless `required`, rows that lack it get 0."""
        if self.node is None:
            return np.ones(evaluator.rows)
        if not required and not has_columns(evaluator.table, self.columns):
            return np.zeros(evaluator.rows)
        return evaluator.vector(self.node)


def series_names(table: pd.DataFrame, columns: tuple[str, ...]) -> SeriesNamer:
    """Return a function that names rows' series by their values in `columns`."""

    def names(rows: np.ndarray) -> list[Hashable]:
        values = table[[name for name in columns if name in table.columns]].iloc[rows]
        return [tuple(map(level_label, row)) for row in values.to_numpy(object)]

    return names


def has_columns(table: pd.DataFrame, names: tuple[str, ...]) -> bool:
    """Say whether a table has all these columns."""
    return set(names) <= set(table.columns)

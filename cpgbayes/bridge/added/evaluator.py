"""The user's functions on any rows, with the meaning that they had on the model's own.

A function may learn from the table that it is given: it may number levels by `pandas.factorize`,
or centre by a mean. On other rows it would then silently be another term. So it is never given
other rows alone. They follow some *anchors*, which are rows of the model's table that hold every
level in its first order. Levels then keep their numbers, and if the anchors' own values change,
the function has learnt from the other rows and is refused.
"""

import numpy as np
import pandas as pd

from cpgbayes.bridge.added.graph import TermGraph, UsersFunctions
from cpgbayes.bridge.pymc_extra import Extra
from cpgbayes.description.added import AddedRows, AddedVariable, by_variable
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas import numeric_column
from cpgbayes.formulas.columns import as_floats, find_column, holds_numbers, rows_where
from cpgbayes.formulas.factors import Levels, level_label

# Anchors spread over the table, beside those that levels and extremes need.
_SPREAD_ANCHORS = 10
# A column of numbers with more values than this is not taken to hold levels.
_MOST_LEVELS = 2000
_TRIAL_ROWS = 500

_NOT_BY_ROW = (
    "What `extra` adds to a row depends on the other rows that its function is given, as when it "
    "centres by their mean or counts their positions. On new rows, such as an index's cells, it "
    "would be another term. Work such numbers out once, outside the function, or put them in a "
    "column."
)


class TermEvaluator:
    """Works out a user's term for any rows and draws; see `description.added.Evaluator`.

    Parameters
    ----------
    extra : callable or dict
        As the user gave it.
    functions : UsersFunctions
    variables : tuple of AddedVariable
    table : pandas.DataFrame
        The model's rows, with the columns that the functions read.
    trial_values : numpy.ndarray, shape (draws, elements)
        A few draws, at which to see how the functions behave.

    Attributes
    ----------
    is_by_row : bool
        Whether a row's value depends on that row alone, given the anchors. If not, only the
        model's own rows can be had.
    factors : tuple of str
        The columns that may only take the values that they have in `table`.
    """

    def __init__(
        self,
        extra: Extra,
        functions: UsersFunctions,
        variables: tuple[AddedVariable, ...],
        table: pd.DataFrame,
        trial_values: np.ndarray,
    ) -> None:
        self.extra: object = extra
        self._functions = functions
        self._variables = variables
        self._table = table
        self._trial_values = trial_values
        self._anchors = _choose_anchors(table)
        graph = TermGraph(functions, table)
        # Shaped (slots, trial draws, rows).
        self._known = self._evaluate(graph, trial_values)
        self._counts_from_end = graph.has_negative_index()
        self.has_priors = graph.has_priors
        self.is_by_row = self._keeps_its_values_among_other_rows()
        self.factors = tuple(name for name in table.columns if self._holds_labels(name))

    def __call__(self, rows: AddedRows, values: np.ndarray) -> np.ndarray:
        """Turn values shaped (draws, elements) into additions shaped (slots, draws, rows)."""
        if isinstance(rows, pd.DataFrame):
            return self._on_new_rows(rows, values)
        is_small_part = len(rows) + len(self._anchors) < len(self._table)
        if self.is_by_row and is_small_part:
            additions = self._after_anchors(self._table.iloc[rows], values)
            if additions is not None:
                return additions
        return self._evaluate(TermGraph(self._functions, self._table), values, rows)

    def draw_priors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return values from the priors, shaped (count, elements)."""
        drawn = TermGraph(self._functions, self._table).draw_priors(count, rng)
        parts = [drawn[variable.name].reshape(count, -1) for variable in self._variables]
        return np.hstack([np.empty((count, 0)), *parts])

    def _on_new_rows(self, table: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        if not self.is_by_row:
            raise InputError(_NOT_BY_ROW)
        additions = self._after_anchors(self._like_the_data(table), values)
        if additions is None:
            raise InputError(_NOT_BY_ROW)
        is_undefined = np.isnan(additions).all(axis=1).any(axis=0)
        if is_undefined.any():
            raise InputError(
                f"What `extra` adds is not a number in {rows_where(table, is_undefined)}. "
                f"Check their {listing(self._table.columns)}."
            )
        return additions

    def _evaluate(
        self, graph: TermGraph, values: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        return graph.evaluate(by_variable(self._variables, values), len(values), rows)

    def _after_anchors(self, table: pd.DataFrame, values: np.ndarray) -> np.ndarray | None:
        """Return the additions to a table's rows, or None if those rows move the anchors."""
        anchors = len(self._anchors)
        together = pd.concat([self._table.iloc[self._anchors], table], ignore_index=True)
        graph = TermGraph(self._functions, together)
        if graph.has_negative_index() and not self._counts_from_end:
            # As pandas gives to an unknown level, or as a year before the first would have.
            raise InputError(
                "For some of these rows the function in `extra` looks up a negative index, which "
                "would take another level's effect. Use values that the data have."
            )
        additions = self._evaluate(graph, np.vstack([self._trial_values, values]))
        trials = len(self._trial_values)
        if not are_close(additions[:, :trials, :anchors], self._known[..., self._anchors]):
            return None
        return additions[:, trials:, anchors:]

    def _keeps_its_values_among_other_rows(self) -> bool:
        """Say whether every second row, in reverse order, has the value that it had among all."""
        chosen = np.arange(len(self._table))[::-2][:_TRIAL_ROWS]
        try:
            additions = self._after_anchors(self._table.iloc[chosen], self._trial_values)
        except InputError:
            return False
        return additions is not None and are_close(additions, self._known[..., chosen])

    def _holds_labels(self, name: str) -> bool:
        """Say whether a column is text, or numbers such as years between which there is nothing."""
        column = self._table[name]
        if not holds_numbers(column):
            return True
        values = np.unique(as_floats(column.dropna()))
        if not self.is_by_row or column.dtype.kind == "m" or not 1 < len(values) <= _MOST_LEVELS:
            return False
        between = self._table.iloc[:1].assign(**{name: (values[0] + values[1]) / 2})
        try:
            additions = self._after_anchors(between, self._trial_values)
        except InputError:
            return True
        return additions is None or not np.isfinite(additions).all()

    def _like_the_data(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the functions read, in the types that they know."""
        if missing := [name for name in self._table.columns if name not in table.columns]:
            names = listing(map(repr, missing))
            raise InputError(f"The function in `extra` reads {names}, which these rows lack.")
        columns = {}
        for name, known in self._table.items():
            column = find_column(table, name)
            if name in self.factors and known.dtype.kind != "M":
                columns[name] = _known_levels(known, column).array
            elif known.dtype.kind in "iuf" and column.dtype.kind not in "iuf":
                columns[name] = numeric_column(table, name)
            else:
                columns[name] = column.array
        return pd.DataFrame(columns, pd.RangeIndex(len(table)))


def are_close(found: np.ndarray, expected: np.ndarray, tolerance: float = 1e-9) -> bool:
    """Say whether additions agree, to a share of the largest."""
    largest = np.max(np.abs(expected), where=np.isfinite(expected), initial=0.0)
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=0, atol=tolerance * largest, equal_nan=True
    )


def _choose_anchors(table: pd.DataFrame) -> np.ndarray:
    """Return the first row of each level and combination of levels, the extremes, and others."""
    anchors = [np.linspace(0, len(table) - 1, _SPREAD_ANCHORS).astype(int)]
    level_codes = []
    for _, column in table.items():
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        is_amount = holds_numbers(column) and column.notna().any()
        if is_amount:
            anchors.append(np.array([column.argmin(), column.argmax()]))
        if not is_amount or len(levels) <= min(_MOST_LEVELS, len(table) // 2):
            level_codes.append(codes)
            anchors.append(np.unique(codes, return_index=True)[1])
    if len(level_codes) > 1:
        combinations = np.unique(level_codes, axis=1, return_index=True)[1]
        if len(combinations) <= _MOST_LEVELS:
            anchors.append(combinations)
    return np.unique(np.concatenate(anchors))


def _known_levels(known: pd.Series, column: pd.Series) -> pd.Series:
    """Return the data's own value for each of a column's, and refuse any that the data lack."""
    distinct = known.drop_duplicates()
    values = pd.Index(distinct.tolist(), dtype=object)
    levels = Levels(str(known.name), values, [level_label(value) for value in values])
    codes, given = pd.factorize(column, use_na_sentinel=False)
    found = levels.find(pd.Index(given.tolist(), dtype=object))
    if (found < 0).any():
        raise InputError(
            f"The term that `extra` added knows no {known.name} {listing(given[found < 0])}: the "
            "data lack it, so the draws say nothing of it. Use values that the data have."
        )
    return distinct.iloc[found[codes]]

"""Computing the value of an expression on a table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.errors import InputError, listing, suggestion
from cpgbayes.findings import warn, warning
from cpgbayes.formulas.columns import (
    column_numbers,
    distinct,
    get_column,
    holds_numbers,
    is_duration,
    rows_where,
)
from cpgbayes.formulas.dates import refuse_dates
from cpgbayes.formulas.factors import Factor, Levels, level_label
from cpgbayes.formulas.functions import FACTORS, GENERAL, NUMERIC, OPERATORS, builtin_name
from cpgbayes.formulas.syntax import COMPARISONS, Node
from cpgbayes.formulas.transforms import SUMMARIES, TRANSFORMS, Transform

# What was learnt from the training rows, by the text of each call such as scale(x) or mean(x).
type TransformState = dict[str, Transform | float]


class Evaluator:
    """Evaluates expressions on one table.

    A value is a table column (a Series), an array, a `Factor` or a constant. What transforms learn
    goes into `state`; an evaluator for new rows is given the state of the training rows.

    Parameters
    ----------
    table : DataFrame
    functions : mapping
        The user's functions, by name. They take the place of built-in ones.
    state : dict, optional
        Left out for the training rows.
    frequency : ndarray, shape (rows,), optional
        How many records each row stands for.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        functions: Mapping[str, Callable],
        state: TransformState | None = None,
        frequency: np.ndarray | None = None,
    ) -> None:
        self.table = table
        self.rows = len(table)
        self.functions = functions
        self.training = state is None
        self.state = {} if state is None else state
        self.frequency = np.ones(self.rows) if frequency is None else frequency
        self._columns: dict[str, pd.Series] = {}
        self._distinct: dict[str, tuple[np.ndarray, pd.Index]] = {}
        self.used_as_numbers: set[str] = set()

    def distinct(self, values: pd.Series) -> tuple[np.ndarray, pd.Index]:
        """Return codes and distinct values; those of a table column are found only once."""
        name = values.name
        if values is not self._columns.get(name):
            return distinct(values)
        if name not in self._distinct:
            self._distinct[name] = distinct(self._columns[name])
        return self._distinct[name]

    def column(self, name: str) -> pd.Series:
        """Return a column of the table."""
        if name not in self._columns:
            self._columns[name] = get_column(self.table, name)
        return self._columns[name]

    def value(self, node: Node) -> Any:
        """Return the value of an expression, of whatever type."""
        if node.kind == "literal":
            return node.value
        if node.kind == "column":
            return self.column(node.value)
        if node.kind == "brackets":
            return self.value(node.args[0])
        try:
            with np.errstate(all="ignore"):
                return self._call(node) if node.kind == "call" else self._operate(node)
        except InputError:
            raise
        except Exception as error:  # wrong arguments, or a fault in the user's function
            # Python's "f() takes 1 argument" names a function that the user never wrote.
            reason = str(error).rpartition("() ")[2].rstrip(".")
            raise InputError(f"Cannot compute {node.text}: {reason}.") from error

    def finite(self, node: Node, value: object) -> np.ndarray:
        """Return the value of `node` as finite floats, with one row per row of the table."""
        numbers = self._as_numbers(node, value)
        if numbers.ndim == 0:
            numbers = np.full(self.rows, numbers)
        if not np.isfinite(numbers).all():
            self._refuse_rows(node, ~np.isfinite(numbers))
        return numbers

    def vector(self, node: Node) -> np.ndarray:
        """Return the value of an expression that must be one finite number per row."""
        numbers = self.finite(node, self.value(node))
        if numbers.ndim != 1:
            raise InputError(f"{node.text} gives several columns, where one is needed.")
        return numbers

    def factor(self, node: Node, value: Any) -> Factor:
        """Return the value of `node` as a factor."""
        if isinstance(value, Factor):
            return value
        if not isinstance(value, pd.Series):
            if np.shape(value) != (self.rows,) or isinstance(value, tuple):
                raise InputError(f"{node.text} cannot be a factor: it needs one value per row.")
            value = pd.Series(value, index=self.table.index, name=node.text)
        if value.dtype.kind == "f":
            self.finite(node, value)
        return Factor(value)

    def _refuse_rows(self, node: Node, bad: np.ndarray) -> None:
        """Raise an `InputError` that names the `bad` rows, and the values in the first."""
        if bad.ndim >= 2:
            bad = bad.any(axis=1)
        bad = np.broadcast_to(bad, self.rows)
        first = int(bad.argmax())
        values = [
            f"column {name!r} is {level_label(self.column(name).iloc[first])}"
            for name in node.columns
        ]
        where = f" (in the first, {listing(values)})" if bad.sum() > 1 else f" ({listing(values)})"
        raise InputError(
            f"{node.text} is not a finite number in {rows_where(self.table, bad)}"
            f"{where if values else ''}. Correct or drop those rows, or change the expression."
        )

    def _as_numbers(self, node: Node, value: object) -> np.ndarray:
        """Return a value as floats of any shape, which may be NaN or infinite."""
        if isinstance(value, pd.Series):
            refuse_dates(value)
            self.used_as_numbers.add(value.name)
            return column_numbers(value)
        if isinstance(value, Factor | tuple) or np.asarray(value).dtype.kind not in "iufb":
            raise InputError(f"{node.text} is not a number, but is used where one is needed.")
        return np.asarray(value, dtype=np.float64)

    def _numbers(self, node: Node, value: object = None) -> np.ndarray:
        """Return an operand of arithmetic: one float, or one per row. `value` saves finding it."""
        numbers = self._as_numbers(node, self.value(node) if value is None else value)
        if numbers.ndim > 1:
            raise InputError(f"{node.text} gives several columns, so it cannot be computed with.")
        return numbers

    def _numbers_without_nan(self, node: Node, value: object = None) -> np.ndarray:
        """Return `_numbers` but refuse NaN, which a comparison would silently turn into False."""
        numbers = self._numbers(node, value)
        if np.isnan(numbers).any():
            self._refuse_rows(node, np.isnan(numbers))
        return numbers

    def _operate(self, node: Node) -> np.ndarray | np.generic:
        """Apply an arithmetic, logical or comparison operator."""
        if node.kind == "sum":
            total = np.float64(0)
            for sign, arg in zip(node.value, node.args, strict=True):
                total = OPERATORS[sign](total, self._numbers(arg))
            return total
        if node.value in (*COMPARISONS, "%in%"):
            return self._compare(node)
        if node.value in ("&", "|", "!"):
            return OPERATORS[node.value](*map(self._numbers_without_nan, node.args))
        if node.value not in OPERATORS:
            raise ValueError(f"{node.value} has no meaning inside a function")
        operands = [self._numbers(arg) for arg in node.args]
        if node.kind == "prefix":  # -x is 0 - x
            return OPERATORS[node.value](0.0, *operands)
        return OPERATORS[node.value](*operands)

    def _compare(self, node: Node) -> np.ndarray | np.generic:
        """Compare numbers by size, and text by the levels that it names."""
        operator = node.value
        left, right = node.args
        left_value = self.value(left)
        right_value = self.value(right)
        if operator in ("==", "!=", "%in%"):
            if isinstance(left_value, str):  # "north" == region is region == "north"
                left, right = right, left
                left_value, right_value = right_value, left_value
            if operator == "%in%" or isinstance(right_value, str):
                matches = self._among(left, left_value, right_value)
                return ~matches if operator == "!=" else matches
            if _is_text_column(left_value) and _is_text_column(right_value):
                return OPERATORS[operator](
                    left_value.to_numpy(object), right_value.to_numpy(object)
                )
        return OPERATORS[operator](
            self._numbers_without_nan(left, left_value),
            self._numbers_without_nan(right, right_value),
        )

    def _among(self, node: Node, value: object, wanted: object) -> np.ndarray:
        """Mark the rows in which `value` is the `wanted` level, or one of a tuple of them."""
        if _varies(wanted):
            raise ValueError("the right of %in% must list values, as in c(1, 2)")
        wanted = wanted if isinstance(wanted, tuple) else (wanted,)
        codes, values = self.distinct(self.factor(node, value).values)
        labels = [level_label(each) for each in values.tolist()]
        found = Levels(node.text, values, labels).find(pd.Index(wanted, dtype=object))
        if self.training and (found < 0).any():
            absent = level_label(wanted[int(found.argmin())])
            warn(
                warning(
                    "value-never-seen",
                    f"{node.text} is never {absent!r} in the rows used, so no row matches that "
                    "value. " + suggestion(absent, labels),
                    expression=node.text,
                    value=absent,
                )
            )
        return np.isin(codes, found)

    def _call(self, node: Node) -> object:
        if node.value in self.functions:
            return self._call_user_function(node)
        name = builtin_name(node)
        if name in NUMERIC:
            return _apply(NUMERIC[name], node, [self._numbers(arg) for arg in node.args])
        if name in TRANSFORMS:
            return self._transform(node)
        if name in SUMMARIES:
            return self._summary(node)
        if name == "ifelse":
            return self._if_else(node)
        values = [self.value(arg) for arg in node.args]
        if name in FACTORS:
            factor = self.factor(node.args[0], values[0])
            return _apply(FACTORS[name], node, self._settings(node, values[1:]), factor)
        if name == "c":
            values = self._settings(node, values)
        return _apply(GENERAL[name], node, values)

    def _summary(self, node: Node) -> float:
        """Return ``mean(x)`` or the like, which new rows take from the training rows."""
        if node.text not in self.state:
            x = self.vector(node.args[0])
            if len(node.args) > 1 and node.keywords[1:] != ("na.rm",):
                raise ValueError("it takes one argument; to bound a column use pmin or pmax")
            summarise = SUMMARIES[builtin_name(node)]
            used = self.frequency > 0
            self.state[node.text] = float(summarise(x[used], self.frequency[used]))
        return cast(float, self.state[node.text])

    def _settings(self, node: Node, values: Sequence[object]) -> list[object]:
        """Return arguments that must be constants as plain Python values."""
        if any(map(_varies, values)):
            raise InputError(f"{node.text} has a column where a constant is needed.")
        return [
            value.item() if isinstance(value, np.generic | np.ndarray) else value
            for value in values
        ]

    def _if_else(self, node: Node) -> np.ndarray:
        if len(node.args) != 3 or any(node.keywords):
            raise ValueError("write ifelse(test, yes, no)")
        test, *options = node.args
        values = [self.value(option) for option in options]
        if any(isinstance(value, str) for value in values):
            values = [np.asarray(value, dtype=object) for value in values]
        else:
            values = [self._numbers(*pair) for pair in zip(options, values, strict=True)]
        return np.where(self._numbers_without_nan(test) != 0, values[0], values[1])

    def _transform(self, node: Node) -> np.ndarray:
        """Apply ``poly(x, 2)`` or the like, after learning it if these are the training rows."""
        x = self.vector(node.args[0])
        if node.text not in self.state:
            settings = self._settings(node, [self.value(arg) for arg in node.args[1:]])
            learn = TRANSFORMS[builtin_name(node)]
            self.state[node.text] = _apply(learn, node, settings, x, self.frequency)
        transform = cast(Transform, self.state[node.text])
        limits.check_entries(node.text, self.rows, transform.width)
        low, high = transform.bounds
        outside = (x < low) | (x > high)
        if outside.any():
            warn(
                warning(
                    "spline-extrapolated",
                    f"{node.text} is extrapolated in {rows_where(self.table, outside)}, outside "
                    f"{low:g} to {high:g}. A spline says little beyond its range, so those "
                    "predictions may be far off.",
                    "Leave the rows out, or keep within that range.",
                    term=node.text,
                    count=outside.sum(),
                    low=low,
                    high=high,
                )
            )
        return transform(x)

    def _call_user_function(self, node: Node) -> np.ndarray | pd.Series:
        """Call one of the user's functions, and check that it gives a value for every row."""
        values = [self.value(arg) for arg in node.args]
        arguments = list(map(_for_user_function, node.args, values))
        result = _apply(self.functions[node.value], node, arguments)
        if np.ndim(result) > 2 or np.shape(result)[:1] != (self.rows,) or not np.size(result):
            raise ValueError("the function must return one value, or one row, per row")
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            result = pd.Series(pd.Categorical(result), index=self.table.index, name=node.text)
        else:
            result = np.asarray(result)
        missing = np.asarray(pd.isna(result))
        if missing.any():
            self._refuse_rows(node, missing)
        return result


def _for_user_function(arg: Node, value: object) -> object:
    """Return a column as a new array, which the function may change, and ``2`` as an integer."""
    if isinstance(value, Factor):
        value = value.values
    if isinstance(value, pd.Series):
        return np.array(column_numbers(value) if _is_numeric(value) else value)
    if isinstance(value, float) and arg.text.isdigit():
        return int(value)
    return value


def _is_numeric(column: pd.Series) -> bool:
    return holds_numbers(column) and not is_duration(column)


def _is_text_column(value: object) -> bool:
    return isinstance(value, pd.Series) and not _is_numeric(value)


def _varies(value: object) -> bool:
    """Say whether a value has an entry per row, rather than being a constant."""
    return isinstance(value, Factor | pd.Series) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _apply[Result](
    function: Callable[..., Result], node: Node, values: Sequence[object], *leading: object
) -> Result:
    """Call a function with `leading`, and then `values` by position or keyword as written.

    `values` are those of the last arguments of `node`. R's ``Boundary.knots`` is passed as
    ``Boundary_knots``.
    """
    keywords = node.keywords[len(node.args) - len(values) :]
    pairs = list(zip(keywords, values, strict=True))
    named = {key.replace(".", "_"): value for key, value in pairs if key}
    positional = [value for key, value in pairs if not key]
    if len(named) + len(positional) < len(pairs):
        raise ValueError("an argument is given twice")
    return function(*leading, *positional, **named)

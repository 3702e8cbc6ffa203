"""A term that the user added to a model in PyMC, with ``extra=``, as a fit carries it.

The draws of the user's variables are the last elements of a state, so that whatever picks or thins
states takes them along. The term enters in one place, `Structure.linear`, through `AddedTerm.at`.
That is also where a fit refuses if the user's function is not at hand.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.findings import Finding, warning

# The rows at which a term is wanted: positions in the model's own table, or another table.
type AddedRows = np.ndarray | pd.DataFrame

NO_REFIT = (
    "This model has a term that `extra` added in PyMC, so only PyMC can fit it or draw from its "
    "priors, and nothing here can refit it. Sample model.to_pymc(extra=...) for each table, write "
    "the term in the formula, or use the model from which this fit was made, which lacks the term."
)


class AddedVariable(NamedTuple):
    """A PyMC variable that the term reads, with the names and labels of its dimensions."""

    name: str
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    labels: tuple[list[str | int | float], ...]

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)


class Evaluator(Protocol):
    """The user's functions, ready to run.

    Attributes
    ----------
    extra : callable or dict
        The argument as it was given.
    has_priors : bool
        Whether all the variables that they read can be drawn from priors of their own.
    """

    extra: object
    has_priors: bool

    def draw_priors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return values from the priors, shaped (count, elements)."""

    def __call__(self, rows: AddedRows, values: np.ndarray) -> np.ndarray:
        """Turn values shaped (draws, elements) into additions shaped (slots, draws, rows)."""


class Fingerprint(NamedTuple):
    """A few draws' `values`, and the `additions` that they give some `rows` of the model's table.

    A function that is given again must reproduce them.
    """

    values: np.ndarray
    rows: np.ndarray
    additions: np.ndarray


@dataclass(frozen=True, eq=False)
class AddedTerm:
    """What `extra` adds to a model's predictors. All but `evaluator` is data that a file can hold.

    Attributes
    ----------
    slots : tuple of int
        The predictors that it adds to.
    start : int
        Where its variables begin in a state.
    variables : tuple of AddedVariable
    columns : tuple of str
        The columns of the table that it reads.
    factors : tuple of str
        Those of them that it takes as labels, and not as amounts.
    fingerprint : Fingerprint or None
        None if the function has never been seen, in which case only `slots` are known.
    evaluator : Evaluator or None
        None if the function is not at hand.
    """

    slots: tuple[int, ...]
    start: int
    variables: tuple[AddedVariable, ...] = ()
    columns: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    fingerprint: Fingerprint | None = None
    evaluator: Evaluator | None = None

    @property
    def indices(self) -> slice:
        """Where a state holds its variables."""
        return slice(self.start, self.start + sum(variable.size for variable in self.variables))

    def at(self, rows: AddedRows, states: np.ndarray) -> dict[int, np.ndarray]:
        """Return what it adds to each of its slots, shaped (draws, rows)."""
        additions = self.required_evaluator()(rows, states[:, self.indices])
        return dict(zip(self.slots, additions, strict=True))

    def required_evaluator(self) -> Evaluator:
        """Return the user's functions, or refuse to go on without them."""
        if self.evaluator is None:
            raise InputError(str(self.absence()))
        return self.evaluator

    def absence(self) -> Finding:
        """Return what is lost without the function, and how to give it."""
        message = (
            "The model has a term that `extra` added in PyMC, and its function is not at hand. "
            "The parameters' estimates hold, but there can be no predictions, indices, residuals, "
            "checks or comparisons without it."
        )
        if self.fingerprint is None:
            advice = "Pass it with the draws: model.from_idata(idata, extra=...)."
        else:
            advice = "A file holds no code, so pass it again: cpg.load(path, extra=...)."
        return warning("extra-term", message, advice)


def by_variable(variables: tuple[AddedVariable, ...], values: np.ndarray) -> dict[str, np.ndarray]:
    """Split values shaped (..., elements) into an array shaped (..., *shape) for each variable."""
    arrays = {}
    start = 0
    for variable in variables:
        elements = values[..., start : start + variable.size]
        arrays[variable.name] = elements.reshape((*values.shape[:-1], *variable.shape))
        start += variable.size
    return arrays


def some_rows(rows: AddedRows, chosen: slice | np.ndarray) -> AddedRows:
    """Return the chosen ones of either kind of rows."""
    return rows.iloc[chosen] if isinstance(rows, pd.DataFrame) else rows[chosen]

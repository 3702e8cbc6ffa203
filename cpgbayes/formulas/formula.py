"""A parsed formula, which knows its terms and columns but no data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cpgbayes.errors import InputError
from cpgbayes.formulas.algebra import (
    TERM_CALLS,
    Interaction,
    RandomTerm,
    expand,
    separate_calls,
    term_columns,
    term_text,
)
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.functions import check_call
from cpgbayes.formulas.syntax import Node, parse


@dataclass(frozen=True)
class Formula:
    """A model formula; make one with `parse_formula`.

    Attributes
    ----------
    text : str
        As the user wrote it.
    has_intercept : bool
    left : Node or None
        The response.
    fixed, random, calls, offsets : tuple
        The right side: fixed terms; terms with a bar, such as ``(1|vessel)``; smooths, fields and
        time series; and offsets.
    functions : mapping
        The user's functions that it may call, by name.
    """

    text: str
    has_intercept: bool = field(repr=False)
    left: Node | None = field(repr=False)
    fixed: tuple[Interaction, ...] = field(repr=False)
    random: tuple[RandomTerm, ...] = field(repr=False)
    calls: tuple[Node, ...] = field(repr=False)
    offsets: tuple[Node, ...] = field(repr=False)
    functions: Mapping[str, Callable] = field(repr=False, compare=False)

    @property
    def response(self) -> str | None:
        """The left side as text."""
        return self.left.text if self.left else None

    @property
    def response_columns(self) -> tuple[str, ...]:
        """The table columns that the response uses."""
        return self.left.columns if self.left else ()

    @property
    def offset_columns(self) -> tuple[str, ...]:
        """The table columns that the offsets use."""
        return term_columns(self.offsets)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every table column used, the response's first."""
        random = [term for each in self.random for term in (*each.slopes, each.grouping)]
        left = (self.left,) if self.left else ()
        return term_columns(left, *self.fixed, self.offsets, *random, self.calls)

    @property
    def fixed_terms(self) -> tuple[str, ...]:
        """The fixed terms as text, without the intercept."""
        return tuple(map(term_text, self.fixed))

    @property
    def random_terms(self) -> tuple[str, ...]:
        """The random terms as text, smooths and fields first, with nesting written out."""
        return (*(node.text for node in self.calls), *(term.text for term in self.random))

    @property
    def offset_terms(self) -> tuple[str, ...]:
        """The offsets as text."""
        return tuple(node.text for node in self.offsets)

    @property
    def terms(self) -> tuple[str, ...]:
        """The fixed terms, offsets and random terms as text."""
        return (*self.fixed_terms, *self.offset_terms, *self.random_terms)

    def with_terms(self, terms: Sequence[str], *, response: bool = True) -> "Formula":
        """Return a formula with these terms, and the same intercept and functions."""
        right = " + ".join(terms if self.has_intercept else ["0", *terms]) or "1"
        left = f"{self.response} " if response and self.left else ""
        return parse_formula(f"{left}~ {right}", response=bool(left), functions=self.functions)

    def evaluate_response(self, table: pd.DataFrame) -> np.ndarray:
        """Return the response of each row, as finite floats."""
        if self.left is None:
            raise InputError(f"The formula {self.text!r} has no response.")
        return np.array(Evaluator(table, self.functions).vector(self.left))


def parse_formula(
    text: str, *, response: bool, functions: Mapping[str, Callable] | None = None
) -> Formula:
    """Parse a formula written as for R's lme4.

    Parameters
    ----------
    text : str
        The formula.
    response : bool
        Whether it must have a left side. If False, a left side is ignored.
    functions : mapping, optional
        Further functions that it may call, by name. Each gets a NumPy array per column.

    Returns
    -------
    Formula
    """
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"A formula must be text such as 'catch ~ C(year)', not {text!r:.60}.")
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise InputError("functions must map names to functions, as in {'cube': cube}.")
    left, right = parse(text)
    if not response:
        left = None
    elif left is None or not left.columns:
        raise InputError(f"The formula {text!r} needs a response column, as in 'catch ~ C(year)'.")
    terms = expand(right)
    # Only in these positions may offset(), s() and the like be called.
    standalone = [*terms.offsets, *(term[0] for term in terms.fixed.values())]
    calls = separate_calls(terms, functions)
    if left and frozenset([left]) in terms.fixed:
        raise InputError(f"The response {left.text} is on both sides of the formula. Remove one.")
    nodes = [*left.walk(), *right.walk()] if left else right.walk()
    for node in nodes:
        if node.kind != "call" or node.value in functions:
            continue
        is_term = node.value in (*TERM_CALLS, "offset") and node in standalone
        if not is_term:
            check_call(node, functions)
    return Formula(
        text=text.strip(),
        has_intercept=terms.intercept is not False,
        left=left,
        fixed=tuple(terms.fixed.values()),
        random=tuple(terms.random),
        calls=tuple(calls),
        offsets=tuple(terms.offsets),
        functions=dict(functions),
    )

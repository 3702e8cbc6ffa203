"""A call's ``group=``: the categories, such as ages, that each have a field of their own."""

from collections.abc import Sequence

import numpy as np

from cpgbayes.errors import InputError, listing
from cpgbayes.formulas.columns import rows_where
from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.terms.calls import Call, has_columns

# Each sigma is a term of its own, and a model's work grows with the square of its parameters.
_MOST_SIGMAS = 200


class Categories:
    """The levels of a call's ``group``, learnt from the training rows.

    Attributes
    ----------
    node : Node
    group : Group
    training : numpy.ndarray of int, shape (rows,)
        The level of each training row.
    """

    def __init__(self, call: Call, evaluator: Evaluator) -> None:
        self._text = call.text
        self.node: Node = call.named["group"]
        self._check_columns(call)
        self.group = call.group(self.node)
        self.training = self.group.learn(evaluator)[0]
        count = len(self.levels)
        if count > evaluator.rows / 2:
            raise InputError(
                f"In {call.text}, {self.node.text} has {count:,} levels in {evaluator.rows:,} "
                "rows, too few rows to give each level a field. `group` takes a category such as "
                "an age or a length class; for a field that multiplies a number, write by=."
            )
        if call.flag("own_sigma") and count > _MOST_SIGMAS:
            raise InputError(
                f"In {call.text}, {self.node.text} has {count:,} levels, and at most "
                f"{_MOST_SIGMAS} can each have a sigma. Use wider classes, or leave out own_sigma."
            )

    def _check_columns(self, call: Call) -> None:
        """Refuse categories that are made of the coordinates, or that repeat the time."""
        columns = set(self.node.columns)
        if any(node.text == self.node.text for node in call.positional):
            raise InputError(
                f"In {call.text}, {self.node.text} is both a coordinate and the group. `group` "
                "takes a category such as an age or a length class."
            )
        time = call.named.get("time")
        if time is not None and columns == set(time.columns):
            raise InputError(
                f"In {call.text}, time and group both come from {listing(time.columns)}. For a "
                f"field at each time, time={time.text} is enough."
            )

    @property
    def levels(self) -> Sequence[str]:
        """The categories' labels."""
        return self.group.levels

    def fitted_codes(self, evaluator: Evaluator, required: bool) -> np.ndarray:
        """Return the level of each new row, and refuse one that has no sigma.

        Unless `required`, rows that name no category get the commonest.
        """
        if not required and not has_columns(evaluator.table, self.group.variables):
            return np.full(evaluator.rows, np.bincount(self.training).argmax())
        codes = self.group.codes(evaluator)
        is_new = codes >= len(self.levels)
        if is_new.any():
            raise InputError(
                f"{self._text} has no sigma for the {self.node.label} of "
                f"{rows_where(evaluator.table, is_new)}. It has {listing(self.levels)}. To predict "
                "other levels, refit without own_sigma."
            )
        return codes

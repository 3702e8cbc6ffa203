"""The call that made a model, from which it can be described again on any table."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from cpgbayes.description.added import NO_REFIT
from cpgbayes.description.leaks import describe_leaks
from cpgbayes.description.regressions import REGRESSIONS
from cpgbayes.description.structure import Learnt, Structure
from cpgbayes.errors import InputError, check_choice
from cpgbayes.families.leaks import DiscreteLawOfLeaksFamily, LawOfLeaksFamily
from cpgbayes.formulas.factors import level_label

# Factory -> its arguments that hold the formulas for the mean, in the order of the slots.
FACTORIES: dict[str, tuple[str, ...]] = {
    "glmm": ("formula", "zero_inflation"),
    "pgm": ("formula", "summand"),
    "delta": ("formula", "presence"),
    "rlol": (),
    "rdlol": (),
}
_LEAKS = {"rlol": LawOfLeaksFamily(), "rdlol": DiscreteLawOfLeaksFamily()}


@dataclass
class Recipe:
    """A factory's name and its arguments, less the table.

    `arguments` hold only what JSON can, apart from ``priors``, ``functions`` and ``mesh``.
    With `has_added_term` they describe only part of the model, so the recipe cannot be followed.
    """

    factory: str
    arguments: Mapping[str, Any]
    has_added_term: bool = False

    def __post_init__(self) -> None:
        check_choice("model", self.factory, FACTORIES)
        # Copy the user's tables, so that changing them later does not change the model.
        arguments = dict(self.arguments)
        for name in ("priors", "fixed"):
            if isinstance(arguments.get(name), Mapping | pd.Series):
                arguments[name] = dict(arguments[name])
        if isinstance(arguments.get("family"), Mapping):
            # JSON's keys are text, so a kind such as gear 2 goes by its label.
            arguments["family"] = {level_label(x): name for x, name in arguments["family"].items()}
        self.arguments = arguments

    def changed(self, **changes: object) -> "Recipe":
        """Return the recipe with other values of some of its factory's arguments."""
        names = list(self.arguments)
        if self.factory in REGRESSIONS:
            # A saved recipe lacks the arguments that were not given, or are newer than the file.
            accepted = [field.name for field in fields(REGRESSIONS[self.factory])]
            names = ["data", *names, *accepted]
        for name in changes:
            check_choice(f"argument of {self.factory}", name, dict.fromkeys(names))
        return Recipe(self.factory, {**self.arguments, **changes}, self.has_added_term)

    def describe(self, data: pd.DataFrame, learnt: Learnt | None = None) -> Structure:
        """Describe the model on a table, with any bases and mesh `learnt` before."""
        if self.has_added_term:
            raise InputError(NO_REFIT)
        if self.factory in _LEAKS:
            return describe_leaks(_LEAKS[self.factory], data, **self.arguments)
        regression = REGRESSIONS[self.factory](**self.arguments)
        return regression.describe(data, learnt)

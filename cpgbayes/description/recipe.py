"""The call that made a model, from which it can be described again on any table."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cpgbayes.description.leaks import describe_leaks
from cpgbayes.description.regressions import REGRESSIONS
from cpgbayes.description.structure import Structure
from cpgbayes.errors import check_choice
from cpgbayes.families.leaks import DiscreteLawOfLeaksFamily, LawOfLeaksFamily

# Factory -> its arguments that hold the formulas for the mean, in the order of the slots.
FACTORIES: dict[str, tuple[str, ...]] = {
    "glmm": ("formula", "zero_inflation"),
    "pgm": ("formula", "summand"),
    "delta": ("formula", "presence"),
    "rlol": (),
    "rdlol": (),
}
_LEAKS = {"rlol": LawOfLeaksFamily(), "rdlol": DiscreteLawOfLeaksFamily()}
_SHARED = ("frequency", "precision", "priors", "fixed", "mesh")


@dataclass
class Recipe:
    """A factory's name and its arguments, less the table.

    `arguments` hold only what JSON can, apart from ``priors``, ``functions`` and ``mesh``.
    """

    factory: str
    arguments: Mapping[str, Any]

    def __post_init__(self) -> None:
        check_choice("model", self.factory, FACTORIES)
        self.arguments = {
            name: dict(given)
            if name in ("priors", "fixed") and isinstance(given, Mapping | pd.Series)
            else given
            for name, given in self.arguments.items()
        }

    def changed(self, **changes: Any) -> "Recipe":
        """Return the recipe with other values of some of its factory's arguments."""
        names = list(self.arguments)
        if self.factory in REGRESSIONS:
            # A saved recipe lacks the arguments that were not given, or are newer than the file.
            own = inspect.signature(REGRESSIONS[self.factory]).parameters.values()
            names = [*(x.name for x in own if x.kind != x.VAR_KEYWORD), *_SHARED, *names]
        for name in changes:
            check_choice(f"argument of {self.factory}", name, dict.fromkeys(names))
        return Recipe(self.factory, {**self.arguments, **changes})

    def describe(self, data: pd.DataFrame, learnt: Mapping[str, Any] | None = None) -> Structure:
        """Describe the model on a table, with any bases and mesh `learnt` before."""
        if self.factory in _LEAKS:
            return describe_leaks(_LEAKS[self.factory], data, **self.arguments)
        return REGRESSIONS[self.factory](data, **self.arguments, learnt=learnt)

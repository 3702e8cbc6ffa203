"""From the arguments of `glmm`, `pgm` and `delta` to a structure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.description.build import BuildOptions, build_structure
from cpgbayes.description.structure import Learnt, Structure
from cpgbayes.errors import InputError
from cpgbayes.families.base import Family
from cpgbayes.families.counted import CountedFamily
from cpgbayes.families.links import PowerLink
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.registry import find_delta, find_family, find_kinds, inflate
from cpgbayes.findings import warn, warning
from cpgbayes.formulas import Formula, parse_formula

Functions = Mapping[str, Callable] | None


@dataclass(frozen=True, kw_only=True)
class Regression(BuildOptions, ABC):
    """A factory's arguments, less the table; the factory's docstring says what each means.

    A new argument needs a default here, since older saved fits lack it.
    """

    formula: str
    functions: Functions = None

    @abstractmethod
    def describe(self, data: pd.DataFrame, learnt: Learnt | None) -> Structure:
        """Describe the model on a table, with any bases and mesh `learnt` before."""

    def main_formula(self) -> Formula:
        """Parse the formula that holds the response."""
        return parse_formula(self.formula, response=True, functions=self.functions)


@dataclass(frozen=True, kw_only=True)
class GlmmRegression(Regression):
    """The arguments of `glmm`."""

    family: str | Mapping[str, str]
    link: str | float | None
    dispersion: str
    zero_inflation: str | None = None
    trials: str | None = None
    family_by: str | None = None

    def describe(self, data: pd.DataFrame, learnt: Learnt | None) -> Structure:
        """Describe a generalised linear mixed model."""
        family, link = self._family_and_link()
        if self.zero_inflation is not None:
            family = inflate(family)
        formulas = _formulas_by_slot(family, self.main_formula())
        if self.zero_inflation is not None:
            inflation = _unless_constant(self.zero_inflation, self.functions)
            if inflation is not None and not (inflation.has_intercept or inflation.columns):
                raise InputError("For no zero inflation, leave `zero_inflation` out.")
            formulas[1] = inflation
        _fill_dispersion(family, formulas, self.dispersion, self.functions)
        structure = build_structure(family, formulas, data, self, learnt, link)
        if link is not None and link.power == 0 and _looks_logged(structure.response, structure.y):
            warn(
                warning(
                    "log-link-of-logs",
                    f"The mean of {structure.response} is modelled with a log link, the default "
                    "for every family here.",
                    "For an ordinary linear model, pass link='identity'.",
                    response=structure.response,
                )
            )
        return structure

    def _family_and_link(self) -> tuple[Family, PowerLink | None]:
        for argument, name in (("trials", self.trials), ("family_by", self.family_by)):
            if name is not None and not isinstance(name, str):
                raise InputError(f"`{argument}` takes the name of a column of the table.")
        if not isinstance(self.family, Mapping):
            if self.family_by is not None:
                raise InputError(
                    f"With `family_by`, `family` must name the family of each value of "
                    f"{self.family_by!r}, as in {{'weight': 'tweedie', 'count': 'poisson'}}."
                )
            return find_family(self.family, self.link, self.trials)

        if self.family_by is None:
            raise InputError(
                "`family` names several kinds of record, so `family_by` must name the column that "
                "says which kind each row is."
            )
        is_given = {
            "link": self.link not in (None, "log"),
            "dispersion": _unless_constant(self.dispersion, self.functions) is not None,
            "zero_inflation": self.zero_inflation is not None,
            "precision": self.precision is not None,
        }
        for argument in filter(is_given.get, is_given):
            raise InputError(
                f"`{argument}` cannot be used with `family_by`. Each kind has the log link (a "
                "binomial, the cloglog) and one dispersion of its own. For two dispersions, make "
                "two kinds with the same family."
            )
        return find_kinds(self.family, self.family_by, self.trials), None


@dataclass(frozen=True, kw_only=True)
class PgmRegression(Regression):
    """The arguments of `pgm`."""

    summand: str
    count: str | None = None

    def describe(self, data: pd.DataFrame, learnt: Learnt | None) -> Structure:
        """Describe a Poisson-Gamma model."""
        if self.count is not None and not isinstance(self.count, str):
            raise InputError("`count` takes the name of a column of the table.")
        if self.count is not None and self.precision is not None:
            raise InputError("`precision` cannot be used with `count`. Put effort in an offset.")
        family = PoissonGammaFamily() if self.count is None else CountedFamily(self.count)
        formulas = _formulas_by_slot(family, self.main_formula())
        formulas[1] = parse_formula(self.summand, response=False, functions=self.functions)
        return build_structure(family, formulas, data, self, learnt)


@dataclass(frozen=True, kw_only=True)
class DeltaRegression(Regression):
    """The arguments of `delta`."""

    presence: str | None
    family: str
    link: str
    dispersion: str

    def describe(self, data: pd.DataFrame, learnt: Learnt | None) -> Structure:
        """Describe a delta model."""
        family = find_delta(self.family, self.link)
        positive = self.main_formula()
        without_offsets = [*positive.fixed_terms, *positive.random_terms]
        if self.presence is None:
            presence = positive.with_terms(without_offsets, response=False)
        else:
            presence = parse_formula(self.presence, response=False, functions=self.functions)
        if self.link == "poisson" and positive.offsets:
            # With the Poisson link, effort multiplies the number of fish met and not their weight,
            # so the offsets move to the other formula.
            moved = [text for text in positive.offset_terms if text not in presence.offset_terms]
            terms = [*presence.fixed_terms, *presence.offset_terms, *moved, *presence.random_terms]
            positive = positive.with_terms(without_offsets)
            presence = presence.with_terms(terms, response=False)
        formulas = _formulas_by_slot(family, positive)
        formulas[1] = presence
        _fill_dispersion(family, formulas, self.dispersion, self.functions)
        return build_structure(family, formulas, data, self, learnt)


REGRESSIONS: dict[str, type[Regression]] = {
    "glmm": GlmmRegression,
    "pgm": PgmRegression,
    "delta": DeltaRegression,
}


def _formulas_by_slot(family: Family, main: Formula) -> list[Formula | None]:
    """Return the main formula for the first slot, and None for each of the others."""
    return [main, *[None] * (len(family.slots) - 1)]


def _unless_constant(text: str, functions: Functions) -> Formula | None:
    """Parse a slot's formula; ``~ 1`` gives None, which makes the slot a single parameter."""
    formula = parse_formula(text, response=False, functions=functions)
    return None if formula.has_intercept and not formula.columns else formula


def _fill_dispersion(
    family: Family, formulas: list[Formula | None], text: str, functions: Functions
) -> None:
    """Put any formula for the dispersion in its slot of `formulas`."""
    formula = _unless_constant(text, functions)
    if formula is None:
        return
    if family.dispersion_slot is None:
        raise InputError(f"The {family.name} family has no dispersion to model with {text!r}.")
    formulas[family.dispersion_slot] = formula


def _looks_logged(response: str, y: np.ndarray) -> bool:
    """Say whether the response seems to be on a log scale already."""
    return response.startswith(("log(", "log1p(", "log10(", "log2(")) or bool((y < 0).any())

"""How to refit a model on other rows or meshes, in the way that a given fit was made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes.analysis.fitted import Fitted, as_fitted
from cpgbayes.analysis.indices.index import Index
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.specification import ModelLike, as_specification
from cpgbayes.description import Structure
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings
from cpgbayes.inference.methods import GivenOptions, check_options, run_quietly
from cpgbayes.inference.result import Result


@dataclass(frozen=True)
class Refitter:
    """A method and its options, small enough to send to a worker."""

    method: str
    options: GivenOptions

    def fit(self, structure: Structure, seed: int) -> Result:
        """Fit on one core, with no progress bar."""
        return run_quietly(structure, self.method, seed, self.options)


@dataclass(frozen=True)
class RefitPlan:
    """A user's keywords, sorted into those of the fit and the rest.

    Attributes
    ----------
    refitter : Refitter
        With the options given by the user or, failing that, recorded by the fit.
    option_names : list of str
        All the options that the method takes.
    other_options : dict
        The user's remaining keywords.
    known : Result or None
        The fit's own result, if refitting the unchanged model would only repeat it.
    """

    refitter: Refitter
    option_names: list[str]
    other_options: dict[str, object]
    known: Result | None


def refuse_prior(method: str) -> None:
    """Refuse to refit by the one method that does not look at the data."""
    if method == "prior":
        raise InputError(
            "Refits by 'prior' would not see the data, so there would be nothing to compare. "
            "Give another `method`, such as 'map'."
        )


def plan_refits(source: ModelLike, method: str | None, keywords: Mapping[str, object]) -> RefitPlan:
    """Choose the method, by default a fit's own or else ``"mle"``, and sort out its options."""
    fit = as_fitted(source) if isinstance(source, Fitted) else None
    method = method or (fit.method if fit else "mle")
    refuse_prior(method)
    option_names = check_options(as_specification(source).structure, method, {})
    given = {name: keywords[name] for name in option_names if name in keywords}
    others = {name: value for name, value in keywords.items() if name not in given}
    if fit is None or fit.method != method:
        return RefitPlan(Refitter(method, given), option_names, others, known=None)

    info = fit.result.info
    # A default run of NUTS made just enough draws for its own data, so a refit finds its own.
    chosen = info.get("chosen", ())
    recorded = {name: info[name] for name in option_names if name in info and name not in chosen}
    known = None if given else fit.result
    return RefitPlan(Refitter(method, {**recorded, **given}), option_names, others, known)


def try_index(structure: Structure, by: str, options: Mapping[str, object]) -> None:
    """Refuse bad options of an index before any fit, by computing it at the starting values."""
    effects = np.zeros(structure.size - len(structure.parameters))
    with held_findings():
        index_at(structure, np.r_[structure.start, effects], by, options)


def bare_table(index: Index, level: float) -> pd.DataFrame:
    """Return a refit's index with only the ``attrs`` that all the refits share."""
    table = pd.DataFrame(index.table(level))
    table.attrs = {"description": index.meaning, "relative": index.is_relative}
    return table

"""RLOL and RDLOL as a `Structure`: two predictors, each with an effect of the stratum."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cpgbayes.description import Parameter, Predictor, Structure
from cpgbayes.description.build import checked_response, name_prefix
from cpgbayes.description.parameters import customise
from cpgbayes.description.structure import NaturalEffects, Need
from cpgbayes.description.weights import positive_column
from cpgbayes.errors import InputError
from cpgbayes.families.leaks import LeaksFamily
from cpgbayes.formulas import Design, parse_formula, select_rows
from cpgbayes.priors import Prior
from cpgbayes.scales import LOG
from cpgbayes.terms.conjugate import ConjugateTerm

# At the upper limit, strata differ by a part in a thousand.
_SHAPE_LIMITS = (1e-4, 1e6)
# The shapes a and c start here, and their priors are centred here.
_TYPICAL_SHAPES = (1.5, 3.0)
# Prior standard deviations of the logs of a and c, and of b and d.
_SHAPE_SD = 1.5
_RATE_SD = 3.0
_MOST_CLUMPS_GUESSED = 1000.0
_REFUSALS = {
    "years": "RLOL and RDLOL describe one survey, so they have no years to peel.",
    "positions": (
        "RLOL and RDLOL have strata, and no positions. Draw the strata with plots.strata, or fit "
        "a spatial model with glmm or delta."
    ),
}


class StrataStructure(Structure):
    """The structure of RLOL and RDLOL.

    Its type selects their `Engine`, `Answers`, PyMC graph and sections of the report.
    """

    @property
    def stratum_column(self) -> str:
        """The column of the strata."""
        return self.designs[0].groups[0].variables[0]

    def require(self, need: Need) -> None:
        """Refuse: the model is of one survey, and knows only each tow's stratum."""
        raise InputError(_REFUSALS[need])

    def effect_laws(self) -> list[str]:
        """Return the laws of the clump density and of the clump size."""
        mark = "p ~ Beta" if self.family.measure == "count" else "rho ~ Gamma"
        return [f"In each stratum: lam = mu * effort, mu ~ Gamma(a, b), {mark}(c, d)"]

    def natural_effects(self) -> list[NaturalEffects]:
        """Return ``mu``, and ``rho`` or ``p``."""
        mark = self.family.slots[1]
        return [NaturalEffects("mu", 0, LOG), NaturalEffects(mark.name, 1, mark.scale)]


def describe_leaks(
    family: LeaksFamily,
    data: pd.DataFrame,
    response: str,
    stratum: str,
    effort: str | None,
    priors: Mapping[str, object] | None,
    fixed: Mapping[str, float] | None,
) -> Structure:
    """Check the columns and describe the model; its parameters are the logs of a, b, c and d."""
    roles = {"response": response, "stratum": stratum}
    if effort is not None:
        roles["effort"] = effort
    for role, name in roles.items():
        if not isinstance(name, str) or "`" in name or "~" in name:
            raise InputError(
                f"`{role}` takes the name of one column of the table, not {name!r:.60}. "
                "This model has no formula; for covariates, use pgm or glmm."
            )
    if len(set(roles.values())) < len(roles):
        raise InputError(f"The {', '.join(roles)} must be different columns.")
    table = select_rows(data, list(roles.values()))
    swept = np.ones(len(table)) if effort is None else positive_column(table, effort, "effort")
    effects = f"0 + (1|{_quoted(stratum)})"
    offset = "" if effort is None else f" + offset(log({_quoted(effort)}))"
    formula = parse_formula(f"{_quoted(response)} ~ {effects}{offset}", response=True)
    y = checked_response(family, formula, table)
    if len(set(map(str, table[stratum].unique()))) < 2:
        raise InputError(
            f"Column {stratum!r} holds a single stratum, {table[stratum].iloc[0]}, so nothing "
            "shows how strata differ. Divide the survey into strata, or use pgm or glmm."
        )

    # Effort multiplies the number of clumps, and not their size.
    with_effort = Design(formula, table, None)
    designs = [with_effort, with_effort.without_offset()]
    strata = len(with_effort.groups[0].levels)
    predictors = []
    terms = []
    for slot, design in enumerate(designs):
        term = ConjugateTerm(design, 0, np.ones(len(y)))
        term.slot = slot
        term.prefix = name_prefix(family, slot)
        term.beta = slot == 1 and family.discrete
        # A state holds a, b, c and d, and then each predictor's effects.
        term.parameters = 2 * slot + np.arange(2)
        term.effects = slice(4 + slot * strata, 4 + (slot + 1) * strata)
        predictors.append(Predictor(design, slice(0, 0), term.prefix))
        terms.append(term)
    defaults = _parameters(family, y, swept, with_effort.training.codes[0])
    parameters = customise(defaults, priors, fixed)
    structure = StrataStructure(
        family, None, tuple(predictors), tuple(terms), parameters, table, response, y
    )
    if not len(structure.free):
        raise InputError("The model has nothing to estimate: every parameter is fixed.")
    return structure


def stratum_codes(structure: Structure) -> np.ndarray:
    """Return the number of each tow's stratum."""
    return structure.designs[0].training.codes[0]


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _parameters(
    family: LeaksFamily, y: np.ndarray, effort: np.ndarray, stratum: np.ndarray
) -> list[Parameter]:
    """Start a, b, c and d, and centre their priors, where the data's units put them."""
    ones = np.ones(len(y))
    density, mark = (guess.value for guess in family.guess(y, (np.log(effort), 0 * ones), ones))
    # Where zeros are rare they say little, but catches that vary little must hold many clumps.
    share = effort / np.bincount(stratum, effort)[stratum]
    expected = np.bincount(stratum, y)[stratum] * share
    weight = expected @ (1 - share)
    if weight > 0:
        # Within a stratum, a catch's variance over its mean is twice the clump size, less `least`.
        least = family.size_scale.lower
        size = (np.sum((y - expected) ** 2) / weight + least) / 2
        size = max(size, 1.25 * least, y.mean() / _MOST_CLUMPS_GUESSED)
        mark = max(mark, -float(family.size_scale.working(size)))
        density = np.log(y.sum() / effort.sum() / family.size_scale.natural(-mark))
    parameters = []
    for names, shape, typical in zip(("ab", "cd"), _TYPICAL_SHAPES, (density, mark), strict=True):
        log_shape = float(np.log(shape))
        log_rate = float(np.log(shape) - typical)
        shape_prior = Prior("LogNormal", mu=log_shape, sigma=_SHAPE_SD)
        rate_prior = Prior("LogNormal", mu=log_rate, sigma=_RATE_SD)
        parameters += [
            Parameter(names[0], "law", shape_prior, LOG, log_shape, limits=_SHAPE_LIMITS),
            Parameter(names[1], "law", rate_prior, LOG, log_rate),
        ]
    return parameters

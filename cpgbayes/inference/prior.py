"""The priors as a fit, so that any index or curve can be seen before the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.description import Structure
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import check_count
from cpgbayes.findings import note
from cpgbayes.inference.result import Result, describe_draws

_BYTES_PER_VALUE = 8


@dataclass(frozen=True)
class PriorOptions:
    """The options of ``fit("prior")``, checked."""

    seed: int
    draws: int = 1000

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 20)


def fit_prior(structure: Structure, options: PriorOptions) -> Result:
    """Draw the parameters from their priors, and the effects given those."""
    count = int(options.draws)
    limits.check_memory(
        f"There would be {count:,} draws of {structure.size:,} unknowns.",
        _BYTES_PER_VALUE * count * structure.size,
        "Ask for fewer, as with draws=200.",
    )
    states = draw_prior(structure, count, np.random.default_rng(options.seed))
    parameters = structure.natural(states)[:, structure.free]
    summary = pd.DataFrame(describe_draws(parameters, by_median=True), structure.free_names)
    reminder = note(
        "prior-only",
        "These are draws from the priors, which have not seen the response. Each estimate is a "
        "median, since the mean of so wide a distribution rests on a few draws.",
        "For the posterior, use fit('nuts').",
    )
    return Result(
        method="prior",
        point=np.median(states, axis=0),
        summary=summary,
        converged=True,
        findings=(reminder,),
        draws=states[None],
        info={"draws": count},
    )

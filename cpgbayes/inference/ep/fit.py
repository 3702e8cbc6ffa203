"""``fit("ep")``: from Laplace's mode to draws from the posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpgbayes import limits
from cpgbayes.description import Structure
from cpgbayes.description.bounds import Bounds
from cpgbayes.errors import InputError, check_count
from cpgbayes.findings import Finding, warning
from cpgbayes.inference.ep.design import Design
from cpgbayes.inference.ep.diagnostics import diagnose, findings
from cpgbayes.inference.ep.mixture import MixtureSampler
from cpgbayes.inference.ep.outer import OuterParameters
from cpgbayes.inference.ep.search import find_centre
from cpgbayes.inference.ep.sweeps import Propagation
from cpgbayes.inference.ep.workers import Workers
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.modes import rival_findings
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.result import Result, describe_draws
from cpgbayes.progress import progress, progress_shown
from cpgbayes.threads import available_cores

DRAWS = 4000
# Laplace's mode is only where the search begins, so it need be found only to half an error.
_ROUGH_MODE = 0.25
# A number takes 8, and a few more are drawn than are kept.
_BYTES_PER_DRAWN_VALUE = 10
_OUT_OF_RANGE = "made a mean negative or passed a prior's bound"
# The share of such draws that is worth a warning.
_MOST_OUT_OF_RANGE = 0.05


@dataclass(frozen=True)
class EpOptions:
    """The options of ``fit("ep")``, checked."""

    seed: int
    draws: int = DRAWS
    cores: int | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 100)
        if self.cores is not None:
            check_count("cores", self.cores)


def fit_ep(structure: Structure, options: EpOptions) -> Result:
    """Draw from the posterior as expectation propagation approximates it."""
    with progress_shown(options.progressbar):
        return _fit(structure, options)


def _fit(structure: Structure, options: EpOptions) -> Result:
    draws = options.draws
    limits.check_memory(
        f"EP would keep {draws:,} draws of {structure.size:,} unknowns.",
        int(_BYTES_PER_DRAWN_VALUE * draws * structure.size),
        "Ask for fewer, as with draws=1000.",
    )
    rng = np.random.default_rng(options.seed)
    laplace = Marginal(structure)
    target = Target(laplace, priors=True, tolerance=_ROUGH_MODE)
    optimum = target.minimise(polish=False)
    mode = optimum.point.detail
    working_root = target.working_root(optimum)

    with progress("EP, finding the mode") as advance:
        propagation = Propagation(laplace, mode, working_root)
        outer = OuterParameters(structure, propagation.latent.integrated, mode.working)
        start = outer.bounds.coordinates(mode.working[outer.places])
        root = working_root[outer.places] / outer.slopes(start)[:, None]
        centre = find_centre(propagation, outer, start, root @ root.T, advance)

    workers = Workers(options.cores or available_cores())
    design = Design(propagation, outer, centre, workers)
    mixture = MixtureSampler(propagation, outer, centre, design, workers, rng).sample(draws)

    diagnostics = diagnose(propagation, design.centre, mixture)
    doubts = [*findings(structure, diagnostics), *_keep_in_range(structure, mixture.states, rng)]
    doubts += rival_findings(structure, optimum)
    natural = structure.natural(mixture.states)[:, structure.free]
    return Result(
        "ep",
        point=mixture.states.mean(axis=0),
        summary=pd.DataFrame(describe_draws(natural), structure.free_names),
        converged=diagnostics.converged,
        findings=tuple(doubts),
        draws=mixture.states[None],
        info={"draws": draws, **diagnostics.facts()},
    )


def _keep_in_range(
    structure: Structure, states: np.ndarray, rng: np.random.Generator
) -> list[Finding]:
    """Replace, in place, the draws that the model rules out, and say if they are many.

    A Gaussian knows no bounds. A prior may have some, and a power link needs a positive predictor
    in every row.
    """
    lower, upper = Bounds.of_priors(structure.parameters)
    parameters = states[:, : len(lower)]
    is_valid = ((parameters >= lower) & (parameters <= upper)).all(axis=1)
    if structure.link is not None and structure.link.power != 0:
        for _, rows in structure.training.chunks(len(states)):
            is_valid &= (structure.linear(rows, states)[0] > 0).all(axis=1)
    if is_valid.all():
        return []
    if not is_valid.any():
        raise InputError(f"Every draw of EP {_OUT_OF_RANGE}. Use the log link, or fit('nuts').")
    states[~is_valid] = states[rng.choice(np.flatnonzero(is_valid), np.sum(~is_valid))]
    if (share := 1 - is_valid.mean()) <= _MOST_OUT_OF_RANGE:
        return []
    message = (
        f"{share:.0%} of EP's draws {_OUT_OF_RANGE}, and were replaced. The posterior presses "
        "against that bound, so a Gaussian describes it poorly."
    )
    return [warning("ep-at-bound", message, "Use fit('nuts').", share=share)]

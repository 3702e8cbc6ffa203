"""Simulation-based calibration of the sampled posterior."""

import os
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpgbayes.analysis.checks.ranks import BINS, RANKS, Calibration
from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import InputError
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import GivenOptions, check_options, run_quietly
from cpgbayes.model import Model, as_model
from cpgbayes.workflow.replication import Runner, simulated_model

if TYPE_CHECKING:
    from distributed import Client

# The chance that a correct sampler fails for one parameter or more.
_FALSE_ALARM = 0.01


class _Refitting(NamedTuple):
    """How each replicate is fitted."""

    method: str
    options: GivenOptions


class _Ranks(TypedDict):
    """For each free parameter, how many of one replicate's draws lie below the true value."""

    ranks: list[int]
    converged: bool


def calibrate(
    model: Model | Fit,
    replicates: int = 200,
    seed: int = 0,
    *,
    method: str = "nuts",
    workers: int | None = None,
    client: "Client | None" = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **options: object,
) -> Calibration:
    """Draw parameters from the priors, simulate and refit; the true values' ranks are uniform.

    This is the method of Talts et al. (2018), with a chi-square test of each parameter's ranks.
    With sparse data, give the model priors under which few replicates are all zeros.

    Parameters
    ----------
    model : Model or Fit
    replicates : int, default 200
    seed : int, default 0
    method : str, default "nuts"
        Or ``"ep"`` or ``"map"``, to see how far an approximation falls short.
    workers, client, folder, progressbar
        As in `simulation_study`.
    **options
        For `Model.fit`.

    Returns
    -------
    Calibration
        With a ``summary`` by parameter, the ``ranks``, and any ``failures``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> tows = cpg.datasets.schools(tows=40)
    >>> priors = {"Intercept": "Normal(1, 0.5)"}
    >>> model = cpg.glmm("count ~ 1", tows, "poisson", priors=priors)
    >>> cpg.calibrate(model, 10, method="map", workers=1).ranks.shape
    (10, 1)
    """
    model = as_model(model)
    check_options(model.structure, method, options)
    runner = Runner(workers, client, folder, progressbar)
    refitting = _Refitting(method, options)
    outcomes = runner.replicate("calibration", _replicate, model, refitting, replicates, seed)

    failures = {}
    ranked = {}
    for number, outcome in enumerate(outcomes):
        if isinstance(outcome, str):
            failures[number] = outcome
        else:
            ranked[number] = outcome
    if not ranked:
        raise InputError(f"Every replicate failed. The first: {failures[0]}")

    rows = [outcome["ranks"] for outcome in ranked.values()]
    ranks = pd.DataFrame(rows, list(ranked), model.structure.free_names)
    unconverged = sum(not outcome["converged"] for outcome in ranked.values())
    reasons = pd.Series(failures, dtype=str, name="reason").rename_axis("replicate")
    return Calibration(_uniformity(ranks), ranks.rename_axis("replicate"), reasons, unconverged)


def _replicate(model: Model, seed: int, refitting: _Refitting) -> _Ranks:
    structure = model.structure
    rng = np.random.default_rng(seed)
    true_state = draw_prior(structure, 1, rng)
    simulated = simulated_model(model, true_state[0], rng)
    result = run_quietly(simulated.structure, refitting.method, seed, refitting.options)

    draws = np.concatenate(all_states(structure, result))
    if len(draws) < RANKS - 1:
        raise InputError(f"Calibration needs at least {RANKS - 1} draws in all.")
    # Ranks are uniform only among draws that are nearly independent, so take them far apart.
    thinned = draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]
    ranks = (structure.natural(thinned) < structure.natural(true_state)).sum(axis=0)
    return {"ranks": ranks[structure.free].tolist(), "converged": result.converged}


def _uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """Test each parameter's binned ranks by chi-square, with Bonferroni's correction."""
    names = ranks.columns
    # Shaped (parameters, bins).
    counts = np.array([np.bincount(ranks[name] * BINS // RANKS, minlength=BINS) for name in names])
    statistic = ((counts - len(ranks) / BINS) ** 2).sum(axis=1) * BINS / len(ranks)
    p_value = chdtrc(BINS - 1, statistic)
    is_uniform = p_value > _FALSE_ALARM / len(names)
    return pd.DataFrame({"statistic": statistic, "p_value": p_value, "uniform": is_uniform}, names)

"""Simulation-based calibration of the sampled posterior."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpgbayes.analysis.checks.ranks import BINS, RANKS, Calibration
from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import InputError
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import check_options, run_quietly
from cpgbayes.model import Model, as_model
from cpgbayes.workflow.replication import Runner, simulated_model

_FALSE_ALARM = 0.01


def calibrate(
    model: Model | Fit,
    replicates: int = 200,
    seed: int = 0,
    *,
    method: str = "nuts",
    workers: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Calibration:
    """Draw parameters from the priors, simulate and refit; the true values' ranks are uniform.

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
    """
    model = as_model(model)
    check_options(model.structure, method, options)
    runner = Runner(workers, client, folder, progressbar)
    outcomes = runner.replicate(
        "calibration", _replicate, model, (method, options), replicates, seed
    )
    failures = {number: x for number, x in enumerate(outcomes) if isinstance(x, str)}
    ranked = {number: x for number, x in enumerate(outcomes) if number not in failures}
    if not ranked:
        raise InputError(f"Every replicate failed. The first: {failures[0]}")
    names = model.structure.free_names
    ranks = pd.DataFrame([x["ranks"] for x in ranked.values()], list(ranked), names)
    counts = np.array([np.bincount(ranks[name] * BINS // RANKS, minlength=BINS) for name in names])
    statistic = ((counts - len(ranks) / BINS) ** 2).sum(axis=1) * BINS / len(ranks)
    p_value = chdtrc(BINS - 1, statistic)
    columns = {"statistic": statistic, "p_value": p_value}
    summary = pd.DataFrame({**columns, "uniform": p_value > _FALSE_ALARM / len(names)}, names)
    unconverged = sum(not x["converged"] for x in ranked.values())
    reasons = pd.Series(failures, dtype=str, name="reason").rename_axis("replicate")
    return Calibration(summary, ranks.rename_axis("replicate"), reasons, unconverged)


def _replicate(model: Model, seed: int, method: str, options: dict[str, Any]) -> dict[str, Any]:
    structure, rng = model.structure, np.random.default_rng(seed)
    state = draw_prior(structure, 1, rng)
    result = run_quietly(simulated_model(model, state[0], rng).structure, method, seed, options)
    draws = np.concatenate(all_states(structure, result))
    if len(draws) < RANKS - 1:
        raise InputError(f"Calibration needs at least {RANKS - 1} draws in all.")
    thinned = draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]
    ranks = (structure.natural(thinned) < structure.natural(state)).sum(axis=0)
    return {"ranks": ranks[structure.free].tolist(), "converged": result.converged}

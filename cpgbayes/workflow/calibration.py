"""Simulation-based calibration of the sampled posterior."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.description.prior_draws import draw_prior
from cpgbayes.errors import InputError, listing
from cpgbayes.fit import Fit
from cpgbayes.model import Model, as_model
from cpgbayes.workflow.replication import Runner, simulated_model

RANKS = 100
BINS = 10
_FALSE_ALARM = 0.01


@dataclass(frozen=True)
class Calibration:
    """The outcome of `calibrate`.

    Attributes
    ----------
    summary : pandas.DataFrame
        By parameter: a chi-square ``statistic`` and ``p_value`` for uniform ranks, in ten bins,
        and ``uniform``, which holds the chance of any false alarm to 1%.
    ranks : pandas.DataFrame
        By replicate, the rank from 0 to 99 of each true value among 99 thinned draws.
    failures : pandas.Series
        By replicate, why there is no rank.
    unconverged : int
        How many of the ranked fits failed the sampler's diagnostics.
    """

    summary: pd.DataFrame
    ranks: pd.DataFrame
    failures: pd.Series
    unconverged: int

    def __repr__(self) -> str:
        wrong = self.summary.index[~self.summary["uniform"]]
        verdict = f"not uniform for {listing(wrong)}" if len(wrong) else "uniform"
        return (
            f"{self.summary.to_string(float_format='{:.3g}'.format)}\nThe ranks are {verdict}. "
            f"Of {len(self.ranks) + len(self.failures):,} simulated replicates, "
            f"{len(self.failures):,} failed, and {self.unconverged:,} are ranked though doubtful."
        )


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
        Or ``"map"``, to see how far the Laplace approximation falls short.
    workers, client, folder, progressbar
        As in `simulation_study`.
    **options
        For `Model.fit`.

    Returns
    -------
    Calibration
    """
    model = as_model(model)
    model._check_options(method, options)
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
    fit = simulated_model(model, state[0], rng)._fit_quietly(method, seed, options)
    draws = np.concatenate(all_states(structure, fit.result))
    if len(draws) < RANKS - 1:
        raise InputError(f"Calibration needs at least {RANKS - 1} draws in all.")
    thinned = draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]
    ranks = (structure.natural(thinned) < structure.natural(state)).sum(axis=0)
    return {"ranks": ranks[structure.free].tolist(), "converged": fit.converged}

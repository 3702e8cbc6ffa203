"""Each row's log-likelihood under each draw, and leave-one-out scores, in bounded memory."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from cpgbayes.description import Rows, Structure


def loglik_chunks(
    structure: Structure,
    rows: Rows,
    y: np.ndarray,
    states: np.ndarray,
    unseen: list[np.ndarray | None] | None = None,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few rows at a time, with their log-likelihoods shaped (draws, rows)."""
    for chosen, chunk in rows.chunks(len(states)):
        with np.errstate(all="ignore"):
            values = structure.family.logpdf(y[chosen], structure.inputs(chunk, states, unseen))
        yield chosen, np.broadcast_to(values, (len(states), len(chunk)))


def smooth_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the logs of weights that sum to one, and the shape k of their tail.

    The method is Pareto-smoothed importance sampling (Vehtari et al. 2024).
    """
    from arviz_stats.base import array_stats

    if np.ptp(log_ratios) < 1e-9:
        return np.full(len(log_ratios), -np.log(len(log_ratios))), 0.0
    try:
        with np.errstate(all="ignore"):
            # ArviZ negates what it is given.
            smoothed, shape = array_stats.psislw(-log_ratios)
    except ValueError:  # ties leave no tail to fit
        smoothed, shape = log_ratios, np.inf
    return smoothed - logsumexp(smoothed), float(shape)


def pareto_limit(draws: int) -> float:
    """Return the k above which importance weights are unreliable, as ArviZ sets it."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


def leave_one_out(structure: Structure, states: np.ndarray) -> pd.DataFrame:
    """Return ``elpd``, ``p`` and ``pareto_k`` for one record of each row.

    The method is PSIS-LOO (Vehtari, Gelman & Gabry 2017): weighting each draw by the inverse of
    a record's likelihood gives the posterior without that record.
    """
    table = np.empty((len(structure.y), 3))
    for chosen, chunk in loglik_chunks(structure, structure.training, structure.observed, states):
        loglik = np.ascontiguousarray(chunk.T)  # (rows, draws)
        log_weights, pareto_k = zip(*(smooth_weights(-row) for row in loglik), strict=True)
        elpd = logsumexp(np.array(log_weights) + loglik, axis=1)
        in_sample = logsumexp(loglik, axis=1) - np.log(len(states))
        table[chosen] = np.column_stack([elpd, in_sample - elpd, pareto_k])
    return pd.DataFrame(table, structure.table.index, ["elpd", "p", "pareto_k"])

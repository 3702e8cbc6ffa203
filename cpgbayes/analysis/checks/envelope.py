"""Sorted residuals against those of responses simulated from the fit (Candy 2004, Figure 7)."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cpgbayes.analysis.checks.residuals import residuals
from cpgbayes.analysis.records import record_rows
from cpgbayes.description import Structure
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.inference.result import normal_quantile

_MOST_RANKS = 2000


def envelope(
    structure: Structure,
    point: np.ndarray,
    kind: str,
    n: int,
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return, by rank, the ``observed`` residual and the simulations' mean and range."""
    normal_quantile(level)  # refuses a bad level
    family = structure.family
    rows = record_rows(structure)
    inputs = [np.broadcast_to(x, structure.y.shape)[rows] for x in fitted_inputs(structure, point)]
    ranks = spaced_ranks(len(rows))

    def ordered(y: np.ndarray) -> np.ndarray:
        return np.sort(residuals(family, y, inputs, kind, rng))[ranks]

    def replicate() -> np.ndarray:
        # Under the model, quantile residuals are exactly standard normal.
        if kind == "quantile":
            return np.sort(rng.standard_normal(len(rows)))[ranks]
        return ordered(family.draw(inputs, rng))

    observed = ordered(structure.y[rows])
    simulated = np.array([replicate() for _ in range(n)])  # (replicates, ranks)
    lower, upper = np.quantile(simulated, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "observed": observed,
        "expected": simulated.mean(axis=0),
        "lower": lower,
        "upper": upper,
        "normal": ndtri((ranks + 0.5) / len(rows)),
    }
    return pd.DataFrame(columns, pd.Index(ranks + 1, name="rank"))


def spaced_ranks(count: int) -> np.ndarray:
    """Return every rank or, of a great many, all in the tails and a spread of the rest."""
    if count <= _MOST_RANKS:
        return np.arange(count)
    lower_half = np.geomspace(1, count / 2, _MOST_RANKS // 2).astype(int) - 1
    upper_half = count - 1 - lower_half
    return np.unique(np.r_[lower_half, upper_half])

"""The checks of Etienne et al.: catches against simulated ones, and the laws of the effects."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from cpgbayes.description import Structure
from cpgbayes.description.leaks import stratum_codes
from cpgbayes.errors import InputError, check_count
from cpgbayes.inference.leaks.survey import Survey

_CELLS_AT_ONCE = 2_000_000
# A stratum whose own fit runs to this many clumps in a tow has no finite estimate.
_ENDLESS = 1e7
_BISECTIONS = 36


def catch_histogram(
    y: np.ndarray,
    simulate: Callable[[int], np.ndarray],
    bins: int | Sequence[float],
    n: int,
    level: float,
    discrete: bool,
) -> pd.DataFrame:
    """Count the zeros, then the catches in each bin, in the data and in `n` replicates."""
    edges = np.r_[0.0, _inner_edges(y, bins, discrete)]

    def tally(catches: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(edges, catches), minlength=len(edges) + 1)

    batch = max(1, _CELLS_AT_ONCE // len(y))
    tallies = []
    for start in range(0, n, batch):
        surveys = simulate(min(batch, n - start))
        tallies += [tally(catches) for catches in surveys]
    counts = np.array(tallies)  # (n, bins)
    left = np.r_[0.0, edges]
    right = np.r_[edges, np.inf]
    labels = ["0", *(f"({a:g}, {b:g}]" for a, b in zip(left[1:], right[1:], strict=True))]
    columns = {
        "left": left,
        "right": right,
        "observed": tally(y),
        "expected": counts.mean(axis=0),
        "lower": np.quantile(counts, (1 - level) / 2, axis=0, method="lower"),
        "upper": np.quantile(counts, (1 + level) / 2, axis=0, method="higher"),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="catch"))


def _inner_edges(y: np.ndarray, bins: int | Sequence[float], discrete: bool) -> np.ndarray:
    """Return the bins' edges, without zero and infinity."""
    if np.ndim(bins) == 0:
        count = check_count("bins", bins)
        # The last bin holds about the largest 5% of catches, and the width has two digits.
        width = float(f"{np.quantile(y[y > 0], 0.95) / max(count - 1, 1):.2g}")
        return (np.ceil(width) if discrete else width) * np.arange(1, count)
    edges = pd.to_numeric(pd.Series(bins), errors="coerce").to_numpy(float)
    if not ((edges >= 0).all() and (np.diff(edges) > 0).all()):
        raise InputError("`bins` must be a number of bins, or increasing edges from zero up.")
    return edges[(edges > 0) & (edges < np.inf)]


def separate_estimates(structure: Structure, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return mu, and rho or p, fitted to each stratum alone; NaN where there is no maximum.

    At the maximum the mean is the stratum's catch rate, which leaves one equation: the expected
    number of clumps must be what the catches then imply. Bisection solves it, in logs.
    """
    family = structure.family
    stratum = stratum_codes(structure)
    log_tow_effort = structure.training_offsets[0][0]
    has_catch = survey.positives > 0
    catch = np.where(has_catch, survey.catch, 2.0)  # any number will do for an empty stratum
    largest_mark = 1 - 1e-12 if survey.discrete else np.inf

    # There is at least one clump for each positive tow, and at most one for each animal.
    low = np.log(np.maximum(survey.positives, 1))
    high = np.log(catch) if survey.discrete else low + np.log(_ENDLESS)
    for _ in range(_BISECTIONS):
        log_clumps = (low + high) / 2
        log_mu = log_clumps - np.log(survey.effort)
        mark = np.minimum(np.exp(log_clumps) / catch, largest_mark)
        inputs = (log_mu[stratum] + log_tow_effort, family.slots[1].scale.working(mark)[stratum])
        score = np.bincount(stratum, family.derivatives(structure.y, inputs).gradient[0])
        low = np.where(score > 0, log_clumps, low)
        high = np.where(score > 0, high, log_clumps)

    clumps = np.exp(log_clumps)
    if not survey.discrete:
        clumps[clumps > 0.5 * _ENDLESS * survey.positives] = np.nan
    mu = np.where(has_catch, clumps / survey.effort, 0.0)
    return mu, np.where(has_catch & ~np.isnan(clumps), mark, np.nan)


def pp_points(
    structure: Structure, survey: Survey, theta: np.ndarray, strata: pd.Index, min_positive: int
) -> pd.DataFrame:
    """Set each stratum's separate estimates against the fitted laws, by effect and stratum."""

    def points(estimates: np.ndarray, fitted_cdf: np.ndarray) -> pd.DataFrame:
        positive_tows = survey.positives.astype(int)
        columns = {"estimate": estimates, "positive_tows": positive_tows, "fitted": fitted_cdf}
        table = pd.DataFrame(columns, strata).dropna().sort_values("estimate", kind="stable")
        return table.assign(empirical=(np.arange(len(table)) + 0.5) / max(len(table), 1))

    a, b, c, d = theta
    mu, mark = separate_estimates(structure, survey)
    mark[survey.positives < min_positive] = np.nan
    mark_cdf = special.betainc(c, d, mark) if survey.discrete else special.gammainc(c, d * mark)
    tables = {
        "mu": points(mu, special.gammainc(a, b * mu)),
        structure.family.slots[1].name: points(mark, mark_cdf),
    }
    return pd.concat(tables, names=["effect"])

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
    counts = np.array(
        [tally(row) for start in range(0, n, batch) for row in simulate(min(batch, n - start))]
    )
    left, right = np.r_[0.0, edges], np.r_[edges, np.inf]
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
    if np.ndim(bins) == 0:
        count = check_count("bins", bins)
        width = float(f"{np.quantile(y[y > 0], 0.95) / max(count - 1, 1):.2g}")
        return (np.ceil(width) if discrete else width) * np.arange(1, count)
    edges = pd.to_numeric(pd.Series(bins), errors="coerce").to_numpy(float)
    if not ((edges >= 0).all() and (np.diff(edges) > 0).all()):
        raise InputError("`bins` must be a number of bins, or increasing edges from zero up.")
    return edges[(edges > 0) & (edges < np.inf)]


def own_estimates(structure: Structure, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return mu, and rho or p, fitted to each stratum alone; NaN where there is no maximum.

    At the maximum the mean is the stratum's catch rate, which leaves one equation: the expected
    number of clumps must be what the catches then imply.
    """
    stratum, seen = stratum_codes(structure), survey.positives > 0
    catch = np.where(seen, survey.catch, 2.0)
    low = np.log(np.maximum(survey.positives, 1))
    high = np.log(catch) if survey.discrete else low + np.log(_ENDLESS)
    for _ in range(36):
        middle = (low + high) / 2
        mark = np.minimum(np.exp(middle) / catch, 1 - 1e-12 if survey.discrete else np.inf)
        inputs = (
            (middle - np.log(survey.effort))[stratum] + structure.training_offsets[0][0],
            structure.family.slots[1].scale.working(mark)[stratum],
        )
        rising = np.bincount(stratum, structure.family.derivatives(structure.y, inputs).gradient[0])
        low, high = np.where(rising > 0, middle, low), np.where(rising > 0, high, middle)
    number = np.exp(middle)
    if not survey.discrete:
        number[number > 0.5 * _ENDLESS * survey.positives] = np.nan
    return np.where(seen, number / survey.effort, 0.0), np.where(seen, mark + 0 * number, np.nan)


def pp_points(
    structure: Structure, survey: Survey, theta: np.ndarray, strata: pd.Index, min_positive: int
) -> pd.DataFrame:
    """Set each stratum's own estimates against the fitted laws, by effect and stratum."""
    a, b, c, d = theta
    density, mark = own_estimates(structure, survey)
    mark[survey.positives < min_positive] = np.nan
    mark_cdf = special.betainc(c, d, mark) if survey.discrete else special.gammainc(c, d * mark)
    tables = {}
    for name, values, cdf in (
        ("mu", density, special.gammainc(a, b * density)),
        (structure.family.slots[1].name, mark, mark_cdf),
    ):
        columns = {"estimate": values, "positive_tows": survey.positives.astype(int), "fitted": cdf}
        table = pd.DataFrame(columns, strata).dropna().sort_values("estimate", kind="stable")
        tables[name] = table.assign(empirical=(np.arange(len(table)) + 0.5) / max(len(table), 1))
    return pd.concat(tables, names=["effect"])

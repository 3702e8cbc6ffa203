"""The predictive check inside `Fit.check`: bounded in cost, and slow to raise an alarm."""

import numpy as np

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.checks.predictive import Statistics, replicates
from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding
from cpgbayes.inference.result import Result

_MOST_RECORDS, _REPLICATES, _CELLS = 20_000, (100, 400), 2_000_000
_STANDARD_DEVIATIONS = 3.0
# With many rows any model fails on a trifle. By statistic: its name in words, and the least gap
# that matters: in logs, or for a share in the arcsine of its root, where 0.02 is 1 or 2 points.
_STATISTICS = {
    "zero_share": ("the share of zeros", 0.02),
    "one_share": ("the share of ones", 0.02),
    "mean": ("the mean", 0.1),
    "variance": ("the variance", 0.25),
    "log_mean": ("the typical positive value", 0.1),
    "log_sd": ("the spread of the positive values", 0.05),
    "tail_share": ("the share of large values", 0.04),
    "maximum": ("the largest value", 0.25),
}
# These bear on an index and its interval. The others mostly describe the small values.
_GRAVE = {"zero_share", "one_share", "mean", "variance", "maximum"}


def misfit(structure: Structure, result: Result, rng: np.random.Generator) -> list[Finding]:
    """Return a finding if a statistic of the data lies far outside those of all replicates."""
    if (structure.weights % 1).any():  # there are no whole records to simulate
        return []
    rows = _some_records(structure.weights, rng)
    statistics = Statistics(structure, rows=rows)
    batches = replicates(
        structure,
        structure.training[rows],
        lambda chosen: drawn_states(structure, result, len(chosen), rng),
        int(np.clip(_CELLS // len(rows), *_REPLICATES)),
        rng,
    )
    simulated, missed = list(map(statistics, batches)), {}
    for name, observed in statistics(statistics.observed[None]).items():
        values = np.concatenate([batch[name][:, 0] for batch in simulated])
        values = values[np.isfinite(values)]
        if len(values) > 1 and _is_far(name, observed.item(), values):
            missed[name] = observed.item(), float(np.median(values))
    if not missed:
        return []
    heavier = any(missed[x][0] > missed[x][1] for x in ("variance", "maximum") if x in missed)
    grave = not _GRAVE.isdisjoint(missed)
    gaps = listing((_gap(name, *pair) for name, pair in missed.items()), most=4)
    sample = f", in a sample of {len(rows):,} records" * bool(len(rows) < structure.weights.sum())
    message = (
        f"The predictive check fails: data simulated from the fit do not reproduce {gaps}{sample}."
        f"{' The data have a heavier tail.' * heavier}{' Intervals may mislead.' * grave}"
    )
    choices = structure.family.alternatives
    advice = f"Try {choices[not heavier]}. For a missing term, see predictive_check(by=...)."
    return [Finding("warning" if grave else "note", "predictive", message, advice)]


def _some_records(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the row of every record or, of a great many, of a random sample."""
    ends = np.cumsum(weights)
    records = rng.choice(int(ends[-1]), min(int(ends[-1]), _MOST_RECORDS), replace=False)
    return np.searchsorted(ends, np.sort(records), "right")


def _is_far(name: str, observed: float, simulated: np.ndarray) -> bool:
    if np.isnan(observed) or simulated.min() <= observed <= simulated.max():
        return False
    values, least = np.r_[observed, simulated], _STATISTICS[name][1]
    if name.endswith("share"):
        values = np.arcsin(np.sqrt(values))
    elif name != "log_mean" and (values > 0).all():
        values = np.log(values)
    elif name != "log_mean":
        least *= abs(observed)
    gap = abs(values[0] - np.median(values[1:]))
    return bool(gap > max(least, _STANDARD_DEVIATIONS * values[1:].std()))


def _gap(name: str, observed: float, expected: float) -> str:
    if name == "log_mean":
        observed, expected = np.exp([observed, expected])
    style = ".1%" if name.endswith("share") else ".3g"
    return f"{_STATISTICS[name][0]} ({observed:{style}} observed, {expected:{style}} simulated)"

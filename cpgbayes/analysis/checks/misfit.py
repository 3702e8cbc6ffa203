"""The predictive check inside `Fit.check`: bounded in cost, and slow to raise an alarm."""

from typing import NamedTuple

import numpy as np

from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.checks.predictive import Statistics, replicates
from cpgbayes.description import Structure
from cpgbayes.description.kinds import OneKind, by_kind
from cpgbayes.errors import listing
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.result import Result

_MOST_RECORDS = 20_000
# About this many responses are simulated in all, in between so many replicates.
_RESPONSES = 2_000_000
_LEAST_REPLICATES = 100
_MOST_REPLICATES = 400
_STANDARD_DEVIATIONS = 3.0
# A family's own `alternatives` include delta models, which one kind among several cannot be.
_FOR_A_KIND = {
    "poisson": "'negbinomial' for this kind",
    "tweedie": "a kind for each survey or gear, so that each has its own dispersion",
    "negbinomial": "a kind for each survey or gear, so that each has its own dispersion",
    "binomial": "a term that lets this kind differ from the others, by year or by place",
}


class _Statistic(NamedTuple):
    """How a statistic is named and judged.

    Attributes
    ----------
    words : str
    least_gap : float
        The least gap that matters, since with many rows any model fails on a trifle. It is in
        logs or, for a share, in the arcsine of its root, where 0.02 is 1 or 2 points.
    affects_index : bool
        Whether it bears on an index and its interval. The others describe the small values.
    """

    words: str
    least_gap: float
    affects_index: bool


_STATISTICS = {
    "zero_share": _Statistic("the share of zeros", 0.02, True),
    "one_share": _Statistic("the share of ones", 0.02, True),
    "mean": _Statistic("the mean", 0.1, True),
    "variance": _Statistic("the variance", 0.25, True),
    "log_mean": _Statistic("the typical positive value", 0.1, False),
    "log_sd": _Statistic("the spread of the positive values", 0.05, False),
    "tail_share": _Statistic("the share of large values", 0.04, False),
    "maximum": _Statistic("the largest value", 0.25, True),
}


class _Miss(NamedTuple):
    """A statistic's value in the data, and its median in the replicates."""

    observed: float
    simulated: float


def misfit(structure: Structure, result: Result, rng: np.random.Generator) -> list[Finding]:
    """Return a finding for each kind of record that the fit does not reproduce."""
    findings = []
    for part in by_kind(structure):
        for finding in _misfit(part, result, rng):
            findings.append(part.about(finding) if isinstance(part, OneKind) else finding)
    return findings


def _misfit(structure: Structure, result: Result, rng: np.random.Generator) -> list[Finding]:
    """Return a finding if a statistic of the data lies far outside those of all replicates."""
    if (structure.weights % 1).any():  # there are no whole records to simulate
        return []
    rows = _some_records(structure.weights, rng)
    statistics = Statistics(structure, rows=rows)
    batches = replicates(
        structure,
        structure.training[rows],
        lambda chosen: drawn_states(structure, result, len(chosen), rng),
        int(np.clip(_RESPONSES // len(rows), _LEAST_REPLICATES, _MOST_REPLICATES)),
        rng,
    )
    simulated = [statistics(batch) for batch in batches]

    misses = {}
    for name, observed in statistics(statistics.observed[None]).items():
        values = np.concatenate([batch[name][:, 0] for batch in simulated])
        values = values[np.isfinite(values)]
        if len(values) > 1 and _is_far(name, observed.item(), values):
            misses[name] = _Miss(observed.item(), float(np.median(values)))
    return [_finding(structure, misses, len(rows))] if misses else []


def _some_records(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the row of every record or, of a great many, of a random sample."""
    records_so_far = np.cumsum(weights)
    total = int(records_so_far[-1])
    records = rng.choice(total, min(total, _MOST_RECORDS), replace=False)
    return np.searchsorted(records_so_far, np.sort(records), "right")


def _is_far(name: str, observed: float, simulated: np.ndarray) -> bool:
    """Say whether the data lie beyond every replicate, by a gap that is both clear and large."""
    if np.isnan(observed) or simulated.min() <= observed <= simulated.max():
        return False
    values = np.r_[observed, simulated]
    least_gap = _STATISTICS[name].least_gap
    if name.endswith("share"):
        values = np.arcsin(np.sqrt(values))
    elif name == "log_mean":
        pass  # it is a logarithm already
    elif (values > 0).all():
        values = np.log(values)
    else:
        least_gap *= abs(observed)
    gap = abs(values[0] - np.median(values[1:]))
    return bool(gap > max(least_gap, _STANDARD_DEVIATIONS * values[1:].std()))


def _finding(structure: Structure, misses: dict[str, _Miss], records: int) -> Finding:
    spreads = [misses[name] for name in ("variance", "maximum") if name in misses]
    has_heavier_tail = any(miss.observed > miss.simulated for miss in spreads)
    affects_index = any(_STATISTICS[name].affects_index for name in misses)

    gaps = listing((_in_words(name, miss) for name, miss in misses.items()), most=4)
    message = f"The predictive check fails: data simulated from the fit do not reproduce {gaps}"
    if records < structure.weights.sum():
        message += f", in a sample of {records:,} records"
    message += "."
    if has_heavier_tail:
        message += (
            " The data have a heavier tail, with more very large catches than the fit allows."
        )
    if affects_index:
        message += " So the intervals, the index's too, may be too narrow or too wide."
    for_heavier_tail, otherwise = structure.family.alternatives
    alternative = for_heavier_tail if has_heavier_tail else otherwise
    if isinstance(structure, OneKind):
        alternative = _FOR_A_KIND.get(structure.family.name, "another family for this kind")
    advice = f"Try {alternative}. For a missing term, see predictive_check(by=...)."

    make_finding = warning if affects_index else note
    statistics = {name: miss._asdict() for name, miss in misses.items()}
    return make_finding("misfit", message, advice, statistics=statistics, records=records)


def _in_words(name: str, miss: _Miss) -> str:
    observed, simulated = np.exp(miss) if name == "log_mean" else miss
    style = ".3g"
    if name.endswith("share"):
        style = ".1%" if max(observed, simulated) >= 0.01 else ".3%"
    if 1000 <= max(observed, simulated) < 1e12 and min(observed, simulated) >= 10:
        style = ",.0f"
    return f"{_STATISTICS[name].words} ({observed:{style}} observed, {simulated:{style}} simulated)"

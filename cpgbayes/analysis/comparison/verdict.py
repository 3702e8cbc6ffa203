"""The table of `compare_uncertainty` in words: how far a quick fit is off, and why."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.agreement import RATIO_LIMITS, SHIFT_LIMIT
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.records import records_with_catch
from cpgbayes.errors import listing
from cpgbayes.formulas.factors import level_label

_KINDS = {"parameter": "parameters", "random effect": "random effects", "index": "index values"}
_FEW_CATCHES = 10
# From this share of zeros on, they are worth naming as what defeats Laplace's approximation.
_MANY_ZEROS = 0.3


def in_words(
    table: pd.DataFrame, quick: Fitted, posterior: Fitted, by: str | None, is_unstable: np.ndarray
) -> dict[str, str]:
    """Return the verdict's sentences, each under a word for its subject.

    `is_unstable` marks the index's values whose posterior mean a few draws decide.
    """
    sentences = {}
    if failed := [fit.label for fit in (quick, posterior) if not fit.converged]:
        sentences["convergence"] = f"{listing(failed)} did not converge, so this is unreliable."
    if not posterior.result.has_chains:
        sentences["judge"] = _judged_by_ep(posterior)
    names = ("EP", "NUTS") if quick.result.has_draws else ("The quick fit", "the posterior")
    for kind, rows in table.groupby("kind", sort=False):
        sentences[str(kind)] = _agreement(rows, _KINDS[str(kind)], *names)
    if quick.result.has_draws:
        if not table["agrees"].all() and posterior.converged:
            sentences["advice"] = "Where they differ, use NUTS."
        return sentences

    index = table[table["kind"] == "index"]
    index_differs = not index["agrees"].all()
    if index_differs and (size := _size_of_difference(index, is_unstable, quick)):
        sentences["size"] = size
    if not table["agrees"].all():
        # It is the index that gets used, so its own causes are given if it differs.
        judged = index if index_differs else table
        differing = judged[~judged["agrees"]]
        is_prior = False
        if "cause" in table:
            sentences["cause"] = _cause(differing, table, quick)
            is_prior = differing["cause"].value_counts().index[0] == "prior"
        by_likelihood = index_differs and not quick.result.uses_priors
        if by_likelihood and by is not None and (scarcity := _scarcity(posterior, by)):
            sentences["scarcity"] = scarcity
        if posterior.converged:
            sentences["advice"] = (
                "The data are too weak to settle these values: try other priors too."
                if is_prior
                else "Where they differ, the quick interval is not to be trusted: use the "
                "posterior's."
            )
    if "ep_verdict" in table:
        sentences["ep"] = _ep_against_nuts(table)
    return sentences


def _judged_by_ep(posterior: Fitted) -> str:
    sentence = "NUTS was not run, so the posterior here is that of expectation propagation (EP), "
    if any(finding.severity == "warning" for finding in posterior.result.findings):
        return sentence + "which has warned of this model. Confirm what follows with NUTS."
    return sentence + "a close approximation that gave no warning."


def _agreement(rows: pd.DataFrame, plural: str, judged: str, judge: str) -> str:
    differing = rows[~rows["agrees"]]
    if not len(differing):
        return f"{judged} agrees with {judge} on all {len(rows):,} {plural}."
    worst = differing.sort_values("coverage", kind="stable").index
    return (
        f"{judged} differs from {judge} on {len(differing):,} of {len(rows):,} {plural} "
        f"({listing(worst, most=3)}): {_how(differing['shift'], differing['sd_ratio'])}."
    )


def _how(shift: pd.Series, ratio: pd.Series) -> str:
    ways = []
    if np.isinf(ratio).any():
        ways.append("the likelihood sets no bound")
    ratio = ratio[np.isfinite(ratio)]
    shift = shift[np.isfinite(shift)].abs()
    if ratio.min() < RATIO_LIMITS[0]:
        ways.append(f"its standard errors are up to {1 - ratio.min():.0%} too small")
    if ratio.max() > RATIO_LIMITS[1]:
        ways.append(f"its standard errors are up to {ratio.max():.1f} times too large")
    if shift.max() > SHIFT_LIMIT:
        ways.append(f"its estimates are up to {shift.max():.1f} posterior standard deviations off")
    return ", and ".join(ways) or "its standard errors are undefined"


def _size_of_difference(index: pd.DataFrame, is_unstable: np.ndarray, quick: Fitted) -> str:
    """Say what an assessment would see: the index's level, its trend and its errors."""
    ends = index[["quick_lower", "quick_upper", "posterior_lower", "posterior_upper"]]
    values = pd.concat([ends, index[["quick_estimate", "posterior_estimate"]]], axis=1)
    is_usable = (np.isfinite(values) & (values > 0)).all(axis=1) & ~is_unstable
    is_usable &= index["posterior_upper"] > index["posterior_lower"] * (1 + 1e-9)
    if is_usable.sum() < 2:
        return ""
    rows = index[is_usable]
    level = rows["quick_estimate"] / rows["posterior_estimate"]
    trend = np.abs(level / np.exp(np.log(level).mean()) - 1).max()
    # An assessment weighs each value by the error of its log, which sets its interval's width.
    width = np.log(rows["quick_upper"] / rows["quick_lower"])
    error = width / np.log(rows["posterior_upper"] / rows["posterior_lower"])
    trend_words = f"differs by up to {trend:.0%}" if trend >= 0.005 else "is the same"
    held = dict.fromkeys(f"{x:.0%}" for x in (rows["coverage"].min(), rows["coverage"].max()))
    which = "" if is_usable.all() else f"Over the {len(rows):,} values that can be compared: "
    return (
        f"{which}{quick.label} gives an index that is {_span(level)} the posterior mean. With the "
        f"part that all values share taken out, the trend {trend_words}. Its "
        f"errors, on the log scale, are {_span(error)} the posterior's, and its 95% intervals "
        f"hold {' to '.join(held)} of the posterior."
    )


def _span(ratios: pd.Series) -> str:
    """Put ratios as percentages above or below, as in ``8% to 20% below``."""
    low = round(100 * (ratios.min() - 1))
    high = round(100 * (ratios.max() - 1))
    if low == high == 0:
        return "within 1% of"
    if low < 0 < high:
        return f"from {-low:,}% below to {high:,}% above"
    nearest, farthest = sorted([abs(low), abs(high)])
    extent = f"{nearest:,}%" if nearest == farthest else f"{nearest:,}% to {farthest:,}%"
    return f"{extent} {'below' if low < 0 else 'above'}"


def _cause(differing: pd.DataFrame, table: pd.DataFrame, quick: Fitted) -> str:
    """Count the causes, and explain the approximation if that is the main one."""
    causes = differing["cause"].value_counts()
    named = {
        "prior": "the prior",
        "approximation": "the approximation",
        "both": "the prior and the approximation together",
    }
    counts = (f"{named[str(cause)]} for {count:,}" for cause, count in causes.items())
    opening = "In the index, the" if (differing["kind"] == "index").all() else "The"
    reasons = listing(counts) if len(causes) > 1 else named[str(causes.index[0])]
    sentence = f"{opening} cause is {reasons}."
    if quick.method == "pql" or quick.result.info.get("reml"):
        sentence += " Here the prior's part includes the effect of REML."
    if causes.index[0] == "approximation":
        sentence += " " + _why_laplace_fails(table, quick)
    return sentence


def _why_laplace_fails(table: pd.DataFrame, quick: Fitted) -> str:
    structure = quick.structure
    sentence = "The priors are not to blame: a quick fit that has them is still off."
    if not structure.terms:
        return f"{sentence} It takes the posterior to be Gaussian, and it is skewed."
    sentence += (
        " Such a fit rests on Laplace's approximation, which judges the random effects by the "
        "likelihood at their single most likely values"
    )
    zeros = np.average(structure.y == 0, weights=structure.weights)
    if zeros > _MANY_ZEROS:
        sentence += f". That misleads where a record says little, as a zero does, and {zeros:.0%}"
        sentence += " of these records are zeros"
    sentence += ". It also rests on one estimate of each variance, where the posterior averages."
    sds = table.reindex([structure.names[place] for place in structure.with_role("sd")])
    sds = sds[sds["shift"].abs() > SHIFT_LIMIT]
    if len(sds):
        name = sds["shift"].abs().idxmax()
        sentence += (
            f" Here the quick fit puts the standard deviation {name} at "
            f"{sds.at[name, 'quick_estimate']:.3g}, and the posterior at "
            f"{sds.at[name, 'posterior_estimate']:.3g}."
        )
    return sentence


def _scarcity(fit: Fitted, by: str) -> str:
    """Return a sentence on levels with few catches, the usual reason for indices to differ."""
    catches = records_with_catch(fit.structure, by)
    if not (few := catches[catches < _FEW_CATCHES]).size:
        return ""
    return (
        f"In {len(few):,} of {len(catches):,} levels of {by}, fewer than "
        f"{_FEW_CATCHES} records have a catch ({listing(map(level_label, few.index))}). With so "
        "few, a likelihood fit follows each catch, while the posterior draws the level towards "
        "the others and so depends on its priors."
    )


def _ep_against_nuts(table: pd.DataFrame) -> str:
    differing = table[table["ep_verdict"] == "differs"]
    if not len(differing):
        return f"EP agrees with NUTS on all {len(table):,} values."
    return (
        f"EP differs from NUTS on {len(differing):,} of {len(table):,} values "
        f"({listing(differing.index, most=3)}): "
        f"{_how(differing['ep_shift'], differing['ep_sd_ratio'])}."
    )

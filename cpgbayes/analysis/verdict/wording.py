"""A comparison in words: how far a quick fit is off, why, and what to do."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.records import records_with_catch
from cpgbayes.analysis.verdict.agreement import AGREES, DIFFERS, LEAST_COVERAGE, UNDECIDED
from cpgbayes.analysis.verdict.causes import (
    APPROXIMATION,
    BOTH,
    LOW_VARIANCES,
    PRIOR,
    UNKNOWN,
    main_cause,
)
from cpgbayes.analysis.verdict.comparison import Comparison
from cpgbayes.errors import listing
from cpgbayes.formulas.factors import level_label

_PLURALS = {"parameter": "parameters", "random effect": "random effects", "index": "index values"}
_CAUSES = {
    PRIOR: "the prior",
    LOW_VARIANCES: "maximum likelihood's low variances",
    APPROXIMATION: "Laplace's approximation",
    BOTH: "the prior and Laplace's approximation together",
    UNKNOWN: "not known",
}
_FEW_CATCHES = 10
# From this share of zeros on, they are worth naming as what defeats Laplace's approximation.
_MANY_ZEROS = 0.3
# Smaller differences than these are not worth a mention.
_NOTABLE_SHIFT = 0.25
_SHIFT_OF_AN_INDEX = 0.5
_NOTABLE_RATIOS = (0.95, 1.25)


def agreement_by_kind(comparison: Comparison, judged: str, judge: str) -> dict[str, str]:
    """Say of the parameters, the effects and the index whether the `judged` fit agrees."""
    draws = len(comparison.reference.states)
    return {
        str(kind): agreement(rows, _PLURALS[str(kind)], judged, judge, draws)
        for kind, rows in comparison.table.groupby("kind", sort=False)
    }


def agreement(rows: pd.DataFrame, plural: str, judged: str, judge: str, draws: int) -> str:
    """Give one of the three answers for some rows, from a posterior of so many `draws`."""
    rows = rows.sort_values("coverage", kind="stable")
    differing = rows[rows["verdict"] == DIFFERS]
    undecided = rows[rows["verdict"] == UNDECIDED]
    if (rows["verdict"] == AGREES).all():
        return f"{_capitalised(judged)} agrees with {judge} on all {len(rows):,} {plural}."
    if len(differing):
        sentence = (
            f"{_capitalised(judged)} differs from {judge} on {len(differing):,} of {len(rows):,} "
            f"{plural} ({listing(differing.index, most=3)}): {_how(differing)}."
        )
        if len(undecided):
            sentence += f" For {len(undecided):,} more there are too few draws to tell."
        return sentence
    needed = undecided["draws_needed"].max()
    rest = " It agrees on the rest." if len(undecided) < len(rows) else ""
    return (
        f"There are too few draws to tell whether {judged} agrees with {judge} on "
        f"{len(undecided):,} of {len(rows):,} {plural} ({listing(undecided.index, most=3)}). "
        f"There its 95% intervals hold {_range(undecided['coverage'])} of the draws, and "
        f"{LEAST_COVERAGE:.0%} is the least that agrees. About {needed:,.0f} draws in all would "
        f"tell, in place of {draws:,}.{rest}"
    )


def _capitalised(words: str) -> str:
    return words[0].upper() + words[1:]


def _range(shares: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))


def _how(rows: pd.DataFrame) -> str:
    ratio = rows["sd_ratio"][np.isfinite(rows["sd_ratio"])]
    # An estimate with no bound is wherever the search stopped.
    shift = rows["shift"][np.isfinite(rows["shift"]) & np.isfinite(rows["sd_ratio"])].abs()
    ways = []
    if (least := rows["coverage"].min()) < LEAST_COVERAGE:
        ways.append(f"its 95% intervals hold as little as {least:.0%} of the posterior")
    if np.isinf(rows["sd_ratio"]).any():
        ways.append("the likelihood sets no bound")
    if ratio.min() < _NOTABLE_RATIOS[0] or ratio.max() > _NOTABLE_RATIOS[1]:
        ways.append(f"its standard errors are {_span(ratio)} the posterior's")
    if shift.max() > _NOTABLE_SHIFT:
        ways.append(f"its estimates are up to {shift.max():.1f} posterior standard deviations away")
    return "; ".join(ways) or "its intervals are much wider"


def size_in_index(comparison: Comparison, label: str) -> dict[str, str]:
    """Say what an assessment would see of a difference: the index's level, trend and errors."""
    options = comparison.reference.quantities.index
    index = comparison.table[comparison.table["kind"] == "index"]
    if options is None:
        return {}
    differs = (index["verdict"] == DIFFERS).any()
    # A wide interval can hold the posterior while its estimate is far off.
    is_shifted = index["shift"].abs().max() > _SHIFT_OF_AN_INDEX
    if not (differs or is_shifted):
        return {}
    values = index.filter(regex="^(quick|posterior)_(estimate|lower|upper)$")
    is_usable = (np.isfinite(values) & (values > 0)).all(axis=1)
    is_usable &= ~comparison.reference.posterior.index(options).unstable
    is_usable &= index["posterior_upper"] > index["posterior_lower"] * (1 + 1e-9)
    if is_usable.sum() < 2:
        return {}

    rows = index[is_usable]
    level = rows["quick_estimate"] / rows["posterior_estimate"]
    trend = np.abs(level / np.exp(np.log(level).mean()) - 1).max()
    # An assessment weighs each value by the error of its log, which sets its interval's width.
    width = np.log(rows["quick_upper"] / rows["quick_lower"])
    error = width / np.log(rows["posterior_upper"] / rows["posterior_lower"])
    trend_words = f"differs by up to {trend:.0%}" if trend >= 0.005 else "is the same"
    which = "" if is_usable.all() else f"Over the {len(rows):,} values that can be compared: "
    sentence = (
        f"{which}{label} gives an index that is {_span(level)} the posterior mean. With the "
        f"part that all values share taken out, the trend {trend_words}. Its errors, on the log "
        f"scale, are {_span(error)} the posterior's, and its 95% intervals hold "
        f"{_range(rows['coverage'])} of the posterior."
    )
    if not differs:
        sentence += " So its intervals may serve, but take the estimates from the posterior."
    return {"size": sentence}


def _span(ratios: pd.Series) -> str:
    """Put ratios as percentages above or below, as in ``8% to 20% below``."""
    low = round(100 * (ratios.min() - 1))
    high = round(100 * (ratios.max() - 1))
    if low == high == 0:
        return "within 1% of"
    if low < 0 < high:
        return f"from {-low:,}% below to {high:,}% above"
    nearest, farthest = sorted([abs(low), abs(high)])
    extent = f"{nearest:,}% to {farthest:,}%"
    if nearest == farthest:
        extent = f"{farthest:,}%"
    elif nearest == 0:
        extent = f"up to {farthest:,}%"
    return f"{extent} {'below' if low < 0 else 'above'}"


def cause_and_remedy(comparison: Comparison) -> dict[str, str]:
    """Return the ``cause`` of a quick fit's differences, any ``scarcity``, and the ``advice``."""
    rows = comparison.table[comparison.is_explained]
    if rows.empty:
        return {}
    cause = main_cause(rows["cause"])
    explain = {
        PRIOR: _of_prior,
        LOW_VARIANCES: _of_low_variances,
        APPROXIMATION: _of_approximation,
        BOTH: _of_both,
        UNKNOWN: _of_unknown,
    }
    reason, advice = explain[cause](comparison)
    sentences = {"cause": f"{_count_causes(rows, cause)} {reason}".strip()}
    is_of_index = (rows["kind"] == "index").all()
    if is_of_index and cause in (PRIOR, BOTH) and (scarcity := _scarcity(comparison)):
        sentences["scarcity"] = scarcity
    return sentences | {"advice": advice}


def _count_causes(rows: pd.DataFrame, main: str) -> str:
    opening = "In the index, the cause is" if (rows["kind"] == "index").all() else "The cause is"
    counts = rows["cause"].value_counts()
    if len(counts) == 1:
        return f"{opening} {_CAUSES[main]}."
    each = [f"{_CAUSES[str(cause)]} for {count:,}" for cause, count in counts.items()]
    each[0] += " of the values that differ"
    return f"{opening} {', '.join(each[:-1])}, and {each[-1]}."


def _of_prior(comparison: Comparison) -> tuple[str, str]:
    if comparison.quick.result.uses_priors:
        return "The two fits have different priors.", "Give them the same, and compare again."
    if conflicts := comparison.diagnosis.conflicts:
        advice = (
            "It is the posterior that is in doubt, and not the quick fit. Check that prior's scale "
            "and units, and widen it unless you have evidence for it."
        )
        return conflicts[0].message, advice
    reason = "With the same priors, a quick fit is close to the posterior."
    advice = (
        "The priors add much to what the data say of these values. Use the posterior if you can "
        "defend them, and refit with other plausible priors to see how far it moves."
    )
    return reason, advice


def _of_low_variances(comparison: Comparison) -> tuple[str, str]:
    is_cause = comparison.is_explained & (comparison.table["cause"] == LOW_VARIANCES).to_numpy()
    rows = comparison.table[is_cause]
    quick_width = rows["quick_upper"] - rows["quick_lower"]
    shortfall = 1 - (quick_width / (rows["posterior_upper"] - rows["posterior_lower"])).min()
    fault = f"are up to {shortfall:.0%} too narrow" if shortfall >= 0.05 else "are misplaced"
    lowest, *others = comparison.diagnosis.low_sds
    reason = (
        f"Its intervals {fault}, because it underestimates {lowest.name} ({lowest.estimate:.2g}, "
        f"where the posterior's median is {lowest.median:.2g})"
    )
    reason += f" and also {listing((sd.name for sd in others), most=3)}." if others else "."
    by_reml = comparison.diagnosis.by_reml
    if by_reml is None:
        return reason, "Use the posterior."
    if by_reml.seems_to_agree[comparison.is_explained].all():
        return reason, "Use reml=True, which agrees here, or the posterior."
    held = _range(pd.Series(by_reml.coverage[comparison.is_explained]))
    return reason, f"Use the posterior. With reml=True, these intervals would hold {held} of it."


def _of_approximation(comparison: Comparison) -> tuple[str, str]:
    structure = comparison.quick.structure
    advice = "Where they differ, the quick interval is not to be trusted: use the posterior's."
    reason = "Even with the posterior's priors, a quick fit is off."
    if not len(structure.with_role("sd")):
        return f"{reason} It takes the posterior to be Gaussian, and it is skewed.", advice
    reason += (
        " It takes the posterior to be Gaussian, with one estimate of each variance, and judges "
        "the random effects by their single most likely values."
    )
    zeros = np.average(structure.y == 0, weights=structure.weights)
    if zeros > _MANY_ZEROS:
        reason += (
            f" That misleads where a record says little, as a zero does, and {zeros:.0%} of these "
            "records are zeros."
        )
    return reason, advice


def _of_both(comparison: Comparison) -> tuple[str, str]:
    if comparison.diagnosis.conflicts:
        advice = (
            "Check that prior, and widen it unless you have evidence for it. Then compare again."
        )
        return comparison.diagnosis.conflicts[0].message, advice
    reason = (
        "The data say little of these values, so their posterior is skewed and leans on the prior."
    )
    advice = (
        "The quick interval is not to be trusted there. Use the posterior's, and refit with other "
        "plausible priors to see how far it moves."
    )
    return reason, advice


def _of_unknown(comparison: Comparison) -> tuple[str, str]:
    if comparison.diagnosis.conflicts:
        return _of_both(comparison)
    advice = "Where they differ, use the posterior, if other plausible priors give much the same."
    return "", advice


def _scarcity(comparison: Comparison) -> str:
    """Return a sentence on levels with few catches, the usual reason for priors to matter."""
    options = comparison.reference.quantities.index
    assert options is not None
    catches = records_with_catch(comparison.quick.structure, options.by)
    few = catches[catches < _FEW_CATCHES]
    if few.empty or comparison.quick.result.uses_priors:
        return ""
    return (
        f"In {len(few):,} of {len(catches):,} levels of {options.by}, fewer than "
        f"{_FEW_CATCHES} records have a catch ({listing(map(level_label, few.index))}). With so "
        "few, a likelihood fit follows each catch, while the posterior draws the level towards "
        "the others."
    )

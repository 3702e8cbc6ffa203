"""The verdict on several families or responses, as sentences and findings."""

from collections.abc import Iterator

import pandas as pd

from cpgbayes.errors import listing
from cpgbayes.findings import Finding, note, warning
from cpgbayes.reporting.overview import Overview
from cpgbayes.reporting.ranking import FamilyRanking
from cpgbayes.reporting.statements import change

type Verdict = Iterator[str | Finding]


def overview_verdict(overview: Overview) -> Verdict:
    """Yield what sums the analyses up. Each one's own report has the advice and the notes."""
    for name, reason in overview.failures.items():
        yield failure_finding(name, reason)
    if overview.varied == "family":
        yield from _choice_of_family(overview.ranking)
    else:
        yield "The responses are different data, so their likelihoods do not compare."
        for name, analysis in overview.analyses.items():
            if sentence := change(analysis):
                yield f"{name}: {sentence}"
    for name, analysis in overview.analyses.items():
        for finding in analysis.findings:
            if finding.is_warning or finding.topic == "predictive":
                brief = finding._replace(advice="").coded(finding.code, finding.details)
                yield brief.prefixed(f"{name}: ")


def failure_finding(name: str, reason: str) -> Finding:
    """Return the finding that one family or response could not be analysed."""
    return warning("analysis-failed", f"{name} failed, and is left out. {reason}", name=name)


def _choice_of_family(ranking: FamilyRanking) -> Verdict:
    scores = ranking.by_prediction
    if scores is not None and scores["elpd"].count() > 1:
        yield from _best_predictor(scores, ranking.criterion)
    if ranking.by_aic is not None:
        first, second = ranking.by_aic.index[:2]
        lead = ranking.by_aic["difference"].iloc[1]
        yield f"{first} has the lowest AIC, {lead:,.1f} below that of {second}."
    unranked = [name for name in ranking.analyses if name not in ranking.names]
    if unranked and len(ranking.analyses) > 1:
        message = (
            f"Not ranked: {listing(unranked)}. Each did not converge, or has other rows or another "
            "kind of likelihood, so its score would not compare."
        )
        yield note("families-unranked", message, "Judge it by its residuals.", families=unranked)


def _best_predictor(scores: pd.DataFrame, criterion: str) -> Verdict:
    others = scores.iloc[1:].dropna(subset="elpd")
    close = others.index[others["difference"] < 2 * others["difference_se"]]
    margin = "and leads each of the others by over two standard errors"
    if len(close):
        margin = f"but it is within two standard errors of {listing(close)}"
    yield f"{scores.index[0]} predicts best by {criterion}, {margin}."

    unscored = scores.index[scores["elpd"].isna()]
    if len(unscored):
        message = f"A fold failed for {listing(unscored)}, so it has no score."
        advice = "More --folds leave more rows to each fit."
        yield note("families-unranked", message, advice, families=unscored)
    if "high_k" in scores and scores["high_k"].any():
        message = (
            "Some rows, counted under high_k, sway a fit too much for LOO to score them, so the "
            "ranking may be wrong."
        )
        advice = "Rank by refitting, with --folds 5."
        families = scores.index[scores["high_k"] > 0]
        yield note("ranking-unreliable", message, advice, families=families)

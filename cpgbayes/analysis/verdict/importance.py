"""`Fit.importance_check`: the verdict on a quick fit, from weighted draws in place of NUTS."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.checks.pointwise import pareto_limit
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.verdict import wording
from cpgbayes.analysis.verdict.agreement import AGREES, DIFFERS, UNDECIDED
from cpgbayes.analysis.verdict.comparison import compare_with
from cpgbayes.analysis.verdict.quantities import Quantities
from cpgbayes.analysis.verdict.reference import Reference
from cpgbayes.analysis.verdict.weighting import resample, weighted_draws
from cpgbayes.inference.methods import posterior_density
from cpgbayes.inference.result import Result, describe_draws

_LEAST_EFFECTIVE = 100
_COLUMNS = ["shift", "sd_ratio", "agrees", "kind", "coverage", "verdict", "draws_needed", "cause"]
_TOO_FAR = (
    "The posterior is too far from Gaussian for this check to vouch for the quick fit. "
    "Use fit('nuts')."
)


def importance_check(
    quick: Answers, quantities: Quantities, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Judge a quick fit as `compare_uncertainty` does, by `n` importance-weighted draws."""
    structure = quick.structure
    of_quick = quantities.table(quick)  # refuses a bad index before any draw is made
    seed = quick.result.info.get("seed", 0)
    density = posterior_density(structure, seed)
    draws = weighted_draws(density, n, rng)
    chosen = resample(draws.weights, n, rng)
    posterior = _as_posterior(quick, density.states(draws.z[chosen]), seed)
    # The copies of one draw are a cluster.
    reference = Reference(posterior, quantities, clusters=chosen)

    agreement = reference.judge(of_quick)
    is_reliable = draws.pareto_k <= pareto_limit(n) and draws.effective >= _LEAST_EFFECTIVE
    if not is_reliable:
        agreement = replace(agreement, draws_factor=np.full(len(of_quick), np.inf))
    comparison = compare_with(quick, reference, agreement)

    if is_reliable:
        headline = comparison.headline()
        sentences = wording.agreement_by_kind(comparison, "the quick fit", "the posterior")
        sentences |= wording.cause_and_remedy(comparison)
        if (comparison.table["verdict"] == DIFFERS).any():
            sentences["next"] = "Use fit('nuts') for the posterior itself."
    else:
        headline = {"verdict": UNDECIDED, "cause": "", "draws_needed": None}
        sentences = {"reliability": _TOO_FAR}
    effective = f"{draws.effective:,.0f} of {n:,} draws are effective"
    sentences["weights"] = f"Pareto k is {draws.pareto_k:.2f}, and {effective}."

    table = reference.table[["estimate", "se"]].join(comparison.table[_COLUMNS])
    table["draws_needed"] = table["draws_needed"].replace(np.inf, np.nan)
    return described(
        table.rename_axis("parameter"),
        "\n".join(sentences.values()),
        trusted=bool((table["verdict"] == AGREES).all()),
        pareto_k=draws.pareto_k,
        effective_draws=draws.effective,
        **headline,
    )


def _as_posterior(quick: Answers, states: np.ndarray, seed: int) -> Answers:
    """Return the answers of a result that holds these states as its draws."""
    structure = quick.structure
    natural = structure.natural(states)[:, structure.free]
    summary = pd.DataFrame(describe_draws(natural), structure.free_names)
    result = Result(
        "importance", states.mean(axis=0), summary, True, draws=states[None], info={"seed": seed}
    )
    return type(quick)(structure, result)

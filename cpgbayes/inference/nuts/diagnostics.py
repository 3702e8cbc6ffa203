"""Whether the chains can be trusted: R-hat, the effective sample size and divergences."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.errors import listing
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.result import describe_draws

# The limits of Vehtari, Gelman, Simpson, Carpenter & Bürkner (2021).
R_HAT_LIMIT = 1.01
ESS_FLOOR = 400
_HIGHEST_ACCEPTANCE = 0.99
_MOST_AT_LONGEST_PATH = 0.05


def summarise_draws(structure: Structure, states: np.ndarray) -> pd.DataFrame:
    """Describe each free parameter, with its bulk ESS and R-hat.

    `states` is shaped (chains, draws, size), and need hold only the parameters.
    """
    from arviz_stats.base import array_stats

    chains, draws, size = states.shape
    natural = structure.natural(states.reshape(-1, size))[:, structure.free]
    by_chain = np.moveaxis(natural.reshape(chains, draws, -1), 2, 0)
    columns = describe_draws(natural)
    with np.errstate(all="ignore"):
        columns["ess_bulk"] = array_stats.ess(by_chain, method="bulk")
        if chains == 1:
            # R-hat needs two chains, so the halves of this one stand in.
            half = draws // 2
            by_chain = by_chain[..., : 2 * half].reshape(-1, 2, half)
        columns["r_hat"] = array_stats.rhat(by_chain)
    return pd.DataFrame(columns, structure.free_names)


def has_mixed(summary: pd.DataFrame) -> bool:
    """Say whether every parameter's R-hat and effective sample size pass."""
    return bool(((summary["r_hat"] <= R_HAT_LIMIT) & (summary["ess_bulk"] >= ESS_FLOOR)).all())


def is_on_course(summary: pd.DataFrame, lengthening: float) -> bool:
    """Say whether chains so many times as long should have enough effective draws."""
    return bool((lengthening * summary["ess_bulk"] >= ESS_FLOOR).all())


def judge_chains(
    summary: pd.DataFrame, statistics: Mapping[str, np.ndarray], target_accept: float
) -> Iterator[Finding]:
    """Yield what is wrong with a run."""
    diverging = statistics["diverging"]
    if count := int(diverging.sum()):
        advice = "Tighten the priors, or simplify the model."
        if target_accept < _HIGHEST_ACCEPTANCE:
            advice = "Raise target_accept, tighten the priors, or simplify the model."
        yield warning(
            "divergences",
            f"{count:,} of {diverging.size:,} draws diverged: the sampler met a part of the "
            "posterior that it could not follow, so estimates and intervals may leave that out.",
            advice,
            count=count,
            draws=diverging.size,
        )

    r_hat = summary["r_hat"].fillna(math.inf)
    if len(names := summary.index[r_hat > R_HAT_LIMIT]):
        yield warning(
            "chains-disagree",
            f"The chains have not converged: R-hat is up to {r_hat.max():.3f}, for "
            f"{listing(names)}. Another seed could give another answer.",
            "Raise draws and tune.",
            parameters=names,
            r_hat=summary["r_hat"].max(),
        )

    ess = summary["ess_bulk"].fillna(0)
    if len(names := summary.index[ess < ESS_FLOOR]):
        yield warning(
            "few-effective-draws",
            f"The effective sample size is as low as {ess.min():.0f}, under {ESS_FLOOR}, for "
            f"{listing(names)}. Their estimates and intervals are noisy.",
            "Raise draws.",
            parameters=names,
            ess=ess.min(),
        )

    share = statistics["reached_max_treedepth"].mean()
    if share > _MOST_AT_LONGEST_PATH:
        yield note(
            "long-paths",
            f"{share:.0%} of the draws reached the longest path allowed, which made sampling slow.",
            "Tighter priors usually help.",
            share=share,
        )

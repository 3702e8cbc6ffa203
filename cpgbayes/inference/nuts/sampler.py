"""Runs nutpie on a log-density, and judges the chains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.description import Structure
from cpgbayes.errors import InputError, check_count, listing
from cpgbayes.findings import Finding
from cpgbayes.inference.nuts.chains import Density, is_free_of_lock, run_chains
from cpgbayes.inference.nuts.forecast import announce
from cpgbayes.inference.result import Result, describe_draws
from cpgbayes.threads import available_cores

R_HAT_LIMIT = 1.01
ESS_FLOOR = 400
_DRAWS, _MORE_DRAWS, _TUNE = 1000, 4000, 200
_ACCEPTANCES = (0.8, 0.95, 0.99)
# Added to the seed for an appended run, so that it is not another seed's first.
_STREAM = 0x9E3779B97F4A7C15
# In many nearly Gaussian dimensions, longer steps carry the variances further along a path.
_BOLD_ACCEPTANCES, _BOLD_SIZE = (0.7, 0.9, 0.99), 1000
# Below this many rows, threads that share Python's lock lose more by it than they gain.
_ROWS_FOR_THREADS = 30_000


@dataclass(frozen=True)
class Settings:
    """How to sample.

    Where `target_accept` is None, a run that diverges is repeated with smaller steps; where
    `draws` is None, one that mixes slowly gets more draws.
    """

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("tune", 10), ("chains", 1), ("cores", 1)):
            if name == "chains" or getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
            raise InputError(f"`target_accept` must be between 0 and 1, not {accept!r}.")


def sample_posterior(structure: Structure, density: Density, settings: Settings) -> Result:
    """Sample, and sample again with more care if the defaults do not pass the diagnostics."""
    defaults = _BOLD_ACCEPTANCES if density.size >= _BOLD_SIZE else _ACCEPTANCES
    acceptances = list(defaults if settings.target_accept is None else [settings.target_accept])
    draws, repeats = settings.draws or _DRAWS, []
    gains = is_free_of_lock(density) or density.rows >= _ROWS_FOR_THREADS
    cores = min(settings.cores or (available_cores() if gains else 1), settings.chains)
    tune = settings.tune or _TUNE
    most_draws = draws + tune if settings.draws else draws + _MORE_DRAWS + 2 * tune
    announce(density, draws + tune, most_draws, settings.chains, cores)
    kept: tuple[np.ndarray, dict[str, np.ndarray]] | None = None
    while True:
        earlier = 0 if kept is None else kept[0].shape[1]
        states, stats = run_chains(
            density,
            draws=draws - earlier,
            tune=tune,
            chains=settings.chains,
            cores=cores,
            seed=(settings.seed + _STREAM * (earlier // _DRAWS)) % 2**64,
            target_accept=acceptances[0],
            progress_bar=bool(settings.progressbar),
        )
        if kept is not None:
            states = np.concatenate([kept[0], states], axis=1)
            stats = {name: np.hstack([kept[1][name], x]) for name, x in stats.items()}
        summary, kept = summarise_draws(structure, states), None
        divergences = int(stats["diverging"].sum())
        if divergences and len(acceptances) > 1:
            repeats.append(f"{divergences} divergences at target_accept={acceptances.pop(0)}")
        elif not _unmixed(summary) or settings.draws is not None or draws == _MORE_DRAWS:
            break
        elif summary["ess_bulk"].min() >= ESS_FLOOR / 2:
            # Nearly enough, and no chain is stuck, so as many again are added.
            kept, draws = (states, stats), 2 * draws
        else:
            repeats.append(f"slow mixing in {draws:,} draws a chain")
            draws = _MORE_DRAWS
    findings = list(judge_chains(summary, stats, acceptances[0]))
    converged = not any(finding.severity == "warning" for finding in findings)
    if repeats:
        message = (
            f"Sampling was repeated after {' and '.join(repeats)}; the last run is the one kept."
        )
        findings.append(Finding("note", "sampler", message, ""))
    info = {
        "draws": draws,
        "chains": settings.chains,
        "target_accept": acceptances[0],
        "divergences": divergences,
    }
    point = states.mean(axis=(0, 1))
    return Result(
        "nuts", point, summary, converged, None, tuple(findings), None, states, stats, info
    )


def summarise_draws(structure: Structure, states: np.ndarray) -> pd.DataFrame:
    """Describe each free parameter, with its bulk ESS and R-hat."""
    from arviz_stats.base import array_stats

    natural = structure.natural(states.reshape(-1, structure.size))[:, structure.free]
    by_chain = np.moveaxis(natural.reshape(*states.shape[:2], -1), 2, 0)
    columns: dict[str, Any] = describe_draws(natural)
    with np.errstate(all="ignore"):
        columns["ess_bulk"] = array_stats.ess(by_chain, method="bulk")
        if len(states) == 1:
            half = by_chain.shape[2] // 2
            by_chain = by_chain[..., : 2 * half].reshape(-1, 2, half)
        columns["r_hat"] = array_stats.rhat(by_chain)
    return pd.DataFrame(columns, structure.free_names)


def _unmixed(summary: pd.DataFrame) -> bool:
    return not ((summary["r_hat"] <= R_HAT_LIMIT) & (summary["ess_bulk"] >= ESS_FLOOR)).all()


def judge_chains(
    summary: pd.DataFrame, stats: dict[str, np.ndarray], acceptance: float
) -> Iterator[Finding]:
    """Yield what is wrong with a run whose target acceptance was `acceptance`."""
    if count := int(stats["diverging"].sum()):
        yield Finding(
            "warning",
            "divergences",
            f"{count:,} of {stats['diverging'].size:,} draws diverged, "
            "so part of the posterior may be missed.",
            ("Raise target_accept, tighten" if acceptance < _ACCEPTANCES[-1] else "Tighten")
            + " the priors, or simplify the model.",
        )
    r_hat, ess = summary["r_hat"].fillna(math.inf), summary["ess_bulk"].fillna(0)
    if len(names := summary.index[r_hat > R_HAT_LIMIT]):
        message = "The chains have not converged: "
        message += f"R-hat is up to {r_hat.max():.3f}, for {listing(names)}."
        yield Finding("warning", "convergence", message, "Raise draws and tune.")
    if len(names := summary.index[ess < ESS_FLOOR]):
        message = f"The effective sample size is as low as {ess.min():.0f}, "
        message += f"under {ESS_FLOOR}, for {listing(names)}."
        yield Finding("warning", "convergence", message, "Raise draws.")
    if (share := stats["reached_max_treedepth"].mean()) > 0.05:
        message = (
            f"{share:.0%} of the draws reached the longest path allowed, which made sampling slow."
        )
        yield Finding("note", "sampler", message, "Tighter priors usually help.")

"""How long the chains run, and what becomes of their draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cpgbayes import limits
from cpgbayes.description import Structure
from cpgbayes.findings import Finding, note
from cpgbayes.inference.nuts.chains import Chains, Density, Run, Runner, is_compiled
from cpgbayes.inference.nuts.diagnostics import (
    has_mixed,
    is_on_course,
    judge_chains,
    summarise_draws,
)
from cpgbayes.inference.nuts.draws import KeptDraws
from cpgbayes.inference.nuts.forecast import announce
from cpgbayes.inference.nuts.options import NutsOptions
from cpgbayes.inference.result import Result
from cpgbayes.progress import progress, progress_shown
from cpgbayes.streams import Stream, stream_of
from cpgbayes.threads import available_cores

# From this many unknowns a model is *large*: it starts with fewer draws, and its parts go apart.
_LARGE = 2000
# From this many, paths are kept short and steps bold; see `_Plan`.
_MANY = 1000
_SHORT_PATH = 2.0
_MOST_DRAWS = 4000
# Chains may make this many if, at their pace so far, that will be enough.
_MOST_IF_ON_COURSE = 12_000
# Chains that fall short go on by a quarter of their length, in multiples of this.
_FURTHER_DRAWS = 100
# The states are thinned to fit in this, but each chain may keep the first number of draws.
MOST_BYTES = 1_000_000_000
# Below this many rows, threads that share Python's lock lose more by it than they gain.
_ROWS_FOR_THREADS = 30_000


def is_large(structure: Structure) -> bool:
    """Say whether each draw is costly enough that none should be made without need."""
    return structure.size >= _LARGE


@dataclass(frozen=True)
class _Plan:
    """The options, with the defaults filled in.

    Attributes
    ----------
    tune, first_draws, most_draws, capacity : int
        For each chain. The `capacity` is the most that are kept.
    target_accept, longest_path : float
        With many nearly normal unknowns, the variances mix slowest. They move furthest when each
        path turns the effects by about a quarter of a circle, and a path's chosen point lies about
        half way along it.
    threads : int
    """

    tune: int
    first_draws: int
    most_draws: int
    capacity: int
    target_accept: float
    longest_path: float
    threads: int

    @classmethod
    def of(
        cls, structure: Structure, densities: Sequence[Density], options: NutsOptions
    ) -> "_Plan":
        first_draws = options.draws or (500 if is_large(structure) else 1000)
        most_draws = options.draws or _MOST_DRAWS
        affordable = MOST_BYTES // (8 * structure.size * options.chains)
        has_many = sum(density.size for density in densities) >= _MANY
        is_parallel = all(is_compiled(x) or x.rows >= _ROWS_FOR_THREADS for x in densities)
        cores = options.cores or (available_cores() if is_parallel else 1)
        return cls(
            tune=options.tune or (150 if is_large(structure) else 200),
            first_draws=first_draws,
            most_draws=most_draws,
            capacity=min(max(affordable, first_draws), most_draws),
            target_accept=options.target_accept or (0.7 if has_many else 0.8),
            longest_path=_SHORT_PATH if has_many else math.inf,
            threads=min(cores, options.chains * len(densities)),
        )


def sample_posterior(
    structure: Structure, densities: Sequence[Density], options: NutsOptions
) -> Result:
    """Sample, and go on for as long as the diagnostics ask; `densities` are independent parts."""
    plan = _Plan.of(structure, densities, options)
    limits.check_memory(
        f"NUTS would keep {options.chains} chains of {plan.capacity:,} draws of "
        f"{structure.size:,} unknowns.",
        8 * (options.chains + 1) * plan.capacity * structure.size,
        "Ask for fewer draws, or leave `draws` out so that they are thinned.",
    )
    lengths = (plan.tune + plan.first_draws, plan.tune + plan.most_draws)
    announce(densities, *lengths, options.chains, plan.threads)
    groups = []
    for number, density in enumerate(densities):
        streams = [stream_of(options.seed, Stream.NUTS, number, k) for k in range(options.chains)]
        groups.append(Chains(density, streams, plan.target_accept, plan.longest_path))

    kept = KeptDraws(options.chains, plan.capacity, structure.size)
    runner = Runner(groups, plan.threads)
    chain_count = options.chains * len(densities)
    with progress_shown(options.progressbar):
        with progress("NUTS", chain_count * lengths[0]) as runner.advance:
            runner.tune(plan.tune)
            _draw_until(plan.first_draws, runner, kept)
        while True:
            summary = summarise_draws(structure, kept.first_elements(len(structure.parameters)))
            most_draws = plan.most_draws
            if options.draws is None and is_on_course(summary, _MOST_IF_ON_COURSE / kept.made):
                most_draws = _MOST_IF_ON_COURSE
            if has_mixed(summary) or kept.made >= most_draws:
                break
            further = _FURTHER_DRAWS * math.ceil(kept.made / 4 / _FURTHER_DRAWS)
            total = min(kept.made + further, most_draws)
            what = f"NUTS, going on to {total:,} draws a chain"
            with progress(what, chain_count * (total - kept.made)) as runner.advance:
                _draw_until(total, runner, kept)

    statistics = kept.statistics()
    findings = list(judge_chains(summary, statistics, plan.target_accept))
    converged = not any(finding.is_warning for finding in findings)
    if kept.thinning > 1:
        findings.append(_thinned(kept))
    info = {
        "draws": kept.count,
        "thinning": kept.thinning,
        # A refit chooses these afresh.
        "chosen": [] if options.draws else ["draws"],
        "chains": options.chains,
        "target_accept": plan.target_accept,
        "divergences": int(statistics["diverging"].sum()),
    }
    states = kept.take_states()
    return Result(
        "nuts",
        point=states.mean(axis=(0, 1)),
        summary=summary,
        converged=converged,
        findings=tuple(findings),
        draws=states,
        sample_stats=statistics,
        info=info,
    )


def _draw_until(total: int, runner: Runner, kept: KeptDraws) -> None:
    """Go on with every chain until it has made `total` draws."""
    kept.make_room_for(total)
    while kept.made < total:
        count = min(total - kept.made, runner.longest_run)
        runs = runner.each_chain(partial(_run_and_keep, kept, count))
        for group, of_group in zip(runner.groups, runs, strict=True):
            # Python's densities may draw random numbers for a state, so they keep to one order.
            for chain, run in enumerate(() if is_compiled(group.density) else of_group):
                _keep(kept, group.density, chain, run)
        kept.finish_run([[run.statistics for run in of_group] for of_group in runs])


def _run_and_keep(kept: KeptDraws, count: int, group: Chains, chain: int) -> Run:
    run = group.run(chain, np.zeros(count))
    if is_compiled(group.density) and not group.stop[0]:
        _keep(kept, group.density, chain, run)
    return run


def _keep(kept: KeptDraws, density: Density, chain: int, run: Run) -> None:
    states = density.states(kept.to_keep(run.draws))
    kept.write(chain, getattr(density, "positions", slice(None)), states)


def _thinned(kept: KeptDraws) -> Finding:
    return note(
        "thinned",
        f"Each chain made {kept.made:,} draws, and one in {kept.thinning} is kept, to bound the "
        "memory that the effects take. The diagnostics are those of the draws kept.",
        "Set `draws` to keep them all.",
        made=kept.made,
        thinning=kept.thinning,
    )

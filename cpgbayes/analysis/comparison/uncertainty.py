"""Where a quick fit and the posterior disagree, and why."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from cpgbayes.analysis.comparison.comparable import Fits, check_same_model, named_fits
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices import options as indices
from cpgbayes.analysis.verdict import wording
from cpgbayes.analysis.verdict.agreement import DIFFERS, draws_needed
from cpgbayes.analysis.verdict.comparison import Comparison, compare_with
from cpgbayes.analysis.verdict.quantities import COLUMNS, Quantities
from cpgbayes.analysis.verdict.reference import Reference
from cpgbayes.errors import InputError, listing


class _Roles(NamedTuple):
    """The fit to judge, the posterior that judges it, and any MAP and EP fits between them."""

    quick: Fitted
    posterior: Fitted
    mode: Fitted | None
    ep: Fitted | None


def compare_uncertainty(
    quick: Fits,
    posterior: Fitted | None = None,
    *more: Fitted,
    random_effects: bool = False,
    index: str | None = None,
    index_options: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Say whether a quick fit can stand in for the posterior of the same model and, if not, why.

    A quick 95% interval agrees if it holds at least 92% of the posterior, unless it holds over 99%
    and is a quarter too wide. Where Monte Carlo error leaves that open, there are too few draws to
    tell. To find the cause of a difference, the model is refitted by REML and by MAP.

    Parameters
    ----------
    quick, posterior, *more : Fit
        Two to four fits of one model, in any order or as a list: by likelihood, MAP, EP and NUTS.
        The first of those kinds that is given is the quick fit. The posterior is NUTS's, or
        without it EP's.
    random_effects : bool, default False
        Add a row for each random effect.
    index : str, optional
        Add a row for each level of this index.
    index_options : dict, optional
        For `Fit.index`.

    Returns
    -------
    pandas.DataFrame
        By name:

        - ``kind``; and ``estimate``, ``se``, ``lower`` and ``upper``, with the prefixes ``quick_``
          and ``posterior_``.
        - ``coverage``, the share of the posterior inside the quick interval; ``shift``, in
          posterior standard deviations; and ``sd_ratio``. For an index value with a cv above 0.3,
          those two are on the log scale.
        - ``verdict``: ``"agrees"``, ``"differs"`` or ``"too few draws"``. The last has a number of
          ``draws_needed``. ``agrees`` is False only for the second, so True proves nothing.
        - ``cause``, where they differ: ``"prior"``, ``"low variances"``, ``"approximation"``,
          ``"both"`` (the prior and the approximation) or ``"unknown"``.
        - With a likelihood fit and a MAP fit: the latter's four columns, prefixed ``map_``;
          ``prior_shift`` and ``prior_sd_ratio``, of the first against the second; and
          ``approximation_shift`` and ``approximation_sd_ratio``, of MAP against the posterior.
        - With EP between a quick fit and NUTS: its four columns, prefixed ``ep_``, and its
          ``ep_shift``, ``ep_sd_ratio``, ``ep_coverage`` and ``ep_verdict``.

        ``attrs`` has one ``verdict``, ``cause`` and ``draws_needed`` for the index or, without
        one, for the parameters. Its ``description``, printed under the table, says it in words.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=500, years=4)  # simulated
    >>> formula = "catch_kg ~ C(year) + offset(log(hooks))"
    >>> model = cpg.glmm(formula, hauls, priors={"C(year)": "Normal(0, 0.05)"})
    >>> table = cpg.compare_uncertainty(model.fit("mle"), model.fit("ep", seed=1), index="year")
    >>> table.attrs["verdict"], table.attrs["cause"]
    ('differs', 'prior')
    """
    given = [*named_fits(quick).values(), *([] if posterior is None else [posterior]), *more]
    fits = _roles(given)
    of_index = None if index is None else indices.index_options(index, index_options or {})
    quantities = Quantities(random_effects, of_index)
    reference = Reference(fits.posterior.answers, quantities)

    if fits.quick.result.has_draws:  # it is EP, which has a Monte Carlo error of its own
        of_ep = Reference(fits.quick.answers, quantities)
        agreement = reference.judge(of_ep.table, of_ep)
    else:
        agreement = reference.judge(quantities.table(fits.quick.answers))
    mode = None if fits.mode is None else fits.mode.answers
    comparison = compare_with(fits.quick.answers, reference, agreement, mode)

    table = comparison.table
    sentences = _sentences(fits, comparison)
    if fits.mode is not None:
        table = table.join(_mode_columns(fits.quick, fits.mode, reference))
    if fits.ep is not None:
        ep = _ep_columns(fits.ep, reference)
        sentences["ep"] = wording.agreement(ep, "values", "EP", "NUTS", len(reference.states))
        table = table.join(ep.drop(columns="draws_needed").add_prefix("ep_"))
    return described(
        table,
        "\n".join(sentences.values()),
        sentences=sentences,
        quick=fits.quick.label,
        posterior=fits.posterior.label,
        **comparison.headline(),
    )


def _roles(given: list[Fitted]) -> _Roles:
    """Take the best posterior as the judge, and the roughest of the other fits as the quick one."""
    listed = list(named_fits(given).values())
    for fit in listed:
        fit.result.require_data("A comparison with the posterior")
    # From the roughest to the most exact: likelihood, posterior mode, EP's draws, chains.
    by_rank: dict[int, Fitted] = {}
    for fit in listed:
        result = fit.result
        by_rank[result.uses_priors + result.has_draws + result.has_chains] = fit
    fits = [by_rank[rank] for rank in sorted(by_rank)]
    if len(fits) < max(len(listed), 2) or not fits[-1].result.has_draws:
        raise InputError(
            "compare_uncertainty takes one NUTS fit or one EP fit, with at most one fit of each "
            "other kind: by likelihood, by MAP and by EP. It was given "
            f"{listing(fit.method for fit in listed)}."
        )
    quick, *between, posterior = fits
    for fit in (quick, *between):
        check_same_model(posterior, fit)
    mode = next((fit for fit in between if not fit.result.has_draws), None)
    ep = next((fit for fit in between if fit.result.has_draws), None)
    return _Roles(quick, posterior, mode, ep)


def _mode_columns(quick: Fitted, mode: Fitted, reference: Reference) -> pd.DataFrame:
    """Split the way from a likelihood fit to the posterior in two, at the posterior's mode."""
    of_quick = reference.quantities.table(quick.answers)
    of_mode = reference.quantities.table(mode.answers)
    columns = pd.DataFrame(index=of_mode.index)
    columns["prior_shift"], columns["prior_sd_ratio"] = reference.distance(of_quick, of_mode)
    columns["approximation_shift"], columns["approximation_sd_ratio"] = reference.distance(of_mode)
    return columns.join(of_mode[COLUMNS].add_prefix("map_"))


def _ep_columns(ep: Fitted, reference: Reference) -> pd.DataFrame:
    """Judge EP against NUTS."""
    of_ep = Reference(ep.answers, reference.quantities)
    agreement = reference.judge(of_ep.table, of_ep)
    columns = of_ep.table[COLUMNS].copy()
    columns["shift"], columns["sd_ratio"] = reference.distance(of_ep.table)
    columns["coverage"] = agreement.coverage
    columns["verdict"] = agreement.verdict
    columns["draws_needed"] = draws_needed(len(reference.states), agreement.draws_factor)
    return columns


def _sentences(fits: _Roles, comparison: Comparison) -> dict[str, str]:
    """Return the verdict's sentences, each under a word for its subject."""
    sentences = {}
    if failed := [fit.label for fit in (fits.quick, fits.posterior) if not fit.converged]:
        sentences["convergence"] = f"{listing(failed)} did not converge, so this is unreliable."
    if not fits.posterior.result.has_chains:
        sentences["judge"] = _judged_by_ep(fits.posterior)

    if fits.quick.result.has_draws:
        sentences |= wording.agreement_by_kind(comparison, "EP", "NUTS")
        if (comparison.table["verdict"] == DIFFERS).any():
            sentences["advice"] = "Where they differ, use NUTS."
    else:
        sentences |= wording.agreement_by_kind(comparison, "the quick fit", "the posterior")
        sentences |= wording.size_in_index(comparison, fits.quick.label)
        sentences |= wording.cause_and_remedy(comparison)
    if not fits.posterior.converged:  # then nobody should be sent to it
        sentences.pop("advice", None)
    return sentences


def _judged_by_ep(posterior: Fitted) -> str:
    sentence = "NUTS was not run, so the posterior here is that of expectation propagation (EP), "
    if any(finding.is_warning for finding in posterior.result.findings):
        return sentence + "which has warned of this model. Confirm what follows with NUTS."
    return sentence + "a close approximation that gave no warning."

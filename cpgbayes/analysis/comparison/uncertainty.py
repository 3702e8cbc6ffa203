"""Where a quick fit and the posterior disagree, and why."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cpgbayes.analysis.checks.agreement import verdicts
from cpgbayes.analysis.comparison.comparable import Fits, check_same_model, named_fits
from cpgbayes.analysis.comparison.verdict import in_words
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.standardise import checked_options
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL, normal_quantile

_COLUMNS = ["estimate", "se", "lower", "upper"]
# Above this cv an index is too skewed for its mean and sd to be set against a quick fit's.
_SKEWED = 0.3
_ROWS_AT_ONCE = 500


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
    index_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Compare a quick fit with the posterior of the same model.

    They agree if the estimates are within half a posterior standard deviation and the quick
    standard error is 0.9 to 1.25 times the posterior's; beyond that, a 95% interval covers less
    than about 92% of the posterior. A difference must pass a limit by two Monte Carlo errors.
    An index value with a cv above 0.3 is compared on the log scale.

    Parameters
    ----------
    quick, posterior, *more : Fit
        Two to four fits of one model, in any order or as a list: by likelihood, MAP, EP and NUTS.
        The first of those kinds that is given is the quick fit. The posterior is NUTS's, or
        without it EP's. Given a likelihood fit and a MAP fit, the difference is split into the
        prior's part and the approximation's.
    random_effects : bool, default False
        Add a row for each random effect.
    index : str, optional
        Add a row for each level of this index.
    index_options : dict, optional
        For `Fit.index`.

    Returns
    -------
    pandas.DataFrame
        By name: the ``kind``; ``estimate``, ``se``, ``lower`` and ``upper`` with the prefixes
        ``quick_`` and ``posterior_``; ``shift`` in posterior standard deviations; ``sd_ratio``;
        ``coverage``, the share of the posterior inside the quick interval; ``verdict``; and
        ``agrees``, which is False where the verdict is ``"differs"``. With a MAP fit too:
        ``prior_shift`` and ``prior_sd_ratio`` (likelihood fit against MAP), ``approximation_shift``
        and ``approximation_sd_ratio`` (MAP against the posterior), the main ``cause``, and the MAP
        fit's own four columns, prefixed ``map_``. With EP between a quick fit and NUTS: its four
        columns, prefixed ``ep_``, and its ``ep_shift``, ``ep_sd_ratio`` and ``ep_verdict``.
        ``attrs["description"]``, printed under it, is the verdict in words.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=500, years=4)
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    >>> table = cpg.compare_uncertainty(model.fit("mle"), model.fit("ep", seed=1), index="year")
    >>> table.attrs["posterior"]
    'Posterior (EP)'
    """
    given = [*named_fits(quick).values(), *([] if posterior is None else [posterior]), *more]
    fits = _roles(given)

    def gather(fit: Fitted) -> pd.DataFrame:
        return _quantities(fit, random_effects, index, index_options or {})

    def draws_of(fit: Fitted) -> list[np.ndarray]:
        return _draws(fit, random_effects, index, index_options or {})

    exact = gather(fits.posterior)
    first = gather(fits.quick)
    draws = draws_of(fits.posterior)
    errors = _monte_carlo_errors(fits.posterior, draws, exact)
    if fits.quick.result.has_draws:  # both are draws, so both have a Monte Carlo error
        errors = np.hypot(errors, _monte_carlo_errors(fits.quick, draws_of(fits.quick), exact))
    table = pd.concat(
        [
            exact["kind"],
            first[_COLUMNS].add_prefix("quick_"),
            exact[_COLUMNS].add_prefix("posterior_"),
        ],
        axis=1,
    )
    table["shift"], table["sd_ratio"] = _distance(first, exact, exact)
    table["coverage"] = np.where(_is_constant(exact), 1.0, _share_inside(draws, first))
    table["verdict"] = verdicts(table["shift"], table["sd_ratio"], *errors)
    table["agrees"] = table["verdict"] != "differs"
    if fits.mode is not None:
        mode = gather(fits.mode)
        differs = {}
        for name, pair in (("prior", (first, mode)), ("approximation", (mode, exact))):
            shift, ratio = _distance(*pair, exact)
            table[f"{name}_shift"], table[f"{name}_sd_ratio"] = shift, ratio
            differs[name] = verdicts(shift, ratio, *errors) == "differs"
        causes = [table["agrees"], differs["prior"] == differs["approximation"], differs["prior"]]
        table["cause"] = np.select(causes, ["", "both", "prior"], "approximation")
        table = table.join(mode[_COLUMNS].add_prefix("map_"))
    if fits.ep is not None:
        ep = gather(fits.ep)
        table = table.join(ep[_COLUMNS].add_prefix("ep_"))
        table["ep_shift"], table["ep_sd_ratio"] = _distance(ep, exact, exact)
        errors = np.hypot(errors, _monte_carlo_errors(fits.ep, draws_of(fits.ep), exact))
        table["ep_verdict"] = verdicts(table["ep_shift"], table["ep_sd_ratio"], *errors)

    is_unstable = np.zeros(0, dtype=bool)
    if index is not None:
        series = fits.posterior.computed_index(index, **checked_options(index_options or {}))
        is_unstable = series.unstable
    words = in_words(table, fits.quick, fits.posterior, index, is_unstable)
    labels = {"quick": fits.quick.label, "posterior": fits.posterior.label}
    return described(table, "\n".join(words.values()), sentences=words, **labels)


def index_names(labels: pd.Index) -> list[str]:
    """Name the values of an index as parameters are named."""
    parts = (label if isinstance(label, tuple) else (label,) for label in labels.tolist())
    return [f"index[{', '.join(map(level_label, part))}]" for part in parts]


def _roles(given: list[Fitted]) -> _Roles:
    """Take the best posterior as the judge, and the roughest of the other fits as the quick one."""
    listed = list(named_fits(given).values())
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


def _quantities(
    fit: Fitted, random_effects: bool, index: str | None, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a row for each thing that is to be compared."""
    tables = {"parameter": fit.summary()}
    if random_effects and fit.structure.terms:
        effects = fit.random_effects()
        names = [f"{term}[{level}]" for term, level in effects.index]
        tables["random effect"] = effects.set_axis(names)
    if index is not None:
        series = fit.computed_index(index, **checked_options(options))
        tables["index"] = series.table(LEVEL).set_axis(index_names(series.labels))
    table = pd.concat([pd.DataFrame(x[_COLUMNS]).assign(kind=kind) for kind, x in tables.items()])
    table.attrs = {}
    return table.rename_axis("name")


def _draws(
    fit: Fitted, random_effects: bool, index: str | None, options: Mapping[str, Any]
) -> list[np.ndarray]:
    """Return a posterior's draws of those things, as views shaped (chains, draws, some rows)."""
    structure = fit.structure
    assert fit.result.draws is not None
    states = fit.result.draws.reshape(-1, structure.size)
    parts = [structure.natural(states)[:, structure.free]]
    for term in structure.terms if random_effects else ():
        # A state holds a term's effects level by level, and the table effect by effect.
        width = term.shape[1]
        parts += [states[:, term.effects][:, effect::width] for effect in range(width)]
    if index is not None:
        index_draws = fit.computed_index(index, **checked_options(options)).draws
        assert index_draws is not None
        parts.append(index_draws)
    return [part.reshape(*fit.result.draws.shape[:2], -1) for part in parts]


def _in_pieces(draws: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few of the table's rows at a time, with their draws, so that memory is bounded."""
    start = 0
    for part in draws:
        for first in range(0, part.shape[2], _ROWS_AT_ONCE):
            piece = part[..., first : first + _ROWS_AT_ONCE]
            yield slice(start, start + piece.shape[2]), piece
            start += piece.shape[2]


def _share_inside(draws: list[np.ndarray], intervals: pd.DataFrame) -> np.ndarray:
    lower = intervals["lower"].to_numpy()
    upper = intervals["upper"].to_numpy()
    shares = np.empty(len(intervals))
    for rows, piece in _in_pieces(draws):
        shares[rows] = ((piece >= lower[rows]) & (piece <= upper[rows])).mean(axis=(0, 1))
    return shares


def _distance(
    one: pd.DataFrame, other: pd.DataFrame, exact: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift in posterior standard deviations, and the ratio of standard errors.

    Where a mean or variance is missing or says little, the logs of the interval's ends stand in.
    """
    parts = [frame[_COLUMNS].to_numpy().T for frame in (one, other, exact)]
    no_moments = np.isnan([part[:2] for part in parts]).any(axis=(0, 1)) | _is_skewed(exact)
    centres, spreads = [], []
    with np.errstate(all="ignore"):
        for estimate, se, *ends in parts:
            lower, upper = np.log(ends)
            centres.append(np.where(no_moments, (lower + upper) / 2, estimate))
            spreads.append(np.where(no_moments, (upper - lower) / (2 * normal_quantile(LEVEL)), se))
        # A value of 0 with no bound has no centre on the log scale.
        centres = [np.where(np.isnan(x) & no_moments, -np.inf, x) for x in centres]
        shift, ratio = (centres[0] - centres[1]) / spreads[2], spreads[0] / spreads[1]
    constant = _is_constant(exact)
    return np.where(constant, 0.0, shift), np.where(constant, 1.0, ratio)


def _is_skewed(exact: pd.DataFrame) -> np.ndarray:
    positive = (exact["kind"] == "index") & (exact["lower"] > 0)
    return (positive & (exact["se"] > _SKEWED * exact["estimate"])).to_numpy()


def _is_constant(exact: pd.DataFrame) -> np.ndarray:
    """Find what is 1 to rounding in every fit: a base year, or the middle of a rescaled trend."""
    return (exact["upper"] - exact["lower"] <= 1e-12 * exact["upper"].abs()).to_numpy()


def _monte_carlo_errors(fit: Fitted, draws: list[np.ndarray], exact: pd.DataFrame) -> np.ndarray:
    """Return the errors of a posterior's mean and standard deviation, in its own units.

    They are shaped (2, rows).
    """
    errors_of = _errors_of_chains if fit.result.has_chains else _errors_of_mixture(fit)
    is_logged = exact["se"].isna().to_numpy() | _is_skewed(exact)
    varies = ~_is_constant(exact)
    errors = np.full((2, len(exact)), 1e-9)
    with np.errstate(all="ignore"):
        for rows, piece in _in_pieces(draws):
            values = np.array(np.moveaxis(piece, 2, 0), order="C")
            values[is_logged[rows]] = np.log(values[is_logged[rows]])
            errors[:, rows][:, varies[rows]] = errors_of(values[varies[rows]])
    return errors


def _errors_of_chains(values: np.ndarray) -> np.ndarray:
    """Return those errors for `values` shaped (rows, chains, draws)."""
    from arviz_stats.base import array_stats

    errors = [array_stats.mcse(values, method=method) for method in ("mean", "sd")]
    return np.array(errors) / values.std(axis=(1, 2))


def _errors_of_mixture(fit: Fitted) -> Callable[[np.ndarray], np.ndarray]:
    """Return the same function for EP, whose draws come in clusters that share their variances."""
    assert fit.result.draws is not None
    structure = fit.structure
    states = fit.result.draws[0]
    shared = np.setdiff1d(structure.free, structure.with_role("coefficient"))
    cluster = np.arange(len(states))
    if len(shared):
        cluster = np.unique(states[:, shared[0]], return_inverse=True)[1]
    # Each row of this gives one cluster's part of a mean over all the draws.
    parts = sparse.csr_array((np.full(len(states), 1 / len(states)), (cluster, range(len(states)))))

    def errors_of(values: np.ndarray) -> np.ndarray:
        columns = values[:, 0].T
        standard = (columns - columns.mean(axis=0)) / columns.std(axis=0)
        of_mean = np.linalg.norm(parts @ standard, axis=0)
        of_variance = np.linalg.norm(parts @ (standard**2 - 1), axis=0)
        return np.array([of_mean, of_variance / 2])

    return errors_of

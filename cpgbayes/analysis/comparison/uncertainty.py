"""Where a quick fit and the posterior disagree, and why."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.agreement import RATIO_LIMITS, SHIFT_LIMIT, verdicts
from cpgbayes.analysis.comparison.comparable import Fits, check_same_model, named_fits
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import FitLike, Fitted
from cpgbayes.analysis.indices.standardise import checked_options
from cpgbayes.analysis.records import records_with_catch
from cpgbayes.errors import InputError, listing
from cpgbayes.formulas.factors import level_label
from cpgbayes.inference.result import LEVEL, normal_quantile

_COLUMNS = ["estimate", "se", "lower", "upper"]
_KINDS = {"parameter": "parameters", "random effect": "random effects", "index": "index values"}
# Above this cv an index is too skewed for its mean and sd to be set against a quick fit's.
_SKEWED = 0.3
_FEW_CATCHES = 10


def compare_uncertainty(
    quick: Fits,
    posterior: FitLike | None = None,
    *more: FitLike,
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
        One NUTS fit and one quick fit, in any order or as a list. Given a likelihood fit and a
        MAP fit as well, the difference is split into the prior's part and the approximation's.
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
        and ``approximation_sd_ratio`` (MAP against NUTS), and the main ``cause``.
        ``attrs["description"]``, printed under it, is the verdict in words.
    """
    given = [*named_fits(quick).values(), *([] if posterior is None else [posterior]), *more]
    sampled, *approximate = _sorted_fits(given)

    def gather(fit: Fitted) -> tuple[pd.DataFrame, np.ndarray | None]:
        return _quantities(fit, random_effects, index, index_options or {})

    exact, draws = gather(sampled)
    assert draws is not None
    first = gather(approximate[0])[0]
    table = pd.concat(
        [
            exact["kind"],
            first[_COLUMNS].add_prefix("quick_"),
            exact[_COLUMNS].add_prefix("posterior_"),
        ],
        axis=1,
    )
    errors = _monte_carlo_errors(draws, exact)
    table["shift"], table["sd_ratio"] = _distance(first, exact, exact)
    inside = (draws >= first["lower"].to_numpy()) & (draws <= first["upper"].to_numpy())
    table["coverage"] = np.where(_is_constant(exact), 1.0, inside.mean(axis=(0, 1)))
    table["verdict"] = verdicts(table["shift"], table["sd_ratio"], *errors)
    table["agrees"] = table["verdict"] != "differs"
    if len(approximate) > 1:
        mode = gather(approximate[1])[0]
        sizes = []
        for name, pair in (("prior", (first, mode)), ("approximation", (mode, exact))):
            shift, ratio = _distance(*pair, exact)
            table[f"{name}_shift"], table[f"{name}_sd_ratio"] = shift, ratio
            sizes.append(verdicts(shift, ratio, *errors) == "differs")
        causes = [table["agrees"], sizes[0] == sizes[1], sizes[0]]
        table["cause"] = np.select(causes, ["", "both", "prior"], "approximation")
    words = _in_words(table, approximate[0], sampled)
    if index is not None and not table.loc[table["kind"] == "index", "agrees"].all():
        words |= _scarcity(sampled, index)
    description = "\n".join(words.values())
    return described(table, description, quick=approximate[0].label, sentences=words)


def index_names(labels: pd.Index) -> list[str]:
    """Name the values of an index as parameters are named."""
    parts = (label if isinstance(label, tuple) else (label,) for label in labels.tolist())
    return [f"index[{', '.join(map(level_label, part))}]" for part in parts]


def _sorted_fits(given: list[FitLike]) -> list[Fitted]:
    """Return the NUTS fit, then the likelihood fit if there is one, then the MAP fit."""
    listed = named_fits(given).values()
    fits = sorted(listed, key=lambda fit: {"nuts": 0, "map": 2}.get(fit.method, 1))
    methods = [fit.method if fit.method in ("nuts", "map") else "other" for fit in fits]
    if methods[0] != "nuts" or len(fits) < 2 or len(set(methods)) < len(methods):
        raise InputError(
            "compare_uncertainty takes one NUTS fit, with a likelihood fit, a MAP fit or both; "
            f"it was given {listing(fit.method for fit in listed)}."
        )
    for fit in fits[1:]:
        check_same_model(fits[0], fit)
    return fits


def _quantities(
    fit: Fitted, random_effects: bool, index: str | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return what is to be compared and, for NUTS, its draws shaped (chains, draws, rows)."""
    structure, draws = fit.structure, fit.result.draws
    states = np.empty((0, structure.size)) if draws is None else np.concatenate(draws)
    tables = {"parameter": fit.summary()}
    values = [structure.natural(states)[:, structure.free]] if len(states) else []
    if random_effects and structure.terms:
        effects = fit.random_effects()
        names = [f"{term}[{level}]" for term, level in effects.index]
        tables["random effect"] = effects.set_axis(names)
        for term in structure.terms:
            places = np.arange(term.effects.start, term.effects.stop).reshape(term.shape)
            values.append(states[:, places.T.ravel()])
    if index is not None:
        series = fit.computed_index(index, **checked_options(options))
        tables["index"] = series.table(LEVEL).set_axis(index_names(series.labels))
        values += [] if series.draws is None else [series.draws]
    table = pd.concat([pd.DataFrame(x[_COLUMNS]).assign(kind=kind) for kind, x in tables.items()])
    table.attrs = {}
    return table.rename_axis("name"), (
        None if draws is None else np.hstack(values).reshape(*draws.shape[:2], -1)
    )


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


def _monte_carlo_errors(draws: np.ndarray, exact: pd.DataFrame) -> list[np.ndarray]:
    """Return the errors of the posterior's mean and standard deviation, in its own units."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        logged = exact["se"].isna().to_numpy() | _is_skewed(exact)
        values = np.moveaxis(np.where(logged, np.log(draws), draws), 2, 0)
        varies, errors = ~_is_constant(exact), np.full((2, len(values)), 1e-9)
        for row, method in zip(errors, ("mean", "sd"), strict=True):
            part = values[varies]
            row[varies] = array_stats.mcse(part, method=method) / part.std(axis=(1, 2))
    return list(errors)


def _in_words(table: pd.DataFrame, quick: Fitted, posterior: Fitted) -> dict[str, str]:
    """Return a sentence on each kind of row, and any on convergence, cause and what to do."""
    sentences = {}
    if failed := [fit.label for fit in (quick, posterior) if not fit.converged]:
        sentences["convergence"] = f"{listing(failed)} did not converge, so this is unreliable."
    for kind, rows in table.groupby("kind", sort=False):
        differing, plural = rows[~rows["agrees"]], f"{len(rows):,} {_KINDS[str(kind)]}"
        sentence = f"The quick fit agrees with the posterior on all {plural}."
        if len(differing):
            worst = differing.sort_values("coverage", kind="stable").index
            sentence = (
                f"The quick fit differs from the posterior on {len(differing):,} of {plural} "
                f"({listing(worst, most=3)}): {_how(differing)}."
            )
        sentences[str(kind)] = sentence
    if not table["agrees"].all():
        # It is the index that gets used, so its own causes are given if it differs.
        differing = table[~table["agrees"]]
        if of_index := (differing["kind"] == "index").any():
            differing = differing[differing["kind"] == "index"]
        advice = "Where they differ, the quick interval is not to be trusted."
        if "cause" in table:
            causes = differing["cause"].value_counts()
            named = {"prior": "the prior", "approximation": "the approximation", "both": "both"}
            counts = (f"{named[str(cause)]} for {count:,}" for cause, count in causes.items())
            opening = "In the index, the" if of_index else "The"
            sentences["cause"] = f"{opening} cause is {listing(counts)}."
            if quick.method == "pql" or quick.result.info.get("reml"):
                sentences["cause"] += " Here the prior's part includes the effect of REML."
            if causes.index[0] == "prior":
                advice = "The data are too weak to settle these values: try other priors too."
        if posterior.converged:
            sentences["advice"] = advice
    return sentences


def _scarcity(fit: Fitted, by: str) -> dict[str, str]:
    """Return a sentence on levels with few catches, the usual reason for indices to differ."""
    catches = records_with_catch(fit.structure, by)
    if not (few := catches[catches < _FEW_CATCHES]).size:
        return {}
    return {
        "scarcity": f"In {len(few):,} of {len(catches):,} levels of {by}, fewer than "
        f"{_FEW_CATCHES} records have a catch ({listing(map(level_label, few.index))}). With so "
        "few, a likelihood fit follows each catch, while the posterior draws the level towards "
        "the others and so depends on its priors."
    }


def _how(rows: pd.DataFrame) -> str:
    ratio, shift, ways = rows["sd_ratio"], rows["shift"].abs(), []
    if np.isinf(ratio).any():
        ways.append("the likelihood sets no bound")
    ratio, shift = ratio[np.isfinite(ratio)], shift[np.isfinite(shift)]
    if ratio.min() < RATIO_LIMITS[0]:
        ways.append(f"its standard errors are up to {1 - ratio.min():.0%} too small")
    if ratio.max() > RATIO_LIMITS[1]:
        ways.append(f"its standard errors are up to {ratio.max():.1f} times too large")
    if shift.max() > SHIFT_LIMIT:
        ways.append(f"its estimates are up to {shift.max():.1f} posterior standard deviations off")
    return ", and ".join(ways) or "its standard errors are undefined"

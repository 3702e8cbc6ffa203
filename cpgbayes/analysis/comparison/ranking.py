"""Ranking models by how well they predict."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.pointwise import leave_one_out, pareto_limit
from cpgbayes.analysis.comparison.comparable import Fits, check_comparable, check_maxima, named_fits
from cpgbayes.analysis.comparison.crossvalidation import kfold
from cpgbayes.analysis.comparison.folds import FoldsBy, assign_folds
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.space import fields_of
from cpgbayes.errors import InputError, check_choice, listing, name_rows
from cpgbayes.findings import held_findings, warn, warning

# By fit, the order that puts its rows in those of the first.
type RowOrders = dict[str, np.ndarray]


@dataclass(frozen=True)
class _FoldOptions:
    """The options of `kfold` that choose the folds, which all the models share."""

    k: int = 5
    by: FoldsBy = None
    seed: int = 0
    blocks: float | None = None
    coordinates: tuple[str, str] | None = None


def compare(fits: Fits, criterion: str | None = None, **options: Any) -> pd.DataFrame:
    """Rank models of the same data, the best first.

    Parameters
    ----------
    fits : dict or list of Fit
        Of the same rows and response. A dict's keys name them.
    criterion : {"loo", "aic", "kfold"}, optional
        By default PSIS-LOO for posteriors and AIC for maximum likelihood fits. LOO asks how well a
        model predicts one more record from the vessels and years it has seen.
    **options
        For ``"kfold"``, those of `kfold`; each model is refitted by its own method, and all share
        one set of folds.

    Returns
    -------
    pandas.DataFrame
        For AIC: ``loglik``, ``parameters``, ``aic``, ``difference`` and ``weight``. Otherwise
        ``elpd``, its ``se``, the ``difference`` from the best and ``difference_se``; LOO adds the
        effective number of parameters ``p``, and ``high_k``, the rows whose score is unreliable.

    Raises
    ------
    InputError
        If the fits are of different rows, or their likelihoods are not of one kind.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=500, years=4)  # simulated
    >>> plain = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks))", hauls)
    >>> mixed = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    >>> table = cpg.compare({"plain": plain.fit("mle"), "vessels": mixed.fit("mle")})
    >>> table.index[0]
    'vessels'
    """
    named = named_fits(fits)
    orders = check_comparable(named)
    if not criterion:
        criterion = "loo" if any(fit.result.has_draws for fit in named.values()) else "aic"
    check_choice("criterion", criterion, ("loo", "aic", "kfold"))
    if criterion == "kfold":
        return _by_kfold(named, orders, options)
    if options:
        raise InputError(f"{next(iter(options))!r} is an option of criterion='kfold' alone.")
    return _by_aic(named, orders) if criterion == "aic" else _by_loo(named, orders)


def _by_aic(fits: dict[str, Fitted], orders: RowOrders) -> pd.DataFrame:
    check_maxima(fits, orders)
    rows = {name: (fit.loglik, len(fit.structure.free), fit.aic) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["loglik", "parameters", "aic"])
    table = table.sort_values("aic", kind="stable").rename_axis("model")
    table["difference"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["difference"] / 2)
    return described(table.assign(weight=support / support.sum()), "By AIC.")


def _by_loo(fits: dict[str, Fitted], orders: RowOrders) -> pd.DataFrame:
    if not all(fit.result.has_draws for fit in fits.values()):
        raise InputError(
            "LOO needs every fit to be a posterior ('nuts' or 'ep'), and AIC every fit to be by "
            "'mle'."
        )
    records = _records_by_row(fits)
    by_row = {name: _loo_by_row(name, fit).iloc[orders[name]] for name, fit in fits.items()}
    table = _by_elpd({name: rows["elpd"].to_numpy() for name, rows in by_row.items()}, records)
    table["p"] = pd.Series({name: records @ rows["p"] for name, rows in by_row.items()})
    table["high_k"] = pd.Series({name: int(rows["high_k"].sum()) for name, rows in by_row.items()})
    words = "By PSIS-LOO. A difference under two of its standard errors is unclear."
    return described(table, words)


def _loo_by_row(name: str, fit: Fitted) -> pd.DataFrame:
    assert fit.result.draws is not None
    states = np.concatenate(fit.result.draws)
    limit = pareto_limit(len(states))
    scores = leave_one_out(fit.structure, states)
    scores["high_k"] = ~(scores["pareto_k"] <= limit)
    if not fit.converged:
        message = f"{name} did not converge, so its score is unreliable."
        warn(warning("score-unreliable", message, "See its check(), and refit.", model=name))
    if scores["high_k"].any():
        rows = scores.index[scores["high_k"]]
        message = (
            f"In {name}, Pareto k is above {limit:.2g} for {name_rows(rows)}, which sway the fit "
            "too much for LOO to be reliable."
        )
        advice = "Look at them, or use criterion='kfold'."
        warn(warning("high-pareto-k", message, advice, model=name, rows=rows, limit=limit))
    return scores


def _by_kfold(fits: dict[str, Fitted], orders: RowOrders, options: dict[str, Any]) -> pd.DataFrame:
    names = [field.name for field in fields(_FoldOptions)]
    choice = _FoldOptions(**{name: options[name] for name in names if name in options})
    others = {name: value for name, value in options.items() if name not in names}
    folds = _shared_folds(fits, orders, choice)

    scores = {}
    for name, fit in fits.items():
        folds_of_fit = folds[np.argsort(orders[name])]
        keywords = {"method": fit.method, **others}
        with held_findings() as findings:
            table = kfold(fit.specification, by=folds_of_fit, seed=choice.seed, **keywords)
        for finding in findings:
            warn(finding.prefixed(f"In {name}: "))
        scores[name] = table["elpd"].to_numpy()[orders[name]]

    words = "By K-fold cross-validation."
    if unranked := [name for name, elpd in scores.items() if np.isnan(elpd).any()]:
        words += f" Not ranked, since some rows have no score: {listing(unranked)}."
    return described(_by_elpd(scores, _records_by_row(fits)), words)


def _shared_folds(fits: dict[str, Fitted], orders: RowOrders, choice: _FoldOptions) -> np.ndarray:
    """Return the fold of each of the first fit's rows, from a fit that has the columns needed."""
    able = []
    if choice.blocks is not None:
        able = [name for name, fit in fits.items() if fields_of(fit.structure)]
    elif isinstance(choice.by, str):
        able = [name for name, fit in fits.items() if fit.specification.has_column(choice.by)]
    name = able[0] if able else next(iter(fits))
    model = fits[name].specification
    folds = assign_folds(model, choice.k, choice.by, choice.seed, choice.blocks, choice.coordinates)
    return folds[orders[name]]


def _records_by_row(fits: dict[str, Fitted]) -> np.ndarray:
    """Return how many records each row of the first fit stands for."""
    return next(iter(fits.values())).structure.weights


def _by_elpd(scores: dict[str, np.ndarray], records: np.ndarray) -> pd.DataFrame:
    """Rank models by their rows' scores. One with a row unscored comes last, with no total."""

    def total_and_se(values: np.ndarray) -> tuple[float, float]:
        deviations = values - np.average(values, weights=records)
        return records @ values, np.sqrt(records @ deviations**2)

    best = max(scores.values(), key=lambda elpd: np.nan_to_num(records @ elpd, nan=-np.inf))
    rows = {
        name: (*total_and_se(elpd), *total_and_se(best - elpd)) for name, elpd in scores.items()
    }
    columns = ["elpd", "se", "difference", "difference_se"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("model")
    return table.sort_values("elpd", ascending=False, kind="stable")

"""Ranking models by how well they predict."""

from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.checks.pointwise import leave_one_out, pareto_limit
from cpgbayes.analysis.comparison.comparable import Fits, check_comparable, check_maxima, named_fits
from cpgbayes.analysis.comparison.crossvalidation import assign_folds, kfold
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.space import fields_of
from cpgbayes.errors import InputError, check_choice, listing, name_rows
from cpgbayes.findings import held_findings, warn


def compare(fits: Fits, criterion: str | None = None, **options: Any) -> pd.DataFrame:
    """Rank models of the same data, the best first.

    Parameters
    ----------
    fits : dict or list of Fit
    criterion : {"loo", "aic", "kfold"}, optional
        By default PSIS-LOO for NUTS fits and AIC for maximum likelihood fits. LOO asks how well a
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
    """
    named = named_fits(fits)
    orders = check_comparable(named)
    sampled = [fit.result.has_draws for fit in named.values()]
    criterion = criterion or ("loo" if any(sampled) else "aic")
    check_choice("criterion", criterion, ("loo", "aic", "kfold"))
    if options and criterion != "kfold":
        raise InputError(f"{next(iter(options))!r} is an option of criterion='kfold' alone.")
    if criterion == "aic":
        return _by_aic(named, orders)
    first = next(iter(named.values())).structure
    if criterion == "kfold":
        scores = _kfold_scores(named, orders, options)
        words = "By K-fold cross-validation."
        if unranked := [name for name, values in scores.items() if np.isnan(values).any()]:
            words += f" Not ranked, since some rows have no score: {listing(unranked)}."
        return described(_by_elpd(scores, first.weights), words)
    if not all(sampled):
        raise InputError(
            "LOO needs every fit to be a posterior ('nuts' or 'ep'), and AIC every fit to be by "
            "'mle'."
        )
    points = {name: _loo(name, fit).iloc[orders[name]] for name, fit in named.items()}
    table = _by_elpd({name: x["elpd"].to_numpy() for name, x in points.items()}, first.weights)
    table["p"] = pd.Series({name: first.weights @ x["p"] for name, x in points.items()})
    table["high_k"] = pd.Series({name: int(x["high_k"].sum()) for name, x in points.items()})
    return described(
        table, "By PSIS-LOO. A difference under two of its standard errors is unclear."
    )


def _by_aic(fits: dict[str, Fitted], orders: dict[str, np.ndarray]) -> pd.DataFrame:
    check_maxima(fits, orders)
    rows = {name: (fit.loglik, len(fit.structure.free), fit.aic) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["loglik", "parameters", "aic"])
    table = table.sort_values("aic", kind="stable").rename_axis("model")
    table["difference"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["difference"] / 2)
    return described(table.assign(weight=support / support.sum()), "By AIC.")


def _loo(name: str, fit: Fitted) -> pd.DataFrame:
    assert fit.result.draws is not None
    states = np.concatenate(fit.result.draws)
    points, limit = leave_one_out(fit.structure, states), pareto_limit(len(states))
    points["high_k"] = ~(points["pareto_k"] <= limit)
    if not fit.converged:
        warn(f"{name} did not converge, so its score is unreliable.")
    if points["high_k"].any():
        warn(
            f"In {name}, Pareto k is above {limit:.2g} for "
            f"{name_rows(points.index[points['high_k']])}, which sway the fit too much for LOO to "
            "be reliable. Look at them, or use criterion='kfold'."
        )
    return points


def _kfold_scores(
    fits: dict[str, Fitted], orders: dict[str, np.ndarray], options: dict[str, Any]
) -> dict[str, np.ndarray]:
    by, seed = options.pop("by", None), options.pop("seed", 0)
    having = [
        name
        for name, fit in fits.items()
        if isinstance(by, str) and fit.specification.has_column(by)
    ]
    blocks = options.pop("blocks", None)
    if blocks is not None:
        having = [name for name, fit in fits.items() if fields_of(fit.structure)]
    owner = (having or list(fits))[0]
    k = options.pop("k", 5)
    coordinates = options.pop("coordinates", None)
    folds = assign_folds(fits[owner].specification, k, by, seed, blocks, coordinates)[orders[owner]]
    scores = {}
    for name, fit in fits.items():
        own = folds[np.argsort(orders[name])]
        with held_findings() as messages:
            table = kfold(fit.specification, by=own, seed=seed, **{"method": fit.method, **options})
        for message in messages:
            warn(message.prefixed(f"In {name}: "))
        scores[name] = table["elpd"].to_numpy()[orders[name]]
    return scores


def _by_elpd(scores: dict[str, np.ndarray], weights: np.ndarray) -> pd.DataFrame:
    def total(values: np.ndarray) -> tuple[float, float]:
        return weights @ values, np.sqrt(
            weights @ (values - np.average(values, weights=weights)) ** 2
        )

    best = max(scores.values(), key=lambda values: np.nan_to_num(weights @ values, nan=-np.inf))
    rows = {name: (*total(values), *total(best - values)) for name, values in scores.items()}
    columns = ["elpd", "se", "difference", "difference_se"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("model")
    return table.sort_values("elpd", ascending=False, kind="stable")

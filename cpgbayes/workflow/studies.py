"""Simulation studies: how each method's estimates and intervals behave on a user's own design."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.specification import as_specification
from cpgbayes.analysis.verdict.quantities import index_names
from cpgbayes.description.parameters import customise
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.fit import Fit
from cpgbayes.inference.laplace.estimate import wald_summary
from cpgbayes.inference.methods import check_options, run_quietly
from cpgbayes.inference.result import LEVEL
from cpgbayes.model import Model, as_model
from cpgbayes.parallel import Failure, attempt
from cpgbayes.workflow.replication import Runner, simulated_model

_INTERVALS = ("wald", "profile")
_VALUES = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class Study:
    """The outcome of `simulation_study`.

    Attributes
    ----------
    summary : pandas.DataFrame
        By method and name: the ``truth``; the estimates' ``mean``, ``bias``, ``sd`` and ``rmse``;
        ``mean_se``; the ``coverage`` of the 95% intervals, in which a failed fit counts as a miss;
        the Monte Carlo errors ``bias_se`` and ``coverage_se``; and how many fits ``failed`` or
        were ``unbounded``. Those two kinds have no estimate to average.
    estimates : pandas.DataFrame
        A row per replicate, method and name.
    failures : pandas.DataFrame
        The ``reason``, by replicate and method.
    """

    summary: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame

    def __repr__(self) -> str:
        count = self.estimates["replicate"].nunique()
        table = self.summary.to_string(float_format="{:.4g}".format)
        return f"{table}\n{count:,} simulated replicates; {len(self.failures):,} fits failed."


def simulation_study(
    source: Fit | Model,
    methods: str | Sequence[str] = "mle",
    replicates: int = 200,
    seed: int = 0,
    *,
    truth: Mapping[str, float] | None = None,
    index: str | None = None,
    index_options: Mapping[str, Any] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    workers: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Study:
    """Simulate responses with new random effects, refit them, and measure bias and coverage.

    Parameters
    ----------
    source : Fit or Model
        The design. A fit's estimates are the true values, except those in `truth`.
    methods : str or list of str, default "mle"
        Those of `Model.fit`; also ``"wald"`` and ``"profile"``, which are ``"mle"`` with that
        kind of interval for every parameter.
    replicates : int, default 200
    seed : int, default 0
    truth : dict, optional
        True values by parameter; for a model, of every free parameter.
    index : str, optional
        Study this index too.
    index_options : dict, optional
        For `Fit.index`.
    options : dict, optional
        For `Model.fit`, by method: ``{"nuts": {"draws": 500}}``.
    workers, client, progressbar
        As in `fit_many`.
    folder : str or path, optional
        Record each replicate here, so that an interrupted or extended study resumes.

    Returns
    -------
    Study
    """
    model, working = _true_values(source, truth or {})
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    options = {name: dict(given) for name, given in (options or {}).items()}
    for name in options:
        check_choice("method in `options`", name, methods)
    for name in methods:
        check_options(model.structure, "mle" if name in _INTERVALS else name, options.get(name, {}))
    request = None if index is None else (index, dict(index_options or {}))
    names = list(_truth(model, _with_effects(model, working, np.random.default_rng(0)), request))
    settings = (working.tolist(), methods, options, request)
    runner = Runner(workers, client, folder, progressbar)
    outcomes = runner.replicate("study", _replicate, model, settings, replicates, seed)

    blocks, failures = [], []
    for number, outcome in enumerate(outcomes):
        for method in methods:
            values = outcome if isinstance(outcome, str) else outcome[method]
            block = np.full((len(names), 5), np.nan)
            block[:, 0] = np.nan if isinstance(outcome, str) else outcome["truth"]
            if isinstance(values, str):
                failures.append((number, method, values))
            else:
                block[:, 1:] = values
            blocks.append(np.column_stack([block, np.full(len(names), isinstance(values, str))]))
    labels = pd.MultiIndex.from_product(
        [range(len(outcomes)), methods, names], names=["replicate", "method", "name"]
    )
    estimates = pd.DataFrame(np.vstack(blocks), labels, ["truth", *_VALUES, "failed"])
    estimates = estimates.astype({"failed": bool}).reset_index()
    failed = pd.DataFrame(failures, columns=["replicate", "method", "reason"])
    return Study(_summarise(estimates), estimates, failed)


def _true_values(source: Fit | Model, truth: Mapping[str, float]) -> tuple[Model, np.ndarray]:
    model = as_model(source)
    structure = model.structure
    free = list(structure.free_names)
    for name in truth:
        check_choice("free parameter in `truth`", name, free)
    known = [] if isinstance(source, Model) else source.summary().query("abs(estimate) < inf").index
    if missing := [name for name in free if name not in truth and name not in known]:
        raise InputError(f"`truth` needs a finite value for {listing(missing)}.")
    working = structure.start if isinstance(source, Model) else source.result.point.copy()
    # A fit's smooths are part of the truth, as its coefficients are.
    keeps = isinstance(source, Fit) and any(term.is_structural for term in structure.terms)
    for place, parameter in enumerate(customise(structure.parameters, None, truth)):
        if parameter.fixed is not None:
            working[place] = parameter.start
    return model, working if keeps else working[: len(structure.parameters)]


def _with_effects(model: Model, working: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    state = np.r_[working, np.zeros(model.structure.size - len(working))]
    for term in model.structure.terms:
        if not (term.is_structural and len(working) == len(state)):
            state[term.effects] = term.draw(state[None, term.parameters], rng)[0]
    return state


def _truth(model: Model, state: np.ndarray, request: tuple | None) -> dict[str, float]:
    structure = model.structure
    natural = structure.natural(state[None])[0]
    values = {structure.names[place]: float(natural[place]) for place in structure.free}
    if request is not None:
        index = index_at(structure, state, *request)
        values |= dict(zip(index_names(index.index), index.tolist(), strict=True))
    return values


def _replicate(
    model: Model,
    seed: int,
    working: list[float],
    methods: list[str],
    options: dict[str, dict[str, Any]],
    request: tuple | None,
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    state = _with_effects(model, np.array(working), rng)
    outcome: dict[str, Any] = {"truth": list(_truth(model, state, request).values())}
    simulated = simulated_model(model, state, rng)
    for method in methods:
        values = attempt(_estimate, simulated, method, seed, options.get(method, {}), request)
        outcome[method] = str(values) if isinstance(values, Failure) else values
    return outcome


def _estimate(
    model: Model, method: str, seed: int, options: dict[str, Any], request: tuple | None
) -> list[list[float]]:
    result = run_quietly(model.structure, "mle" if method in _INTERVALS else method, seed, options)
    fit = Fitted(as_specification(model), result)
    if not fit.converged:
        raise InputError(next(x.message for x in fit.result.findings if x.severity == "warning"))
    table = fit.summary()[_VALUES]
    if method == "wald":
        assert fit.result.gaussian is not None
        table = wald_summary(fit.structure, fit.result.point, fit.result.gaussian)
    elif method == "profile":
        table[["lower", "upper"]] = [fit.profile_interval(name) for name in table.index]
    rows = table.to_numpy().tolist()
    if request is not None:
        rows += (
            fit.computed_index(request[0], **request[1]).table(LEVEL)[_VALUES].to_numpy().tolist()
        )
    return rows


def _summarise(estimates: pd.DataFrame) -> pd.DataFrame:
    def describe(rows: pd.DataFrame) -> pd.Series:
        unbounded = np.isinf(rows[["estimate", "se"]]).any(axis=1)
        used = rows[~rows["failed"] & ~unbounded]
        errors = used["estimate"] - used["truth"]
        coverage = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        values = {
            "truth": rows["truth"].mean(),
            "mean": used["estimate"].mean(),
            "bias": errors.mean(),
            "bias_se": errors.sem(),
            "sd": errors.std(),
            "rmse": np.sqrt((errors**2).mean()),
            "mean_se": used["se"].mean(),
            "coverage": coverage,
            "coverage_se": np.sqrt(coverage * (1 - coverage) / len(rows)),
            "failed": rows["failed"].sum(),
            "unbounded": unbounded.sum(),
        }
        return pd.Series(values)

    table = estimates.groupby(["method", "name"], sort=False).apply(describe)
    return table.astype({"failed": int, "unbounded": int})

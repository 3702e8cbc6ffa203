"""Simulation studies: how each method's estimates and intervals behave on a user's own design."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.standardise import index_at
from cpgbayes.analysis.specification import as_specification
from cpgbayes.analysis.verdict.quantities import index_names
from cpgbayes.description.parameters import customise
from cpgbayes.errors import InputError, check_choice, listing
from cpgbayes.fit import Fit
from cpgbayes.inference.laplace.wald import wald_summary
from cpgbayes.inference.methods import GivenOptions, check_options, run_quietly
from cpgbayes.inference.result import LEVEL
from cpgbayes.model import Model, as_model
from cpgbayes.parallel import Failure, attempt
from cpgbayes.workflow.replication import Runner, simulated_model

if TYPE_CHECKING:
    from distributed import Client

# Names that stand for maximum likelihood with one kind of interval for every parameter.
_INTERVALS = ("wald", "profile")
_VALUES = ["estimate", "se", "lower", "upper"]

# Of one replicate. Under "truth", a value for each name; under each method, a row of `_VALUES`
# for each name, or else why the fit failed.
type _Outcome = dict[str, list[float] | list[list[float]] | str]


class _WantedIndex(NamedTuple):
    """The arguments of `Fit.index`."""

    by: str
    options: dict[str, Any]


class _Design(NamedTuple):
    """What the replicates share. `true_state` ends at the parameters unless smooths are kept."""

    true_state: list[float]
    methods: list[str]
    options: dict[str, GivenOptions]
    wanted_index: _WantedIndex | None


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
    options: Mapping[str, GivenOptions] | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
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
        With a ``summary`` by method and name, all the ``estimates``, and any ``failures``.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> fit = cpg.glmm("count ~ depth", cpg.datasets.schools(tows=60), "poisson").fit("mle")
    >>> study = cpg.simulation_study(fit, "wald", replicates=10, workers=1)
    >>> study.summary["coverage"].index.tolist()
    [('wald', 'Intercept'), ('wald', 'depth')]
    """
    model = as_model(source)
    true_state = _true_state(source, truth or {})
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    by_method: dict[str, GivenOptions] = {
        method: dict(given) for method, given in (options or {}).items()
    }
    for method in by_method:
        check_choice("method in `options`", method, methods)
    for method in methods:
        check_options(model.structure, _fitting_method(method), by_method.get(method, {}))
    wanted_index = None if index is None else _WantedIndex(index, dict(index_options or {}))

    # Any effects will do to learn the names, and to try the index's options before the first fit.
    trial_state = _with_new_effects(model, true_state, np.random.default_rng(0))
    names = list(_true_values(model, trial_state, wanted_index))
    design = _Design(true_state.tolist(), methods, by_method, wanted_index)
    runner = Runner(workers, client, folder, progressbar)
    outcomes = runner.replicate("study", _replicate, model, design, replicates, seed)
    return _gather(outcomes, methods, names)


def _fitting_method(method: str) -> str:
    return "mle" if method in _INTERVALS else method


def _true_state(source: Fit | Model, truth: Mapping[str, float]) -> np.ndarray:
    """Return the true parameters on their working scale, and the effects too if some are kept."""
    structure = source.structure
    free = list(structure.free_names)
    for name in truth:
        check_choice("free parameter in `truth`", name, free)
    known = set(truth)
    if isinstance(source, Fit):
        known.update(source.summary().query("abs(estimate) < inf").index)
    if missing := [name for name in free if name not in known]:
        raise InputError(f"`truth` needs a finite value for {listing(missing)}.")

    state = source.result.point.copy() if isinstance(source, Fit) else structure.start
    for index, parameter in enumerate(customise(structure.parameters, None, truth)):
        if parameter.fixed is not None:
            state[index] = parameter.start
    # A fit's smooths are part of the truth, as its coefficients are.
    keeps_effects = isinstance(source, Fit) and any(term.is_structural for term in structure.terms)
    return state if keeps_effects else state[: len(structure.parameters)]


def _with_new_effects(model: Model, true_state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a whole state, with the effects drawn afresh but for those of a fit's smooths."""
    structure = model.structure
    has_effects = len(true_state) == structure.size
    state = np.r_[true_state, np.zeros(structure.size - len(true_state))]
    for term in structure.terms:
        if not (term.is_structural and has_effects):
            state[term.effects] = term.draw(state[None, term.parameters], rng)[0]
    return state


def _true_values(model: Model, state: np.ndarray, wanted: _WantedIndex | None) -> dict[str, float]:
    """Return each free parameter and each value of the index at a state, by name."""
    structure = model.structure
    natural = structure.natural(state[None])[0]
    values = {structure.names[index]: float(natural[index]) for index in structure.free}
    if wanted is not None:
        series = index_at(structure, state, wanted.by, wanted.options)
        values |= dict(zip(index_names(series.index), series.tolist(), strict=True))
    return values


def _replicate(model: Model, seed: int, design: _Design) -> _Outcome:
    rng = np.random.default_rng(seed)
    state = _with_new_effects(model, np.array(design.true_state), rng)
    outcome: _Outcome = {"truth": list(_true_values(model, state, design.wanted_index).values())}
    simulated = simulated_model(model, state, rng)
    for method in design.methods:
        rows = attempt(_estimate, simulated, method, seed, design)
        outcome[method] = str(rows) if isinstance(rows, Failure) else rows
    return outcome


def _estimate(model: Model, method: str, seed: int, design: _Design) -> list[list[float]]:
    """Return a row of `_VALUES` for each parameter, and then for each value of the index."""
    options = design.options.get(method, {})
    result = run_quietly(model.structure, _fitting_method(method), seed, options)
    if not result.converged:
        raise InputError(next(finding.message for finding in result.findings if finding.is_warning))
    fit = Fitted(as_specification(model), result)
    table = fit.summary()[_VALUES]
    if method == "wald":
        assert result.gaussian is not None
        table = wald_summary(fit.structure, result.point, result.gaussian)
    elif method == "profile":
        table[["lower", "upper"]] = [fit.profile_interval(name) for name in table.index]
    rows = table.to_numpy().tolist()
    if (wanted := design.wanted_index) is not None:
        index = fit.computed_index(wanted.by, **wanted.options)
        rows += index.table(LEVEL)[_VALUES].to_numpy().tolist()
    return rows


def _gather(outcomes: Sequence[_Outcome | str], methods: list[str], names: list[str]) -> Study:
    """Lay the replicates out as a long table. One that failed as a whole fails every method."""
    values = np.full((len(outcomes), len(methods), len(names), 1 + len(_VALUES)), np.nan)
    has_failed = np.zeros(values.shape[:-1], dtype=bool)
    failures = []
    for number, outcome in enumerate(outcomes):
        if not isinstance(outcome, str):
            values[number, :, :, 0] = outcome["truth"]
        for position, method in enumerate(methods):
            rows = outcome if isinstance(outcome, str) else outcome[method]
            if isinstance(rows, str):
                has_failed[number, position] = True
                failures.append((number, method, rows))
            else:
                values[number, position, :, 1:] = rows

    labels = pd.MultiIndex.from_product(
        [range(len(outcomes)), methods, names], names=["replicate", "method", "name"]
    )
    estimates = pd.DataFrame(
        values.reshape(len(labels), 1 + len(_VALUES)), labels, ["truth", *_VALUES]
    )
    estimates = estimates.assign(failed=has_failed.ravel()).reset_index()
    reasons = pd.DataFrame(failures, columns=["replicate", "method", "reason"])
    return Study(_summarise(estimates), estimates, reasons)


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

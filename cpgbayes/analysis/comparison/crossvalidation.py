"""K-fold cross-validation, which can hold out whole vessels, years or blocks of space."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from cpgbayes.analysis.checks.pointwise import loglik_chunks
from cpgbayes.analysis.comparison.folds import FoldsBy, assign_folds
from cpgbayes.analysis.comparison.refitting import Refitter, refuse_prior
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.prediction.draws import generator, some_states
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description.structure import Rows, Structure
from cpgbayes.errors import InputError, listing, name_rows
from cpgbayes.findings import Finding, held_findings, warn, warning
from cpgbayes.inference.laplace.separation import describe_cause
from cpgbayes.inference.methods import check_options
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.streams import Stream

_DRAWS = 1000
# A score is steady if moving its predictor by one unit changes it by less than this.
_STEADY = 0.05


class _FoldScores(NamedTuple):
    """The `elpd` of the rows that a fold holds out, and what is doubtful in them."""

    elpd: np.ndarray
    findings: list[Finding]


def kfold(
    model: ModelLike,
    k: int = 5,
    by: FoldsBy = None,
    method: str = "mle",
    seed: int = 0,
    *,
    blocks: float | None = None,
    coordinates: tuple[str, str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    **options: object,
) -> pd.DataFrame:
    """Score each row by a fit that has not seen it.

    A row's score is its log predictive density, averaged over the fit's uncertainty and over new
    effects for any vessel or year that was held out with it. Every fold keeps the model's mesh and
    the bases of its smooths.

    Parameters
    ----------
    model : Model or Fit
    k : int, default 5
        The number of folds.
    by : str, pandas.Series or array, optional
        Any column of the table, whose levels are held out whole; or each row's own fold, matched
        by label in a Series and by position in an array.
    method : str, default "mle"
        As in `Model.fit`.
    seed : int, default 0
        For dealing the rows to the folds, and for each fold's fit.
    blocks : float, optional
        Hold out whole squares with sides of this many km, dealt to the folds at random. Their
        positions are those of the model's fields, or else ``X`` and ``Y``.
    coordinates : pair of str, optional
        Other columns of positions for `blocks`, which is then in their units.
    workers, client, progressbar
        As in `fit_many`.
    **options
        For `Model.fit`.

    Returns
    -------
    pandas.DataFrame
        The ``fold`` and ``elpd`` of each row. A row that its fold could not score is NaN, and so is
        the total in ``attrs["elpd"]``.

    Warns
    -----
    FitWarning
        Naming the folds that failed, and the rows that the other rows say nothing about.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=4)  # simulated
    >>> model = cpg.glmm("catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel)", hauls)
    >>> scores = cpg.kfold(model, k=3, by="vessel", workers=1, progressbar=False)
    >>> list(scores.columns), scores.attrs["elpd"] < 0
    (['fold', 'elpd'], True)
    """
    specification = as_specification(model)
    structure = specification.structure
    refuse_prior(method)
    check_options(structure, method, options)
    folds = assign_folds(specification, k, by, seed, blocks, coordinates)
    score = partial(_score_fold, specification, Refitter(method, options), folds)
    tasks = {fold: partial(score, fold, task_seed(seed, fold)) for fold in range(folds.max() + 1)}
    outcomes = dict(sorted(run_tasks(tasks, "Folds", workers, client, progressbar)))

    failures = {fold: str(x) for fold, x in outcomes.items() if isinstance(x, Failure)}
    if failures:
        reasons = listing((f"fold {fold}: {reason}" for fold, reason in failures.items()), most=2)
        message = (
            f"{len(failures)} of {len(tasks)} folds failed, so there is no total. In {reasons}"
        )
        warn(warning("fold-failed", message, folds=failures))
    elpd = np.full(len(folds), np.nan)
    for fold, outcome in outcomes.items():
        if not isinstance(outcome, Failure):
            elpd[folds == fold] = outcome.elpd
            for finding in outcome.findings:
                warn(finding)

    total = float(structure.weights @ elpd)
    table = pd.DataFrame({"fold": folds, "elpd": elpd}, structure.table.index)
    return described(table, f"Total elpd {total:.2f} over {len(tasks)} folds.", elpd=total)


def _score_fold(
    model: Specification, refitter: Refitter, folds: np.ndarray, fold: int, seed: int
) -> _FoldScores:
    """Fit the rows of the other folds, and score this one's."""
    is_held_out = folds == fold
    table = model.structure.table
    training = specify(model.recipe, table[~is_held_out], model.structure.learnt())
    fit = Fitted(training, refitter.fit(training.structure, seed))
    if not fit.converged:
        raise InputError("The fit did not converge.")

    with held_findings() as about_rows:
        rows = fit.structure.rows(table[is_held_out])
    observed = model.structure.observed[is_held_out]
    elpd = _log_predictive_density(fit, rows, observed)

    is_unscored = _is_undetermined(fit, rows, observed) | ~np.isfinite(elpd)
    if is_unscored.any():
        finding = _unscored(fit, fold, table.index[is_held_out][is_unscored])
        return _FoldScores(np.where(is_unscored, np.nan, elpd), [finding])
    # Only a fold that has lost coefficients can meet rows whose prediction is arbitrary.
    if _count_aliased(fit.structure) > _count_aliased(model.structure):
        opening = f"Fold {fold} has doubtful scores. "
        return _FoldScores(elpd, [finding.prefixed(opening) for finding in about_rows])
    return _FoldScores(elpd, [])


def _log_predictive_density(fit: Fitted, rows: Rows, observed: np.ndarray) -> np.ndarray:
    """Average each row's likelihood over draws of the parameters and of any new level's effect."""
    structure = fit.structure
    rng = generator(fit.result, stream=Stream.CROSS_VALIDATION)
    states = some_states(structure, fit.answers.drawn, _DRAWS, rng)
    unseen = structure.draw_unseen(rows, states, rng)
    log_sums = [
        logsumexp(np.where(np.isnan(loglik), -np.inf, loglik), axis=0)
        for _, loglik in loglik_chunks(structure, rows, observed, states, unseen)
    ]
    return np.concatenate(log_sums) - np.log(_DRAWS)


def _count_aliased(structure: Structure) -> int:
    return sum(len(design.aliased) for design in structure.designs)


def _unscored(fit: Fitted, fold: int, labels: pd.Index) -> Finding:
    gaussian = fit.result.gaussian
    reason = None
    if gaussian is not None and gaussian.flat is not None:
        reason = describe_cause(fit.structure, gaussian)
    message = (
        f"Fold {fold} cannot score {name_rows(labels)}, so there is no total. The other folds "
        "set no bound on that prediction"
    )
    message += f": in them, {reason}." if reason else "."
    advice = "Use method='map', whose priors bound it, or merge the level with a neighbour."
    return warning("rows-unscored", message, advice, fold=fold, rows=labels)


def _is_undetermined(fit: Fitted, rows: Rows, observed: np.ndarray) -> np.ndarray:
    """Mark the rows whose scores depend on where a search stopped along a flat direction.

    A zero in a year of zeros scores 0 wherever that was, but a catch there scores ever worse.
    """
    gaussian = fit.result.gaussian
    if gaussian is None or gaussian.flat is None:
        return np.zeros(len(rows), dtype=bool)
    structure = fit.structure
    point = fit.result.point
    # The estimate, and then one step from it along each flat direction.
    states = point + np.vstack([np.zeros(len(point)), gaussian.flat.T])
    # What describes a term that has vanished is flat too, and must stay within its range.
    correlations = structure.with_role("correlation", "dependence")
    states[:, correlations] = point[correlations]

    unseen = structure.typical_unseen(rows, states)
    chunks = loglik_chunks(structure, rows, observed, states, unseen)
    loglik = np.hstack([chunk for _, chunk in chunks])  # (states, rows)
    with np.errstate(invalid="ignore"):
        largest_change = np.abs(loglik - loglik[0]).max(axis=0)
    return ~(largest_change < _STEADY)

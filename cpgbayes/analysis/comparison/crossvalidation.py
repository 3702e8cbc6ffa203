"""K-fold cross-validation, which can hold out whole vessels, years or blocks of space."""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from cpgbayes.analysis.checks.pointwise import loglik_chunks
from cpgbayes.analysis.describe import described
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.prediction.draws import generator, some_states
from cpgbayes.analysis.records import level_codes
from cpgbayes.analysis.space import positions_in, spatial_blocks
from cpgbayes.analysis.specification import ModelLike, Specification, as_specification, specify
from cpgbayes.description.structure import Rows
from cpgbayes.errors import InputError, check_count, listing, name_rows
from cpgbayes.findings import held_findings, warn
from cpgbayes.formulas.columns import align_rows
from cpgbayes.inference.laplace.separation import describe_cause
from cpgbayes.inference.methods import check_options, run_quietly
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.streams import Stream

_DRAWS = 1000
# A score is steady if moving its predictor by one unit changes it by less than this.
_STEADY = 0.05


def assign_folds(
    model: Specification,
    k: int,
    by: Any,
    seed: int,
    blocks: Any = None,
    coordinates: tuple[str, str] | None = None,
) -> np.ndarray:
    """Return each row's fold; rows with the same level of `by`, or in one block, stay together."""
    structure, count = model.structure, len(model.structure.y)
    if coordinates is not None and blocks is None:
        raise InputError("`coordinates` places the rows in `blocks`, which was not given.")
    if blocks is not None:
        if by is not None:
            raise InputError("Give `by` or `blocks`, not both.")
        if isinstance(blocks, bool) or not (
            isinstance(blocks, Real) and 0 < float(blocks) < np.inf
        ):
            raise InputError(f"`blocks` is the side of a square in km, such as 50, not {blocks!r}.")
        positions = positions_in(structure, model.whole_table(), coordinates)
        squares = spatial_blocks(positions.points, float(blocks))
        return _deal(squares, k, seed, f"blocks of side {blocks}")
    if by is not None and not isinstance(by, str):
        by = align_rows(by, structure.table, "`by`")
        if np.shape(by) != (count,) or pd.isna(np.asarray(by)).any() or len(set(by)) < 2:
            raise InputError(f"`by` must name a column, or give each of the {count:,} rows a fold.")
        return pd.factorize(np.asarray(by), sort=True)[0]
    if by is not None and any(by in design.factors for design in structure.designs):
        raise InputError(
            f"{by!r} is a fixed factor, so the model cannot predict a level that is held out. "
            f"To hold out whole levels, make it a random term, (1|{by}), or a trend."
        )
    codes = np.arange(count) if by is None else level_codes(model.structure_with(by), by)[0]
    return _deal(codes, k, seed, "levels" if by else "rows")


def _deal(codes: np.ndarray, k: int, seed: int, what: str) -> np.ndarray:
    groups = codes.max() + 1
    if check_count("k", k, 2) > groups:
        raise InputError(f"There are only {groups:,} {what} for {k} folds.")
    return (np.random.default_rng(check_count("seed", seed, 0)).permutation(groups) % k)[codes]


def kfold(
    model: ModelLike,
    k: int = 5,
    by: Any = None,
    method: str = "mle",
    seed: int = 0,
    *,
    blocks: float | None = None,
    coordinates: tuple[str, str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Score each row by a fit that has not seen it.

    A row's score is its log predictive density, averaged over the fit's uncertainty and over new
    effects for any vessel or year that was held out with it. Every fold keeps the model's mesh and
    the bases of its smooths.

    Parameters
    ----------
    model : Model or Fit
    k : int, default 5
    by : str, pandas.Series or array, optional
        Any column of the table, whose levels are held out whole; or each row's own fold, matched
        by label in a Series and by position in an array.
    method : str, default "mle"
    seed : int, default 0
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
    """
    model = as_specification(model)
    check_options(model.structure, method, options)
    folds = assign_folds(model, k, by, seed, blocks, coordinates)
    tasks = {
        fold: partial(_score, model, folds == fold, method, task_seed(seed, fold), options)
        for fold in range(folds.max() + 1)
    }
    elpd = np.full(len(folds), np.nan)
    failures = {}
    doubts = {}
    for fold, outcome in run_tasks(tasks, "Folds", workers, client, progressbar):
        if isinstance(outcome, Failure):
            failures[fold] = f"fold {fold}: {outcome}"
        else:
            elpd[folds == fold] = outcome.elpd
            doubts[fold] = outcome.doubt
    if failures:
        reasons = listing((failures[fold] for fold in sorted(failures)), most=2)
        warn(f"{len(failures)} of {len(tasks)} folds failed, so there is no total. In {reasons}")
    for fold in sorted(doubts):
        if doubts[fold]:
            warn(f"Fold {fold} {doubts[fold]}")
    total = float(model.structure.weights @ elpd)
    table = pd.DataFrame({"fold": folds, "elpd": elpd}, model.structure.table.index)
    return described(table, f"Total elpd {total:.2f} over {len(tasks)} folds.", elpd=total)


class _Scores(NamedTuple):
    """The `elpd` of a fold's rows, and the end of a sentence on what is doubtful in them."""

    elpd: np.ndarray
    doubt: str


def _score(
    model: Specification, held: np.ndarray, method: str, seed: int, options: dict[str, Any]
) -> _Scores:
    table = model.structure.table
    observed = model.structure.observed[held]
    kept = specify(model.recipe, table[~held], model.structure.learnt())
    fit = Fitted(kept, run_quietly(kept.structure, method, seed, options))
    if not fit.converged:
        raise InputError("The fit did not converge.")
    structure = fit.structure
    rng = generator(fit.result, stream=Stream.CROSS_VALIDATION)
    with held_findings() as messages:
        rows = structure.rows(table[held])
    states = some_states(structure, fit.answers.drawn, _DRAWS, rng)
    unseen = structure.draw_unseen(rows, states, rng)
    chunks = loglik_chunks(structure, rows, observed, states, unseen)
    scores = [logsumexp(np.where(np.isnan(x), -np.inf, x), axis=0) for _, x in chunks]
    elpd = np.concatenate(scores) - np.log(_DRAWS)

    unscored = _is_undetermined(fit, rows, observed) | ~np.isfinite(elpd)
    if unscored.any():
        gaussian = fit.result.gaussian
        reason = None
        if gaussian is not None and gaussian.flat is not None:
            reason = describe_cause(structure, gaussian)
        doubt = (
            f"cannot score {name_rows(table.index[held][unscored])}, so there is no total. The "
            "other folds set no bound on that prediction"
            + (f": in them, {reason}." if reason else ".")
            + " Use method='map', whose priors bound it, or merge the level with a neighbour."
        )
        return _Scores(np.where(unscored, np.nan, elpd), doubt)
    # Only a fold that has lost coefficients can meet rows whose prediction is arbitrary.
    lost = sum(len(design.aliased) for design in structure.designs)
    lost -= sum(len(design.aliased) for design in model.structure.designs)
    doubt = f"has doubtful scores. {' '.join(map(str, messages))}" if lost > 0 and messages else ""
    return _Scores(elpd, doubt)


def _is_undetermined(fit: Fitted, rows: Rows, observed: np.ndarray) -> np.ndarray:
    """Mark the rows whose scores depend on where a search stopped along a flat direction.

    A zero in a year of zeros scores 0 wherever that was, but a catch there scores ever worse.
    """
    gaussian = fit.result.gaussian
    if gaussian is None or gaussian.flat is None:
        return np.zeros(len(rows), dtype=bool)
    states = fit.result.point + np.vstack([np.zeros(len(gaussian.flat)), gaussian.flat.T])
    # What describes a term that has vanished is flat too, and must stay within its range.
    shapes = fit.structure.with_role("correlation", "dependence")
    states[:, shapes] = fit.result.point[shapes]
    unseen = fit.structure.typical_unseen(rows, states)
    loglik = np.hstack([x for _, x in loglik_chunks(fit.structure, rows, observed, states, unseen)])
    with np.errstate(invalid="ignore"):
        return ~(np.abs(loglik - loglik[0]).max(axis=0) < _STEADY)

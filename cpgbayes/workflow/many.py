"""Fitting many models at once: species, areas, or rival formulas."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from cpgbayes.errors import InputError, listing
from cpgbayes.factories import load
from cpgbayes.findings import warn, warning
from cpgbayes.fit import Fit
from cpgbayes.inference.methods import GivenOptions, check_options, run_quietly
from cpgbayes.inference.result import Result
from cpgbayes.model import Model
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.storage.checkpoints import checkpoint_path

if TYPE_CHECKING:
    from distributed import Client


class ManyFits(dict[Hashable, Fit]):
    """The fits that finished, by name; `failures` says what went wrong with each of the others."""

    failures: dict[Hashable, str]


def fit_many(
    models: Mapping[Any, Model] | Iterable[Model],
    method: str = "nuts",
    seed: int = 0,
    *,
    workers: int | None = None,
    client: "Client | None" = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **options: object,
) -> ManyFits:
    """Fit several models in parallel. The results do not depend on the number of workers.

    Parameters
    ----------
    models : dict or list of Model
    method : str, default "nuts"
    seed : int, default 0
        Each fit's seed comes from this and its name.
    workers : int, optional
        The number of local processes; by default one per core. With 1, all runs in this process.
    client : dask.distributed.Client, optional
        Run on this cluster instead.
    folder : str or path, optional
        Save each fit here as it finishes. A later call with the same models and settings loads
        those, and fits only the rest.
    progressbar : bool, default True
    **options
        For `Model.fit`.

    Returns
    -------
    dict of Fit
        By name or position. Its ``failures`` holds the error of each model that is missing.

    Warns
    -----
    FitWarning
        Naming the fits that failed or could not be saved, and those for which `Model.fit` would
        have warned.

    Examples
    --------
    >>> import cpgbayes as cpg
    >>> hauls = cpg.datasets.longline(hauls=300, years=3)
    >>> formulas = {"years": "catch_kg ~ C(year)", "trend": "catch_kg ~ year"}
    >>> models = {name: cpg.glmm(formula, hauls) for name, formula in formulas.items()}
    >>> fits = cpg.fit_many(models, "mle", workers=1)
    >>> list(fits), fits.failures
    (['years', 'trend'], {})
    """
    if not isinstance(models, Mapping):
        models = dict(enumerate(models if isinstance(models, Iterable) else [None]))
    if not all(isinstance(model, Model) for model in models.values()):
        raise InputError("fit_many takes a list or dict of models, as made by glmm and the like.")
    done: dict[Hashable, Fit] = {}
    errors: dict[Hashable, str] = {}
    unsaved: dict[Hashable, str] = {}
    tasks = {}
    paths = {}
    for name, model in models.items():
        check_options(model.structure, method, options)
        fit_seed = task_seed(seed, name)
        if folder is not None:
            settings = (method, fit_seed, options)
            paths[name] = checkpoint_path(folder, str(name), ".nc", model, settings)
        if name in paths and paths[name].exists():
            done[name] = load(paths[name], functions=model.recipe.arguments.get("functions"))
        else:
            tasks[name] = partial(_fit_quietly, model, method, fit_seed, options)
    for name, outcome in run_tasks(tasks, "Fits", workers, client, progressbar):
        if isinstance(outcome, Failure):
            errors[name] = str(outcome)
            continue
        done[name] = Fit(models[name], outcome)
        if name in paths:
            try:
                done[name].save(paths[name])
            except InputError as error:  # a full disk must not cost the fits in memory
                unsaved[name] = str(error)

    fits = ManyFits({name: done[name] for name in models if name in done})
    fits.failures = {name: errors[name] for name in models if name in errors}
    _warn_of_trouble(fits, unsaved)
    return fits


def _fit_quietly(model: Model, method: str, seed: int, options: GivenOptions) -> Result:
    return run_quietly(model.structure, method, seed, options)


def _warn_of_trouble(fits: ManyFits, unsaved: Mapping[Hashable, str]) -> None:
    if failures := fits.failures:
        reasons = listing((f"{name} ({reason})" for name, reason in failures.items()), most=3)
        message = f"{len(failures)} of {len(fits) + len(failures)} fits failed: {reasons}."
        advice = "They are missing from the result, whose `failures` has each reason."
        warn(warning("fits-failed", message, advice, reasons=failures))
    if unsaved:
        message = (
            "These fits are returned but were not saved, so a later call will fit them again: "
            f"{listing(unsaved, most=20)}. {next(iter(unsaved.values()))}"
        )
        warn(warning("fits-unsaved", message, reasons=unsaved))
    doubtful = [
        name
        for name, fit in fits.items()
        if any(finding.is_warning for finding in fit.result.findings)
    ]
    if doubtful:
        message = f"These fits are doubtful; see each one's check(): {listing(doubtful, most=20)}."
        warn(warning("fits-doubtful", message, names=doubtful))

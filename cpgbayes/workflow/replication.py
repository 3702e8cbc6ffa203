"""What simulation studies and calibration share: replicates that are counted, and can resume."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, check_count
from cpgbayes.model import Model
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.storage.checkpoints import Journal, checkpoint_path


@dataclass(frozen=True)
class Runner:
    """Where replicates run and are kept; see `fit_many`."""

    workers: int | None
    client: Any
    folder: str | os.PathLike[str] | None
    progressbar: bool

    def replicate(
        self,
        name: str,
        function: Callable[..., Any],
        model: Model,
        settings: tuple,
        count: int,
        seed: int,
    ) -> list[Any]:
        """Return ``function(model, seed, *settings)`` for each replicate, or its error as text."""
        if model.structure.frequency is not None:
            raise InputError(
                "A row that stands for several records cannot be simulated as one. "
                "Repeat the rows in the table, and leave out `frequency`."
            )
        count, journal = check_count("replicates", count), None
        if self.folder is not None:
            journal = Journal(checkpoint_path(self.folder, name, ".jsonl", model, (settings, seed)))
        done = journal.read() if journal else {}
        tasks = {
            number: partial(function, model, task_seed(seed, number), *settings)
            for number in range(count)
            if number not in done
        }
        for number, outcome in run_tasks(
            tasks, "Replicates", self.workers, self.client, self.progressbar
        ):
            failed = isinstance(outcome, Failure)
            done[number] = str(outcome) if failed else outcome
            # A dead worker says nothing about the replicate, so a later run tries it again.
            if journal and not (failed and outcome.worker_died):
                journal.add(number, done[number])
        return [done[number] for number in range(count)]


def simulated_model(model: Model, state: np.ndarray, rng: np.random.Generator) -> Model:
    """Return the model with a response drawn at one state."""
    structure = model.structure
    if structure.family.companion is not None:
        drawn = structure.family.draw_observed(fitted_inputs(structure, state), rng)
        return model.with_response(np.where(np.isnan(structure.observed), np.nan, drawn))
    return model.with_response(simulate(structure, structure.training, state[None], rng)[0])

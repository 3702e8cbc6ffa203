"""What simulation studies and calibration share: replicates that are counted, and can resume."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cpgbayes.analysis.prediction.simulate import simulate
from cpgbayes.description.fitted import fitted_inputs
from cpgbayes.errors import InputError, check_count
from cpgbayes.model import Model
from cpgbayes.parallel import Failure, run_tasks, task_seed
from cpgbayes.storage.checkpoints import Journal, checkpoint_path

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Runner:
    """Where replicates run and are kept; see `fit_many`."""

    workers: int | None
    client: "Client | None"
    folder: str | os.PathLike[str] | None
    progressbar: bool

    def replicate[Settings: tuple, Outcome](
        self,
        name: str,
        function: Callable[[Model, int, Settings], Outcome],
        model: Model,
        settings: Settings,
        count: int,
        seed: int,
    ) -> list[Outcome | str]:
        """Return ``function(model, seed, settings)`` for each replicate, or its error as text.

        An outcome must be what JSON can hold. The `settings` go into the name of the file that
        keeps the outcomes, so that only the same study resumes from it.
        """
        if model.structure.frequency is not None:
            raise InputError(
                "A row that stands for several records cannot be simulated as one. "
                "Repeat the rows in the table, and leave out `frequency`."
            )
        count = check_count("replicates", count)
        journal = None
        outcomes: dict[int, Outcome | str] = {}
        if self.folder is not None:
            journal = Journal(checkpoint_path(self.folder, name, ".jsonl", model, (settings, seed)))
            outcomes = journal.read()

        tasks = {
            number: partial(function, model, task_seed(seed, number), settings)
            for number in range(count)
            if number not in outcomes
        }
        finished = run_tasks(tasks, "Replicates", self.workers, self.client, self.progressbar)
        for number, outcome in finished:
            outcomes[number] = str(outcome) if isinstance(outcome, Failure) else outcome
            # A dead worker says nothing about the replicate, so a later run tries it again.
            worker_died = isinstance(outcome, Failure) and outcome.worker_died
            if journal and not worker_died:
                journal.add(number, outcomes[number])
        return [outcomes[number] for number in range(count)]


def simulated_model(model: Model, state: np.ndarray, rng: np.random.Generator) -> Model:
    """Return the model with a response drawn at one state."""
    structure = model.structure
    if structure.family.companion is None:
        return model.with_response(simulate(structure, structure.training, state[None], rng)[0])
    # Counts are drawn with the weights, and are missing where the real ones are.
    drawn = structure.family.draw_observed(fitted_inputs(structure, state), rng)
    return model.with_response(np.where(np.isnan(structure.observed), np.nan, drawn))

"""Independent factorisations, on several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cpgbayes.progress import progress
from cpgbayes.threads import map_in_order


@dataclass(frozen=True)
class Workers:
    """Runs tasks on so many `threads`, and shows their progress.

    A task's result depends on its item alone, so the number of threads changes no answer.
    """

    threads: int

    def map[Item, Outcome](
        self, what: str, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> list[Outcome]:
        """Return the task's outcome for each item, in order."""
        outcomes = []
        with progress(what, len(items)) as advance:
            for outcome in map_in_order(task, items, self.threads):
                outcomes.append(outcome)
                advance()
        return outcomes

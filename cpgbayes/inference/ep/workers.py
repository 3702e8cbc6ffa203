"""Independent factorisations, on several threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

from cpgbayes.progress import progress

# On Windows, Ctrl-C cannot end a wait that has no time limit.
_POLL_SECONDS = 0.2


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
            for outcome in map(task, items) if self.threads == 1 else self._threaded(task, items):
                outcomes.append(outcome)
                advance()
        return outcomes

    def _threaded[Item, Outcome](
        self, task: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            for future in [pool.submit(task, item) for item in items]:
                while wait([future], _POLL_SECONDS).not_done:
                    pass
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)

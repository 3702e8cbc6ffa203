"""Running many tasks, on local processes or a Dask cluster, so that a failure costs only itself."""

import hashlib
import importlib
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from cpgbayes.errors import InputError, check_count, import_extra
from cpgbayes.findings import held_findings
from cpgbayes.progress import can_show_progress, is_watched, progress, progress_shown
from cpgbayes.threads import POLL_SECONDS, available_cores, using_cores

if TYPE_CHECKING:
    from distributed import Client
    from loky import ProcessPoolExecutor

type Tasks[Key, Value] = Mapping[Key, Callable[[], Value]]
type Outcomes[Key, Value] = Generator[tuple[Key, Value | Failure]]

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# A task is given up after it has killed so many workers.
_ATTEMPTS = 2
_QUEUED_PER_THREAD = 4
_IMPORTING = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a task that raised an error, or whose worker died."""

    message: str
    worker_died: bool = False

    def __str__(self) -> str:
        return self.message


def task_seed(seed: int, key: Hashable) -> int:
    """Return a seed that depends on the task alone, not on who runs it or when."""
    digest = hashlib.sha256(f"{check_count('seed', seed, 0)} {key}".encode()).digest()
    return int.from_bytes(digest[:6])


def run_tasks[Key, Value](
    tasks: Tasks[Key, Value],
    what: str,
    workers: int | None,
    client: "Client | None",
    progressbar: bool,
) -> Iterator[tuple[Key, Value | Failure]]:
    """Yield each task's key with its result or a `Failure`, as they finish.

    `what` labels the progress bar. The tasks run on the Dask `client` if there is one, and
    otherwise on so many `workers`, by default one for each core.
    """
    from rich.console import Console
    from rich.progress import track

    if client is not None and workers is not None:
        raise InputError("Give `workers` for local processes or `client` for Dask, not both.")
    workers = available_cores() if workers is None else check_count("workers", workers)
    if client is not None:
        outcomes = _on_dask(tasks, client)
    elif min(workers, len(tasks)) > 1:
        outcomes = _on_processes(tasks, min(workers, len(tasks)))
    else:
        outcomes = ((key, _attempt_on_one_core(task)) for key, task in tasks.items())
    with closing(outcomes):
        if not progressbar or not can_show_progress():
            yield from outcomes
        elif is_watched():
            yield from track(outcomes, what, len(tasks), console=Console(stderr=True))
        else:
            # In a notebook Rich needs ipywidgets, and without them warns at every refresh.
            yield from _with_line_of_progress(outcomes, what, len(tasks))


def _with_line_of_progress[Item](items: Iterator[Item], what: str, total: int) -> Iterator[Item]:
    """Yield the items, and show the share that is done as a fit shows its own progress."""
    with ExitStack() as stack:
        with progress_shown(True):
            advance = stack.enter_context(progress(what, total))
        for item in items:
            advance()
            yield item


def attempt[Value](task: Callable[..., Value], *arguments: object) -> Value | Failure:
    """Return the task's result or a `Failure`; what a fit would warn of is in its findings."""
    try:
        with held_findings():
            return task(*arguments)
    except Exception as error:
        return Failure(explain(error))


def _attempt_on_one_core[Value](task: Callable[[], Value]) -> Value | Failure:
    """Run one task among many, whose workers already share out the cores."""
    with using_cores(1):
        return attempt(task)


def explain(error: Exception) -> str:
    """Say why a task failed."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def one_worker() -> "ProcessPoolExecutor":
    """Return a pool of one process, whose libraries keep to one thread."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, env=_ONE_THREAD)


class _Running[Key](NamedTuple):
    """A task that a worker has: its key, which attempt this is, and the worker's number."""

    key: Key
    tries: int
    worker: int


def _on_processes[Key, Value](tasks: Tasks[Key, Value], workers: int) -> Outcomes[Key, Value]:
    """Give each worker a pool of its own, since a death breaks every task in its pool."""
    from loky import BrokenProcessPool

    waiting = deque((key, 1) for key in tasks)
    running: dict[Future, _Running[Key]] = {}
    pools = [one_worker() for _ in range(workers)]
    idle = list(range(workers))

    def replace_worker(worker: int) -> None:
        pools[worker].shutdown(kill_workers=True)
        pools[worker] = one_worker()

    try:
        while waiting or running:
            while waiting and idle:
                key, tries = waiting.popleft()
                worker = idle.pop()
                try:
                    future = pools[worker].submit(_attempt_on_one_core, tasks[key])
                except BrokenProcessPool:  # it died while idle, which is no fault of this task
                    replace_worker(worker)
                    future = pools[worker].submit(_attempt_on_one_core, tasks[key])
                running[future] = _Running(key, tries, worker)
            # On Windows, Ctrl-C cannot end a wait that has no time limit.
            for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                key, tries, worker = running.pop(future)
                idle.append(worker)
                error = future.exception()
                if not isinstance(error, BrokenProcessPool):
                    yield key, future.result() if error is None else Failure(repr(error))
                    continue
                replace_worker(worker)
                if tries < _ATTEMPTS:
                    waiting.append((key, tries + 1))
                else:
                    message = "The worker died, perhaps for lack of memory."
                    yield key, Failure(message, worker_died=True)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def _attempt_among_threads[Value](task: Callable[[], Value]) -> Value | Failure:
    """Run a task in a process whose other threads run tasks too.

    ArviZ leaves JAX to be imported on first use, and SciPy's look at an array's type is such a
    use. Before Python 3.12.3, a second thread would meanwhile see an empty module, and fail.
    """
    if sys.version_info < (3, 12, 3):
        with _IMPORTING:
            importlib.import_module("arviz")
            with suppress(Exception):  # a broken JAX matters only to those who use it
                getattr(sys.modules.get("jax"), "Array", None)
    return _attempt_on_one_core(task)


def _on_dask[Key, Value](tasks: Tasks[Key, Value], client: "Client") -> Outcomes[Key, Value]:
    """Keep a few tasks queued per thread; Dask itself reruns those of a worker that dies."""
    distributed = import_extra("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise InputError(
            f"`client` must be a dask.distributed.Client, not {type(client).__name__}."
        )
    has_threads = max(client.nthreads().values(), default=1) > 1
    run = _attempt_among_threads if has_threads else _attempt_on_one_core
    waiting = iter(tasks)
    running: dict[Future, Key] = {}
    finished = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        threads = max(sum(client.nthreads().values()), 1)
        room = _QUEUED_PER_THREAD * threads - len(running)
        for key in islice(waiting, max(room, 0)):
            future = client.submit(run, tasks[key], pure=False)
            running[future] = key
            finished.add(future)

    try:
        top_up()
        for future in finished:
            try:
                outcome = future.result()
            except Exception as error:
                message = f"The cluster lost this task ({type(error).__name__})."
                outcome = Failure(message, worker_died=True)
            yield running.pop(future), outcome
            top_up()
    finally:
        client.cancel(list(running))

"""Runs nutpie's chains on a log-density: a compiled one if it can, or else through Python."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from cpgbayes.native import Routine

_POLL_SECONDS = 0.02
# Three such steps turn a normal value by more than half a circle, which ends a path. Longer ones
# would land each draw opposite the last, and leave the variances unexplored.
_LONGEST_STEP = 1.3
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


class Compiled(NamedTuple):
    """A `density` and the map to a `state`, free of Python's lock.

    Once ``stop[0]`` is set, the density is a cheap and harmless one, so each chain ends its draw.
    """

    density: Routine
    state: Routine
    stop: np.ndarray


class Density(Protocol):
    """A log-density of `size` values that are roughly standard normal, over `rows` of data.

    It may also have the attribute ``compiled``, a `Compiled`.
    """

    size: int
    rows: int

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient. Chains call it from several threads."""

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state for each row of `z`."""


def is_free_of_lock(density: Density) -> bool:
    """Say whether it is compiled, and nutpie still has the private names that can call it."""
    from nutpie import _lib

    names = ("LogpFunc", "ExpandFunc", "PyMcModel", "PyVariable", "PySampler")
    known = all(hasattr(_lib, name) for name in names) and hasattr(_lib.PySampler, "from_pymc")
    return known and hasattr(density, "compiled")


def run_chains(density: Density, **options: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return states shaped (chains, draws, size), and statistics; `options` are nutpie's."""
    import nutpie
    import pyarrow

    def start(seed: int) -> np.ndarray:
        # Wider than the approximation, so that R-hat can tell; nearer where that is not finite.
        z = np.random.default_rng(seed).uniform(-2, 2, density.size)
        for _ in range(30):
            if guarded(z)[0] > peak - 10 * density.size - 20:
                break
            z /= 2
        return z

    # This also compiles the kernels before the threads need them.
    peak, guarded = density(np.zeros(density.size))[0], _Guarded(density)
    compiled = is_free_of_lock(density)
    model = _CompiledModel(guarded, start) if compiled else _python_model(guarded, start)
    # Left to block, nutpie would answer Ctrl-C with a short trace as if it had finished.
    running = nutpie.sample(model, return_raw_trace=True, blocking=False, **options)
    trace, tune = guarded.finish(running).get_arrow_trace(), options["tune"]
    chains, statistics = (list(map(pyarrow.record_batch, part)) for part in trace)
    values = np.array(
        [np.asarray(x.column("x").flatten()).reshape(len(x), -1)[tune:] for x in chains]
    )
    if not compiled:
        values = density.states(values.reshape(-1, density.size)).reshape(*values.shape[:2], -1)
    stats = {
        name: np.array([np.asarray(chain.column(column))[tune:] for chain in statistics])
        for column, name in _STATS.items()
    }
    return values, stats


class _Guarded:
    """A density for nutpie's threads, in which an exception would become a Rust panic."""

    def __init__(self, density: Density) -> None:
        self.density, self.compiled = density, getattr(density, "compiled", None)
        self._error: BaseException | None = None

    @property
    def error(self) -> BaseException | None:
        return self._error or next(
            iter(self.compiled.density.errors if self.compiled else ()), None
        )

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if self._error is None:
            try:
                return self.density(z)
            except BaseException as error:
                self._error = error
        # Once sampling is to stop, a cheap and harmless density lets each chain end its draw.
        return -float(z @ z) / 2, -z

    def finish(self, running: Any) -> Any:
        """Return the trace; after an error or Ctrl-C, stop the chains and raise it."""
        try:
            while (error := self.error) is None:
                with suppress(TimeoutError):
                    trace = running.wait(timeout=_POLL_SECONDS)
                    if self.error is None:
                        return trace
        except BaseException as stopped:
            error = self.error or stopped
        self._error = error
        if self.compiled:
            self.compiled.stop[0] = 1
        # Chains that outlive the interpreter crash it. Those already ended cannot be cancelled.
        with suppress(Exception):
            running.cancel()
        raise error


def _python_model(guarded: _Guarded, start: Callable[[int], np.ndarray]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    size = guarded.density.size
    return from_pyfunc(
        size,
        lambda: guarded,
        lambda *_: lambda z: {"x": z.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=start,
    )


class _CompiledModel:
    """Stands in for a PyMC model that nutpie has compiled, whose draws are states."""

    def __init__(self, guarded: _Guarded, start: Callable[[int], np.ndarray]) -> None:
        self.n_dim, self._guarded, self._start = guarded.density.size, guarded, start

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *rest: Any) -> Any:
        from nutpie import _lib

        assert self._guarded.compiled is not None
        density, state, _ = self._guarded.compiled
        # Making the variables fills these in.
        sizes: dict[str, int] = {}
        dims: dict[str, list[str]] = {}
        shape = (state.outputs,)
        model = _lib.PyMcModel(
            _lib.LogpFunc(density.entry, density.data, self),
            _lib.ExpandFunc(self.n_dim, state.outputs, state.expansion, state.data, self),
            _lib.PyVariable.new_variables(["x"], ["float64"], [shape], sizes, dims),
            self.n_dim,
            sizes,
            {},
            self._start,
            None,
        )
        _rotate_exactly(settings)
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


def _rotate_exactly(settings: Any) -> None:
    """Have each step follow a standard normal exactly, and approximate only what departs from it.

    A nutpie that lacks these settings keeps its leapfrog, which is as right and takes more steps.
    """
    with suppress(AttributeError, KeyError, ValueError):
        chosen = settings.as_dict()["settings"] | {"trajectory_kind": "ExactNormal"}
        steps = chosen["adapt_options"]["step_size_settings"]["adapt_options"]
        steps["dual_average"]["max_step_size"] = _LONGEST_STEP
        settings.update_settings(chosen)

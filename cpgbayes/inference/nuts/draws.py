"""Keeps the chains' states in bounded memory, by thinning them once they are large."""

from collections.abc import Callable, Sequence

import numpy as np

from cpgbayes.inference.nuts.paths import STATISTICS

_COUNTS = ("tree_depth", "n_steps")
_FLAGS = ("diverging", "reached_max_treedepth")
# How the statistics of a model's independent parts make one.
_OVER_PARTS: dict[str, Callable[..., np.ndarray]] = {
    "diverging": np.max,
    "energy": np.sum,
    "lp": np.sum,
    "tree_depth": np.max,
    "n_steps": np.sum,
    "step_size": np.min,
    "acceptance_rate": np.mean,
    "reached_max_treedepth": np.max,
}
# And those of the draws that one kept draw stands for. The others are the kept draw's own.
_OVER_THINNED = {"diverging": np.maximum, "n_steps": np.add, "reached_max_treedepth": np.maximum}


class KeptDraws:
    """Every `thinning`-th state of each chain, up to a `capacity` for each.

    Attributes
    ----------
    made : int
        The draws that each chain has made, kept or not.
    thinning : int
        A power of 2.
    """

    def __init__(self, chains: int, capacity: int, size: int) -> None:
        self.made = 0
        self.thinning = 1
        # Rows take up memory only once they are written.
        self._states = [np.empty((capacity, size)) for _ in range(chains)]
        self._statistics: list[np.ndarray] = []

    @property
    def count(self) -> int:
        """How many of each chain's draws are kept."""
        return self.made // self.thinning

    def make_room_for(self, total: int) -> None:
        """Thin until there is room for the chains to reach `total` draws."""
        while total // self.thinning > len(self._states[0]):
            for states in self._states:
                for row in range(self.count // 2):
                    states[row] = states[2 * row + 1]
            self.thinning *= 2

    def to_keep(self, draws: np.ndarray) -> np.ndarray:
        """Return those of a chain's next draws whose states are wanted."""
        return draws[-(self.made + 1) % self.thinning :: self.thinning]

    def write(self, chain: int, positions: np.ndarray | slice, states: np.ndarray) -> None:
        """Keep some elements of the states that `to_keep` asked for."""
        self._states[chain][self.count : self.count + len(states), positions] = states

    def finish_run(self, statistics: Sequence[Sequence[np.ndarray]]) -> None:
        """Count a run as made, given the statistics of each part's each chain."""
        self._statistics.append(np.array(statistics))
        self.made += self._statistics[-1].shape[2]

    def first_elements(self, count: int) -> np.ndarray:
        """Return the start of each state, such as the parameters: (chains, draws, count)."""
        return np.array([states[: self.count, :count] for states in self._states])

    def take_states(self) -> np.ndarray:
        """Return the states, shaped (chains, draws, size), giving up each chain's room in turn."""
        joined = np.empty((len(self._states), self.count, self._states[0].shape[1]))
        for chain in joined:
            chain[:] = self._states.pop(0)[: self.count]
        return joined

    def statistics(self) -> dict[str, np.ndarray]:
        """Return each statistic, shaped (chains, draws). No divergence is thinned away."""
        table = np.concatenate(self._statistics, axis=2)  # (parts, chains, made, statistics)
        firsts = self.thinning * np.arange(self.count)
        found = {}
        for column, name in enumerate(STATISTICS):
            values = _OVER_PARTS[name](table[..., column], axis=0)
            if name in _OVER_THINNED:
                values = _OVER_THINNED[name].reduceat(values, firsts, axis=1)
            else:
                values = values[:, firsts + self.thinning - 1]
            found[name] = values.astype(
                bool if name in _FLAGS else int if name in _COUNTS else float
            )
        return found

"""States and replicate responses from a fit, for its checks and their plots."""

from collections.abc import Iterator

import numpy as np

from cpgbayes.analysis.answers import Answers
from cpgbayes.analysis.checks import predictive
from cpgbayes.analysis.checks.classes import FITTED, Classes, tenths
from cpgbayes.analysis.checks.drawn import drawn_states
from cpgbayes.analysis.prediction import draws
from cpgbayes.analysis.records import record_rows
from cpgbayes.description import Structure
from cpgbayes.errors import check_count, check_seed
from cpgbayes.streams import Stream


class Simulator:
    """Draws from one fit. A `seed` of None stands for the fit's own.

    Throughout, `random_effects` is ``"keep"`` for effects drawn given the data, or ``"new"`` for
    effects drawn afresh from their law. Responses are for all the rows, or for the `part` of them
    that is one kind of record.
    """

    def __init__(self, answers: Answers, part: Structure | None = None) -> None:
        self.answers = answers
        self.structure = part or answers.structure
        self.result = answers.result

    def of(self, part: Structure) -> "Simulator":
        """Return the simulator of one of the parts that `by_kind` gives."""
        return Simulator(self.answers, part)

    def generator(
        self, seed: int | None = None, stream: Stream = Stream.CHECKS
    ) -> np.random.Generator:
        """Return one stream of random numbers."""
        return draws.generator(self.result, None if seed is None else check_seed(seed), stream)

    def states(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return `n` states to simulate from: posterior draws, or the estimates over and over."""
        if self.result.has_draws:
            return draws.some_states(self.structure, self.result, n, rng)
        return np.broadcast_to(self.result.point, (n, self.structure.size))

    def one_state(self, seed: int | None) -> np.ndarray:
        """Return the estimates or, with random terms, one joint draw given the data."""
        if not self.structure.terms:
            return self.result.point
        rng = self.generator(seed, Stream.ONE_STATE)
        return drawn_states(self.structure, self.answers.drawn, 1, rng)[0]

    def mean_at(self, state: np.ndarray, random_effects: str = "keep") -> np.ndarray:
        """Return each row's expected response at one state; new effects are typical ones."""
        structure = self.structure
        rows = structure.rows(fresh=predictive.fresh_terms(structure, random_effects))
        with np.errstate(all="ignore"):
            inputs = [values[0] for values in structure.inputs(rows, state[None])]
            mean = structure.family.mean(inputs)
        return np.broadcast_to(mean, structure.y.shape)

    def replicates(
        self,
        n: int,
        rng: np.random.Generator,
        random_effects: str = "keep",
        held: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Return batches of replicates, each at its own drawn state unless one is `held`."""
        structure = self.structure
        fresh = predictive.fresh_terms(structure, random_effects)

        def states_of(batch: np.ndarray) -> np.ndarray:
            if held is not None:
                return np.broadcast_to(held, (len(batch), structure.size))
            if fresh:
                return self.states(len(batch), rng)
            return drawn_states(structure, self.answers.drawn, len(batch), rng)

        rows = structure.rows(fresh=fresh)[record_rows(structure)]
        return predictive.replicates(structure, rows, states_of, check_count("n", n, 20), rng)

    def replicates_by_mean(
        self, n: int, seed: int | None, random_effects: str
    ) -> tuple[Iterator[np.ndarray], Classes]:
        """Return replicates, and the rows' tenths by expected response.

        Rows sorted by their fitted effects are sorted partly by their own errors. So the tenths
        and the replicates share one draw of the effects, which tells no more of the data than of
        a replicate.
        """
        keeps_effects = random_effects == "keep" and self.structure.terms
        held = self.one_state(seed) if keeps_effects else None
        mean = self.mean_at(self.result.point if held is None else held, random_effects)
        replicates = self.replicates(n, self.generator(seed), random_effects, held)
        return replicates, tenths(mean, FITTED)

"""Draws of the whole state, from a mixture of Gaussians over the outer parameters.

An emulator of the evidence is fitted to the design and to a pilot of more points. The
points that it then proposes are each factorised. The true evidence over the emulator's is a point's
importance weight, and decides how many sets of latent values are drawn there.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes.errors import InputError
from cpgbayes.inference.ep.design import Design
from cpgbayes.inference.ep.emulator import Emulator, Evaluation
from cpgbayes.inference.ep.outer import OuterParameters
from cpgbayes.inference.ep.proposals import Proposer
from cpgbayes.inference.ep.search import Centre
from cpgbayes.inference.ep.sweeps import Propagation
from cpgbayes.inference.ep.workers import Workers

_DRAWS_PER_POINT = 50
_FEWEST_POINTS = 50
_PILOT_POINTS_PER_PARAMETER = 3
_LARGE_FACTOR = 1e8
_LONGER_CHAINS = 4
_MOST_ROUNDS = 3
# A further round aims at this many times the number wanted, and takes at most this many times.
_MARGIN = 1.5
_MOST_GROWTH = 3
# A round stands if its weighted points are worth this share of the number wanted. Less even
# weights are the sign of an emulator that has missed a long tail.
_EVEN_ENOUGH = 0.88
# Weights average 1 only roughly, so a few more draws are made than are needed.
_SURPLUS = 1.08
_LARGEST_WEIGHT = 10.0


class Mixture(NamedTuple):
    """Draws, and how well the points that they were made at stand for the posterior.

    Attributes
    ----------
    states : numpy.ndarray
        Shaped (draws, size), in random order.
    points : int
        The number of values of the outer parameters.
    effective_points : float
        How many evenly weighted points those are worth.
    unsettled_share : float
        The share of them whose sweeps did not settle.
    """

    states: np.ndarray
    points: int
    effective_points: float
    unsettled_share: float


class _Visit(NamedTuple):
    """What was found at one point; `evaluation` is None where the sweeps did not settle."""

    evaluation: Evaluation | None
    weight: float
    states: np.ndarray


class _Round(NamedTuple):
    """An emulator, the points that it proposed, and what was found at them."""

    emulator: Emulator
    points: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    unsettled: np.ndarray

    @property
    def effective_points(self) -> float:
        """How many evenly weighted points these are worth."""
        if not self.weights.any():
            return 0.0
        evenness = (self.shares @ self.weights) ** 2 / (self.shares @ self.weights**2)
        return len(self.points) * float(evenness)


class MixtureSampler:
    """Integrates over the outer parameters, given the design around their mode."""

    def __init__(
        self,
        propagation: Propagation,
        outer: OuterParameters,
        centre: Centre,
        design: Design,
        workers: Workers,
        rng: np.random.Generator,
    ) -> None:
        self._propagation = propagation
        self._outer = outer
        self._centre = centre
        self._design = design
        self._workers = workers
        self._rng = rng

    def sample(self, draws: int) -> Mixture:
        """Draw states, and try again with a better emulator if the weights are too uneven."""
        design = self._design
        if not self._outer.size:
            states = self._propagation.draw(design.centre, draws, self._rng)
            is_unsettled = not design.is_close(design.centre)
            return Mixture(
                states=np.ascontiguousarray(states),
                points=1,
                effective_points=1.0,
                unsettled_share=float(is_unsettled),
            )

        best, batches = self._best_round(draws)
        mean_weight = best.shares @ best.weights
        if not mean_weight > 0.01:
            raise InputError(
                "Expectation propagation could not find where the posterior of the variances and "
                "the family's parameters lies. Use fit('nuts')."
            )
        while (missing := draws - sum(map(len, batches))) > 0:
            quotas = (_SURPLUS * missing + len(best.points)) * best.shares / mean_weight
            visits = self._visit_all(best.points, best.emulator, quotas)
            batches += [visit.states for visit in visits]
            visits.clear()
        return Mixture(
            states=self._thinned(batches, draws),
            points=len(best.points),
            effective_points=best.effective_points,
            unsettled_share=float(best.shares @ best.unsettled),
        )

    def _best_round(self, draws: int) -> tuple[_Round, list[np.ndarray]]:
        """Return the round with the most even weights, and its draws if it was the last."""
        parts = self._outer.parts
        centre = self._centre
        # Longer chains get further along a curved ridge, and are cheap beside a large factor.
        operations = self._propagation.latent.information.analysis.operations
        effort = _LONGER_CHAINS if operations > _LARGE_FACTOR else 1
        proposer = Proposer(
            self._outer,
            self._design.coordinates,
            centre.point,
            centre.covariance,
            self._rng,
            effort,
        )
        evaluations = list(self._design.evaluations)
        wanted = max(draws // _DRAWS_PER_POINT, _FEWEST_POINTS)
        count = wanted
        rounds: list[_Round] = []
        visits: list[_Visit] = []
        for _ in range(_MOST_ROUNDS):
            evaluations += _evaluations_of(visits)
            visits.clear()  # lets go of a failed round's draws
            emulator = Emulator(evaluations, parts)
            pilot = proposer.pilot(emulator, _PILOT_POINTS_PER_PARAMETER * len(parts))
            evaluations += _evaluations_of(self._visit_all(pilot, emulator, np.zeros(len(pilot))))

            emulator = Emulator(evaluations, parts)
            points, shares = proposer.propose(emulator, count)
            visits = self._visit_all(points, emulator, _SURPLUS * draws * shares)
            weights = np.array([visit.weight for visit in visits])
            unsettled = np.array([visit.evaluation is None for visit in visits])
            rounds.append(_Round(emulator, points, shares, weights, unsettled))
            worth = rounds[-1].effective_points
            if worth >= _EVEN_ENOUGH * wanted:
                break
            # The next emulator will have these values too, and more points make up for the rest.
            count = min(int(_MARGIN * wanted * count / max(worth, 1)), _MOST_GROWTH * wanted)
        best = max(rounds, key=lambda one: one.effective_points)
        return best, [visit.states for visit in visits if best is rounds[-1]]

    def _visit_all(
        self, points: np.ndarray, emulator: Emulator, quotas: np.ndarray
    ) -> list[_Visit]:
        """Find the evidence at each point, and there draw its quota of states times its weight."""
        smooth = self._design.coordinates.of(points)
        expected = emulator.evidence(smooth)
        # A generator for each point makes the draws the same on any number of threads.
        generators = self._rng.spawn(len(points))
        no_states = np.zeros((0, self._propagation.structure.size))

        def visit(index: int) -> _Visit:
            sweep = self._design.sweep_at(points[index])
            # Far from its fixed point, a sweep's evidence and Gaussian can be anything.
            if sweep is None or not self._design.is_close(sweep):
                return _Visit(None, 0.0, no_states)
            rng = generators[index]
            weight = np.exp(min(sweep.evidence - expected[index], np.log(_LARGEST_WEIGHT)))
            count = int(weight * quotas[index] + rng.random())  # rounded at random, so without bias
            states = self._propagation.draw(sweep, count, rng) if count else no_states
            return _Visit(Evaluation(smooth[index], sweep.evidence), weight, states)

        what = "EP, drawing" if quotas.any() else "EP, exploring the tails"
        return self._workers.map(what, visit, range(len(points)))

    def _thinned(self, batches: list[np.ndarray], draws: int) -> np.ndarray:
        """Keep the same share of every batch, and shuffle. Batches are freed as they are copied."""
        total = sum(map(len, batches))
        is_kept = np.zeros(total, dtype=bool)
        is_kept[np.arange(draws) * total // draws] = True
        destinations = np.zeros(total, dtype=int)
        destinations[is_kept] = self._rng.permutation(draws)
        states = np.empty((draws, self._propagation.structure.size))
        stop = total
        while batches:
            batch = batches.pop()
            span = slice(stop - len(batch), stop)
            states[destinations[span][is_kept[span]]] = batch[is_kept[span]]
            stop = span.start
        return states


def _evaluations_of(visits: list[_Visit]) -> list[Evaluation]:
    return [visit.evaluation for visit in visits if visit.evaluation is not None]

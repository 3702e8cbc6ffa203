"""The full posterior of a regression, by NUTS preconditioned with its Laplace fit."""

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.nuts.lookup import Lookup, carry_back, look_up
from cpgbayes.inference.nuts.preconditioner import Preconditioner
from cpgbayes.inference.nuts.sampler import Settings, nuts_method, sample_posterior
from cpgbayes.inference.nuts.transform import to_gradient, to_state
from cpgbayes.inference.result import Result


class Posterior:
    """The log posterior density in the sampler's coordinates, from the kernels that the Ops use."""

    def __init__(self, structure: Structure) -> None:
        marginal = Marginal(structure)
        target = Target(marginal, priors=True)
        optimum = target.minimise()
        assert target.table is not None
        built = Preconditioner(
            marginal,
            optimum.point.detail,
            target.bounds,
            target.table,
            target.working_root(optimum),
        )
        self.own, self.parts, self.priors = built.coordinates, built.parts, target.table
        self.size, self.rows = len(self.own.pull) + len(self.own.outer), len(structure.y)
        self._state_size, self._likelihood = structure.size, marginal.likelihood
        self._arrays = [slot for slot, scalar in enumerate(marginal.is_scalar) if not scalar]
        self._scalars = [
            (slot, structure.predictors[slot].columns.start)
            for slot, scalar in enumerate(marginal.is_scalar)
            if scalar
        ]
        self._lookup = Lookup.of(structure, self._arrays)
        self._offsets = marginal.offsets[self._arrays]
        self._follow_the_mode()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        state, by_state = np.empty(self._state_size), np.zeros(self._state_size)
        own, parts, lookup = self.own, self.parts, self._lookup
        prior, tape = to_state(z, state, own, parts, self.priors)
        inputs = list(look_up(state, self._offsets, lookup))
        for slot, place in self._scalars:
            inputs.insert(slot, float(state[place]))
        value, slopes = self._likelihood.total(inputs)
        for slot, place in self._scalars:
            by_state[place] = slopes[slot]
        arrays = (
            slopes[0][None]
            if len(self._arrays) == 1
            else np.array([slopes[k] for k in self._arrays])
        )
        carry_back(arrays, by_state, lookup)
        return prior + value, to_gradient(state, tape, by_state, own, parts)

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state for each row of `z`."""
        states = np.empty((len(z), self._state_size))
        for row, state in zip(z, states, strict=True):
            to_state(row, state, self.own, self.parts, self.priors)
        return states

    def _follow_the_mode(self) -> None:
        """Find how far each of the terms' parameters moves the mode of the rest, and shift by that.

        The rest are nearly standard normal, so that distance is the change in their gradient.
        """
        own, inner = self.own, len(self.own.pull)
        steps = np.linalg.solve(own.outer_root, np.diag(np.diag(own.outer_root).clip(max=1)))
        for place, step in enumerate(steps.T):
            ends = [np.r_[np.zeros(inner), side * step] for side in (-1, 1)]
            before = [self(z) for z in ends]
            bend = 2 * np.tanh(own.outer_root[place] @ step / 2)
            own.shift[place] = (before[1][1] - before[0][1])[:inner] / (2 * bend)
            if not sum(self(z)[0] for z in ends) > before[0][0] + before[1][0]:
                own.shift[place] = 0


@nuts_method
def fit_nuts(structure: Structure, settings: Settings) -> Result:
    """Sample the posterior; see `sampler.Settings` for the options."""
    return sample_posterior(structure, Posterior(structure), settings)

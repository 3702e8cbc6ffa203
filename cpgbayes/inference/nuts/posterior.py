"""The full posterior of a regression, by NUTS preconditioned with its Laplace fit."""

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.nuts.sampler import Settings, nuts_method, sample_posterior
from cpgbayes.inference.patterns import Patterns, carry_back, look_up
from cpgbayes.inference.result import Result
from cpgbayes.inference.whitened import to_gradient, to_state
from cpgbayes.inference.whitening import whiten
from cpgbayes.jit import kernel


# Each call into a kernel hands Python's lock to another chain, which costs more than a small
# kernel does. So the steps on either side of the likelihood are joined.
@kernel
def _forward(
    z: np.ndarray, state: np.ndarray, whitening: tuple, offsets: np.ndarray, patterns: tuple
) -> tuple[float, np.ndarray, np.ndarray]:
    prior, tape = to_state(z, state, *whitening)
    return prior, tape, look_up(state, offsets, *patterns)


@kernel
def _backward(
    z: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
    slopes: np.ndarray,
    by_state: np.ndarray,
    whitening: tuple,
    patterns: tuple,
) -> np.ndarray:
    carry_back(slopes, by_state, *patterns)
    return to_gradient(z, state, tape, by_state, *whitening)


class Posterior:
    """The log posterior density in whitened coordinates, from the kernels that the Ops use."""

    def __init__(self, structure: Structure) -> None:
        marginal = Marginal(structure)
        target = Target(marginal, priors=True)
        optimum = target.minimise()
        mode, table = optimum.point.detail, target.table
        assert table is not None
        gaussian = marginal.gaussian(mode, target.working_root(optimum), target.bounds)
        whitening = whiten(marginal, marginal.state(mode), gaussian, table)
        self.size, self.rows = len(whitening.places), len(structure.y)
        self._state_size, self._likelihood = structure.size, marginal.likelihood
        self._forward, self._backward = (*whitening, *table), (*whitening[:4], whitening.outer_root)
        self._arrays = [slot for slot, scalar in enumerate(marginal.is_scalar) if not scalar]
        self._scalars = [
            (slot, structure.predictors[slot].columns.start)
            for slot, scalar in enumerate(marginal.is_scalar)
            if scalar
        ]
        self._patterns = tuple(Patterns.of(structure, self._arrays))
        self._offsets = marginal.offsets[self._arrays]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        state, by_state = np.empty(self._state_size), np.zeros(self._state_size)
        prior, tape, predictors = _forward(z, state, self._forward, self._offsets, self._patterns)
        inputs = list(predictors)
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
        gradient = _backward(z, state, tape, arrays, by_state, self._backward, self._patterns)
        return prior + value, gradient

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state for each row of `z`."""
        states = np.empty((len(z), self._state_size))
        for row, state in zip(z, states, strict=True):
            to_state(row, state, *self._forward)
        return states


@nuts_method
def fit_nuts(structure: Structure, settings: Settings) -> Result:
    """Sample the posterior; see `sampler.Settings` for the options."""
    return sample_posterior(structure, Posterior(structure), settings)

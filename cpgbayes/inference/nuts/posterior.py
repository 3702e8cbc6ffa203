"""The full posterior of a regression, by NUTS preconditioned with its Laplace fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpgbayes import native
from cpgbayes.description import Structure
from cpgbayes.description.prior_density import PriorTable
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.inference.nuts.chains import Compiled
from cpgbayes.inference.nuts.layout import Coordinates
from cpgbayes.inference.nuts.lookup import Lookup, carry_back, look_up
from cpgbayes.inference.nuts.preconditioner import Preconditioner
from cpgbayes.inference.nuts.rivals import with_mode_findings
from cpgbayes.inference.nuts.sampler import Settings, sample_posterior
from cpgbayes.inference.nuts.transform import to_gradient, to_state
from cpgbayes.inference.result import Result
from cpgbayes.jit import kernel


class _Model(NamedTuple):
    """The density's data; `size` is a state's, and `stop` is that of `Compiled`."""

    own: Coordinates
    parts: Any
    priors: PriorTable
    to_state: Any
    to_gradient: Any
    lookup: Lookup
    likelihood: Any
    size: int
    stop: np.ndarray


@kernel(no_cpython_wrapper=True)
def _log_density(model: _Model, z: np.ndarray, gradient: np.ndarray) -> float:
    total = 0.0
    if model.stop[0]:
        for k in range(len(z)):
            total, gradient[k] = total - z[k] * z[k] / 2, -z[k]
        return total
    state, by_state = np.empty(model.size), np.zeros(model.size)
    total, tape = model.to_state(z, state, model.own, model.parts, model.priors)
    inputs = look_up(state, model.lookup)
    slopes = np.empty(len(inputs))
    total += native.call(model.likelihood, inputs, slopes)
    carry_back(slopes, by_state, model.lookup)
    own = model.to_gradient(state, tape, by_state, model.own, model.parts)
    for k in range(len(z)):
        gradient[k] = own[k]
        total = total if math.isfinite(own[k]) else -np.inf
    return total


@kernel(no_cpython_wrapper=True)
def _state(model: tuple, z: np.ndarray, state: np.ndarray) -> float:
    own, parts, priors, forward = model
    forward(z, state, own, parts, priors)
    return 0.0


class Posterior:
    """The log posterior density in the sampler's coordinates, from the kernels that the Ops use.

    Attributes
    ----------
    own, parts, priors
        The arguments of `to_state` and `to_gradient`.
    optimum : Optimum
        The posterior mode that they are built around.
    """

    def __init__(self, structure: Structure) -> None:
        marginal = Marginal(structure)
        target = Target(marginal, priors=True, straight=True)
        optimum = self.optimum = target.minimise()
        assert target.table is not None
        root = target.working_root(optimum)
        built = Preconditioner(marginal, optimum.point.detail, target, root)
        self.own, self.parts, self.priors = built.coordinates, built.parts, target.table
        self.size, self.rows = len(self.own.pull) + len(self.own.outer), len(structure.y)
        vector, stop, coordinates = np.zeros(2), np.zeros(1, np.int64), (self.own, self.parts)
        forward = native.Link(to_state, vector, vector, *coordinates, self.priors)
        backward = native.Link(to_gradient, vector, np.zeros((2, 2)), vector, *coordinates)
        lengths = [1 if scalar else self.rows for scalar in marginal.design.is_scalar]
        lookup, likelihood = Lookup.of(structure, lengths), marginal.likelihood.routine(lengths)
        model = _Model(
            *coordinates, self.priors, forward, backward, lookup, likelihood, structure.size, stop
        )
        self.compiled = Compiled(
            native.Routine(_log_density, model, self.size, self.size),
            native.Routine(_state, (*coordinates, self.priors, forward), self.size, structure.size),
            stop,
        )
        self._follow_the_mode()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        return self.compiled.density(z)

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state for each row of `z`."""
        states = np.empty((len(z), self.compiled.state.outputs))
        for row, state in zip(z, states, strict=True):
            state[:] = self.compiled.state(row)[1]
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


def fit_nuts(structure: Structure, settings: Settings) -> Result:
    """Sample the posterior; see `sampler.Settings` for the options."""
    posterior = Posterior(structure)
    result = sample_posterior(structure, posterior, settings)
    return with_mode_findings(result, structure, posterior.optimum)

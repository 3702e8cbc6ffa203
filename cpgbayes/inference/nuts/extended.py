"""The sampler's coordinates for a model to whose predictors something else is added.

An addition e to the rows moves the mode of the standard normal coordinates by about -Mᵀ W e, where
M holds the predictors' slopes in those coordinates and W the rows' curvatures. Sampling the
distance from that moving mode keeps the coordinates nearly independent of whatever makes e. It is a
shift, so the density needs no Jacobian, and it is valid however rough the approximation.
"""

from typing import Any, NamedTuple

import numpy as np

from cpgbayes import native
from cpgbayes.description import Structure
from cpgbayes.description.prior_density import PriorTable
from cpgbayes.inference.nuts.layout import Coordinates
from cpgbayes.inference.nuts.lookup import Lookup, carry_back, look_up
from cpgbayes.inference.nuts.posterior import Posterior
from cpgbayes.inference.nuts.transform import to_gradient, to_state
from cpgbayes.jit import kernel

_routine = kernel(no_cpython_wrapper=True)


class _Model(NamedTuple):
    """The kernels' data. `places` are those of the additions among the likelihood's inputs."""

    own: Coordinates
    parts: Any
    priors: PriorTable
    to_state: Any
    to_gradient: Any
    lookup: Lookup
    likelihood: Any
    places: np.ndarray
    coordinates: int
    size: int


class _Mode(NamedTuple):
    """Where the coordinates are zero; `linear` is 1 where a state is linear in them, else 0."""

    state: np.ndarray
    tape: np.ndarray
    gradient: np.ndarray
    inputs: np.ndarray
    curvatures: np.ndarray
    linear: np.ndarray


@kernel(no_cpython_wrapper=True, inline="always")
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@_routine
def _posterior(model: _Model, x: np.ndarray, out: np.ndarray) -> float:
    count, state, by_state = model.coordinates, np.empty(model.size), np.zeros(model.size)
    total, tape = model.to_state(x[:count], state, model.own, model.parts, model.priors)
    inputs, added, by_added = look_up(state, model.lookup), x[count:], out[count:]
    for k in range(len(added)):
        inputs[model.places[k]] += added[k]
    slopes = np.empty(len(inputs))
    total += native.call(model.likelihood, inputs, slopes)
    for k in range(len(added)):
        by_added[k] = slopes[model.places[k]]
    carry_back(slopes, by_state, model.lookup)
    _copy(model.to_gradient(state, tape, by_state, model.own, model.parts), out)
    return total


@_routine
def _state(model: _Model, z: np.ndarray, out: np.ndarray) -> float:
    return model.to_state(z, out, model.own, model.parts, model.priors)[0]


@_routine
def _state_pullback(model: _Model, x: np.ndarray, out: np.ndarray) -> float:
    """Take the coordinates, then the cotangents of the state, and last that of the log prior."""
    count, state = model.coordinates, np.empty(model.size)
    tape = model.to_state(x[:count], state, model.own, model.parts, model.priors)[1]
    both = model.to_gradient(state, tape, x[count:-1].copy(), model.own, model.parts)
    prior = model.to_gradient(state, tape, np.zeros(model.size), model.own, model.parts)
    for k in range(count):
        out[k] = both[k] + (x[-1] - 1) * prior[k]
    return 0.0


@_routine
def _shift(data: tuple[_Model, _Mode], added: np.ndarray, out: np.ndarray) -> float:
    model, mode = data
    slopes, by_state = np.zeros(len(mode.inputs)), np.zeros(model.size)
    for k in range(len(added)):
        slopes[model.places[k]] = mode.curvatures[k] * added[k]
    carry_back(slopes, by_state, model.lookup)
    for k in range(model.size):
        by_state[k] *= mode.linear[k]
    gradient = model.to_gradient(mode.state, mode.tape, by_state, model.own, model.parts)
    for k in range(model.coordinates):
        out[k] = gradient[k] - mode.gradient[k] if k < len(model.own.pull) else 0.0
    return 0.0


@_routine
def _shift_pullback(data: tuple[_Model, _Mode], by_z: np.ndarray, out: np.ndarray) -> float:
    model, mode = data
    z, state, length = np.zeros(model.coordinates), np.empty(model.size), 1.0
    for k in range(len(model.own.pull)):
        length += abs(by_z[k])
    for k in range(len(model.own.pull)):
        z[k] = by_z[k] / length
    model.to_state(z, state, model.own, model.parts, model.priors)
    for k in range(model.size):
        state[k] = state[k] if mode.linear[k] else mode.state[k]
    inputs = look_up(state, model.lookup)
    for k in range(len(out)):
        place = model.places[k]
        out[k] = length * mode.curvatures[k] * (inputs[place] - mode.inputs[place])
    return 0.0


def extended_routines(structure: Structure, slots: tuple[int, ...]) -> dict[str, native.Routine]:
    """Return the routines for a model with an addition to each row of the predictors in `slots`.

    ============== ========================= ============= ===================================
    Name           Takes                     Returns       Fills
    ============== ========================= ============= ===================================
    posterior      coordinates and additions log posterior its gradient
    state          coordinates               log prior     the state
    shift          additions                               how far they move the coordinates
    ============== ========================= ============= ===================================

    The last two each have a ``_pullback``.
    """
    posterior, rows = Posterior(structure), len(structure.y)
    count, size, coordinates = posterior.size, structure.size, (posterior.own, posterior.parts)
    lengths = [
        rows if slot in slots or predictor.design is not None or offset.any() else 1
        for slot, (predictor, offset) in enumerate(
            zip(structure.predictors, structure.training.offsets, strict=True)
        )
    ]
    starts, state = np.cumsum([0, *lengths]), np.empty(size)
    tape = to_state(np.zeros(count), state, *coordinates, posterior.priors)[1]
    likelihood = structure.likelihood()
    model = _Model(
        *coordinates,
        posterior.priors,
        native.Link(to_state, state, state, *coordinates, posterior.priors),
        native.Link(to_gradient, state, tape, state, *coordinates),
        Lookup.of(structure, lengths),
        likelihood.routine(lengths),
        np.add.outer(starts[list(slots)], np.arange(rows)).ravel(),
        count,
        size,
    )
    added = len(model.places)
    routines = {
        "posterior": native.Routine(_posterior, model, count + added, count + added),
        "state": native.Routine(_state, model, count, size),
        "state_pullback": native.Routine(_state_pullback, model, count + size + 1, count),
    }
    if slots:
        linear = structure.linear(structure.training, state[None])
        inputs = [np.broadcast_to(x[0], n).copy() for x, n in zip(linear, lengths, strict=True)]
        hessian = likelihood.derivatives(
            [x if len(x) == rows else x.item() for x in inputs]
        ).hessian
        is_linear = np.ones(size)
        is_linear[: len(posterior.own.lower)] = np.isinf(posterior.own.lower) & np.isinf(
            posterior.own.upper
        )
        walls = posterior.own.walls
        is_linear[np.r_[walls.places, np.flatnonzero(walls.ridges.any(axis=0))]] = 0
        mode = _Mode(
            state,
            tape,
            to_gradient(state, tape, np.zeros(size), *coordinates),
            np.concatenate(inputs),
            np.concatenate([hessian[slot, slot] for slot in slots]),
            is_linear,
        )
        routines["shift"] = native.Routine(_shift, (model, mode), added, count)
        routines["shift_pullback"] = native.Routine(_shift_pullback, (model, mode), count, added)
    return routines

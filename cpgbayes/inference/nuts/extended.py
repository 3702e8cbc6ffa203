"""The sampler's coordinates for a model to whose predictors something else is added.

An addition e to the rows moves the mode of the standard normal coordinates by about -Mᵀ W e, where
M holds the predictors' derivatives in those coordinates and W the rows' weights. Sampling the
distance from that moving mode keeps the coordinates nearly independent of whatever makes e. It is a
shift, so the density needs no Jacobian, and it is valid however rough the approximation.
"""

from typing import NamedTuple

import numpy as np

from cpgbayes import native
from cpgbayes.description import Structure
from cpgbayes.inference.nuts.posterior import Posterior, record_predictors
from cpgbayes.inference.nuts.submodel import Submodel
from cpgbayes.inference.nuts.tape import Program, Tape, copy
from cpgbayes.jit import kernel


class _Shift(NamedTuple):
    """M in two halves, from the coordinates to a state and on to the extended predictors.

    Attributes
    ----------
    state, state_pullback, predictors, predictors_pullback : native.Routine
    inner, coordinates : int
        How many there are. Only the inner coordinates are shifted.
    state_at_zero, is_linear : numpy.ndarray, shape (size of a state,)
        The state where the coordinates are zero; 1 where it is linear in them, and otherwise 0.
    inputs_at_zero : numpy.ndarray
        The likelihood's inputs there.
    positions, weights : numpy.ndarray, shape (additions,)
        The input to which each addition goes, and its row's W.
    """

    state: native.Routine
    state_pullback: native.Routine
    predictors: native.Routine
    predictors_pullback: native.Routine
    inner: int
    coordinates: int
    state_at_zero: np.ndarray
    is_linear: np.ndarray
    inputs_at_zero: np.ndarray
    positions: np.ndarray
    weights: np.ndarray


@kernel(no_cpython_wrapper=True)
def _shift(shift: _Shift, added: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with -Mᵀ W e."""
    size = len(shift.is_linear)
    # A pullback takes a point, a weight for each output, and one for the value, which is left at 0.
    by_inputs = np.zeros(size + len(shift.inputs_at_zero) + 1)
    for k in range(len(added)):
        by_inputs[size + shift.positions[k]] = -shift.weights[k] * added[k]
    arguments = np.zeros(shift.coordinates + size + 1)
    by_state = arguments[shift.coordinates : -1]
    native.call(shift.predictors_pullback, by_inputs, by_state)
    for k in range(size):
        by_state[k] *= shift.is_linear[k]
    native.call(shift.state_pullback, arguments, out)
    for k in range(shift.inner, shift.coordinates):
        out[k] = 0.0
    return 0.0


@kernel(no_cpython_wrapper=True)
def _shift_pullback(shift: _Shift, by_z: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with -W M times `by_z`. M is the change that a step in that direction makes."""
    largest = 1.0
    for k in range(shift.inner):
        largest = max(largest, abs(by_z[k]))
    step = np.zeros(shift.coordinates)
    for k in range(shift.inner):
        step[k] = by_z[k] / largest
    moved = np.empty(len(shift.is_linear))
    native.call(shift.state, step, moved)
    state = np.empty(len(moved))
    copy(shift.state_at_zero, state)
    for k in range(len(state)):
        if shift.is_linear[k]:
            state[k] = moved[k]
    inputs = np.empty(len(shift.inputs_at_zero))
    native.call(shift.predictors, state, inputs)
    for k in range(len(out)):
        position = shift.positions[k]
        out[k] = -largest * shift.weights[k] * (inputs[position] - shift.inputs_at_zero[position])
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
    posterior = Posterior(structure, extended=slots)
    routines = {
        "posterior": posterior.routine,
        "state": posterior.to_state.evaluation(),
        "state_pullback": posterior.to_state.pullback(),
    }
    if not slots:
        return routines

    tape = Tape()
    state = tape.zeros(structure.size)
    inputs, of_slots = record_predictors(
        tape, Submodel.whole(structure), posterior.centre, state, slots
    )
    predictors = Program(tape, state, inputs)
    state_at_zero = routines["state"](np.zeros(posterior.size))[1]
    inputs_at_zero = predictors.evaluation()(state_at_zero)[1]
    positions = np.concatenate([of_slots[slot].indices - inputs.start for slot in slots])
    shift = _Shift(
        routines["state"],
        routines["state_pullback"],
        predictors.evaluation(),
        predictors.pullback(),
        posterior.coordinates.inner.size,
        posterior.size,
        state_at_zero,
        _is_linear(structure, posterior),
        inputs_at_zero,
        positions,
        np.concatenate([posterior.centre.row_weights[slot, slot] for slot in slots]),
    )
    routines["shift"] = native.Routine(_shift, shift, len(positions), posterior.size)
    routines["shift_pullback"] = native.Routine(
        _shift_pullback, shift, posterior.size, len(positions)
    )
    return routines


def _is_linear(structure: Structure, posterior: Posterior) -> np.ndarray:
    """Return 1 for each element of a state that is linear in the inner coordinates, else 0."""
    is_linear = np.ones(structure.size)
    is_linear[np.flatnonzero(posterior.centre.bounds.curved)] = 0
    walls = posterior.coordinates.walls
    is_linear[walls.places] = 0
    is_linear[np.flatnonzero(walls.ridges.any(axis=0))] = 0
    return is_linear

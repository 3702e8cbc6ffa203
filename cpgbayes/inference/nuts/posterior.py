"""The posterior of a model with a formula, in the sampler's coordinates."""

from collections.abc import Iterator, Sequence

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.inference.nuts.centre import Centre, centre_of
from cpgbayes.inference.nuts.coordinates import Coordinates
from cpgbayes.inference.nuts.options import NutsOptions
from cpgbayes.inference.nuts.rivals import with_mode_findings
from cpgbayes.inference.nuts.sampler import is_large, sample_posterior
from cpgbayes.inference.nuts.stages import likelihood, linear
from cpgbayes.inference.nuts.submodel import Submodel, submodels
from cpgbayes.inference.nuts.tape import Program, Span, Tape, on_rows
from cpgbayes.inference.result import Result
from cpgbayes.progress import progress_shown
from cpgbayes.threads import available_cores, map_in_order


class Posterior:
    """The log posterior density of a model, or of one independent part of it.

    Parameters
    ----------
    structure : Structure
    part : Submodel, optional
        By default the whole model.
    centre : Centre, optional
        By default it is searched for.
    extended : sequence of int
        Slots to whose predictors something else is added, row by row. The density then takes
        those additions after the coordinates.

    Attributes
    ----------
    size, rows : int
        The numbers of coordinates, and of the rows that the likelihood reads.
    positions : numpy.ndarray
        The elements of the model's state that `states` gives.
    coordinates : Coordinates
    to_state : Program
        From the coordinates to the part's own state; its value is their log prior density.
    routine : native.Routine
        The log-density and its gradient.
    """

    def __init__(
        self,
        structure: Structure,
        part: Submodel | None = None,
        centre: Centre | None = None,
        extended: Sequence[int] = (),
    ) -> None:
        part = part or Submodel.whole(structure)
        self.centre = centre or centre_of(structure)
        self.rows = len(part.rows)
        coordinates = self.coordinates = Coordinates(part, self.centre, len(extended) * self.rows)
        self.size = coordinates.coordinates.size
        tape = coordinates.tape
        self.to_state = Program(tape, coordinates.coordinates, coordinates.state)
        self._state = self.to_state.evaluation()

        inputs, of_slots = record_predictors(tape, part, self.centre, coordinates.state, extended)
        for k, slot in enumerate(extended):
            added = coordinates.further.part(k * self.rows, (k + 1) * self.rows)
            linear.add_multiple(tape, 1.0, added, of_slots[slot])
        lengths = [predictor.size for predictor in of_slots]
        likelihood.count_likelihood(tape, part.likelihood().routine(lengths), inputs)
        arguments = Span(coordinates.coordinates.start, coordinates.further.stop)
        self.routine = Program(tape, arguments, inputs).gradient()

        count = len(structure.parameters)
        self._reported = np.r_[part.parameters, np.arange(count, coordinates.state.size)]
        self.positions = part.state_positions[self._reported]
        self._follow_the_outer_parameters()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density, up to a constant, and its gradient."""
        return self.routine(z)

    def states(self, z: np.ndarray) -> np.ndarray:
        """Return the state, at `positions`, for each row of `z`."""
        states = on_rows(self._state, z)
        return states if len(self._reported) == states.shape[1] else states[:, self._reported]

    def _follow_the_outer_parameters(self) -> None:
        """Find how far each outer parameter still moves the inner coordinates, and take that out.

        They are nearly standard normal, so that distance is the change in their gradient.
        """
        coordinates = self.coordinates
        root = coordinates.outer_root
        inner = coordinates.inner.size
        for k in range(len(root)):
            # This parameter alone moves by about its standard deviation, each way.
            change = min(root[k, k], 1.0)
            step = np.zeros(inner + len(root) + coordinates.further.size)
            step[inner : self.size] = np.linalg.solve(root, change * np.eye(len(root))[k])
            value_below, gradient_below = self(-step)
            value_above, gradient_above = self(step)
            distance = (gradient_above - gradient_below)[:inner] / 2
            coordinates.shifts[k] = distance / (2 * np.tanh(change / 2))
            if not self(-step)[0] + self(step)[0] > value_below + value_above:
                coordinates.shifts[k] = 0


def record_predictors(
    tape: Tape, part: Submodel, centre: Centre, state: Span, extended: Sequence[int] = ()
) -> tuple[Span, list[Span]]:
    """Record the likelihood's inputs, and return them all together and slot by slot.

    A slot has one for each of the part's rows or, if it is a plain scalar and not `extended`, one.
    """
    structure = part.structure
    training = structure.training if part.is_whole else structure.training[part.rows]
    starts = []
    for slot, predictor in enumerate(structure.predictors):
        start = training.offsets[slot]
        if slot not in part.slots:
            # Another part's predictor adds only a constant. Near the centre that is a small one.
            coefficients = training.matrices[slot][:, predictor.columns]
            start = start + coefficients @ centre.working[predictor.columns]
        is_scalar = predictor.design is None and not training.offsets[slot].any()
        starts.append(start[:1] if is_scalar and slot not in extended else start)
    of_slots = [tape.constant(start) for start in starts]

    for slot in part.slots:
        predictor = structure.predictors[slot]
        if predictor.design is None and of_slots[slot].size == 1:
            scalar = state.part(predictor.columns.start, predictor.columns.stop)
            linear.add_multiple(tape, 1.0, scalar, of_slots[slot])
        else:
            design = training.matrices[slot][:, part.state_positions]
            terms = list(_term_columns(part, slot))
            likelihood.add_predictor(tape, design, terms, state, of_slots[slot])
    return Span(of_slots[0].start, of_slots[-1].stop), of_slots


def _term_columns(part: Submodel, slot: int) -> Iterator[np.ndarray]:
    """Yield where the part's own state holds each of a predictor's terms, fixed and then random."""
    predictor = part.structure.predictors[slot]
    first = predictor.columns.start
    rest = np.arange(first, predictor.columns.stop)
    for fixed in predictor.design.terms.values() if predictor.design else ():
        yield first + fixed.columns
        rest = np.setdiff1d(rest, first + fixed.columns)
    yield rest
    for term in part.terms:
        if term.slot == slot:
            effects = part.effects_of(term)
            yield np.arange(effects.start, effects.stop)


def fit_nuts(structure: Structure, options: NutsOptions) -> Result:
    """Sample the posterior. A large model's independent parts each get their own chains."""
    with progress_shown(options.progressbar):
        centre = centre_of(structure)
        parts = submodels(structure) if is_large(structure) else [Submodel.whole(structure)]
        threads = min(options.cores or available_cores(), len(parts))
        densities = list(map_in_order(lambda x: Posterior(structure, x, centre), parts, threads))
        result = sample_posterior(structure, densities, options)
    return with_mode_findings(result, structure, centre.optimum)

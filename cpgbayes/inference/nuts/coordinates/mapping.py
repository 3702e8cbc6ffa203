"""Records the whole map from the sampler's coordinates to a state, with its log prior density."""

import numpy as np

from cpgbayes.description.walls import SOFTNESS, Walls
from cpgbayes.inference.nuts.centre import Centre
from cpgbayes.inference.nuts.coordinates.dense import Regression
from cpgbayes.inference.nuts.coordinates.gaussian import Block
from cpgbayes.inference.nuts.coordinates.outer import record_outer
from cpgbayes.inference.nuts.coordinates.plan import plan_of
from cpgbayes.inference.nuts.coordinates.term_prior import TermPrior
from cpgbayes.inference.nuts.stages import linear, parameters
from cpgbayes.inference.nuts.stages.linear import DenseBlocks
from cpgbayes.inference.nuts.submodel import Submodel
from cpgbayes.inference.nuts.tape import Span, Tape


class Coordinates:
    """The stages that lead from coordinates to a part's own state.

    The coordinates are the *inner* ones, a standard normal noise for each effect and coefficient,
    and then one for each outer parameter.

    Parameters
    ----------
    part : Submodel
    centre : Centre
    further_inputs : int
        How much room to leave on the tape just after the coordinates.

    Attributes
    ----------
    plan : Plan
    tape : Tape
    coordinates, inner, further, state : Span
    outer_root : numpy.ndarray, shape (outer, outer)
        It turns the outer coordinates into changes from the centre.
    shifts : numpy.ndarray, shape (outer, inner)
        How far each of those changes moves the noise. The tape reads this very array, which starts
        as zeros; see `posterior.Posterior`.
    walls : Walls
    """

    def __init__(self, part: Submodel, centre: Centre, further_inputs: int = 0) -> None:
        self._part = part
        self.plan = plan_of(part, centre)
        gaussian = self.plan.gaussian
        outer_positions = np.intersect1d(centre.outer, part.parameters)
        inner_size = len(gaussian.mean)

        tape = self.tape = Tape()
        self.coordinates = tape.zeros(inner_size + len(outer_positions))
        self.further = tape.zeros(further_inputs)
        self.inner = self.coordinates.part(0, inner_size)
        self.state = tape.zeros(len(part.state_positions))

        # 1. The outer parameters, and how they move everything else.
        outer_coordinates = self.coordinates.part(inner_size, self.coordinates.size)
        outer = record_outer(tape, part.structure, centre, outer_positions, outer_coordinates)
        self.outer_root = outer.root
        shifts = DenseBlocks.of(np.zeros((len(outer_positions), inner_size)))
        self.shifts = shifts.stacked
        linear.add_transposed_blocks(
            tape, shifts, parameters.saturated(tape, outer.change), self.inner
        )
        self._priors = {x: TermPrior(tape, x, centre.working, outer.working) for x in part.terms}

        # 2. The effects, and the coefficients given those.
        change = self._record_values()
        linear.add_at(tape, gaussian.coefficient_positions, change, outer.unbounded)

        # 3. The parameters' bounds and priors.
        errors = np.sqrt(np.diag(centre.covariance)) * centre.derivatives
        among = (gaussian.coefficient_positions, gaussian.given_effects)
        self.walls = Walls.of(part.structure, centre.working, *among, SOFTNESS * errors)
        unbounded = parameters.within_walls(tape, self.walls, outer.unbounded)
        parameters.count_priors(tape, centre.priors, unbounded)
        working = self.state.part(0, unbounded.size)
        parameters.add_working_values(tape, centre.bounds, unbounded, working)

    def _noise(self, rows: slice) -> Span:
        return self.inner.part(rows.start, rows.stop)

    def _add_effects(self, block: Block, values: Span) -> None:
        effects = self._part.effects_of(block.term)
        target = self.state.part(effects.start, effects.stop)
        self._priors[block.term].add_effects(block.column, values, target)

    def _record_values(self) -> Span:
        """Record every block in turn, and return the change in the coefficients."""
        tape = self.tape
        plan = self.plan
        gaussian = plan.gaussian
        root, regression = plan.coefficients
        dense_size = sum(law.block.size for law in plan.dense)
        # What later blocks regress on: the dense blocks' values, and then the informed ones.
        earlier = tape.zeros(regression.slopes.shape[1])
        for law in plan.dense:
            prior = self._priors[law.block.term]
            self._add_effects(law.block, law.record(tape, prior, self._noise(law.rows), earlier))

        # The coefficients regress on the dense values here, and on the large blocks below.
        slopes = regression.slopes[:, :dense_size]
        regression = Regression.through(np.zeros(len(root)), slopes, gaussian.mean[:dense_size])
        mean = regression.record(tape, earlier)
        noise = self._noise(gaussian.coefficients)
        change = tape.zeros(len(root))
        for source in (mean, noise):
            linear.add_dense(tape, root, source, change, may_round=False)

        for repeated in plan.repeated:
            block = repeated.informed.block
            rows = gaussian.slices[block]
            fields = repeated.record(tape, self._priors[block.term], self._noise(rows), earlier)
            self._add_effects(block, fields)
            self._make_up_for(rows, fields, gaussian.mean[rows], change)
        if plan.tail is not None:
            rows = plan.tail.rows
            given = (earlier, root, mean, noise)
            values, departure = plan.tail.record(tape, self._priors, self._noise(rows), *given)
            for block, own_values in zip(plan.tail.blocks, values, strict=True):
                self._add_effects(block, own_values)
            self._make_up_for(rows, departure, np.zeros(departure.size), change)
        return change

    def _make_up_for(self, rows: slice, values: Span, expected: np.ndarray, change: Span) -> None:
        """Shift the coefficients by their regression on how far some values are from `expected`.

        That keeps the linear predictor where the data put it. It is a shear, with no Jacobian.
        """
        tape = self.tape
        gaussian = self.plan.gaussian
        cross = gaussian.precision[gaussian.coefficients][:, rows]
        score = linear.add_sparse(tape, -cross, values, tape.constant(cross @ expected))
        root = gaussian.given_effects
        whitened = linear.add_dense(tape, root.T, score, tape.zeros(score.size), may_round=False)
        linear.add_dense(tape, root, whitened, change, may_round=False)

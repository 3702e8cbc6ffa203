"""A model's independent parts, and the design of its own rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.description.parts import independent_parts, part_numbers
from cpgbayes.description.row_design import RowDesign
from cpgbayes.inference.laplace.marginal import Marginal
from tests import zoo


def test_a_logit_delta_model_has_two_parts_that_share_out_its_state():
    structure = zoo.model("delta_lognormal").structure
    size, presence = independent_parts(structure)
    assert (list(size.slots), list(presence.slots)) == ([0, 2], [1])
    assert (list(size.terms), list(presence.terms)) == ([0], [1])
    named = [index for index, name in enumerate(structure.names) if name.startswith("presence_")]
    assert list(presence.parameters) == named
    assert list(presence.effects) == list(range(structure.size)[structure.terms[1].effects])
    whole = np.r_[size.parameters, size.effects, presence.parameters, presence.effects]
    assert sorted(whole) == list(range(structure.size))


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_a_parameter_moves_the_gradient_of_its_own_part_alone(name):
    structure = zoo.model(name).structure
    parts = part_numbers(structure)
    assert parts.max() == (name in ("delta_lognormal", "hurdle"))
    marginal = Marginal(structure)
    in_first = parts == 0
    here = marginal.evaluate(structure.start).gradient
    units = np.array([parameter.unit for parameter in structure.parameters])
    there = marginal.evaluate(structure.start + 1e-3 * units * in_first).gradient
    assert_allclose(there[~in_first], here[~in_first], atol=1e-6)


def test_the_row_design_gives_the_structures_predictors():
    formula = "catch ~ C(year) + s(depth, k=5) + offset(log(hooks)) + (depth|vessel)"
    structure = cpg.delta(formula, zoo.table()).structure
    state = np.random.default_rng(0).normal(size=structure.size)
    working = state[: len(structure.parameters)]
    design = RowDesign(structure)
    predictors = design.without_effects(working)
    for term, (rows, entries) in zip(structure.terms, design.terms, strict=True):
        predictors[:, rows] += entries.times(state[term.effects], 3)
    expected = structure.linear(structure.training, state[None])
    for found, wanted in zip(design.inputs(predictors), expected, strict=True):
        assert_allclose(found, wanted.squeeze(), atol=1e-10)
    assert design.is_scalar == [False, False, True]

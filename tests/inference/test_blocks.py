"""Blocks that are independent given shared parameters spare work, and change no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.inference.laplace.blocks import NO_BLOCK
from cpgbayes.inference.laplace.hessian import true_hessian
from cpgbayes.inference.laplace.marginal import Marginal
from cpgbayes.inference.laplace.objective import Target
from cpgbayes.sparse import analysis
from tests.terms import examples

OWN = "field(X, Y, group=age, own_sigma=TRUE)"
BOTH_OWN = f"{OWN} + field(X, Y, time=year, group=age, own_sigma=TRUE)"
CELLS = "0 + C(year):C(age)"


@pytest.fixture(autouse=True)
def sparse_factors(monkeypatch):
    monkeypatch.setattr(analysis, "DENSE_SIZE", 1)


def marginal_of(terms, factory=cpg.glmm, ages=3, reml=False, **arguments):
    model = examples.model(terms, factory, data=examples.ages(ages), **arguments)
    return Marginal(model.structure, reml)


@pytest.mark.parametrize(
    ("terms", "blocks", "shared"),
    [
        (f"{CELLS} + {BOTH_OWN}", 3, ["phi", "p", "field_range"]),
        (f"{CELLS} + depth + field(X, Y, time=year, group=age)", 9, None),
        (f"{CELLS} + {OWN} + field(X, Y)", 1, None),
        (f"{CELLS} + {OWN} + (1|year)", 1, None),
    ],
)
def test_blocks_are_found(terms, blocks, shared):
    marginal = marginal_of(terms)
    assert len(marginal.blocks.packing.blocks) == blocks
    names = np.array(marginal.structure.names)[marginal.blocks.of_parameter == NO_BLOCK]
    assert shared is None or names.tolist() == shared


@pytest.mark.parametrize(
    ("terms", "factory", "arguments", "priors"),
    [
        (f"{CELLS} + {BOTH_OWN}", cpg.glmm, {}, False),
        (f"{CELLS} + {BOTH_OWN}", cpg.glmm, {"reml": True}, False),
        (
            f"C(year) * C(age) + depth + {OWN} + field(X, Y, time=year, group=age)",
            cpg.glmm,
            {},
            True,
        ),
        (f"depth + {OWN}", cpg.glmm, {"dispersion": "~ 0 + C(age)"}, False),
        (f"{CELLS} + {OWN}", cpg.delta, {"family": "gamma"}, False),
        (f"{CELLS} + {OWN}", cpg.delta, {"family": "gamma", "link": "poisson"}, True),
    ],
)
def test_derivatives_match_differences_of_one_parameter_at_a_time(
    terms, factory, arguments, priors
):
    marginal = marginal_of(terms, factory, **arguments)
    target = Target(marginal, priors=priors)
    assert len(set(target.blocks) - {NO_BLOCK}) >= 3
    point = target.minimise(polish=False).point
    measured = true_hessian(target, point, target.curvature(point)).hessian
    expected = []
    for step in 1e-4 * np.diag(np.diag(target.metric) ** -0.5):
        up = target.evaluate(point.x + step)
        down = target.evaluate(point.x - step)
        expected.append((up.gradient - down.gradient) / (2 * step.sum()))
        predicted = point.detail.sensitivity.times(up.detail.working - down.detail.working)
        assert_allclose(predicted, up.detail.latent - down.detail.latent, rtol=1e-3, atol=1e-8)
    scale = np.sqrt(np.abs(np.outer(np.diag(expected), np.diag(expected))))
    assert_allclose(measured / scale, expected / scale, atol=5e-3)


def test_more_categories_take_no_more_columns_entries_or_differences(monkeypatch):
    work = []
    for ages in (3, 8):
        marginal = marginal_of(f"{CELLS} + {BOTH_OWN}", ages=ages)
        target = Target(marginal, priors=False)
        point = target.minimise(polish=False).point
        approximate = target.curvature(point)
        calls = []
        evaluate = target.evaluate
        monkeypatch.setattr(target, "evaluate", lambda x, f=evaluate, c=calls: c.append(x) or f(x))
        true_hessian(target, point, approximate)
        entries = marginal.latent.unscaled.sparse.values.shape[1]
        work.append((point.detail.sensitivity.values.shape[1], entries, len(calls)))
    assert work == [(8, 6, 7)] * 2

"""The count families at their limits, where the textbook formulas cancel."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.truncated_glm import ExcessNegativeBinomialFamily, ExcessPoissonFamily
from tests.families import oracles
from tests.families.totals import total

MEANS = [1e-17, 3e-8, 0.02, 0.45, 6.0, 800.0, 1e6]
SIZES = [1e-8, 0.03, 2.0, 5e3, 1e8]


def exact_derivatives(oracle, y, inputs):
    """Return the value, gradient and Hessian by central differences at 110 digits."""
    with mp.workdps(110):
        step, axes = mp.mpf(10) ** -20, np.eye(len(inputs), dtype=int)
        seen = {}

        def at(move):
            key = tuple(move.tolist())
            if key not in seen:
                seen[key] = oracle(
                    mp.mpf(y), *(x + step * k for x, k in zip(inputs, key, strict=True))
                )
            return seen[key]

        gradient = [(at(a + a) - at(-a - a)) / (4 * step) for a in axes]
        hessian = [
            [(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (4 * step**2) for b in axes]
            for a in axes
        ]
        return [np.array(part, dtype=float) for part in (at(0 * axes[0]), gradient, hessian)]


@pytest.mark.parametrize(
    ("family", "oracle", "smallest"),
    [
        (PoissonFamily(), oracles.poisson, 0),
        (NegativeBinomialFamily(), oracles.negbinomial, 0),
        (TruncatedPoissonFamily(), oracles.truncated, 1),
        (TruncatedNegativeBinomialFamily(), oracles.truncated, 1),
    ],
)
def test_every_derivative_keeps_its_relative_accuracy(family, oracle, smallest):
    for natural in itertools.product(*[MEANS, SIZES][: len(family.slots)]):
        inputs = np.log(natural).tolist()
        for y in (smallest, smallest + 1, 32, 33, 1_002_000):
            found = family.derivatives(np.array([y]), inputs)
            for part, expected in zip(found, exact_derivatives(oracle, y, inputs), strict=True):
                assert_allclose(part[..., 0], expected, rtol=1e-9, err_msg=f"{y} {natural}")


@pytest.mark.parametrize("y", [1, 3, 40, 5000])
def test_slope_and_curvature_along_the_log_series_ridge(y):
    inputs = np.log([4e-8, 1e-8]).tolist()
    found = TruncatedNegativeBinomialFamily().derivatives(np.array([y]), inputs)
    _, gradient, hessian = exact_derivatives(oracles.truncated, y, inputs)
    assert 1e-9 < abs(gradient.sum()) < 1e-6
    assert found.gradient.sum() == pytest.approx(gradient.sum(), rel=1e-5, abs=0)
    assert found.hessian.sum() == pytest.approx(hessian.sum(), rel=1e-5, abs=0)


@pytest.mark.parametrize("family", [ExcessPoissonFamily(), ExcessNegativeBinomialFamily()])
def test_the_excess_link_at_the_limits(family):
    for natural in itertools.product(*[[1e-12, 0.7, 3e4], [1e-8, 1e8]][: len(family.slots)]):
        inputs = np.log(natural).tolist()
        found = family.derivatives(np.array([3.0]), inputs)
        for part, expected in zip(found, exact_derivatives(oracles.excess, 3, inputs), strict=True):
            assert_allclose(part[..., 0], expected, rtol=1e-6, atol=1e-14, err_msg=f"{natural}")


@pytest.mark.parametrize(
    "family", [TruncatedNegativeBinomialFamily(), ExcessNegativeBinomialFamily()]
)
def test_heavy_tailed_counts_run_to_the_log_series_limit(family):
    likelihood = family.likelihood(np.array([1, 2, 3, 5, 10, 40]), np.array([60, 15, 8, 5, 3, 1]))

    def profile(size):
        def loss(first):
            return -total(likelihood, [first, np.log(size)])[0]

        return -optimize.minimize_scalar(loss, bounds=(-25, 3), options={"xatol": 1e-9}).fun

    values = [profile(size) for size in (1.0, 1e-2, 1e-4, 1e-6, 1e-8)]
    assert (np.diff(values) > 0).all()
    assert values[-1] == pytest.approx(-127.87865, abs=1e-5)
    assert "untruncated mean is not identified" in family.limit_advice["alpha"][0]


@pytest.mark.parametrize("family", [TruncatedPoissonFamily(), ExcessNegativeBinomialFamily()])
def test_truncated_quantities_fit_together(family):
    inputs = [np.array([-3.0, 0.5, 4.0]), 0.3][: len(family.slots)]
    found = {name: quantity.function(inputs) for name, quantity in family.quantities().items()}
    assert_allclose(found["mean"] * (1 - found["zero_probability"]), found["untruncated_mean"])
    assert_allclose(family.abundance().function(inputs), found["untruncated_mean"])

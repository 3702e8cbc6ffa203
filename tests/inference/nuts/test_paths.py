"""The sampler itself, on densities whose laws are known."""

import math

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from cpgbayes import native
from cpgbayes.inference.nuts import paths
from cpgbayes.inference.nuts.chains import Chains, Runner
from cpgbayes.jit import kernel


@kernel
def log_gammas(shapes, z, gradient):
    """The logs of independent gamma values: skewed, with one stiff side."""
    total = 0.0
    for i in range(len(z)):
        total += shapes[0][i] * z[i] - math.exp(z[i])
        gradient[i] = shapes[0][i] - math.exp(z[i])
    return total


@kernel
def funnel(sd, z, gradient):
    """Neal's funnel: the first value is normal, and is the log of the others' variance."""
    total = -((z[0] / sd[0]) ** 2) / 2
    gradient[0] = -z[0] / sd[0] ** 2
    for i in range(1, len(z)):
        square = z[i] * z[i] * math.exp(-z[0])
        total -= (square + z[0]) / 2
        gradient[0] += (square - 1) / 2
        gradient[i] = -z[i] * math.exp(-z[0])
    return total


@kernel
def normal(law, z, gradient):
    """A normal with a mean and a precision, cut off below a bound on its first value."""
    mean, precision, bound = law
    total = 0.0
    for i in range(len(z)):
        gradient[i] = 0.0
        for j in range(len(z)):
            gradient[i] -= precision[i, j] * (z[j] - mean[j])
        total += gradient[i] * (z[i] - mean[i]) / 2
    return total if z[0] > bound else -np.inf


class Toy:
    def __init__(self, function, data, size):
        self.size = size
        self.routine = native.Routine(function, data, size, size)

    def __call__(self, z):
        return self.routine(z)


def sample(density, draws, target_accept=0.8, longest_path=math.inf, runs=1):
    """Return draws shaped (size, chains, draws), and the statistics by name."""
    generators = [np.random.default_rng([1, chain]) for chain in range(4)]
    runner = Runner([Chains(density, generators, target_accept, longest_path)], 1)
    runner.tune(200)
    rates = np.zeros(draws // runs)
    made = [runner.each_chain(lambda group, k: group.run(k, rates))[0] for _ in range(runs)]
    values = np.concatenate([[run.draws for run in of_round] for of_round in made], axis=1)
    table = np.concatenate([[run.statistics for run in of_round] for of_round in made], axis=1)
    return np.moveaxis(values, 2, 0), dict(zip(paths.STATISTICS, table.T, strict=True))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * array_stats.mcse(values, method="mean")


@pytest.mark.parametrize(
    ("target_accept", "longest_path"), [(0.8, math.inf), (0.3, math.inf), (0.7, 2.0)]
)
def test_skewed_values_have_their_moments_and_tails(target_accept, longest_path):
    shapes = np.array([0.2, 1.0, 30.0])
    draws, _ = sample(Toy(log_gammas, (shapes,), 3), 20_000, target_accept, longest_path)
    for values, shape in zip(draws, shapes, strict=True):
        assert_mean(values, special.digamma(shape))
        assert_mean((values - special.digamma(shape)) ** 2, special.polygamma(1, shape))
        for chance in (0.01, 0.99):
            assert_mean(1.0 * (values < np.log(stats.gamma.ppf(chance, shape))), chance)


def test_divided_steps_reach_the_neck_of_a_funnel():
    draws, statistics = sample(Toy(funnel, (2.0,), 4), 20_000)
    assert_mean(draws[0], 0)
    assert_mean(draws[0] ** 2, 4)
    assert_mean(1.0 * (draws[0] < -4), stats.norm.cdf(-2))
    assert statistics["diverging"].sum() < 5


def test_tuning_finds_scales_that_are_far_out_and_paths_follow_a_ridge():
    mean, sds = np.array([5.0, 0.3, -1.0]), np.array([30.0, 0.01, 1.0])
    covariance = np.outer(sds, sds) * [[1, 0, 0.95], [0, 1, 0], [0.95, 0, 1]]
    law = (mean, np.ascontiguousarray(np.linalg.inv(covariance)), -np.inf)
    draws, statistics = sample(Toy(normal, law, 3), 2000)
    assert array_stats.ess(draws, method="bulk").min() > 1000
    assert statistics["acceptance_rate"].mean() == pytest.approx(0.8, abs=0.08)
    for i, j in ((0, 0), (1, 1), (0, 2)):
        assert_mean((draws[i] - mean[i]) * (draws[j] - mean[j]), covariance[i, j])


def test_a_standard_normal_is_followed_exactly_in_three_steps():
    _, statistics = sample(Toy(normal, (np.zeros(200), np.eye(200), -np.inf), 200), 100)
    assert statistics["acceptance_rate"].min() > 1 - 1e-9
    assert (statistics["n_steps"] == 3).all()


def test_a_hard_bound_is_reported_as_divergences_and_never_crossed():
    draws, statistics = sample(Toy(normal, (np.zeros(2), np.eye(2), -0.5), 2), 5000)
    assert statistics["diverging"].any()
    assert draws[0].min() > -0.5
    assert_mean(draws[0], stats.truncnorm.mean(-0.5, np.inf))


def test_a_chain_goes_on_from_where_it_stopped():
    density = Toy(log_gammas, (np.array([0.5, 2.0]),), 2)
    whole, in_pieces = (sample(density, 40, runs=runs)[0] for runs in (1, 4))
    np.testing.assert_allclose(in_pieces, whole, atol=1e-6)

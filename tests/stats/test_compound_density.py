"""The Tweedie and Poisson-Gamma log-density, against the series summed by mpmath."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpgbayes.stats import poisson_gamma, tweedie
from cpgbayes.stats._compound import evaluate
from tests.compound_reference import DIGITS, compound, exact_logpdf

POWERS = [1.001, 1.01, 1.05, 1.3, 1.5, 1.7, 1.9, 1.99, 1.999]


def assert_within(found, expected, tolerance):
    """Compare absolutely up to 1, and relatively beyond."""
    expected = np.asarray(expected, float)
    assert np.max(np.abs(found - expected) / np.maximum(1, np.abs(expected))) < tolerance


def random_points(count, log10_lam, seed):
    """Return y, mu, phi and p, with y drawn from the law and then, in half the rows, moved off."""
    rng = np.random.default_rng(seed)
    p = np.where(rng.random(count) < 0.5, rng.choice(POWERS, count), rng.uniform(1, 2, count))
    mu, lam = 10 ** rng.uniform(-3, 6, count), 10 ** rng.uniform(*log10_lam, count)
    phi = mu ** (2 - p) / (lam * (2 - p))
    y = tweedie.rvs(mu, phi, p, random_state=rng)
    return np.where(rng.random(count) < 0.5, y, mu * 10 ** rng.uniform(-2, 1, count)), mu, phi, p


def test_reference_table(shared):
    y, mu, phi, p, expected = pd.read_csv(shared / "reference" / "tweedie_logpdf.csv").T.to_numpy()
    assert len(y) == 300
    assert_within(tweedie.logpdf(y, mu, phi, p), expected, 1e-10)
    # Copies of a row take the tabulated path, and many copies the interpolated one.
    for copies in (5, 400):
        found = tweedie.logpdf(*(np.repeat(x, copies) for x in (y, mu, phi, p)))
        assert_within(found[::copies], expected, 1e-10)


@pytest.mark.parametrize(
    ("y", "mu", "phi", "p", "expected"),
    [
        (200, 200, 1, 1.01, -3.5950303274517),
        (5, 5, 1, 1.001, -0.011525788360676),
        (6, 6, 1, 1.999, -2.7908038032109),
        (1000, 1000, 0.1, 1.5, -4.9487590267435),
        (1, 1, 1e-8, 1.5, 8.291401837834),
        (2.4e7, 2.5e7, 3.1e5, 1.03, -16.033851022331),
    ],
)
def test_points_where_other_tools_fail(y, mu, phi, p, expected):
    assert_within(tweedie.logpdf(y, mu, phi, p), expected, 1e-10)


@pytest.mark.parametrize(("count", "log10_lam"), [(120, (-3, 3)), (8, (3, 5)), (1, (5.9, 6))])
def test_random_points_in_both_parameterisations(count, log10_lam):
    y, *parameters = random_points(count, log10_lam, seed=count)
    laws = [compound(*row) for row in zip(*parameters, strict=True)]
    expected = [exact_logpdf(value, *law) for value, law in zip(y, laws, strict=True)]
    assert_within(tweedie.logpdf(y, *parameters), expected, 1e-10)
    assert_within(poisson_gamma.logpdf(y, *np.array(laws, float).T), expected, 1e-10)


def test_many_summands_match_the_closed_form():
    # Exponential summands give a Bessel function, so the range of the expansion can be checked.
    for lam in (9e5, 1.1e6, 1e9, 1e14):
        y = lam + np.sqrt(2 * lam) * np.array([-3.0, 0.0, 2.0])
        with mp.workdps(DIGITS):
            expected = [
                mp.log(mp.sqrt(lam / x) * mp.besseli(1, 2 * mp.sqrt(lam * x))) - lam - x
                for x in map(mp.mpf, y)
            ]
        # The logs of y and lam are rounded, and the density magnifies that by sqrt(lam).
        assert_within(poisson_gamma.logpdf(y, lam, 1, 1), expected, max(1e-10, 1e-15 * lam**0.5))


def exact_derivatives(is_tweedie, y, inputs):
    """Return the value, gradient and Hessian by central differences at 40 digits."""

    def at(*moves):
        x = [mp.mpf(value) for value in inputs]
        for slot, sign in moves:
            x[slot] += sign * h
        natural = [mp.exp(value) for value in x]
        law = compound(*natural[:2], 2 - 1 / (1 + natural[2])) if is_tweedie else natural
        return exact_logpdf(y, *law)

    with mp.workdps(DIGITS):
        h, middle = mp.mpf(10) ** -9, at()
        sides = [(at((k, 1)), at((k, -1))) for k in range(3)]
        bends = [up + down - 2 * middle for up, down in sides]
        hessian = np.diag([float(bend / h**2) for bend in bends])
        for j, k in itertools.combinations(range(3), 2):
            both = at((j, 1), (k, 1)) + at((j, -1), (k, -1)) - 2 * middle
            hessian[j, k] = hessian[k, j] = (both - bends[j] - bends[k]) / (2 * h**2)
        return [middle, *((up - down) / (2 * h) for up, down in sides), *hessian.ravel()]


@pytest.mark.parametrize("is_tweedie", [True, False])
@pytest.mark.parametrize(
    ("y", "mu", "phi", "p"),
    [
        (0, 3, 2, 1.4),
        (1e-9, 3, 2, 1.7),
        (2.5, 4, 2, 1.5),
        (5.03, 5, 1, 1.001),
        (7.3, 5, 1, 1.02),
        (900, 3, 9, 1.3),
        (6, 5, 9, 1.999),
        (410, 400, 0.15, 1.4),
    ],
)
def test_derivatives(is_tweedie, y, mu, phi, p):
    natural = (mu, phi, (p - 1) / (2 - p)) if is_tweedie else compound(mu, phi, p)
    inputs = np.log(np.array(natural, float))
    expected = exact_derivatives(is_tweedie, y, inputs)
    for rows, order in itertools.product((1, 5, 400), (1, 2)):
        found = evaluate(is_tweedie, np.full(rows, y), inputs, order)[:, -1]
        assert_within(found, expected[: len(found)], 1e-8)


@pytest.mark.parametrize("log_alpha", [-6.0, 0.0, 5.0])
def test_derivatives_are_continuous_where_the_expansion_takes_over(log_alpha):
    def at(log_n):
        return evaluate(False, 1.0, [log_n, -log_n, log_alpha], 1)

    edge = np.log(1e6)
    assert_allclose(at(edge - 1e-11), at(edge + 1e-11), rtol=0, atol=1e-7)


def test_edges_and_invalid_parameters():
    found = tweedie.logpdf([-1, 0, np.inf, np.nan], mu=4, phi=2, p=1.5)
    assert_allclose(found, [-np.inf, -2, -np.inf, np.nan], rtol=1e-15)
    for bad in ([0, 1, 1.5], [1, -1, 1.5], [1, 1, 1], [1, 1, 2], [np.inf, 1, 1.5], [1, 1, np.nan]):
        for method in (tweedie.logpdf, tweedie.cdf, tweedie.sf, tweedie.ppf, tweedie.isf):
            assert np.isnan(method([-1, 0, 0.5, 1], *bad)).all(), (bad, method)
    assert np.isnan(poisson_gamma.pdf(1, 1, 1, 0))
    assert isinstance(tweedie.logpdf(1, 1, 1, 1.5), float)
    assert tweedie.logpdf([], 1, 1, 1.5).shape == tweedie.cdf([], 1, 1, 1.5).shape == (0,)


def test_broadcasts_over_more_rows_than_one_block():
    y, p = np.linspace(0, 30, 12_000), np.array([[1.2], [1.5], [1.8]])
    found = tweedie.logpdf(y, 4, [[1], [2], [3]], p)
    for k in range(3):
        assert_within(found[k, ::500], tweedie.logpdf(y[::500], 4, k + 1, p[k, 0]), 1e-12)


@pytest.mark.parametrize("is_tweedie", [True, False])
def test_wild_parameters_end_and_never_give_plus_infinity(is_tweedie):
    wild = [-np.inf, -1e300, -745.0, -300.0, -35.0, -3.0, 0.0, 14.0, 40.0, 300.0, 720.0, np.inf]
    y, *inputs = np.meshgrid([0, 1e-300, 1.0, 1e300], wild, wild, wild, indexing="ij")
    assert not (evaluate(is_tweedie, y, inputs, 2)[0] == np.inf).any()
    # With the shape outermost, neighbours share it, and tables and panels are tried.
    assert not (evaluate(is_tweedie, y.T, [x.T for x in inputs], 2)[0] == np.inf).any()
    moderate = (np.abs(inputs) <= 40).all(axis=0) & (y <= 1)
    assert np.isfinite(evaluate(is_tweedie, y[moderate], [x[moderate] for x in inputs], 2)).all()


def test_inputs_are_left_alone():
    y, mu = np.linspace(0, 9, 500), np.linspace(1, 2, 500)
    inputs = [mu.copy(), mu.copy(), np.zeros(500)]
    evaluate(False, y, inputs, 2)
    assert_array_equal([y, *inputs], [np.linspace(0, 9, 500), mu, mu, np.zeros(500)])

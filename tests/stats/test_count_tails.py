import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cpgbayes.stats._count_tails import count_tails, gamma_tails
from tests.families import oracles


def summed(oracle, counts, inputs):
    with mp.workdps(50):
        terms = [mp.exp(oracle(mp.mpf(k), *map(mp.mpf, inputs))) for k in counts]
        return mp.fsum(terms)


@pytest.mark.parametrize(
    ("y", "natural"),
    [
        (3, [2.0]), (1, [1e-17]), (400, [2.0]), (12, [2.0]), (2, [2000.0]), (900, [2000.0]),
        (3, [2.0, 0.5]), (1, [1e-17, 1e-8]), (4000, [2.0, 0.5]), (400, [2.0, 1e8]),
        (5, [1e-8, 1e-8]), (3000, [1e-8, 1e-8]), (2, [2000.0, 1e8]), (3, [1e6, 300.0]),
        (1, [1e6, 1e-8]), (1, [1e6, 0.2]),
    ],
)  # fmt: skip
@pytest.mark.parametrize("smallest", [0, 1])
def test_count_tails_match_sums_however_small(y, natural, smallest):
    inputs = np.log(natural).tolist()
    plain = oracles.poisson if len(inputs) == 1 else oracles.negbinomial
    oracle = oracles.truncated if smallest else plain
    with mp.workdps(50):
        if y < natural[0]:
            lower = summed(oracle, range(smallest, y + 1), inputs)
            expected = mp.log(lower), mp.log1p(-lower)
        else:
            upper = summed(oracle, range(y + 1, y + 200), inputs)
            expected = mp.log1p(-upper), mp.log(upper)
    found = count_tails(y, *inputs, truncated=bool(smallest))
    assert found == pytest.approx([*map(float, expected)], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("shape", "x"),
    [
        (1e-8, 1e-3),
        (1e-8, 5.0),
        (0.3, 1e-200),
        (0.3, 900.0),
        (40.0, 1e-30),
        (1e6, 995e3),
        (1e6, 1005e3),
        (1e6, 9e5),
    ],
)
def test_gamma_tails_match_mpmath(shape, x):
    with mp.workdps(50):
        a, at = mp.mpf(shape), mp.mpf(x)
        if x < shape + 1:
            lower = mp.exp(oracles.poisson(a, mp.log(at))) * mp.hyp1f1(1, a + 1, at, maxterms=10**6)
            expected = mp.log(lower), mp.log1p(-lower)
        else:
            upper = mp.gammainc(a, at, regularized=True)
            expected = mp.log1p(-upper), mp.log(upper)
    assert gamma_tails(shape, np.log(x)) == pytest.approx([*map(float, expected)], rel=1e-9, abs=0)


def test_negbinomial_tails_match_scipy_over_the_whole_range():
    rng, count = np.random.default_rng(0), 20_000
    mean, size = 10 ** rng.uniform(-6, 6, count), 10 ** rng.uniform(-8, 8, count)
    spread = np.sqrt(mean + mean**2 / size)
    near_mean = np.abs(mean + 3 * spread * rng.normal(size=count))
    in_long_tail = mean / size * 10 ** rng.uniform(-3, 1.5, count)
    y = np.floor(np.where(rng.random(count) < 0.5, near_mean, in_long_tail))
    # SciPy is given the smaller of q and 1 - q, which is the one known to full precision.
    by_q = mean < size
    shapes = np.where(by_q, [y + 1, size], [size, y + 1])
    x = np.minimum(mean, size) / (mean + size)
    pair = np.array([special.betaincc(*shapes, x), special.betainc(*shapes, x)])
    expected = np.where(by_q, pair, pair[::-1])
    found = np.exp(count_tails(y, np.log(mean), np.log(size)))
    assert_allclose(found, expected, rtol=1e-8, atol=1e-250)

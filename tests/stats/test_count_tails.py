import mpmath as mp
import numpy as np
import pytest

from cpgbayes.stats._count_tails import count_tails, gamma_tails, truncated_tails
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
    oracle, tails = (oracles.truncated, truncated_tails) if smallest else (plain, count_tails)
    with mp.workdps(50):
        if y < natural[0]:
            lower = summed(oracle, range(smallest, y + 1), inputs)
            expected = mp.log(lower), mp.log1p(-lower)
        else:
            upper = summed(oracle, range(y + 1, y + 200), inputs)
            expected = mp.log1p(-upper), mp.log(upper)
    assert tails(np.float64(y), *inputs) == pytest.approx([*map(float, expected)], rel=1e-9, abs=0)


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

"""Each fast way to the compound Poisson-gamma law, against the plain one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpgbayes.families.tweedie import TweedieFamily, TweedieLikelihood
from cpgbayes.stats import tweedie
from cpgbayes.stats._compound import log_tails, tweedie_as_compound
from cpgbayes.stats._interpolant import series
from cpgbayes.stats._series import series_at, series_rows
from cpgbayes.stats._short_sums import short_sums
from cpgbayes.stats._tails import log_tails as plain_log_tails
from tests.families.totals import total

POWERS = [1.001, 1.01, 1.03, 1.1, 1.2, 1.3, 1.5, 1.8, 1.999]


def hauls(p, lam, rows=3000):
    """Return a simulated response with about `lam` summands a row, and the inputs behind it."""
    rng = np.random.default_rng(7)
    log_mu, phi = rng.normal(5, 0.7, rows), np.exp(5 * (2 - p)) / (lam * (2 - p))
    y = tweedie.rvs(np.exp(log_mu), phi, p, random_state=rng)
    return y, [log_mu, float(np.log(phi)), float(np.log((p - 1) / (2 - p)))]


def plain_series(s, b):
    rows = np.broadcast(s, b)
    return np.array([series_at(x, z) if x > -np.inf else np.zeros(6) for x, z in rows]).T


def assert_same_series(found, expected):
    scale = np.maximum(1, np.abs(expected))
    assert np.max(np.abs(found - expected)[0] / scale[0]) < 1e-11
    assert np.max(np.abs(found - expected[: len(found)]) / scale[: len(found)]) < 1e-8


@pytest.mark.parametrize("p", POWERS)
def test_tables_and_interpolants(p):
    rng = np.random.default_rng(1)
    b = np.array([np.log((2 - p) / (p - 1))])
    s = np.concatenate([rng.normal(1, 1, 4000), rng.normal(7, 0.2, 1000), [-np.inf, -650, -30, 20]])
    expected = plain_series(s, b)
    tabulated = np.zeros((6, len(s)))
    series_rows(s.copy(), b, tabulated)
    assert_same_series(tabulated, expected)
    for parts in (1, 3, 6):
        found = series(s.copy(), b, parts)
        assert_same_series(found, expected[:parts])
    # Were no panel used, the two would agree to the last bit.
    assert p < 1.01 or (found != tabulated).any()


def test_runs_of_equal_shapes_of_any_length():
    b = np.repeat([0.3, -1.0, 0.3, 2.0, 0.1, 0.2, -0.5], [2, 450, 7, 900, 1, 399, 400])
    s = np.random.default_rng(2).normal(1, 0.5, len(b))
    s[[0, 2, 460]] = -np.inf
    assert_same_series(series(s.copy(), b, 6), plain_series(s, b))


@pytest.fixture
def by_rows(monkeypatch):
    """Records each time that the node sums give way to the rows."""
    calls, plain = [], TweedieLikelihood.derivatives
    monkeypatch.setattr(
        TweedieLikelihood, "derivatives", lambda *given: calls.append(1) or plain(*given)
    )
    return calls


@pytest.mark.parametrize("lam", [0.5, 4, 60])
@pytest.mark.parametrize("p", POWERS)
def test_node_sums(p, lam, by_rows):
    y, inputs = hauls(p, lam)
    frequency = np.random.default_rng(3).integers(1, 4, len(y)).astype(float)
    rows = TweedieFamily().derivatives(y, inputs)
    value, gradient = total(TweedieFamily().likelihood(y, frequency), inputs)
    # The node sums may decline only when a million units would cancel.
    assert not by_rows or frequency.sum() * lam / (p - 1) > 1e6
    assert value == pytest.approx(rows.value @ frequency, abs=1e-8)
    assert_allclose(gradient[0], rows.gradient[0] * frequency, rtol=1e-9, atol=1e-10)
    assert_allclose(gradient[1:], rows.gradient[1:] @ frequency, rtol=1e-8, atol=1e-6)


def test_node_sums_give_way_where_they_would_cancel(by_rows):
    y, inputs = hauls(1.5, 1e7, rows=200)
    value = total(TweedieFamily().likelihood(y, None), inputs)[0]
    assert by_rows
    assert value == pytest.approx(TweedieFamily().logpdf(y, inputs).sum(), abs=1e-9)


def test_node_sums_without_positive_rows(by_rows):
    likelihood = TweedieFamily().likelihood(np.zeros(3), None)
    value, gradient = total(likelihood, [np.log([4.0, 4, 4]), np.log(2), 0.0])
    assert not by_rows
    assert_allclose([value, *gradient[0], gradient[1]], [-6, -1, -1, -1, 6])


def test_kept_series_follows_every_input():
    y, inputs = hauls(1.3, 4, rows=500)
    family = TweedieFamily()
    likelihood = family.likelihood(y, None)
    inputs[1] = np.full(len(y), inputs[1])
    for slot in (0, 1, 0, 2, 1):
        # Arrays change in place, as an optimiser's buffers do.
        inputs[slot] += 0.1
        pairs = zip(likelihood.derivatives(inputs), family.derivatives(y, inputs), strict=True)
        for found, expected in pairs:
            assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("lam", [0.05, 4, 30])
@pytest.mark.parametrize("p", [1.01, 1.1, 1.3, 1.5, 1.9, 1.998])
def test_short_sums_for_the_tails(p, lam):
    y, inputs = hauls(p, lam, rows=400)
    y[:200] = np.exp(inputs[0][:200]) * np.geomspace(1e-8, 30, 200)
    law = [np.array(x) for x in np.broadcast_arrays(*tweedie_as_compound(inputs))]
    with np.errstate(divide="ignore"):
        log_y = np.log(y)
    expected = np.array([plain_log_tails(*row) for row in zip(log_y, *law, strict=True)]).T
    assert_allclose(log_tails(y, law), expected, rtol=2e-11, atol=1e-300)
    assert np.isfinite(short_sums(log_y, *law)).any()

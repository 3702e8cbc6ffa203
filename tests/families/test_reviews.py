"""What each family says of its own fit, at inputs chosen to lie on either side of its rules."""

import numpy as np
import pytest

from cpgbayes.families.counted import CountedFamily
from cpgbayes.families.registry import find_delta
from cpgbayes.families.zero_inflated import InflatedPoissonFamily


def review(family, y, inputs):
    by_row = [np.broadcast_to(x, len(y)).astype(float) for x in inputs]
    return family.review(np.asarray(y, float), by_row, np.ones(len(y)))


def codes(findings):
    assert all(finding.topic == "family" for finding in findings)
    return [finding.code for finding in findings]


@pytest.mark.parametrize(
    ("q", "expected"), [(-0.24, []), (-0.26, ["infinite-variance"]), (-0.46, ["infinite-mean"])]
)
def test_a_heavy_tail_is_judged_by_sigma_times_q_in_the_catches(q, expected):
    # The zero's sigma would be far too large, if it counted.
    sigma = np.array([50.0, 1.0, 2.0])
    found = review(find_delta("gengamma", "logit"), [0, 1, 3], [0, 0, np.log(sigma), q])
    assert codes(found) == expected
    for finding in found:
        assert finding.details["sigma_times_q"] == pytest.approx(2 * q)


def test_counts_are_judged_against_their_poisson_variance():
    family = CountedFamily("number")
    inputs = [np.log(4), 0, 0]
    # Each count is 2 from the mean of 4, or else 4 from it.
    poisson_like = np.tile([[1.0, 2], [1.0, 6]], (50, 1))
    overdispersed = np.tile([[0.0, 0], [1.0, 8]], (50, 1))
    assert review(family, poisson_like, inputs) == []
    found = review(family, overdispersed, inputs)
    assert codes(found) == ["overdispersed-counts"]
    assert found[0].details == {"column": "number", "ratio": pytest.approx(4)}
    assert review(family, overdispersed[:2] * [1, 0.875], inputs) == []  # too few to tell
    assert codes(review(family, [[1.0, np.nan], [0.0, 0]], inputs)) == ["no-counts"]


def test_inflation_has_vanished_only_if_it_has_in_every_row():
    family = InflatedPoissonFamily()
    assert codes(review(family, [0, 2], [0, [-12, -15]])) == ["no-zero-inflation"]
    assert review(family, [0, 2], [0, [-3, -15]]) == []

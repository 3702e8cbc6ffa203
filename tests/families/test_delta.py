import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from cpgbayes import InputError
from cpgbayes.families.registry import find_delta

positives = pytest.mark.parametrize("positive", ["lognormal", "gamma"])
links = pytest.mark.parametrize("link", ["logit", "poisson"])


@positives
@links
@pytest.mark.parametrize("other", [0.3, 800.0, -800.0])
def test_a_zero_depends_on_presence_alone(positive, link, other):
    value, gradient, hessian = find_delta(positive, link).derivatives(
        np.zeros(1), [other, 0.4, other]
    )
    assert np.isfinite(value).all()
    assert np.flatnonzero(gradient).tolist() == [1]
    assert np.flatnonzero(hessian).tolist() == [4]


@positives
def test_logit_parts_are_independent(positive):
    hessian = find_delta(positive, "logit").derivatives(np.array([2.0]), [0.1, 0.4, 0.2]).hessian
    assert not hessian[1, [0, 2]].any()


@positives
def test_poisson_link_mean_is_groups_times_weight(positive):
    groups = np.array([-40.0, -1.0, 0.5, 8.0])
    mean = find_delta(positive, "poisson").mean([1.2, groups, 0.3])
    assert_allclose(mean, np.exp(1.2 + groups), rtol=1e-13)


def test_lognormal_moments_are_those_of_foster_and_bravington():
    family, inputs = find_delta("lognormal", "logit"), [1.2, 0.4, np.log(1.3)]
    chance = special.expit(0.4)
    mean = chance * np.exp(1.2 + 1.3**2 / 2)
    assert family.mean(inputs) == pytest.approx(mean)
    assert family.variance(inputs) == pytest.approx(mean**2 * (np.exp(1.3**2) / chance - 1))
    assert family.quantities()["positive_mean"].function(inputs) == pytest.approx(mean / chance)


def test_deviance_adds_the_two_parts():
    found = find_delta("lognormal", "logit").deviance(
        np.array([0.0, np.exp(2.0)]), [1.0, 0.0, np.log(0.5)]
    )
    assert_allclose(found, [2 * np.log(2), 2 * np.log(2) + 4])


def test_far_tails():
    above = (
        find_delta("lognormal", "logit")
        .tails(np.array([0.0, np.exp(60.0)]), [0.0, -900.0, 0.0])
        .above
    )
    assert_allclose(above, [-900, -900 + stats.norm.logsf(60)])


def test_refusals():
    assert "positive in every row" in find_delta("lognormal", "logit").degenerate(
        np.array([1.0, 2.0])
    )
    with pytest.raises(InputError, match="Did you mean 'lognormal'"):
        find_delta("log-normal", "logit")
    with pytest.raises(InputError, match="delta link"):
        find_delta("lognormal", "log")

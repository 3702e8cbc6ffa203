"""What the engines rely on, held for every family."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

from cpgbayes.families.binomial import BinomialFamily
from cpgbayes.families.gamma import GammaFamily
from cpgbayes.families.gaussian import GaussianFamily
from cpgbayes.families.gengamma import GeneralizedGammaFamily
from cpgbayes.families.leaks import DiscreteLawOfLeaksFamily, LawOfLeaksFamily
from cpgbayes.families.lognormal import LognormalFamily
from cpgbayes.families.negbinomial import NegativeBinomialFamily
from cpgbayes.families.poisson import PoissonFamily
from cpgbayes.families.poisson_gamma import PoissonGammaFamily
from cpgbayes.families.registry import DELTA_FAMILIES, FAMILIES, find_delta, find_kinds, inflate
from cpgbayes.families.truncated import TruncatedNegativeBinomialFamily, TruncatedPoissonFamily
from cpgbayes.families.truncated_glm import ExcessNegativeBinomialFamily, ExcessPoissonFamily
from cpgbayes.families.tweedie import TweedieFamily
from tests.families import oracles
from tests.families.known import WithKnown
from tests.families.totals import total

ROWS = 40
# Typical inputs for the shape of each positive part of a delta model.
PARTS = {
    "lognormal": [-0.4],
    "gamma": [0.6],
    "gengamma": [-0.4, 0.4],
    "truncated_poisson": [],
    "truncated_negbinomial": [0.3],
}
KINDS = {"count": "negbinomial", "encounter": "binomial", "weight": "tweedie"}
# The family, its textbook log-density in `oracles`, and typical inputs.
CASES = {
    "poisson": (PoissonFamily(), oracles.poisson, [1.5]),
    "negbinomial": (NegativeBinomialFamily(), oracles.negbinomial, [1.5, 0.3]),
    "gamma": (GammaFamily(), oracles.gamma, [1.5, 0.7]),
    "lognormal": (LognormalFamily(), oracles.lognormal, [1.5, -0.4]),
    **{
        f"binomial_{link}": (
            WithKnown(BinomialFamily(link, "n"), [12]),
            oracles.binomial(link),
            [-1.0],
        )
        for link in ("logit", "cloglog")
    },
    "kinds": (
        WithKnown(find_kinds(KINDS, "kind", "n"), [0, 1, 2], [1, 3, 1]),
        oracles.kinds,
        [0.2, 0.3, 0.5, -0.3],
    ),
    "gaussian": (GaussianFamily(), oracles.gaussian, [1.5, 0.7]),
    "truncated_poisson": (TruncatedPoissonFamily(), oracles.truncated, [0.4]),
    "truncated_negbinomial": (TruncatedNegativeBinomialFamily(), oracles.truncated, [0.9, -0.4]),
    "excess_poisson": (ExcessPoissonFamily(), oracles.excess, [0.4]),
    "excess_negbinomial": (ExcessNegativeBinomialFamily(), oracles.excess, [0.9, -0.4]),
    "tweedie": (TweedieFamily(), oracles.tweedie, [0.8, 0.5, -0.3]),
    "discrete_leaks": (DiscreteLawOfLeaksFamily(), oracles.discrete_leaks, [0.2, -0.5]),
    "gengamma": (GeneralizedGammaFamily(), oracles.gengamma, [1.5, -0.4, 0.4]),
    "inflated_poisson": (inflate(PoissonFamily()), oracles.inflated, [1.0, -0.5]),
    "inflated_negbinomial": (inflate(NegativeBinomialFamily()), oracles.inflated, [1.0, -0.5, 0.3]),
    "leaks": (LawOfLeaksFamily(), oracles.leaks, [0.2, -0.5]),
    "poisson_gamma": (PoissonGammaFamily(), oracles.poisson_gamma, [0.2, 0.5, 0.4]),
    **{
        f"delta_{positive}_{link}": (
            find_delta(positive, link),
            oracles.delta(positive, link),
            [0.8, 0.2, *shape],
        )
        for positive, shape in PARTS.items()
        for link in ("logit", "poisson")[: 1 if positive.startswith("truncated") else 2]
    },
}
# Those in which the mean has two parts, so that the first input alone does not fit it best.
TWO_PART_MEANS = ("leaks", "poisson_gamma", *(name for name in CASES if name.startswith("delta_")))
# What is said of one distribution is tested for each kind's own family.
one_distribution = pytest.mark.parametrize(
    "case", [x for x in CASES if x != "kinds"], indirect=True
)
# The continuous families that take a response of any sign.
SIGNED = ("gaussian",)


class Case:
    def __init__(self, family, oracle, typical):
        self.family, self.oracle, self.typical = family, oracle, typical
        rng = np.random.default_rng(1)
        self.inputs = [x + rng.uniform(-0.8, 0.8, ROWS) for x in typical]
        self.inputs[0] += np.linspace(-3, 3, ROWS)
        self.y = family.draw(self.inputs, rng)
        self.frequency = rng.integers(1, 5, ROWS).astype(float)
        self.known = family.known(ROWS) if isinstance(family, WithKnown) else []
        self.is_count = "count" in family.measure

    def mixtures(self):
        """Yield the inputs with ever more of the last ones scalar."""
        for arrays in range(len(self.inputs) + 1):
            yield self.inputs[:arrays] + self.typical[arrays:]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(*CASES[request.param])


def test_every_registered_family_has_a_case():
    tested = {type(getattr(family, "wrapped", family)) for family, _, _ in CASES.values()}
    assert {type(make()) for by_link in FAMILIES.values() for make in by_link.values()} <= tested
    assert set(DELTA_FAMILIES.values()) <= tested


def test_logpdf_matches_the_textbook(case):
    rows = slice(None, None, 3)
    with mp.workdps(30):
        table = np.column_stack([case.y, *case.inputs, *case.known])[rows]
        expected = [float(case.oracle(*map(mp.mpf, row))) for row in table]
    assert_allclose(case.family.logpdf(case.y, case.inputs)[rows], expected, rtol=1e-11)


def test_derivatives_match_finite_differences(case):
    family, step = case.family, 1e-5
    value, gradient, hessian = family.derivatives(case.y, case.inputs)
    assert_allclose(value, family.logpdf(case.y, case.inputs), rtol=1e-11)
    for k in range(len(case.inputs)):
        up, down = (
            family.derivatives(case.y, [x + h * (j == k) for j, x in enumerate(case.inputs)])
            for h in (step, -step)
        )
        assert_allclose(gradient[k], (up.value - down.value) / (2 * step), rtol=1e-7, atol=1e-7)
        slopes = (up.gradient - down.gradient) / (2 * step)
        assert_allclose(hessian[k], slopes, rtol=1e-7, atol=1e-7)


def test_slots_that_are_said_not_to_couple_do_not(case):
    hessian = case.family.derivatives(case.y, case.inputs).hessian
    for first, second in np.ndindex(hessian.shape[:2]):
        assert not hessian[first, second, ~case.family.couples(case.y, first, second)].any()


def test_hessian_is_smooth_enough_to_difference(case):
    def slope(k, step):
        up, down = (
            case.family.derivatives(case.y, [x + h * (j == k) for j, x in enumerate(case.inputs)])
            for h in (step, -step)
        )
        return (up.hessian - down.hessian) / (2 * step)

    for k in range(len(case.inputs)):
        assert_allclose(slope(k, 1e-4), slope(k, 2e-4), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_bound_likelihood_agrees_with_the_rows(case, weighted):
    likelihood = case.family.likelihood(case.y, case.frequency if weighted else None)
    weights = case.frequency if weighted else 1.0
    for inputs in case.mixtures():
        rows = [part * weights for part in case.family.derivatives(case.y, inputs)]
        bound = likelihood.derivatives(inputs)
        for found, expected in zip(bound, rows, strict=True):
            assert_allclose(found.sum(-1), expected.sum(-1), rtol=1e-9, atol=1e-9)
        value, gradient = total(likelihood, inputs)
        assert value == pytest.approx(rows[0].sum(), rel=1e-10)
        for k, given in enumerate(inputs):
            assert np.shape(gradient[k]) == np.shape(given)
            expected = rows[1][k] if np.ndim(given) else rows[1][k].sum()
            assert_allclose(gradient[k], expected, rtol=1e-9, atol=1e-9)
            if np.ndim(given):
                assert_allclose(bound.hessian[k], rows[2][k], rtol=1e-9, atol=1e-9)


def test_nodes_and_third_derivatives_agree_with_the_rows(case):
    likelihood = case.family.likelihood(case.y, case.frequency)
    first, *others = case.inputs
    nodes = first + np.array([[-1e-5], [1e-5]])
    below, above = (likelihood.derivatives([x, *others]) for x in nodes)
    found = likelihood.at_nodes([nodes, *others], 2, 1)
    assert_allclose(found[:, 1], [above.value, *above.gradient], rtol=1e-9, atol=1e-9)
    third = likelihood.third_derivatives(case.inputs, likelihood.derivatives(case.inputs))
    if third is not None:
        assert_allclose(third, (above.hessian - below.hessian)[0] / 2e-5, rtol=1e-6, atol=1e-6)


def test_the_tweedies_third_derivatives_are_the_slopes_of_its_second():
    rng = np.random.default_rng(1)
    y, inputs = np.r_[0, 0, rng.gamma(1, 5, 20)], rng.normal(size=(3, 22))
    likelihood = TweedieFamily().likelihood(y, rng.uniform(1, 3, 22))
    found = likelihood.third_derivatives(inputs, likelihood.derivatives(inputs))
    for slope, step in zip(found, 1e-5 * np.eye(3)[:, :, None], strict=True):
        above, below = (likelihood.derivatives(inputs + x).hessian[0, 0] for x in (step, -step))
        assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


def test_total_takes_read_only_arrays_from_several_threads(case):
    frozen = [np.broadcast_to(x, x.shape) for x in (case.y, case.frequency, *case.inputs)]
    likelihood = case.family.likelihood(*frozen[:2])
    points = [[frozen[2], *(x + k / 50 for x in case.typical[1:])] for k in range(50)]
    routine = likelihood.routine([np.size(x) for x in points[0]])
    with ThreadPoolExecutor(2) as pool:
        found = [value for value, _ in pool.map(routine, map(np.hstack, points))]
    assert found == [total(likelihood, point)[0] for point in points]


def test_wild_inputs_neither_raise_nor_warn_nor_look_good(case):
    likelihood = case.family.likelihood(case.y, None)
    fitting = total(likelihood, case.inputs)[0]
    with warnings.catch_warnings(action="error"):
        for k in range(len(case.inputs)):
            for wild in (-np.inf, -800.0, -300.0, 300.0, 800.0, np.inf, np.nan):
                inputs = [wild if j == k else x for j, x in enumerate(case.inputs)]
                assert not total(likelihood, inputs)[0] > fitting + 20, (k, wild)
                likelihood.derivatives(inputs)


def test_everything_broadcasts_over_draws(case):
    family = case.family
    for k in range(len(case.inputs)):
        inputs = [x + np.zeros((3, 1)) if j == k else x for j, x in enumerate(case.inputs)]
        found = [
            family.logpdf(case.y, inputs),
            family.deviance(case.y, inputs),
            *family.tails(case.y, inputs),
            *(quantity.function(inputs) for quantity in family.quantities().values()),
        ]
        assert {np.shape(x) for x in found} == {(3, ROWS)}
        draws = family.draw(inputs, np.random.default_rng(0))
        assert draws.dtype == float
        assert (draws[0] != draws[1]).any()


@one_distribution
def test_tails_sum_to_one_and_accumulate_the_density(case):
    family = case.family
    assert_allclose(np.exp(family.tails(case.y, case.inputs)).sum(0), 1, rtol=1e-11)
    if case.is_count:
        y = np.arange(family.measure == "positive count", 50, dtype=float)
        masses = np.exp(family.logpdf(y, case.typical))
        below, expected = family.tails(y, case.typical).below, np.cumsum(masses) - masses
        assert_allclose(np.exp(below), expected, rtol=1e-11)
    else:
        y = np.linspace(0.5, 4.0, 401)
        between = integrate.simpson(np.exp(family.logpdf(y, case.typical)), x=y)
        below = np.exp(family.tails(y[[0, -1]], case.typical).below)
        assert below[1] - below[0] == pytest.approx(between, rel=1e-7)


@one_distribution
def test_draws_have_the_stated_moments_and_distribution(case):
    family, count, rng = case.family, 40_000, np.random.default_rng(2)
    y = family.draw([np.full(count, x) for x in case.typical], rng)
    assert not any(rows.any() for rows, _ in family.invalid(y))
    squares = (y - family.mean(case.typical)) ** 2
    for sample, expected in ((y, family.mean), (squares, family.variance)):
        assert abs(sample.mean() - expected(case.typical)) < 4 * sample.std() / count**0.5
    below, at, _ = np.exp(family.tails(y[:4000], case.typical))
    assert stats.kstest(below + at * rng.random(4000), "uniform").pvalue > 1e-3
    if family.measure in ("mixed", "count"):
        chance = family.quantities()["zero_probability"].function(case.typical)
        assert np.log(chance) == pytest.approx(family.logpdf(np.zeros(1), case.typical)[0])


@pytest.mark.parametrize(
    "case", [x for x in CASES if x not in (*TWO_PART_MEANS, "kinds")], indirect=True
)
def test_deviance_is_twice_the_gain_of_the_best_mean(case):
    family = case.family
    for row in range(0, ROWS, 7):
        y, inputs = case.y[row : row + 1], [x[row] for x in case.inputs]
        best = optimize.minimize_scalar(
            lambda first, y=y, rest=inputs[1:]: -family.logpdf(y, [first, *rest])[0],
            bounds=(-60, 30 if family.own_link == "logit" else 12),
            options={"xatol": 1e-9},
        )
        gain = -best.fun - family.logpdf(y, inputs)[0]
        assert family.deviance(y, inputs)[0] == pytest.approx(2 * gain, abs=1e-6)


def guessed(case, y, offsets, frequency):
    guesses = case.family.guess(y, offsets, frequency)
    return guesses, [guess.value + x for guess, x in zip(guesses, offsets, strict=True)]


@one_distribution
def test_guess_is_near_the_mean_and_counts_frequencies(case):
    family = case.family
    offsets = [np.linspace(2, 3, 600), *np.zeros((len(case.inputs) - 1, 600))]
    truth = [case.typical[0] + offsets[0] - 2.5, *case.typical[1:]]
    y, frequency = family.draw(truth, np.random.default_rng(3)), np.arange(600) % 3 + 1
    guesses, inputs = guessed(case, y, offsets, frequency.astype(float))
    assert family.mean(inputs).mean() == pytest.approx(y.mean(), rel=0.15)
    copies = [np.repeat(x, frequency) for x in (y, *offsets)]
    again, _ = guessed(case, copies[0], copies[1:], np.ones(1200))
    assert_allclose([g.value for g in again], [g.value for g in guesses], atol=1e-9)
    if family.dispersion_slot:
        assert guesses[family.dispersion_slot].prior is not None


@one_distribution
def test_guess_follows_the_units(case):
    family, zeros = case.family, np.zeros((len(case.inputs), ROWS))
    _, inputs = guessed(case, case.y, zeros, case.frequency)
    if case.is_count:
        _, other_effort = guessed(case, case.y, zeros + 7.0, case.frequency)
        assert_allclose(other_effort, inputs, atol=1e-9)
    else:
        _, in_grams = guessed(case, 1000 * case.y, zeros, case.frequency)
        assert_allclose(family.tails(1000 * case.y, in_grams), family.tails(case.y, inputs))


def test_precision_divides_the_dispersion(case):
    family = case.family
    precise = [
        x + slot.precision_power * np.log(4)
        for x, slot in zip(case.typical, family.slots, strict=True)
    ]
    if any(slot.precision_power for slot in family.slots):
        assert family.variance(precise) < family.variance(case.typical)
    else:
        assert family.dispersion_slot is None


@one_distribution
def test_bad_responses_are_named(case):
    family = case.family
    y = np.array([-1.0, 0.0, 1.5, 2.0])
    refused = np.any([np.zeros(4, bool), *(rows for rows, _ in family.invalid(y))], axis=0)
    expected = {
        "count": [1, 0, 1, 0],
        "positive count": [1, 1, 1, 0],
        "mixed": [1, 0, 0, 0],
        "continuous": [0, 0, 0, 0] if family.name in SIGNED else [1, 1, 0, 0],
    }
    assert_array_equal(refused, expected[family.measure])
    assert family.degenerate(case.y) is None
    assert family.degenerate(np.full(5, float(family.measure == "positive count")))


def test_pickles_after_use(case):
    expected = case.family.logpdf(case.y, case.inputs)
    assert_array_equal(
        pickle.loads(pickle.dumps(case.family)).logpdf(case.y, case.inputs), expected
    )

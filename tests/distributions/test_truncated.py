import itertools
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import cpgbayes as cpg
from cpgbayes.stats import truncated_negbinomial, truncated_poisson
from tests.families import oracles
from tests.families.test_counts import exact_derivatives

MEANS, SIZES = [1e-17, 1e-4, 2.5, 800.0, 1e6], [1e-8, 1e-5, 0.6, 1e8]
POISSON = (cpg.ZeroTruncatedPoisson, truncated_poisson, ())
NEGBINOMIAL = (cpg.ZeroTruncatedNegativeBinomial, truncated_negbinomial, (0.6,))
both = pytest.mark.parametrize(("dist", "law", "rest"), [POISSON, NEGBINOMIAL])
pytestmark = pytest.mark.filterwarnings("error:.*object mode")


def evaluate(graph):
    return pytensor.function([], graph, mode="FAST_COMPILE")()


def grid(rest, *more):
    return np.array(list(itertools.product(*[MEANS, SIZES][: 1 + len(rest)], *more))).T.copy()


def test_value_and_two_derivatives_on_numba():
    y, inputs = pt.dvector(), [pt.dvector(), pt.dvector()]
    graphs = []
    for dist, used in ((POISSON[0], inputs[:1]), (NEGBINOMIAL[0], inputs)):
        value = pm.logp(dist.dist(*map(pt.exp, used)), y)
        gradient = pytensor.grad(value.sum(), used)
        graphs += [value, *gradient, *(x for g in gradient for x in pytensor.grad(g.sum(), used))]
    *natural, counts = grid((0.6,), [1, 3, 900])
    logs = np.log(natural)
    found = np.array(pytensor.function([y, *inputs], graphs, mode="NUMBA")(counts, *logs))
    for row, count in enumerate(counts):
        expected = [
            part.ravel()
            for used in (1, 2)
            for part in exact_derivatives(oracles.truncated, count, logs[:used, row].tolist())
        ]
        assert_allclose(found[:, row], np.concatenate(expected), rtol=1e-9)


@both
def test_draws_on_numba_over_the_whole_range(dist, law, rest):
    parameters = grid(rest)
    draws = pm.draw(dist.dist(*parameters, size=(2000, parameters.shape[1])), random_seed=1)
    assert draws.dtype == np.int64
    jitter = np.random.default_rng(0).random(draws.shape)
    uniform = law.cdf(draws, *parameters) - jitter * law.pmf(draws, *parameters)
    assert draws.min() == 1
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-4


@both
def test_tails_quantiles_and_support(dist, law, rest):
    mu, y, q = np.array([[1e-3], [2.5], [800.5]]), np.array([-1, 0, 1, 4, 790]), [0.01, 0.6, 0.999]
    rv = dist.dist(mu, *rest)
    graphs = [pm.logp(rv, y), pm.logcdf(rv, y), pm.logccdf(rv, y), pm.icdf(rv, q)]
    expected = [method(y, mu, *rest) for method in (law.logpmf, law.logcdf, law.logsf)]
    for found, wanted in zip(evaluate(graphs), [*expected, law.ppf(q, mu, *rest)], strict=True):
        assert_allclose(found, wanted, rtol=1e-12)
    point = evaluate(support_point(dist.dist(mu, *rest, size=(3, 2))))
    assert_array_equal(point, np.floor(law.mean(mu, *rest)) * np.ones(2))


@both
def test_censored_counts_have_a_gradient(dist, law, rest):
    inputs = [pt.dscalar() for _ in (0, *rest)]
    censored = pm.Censored.dist(dist.dist(*map(pt.exp, inputs)), lower=None, upper=5)
    total = pm.logp(censored, np.array([1, 3, 5])).sum()
    at = np.log([2.5, *rest])
    graphs = [total, *pytensor.grad(total, inputs)]
    found = pytensor.function(inputs, graphs, mode="FAST_COMPILE")(*at)

    def expected(logs):
        masses = law.pmf(np.arange(1, 5), *np.exp(logs))
        return np.log(masses[0] * masses[2] * (1 - masses.sum()))

    slopes = [(expected(at + h) - expected(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    assert_allclose(found, [expected(at), *slopes], rtol=1e-7)


@pytest.mark.parametrize(
    ("dist", "parameters"),
    [(POISSON[0], (0.0,)), (NEGBINOMIAL[0], (-1.0, 1.0)), (NEGBINOMIAL[0], (1.0, 0.0))],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_invalid_parameters_raise(dist, parameters):
    with pytest.raises(ParameterValueError, match="mu > 0"):
        evaluate(pm.logp(dist.dist(*parameters), 2))
    with pytest.raises(ValueError, match="mu > 0"):
        pm.draw(dist.dist(*parameters), mode="FAST_COMPILE")


def test_a_graph_survives_pickling():
    graph = pickle.loads(pickle.dumps(pm.logp(NEGBINOMIAL[0].dist(2.5, 0.6), 3)))
    assert evaluate(graph) == pytest.approx(truncated_negbinomial.logpmf(3, 2.5, 0.6))

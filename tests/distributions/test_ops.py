"""The Ops on the Numba back end, where a warning about object mode is an error."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph

import cpgbayes as cpg
from cpgbayes.distributions import compound, ops
from cpgbayes.stats import poisson_gamma, tweedie
from cpgbayes.stats._compound import evaluate

pytestmark = pytest.mark.filterwarnings("error:.*object mode")

KERNEL = "cpgbayes.stats._density:poisson_gamma_rows"
Y = tweedie.rvs(4, 2, 1.4, size=500, random_state=1)
POINT = {"x": np.array([1.3, 0.8, -0.3])}


def natural(x):
    return np.exp(x[0]), np.exp(x[1]), 1 + 1 / (1 + np.exp(-x[2]))


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        x = pm.Flat("x", shape=3, initval=POINT["x"])
        cpg.Tweedie("y", pt.exp(x[0]), pt.exp(x[1]), 1 + pt.sigmoid(x[2]), observed=Y)
    return model


@pytest.fixture(scope="module")
def curvature():
    """Second differences of the log-likelihood at `POINT`."""

    def at(move):
        return tweedie.logpdf(Y, *natural(POINT["x"] + move)).sum()

    moves = 1e-3 * np.eye(3)
    rows = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in moves] for b in moves]
    return np.array(rows) / 4e-6


def test_hessian_tools_of_pymc(model, curvature):
    # Without cxx="", the loop over the Hessian's rows would be compiled to C.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), model:
        assert_allclose(model.compile_d2logp(negate_output=False)(POINT), curvature, rtol=1e-4)
        found = pm.find_MAP(
            jitter=False,
            compute_hessian=True,
            return_inferencedata=True,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    mode = found["posterior"]["x"].to_numpy().ravel()
    assert np.exp(mode[0]) == pytest.approx(Y.mean(), rel=1e-4)
    # The mean is orthogonal to phi and p, so its variance has a closed form.
    mu, phi, p = natural(mode)
    variance = found["fit"]["covariance_matrix"].to_numpy()[0, 0]
    assert variance == pytest.approx(phi * mu ** (p - 2) / len(Y), rel=1e-3)


def test_second_derivatives_run_natively_on_strided_inputs():
    u = pt.dvector(shape=(500,))
    value = compound.logp(Y, u, 0.5, 0.3)
    bend = pytensor.grad(pytensor.grad(value.sum(), u).sum(), u)
    given = np.linspace(0, 1, 1000)[::2]
    found = pytensor.function([u], bend, mode="NUMBA")(given)
    assert_allclose(found, evaluate(False, Y, [given, 0.5, 0.3], 2)[4], rtol=1e-9)


def test_tails_quantiles_and_draws_need_no_object_mode():
    # An Op without a native form warns as it is translated, before the slow compilation.
    lam = pt.dvector()
    rv = cpg.PoissonGamma.dist(lam, 2.0, 1.5)
    log_cdf = pm.logcdf(rv, 1.0)
    graphs = [log_cdf, pytensor.grad(log_cdf.sum(), lam), pm.icdf(rv, 0.5), rv]
    function = pm.compile([lam], graphs, mode="NUMBA", random_seed=1)
    assert sum(isinstance(n.op, ops.RowOp) for n in function.maker.fgraph.apply_nodes) == 3


def test_sampling_in_spawned_workers(model):
    settings = {"chains": 2, "cores": 2, "mp_ctx": "spawn", "random_seed": 1, "progressbar": False}
    with model:
        idata = pm.sample(60, tune=60, step=pm.NUTS(), compute_convergence_checks=False, **settings)
    draws = idata["posterior"]["x"].to_numpy().reshape(-1, 3)
    assert (np.abs(draws.mean(0) - np.log([4, 2, 0.4 / 0.6])) < 3.5 * draws.std(0)).all()
    assert (draws.std(0) < 0.15).all()


def test_value_and_gradient_come_from_one_node(model):
    logp = model.logp()
    graphs = [logp, *pytensor.grad(logp, model.value_vars)]
    function = pm.compile(model.value_vars, graphs, mode="NUMBA")
    nodes = [node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, ops.RowOp)]
    assert len(nodes) == 1


def test_ops_and_models_survive_pickling(model):
    op = ops.DensityOp(KERNEL, slots=3)
    assert pickle.loads(pickle.dumps(op)) == op != ops.DensityOp(KERNEL, slots=3, order=2)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    found = copy.compile_logp(mode="FAST_COMPILE")(POINT)
    assert found == pytest.approx(tweedie.logpdf(Y, *natural(POINT["x"])).sum(), rel=1e-12)


def test_graphs_vectorise():
    u, batch = pt.dscalar(), pt.dvector()
    graph = vectorize_graph(compound.logp(Y[:4], u, 0.0, 0.0), {u: batch})
    found = graph.eval({batch: np.log([1.0, 2, 3])}, mode="FAST_COMPILE")
    assert_allclose(found, poisson_gamma.logpdf(Y[:4], [[1], [2], [3]], 1, 1), rtol=1e-12)


def test_what_an_op_cannot_do_raises():
    u = pt.dscalar()
    second = pytensor.grad(pytensor.grad(compound.logp(1.0, u, 0.0, 0.0), u), u)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(second, u)
    x = pt.dvector()
    value = ops.DensityOp(KERNEL, slots=3)(np.zeros(3), x, x, x)[0]
    with pytest.raises(ValueError, match="do not broadcast"):
        value.eval({x: np.zeros(2)}, mode="FAST_COMPILE")


def test_cache_key_follows_the_source_of_the_kernels(monkeypatch):
    def key(order):
        op = ops.DensityOp(KERNEL, slots=3, order=order)
        ops.source_digest.cache_clear()
        return ops._funcify(op, op.make_node(*pt.dvectors("abcd")))[1]

    before = key(1)
    assert key(1) == before != key(2)
    read = ops.Path.read_bytes
    with monkeypatch.context() as patch:
        patch.setattr(ops.Path, "read_bytes", lambda f: read(f) + b"#" * (f.name == "special.py"))
        assert key(1) != before
    assert key(1) == before

"""The JAX forms against the Numba kernels, which other tests hold to mpmath."""

import gc
import pkgutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.distributions import leaks, truncated, tweedie  # noqa: F401, for their Ops
from cpgbayes.distributions.ops import RowOp
from tests import zoo

jax = pytest.importorskip("jax", reason="the jax extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing")

from pymc.sampling.jax import get_jaxified_graph  # noqa: E402

from cpgbayes.distributions.jax_forms import FORMS  # noqa: E402


@pytest.fixture(autouse=True, scope="module")
def quick_to_compile():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def arguments():
    rng = np.random.default_rng(0)

    def uniform(low, high):
        return rng.uniform(low, high, 60)

    u, v, b, chance = uniform(-7, 12), uniform(-3, 3), uniform(-6.9, 6.9), uniform(0, 1)
    log_y = u.clip(0) + v + rng.normal(0, 2, 60) * np.exp(-u.clip(0) * uniform(0, 0.5))
    log_y[:3], chance[:2] = -np.inf, (0, 1)
    y = np.r_[-1, np.inf, 2.5, 0, np.floor(np.exp(uniform(0, 9)))[4:]]
    clumps = uniform(-5, 8), np.r_[uniform(-5, 5)[2:], np.inf, np.inf]
    counts = np.r_[uniform(-30, 0)[:15], uniform(-3, 9)[15:]], uniform(-14, 14)
    counts[1][::5] = np.inf
    with np.errstate(divide="ignore"):
        tails, weights = (np.log(chance), np.log1p(-chance)), (uniform(0, 1), uniform(0, 1))
    return {
        "_density:poisson_gamma_rows": ((log_y, u, v, b), (1,), 1e-10),
        "_tails:tail_rows": ((log_y, u, v, b), (), 1e-7),
        "_tails:tail_pullback": ((log_y, u, v, b, *weights), (), 1e-6),
        "_tails:quantile_rows": ([x[:8] for x in (*tails, u / 2, v, b / 3)], (), 1e-9),
        "_geometric_sums:density_rows": ((y, *clumps), (1,), 1e-10),
        "_geometric_sums:tail_rows": ((y, *clumps), (), 1e-10),
        "_geometric_sums:tail_derivative_rows": ((y, *clumps), (), 1e-10),
        "_geometric_sums:quantile_rows": ([x[:12] for x in (*tails, *clumps)], (), 0),
        "_truncated_rows:density_rows": ((y, *counts), (2,), 1e-10),
        "_truncated_rows:untruncated_rows": ((y, *counts), (1,), 1e-10),
        "_truncated_rows:tail_rows": ((y, *counts), (), 1e-9),
        "_truncated_rows:tail_pullback": ((y, *counts, *weights), (), 1e-6),
        "_truncated_rows:quantile_rows": ((chance, *counts), (0,), 0),
    }


def test_every_op_has_a_form_that_is_tested():
    kernels = {x.kernel for x in gc.get_objects() if issubclass(type(x), RowOp)}
    assert kernels == set(FORMS) == {f"cpgbayes.stats.{name}" for name in arguments()}


@pytest.mark.parametrize("name", arguments())
def test_each_form_equals_its_kernel(name):
    (rows, constants, tolerance), kernel = arguments()[name], f"cpgbayes.stats.{name}"
    traced = jax.jit(lambda *x: FORMS[kernel](*x, *constants)).trace(*rows)
    assert "callback" not in str(traced.jaxpr)
    expected = pkgutil.resolve_name(kernel)(*rows, *constants)
    assert_allclose(traced.lower().compile()(*rows), expected, rtol=tolerance, atol=tolerance)


def test_the_tweedie_passes_the_reference_in_64_bits(shared):
    table = pd.read_csv(shared / "reference" / "tweedie_logpdf.csv")
    y, *parameters = inputs = [pt.dvector() for _ in range(4)]
    logp = get_jaxified_graph(inputs, [pm.logp(cpg.Tweedie.dist(*parameters), y)])
    found = jax.jit(logp)(*table[["y", "mu", "phi", "p"]].to_numpy().T)[0]
    assert_allclose(found, table["logpdf"], rtol=1e-10, atol=1e-10)


def test_numpyro_samples_a_model_of_ours():
    """Its gradients are JAX's own, and its rows share p, which takes the other sum."""
    fit = zoo.quietly(zoo.model("tweedie", "catch ~ scale(depth)", zoo.table(rows=150)), "nuts")
    graph = fit.model.to_pymc()
    point = {name: value + 0.1 for name, value in graph.initial_point().items()}
    logp = get_jaxified_graph(graph.value_vars, [graph.logp()])
    slopes = jax.jit(jax.grad(lambda x: logp(*x)[0]))([point[x.name] for x in graph.value_vars])
    assert_allclose(np.hstack(slopes), graph.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-9)
    with fit.model.to_pymc(precondition=True):
        idata = pm.sample(
            600, tune=150, chains=1, nuts_sampler="numpyro", random_seed=1, progressbar=False
        )
    found, expected = fit.model.from_idata(idata).summary(), fit.summary()
    assert ((found["estimate"] - expected["estimate"]).abs() < 0.25 * expected["se"]).all()


def test_nothing_imports_jax_until_it_is_asked_for():
    program = (
        "import sys, cpgbayes as cpg, pymc as pm, cpgbayes.bridge.export\n"
        "logp = pm.logp(cpg.ZeroTruncatedPoisson.dist(pm.Data('x', 2.0, model=pm.Model())), 1)\n"
        "first = logp.eval(mode='FAST_COMPILE')\n"
        "assert 'jax' not in sys.modules\n"
        "assert abs(logp.eval(mode='JAX') - first) < 1e-12"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

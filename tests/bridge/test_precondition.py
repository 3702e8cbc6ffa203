"""The preconditioned model has the plain model's posterior, with or without added terms."""

import cloudpickle
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests import zoo
from tests.bridge.graphs import MODE, few, uncompiled  # noqa: F401
from tests.bridge.test_to_pymc import AWKWARD
from tests.terms import examples


def trend(rows):
    return pm.Normal("trend", 0, 1) * (rows["depth"].to_numpy() / 300)


def tide(rows):
    return pm.Normal("tide", 0, 0.3) * np.sin(np.arange(len(rows)))


def tide_in_table(rows):
    return pm.Normal("tide", 0, 0.3) * rows["tide"].to_numpy()


def small(terms, **arguments):
    mesh = {"mesh": examples.lattice(3)} if "field" in terms else {}
    return examples.model(
        terms, data=examples.table(120).assign(n=[1, 2, 3] * 40), **mesh, **arguments
    )


def few_strata(name):
    return zoo.model(name, data=cpg.datasets.strata(name == "rdlol", strata=5, seed=3))


CASES = {
    "plain": (lambda: zoo.model("delta_gamma"), None),
    "link": (lambda: zoo.model("gaussian"), lambda rows: tide(rows) / 50),
    "scalar": (lambda: small("(1|vessel)", frequency="n"), {"phi": tide, "mu": trend}),
    "field": (lambda: small("ar1(year) + field(X, Y)"), trend),
    **{name: (lambda x=x, y=y: small(x, **y), trend) for name, (x, y) in AWKWARD.items()},
    **{name: (lambda name=name: few_strata(name), tide) for name in zoo.LEAKS},
}


def flat_function(graph, outputs):
    """Return the number of free values, and `outputs` as a function of them in one vector."""
    (outputs, joined) = pm.pytensorf.join_nonshared_inputs(
        graph.initial_point(), outputs, graph.value_vars
    )
    size = sum(np.size(x) for x in graph.initial_point().values())
    return size, pytensor.function([joined], outputs, mode=MODE)


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_the_plain_models_after_the_change_of_variables(name):
    model, extra = CASES[name][0](), CASES[name][1]
    plain, graph = model.to_pymc(extra=extra), model.to_pymc(extra=extra, precondition=True)
    assert {x.name for x in plain.unobserved_RVs} <= set(graph.named_vars)
    theirs = graph.replace_rvs_by_values([graph[rv.name] for rv in plain.free_RVs])
    size, values = flat_function(graph, theirs)
    by_terms = sum(x.sum() for x in graph.logp(sum=False))
    logs = [graph.logp(), by_terms]
    slopes = [pt.concatenate([x.ravel() for x in pt.grad(y, graph.value_vars)]) for y in logs]
    ours = flat_function(graph, logs + slopes)[1]
    natural = pm.model.transform.conditioning.remove_value_transforms(plain)
    logp = natural.compile_logp(mode=MODE)

    def gap(z):
        steps = 1e-5 * np.eye(size)
        jacobian = [np.hstack(values(z + x)) - np.hstack(values(z - x)) for x in steps]
        point = dict(zip((rv.name for rv in plain.free_RVs), values(z), strict=True))
        return ours(z)[0] - logp(point) - np.linalg.slogdet(jacobian)[1]

    first, second, direction = np.random.default_rng(0).normal(0, 0.5, (3, size))
    assert gap(first) == pytest.approx(gap(second), abs=1e-4)
    quick, slow, quick_slopes, slow_slopes = ours(first)
    assert quick == pytest.approx(slow, abs=1e-6)
    assert_allclose(quick_slopes, slow_slopes, atol=1e-6)
    change = ours(first + 1e-5 * direction)[0] - ours(first - 1e-5 * direction)[0]
    assert quick_slopes @ direction == pytest.approx(change / 2e-5, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Skipping .* as JAX tracing")
def test_jax_has_the_same_density_and_gradient():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    graph = zoo.model("poisson").to_pymc(extra=trend, precondition=True)
    point = {name: value + 0.1 for name, value in graph.initial_point().items()}
    values = [point[variable.name] for variable in graph.value_vars]
    logp, slopes = jax.value_and_grad(get_jaxified_logp(graph))(values)
    assert logp == pytest.approx(graph.compile_logp(mode=MODE)(point))
    assert_allclose(np.hstack(slopes), graph.compile_dlogp(mode=MODE)(point), rtol=1e-9)


def test_our_coordinates_move_with_an_added_term():
    """The trend is a second slope in depth, so without that its curvature would be the data's."""
    graph = zoo.model("tweedie").to_pymc(extra=trend, precondition=True)
    size, slope = flat_function(graph, [pt.grad(graph.logp(), graph.value_vars[0])])
    assert 1 < -(slope(0.01 * np.eye(size)[0])[0] - slope(np.zeros(size))[0]) / 0.01 < 3


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_density_follows_new_data_later_terms_and_a_pickle():
    model = zoo.model("poisson")
    with model.to_pymc(precondition=True) as graph:
        point = graph.initial_point()
        before = graph.compile_logp()(point)
        assert cloudpickle.loads(cloudpickle.dumps(graph)).compile_logp()(point) == before
        pm.Potential("later", 3 + 0 * graph["depth"])
        assert graph.compile_logp()(point) == pytest.approx(before + 3)
        pm.set_data({"catch_data": model.data["catch"].to_numpy() + 5})
        assert graph.compile_logp()(point) < before - 100
        with pytest.raises(cpg.InputError, match="without `precondition`"):
            pm.sample_prior_predictive(1)


@pytest.fixture(scope="module")
def with_tide():
    """A table, a model without the tide, its graph with it, and a fit with it in a formula.

    nutpie compiles the graph only once.
    """
    table = zoo.table().assign(tide=np.sin(np.arange(400)))
    formula = zoo.MIXED.replace("depth", "poly(depth, 2)")
    priors = {
        "Intercept": "Normal(0, 5)",
        "C(year)": "Normal(0, 2)",
        "poly(depth, 2)": "Normal(0, 9)",
    }
    model = zoo.model("tweedie", formula, table, priors=priors)
    whole = model.update(formula=formula + " + tide", priors={**priors, "tide": "Normal(0, 0.3)"})
    # Many draws, since the sd of the vessels has a long tail and so a noisy standard error.
    whole = zoo.quietly(whole, "nuts", draws=10_000)
    with pytest.MonkeyPatch.context() as patch:
        compile_model, compiled = nutpie.compile_pymc_model, []

        def compile_once(*arguments, **keywords):
            if not compiled:
                compiled.append(compile_model(*arguments, **keywords))
            return compiled[0]

        patch.setattr(nutpie, "compile_pymc_model", compile_once)
        yield table, model, model.to_pymc(extra=tide_in_table, precondition=True, mean=True), whole


@pytest.mark.parametrize("nuts", [{}, {"exact_normal_trajectory": True}])
def test_sampling_with_an_added_term_and_coming_back(with_tide, nuts):
    """A term added in PyMC gives what the same term gives in the formula."""
    table, model, graph, whole = with_tide
    expected = whole.summary()
    with pytensor.config.change_flags(mode="NUMBA"), graph:
        idata = pm.sample(
            1500, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9, nuts=nuts
        )
    fit = model.from_idata(idata, extra=tide_in_table)
    assert fit.converged
    found = fit.summary()
    found.loc["tide", ["estimate", "se"]] = [
        f(fit.idata.posterior["tide"]) for f in (np.mean, np.std)
    ]
    assert (
        (found["estimate"] - expected["estimate"]).abs()
        < 0.15 * expected["se"].reindex(sorted(found.index))
    ).all()
    assert_allclose(found["se"] / expected["se"], 1, atol=0.12)
    ours, theirs = fit.index("year"), whole.index("year")
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.15 * theirs["se"]).all()
    ranking = cpg.compare({"extra": fit, "formula": whole})
    assert np.ptp(ranking["elpd"]) < 1
    np.testing.assert_allclose(idata.posterior["catch_mean"], fit.predict_draws(), rtol=1e-9)
    graph = model.to_pymc(table.drop(columns="catch"), tide_in_table)
    drawn = pm.sample_posterior_predictive(few(idata, 60), graph, random_seed=1, progressbar=False)
    assert drawn.posterior_predictive["catch"].mean() == pytest.approx(
        table["catch"].mean(), rel=0.06
    )

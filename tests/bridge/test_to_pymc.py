"""`to_pymc` and `Fit.idata` describe one model, on its own rows and on others."""

import importlib.util

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.analysis.prediction.draws import all_states
from cpgbayes.bridge.mean_op import expected_response
from tests import zoo
from tests.bridge.graphs import MODE, evaluate, few, first_draw, uncompiled  # noqa: F401
from tests.terms import examples

AWKWARD = {
    "three effects": ("(scale(depth) + warmth|vessel)", {}),
    "a comma": ("poly(depth, 2) + zone:warmth", {"dispersion": "~ zone"}),
    "held and bounded": (
        "C(year) + (1|vessel)",
        {
            "fixed": {"C(year)[2002]": 0.3, "1|vessel_sigma": 0.5},
            "priors": {"C(year)[2003]": "Uniform(-3, 3)", "p": "Uniform(1.1, 1.9)"},
        },
    ),
}


def fit_of(name):
    if name in zoo.NAMES:
        return zoo.fit(name)
    if name in AWKWARD:
        return examples.quietly(examples.model(AWKWARD[name][0], **AWKWARD[name][1]), "map")
    return examples.fit(name)


def first_state(fit):
    return all_states(fit.structure, fit.answers.drawn)[0, :1]


@pytest.mark.parametrize("name", [*zoo.NAMES, *examples.KINDS, *AWKWARD])
def test_a_fits_draws_hold_every_variable_and_give_its_likelihood(name):
    fit = fit_of(name)
    structure, graph = fit.structure, fit.model.to_pymc()
    assert {x.name for x in graph.free_RVs + graph.deterministics} <= set(fit.idata.posterior)
    response, given = graph.observed_RVs[0], first_draw(graph, fit.idata)
    loglik, *derived = evaluate([pm.logp(response, structure.y), *graph.deterministics], given)
    inputs = structure.inputs(structure.training, first_state(fit))
    assert_allclose(
        loglik, structure.family.logpdf(structure.observed, inputs)[0], rtol=1e-7, atol=1e-8
    )
    for variable, value in zip(graph.deterministics, derived, strict=True):
        if name != "held and bounded" or variable.name != "C(year)":
            assert_allclose(value, fit.idata.posterior[variable.name][0, 0], atol=1e-8)
    assert not any("," in dim for dim in graph.coords)
    assert all(graph.named_vars_to_dims[x.name] for x in graph.data_vars)


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_the_posterior_predictive_agrees_with_predict(method):
    fit = zoo.fit("tweedie", method)
    new = fit.model.data.drop(columns="catch").iloc[:150].assign(hooks=500.0, vessel="A")
    for data in (None, new):
        drawn = pm.sample_posterior_predictive(
            few(fit.idata, 150), fit.model.to_pymc(data), random_seed=1, progressbar=False
        ).posterior_predictive["catch"]
        assert drawn.mean() == pytest.approx(fit.predict(data)["estimate"].mean(), rel=0.04)


def test_log_densities_and_interventions_of_pymc_work_with_our_draws():
    fit = zoo.fit("tweedie", "nuts")
    idata, graph = few(fit.idata), fit.model.to_pymc()
    options = {"model": graph, "extend_inferencedata": False, "progressbar": False}
    found = pm.compute_log_likelihood(idata, **options)
    assert_allclose(found["catch"], idata.log_likelihood["catch"], rtol=1e-8)
    names = {"C(year)": "C(year)", "p": "p_unit", "phi": "phi_centered", "1|vessel_sigma": None}
    found = pm.stats.compute_log_prior(idata, **options)
    for ours, theirs in names.items():
        assert_allclose(idata.log_prior[ours], found[theirs or ours], rtol=1e-6)
    alike = pm.do(graph, {"1|vessel_sigma": 0.0})
    found = pm.sample_posterior_predictive(idata, alike, var_names=["1|vessel"], progressbar=False)
    assert not found.posterior_predictive["1|vessel"].any()


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_mean_can_be_a_variable(name):
    fit = zoo.fit(name)
    structure, graph = fit.structure, fit.model.to_pymc(mean=True)
    mean, given = graph[f"{structure.response}_mean"], first_draw(graph, fit.idata)
    assert_allclose(evaluate(mean, given), fit.predict_draws(draws=1)[0, 0], rtol=1e-8)


def test_the_mean_has_derivatives_on_each_back_end():
    inputs = pt.dmatrix()
    mean = expected_response(
        zoo.fit("delta_gamma").structure.family, [inputs[0], inputs[1], inputs[2]]
    )
    values = np.random.default_rng(0).normal(size=(3, 5))
    outputs = [mean, pt.grad((mean * np.arange(5)).sum(), inputs)]
    modes = [MODE, "NUMBA", *(["JAX"] if importlib.util.find_spec("jax") else [])]
    # Under the Poisson link, it is the density of groups times their weight.
    expected = np.exp(values[0] + values[1])
    for mode in modes:
        found, slopes = pytensor.function([inputs], outputs, mode=mode)(values)
        assert_allclose(found, expected)
        assert_allclose(slopes, np.outer([1, 1, 0], expected * np.arange(5)), rtol=1e-8)


def test_set_data_changes_the_rows():
    fit = zoo.fit("poisson")
    graph, rows = fit.model.to_pymc(), fit.model.data.iloc[:3]
    before = evaluate(graph["catch"].owner.inputs[-1], first_draw(graph, fit.idata))
    fewer = {x.name: x.get_value()[:3] for x in graph.data_vars if x.name != "model_facts"}
    fewer["mu_offset_data"] = np.log(2 * rows["hooks"].to_numpy())
    pm.set_data(fewer, graph, coords={"__obs__": rows.index})
    after = evaluate(graph["catch"].owner.inputs[-1], first_draw(graph, fit.idata))
    assert_allclose(after, 2 * before[:3])


@pytest.mark.parametrize("kind", ["slopes", "tensor", "ar1s", "walk", "own_range", "linked"])
def test_new_levels_and_times_have_the_mean_and_covariance_of_our_predictions(kind):
    fit = examples.quietly(examples.gaussian(kind), "map")
    new = examples.table(6, seed=2).drop(columns="level")
    new = new.assign(vessel=[0, 20, 20, 21, 1, 2], year=[2001, 2004, 2008, 2009, 1999, 2008])
    new.loc[3, "zone"] = "east"
    structure, state, graph = fit.structure, first_state(fit), fit.model.to_pymc(new)
    given, rows = first_draw(graph, fit.idata), structure.rows(new)
    noise = [rv for rv in graph.free_RVs if rv.name.endswith("_new_offset")]
    sizes = [len(graph.coords[graph.named_vars_to_dims[rv.name][0]]) for rv in noise]
    mean = graph["level"].owner.inputs[-2]
    function = pm.compile([*given, *noise], mean, on_unused_input="ignore")
    values = np.array(
        [
            function(*given.values(), *np.split(unit, np.cumsum(sizes, dtype=int))[:-1])
            for unit in np.eye(sum(sizes) + 1, sum(sizes), -1)
        ]
    )
    assert_allclose(values[0], structure.linear(rows, state)[0][0], atol=1e-9)
    roots = [part.term.extension_root(part, state[0]).toarray() for part in rows.unseen]
    moves = values[1:] - values[0]
    assert_allclose(moves.T @ moves, sum(x @ x.T for x in roots), atol=1e-9)


@pytest.mark.parametrize("name", zoo.LEAKS)
def test_a_new_stratum_is_drawn_from_the_law_of_the_strata(name):
    fit = zoo.fit(name)
    new = fit.model.data.iloc[[0, 0], :].assign(effort=[1.0, 3.0]).astype({"stratum": object})
    new.iloc[1, new.columns.get_loc("stratum")] = "elsewhere"
    graph = fit.model.to_pymc(new.drop(columns=fit.structure.response))
    given = first_draw(graph, fit.idata)
    a, b = given[graph["a"]], given[graph["b"]]
    lam, law = evaluate(
        [graph[fit.structure.response].owner.inputs[2], pm.logp(graph["mu_new"], [0.7])],
        {**given, graph["mu_new"]: [0.7]},
    )
    assert_allclose(lam, [given[graph["mu"]][0], 2.1])
    assert_allclose(law, stats.gamma(a, scale=1 / b).logpdf(0.7))


def test_extra_is_added_to_the_predictors_that_it_names():
    table = zoo.table("pgm").assign(tide=lambda rows: np.sin(rows["depth"]))
    fit = zoo.quietly(zoo.model("pgm", data=table))
    extra = {
        "lam": lambda rows: pm.Normal("tide") * rows["tide"].to_numpy(),
        "summand": lambda rows: rows["tide"] / 2,
        "alpha": lambda rows: 0.25,
    }
    graph = fit.model.to_pymc(extra=extra)
    given = {**first_draw(graph, fit.idata), graph["tide"]: 0.3}
    found = evaluate(graph["catch"].owner.inputs[2:], given)
    plain = fit.structure.inputs(fit.structure.training, first_state(fit))
    tide = table["tide"].to_numpy()
    for value, before, added in zip(found, plain, (0.3 * tide, tide / 2, 0.25), strict=True):
        assert_allclose(np.log(value), before[0] + added, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"extra": 3}, "function of the table"),
        ({"extra": {"mew": len}}, "predictor in `extra`"),
        ({"extra": lambda rows: None}, "not None"),
        ({"extra": lambda rows: pm.Normal("x", shape=(400, 1))}, r"shaped \(400, 1\)"),
        ({"data": zoo.table().assign(catch=-1.0)}, "negative"),
        ({"data": zoo.table().assign(year=1990)}, "1990"),
        ({"data": zoo.table(), "precondition": True}, "model.update"),
        ({"centered": True, "precondition": True}, "Choose one"),
    ],
)
def test_what_cannot_work_is_refused(arguments, message):
    with pytest.raises(cpg.InputError, match=message):
        zoo.fit("tweedie").model.to_pymc(**arguments)


def test_the_functions_of_arviz_run_on_our_draws():
    import matplotlib.pyplot as plt

    counts, rival = (zoo.fit(name, "nuts").idata for name in ("negbinomial", "poisson"))
    assert az.loo(counts).elpd > az.loo(rival).elpd
    assert az.compare({"rival": rival, "true": counts}).index[0] == "true"
    sensitivity = az.psense_summary(counts, var_names=["alpha", "depth"])
    assert (sensitivity["likelihood"] > sensitivity["prior"]).all()
    assert counts.observed_data["catch"].dtype == counts.posterior_predictive["catch"].dtype == int
    weights = few(zoo.fit("tweedie", "nuts").idata, 50)
    az.plot_ppc_rootogram(few(counts, 50))
    az.plot_ppc_dist(weights, kind="ecdf", num_samples=5)
    az.plot_ppc_tstat(weights, t_stat="mean")
    az.plot_energy(counts)
    assert len(plt.get_fignums()) >= 4
    plt.close("all")

"""The joint prior of coefficients: its law, its indifference to coding, and its text."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.description.bounds import Bounds
from cpgbayes.description.joint_prior import EffectBasis
from cpgbayes.description.parameters import joint_normals
from cpgbayes.description.prior_density import log_prior, prior_curvature, prior_table
from cpgbayes.description.prior_draws import draw_prior
from tests import zoo

CROSSED = "catch ~ C(year) * depth + zone + I(depth^2)"
CHOSEN = {
    "defaults": {},
    "some given": {
        "priors": {"C(year)[2003]": "StudentT(3, 1, 0.5)", "zone": "Normal(0.4, 0.7, joint=True)"},
        "fixed": {"C(year):depth[2002]": 0.001},
    },
}


def survey(name="tweedie"):
    table = zoo.table(name, rows=90)
    return table.assign(zone=np.resize(["north", "middle", "south"], len(table)))


def covariance(formula, table, **arguments):
    (normal,) = joint_normals(cpg.glmm(formula, table, **arguments).structure.parameters)
    return normal.root @ normal.root.T


def test_contrasts_are_differences_of_independent_effects():
    expected = 0.7**2 * (np.eye(3) + 1)
    priors = {"C(year)": "Normal(0, 0.7, joint=True)"}
    assert_allclose(covariance("catch ~ C(year)", survey(), priors=priors), expected)


def test_slopes_are_those_of_uncorrelated_covariates_of_unit_spread():
    table = survey()
    expected = 4 * np.linalg.inv(np.cov(table["depth"], table["depth"] ** 2, ddof=0))
    assert_allclose(covariance("catch ~ depth + I(depth^2)", table), expected)


def test_an_interaction_has_margins_only_if_its_prior_names_them():
    """Fits that were saved before there were margins have priors that name none."""
    table = survey().query("year < 2003 and zone != 'south'")
    cells = "catch ~ 0 + C(year):zone"
    contrasts = np.array([[1, -1, 0, 0], [1, 0, 0, -1], [1, -1, -1, 1]])

    def variances(prior):
        found = covariance(cells, table, priors={"C(year):zone": prior})
        return np.diag(contrasts @ found @ contrasts.T)

    assert_allclose(variances("Normal(0, 1, joint=True)"), [2, 2, 4])
    both = "Normal(0, 1, joint=True, margins={'C(year)': 3, 'zone': 3})"
    assert_allclose(variances(both), [2 + 18, 2 + 36, 4])


def test_a_rare_flag_is_a_factor():
    table = survey().assign(storm=np.arange(90) == 4)
    assert_allclose(covariance("catch ~ storm", table), 8)
    assert_allclose(covariance("catch ~ storm", table.astype({"storm": float})), 8)


@pytest.mark.parametrize(
    "terms", ["depth", "0 + depth", "poly(depth, 3)", "depth + storm", "depth:storm", "0 + zone"]
)
def test_the_shortcut_for_slopes_gives_the_general_prior(terms, monkeypatch):
    table = survey().assign(storm=1.0 * (np.arange(90) % 9 == 4))
    quick = covariance(f"catch ~ {terms}", table)
    monkeypatch.setattr(EffectBasis, "_only_slopes", lambda self: None)
    assert_allclose(quick, covariance(f"catch ~ {terms}", table), atol=1e-12)


@pytest.mark.parametrize("chosen", CHOSEN.values(), ids=CHOSEN)
@pytest.mark.parametrize("formula", [CROSSED, CROSSED.replace("~", "~ 0 +")])
def test_fits_draws_and_pymc_share_one_prior(formula, chosen):
    model = cpg.glmm(formula, survey("poisson"), "poisson", **chosen)
    structure, parameters = model.structure, model.structure.parameters
    states = draw_prior(structure, 4000, np.random.default_rng(1))
    ((places, mean, root),) = joint_normals(parameters)
    standard = np.linalg.solve(root, (states[:, places] - mean).T)
    assert_allclose(standard @ standard.T / 4000, np.eye(len(places)), atol=0.07)

    states = states[:4]
    values = dict(zip(structure.names, states.T, strict=True))
    expected = stats.norm.logpdf(standard[:, :4]).sum(axis=0)
    if chosen:
        expected += stats.t(3, 1, 0.5).logpdf(values["C(year)[2003]"])
    if "Intercept" in values:
        average = values["Intercept_centered"] = structure.linear(structure.training, states)[
            0
        ].mean(1)
        expected += stats.norm(*model.priors["Intercept"].args.values()).logpdf(average)
    table = prior_table(parameters, Bounds.of_priors(parameters))
    assert_allclose(np.diff([log_prior(x, *table)[0] for x in states]), np.diff(expected))

    for term in structure.designs[0].terms:
        own = [item.name for item in parameters if item.term == term]
        values.setdefault(term, np.column_stack([values[name] for name in own]))
    in_pymc = model.to_pymc()
    assert set(structure.designs[0].terms) <= set(in_pymc.named_vars)
    logp = in_pymc.compile_logp(in_pymc.free_RVs, mode="FAST_COMPILE")
    logs = [logp({rv.name: values[rv.name][i] for rv in in_pymc.free_RVs}) for i in range(4)]
    assert_allclose(np.diff(logs), np.diff(expected), rtol=1e-6)

    steps = 1e-4 * np.array([item.unit for item in parameters])
    numeric = [
        (log_prior(states[0] - move, *table)[1] - log_prior(states[0] + move, *table)[1]) / 2
        for move in np.diag(steps)
    ]
    scaled = prior_curvature(states[0], table, steps) * np.outer(steps, steps)
    assert_allclose(scaled * 1e8, numeric * steps * 1e8, rtol=1e-5, atol=1e-5)


def rewritten(table):
    """The same survey in grams, feet below a datum and thousands of hooks, with other labels."""
    return table.assign(
        catch=1000 * table["catch"],
        depth=700 - 3.28 * table["depth"],
        hooks=table["hooks"] / 1000,
        year=pd.Categorical(table["year"], [2003, 2001, 2004, 2002]),
        zone=table["zone"].map({"north": "a", "middle": "c", "south": "b"}),
    )


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("C(year) + zone + depth + I(depth^2)", "zone + poly(depth, 2) + C(year)"),
        ("C(year) * zone", "zone:C(year)"),
        ("C(year) * zone", "0 + C(year) + C(year):zone"),
        ("C(year) + zone * depth", "C(year) + zone + zone:depth"),
        ("C(year) * depth + (1|vessel)", "C(year) * depth + (1|vessel)"),
        ("C(year) + zone * (depth + I(depth^2))", "C(year) + zone * poly(depth, 2)"),
        ("C(year) + zone + depth", "0 + C(year) + zone + depth"),
    ],
)
@pytest.mark.parametrize("name", ["tweedie", "pgm", "delta_lognormal", "delta_gamma", "gamma"])
def test_coding_and_units_leave_the_posterior_alone(name, one, other):
    """The data are weak, with an empty year and a missing cell, so the priors matter."""
    table = survey(name).query("year != 2002 or zone != 'middle'")
    if name != "gamma":
        table = table.assign(catch=table["catch"] * (table["year"] != 2003))
    predictions = []
    for right, data in ((one, table), (other, rewritten(table))):
        arguments = {"presence": f"~ {right}"} if name == "delta_lognormal" else {}
        if name == "delta_gamma":
            arguments = {"presence": f"~ {right} + offset(log(hooks))"}
        effort = "" if name == "delta_gamma" else " + offset(log(hooks))"
        with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
            model = zoo.model(name, f"catch ~ {right}{effort}", data, **arguments)
        predictions.append(zoo.quietly(model, "map").predict()[["estimate", "lower", "upper"]])
    assert_allclose(predictions[1], 1000 * predictions[0], rtol=2e-3)


@pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")
def test_the_sampled_index_does_not_depend_on_the_reference_level_or_units():
    """Quartiles are compared, since the tail of an empty year is noisy."""
    table = survey()
    table = table.assign(catch=table["catch"] * (table["year"] != 2001))
    logs = []
    for data in (table, rewritten(table)):
        fit = zoo.quietly(cpg.delta("catch ~ C(year) + depth", data), "nuts", chains=1, draws=3000)
        index = fit.index("year", relative=2002, level=0.5).loc[[2001, 2003, 2004]]
        logs.append(np.log(index[["lower", "upper"]].to_numpy()))
    assert_allclose(*logs, atol=0.15)


@pytest.mark.parametrize(
    "formula", [CROSSED, "catch ~ 0 + C(year) + depth", "catch ~ C(year):zone + s(depth)"]
)
@pytest.mark.filterwarnings("ignore:Dropped aliased columns")
def test_priors_survive_text_saving_and_a_new_response(formula, tmp_path):
    table = survey()
    model = cpg.delta(formula, table.assign(catch=table["catch"] * (table["year"] != 2003)))
    texts = {name: prior.to_text() for name, prior in model.priors.items()}
    other = model.with_response(1000 * table["catch"])
    zoo.quietly(other, "map").save(tmp_path / "fit.nc")

    def density(item):
        parameters = item.structure.parameters
        return log_prior(
            model.structure.start + 0.01, *prior_table(parameters, Bounds.of_priors(parameters))
        )[1]

    for again in (model.update(table, priors=texts), other, cpg.load(tmp_path / "fit.nc").model):
        assert again.priors == model.priors
        assert_allclose(density(again), density(model))
    assert model.update(table).priors != model.priors


def test_a_plain_normal_is_still_independent_for_each_contrast():
    model = cpg.glmm("catch ~ C(year) + zone", survey(), priors={"C(year)": "Normal(0, 5)"})
    draws = draw_prior(model.structure, 4000, np.random.default_rng(1))[:, 1:4]
    assert_allclose(np.cov(draws.T) / 25, np.eye(3), atol=0.07)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"Intercept": "Normal(0, 1, joint=True)"}, "cannot have a joint prior"),
        ({"phi": "Normal(0, 1, joint=True)"}, "cannot have a joint prior"),
        ({"depth": "Cauchy(0, 1, joint=True)"}, "must be Normal"),
        ({"C(year)[2002]": "Normal(0, 1, joint=True)"}, "must share one sigma"),
    ],
)
def test_refusals(priors, words):
    with pytest.raises(cpg.InputError, match=words):
        zoo.model("tweedie", priors=priors)


def test_calibration_draws_from_the_prior_that_it_fits_with():
    """With a known sigma the mode's Gaussian is exact, and with a large one it is mostly prior."""
    table = pd.DataFrame({"y": np.arange(8.0), "zone": list("abcdabcd"), "x": np.arange(8) ** 2})
    model = cpg.glmm("y ~ zone + x", table, "gaussian", link="identity", fixed={"sigma": 20})
    result = cpg.calibrate(model, 150, method="map", workers=1, progressbar=False)
    assert result.summary["uniform"].all()
    assert result.ranks["zone[b]"].corr(result.ranks["zone[c]"]) == pytest.approx(0.5, abs=0.2)

"""Kinds of input on which similar tools have failed, in each family and method."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cpgbayes as cpg
from cpgbayes.inference.methods import posterior_density
from tests import zoo

REGRESSION_CASES = [case for case in zoo.CASES if case[0] in zoo.REGRESSIONS]
every_regression_fit = pytest.mark.parametrize(("name", "method"), REGRESSION_CASES)
every_regression = pytest.mark.parametrize("name", zoo.REGRESSIONS)
WITH_ZEROS = ["tweedie", "pgm", "delta_lognormal", "delta_gamma", "poisson", "negbinomial"]
WITH_ZEROS += ["delta_gengamma", "counted", "hurdle", "inflated", "binomial", "kinds"]
CONTINUOUS = ["tweedie", "pgm", "delta_lognormal", "delta_gamma", "gamma", "gaussian"]
CONTINUOUS += ["delta_gengamma", "counted", "lognormal"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_empty_year(name, year):
    data = zoo.table(name)
    data.loc[data["year"] == year, data.columns.intersection(["catch", "fish"])] = 0
    return data


def year_index(fit):
    return fit.index("year")


def abundance(name):
    if name == "kinds":
        return "rate"
    return "untruncated_mean" if name.startswith("truncated") else "mean"


@every_regression
def test_rows_predicted_alone_match_the_full_prediction(name):
    extra = {"pgm": {"summand": "~ scale(depth)"}, "tweedie": {"dispersion": "~ poly(hooks, 2)"}}
    formula = "catch ~ poly(depth, 2) + bs(hooks, df=4) + scale(year) + (scale(depth)|vessel)"
    fit = zoo.quietly(zoo.model(name, formula, **extra.get(name, {})))
    rows = fit.model.data.iloc[[7, 3, 100]]
    for kind in ("mean", "variance"):
        assert_allclose(fit.predict(rows, kind), fit.predict(kind=kind).loc[rows.index], rtol=1e-6)


# A hurdle's mean is not proportional to effort, and nor is a chance.
@pytest.mark.parametrize(
    ("name", "method"), [x for x in zoo.CASES if x[0] not in ("hurdle", "binomial")]
)
def test_twice_the_effort_is_twice_the_catch(name, method):
    fit, effort = zoo.fit(name, method), "effort" if name in zoo.LEAKS else "hooks"
    rows = fit.model.data.iloc[lambda x: np.flatnonzero(fit.structure.y > 0)[:5]]
    once, twice = (
        fit.predict(rows.assign(**{effort: rows[effort] * k}), abundance(name)) for k in (1, 2)
    )
    assert_allclose(twice[["estimate", "upper"]], 2 * once[["estimate", "upper"]], rtol=1e-6)


@every_regression_fit
def test_a_new_vessel_gets_the_population_value_and_a_new_year_an_error(name, method):
    fit = zoo.fit(name, method)
    rows = fit.model.data.head(3).assign(vessel="new")
    unseen, population = fit.predict(rows), fit.predict(rows, random_effects=False)
    assert_allclose(unseen["estimate"], population["estimate"], rtol=1e-9)
    assert (unseen["se"] > 1.5 * population["se"]).all()
    with pytest.raises(cpg.InputError, match="1999"):
        fit.predict(rows.assign(year=1999))


@pytest.mark.parametrize("formula", [zoo.FIXED, zoo.MIXED])
@pytest.mark.parametrize("year", [2001, 2003])
@pytest.mark.parametrize("name", WITH_ZEROS)
def test_a_year_of_zeros_is_named_and_leaves_the_rest_right(name, year, formula):
    data = with_empty_year(name, year)
    with pytest.warns(cpg.FitWarning, match=str(year)):
        fit = zoo.model(name, formula, data).fit("mle")
    rest = zoo.quietly(zoo.model(name, formula, data[data["year"] != year]))
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-4)
    index, expected = (x.index("year", at=zoo.at(name, depth=175)) for x in (fit, rest))
    assert index.at[year, "estimate"] == 0
    assert_allclose(index.drop(year), expected, rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "method"), [("tweedie", "pql"), *((x, "nuts") for x in WITH_ZEROS)]
)
def test_a_year_of_zeros_by_the_other_methods(name, method):
    data = with_empty_year(name, 2003)
    fixed = {"p": 1.4} if method == "pql" else None
    fit = zoo.quietly(zoo.model(name, data=data, fixed=fixed), method)
    index = fit.index("year", at=zoo.at(name))
    if method == "pql":
        assert "2003" in repr(fit.check())
        assert index.at[2003, "estimate"] == 0
    else:
        assert np.isfinite(index.to_numpy()).all()
        assert index.at[2003, "lower"] < 0.01 * index.at[2002, "lower"]


@pytest.mark.parametrize("name", ["delta_lognormal", "delta_gamma"])
def test_a_year_of_positives_in_a_delta_model(name):
    data = zoo.table().query("year != 2002 or catch > 0")
    with pytest.warns(cpg.FitWarning, match="2002"):
        fit = zoo.model(name, zoo.FIXED, data).fit("mle")
    zero = fit.predict(kind="zero_probability")["estimate"]
    assert zero[data["year"] == 2002].max() < 1e-6
    assert np.isfinite(fit.index("year").to_numpy()).all()


@every_regression
def test_aliased_columns_are_named_and_dropped(name):
    data = zoo.table(name).assign(copy=lambda x: 2 * x["depth"], deep=lambda x: x["depth"] > 175)
    data = data.query("not (deep and year == 2004)")
    with pytest.warns(cpg.FitWarning, match=r"aliased.*2004.*copy|aliased.*copy.*2004"):
        model = zoo.model(name, "catch ~ C(year) * deep + depth + copy", data)
    fit = zoo.quietly(model)
    assert_allclose(fit.predict(data.head())["estimate"], fit.predict()["estimate"].head())


@every_regression
def test_identical_groups_give_a_boundary_estimate_with_an_interval(name):
    data = pd.concat(
        [zoo.table(name, rows=120).assign(vessel=x) for x in "ABCDE"], ignore_index=True
    )
    fit = zoo.quietly(zoo.model(name, data=data))
    row = fit.summary().loc["1|vessel_sigma"]
    assert fit.converged
    assert row["estimate"] < 1e-3
    assert 0 == row["lower"] < row["upper"] < 0.5
    assert "boundary" in repr(fit.check())
    with pytest.raises(cpg.InputError, match="vessel"):
        zoo.model(name, data=data.assign(vessel="A"))


@pytest.mark.parametrize(("source", "limit"), [("poisson", 1), ("gamma", 2)])
def test_p_runs_to_its_limit_with_a_warning(source, limit):
    data = zoo.table(source, rows=150)
    if source == "poisson":
        data["catch"] = np.random.default_rng(1).poisson(data["hooks"] / 50)
    with pytest.warns(cpg.FitWarning, match=f"p runs to its limit of {limit}"):
        cpg.glmm(zoo.FIXED, data).fit("mle")


@every_regression
def test_more_parameters_than_rows(name):
    with warnings.catch_warnings(action="ignore"):
        model = zoo.model(name, "catch ~ C(depth) + (1|vessel)", zoo.table(name).head(14))
    with pytest.raises(cpg.InputError, match="parameters and only"):
        model.fit("mle")


@pytest.mark.parametrize(("name", "method"), [x for x in REGRESSION_CASES if x[1] != "nuts"])
def test_frequencies_are_copies(name, method):
    data, formula = zoo.table(name, rows=150), zoo.MIXED.replace("depth", "poly(depth, 2)")
    weighted = zoo.quietly(zoo.model(name, formula, data.assign(n=4), frequency="n"), method)
    copied = zoo.quietly(zoo.model(name, formula, pd.concat([data] * 4, ignore_index=True)), method)
    if method == "ep":  # its draws agree only to Monte Carlo error
        for ours, theirs in ((x(weighted), x(copied)) for x in (cpg.Fit.summary, year_index)):
            assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.15 * theirs["se"]).all()
            assert_allclose(ours["se"], theirs["se"], rtol=0.15)
        return
    assert_allclose(weighted.summary(), copied.summary(), rtol=2e-3, atol=1e-4)
    at = zoo.at(name)
    assert_allclose(weighted.index("year", at=at), copied.index("year", at=at), rtol=2e-3)


@every_regression
def test_frequencies_are_copies_in_the_sampler(name):
    data = zoo.table(name, rows=150)
    weighted = posterior_density(zoo.model(name, data=data.assign(n=4), frequency="n").structure, 1)
    copied = posterior_density(
        zoo.model(name, data=pd.concat([data] * 4, ignore_index=True)).structure, 1
    )
    assert weighted(np.zeros(weighted.size))[0] == pytest.approx(
        copied(np.zeros(copied.size))[0], abs=0.01
    )


@pytest.mark.parametrize("method", ["mle", "pql"])
def test_precision_divides_phi(method):
    plain = zoo.fit("tweedie", method)
    weighted = zoo.quietly(
        zoo.model("tweedie", data=zoo.table().assign(w=4), precision="w"), method
    )
    expected = plain.summary()["estimate"]
    expected["phi"] *= 4
    assert_allclose(weighted.summary()["estimate"], expected, rtol=1e-3)
    for kind in ("quantile", "pearson", "deviance"):
        assert_allclose(weighted.residuals(kind), plain.residuals(kind), atol=2e-3)
    assert weighted.simulate(50, 1).var() == pytest.approx(plain.simulate(50, 1).var(), rel=0.05)


@pytest.mark.parametrize("method", ["mle", "map"])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_units_and_origins_change_nothing(name, method):
    data = zoo.table(name)
    changed = data.assign(
        catch=data["catch"] * 1000, depth=data["depth"] * 1e3 + 2e6, hooks=data["hooks"] / 50
    )
    fit, other = zoo.fit(name, method), zoo.quietly(zoo.model(name, data=changed), method)
    assert other.converged
    assert_allclose(*(x.index("year", relative=2001) for x in (fit, other)), rtol=2e-3, atol=1e-9)
    if name == "tweedie":
        assert_allclose(other.summary().loc["p"], fit.summary().loc["p"], rtol=1e-4)


@pytest.mark.parametrize("name", zoo.NAMES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_the_order_of_rows_and_the_names_of_levels_change_nothing(name, seed):
    fit, group = zoo.fit(name), "stratum" if name in zoo.LEAKS else "vessel"
    rng, data = np.random.default_rng(seed), fit.model.data
    labels = data[group].unique()
    renamed = dict(zip(labels, (f"<{x}>" for x in rng.permutation(len(labels))), strict=True))
    shuffled = data.assign(**{group: data[group].map(renamed)}).sample(frac=1, random_state=seed)
    other = zoo.quietly(fit.model.update(shuffled))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(
        other.predict()["estimate"].loc[data.index], fit.predict()["estimate"], rtol=1e-4
    )


@every_regression
def test_impossible_values_are_named_by_column_and_row(name):
    data = zoo.table(name)
    row = data.index[5]
    with pytest.raises(cpg.InputError, match=rf"hooks.*row {row}\b"):
        zoo.model(name, data=data.assign(hooks=data["hooks"].mask(data.index == row, 0)))
    if name != "gaussian":
        with pytest.raises(cpg.InputError, match=rf"'catch'.*row {row}\b"):
            zoo.model(name, data=data.assign(catch=data["catch"].mask(data.index == row, -1)))


@pytest.mark.parametrize("name", zoo.NAMES)
def test_missing_values_are_dropped_and_counted(name):
    model = zoo.model(name)
    data = model.data.rename(index=lambda row: f"haul {row}").astype(
        {model.structure.response: float}
    )
    data.loc[data.index[[2, 9]], model.structure.response] = np.nan
    with pytest.warns(cpg.FitWarning, match="Dropped 2 of"):
        fit = zoo.quietly(model.update(data))
    kept = list(data.index.delete([2, 9]))
    assert list(fit.predict().index) == list(fit.residuals().index) == kept


@every_regression
def test_a_numeric_year_is_said_to_be_a_trend(name):
    fit = zoo.quietly(zoo.model(name, "catch ~ year + offset(log(hooks))"))
    with pytest.warns(cpg.FitWarning, match="trend"):
        index = fit.index("year", at=zoo.at(name))
    assert fit.converged
    assert "trend" in repr(index)


@pytest.mark.parametrize("name", zoo.NAMES)
def test_quantile_residuals_of_the_true_model_are_normal(name):
    data = None if name in zoo.LEAKS else zoo.table(name, rows=3000)
    truth = zoo.quietly(zoo.model(name, data=data))
    fit = zoo.quietly(truth.model.with_response(truth.simulate(seed=2)[0]))
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01


TERMS = [
    "x",
    "f",
    "C(n)",
    "f:x",
    "f * C(n)",
    "poly(x, 2)",
    "scale(x)",
    "log(e)",
    "offset(log(e))",
    "0",
    "(1|f)",
    "(1|f:n)",
    "(x|f)",
    "(x||n)",
    "I(x^2)",
    "bs(x, df=4)",
]


@settings(max_examples=150)
@given(
    name=st.sampled_from(list(zoo.REGRESSIONS)),
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    rows=st.integers(1, 40),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    zeros=st.sampled_from([0.0, 0.3, 0.9]),
    method=st.sampled_from(["mle", "map"]),
    seed=st.integers(0, 1000),
)
def test_any_small_table_gives_a_fit_or_an_input_error(
    name, terms, rows, scale, zeros, method, seed
):
    rng, kind = np.random.default_rng(seed), zoo.REGRESSIONS[name][2]
    y = rng.geometric(0.4, rows) if kind in zoo.COUNTS else rng.gamma(1, scale, rows)
    columns = {
        "y": y * (rng.random(rows) >= zeros * (kind in ("number", "weight", "patchy"))),
        "x": rng.normal(size=rows).round(1) * scale,
        "e": rng.uniform(0.5, 2, rows),
        "f": rng.choice(list("abc"), rows),
        "n": rng.integers(3, size=rows),
    }
    columns["fish"] = np.where(columns["y"] > 0, np.resize([1, 3, np.nan], rows), 0)
    columns["traps"] = np.ceil(columns["y"]) + rng.integers(3, size=rows)
    columns["kind"] = np.resize(list(zoo.KINDS), rows)
    if name == "kinds":
        columns["y"] = np.where(columns["kind"] == "encounter", columns["y"] > 1, columns["y"])
    with warnings.catch_warnings(record=True, action="always", category=cpg.FitWarning) as told:
        try:
            fit = zoo.model(name, f"y ~ {' + '.join(terms)}", pd.DataFrame(columns)).fit(method, 1)
        except cpg.InputError:
            return
        results = [fit.summary(), fit.predict(), fit.residuals(), fit.random_effects()]
    assert np.isfinite(fit.loglik)
    assert fit.converged or told
    assert told or not any(np.isnan(result.to_numpy()).any() for result in results)

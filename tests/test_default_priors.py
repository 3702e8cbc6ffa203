"""What the default priors do to an index: they tame empty levels and leave real effects alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.description.prior_draws import draw_prior
from tests import surveys, zoo
from tests.zoo import quietly

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

TWO_PARTS = [name for name in surveys.MODELS if name.startswith(("delta", "pgm"))]
FORMULA = "catch ~ C(year) + stratum"
TOTAL = {"stratum": "stratum", "areas": dict.fromkeys("abc", 1.0)}


def small_survey(hauls=30):
    rng = np.random.default_rng(1)
    year = np.repeat([2001, 2002, 2003, 2004], hauls)
    catch = rng.gamma(2 * rng.poisson(1.2, len(year)), 5)
    return pd.DataFrame(
        {"year": year, "stratum": np.resize(list("abc"), len(year)), "catch": catch}
    )


def scaled(table, factor):
    return table.assign(catch=table["catch"] * factor)


@pytest.mark.parametrize("name", TWO_PARTS)
def test_a_year_without_a_catch_is_the_lowest(name):
    table = small_survey()
    model = surveys.model(name, scaled(table, table["year"] != 2003), FORMULA)
    index = quietly(model, "nuts", chains=1, draws=1500).index("year")
    lower, estimate, upper = index.loc[2003, ["lower", "estimate", "upper"]]
    others = index["estimate"].drop(2003)
    assert lower < estimate < upper < others.max()
    assert estimate < 0.3 * others.min()


@pytest.mark.parametrize("name", TWO_PARTS)
def test_a_stratum_without_a_catch_adds_little(name):
    """Posterior means of so few hauls are some 5% above the MLE even with no empty stratum."""
    table = small_survey()
    model = surveys.model(name, scaled(table, table["stratum"] != "c"), FORMULA)
    sampled = quietly(model, "nuts", chains=1, draws=1500).index("year", **TOTAL)
    assert_allclose(sampled["estimate"], quietly(model).index("year", **TOTAL)["estimate"], 0.15)


@pytest.mark.parametrize("name", ["tweedie", *TWO_PARTS])
@pytest.mark.parametrize("cause", ["fewer", "smaller"])
def test_a_hundredfold_collapse_shows(name, cause):
    table = small_survey(hauls=150)
    rest = np.random.default_rng(2).random(len(table)) < 0.01 if cause == "fewer" else 0.01
    model = surveys.model(name, scaled(table, np.where(table["year"] == 2004, rest, 1)), FORMULA)
    mode = quietly(model, "map").index("year", relative=2001).loc[2004]
    # With fewer catches, one haul in 150 is all that is left to go by.
    means = model.data.groupby("year")["catch"].mean()
    assert mode["estimate"] < (0.03 if cause == "fewer" else 1.2 * means[2004] / means[2001])
    assert mode["upper"] < 0.3


@pytest.mark.parametrize("name", ["tweedie", "gamma", *TWO_PARTS])
def test_strata_may_differ_a_thousandfold(name):
    table = small_survey()
    table["catch"] += name == "gamma"
    table = scaled(table, table["stratum"].map({"a": 1, "b": 30, "c": 1000}))
    model = surveys.model(name, table, FORMULA)
    mle, mode = (quietly(model, method).index("stratum", relative="a") for method in ("mle", "map"))
    assert (np.abs(np.log(mode["estimate"] / mle["estimate"])) <= 0.6 * mle["cv"]).all()


@pytest.mark.parametrize("name", zoo.REGRESSIONS)
def test_prior_catches_are_within_a_few_orders_of_the_data(name):
    """Even with one haul far deeper than the rest, under a quadratic."""
    table = zoo.table(name)
    table.loc[table.index[0], "depth"] = 900
    model = zoo.model(name, zoo.MIXED + " + I(depth^2)", table)
    catches = model.simulate(300, seed=1)
    largest = np.nanquantile(catches, 0.95) / table["catch"].mean()
    assert 3 < largest < 1e4


@pytest.mark.parametrize(
    ("case", "factory"),
    [("halibut", cpg.glmm), ("lingcod", cpg.glmm), ("halibut", cpg.delta)],
)
def test_well_informed_indices_hardly_move(reference_fits, shared_table, case, factory):
    model = factory(reference_fits[case]["formula"], shared_table(reference_fits[case]["data"]))
    names = [item.name for item in model.structure.parameters if item.role == "coefficient"]
    flat = model.update(priors=dict.fromkeys(names, "Flat()"))
    ours, theirs = (quietly(item, "map").index("year", relative=True) for item in (model, flat))
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=0.01)


def test_a_strong_depth_effect_is_kept(shared_table):
    model = cpg.glmm("density ~ C(year) + log(depth) + I(log(depth)^2)", shared_table("pcod.csv"))
    mle, mode = (quietly(model, x).summary().filter(like="depth", axis=0) for x in ("mle", "map"))
    assert_allclose(mode[["estimate", "se"]], mle[["estimate", "se"]], rtol=0.01)


@pytest.mark.parametrize(
    ("smooth", "over_a_thousand", "over_a_million"),
    [("s(depth)", 0.08, 0.03), ("te(X, Y)", 0.05, 0.005)],
)
def test_a_smooths_prior_is_seldom_absurd_and_leaves_its_curve(
    shared_table, smooth, over_a_thousand, over_a_million
):
    model = cpg.glmm(f"density ~ C(year) + {smooth}", shared_table("pcod.csv"))
    structure = model.structure
    states = draw_prior(structure, 3000, np.random.default_rng(1))
    means = np.exp(structure.linear(structure.training, states)[0]).mean(axis=1)
    ratios = means / structure.y.mean()
    assert np.mean(ratios > 1e3) < over_a_thousand
    assert np.mean(ratios > 1e6) < over_a_million

    mle, mode = (quietly(model, method).predict() for method in ("mle", "map"))
    moves = np.log(mode["estimate"] / mle["estimate"]) / (
        np.log(mle["upper"] / mle["lower"]) / 3.92
    )
    assert np.sqrt(np.mean(moves**2)) < 0.1


def test_a_saved_smooth_keeps_the_priors_that_were_once_the_default(tmp_path):
    earlier = {
        "s(depth)_sigma": "HalfStudentT(4, 2)",
        "s(depth)_linear": "Normal(0, 2, joint=True)",
    }
    model = zoo.model("poisson", "catch ~ s(depth)")
    quietly(model.update(priors=earlier), "map").save(tmp_path / "fit.nc")
    opened = cpg.load(tmp_path / "fit.nc").model.priors
    assert opened["s(depth)_sigma"] == cpg.Prior("HalfStudentT", nu=4, sigma=2)
    assert opened["s(depth)_linear"].args["sigma"] == 2
    assert model.priors["s(depth)_sigma"] == cpg.Prior("Exponential", lam=1.5)

"""Real data against glmmTMB, fishMod and the papers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests.zoo import quietly

TWEEDIE = [
    "halibut",
    "halibut_reml",
    "halibut_dispersion",
    "lingcod",
    "longline",
    "fine_root",
    "flathead",
]
FLATHEAD = "weight_kg ~ poly(bathymetry, 2) + poly(coast, 3) + offset(log(area_ha))"


@pytest.fixture(scope="module")
def reference_model(reference_fits, shared_table):
    def build(name):
        case = reference_fits[name]
        return cpg.glmm(case["formula"], shared_table(case["data"]), dispersion=case["dispersion"])

    return build


@pytest.mark.parametrize("name", TWEEDIE)
def test_agrees_with_glmmtmb(reference_fits, reference_model, name):
    case = reference_fits[name]
    fit = quietly(reference_model(name), reml=case["reml"])
    summary = fit.summary()
    assert fit.converged
    assert len(summary) == case["n_parameters"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.005)
    names = list(summary.index[: len(case["terms"])])
    if name == "fine_root":  # R lists the cells of an interaction in another order
        names[-2:] = ["Stock:Zone[Mark, Outer]", "Stock:Zone[MM106, Outer]"]
    assert_allclose(summary.loc[names, "se"], case["se"], rtol=0.02)
    expected = dict(zip(names, case["estimate"], strict=True))
    expected |= {f"1|{group}_sigma": sd for group, sd in case.get("group_sd", {}).items()}
    expected |= {key: case[key] for key in ("p", "phi") if key in case}
    rows = summary.loc[list(expected)]
    assert (np.abs(rows["estimate"] - pd.Series(expected)) < 0.02 * rows["se"]).all()


@pytest.mark.parametrize("name", ["halibut", "lingcod", "longline"])
def test_default_nuts_converges(reference_model, name):
    fit = reference_model(name).fit("nuts", seed=1, progressbar=False)
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert not fit.idata.sample_stats["diverging"].any()
    # The Tweedie misses some of the shape of the real catches, which is no fault of the sampler.
    assert {finding.topic for finding in fit.check()} <= (
        set() if name == "longline" else {"predictive"}
    )


def test_table_2_of_foster_and_bravington(shared_table):
    tows = shared_table("tiger_flathead.csv")
    table = cpg.summand_check(FLATHEAD, tows, "count", "~ poly(bathymetry, 2)")
    pgm = [
        -1.365043,
        4.063801,
        -6.212305,
        0.041393,
        2.269661,
        0.774973,
        1.185038,
        -0.88927,
        -4.636074,
    ]
    se = [0.10872, 1.66697, 1.81599, 0.99264, 0.97933, 1.04585, 0.1243, 1.74655, 1.8715]
    glm = [
        0.81538,
        15.330557,
        -14.294175,
        -3.536495,
        3.407187,
        1.780249,
        -0.98329,
        -4.490825,
        -1.011067,
    ]
    assert_allclose((table["pgm"] - pgm) / se, 0, atol=0.02)
    assert_allclose(table["pgm_se"], se, rtol=0.02)
    assert_allclose(table["glm"], glm, atol=1e-3)


def test_flathead_likelihoods_and_their_test(shared_table):
    tows = shared_table("tiger_flathead.csv")
    large = cpg.pgm(FLATHEAD, tows, "~ poly(bathymetry, 2)").fit("mle")
    small = cpg.pgm(FLATHEAD, tows).fit("mle")
    lognormal = cpg.delta(FLATHEAD, tows).fit("mle")
    logliks = [large.loglik, small.loglik, lognormal.loglik]
    assert_allclose(logliks, [-462.997448, -465.759355, -450.589043], atol=1e-4)
    alpha = large.summary().loc["alpha"]
    assert np.log(alpha["estimate"]) == pytest.approx(-0.630883, abs=0.02 * 0.17303)
    assert alpha["se"] / alpha["estimate"] == pytest.approx(0.17303, rel=0.02)
    assert lognormal.summary().at["sigma", "estimate"] == pytest.approx(1.306664, abs=1e-5)
    test = cpg.lr_test(small, large)
    assert (test.df, round(test.p_value, 4)) == (2, 0.0632)


def test_irish_wind_follows_taylors_law(shared_table):
    wind = shared_table("irish_wind.csv")
    long = wind.iloc[:, -12:].melt(var_name="station", value_name="knots")
    assert (len(long), (long["knots"] == 0).sum()) == (78_888, 16)
    assert cpg.taylor(long, "knots", "station").attrs["slope"] == pytest.approx(1.3047, abs=5e-5)


def test_pql_on_the_longline_data(reference_model):
    free = reference_model("longline")
    model = free.update(fixed={"p": 1.3})
    quasi, laplace = (model.fit(x).index("year", relative="geometric") for x in ("pql", "mle"))
    assert_allclose(quasi["estimate"], laplace["estimate"], rtol=0.005)
    links = cpg.link_profile(model, [-0.25, 0, 0.25, 0.5])
    assert (links.loc[0.5] - links.loc[0])[["deviance", "quasi_deviance"]].min() > 100
    assert links.attrs["interval"][0] < 0 < links.attrs["interval"][1]
    with pytest.warns(cpg.FitWarning, match=r"puts p at 1\.[01]\d\d, and the full .* 1\.299"):
        free.fit("pql")

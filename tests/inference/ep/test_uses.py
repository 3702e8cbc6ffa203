"""Whatever takes a NUTS fit takes one by EP."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.cli import main
from cpgbayes.inference.nuts import forecast
from tests import zoo


def test_the_four_fits_stand_side_by_side():
    fits = {method: zoo.fit("tweedie", method) for method in ("ep", "nuts", "map", "mle")}
    table = cpg.compare_uncertainty(list(fits.values()), index="year", random_effects=True)
    for prefix, method in (("quick", "mle"), ("map", "map"), ("ep", "ep"), ("posterior", "nuts")):
        own = fits[method].summary()
        assert_allclose(table.loc[own.index, f"{prefix}_se"], own["se"])
        assert_allclose(table[f"{prefix}_upper"].tail(4), fits[method].index("year")["upper"])
    assert (table["ep_verdict"] != "differs").all()
    assert "EP agrees with NUTS" in table.attrs["description"]
    assert "NUTS was not run" not in table.attrs["description"]


def test_without_nuts_ep_is_the_judge_and_the_verdict_says_so():
    mle, ep, nuts = (zoo.fit("tweedie", method) for method in ("mle", "ep", "nuts"))
    by_ep, by_nuts = (cpg.compare_uncertainty(x, mle, random_effects=True) for x in (ep, nuts))
    assert "NUTS was not run" in by_ep.attrs["description"]
    assert_allclose(by_ep["coverage"], by_nuts["coverage"], atol=0.05)
    assert cpg.compare_uncertainty(ep, nuts).attrs["quick"] == "Posterior (EP)"
    with pytest.raises(cpg.InputError, match="at most one fit of each"):
        cpg.compare_uncertainty(mle, ep, ep)


def test_loo_ranks_as_it_does_by_nuts():
    names = ("tweedie", "delta_gamma")
    ours, theirs = (
        cpg.compare({x: zoo.fit(x, method) for x in names}) for method in ("ep", "nuts")
    )
    assert_allclose(ours["elpd"], theirs.loc[ours.index, "elpd"], atol=1)
    assert_allclose(ours["p"], theirs.loc[ours.index, "p"], atol=1)


def test_arviz_and_pymc_take_its_draws():
    import arviz as az
    import pymc as pm

    fit = zoo.fit("tweedie", "ep")
    assert {"log_likelihood", "log_prior", "posterior_predictive"} <= set(fit.idata.children)
    assert az.loo(fit.idata).p == pytest.approx(14, abs=3)
    some = fit.idata.posterior.to_dataset().isel(draw=slice(200))
    with fit.model.to_pymc():
        drawn = pm.sample_posterior_predictive(some, random_seed=1, progressbar=False)
    mean = float(drawn.posterior_predictive["catch"].mean())
    assert mean == pytest.approx(fit.predict()["estimate"].mean(), rel=0.02)


def test_what_needs_chains_or_a_gaussian_says_so():
    fit = zoo.fit("tweedie", "ep")
    with pytest.raises(cpg.InputError, match="has chains"):
        cpg.plots.convergence(fit)
    with pytest.raises(cpg.InputError, match="a posterior already"):
        fit.importance_check()


def test_many_fits_folds_and_retrospectives():
    model, fit = zoo.model("poisson"), zoo.fit("poisson", "ep")
    quiet = {"workers": 1, "progressbar": False}
    many = cpg.fit_many({"a": model}, "ep", seed=1, draws=200, **quiet)
    assert many["a"].result.draws.shape[1] == 200
    scores = [cpg.kfold(model, 2, method=x, **quiet).attrs["elpd"] for x in ("ep", "map")]
    assert scores[0] == pytest.approx(scores[1], abs=3)
    peeled = [cpg.retrospective(fit, "year", 1, method=x, **quiet).rho for x in (None, "mle")]
    assert peeled[0] == pytest.approx(peeled[1], abs=0.03)


def test_the_command_reports_how_far_the_mle_is_off(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Simulated: many vessels with three hauls each, nearly all of them empty.
    rng, vessel = np.random.default_rng(5), np.repeat(np.arange(300), 3)
    is_caught = rng.logistic(size=900) < -3 + 2.5 * rng.normal(size=300)[vessel]
    hauls = {"year": 2001 + np.arange(900) % 3, "vessel": vessel}
    pd.DataFrame(hauls).assign(kg=is_caught * rng.gamma(8, size=900)).to_csv("a.csv", index=False)
    Path("a.toml").write_text(
        '[data]\nfile = "a.csv"\n[model]\nkind = "delta"\nfamily = "gamma"\n'
        'formula = "kg ~ C(year)"\npresence = "~ C(year) + (1|vessel)"\n'
        '[fit]\nmethod = ["mle", "ep"]\nseed = 1\ndraws = 4000\n[index]\nby = "year"\n'
    )
    assert main(["run", "a.toml", "--out", "out"]) == 0
    index = pd.read_csv("out/index.csv")
    assert (index["method"] == "ep").all()
    assert_allclose(cpg.load("out/ep.nc").index("year")["estimate"], index["estimate"])
    lowest = (index["mle_estimate"] / index["estimate"]).min()
    page = Path("out/report.html").read_text("utf-8")
    for text in (" ".join(capsys.readouterr().out.split()), page.split("<h2>")[1]):
        assert "NUTS was not run" in text
        assert f" {1 - lowest:.0%} below the posterior mean" in text
        # Its intervals are wide enough to hold the posterior, which must not hide that.
        assert "take the estimates from the posterior" in text
    assert "Sweeps that did not settle" in page


def test_the_command_refuses_a_bad_option_before_any_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    zoo.table().to_csv("a.csv", index=False)
    assert main(["fit", "a.csv", "catch ~ 1", "--method", "mle,ep", "--draws", "20"]) == 2
    assert "`draws` must be" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.nc"))


@pytest.mark.parametrize(("gradient_seconds", "is_said"), [(0.05, True), (1e-4, False)])
def test_a_long_run_of_nuts_is_announced(gradient_seconds, is_said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    zoo.table().to_csv("a.csv", index=False)
    ticks = itertools.count(step=gradient_seconds)
    monkeypatch.setattr(forecast, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    options = ["--method", "nuts", "--chains", "2", "--cores", "1", "--no-report"]
    assert main(["fit", "a.csv", "catch ~ 1", *options]) == 0
    said = " ".join(capsys.readouterr().out.split())
    # Two chains in turn, of 1,200 draws, at 7 gradients a draw.
    assert ("about 14 minutes, or up to 49" in said) == is_said
    assert ("--method mle,ep" in said) == is_said

"""A term added in PyMC answers as the same term in a formula, or else the fit refuses.

The draws are those of the formula's model, under the names that the function gives them. So the
two fits must agree to rounding, and no sampler's noise hides a difference.
"""

import functools
import json
import pickle
import warnings

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.bridge import facts
from cpgbayes.description import structure as structure_module
from cpgbayes.storage import netcdf
from tests import zoo
from tests.bridge.graphs import evaluate, first_draw, uncompiled  # noqa: F401
from tests.terms import examples

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

GEARS = ["trap", "line", "net"]
GRID = pd.DataFrame(
    {
        "depth": np.linspace(60, 280, 12),
        "tide": np.cos(np.arange(12.0)),
        "gear": ["net", "net", "line", "trap"] * 3,
        "km2": np.arange(1.0, 13),
    }
)
NEW_ROWS = GRID.assign(year=2003, vessel="B", hooks=80.0).set_axis(list("abcdefghijkl"))


def table(name="tweedie"):
    rows = zoo.table(name)
    count = len(rows)
    return rows.assign(tide=np.sin(np.arange(count)), gear=np.resize(GEARS, count), unread=1.0)


def saturation(rows):
    """The manual's example."""
    return pm.Normal("saturation", 0, 0.3) * np.log(rows["hooks"].to_numpy())


def tide(rows):
    return pm.Normal("tide", 0, 0.3) * rows["tide"].to_numpy()


def tide_and_gear(rows):
    """Its levels are numbered in the order in which the table happens to have them."""
    codes, levels = pd.factorize(rows["gear"])
    contrasts = pm.Normal("contrasts", 0, 1, shape=len(levels) - 1)
    return tide(rows) + pt.concatenate([[0.0], contrasts])[codes]


def as_trace(whole, **renamed):
    """Return a fit's draws as a trace that does not say which model it is of."""
    posterior = whole.idata["posterior"].to_dataset()
    for name, change in renamed.items():
        posterior[name] = change(posterior)
    return xr.DataTree.from_dict({"posterior": posterior.drop_attrs()})


def brought_back(model, whole, extra, **renamed):
    fit = model.from_idata(as_trace(whole, **renamed), extra=extra)
    fit.result.info["seed"] = whole.seed
    vars(fit).pop("idata", None)  # which was made with the other seed
    return fit


def sampled(model):
    return zoo.quietly(model, "nuts", draws=100, tune=100)


@functools.cache
def pair(case):
    """Return a fit with a term in its formula, and one with the same term from `extra`."""
    if case == "saturation":
        model = zoo.model("tweedie", zoo.FIXED, table())
        whole = sampled(model.update(formula=zoo.FIXED + " + log(hooks)"))
        return whole, brought_back(model, whole, saturation, saturation=lambda x: x["log(hooks)"])
    if case == "levels":
        data = table().assign(gear=lambda rows: pd.Categorical(rows["gear"], GEARS))
        model = zoo.model("tweedie", data=data)
        whole = sampled(model.update(formula=zoo.MIXED + " + tide + gear"))
        return whole, brought_back(model, whole, tide_and_gear, contrasts=lambda x: x["gear"])
    model = zoo.model("pgm", data=table("pgm"))
    whole = sampled(model.update(formula=zoo.MIXED + " + tide", summand="~ depth + tide"))
    extra = {"lam": tide, "summand": lambda rows: pm.Normal("size") * rows["tide"].to_numpy()}
    return whole, brought_back(model, whole, extra, size=lambda x: x["summand_tide"])


ANSWERS = {
    "predict": lambda fit: fit.predict(),
    "new rows": lambda fit: fit.predict(NEW_ROWS),
    "new vessel": lambda fit: fit.predict(NEW_ROWS.assign(vessel="Z"), kind="link"),
    "population": lambda fit: fit.predict(random_effects=False),
    "predict_draws": lambda fit: fit.predict_draws(NEW_ROWS, kind="response"),
    "index": lambda fit: fit.index("year"),
    "grid": lambda fit: fit.index("year", grid=GRID, weights="km2"),
    "index_draws": lambda fit: fit.index_draws("year", grid=GRID, weights="km2"),
    "simulate": lambda fit: fit.simulate(3, 1),
    "residuals": lambda fit: fit.residuals(),
    "predictive_check": lambda fit: fit.predictive_check("year", n=40),
    "dispersion": lambda fit: fit.dispersion(),
    "compare": lambda fit: cpg.compare({"a": fit, "b": fit}).select_dtypes("number"),
    "influence": lambda fit: fit.influence("year").prod(axis=1),
}


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("case", ["saturation", "levels", "two predictors"])
def test_it_answers_as_the_formula_does(case, answer):
    whole, fit = pair(case)
    found, expected = (np.asarray(ANSWERS[answer](x), dtype=float) for x in (fit, whole))
    assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def test_its_columns_are_covariates_like_any_other():
    whole, fit = pair("levels")
    assert list(fit.model.data.columns[-2:]) == ["tide", "gear"]
    for ask in (
        lambda x: x.index("gear"),
        lambda x: x.index("year", at={"tide": 0.5}, stratum="gear"),
        lambda x: x.idata.log_likelihood["catch"][0, :5, ::7],
        lambda x: x.idata.posterior_predictive["catch"][0, :5],
    ):
        assert_allclose(ask(fit), ask(whole), rtol=1e-7)
    with pytest.warns(cpg.FitWarning, match="tide"):
        fit.index("year", grid=GRID.assign(tide=9.0))
    assert "Added in PyMC: a term in mu, with contrasts, tide; it reads tide, gear" in repr(fit)
    assert fit.var_names[-2:] == ["contrasts", "tide"]


def test_chunks_do_not_change_the_levels(monkeypatch):
    whole, fit = pair("levels")
    monkeypatch.setattr(structure_module, "_CHUNK_CELLS", 200 * 100)
    assert_allclose(fit.predict(), whole.predict(), rtol=1e-7)
    monkeypatch.setattr(structure_module, "_CHUNK_CELLS", 200 * 5)
    assert_allclose(fit.predict(NEW_ROWS), whole.predict(NEW_ROWS), rtol=1e-7)


def test_its_plots_and_report(tmp_path):
    whole, fit = pair("saturation")
    found, expected = (cpg.plots.effect(x, "hooks").axes[0].lines[0] for x in (fit, whole))
    assert_allclose(found.get_ydata(), expected.get_ydata(), rtol=1e-7)
    plt.close("all")
    fit.report(tmp_path / "report.html", "year")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Added in PyMC" in page
    assert "left out" not in page


def test_with_a_smooth_and_a_field():
    model = examples.model("C(year) + s(depth, k=4) + field(X, Y)", mesh=examples.lattice(3))
    formula = "catch ~ C(year) + warmth + s(depth, k=4) + field(X, Y)"
    whole = zoo.quietly(model.update(formula=formula), "ep", draws=200)
    fit = brought_back(model, whole, lambda rows: pm.Normal("warmth") * rows["warmth"].to_numpy())
    cells = examples.table(30, seed=4)[["X", "Y", "depth", "warmth"]]
    for ask in (
        lambda x: x.index("year", grid=cells),
        lambda x: x.centre_of_gravity("year", grid=cells),
    ):
        assert_allclose(ask(fit), ask(whole), rtol=1e-7)
    assert not [x for x in fit.check() if "PyMC" in x.message]
    assert_allclose(fit.effect("s(depth, k=4)"), whole.effect("s(depth, k=4)"), atol=1e-7)
    plt.close(cpg.plots.map(fit, cells, "year"))


@pytest.mark.parametrize("name", zoo.LEAKS)
def test_rlol_and_rdlol_take_it_as_they_take_effort(name, tmp_path):
    """A term of log(2) for the clumps' density is twice the effort."""
    whole = zoo.fit(name, "nuts")
    data = whole.model.data
    doubled = np.resize([1.0, 2.0], len(data))
    model = whole.model.update(data.assign(boost=doubled, effort=data["effort"] / doubled))
    fit = brought_back(
        model,
        whole,
        lambda rows: pm.Normal("power") * np.log(rows["boost"].to_numpy()),
        power=lambda x: xr.ones_like(x["a"]),
    )
    assert_allclose(fit.residuals(), whole.residuals(), atol=1e-7)
    assert_allclose(fit.predict_draws(), whole.predict_draws(), rtol=1e-7)
    assert_allclose(fit.predict()["upper"], whole.predict()["upper"], rtol=1e-6)
    assert_allclose(fit.catch_histogram(n=40), whole.catch_histogram(n=40))
    # The strata are at the mean boost, as an index is.
    ends = ["lower", "upper"]
    strata = fit.strata("biomass")
    assert_allclose(strata[ends], doubled.mean() * whole.strata("biomass")[ends], rtol=1e-7)
    assert_allclose(fit.index("stratum")[ends], strata[ends], rtol=1e-7)
    has_mean = strata["estimate"].notna()
    total = fit.total(1.0 * has_mean)["estimate"].item()
    assert total == pytest.approx(fit.index("stratum")["estimate"][has_mean].sum())
    with pytest.raises(cpg.InputError, match="nothing here can refit it"):
        fit.pp_points()
    if name == "rlol":
        fit.report(tmp_path / "report.html")
        assert "left out" not in (tmp_path / "report.html").read_text("utf-8")


def test_it_may_use_our_variables_and_our_dimensions():
    whole, _ = pair("saturation")

    def doubled_slope(rows):
        depth = pm.Data("again", rows["depth"].to_numpy(), dims="__obs__")
        return pm.modelcontext(None)["depth"] * depth

    fit = brought_back(whole.model, whole, doubled_slope)
    slope = whole.idata.posterior["depth"].mean().item()
    found, before = (x.predict(NEW_ROWS, kind="link")["estimate"] for x in (fit, whole))
    assert_allclose(found - before, slope * NEW_ROWS["depth"])


def test_the_model_of_such_a_fit_goes_back_to_pymc_with_the_term():
    _, fit = pair("levels")
    graph = fit.model.to_pymc(mean=True)
    found = evaluate(graph["catch_mean"], first_draw(graph, fit.idata))
    assert_allclose(found, fit.predict_draws()[0, 0], rtol=1e-9)
    assert_allclose(fit.model.from_idata(fit.idata).index("year"), fit.index("year"), rtol=1e-7)
    assert fit.idata.prior["tide"].std() == pytest.approx(0.3, rel=0.2)
    assert_allclose(pickle.loads(pickle.dumps(fit)).index("year"), fit.index("year"))


# Functions whose meaning depends on the table.

BY_THE_TABLE = {
    "mean": lambda x: x - x.mean(),
    "rank": lambda x: x.rank() / len(x),
    "position": lambda x: np.sin(np.arange(len(x))),
    "lag": lambda x: x.shift(fill_value=0.0),
    "closure": lambda x: np.cos(np.arange(400)),
}


def with_covariate(covariate):
    whole, _ = pair("saturation")
    model = whole.model.update(formula=zoo.FIXED)
    return brought_back(
        model,
        whole,
        lambda rows: pm.Normal("slope") * np.asarray(covariate(rows)),
        slope=lambda x: x["log(hooks)"],
    )


@pytest.mark.parametrize("name", BY_THE_TABLE)
def test_a_term_that_learns_from_its_rows_serves_only_the_data(name, monkeypatch):
    fit = with_covariate(lambda rows: BY_THE_TABLE[name](rows["tide"]))
    without = with_covariate(lambda rows: 0.0)
    slope = fit.idata.posterior["slope"].mean().item()
    monkeypatch.setattr(structure_module, "_CHUNK_CELLS", 200 * 100)
    added = fit.predict(kind="link")["estimate"] - without.predict(kind="link")["estimate"]
    assert_allclose(added, slope * BY_THE_TABLE[name](table()["tide"]), atol=1e-9)
    for ask in (lambda: fit.predict(NEW_ROWS), lambda: fit.index("year")):
        with pytest.raises(cpg.InputError, match="depends on the other rows"):
            ask()


def test_scaling_by_the_largest_value_holds_until_a_new_row_is_larger():
    fit = with_covariate(lambda rows: rows["hooks"] / rows["hooks"].max())
    fixed = with_covariate(lambda rows: rows["hooks"] / table()["hooks"].max())
    assert_allclose(fit.predict(NEW_ROWS), fixed.predict(NEW_ROWS))
    with pytest.raises(cpg.InputError, match="depends on the other rows"):
        fit.predict(NEW_ROWS.assign(hooks=500.0))


@pytest.mark.parametrize(
    "codes",
    [
        lambda boats: pd.factorize(boats)[0],
        lambda boats: np.unique(boats, return_inverse=True)[1],
        lambda boats: pd.Index([10, 20, 70]).get_indexer(boats),
    ],
    ids=["in order of appearance", "sorted", "-1 if unknown"],
)
def test_numbered_levels_are_not_averaged_nor_invented(codes):
    whole, _ = pair("saturation")
    data = table().assign(boat=np.resize([70, 10, 20, 20], 400))
    fit = brought_back(
        zoo.model("tweedie", zoo.FIXED, data),
        whole,
        lambda rows: pm.Normal("skill", shape=3)[codes(rows["boat"])],
        skill=lambda x: x["C(year)"],
    )
    assert_allclose(fit.index("year"), fit.index("year", at={"boat": 20}))
    assert_allclose(fit.predict(data.iloc[[2, 1]]), fit.predict().iloc[[2, 1]])
    with pytest.raises(cpg.InputError, match="knows no boat 30"):
        fit.predict(NEW_ROWS.assign(boat=30))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW_ROWS.drop(columns="tide"), "reads 'tide', which these rows lack"),
        (NEW_ROWS.assign(gear="dredge"), "knows no gear dredge"),
        (NEW_ROWS.assign(tide=[np.nan] + [0.0] * 11), "not a number in row a"),
    ],
)
def test_rows_that_the_term_cannot_take_are_refused(rows, message):
    with pytest.raises(cpg.InputError, match=message):
        pair("levels")[1].predict(rows)


def test_a_year_before_the_first_does_not_wrap_round_to_the_last():
    whole, _ = pair("saturation")
    fit = brought_back(
        zoo.model("tweedie", zoo.FIXED, table().assign(day=np.resize([1, 2, 3], 400))),
        whole,
        lambda rows: pm.Normal("daily", shape=3)[rows["day"].to_numpy(int) - 1],
        daily=lambda x: x["C(year)"],
    )
    with pytest.raises(cpg.InputError, match="negative index"):
        fit.predict(NEW_ROWS.assign(day=0))


def test_pymc_is_warned_of_a_term_that_changes_with_its_rows():
    model = zoo.model("tweedie", zoo.FIXED, table())
    for changing in (
        tide_and_gear,
        lambda rows: tide(rows.assign(tide=rows.tide - rows.tide.mean())),
    ):
        with pytest.warns(cpg.FitWarning, match="extra-changes-meaning"):
            model.to_pymc(NEW_ROWS, changing)
        with warnings.catch_warnings(action="error", category=cpg.FitWarning):
            model.to_pymc(table().drop(columns="catch"), changing)
    with warnings.catch_warnings(action="error", category=cpg.FitWarning):
        model.to_pymc(NEW_ROWS, tide)


# The wrong function, or none.


@functools.cache
def recorded():
    """Return a model, and a trace with what ``pm.sample`` records of its `extra`."""
    whole, fit = pair("saturation")
    model = whole.model.update(formula=zoo.FIXED)
    graph = model.to_pymc(extra=saturation)
    posterior = fit.idata["posterior"].to_dataset()
    names = list(facts.extra_sums("mu", 1))
    sums = evaluate([graph[name] for name in names], {graph["saturation"]: 1.0})
    posterior = posterior.assign(
        {x: y * posterior["saturation"] for x, y in zip(names, sums, strict=True)}
    )
    known = facts.of_model(model.structure, ["mu"]).to_dataset()
    return model, xr.DataTree.from_dict({"posterior": posterior, "constant_data": known})


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda rows: saturation(rows.assign(hooks=rows["hooks"] + 1)), "not the function that"),
        (lambda rows: saturation(rows.iloc[::-1]), "not the function that"),
        (tide, "uses 'tide', of which there are no draws"),
        (lambda rows: pm.Normal("saturation", shape=2).sum(), r"the shape \(2,\)"),
        ({"phi": saturation}, "adds to phi, but the model that was sampled added to mu"),
        (lambda rows: rows["soak"], "failed with KeyError"),
    ],
)
def test_another_function_is_refused(extra, message):
    model, trace = recorded()
    with pytest.raises(cpg.InputError, match=message):
        model.from_idata(trace, extra=extra)


def test_a_function_is_refused_for_draws_made_without_one():
    fit = zoo.fit("tweedie", "nuts")
    with pytest.raises(cpg.InputError, match="sampled added to nothing"):
        fit.model.from_idata(fit.idata, extra=lambda rows: 1.0)


def test_the_chains_of_the_users_variables_are_judged():
    whole, _ = pair("saturation")
    apart = {"saturation": lambda x: x["log(hooks)"] + 10 * x["chain"]}
    fit = brought_back(whole.model, whole, saturation, **apart)
    assert any("R-hat" in x.message and "saturation" in x.message for x in fit.result.findings)


@pytest.fixture(scope="module", params=["from_idata", "load", "format 2"])
def without_function(request, tmp_path_factory):
    model, trace = recorded()
    path = tmp_path_factory.mktemp("extra") / "fit.nc"
    if request.param == "load":
        model.from_idata(trace, extra=saturation).save(path)
    elif request.param == "format 2":
        save_as_format_2(model.from_idata(trace), path)
    with pytest.warns(cpg.FitWarning, match="not at hand"):
        return model.from_idata(trace) if request.param == "from_idata" else cpg.load(path)


def save_as_format_2(fit, path):
    description, arrays = netcdf.take_apart(fit)
    del description["added"]
    description["info"] = {**description["info"], "extra": ["mu"]}
    description["findings"] = [["warning", "extra", "They all take it as zero.", "Use PyMC."]]
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    path.write_bytes(netcdf._netcdf_in_memory(arrays).read())
    with h5py.File(path, "r+") as file:
        file.attrs["cpgbayes_format"] = 2


def test_without_the_function_nothing_goes_on_as_if_it_were_zero(without_function, tmp_path):
    fit = without_function
    asked = [
        *ANSWERS.values(),
        lambda x: x.report(tmp_path / "report.html", "year"),
        lambda x: x.model.to_pymc(),
        lambda x: cpg.plots.effect(x, "depth"),
        cpg.plots.residuals,
        cpg.plots.predictive,
    ]
    for ask in asked:
        with pytest.raises(cpg.InputError, match="function is not at hand"):
            pytest.fail(f"Line {ask.__code__.co_firstlineno} gave {ask(fit)!r}")
    assert not {"posterior_predictive", "log_likelihood"} & set(fit.idata.children)
    assert [x.code for x in fit.check() if x.topic == "extra"] == ["extra-term"]
    assert "zero." not in repr(fit.check())
    assert_allclose(fit.summary()["estimate"], pair("saturation")[1].summary()["estimate"])


REFITS = {
    "fit": lambda fit: fit.model.fit("mle"),
    "prior": lambda fit: fit.model.fit("prior"),
    "simulate": lambda fit: fit.model.simulate(),
    "update": lambda fit: fit.model.update(fixed={"p": 1.3}),
    "with_response": lambda fit: fit.model.with_response(fit.simulate()[0]).fit("mle"),
    "kfold": lambda fit: cpg.kfold(fit),
    "compare": lambda fit: cpg.compare({"a": fit, "b": fit}, "kfold"),
    "retrospective": lambda fit: cpg.retrospective(fit, "year", peels=1),
    "steps": lambda fit: cpg.step_indices(fit, "year"),
    "study": lambda fit: cpg.simulation_study(fit, replicates=2),
}


@pytest.mark.parametrize("name", REFITS)
def test_whatever_would_refit_refuses(name):
    with pytest.raises(cpg.InputError, match="nothing here can refit it"):
        REFITS[name](pair("saturation")[1])


def test_a_prior_that_presses_on_its_bound_does_not_stop_the_checks():
    whole, _ = pair("saturation")
    middle = whole.idata.posterior["depth"].median().item()
    model = zoo.model("tweedie", zoo.FIXED, table(), priors={"depth": f"Uniform(-1, {middle:.9f})"})
    fit = brought_back(
        model,
        whole,
        saturation,
        saturation=lambda x: x["log(hooks)"],
        depth=lambda x: x["depth"].clip(max=middle - 1e-8),
    )
    assert "Added in PyMC" in repr(fit)


def test_it_is_another_model_than_the_one_without_the_term():
    model, _ = recorded()
    with pytest.raises(cpg.InputError, match="different models"):
        cpg.compare_uncertainty(zoo.quietly(model), pair("saturation")[1])


# Saved fits.


@pytest.mark.parametrize("case", ["levels", "two predictors"])
def test_a_saved_fit_takes_its_function_again(case, tmp_path):
    _, fit = pair(case)
    extra = fit.structure.added.evaluator.extra
    fit.save(tmp_path / "fit.nc")
    # Saving it again without the function loses nothing.
    cpg.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
    with warnings.catch_warnings(action="error", category=cpg.FitWarning):
        loaded = cpg.load(tmp_path / "again.nc", extra=extra)
    assert repr(loaded) == repr(fit)
    assert "unread" not in loaded.model.data
    for name in ("new rows", "grid", "residuals"):
        assert np.array_equal(ANSWERS[name](loaded), ANSWERS[name](fit))
    for name in fit.var_names:
        assert_allclose(loaded.idata.posterior[name], fit.idata.posterior[name])


def test_a_saved_fit_refuses_any_other_function(tmp_path):
    path = tmp_path / "fit.nc"
    pair("saturation")[1].save(path)
    for other in (tide, lambda rows: 2 * saturation(rows), {"phi": saturation}):
        with pytest.raises(cpg.InputError, match="not the function with which"):
            cpg.load(path, extra=other)
    model, trace = recorded()
    model.from_idata(trace).save(path)
    with pytest.raises(cpg.InputError, match="made without the function"):
        cpg.load(path, extra=saturation)
    zoo.fit("tweedie").save(path)
    with pytest.raises(cpg.InputError, match="leave out `extra`"):
        cpg.load(path, extra=saturation)


def test_a_term_without_variables_can_be_saved(tmp_path):
    whole, _ = pair("saturation")
    fit = brought_back(whole.model, whole, lambda rows: 0.25)
    fit.save(tmp_path / "fit.nc")
    loaded = cpg.load(tmp_path / "fit.nc", extra=lambda rows: 0.25)
    assert_allclose(
        loaded.index("year")["estimate"], np.exp(0.25) * whole.index("year")["estimate"]
    )

"""Meshes that are too coarse: the signs in `check`, and refits on other meshes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.analysis.checks.neighbours import neighbour_correlation
from cpgbayes.analysis.comparison import mesh_sensitivity as module
from cpgbayes.analysis.comparison import refitting
from cpgbayes.findings import held_findings
from tests.terms import examples

QUIET = {"workers": 1, "progressbar": False}
AXIS = np.linspace(5, 95, 10)
CELLS = pd.DataFrame({"X": 400 + np.repeat(AXIS, 10), "Y": 5000 + np.tile(AXIS, 10), "km2": 100.0})
OVER_GRID = {"grid": CELLS, "weights": "km2"}


def survey(wavelength, seed=0):
    """Simulated catches on a broad slope, with patches of this size in km on top."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, 400))
    turn = 2 * np.pi / wavelength
    density = np.exp(np.sin(x / 40) + 1.5 * np.sin(turn * x) * np.sin(turn * y))
    columns = {"X": 400 + x, "Y": 5000 + y, "year": rng.choice([2001, 2002], len(x))}
    return pd.DataFrame({**columns, "catch": rng.gamma(20, density / 20)})


def model(table, vertices, terms="field(X, Y)"):
    mesh = cpg.mesh(table, vertices=vertices)
    return cpg.glmm(f"catch ~ C(year) + {terms}", table, family="gamma", mesh=mesh)


def topics(fit):
    return [finding.topic for finding in fit.check()]


@pytest.fixture(scope="module")
def smooth():
    return model(survey(250), 80).fit("mle", 1)


@pytest.fixture(scope="module")
def steady(smooth):
    return cpg.mesh_sensitivity(smooth, "year", **OVER_GRID, **QUIET)


def test_patches_finer_than_the_mesh_are_left_in_the_residuals(smooth):
    assert "mesh" in topics(examples.quietly(model(survey(30), 50)))
    assert "mesh" not in topics(smooth)


def test_under_a_true_model_the_correlation_is_within_its_standard_error(smooth):
    scores = []
    for seed, catch in enumerate(smooth.simulate(12, seed=1, random_effects="new")):
        fit = examples.quietly(smooth.model.with_response(catch))
        structure, rng = fit.structure, np.random.default_rng(seed)
        found = neighbour_correlation(structure, fit.result, list(structure.terms), rng)
        scores.append(found.correlation * np.sqrt(found.pairs))
    assert abs(np.mean(scores)) < 0.9
    assert 0.3 < np.std(scores) < 1.4


def test_rows_at_one_position_are_not_neighbours(smooth):
    twice = pd.concat([smooth.model.data] * 2, ignore_index=True)
    assert "mesh" not in topics(examples.quietly(smooth.model.update(twice)))


def test_a_range_lost_below_the_mesh_is_blamed_on_the_mesh():
    rng = np.random.default_rng(0)
    table = examples.table(300)
    # Independent values at the vertices: a field with no range at all.
    nodes, weights, _ = cpg.meshes.locate(examples.lattice(), table[["X", "Y"]].to_numpy())
    checks = rng.normal(size=25) * 0.2 + (-1.0) ** np.arange(25)
    table["level"] = (checks[nodes] * weights).sum(axis=1) + rng.normal(0, 0.3, len(table))
    found = examples.quietly(examples.gaussian("field", table)).check()
    assert [finding.topic for finding in found].count("range") == 1
    assert found[0].topic == "range"
    assert "finer mesh" in found[0].advice
    assert "boundary" not in [finding.topic for finding in found]


def test_an_anisotropy_at_its_limit_is_blamed_on_the_mesh(shared_table):
    tows = shared_table("pcod.csv")
    formula = "density ~ C(year) + poly(log(depth), 2) + field(X, Y, anisotropy=TRUE)"
    first = examples.quietly(cpg.glmm(formula, tows, mesh=cpg.mesh(tows, vertices=80))).check()[0]
    assert (first.severity, first.topic) == ("warning", "range")
    assert first.advice.startswith("Refit with a finer mesh")


@pytest.mark.parametrize("vertices", [60, 80])
def test_a_large_sigma_of_dogfish_is_not_called_close_to_zero(shared_table, vertices):
    tows = shared_table("dogfish.csv")
    formula = "catch_weight ~ C(year) + offset(log(area_swept)) + " + examples.KINDS["yearly"]
    coarse = cpg.delta(formula, tows, link="poisson", mesh=cpg.mesh(tows, vertices=vertices))
    found = examples.quietly(coarse).check()
    assert found[0].message.startswith("field_range is")
    assert "close to zero" not in repr(found)


def test_each_index_is_that_of_a_fit_on_its_mesh(smooth, steady):
    assert_allclose(list(steady.meshes), np.multiply([0.5, 1, 2], steady.own), rtol=0.1)
    base = smooth.index("year", **OVER_GRID)
    for count, mesh in steady.meshes.items():
        fit = smooth.model.update(mesh=mesh).fit("mle")
        expected = fit.index("year", **OVER_GRID)
        found = steady.index.loc[count]
        assert_allclose(found[expected.columns], expected, rtol=1e-6)
        shift = (expected["estimate"] - base["estimate"]) / base["se"]
        assert_allclose(found["shift"], shift, atol=1e-4)
        assert steady.summary.at[count, "loglik"] == pytest.approx(fit.loglik)
    assert not steady.findings
    assert "No finer mesh moves the index" in repr(steady)


def test_an_index_that_moves_on_a_finer_mesh_warns():
    table = survey(250)
    # The tows crowd onto a small rich bank, which a coarse mesh spreads over its surroundings.
    table.loc[:149, ["X", "Y"]] = np.random.default_rng(0).normal([450, 5050], 2, (150, 2))
    table.loc[:149, "catch"] = np.random.default_rng(1).gamma(20, 2, 150)
    with pytest.warns(cpg.FitWarning, match="depends on the mesh.* falls by"):
        found = cpg.mesh_sensitivity(model(table, 40), "year", vertices=200, **OVER_GRID, **QUIET)
    assert found.summary["shift"].iloc[-1] < -1


def test_coarser_meshes_alone_prove_nothing(smooth):
    with pytest.warns(cpg.FitWarning, match="No finer mesh gave an index"):
        cpg.mesh_sensitivity(smooth, "year", vertices=[40], **OVER_GRID, **QUIET)


def test_a_refit_that_fails_costs_only_itself(smooth, monkeypatch):
    run = refitting.run_quietly

    def failing(structure, *arguments):
        if structure.terms[0].nodes < 60:
            raise MemoryError("out of memory")
        return run(structure, *arguments)

    monkeypatch.setattr(refitting, "run_quietly", failing)
    with pytest.warns(cpg.FitWarning, match="vertices failed. MemoryError"):
        found = cpg.mesh_sensitivity(smooth, "year", **OVER_GRID, **QUIET)
    assert len(found.failures) == 1
    assert len(found.index.index.unique("vertices")) == 2
    assert cpg.plots.mesh_sensitivity(found).axes


def test_strata_and_relative_indices_are_compared_and_drawn(smooth):
    grid = CELLS.assign(side=np.where(CELLS["X"] < 450, "west", "east"))
    options = {"grid": grid, "weights": "km2", "stratum": "side", "relative": 2001}
    found = cpg.mesh_sensitivity(smooth, "year", vertices=120, **options, **QUIET)
    assert found.index.xs(2001, level="year")["shift"].isna().all()
    assert found.summary["where"].iloc[-1] in ("west:2002", "east:2002")
    assert len(cpg.plots.mesh_sensitivity(found).axes) == 4


def test_new_meshes_reach_a_grid_far_past_the_rows():
    table = survey(250)
    grid = pd.concat([CELLS, CELLS.head(3).assign(X=600.0)], ignore_index=True)
    wide = model(table, 60).update(mesh=cpg.mesh(pd.concat([table, grid]), vertices=60))
    with held_findings():
        assert not cpg.mesh_sensitivity(wide, "year", grid=grid, weights="km2", **QUIET).failures


def test_a_dask_client_gives_the_same_answer(smooth, steady):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**local) as client:
        found = cpg.mesh_sensitivity(smooth.model, "year", client=client, **OVER_GRID)
    assert_allclose(found.index, steady.index, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": None}, "over a grid"),
        ({"grid": CELLS[["km2"]]}, "has X and Y"),
        ({"vertices": [5]}, "at least 30"),
        ({"vertices": "fine"}, "whole number"),
        ({"vertices": []}, "other `vertices`"),
        ({"relativ": 2001}, "relative"),
        ({"by": "yaer"}, "yaer"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(smooth, monkeypatch, changes, message):
    monkeypatch.setattr(module, "run_tasks", None)
    with pytest.raises(cpg.InputError, match=message):
        cpg.mesh_sensitivity(smooth, **{"by": "year", **OVER_GRID, **changes})


def test_a_model_without_a_field_is_refused():
    with pytest.raises(cpg.InputError, match="no mesh to vary"):
        cpg.mesh_sensitivity(cpg.glmm("catch ~ C(year)", survey(250)), "year", **OVER_GRID)


def test_pollock_on_the_default_mesh_is_flagged(shared_table):
    tows = shared_table("pollock.csv").query("2018 <= year <= 2021")
    formula = "cpue ~ 0 + C(year) + field(X, Y) + field(X, Y, time=year)"
    fit = cpg.delta(formula, tows, family="gamma", link="poisson").fit("mle", 1)
    assert "mesh" in topics(fit)

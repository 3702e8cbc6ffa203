"""The agencies' models against sdmTMB, and the terms that they need."""

import numpy as np
import pandas as pd
import pytest

import cpgbayes as cpg
from tests.terms import examples

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")


@pytest.mark.parametrize(
    "name", ["varying_slope", "shared_anisotropy", "barrier", "binomial", "kinds"]
)
def test_production_fits_match_sdmtmb(name, reference, shared):
    entry, table = reference("production.json", name)
    mesh = cpg.read_mesh(shared / "reference" / entry["mesh"])
    if "land" in entry:
        mesh = mesh.with_barrier(shared / "data" / entry["land"], crs=32609)
        assert np.flatnonzero(mesh.is_land).tolist() == sorted(entry["land_triangles"])
    arguments = dict(entry["model"])
    fit = getattr(cpg, arguments.pop("factory"))(data=table, mesh=mesh, **arguments).fit("mle")
    assert fit.converged
    assert fit.loglik == pytest.approx(entry["loglik"], abs=1e-6)
    if "grid" in entry:
        grid = pd.read_csv(shared / "data" / entry["grid"])
        index = fit.index("year", grid=grid, weights="km2", bias_correct="epsilon")
        expected = pd.DataFrame(entry["index"])
        np.testing.assert_allclose(index["estimate"], expected["estimate"], rtol=1e-4)
        np.testing.assert_allclose(index["cv"], expected["log_se"], rtol=1e-2)


def test_fields_by_age_match_tinyvast(reference, shared):
    entry, table = reference("production.json", "ages")
    mesh = cpg.read_mesh(shared / "reference" / entry["mesh"])
    fit = cpg.glmm(entry["model"]["formula"], table, mesh=mesh).fit("mle")
    assert fit.converged
    assert fit.loglik == pytest.approx(entry["loglik"], abs=1e-5)
    grid = pd.read_csv(shared / "data" / entry["grid"])
    for age, totals in pd.DataFrame(entry["totals"]).groupby("age"):
        index = fit.index("year", grid=grid, weights="km2", at={"age": age}, bias_correct="epsilon")
        np.testing.assert_allclose(index["estimate"], totals["total"], rtol=1e-4)


def delta(terms, presence=None, **arguments):
    return examples.model(terms, cpg.delta, presence=presence, family="gamma", **arguments)


@pytest.mark.parametrize("presence", [None, "~ field(X, Y)"])
def test_a_shared_anisotropy_is_the_same_one_in_both_parts(presence):
    shared = delta("field(X, Y, anisotropy='shared')", presence)
    names = [name for name in shared.priors if "anisotropy" in name]
    assert names == ["field_anisotropy_xx", "field_anisotropy_xy"]
    values = dict(zip(names, (0.5, -0.3), strict=True))
    both = {**values, **{f"presence_{name}": value for name, value in values.items()}}
    apart = delta("field(X, Y, anisotropy=TRUE)", fixed=both).fit("mle")
    assert shared.update(fixed=values).fit("mle").loglik == pytest.approx(apart.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("terms", "presence", "words"),
    [
        ("field(X, Y, anisotropy='shared')", "~ field(X, Y, anisotropy=TRUE)", "asks for another"),
        ("field(X, Y, anisotropy='shared')", "~ field(Y, X)", "same coordinates"),
        ("field(X, Y, anisotropy='both')", None, "TRUE, FALSE or 'shared'"),
        ("ar1(year, by=zone)", None, "write group=zone"),
        ("ar1(year, by=I(0 * depth))", None, "zero in every row"),
        ("te(X, Y, bs='ts')", None, "is for s()"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, presence, words):
    with pytest.raises(cpg.InputError, match=words):
        delta(terms, presence)


def test_a_changing_slope_is_recovered_and_does_not_depend_on_its_unit():
    rng = np.random.default_rng(1)
    slopes = np.sin(np.arange(12) / 2)
    table = pd.DataFrame({"year": np.repeat(np.arange(12), 60), "x": rng.normal(size=720)})
    table["level"] = slopes[table["year"]] * table["x"] + rng.normal(0, 0.3, 720)
    fit = examples.gaussian("x + rw(year, by=x)", table).fit("mle")
    fitted = fit.summary().at["x", "estimate"] + fit.effect("rw(year):x")["estimate"]
    np.testing.assert_allclose(fitted, slopes, atol=0.15)
    other_unit = examples.gaussian("x + rw(year, by=x)", table.assign(x=1000 * table["x"]))
    pd.testing.assert_frame_equal(
        other_unit.fit("map").predict(), fit.model.fit("map").predict(), rtol=1e-3, atol=1e-4
    )


def test_the_effect_of_a_changing_slope_has_a_curve_for_each_year():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": np.repeat(np.arange(10), 40), "x": rng.normal(2, 1, 400)})
    table["level"] = np.sin(table["year"] / 2) * table["x"] + rng.normal(0, 0.3, 400)
    fit = examples.gaussian("ar1(year, by=x)", table).fit("mle")
    curves = fit.effect("x")
    np.testing.assert_allclose(curves, fit.predict(curves.index.to_frame(index=False)))
    year, x = (curves.index.get_level_values(name) for name in ("year", "x"))
    assert (abs(curves["estimate"] - np.sin(year / 2) * x) < 4 * curves["se"]).all()
    assert "with the effects of ar1(year):x" in curves.attrs["description"]
    for year in (3, 12):
        one = fit.effect("x", at={"year": year})
        np.testing.assert_allclose(one, fit.predict(one.index.to_frame().assign(year=year)))
    lines = cpg.plots.effect(fit, "x").axes[0].lines
    assert lines[-1].get_label() == "year 9"
    np.testing.assert_allclose(lines[-1].get_ydata(), curves.loc[9, "estimate"])


def test_a_shrunk_smooth_can_vanish_and_keeps_a_real_curve():
    table = examples.table().assign(noise=np.random.default_rng(2).uniform(size=400))
    shrunk = examples.gaussian("s(depth, bs='ts') + s(noise, bs='ts')", table).fit("mle", reml=True)
    plain = examples.gaussian("s(depth)", table).fit("mle", reml=True).predict()
    assert shrunk.summary().attrs["edf"]["s(noise)"] < 0.5
    assert (abs(shrunk.predict()["estimate"] - plain["estimate"]) < plain["se"]).all()


@pytest.mark.parametrize("by", ["warmth", "zone"])
def test_mgcvs_random_slope_is_the_grouped_term(by):
    written = examples.model(f"s(vessel, bs='re', by={by})").fit("mle").summary()
    pd.testing.assert_frame_equal(
        written, examples.model(f"(0 + {by}||vessel)").fit("mle").summary()
    )


@pytest.mark.parametrize("barrier", [False, True])
@pytest.mark.parametrize("anisotropy", ["FALSE", "TRUE"])
def test_the_samplers_root_gives_the_fields_precision(barrier, anisotropy):
    mesh = examples.with_island(examples.lattice()) if barrier else examples.lattice()
    within = (
        examples.model(f"field(X, Y, anisotropy={anisotropy})", mesh=mesh).structure.terms[0].within
    )
    values = np.array([1, np.log(40), 0.4, -0.7])
    precision, root = (x.matrix(x.evaluate(values).data).toarray() for x in (within, within.root))
    np.testing.assert_allclose(root / within.mass @ root, precision, atol=1e-10)

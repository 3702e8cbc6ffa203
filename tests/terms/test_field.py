import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import cpgbayes as cpg
from tests import zoo
from tests.terms import examples


@pytest.mark.parametrize("stretch", [(), (0.75, 0.0), (-0.3, 0.6)])
def test_on_a_fine_mesh_the_covariance_is_materns(stretch):
    mesh = examples.lattice(61, -40, 140)
    term = examples.model(f"field(X, Y, anisotropy={bool(stretch)})", mesh=mesh).structure.terms[0]
    centre, values = 61 * 61 // 2, np.array([1.0, np.log(30), *stretch])
    column = term.within.cholesky(values).solve(np.eye(1, 61 * 61, centre)[0])
    a, b = stretch or (0, 0)
    shape = np.sqrt(1 + a * a + b * b) * np.eye(2) + [[a, b], [b, -a]]
    gaps = mesh.vertices - mesh.vertices[centre]
    scaled = np.sqrt(8 * np.einsum("ij,jk,ik->i", gaps, np.linalg.inv(shape), gaps)) / 30 + 1e-9
    assert_allclose(column, scaled * special.k1(scaled), atol=0.08)


def test_fields_share_a_range_within_a_formula_unless_one_says_not():
    def names(kind, factory=cpg.glmm):
        return [x for x in examples.model(kind, factory).priors if "field" in x]

    assert names("yearly") == ["field_sigma", "field_range", "field:year_sigma"]
    assert names("own_range")[2:] == ["field:year_sigma", "field:year_range"]
    assert names("stretched")[2:] == ["field_anisotropy_xx", "field_anisotropy_xy"]
    assert names("linked") == ["field:year_sigma", "field:year_rho", "field_range"]
    assert names("sloping") == ["field:warmth_sigma", "field_range"]
    assert names("field", cpg.delta)[2:] == ["presence_field_sigma", "presence_field_range"]
    assert len(names("field(X, Y, own_range=TRUE) + field(X, Y, time=year)")) == 4


@pytest.mark.filterwarnings("error::cpgbayes.FitWarning")
@pytest.mark.parametrize("kind", ["field", "yearly", "own_range", "linked", "walking"])
def test_a_field_that_is_not_there_gives_a_converged_fit_that_says_so(kind):
    data = examples.table(200)
    # Pairs of opposite values at each place leave nothing for a field to explain.
    data = pd.concat([data, data.assign(level=-data["level"])], ignore_index=True)
    fit, plain = (examples.gaussian(x, data).fit("mle") for x in (kind, "1"))
    assert fit.converged
    assert "The data show no such field" in repr(fit.check())
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert_allclose(fit.predict(), plain.predict(), atol=1e-3)


@pytest.mark.parametrize(
    ("reach", "words"),
    [(5, "shorter than the mesh"), (50, "too near the mesh"), (400, "longer than the survey")],
)
def test_check_holds_the_range_against_the_mesh_and_the_survey(reach, words):
    assert words in repr(
        examples.gaussian("field", fixed={"field_range": reach}).fit("mle").check()
    )
    fit = examples.gaussian("field", fixed={"field_range": 80}).fit("mle")
    assert "range" not in [finding.topic for finding in fit.check()]


def test_a_year_ahead_is_a_new_field_or_a_step_on():
    place = examples.table().head(1)
    for kind, carried in (("field(X, Y, time=year)", 0), ("walking", 1), ("linked", None)):
        fit = examples.gaussian(kind).fit("mle")
        estimates = fit.summary()["estimate"]
        carried = estimates["field:year_rho"] if carried is None else carried
        last, ahead = (fit.predict(place.assign(year=x)).iloc[0] for x in (2006, 2008))
        mean = estimates["Intercept"]
        assert ahead["estimate"] - mean == pytest.approx(carried**2 * (last["estimate"] - mean))
        assert ahead["se"] > 1.5 * last["se"]


def test_positions_outside_the_mesh_are_an_error_with_its_cause():
    fit, grid = examples.fit("field"), examples.table(20)
    for changed, cause in (
        (grid.assign(X=grid["X"] * 1000, Y=grid["Y"] * 1000), "metres"),
        (grid.assign(X=grid["Y"], Y=grid["X"]), "swapped"),
        (grid.assign(X=-130.0, Y=51.0), "degrees"),
        (grid.assign(X=grid["X"] + 40), "beyond its edge"),
    ):
        with pytest.raises(cpg.InputError, match=f"outside the mesh.*{cause}"):
            fit.predict(changed)


def lonlat(lon, lat, rows=150):
    data = examples.table(rows)
    east = (lon + (data["X"] - 450) / 60 + 180) % 360 - 180
    return data.drop(columns=["X", "Y"]).assign(lon=east, lat=lat + (data["Y"] - 5050) / 110)


def test_the_projection_is_kept_and_a_grid_in_another_is_refused(tmp_path):
    tows = cpg.add_xy(lonlat(-126.1, 50), "lon", "lat")
    cpg.glmm("catch ~ field(X, Y)", tows).fit("mle").save(tmp_path / "fit.nc")
    fit = cpg.load(tmp_path / "fit.nc")
    assert len(fit.predict(cpg.add_xy(lonlat(-126.1, 50, 5), "lon", "lat", crs=tows))) == 5
    with pytest.raises(cpg.InputError, match=r"projection.*32610.*32609"):
        fit.predict(cpg.add_xy(lonlat(-126.1, 50, 5), "lon", "lat", crs=32610))


@pytest.mark.parametrize("layout", ["date line", "repeated", "line"])
def test_awkward_surveys_fit(layout):
    tows = examples.table(150)
    if layout == "date line":
        tows = cpg.add_xy(lonlat(180, 52), "lon", "lat")
    elif layout == "repeated":
        tows[["X", "Y"]] = (tows[["X", "Y"]] / 25).round() * 25
    else:
        tows["X"] = 2 * tows["Y"] - 9600
    fit = examples.quietly(cpg.glmm("level ~ field(X, Y)", tows, "gaussian", "identity"))
    assert fit.converged
    # Much of `level` is not spatial; with 150 rows, chance alone stays under 0.2.
    assert np.corrcoef(fit.predict()["estimate"], tows["level"])[0, 1] > 0.3


def test_degrees_given_for_km_are_warned_of():
    with pytest.warns(cpg.FitWarning, match="degrees"):
        cpg.glmm("catch ~ field(lon, lat)", lonlat(-126, 50))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("field(X)", "two coordinates"),
        ("field(X, Y) + field(Y, X, time=year)", "same coordinates"),
        ("field(X, Y, process='ar1')", "no time"),
        ("field(X, Y, time=year, process='ar2')", "Did you mean 'ar1'"),
        ("field(X, Y, time=depth, process='rw')", "whole number"),
        ("field(X, Y, by=zone)", "group=zone"),
        ("field(X, Y, anisotropy='yes')", "TRUE, FALSE or 'shared'"),
        ("field(X * 0 + 450, Y * 0 + 5050)", "more than one position"),
    ],
)
def test_bad_fields_are_named(term, message):
    with pytest.raises(cpg.InputError, match=message):
        examples.model(term)


def test_a_field_that_is_absent_converges_beside_other_weak_terms():
    hauls, rng = zoo.table(), np.random.default_rng(0)
    hauls = hauls.assign(X=rng.uniform(400, 500, len(hauls)), Y=rng.uniform(5000, 5100, len(hauls)))
    plain = "catch ~ s(depth, k=5) + ar1(year) + offset(log(hooks))"
    without, fit = (
        examples.quietly(cpg.delta(formula, hauls, family="gamma", **mesh))
        for formula, mesh in ((plain, {}), (f"{plain} + field(X, Y)", {"mesh": examples.lattice()}))
    )
    assert fit.converged
    assert fit.loglik >= without.loglik - 1e-4
    assert "no such field" in repr(fit.check())

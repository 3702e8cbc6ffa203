"""Fields by category, against the same models written with a ``by=`` field for each level."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes.inference.nuts.coordinates import plan
from tests.terms import examples

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

CELLS = "0 + C(year):C(age)"
OWN = "field(X, Y, group=age, own_sigma=TRUE)"
YEARLY = "field(X, Y, time=year, group=age)"


def table():
    rows = examples.ages()
    return rows.assign(**{f"is{age}": 1.0 * (rows["age"] == age) for age in (1, 2, 3)})


def model(terms, data=None, **arguments):
    return examples.model(terms, data=table() if data is None else data, **arguments)


@functools.cache
def fit(terms):
    return model(terms).fit("mle", 1)


def one_by_one(settings):
    return " + ".join(f"field(X, Y, by=is{age}{settings})" for age in (1, 2, 3))


def grid():
    return table().drop_duplicates(["X", "Y"])[["X", "Y"]].assign(km2=2.0)


@pytest.mark.parametrize("settings", ["", ", time=year"])
def test_own_sigmas_are_a_field_for_each_level(settings):
    grouped = fit(f"{CELLS} + field(X, Y, group=age, own_sigma=TRUE{settings})")
    apart = fit(f"{CELLS} + {one_by_one(settings)}")
    assert grouped.loglik == pytest.approx(apart.loglik, abs=1e-6)
    assert_allclose(grouped.summary(), apart.summary(), rtol=2e-3, atol=1e-4)
    rows = table().iloc[::7]
    assert_allclose(grouped.predict(rows), apart.predict(rows), rtol=2e-3)


@pytest.mark.parametrize("own_sigma", [False, True])
@pytest.mark.parametrize(
    ("process", "anisotropy", "has_barrier"),
    [("iid", "TRUE", False), ("ar1", "FALSE", False), ("rw", "FALSE", True)],
)
def test_new_years_and_a_year_without_an_age_match_a_field_for_each_level(
    process, anisotropy, has_barrier, own_sigma
):
    """Every parameter of the fields is held, so that sharing them is no different."""
    rows = table().query("not (year == 2002 and age == 3)")
    settings = f", time=year, process='{process}', anisotropy={anisotropy}"
    mesh = examples.with_island(examples.lattice()) if has_barrier else examples.lattice()
    written = f"field(X, Y, group=age, own_sigma={str(own_sigma).upper()}{settings})"
    values = {"sigma": 0.7, "rho": 0.5, "range": 60.0, "xx": 0.4, "xy": -0.3}
    fits = []
    for terms in (written, one_by_one(settings)):
        free = model(f"C(age) + {terms}", rows, mesh=mesh)
        fixed = {x: values[x.rpartition("_")[2]] for x in free.priors if x.startswith("field")}
        fits.append(free.update(fixed=fixed).fit("mle", 1))
    grouped, apart = fits
    assert grouped.loglik == pytest.approx(apart.loglik, abs=1e-6)
    wanted = pd.concat([table().head(30), table().head(9).assign(year=2005)], ignore_index=True)
    assert_allclose(grouped.predict(wanted), apart.predict(wanted), rtol=1e-3)
    options = {"grid": grid(), "weights": "km2", "levels": [2001, 2002, 2005]}
    index = grouped.index("year", at={"age": 3}, **options)
    expected = apart.index("year", at={"age": 3, "is1": 0, "is2": 0, "is3": 1}, **options)
    assert_allclose(index[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-3)


def test_the_parameters_and_effects_are_named_by_level():
    terms = f"{OWN} + field(X, Y, time=year, process='ar1', group=age, own_range=TRUE)"
    structure = model(terms).structure
    assert [name for name in structure.names if "field" in name] == [
        "field:age[1]_sigma",
        "field_range",
        "field:age[2]_sigma",
        "field:age[3]_sigma",
        "field:year:age_sigma",
        "field:year:age_rho",
        "field:year:age_range",
    ]
    assert structure.terms[-1].levels[25 * 4 + 2] == "2:2002:2"


def test_a_new_level_has_the_shared_sigma_and_no_own_one():
    rows = table().head(3).assign(age=[1, 9, 9])
    shared = fit("field(X, Y, group=age)")
    predicted = shared.predict(rows, kind="link")
    assert predicted["estimate"].iloc[1] == shared.summary().at["Intercept", "estimate"]
    assert predicted["se"].iloc[1] > 1.5 * predicted["se"].iloc[0]
    with pytest.raises(cpg.InputError, match=r"no sigma for the age of .*It has 1, 2, 3"):
        fit(OWN).predict(rows)


def test_a_field_that_is_set_aside_adds_the_variance_of_the_rows_own_level():
    fitted = fit(f"{CELLS} + field(X, Y, time=year, process='ar1', group=age, own_sigma=TRUE)")
    for age in (1, 3):
        plain, averaged = (
            fitted.index("year", at={"age": age}, average=x)["estimate"]
            for x in ("subject", "population")
        )
        sigma = fitted.summary().at[f"field:year:age[{age}]_sigma", "estimate"]
        assert_allclose(averaged / plain, np.exp(sigma**2 / 2), rtol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
def test_a_year_and_age_with_no_catch_leaves_the_rest_as_if_it_were_absent(reml):
    rows = table()
    is_empty = (rows["year"] == 2002) & (rows["age"] == 3)
    terms = f"{CELLS} + {OWN} + {YEARLY}"
    empty = model(terms, rows.assign(catch=rows["catch"].mask(is_empty, 0))).fit("mle", reml=reml)
    absent = model(terms, rows[~is_empty]).fit("mle", reml=reml)
    assert empty.converged
    (finding,) = [x for x in empty.check() if x.code == "separation"]
    assert "year 2002 with age 3 has only zeros" in finding.message
    summary = empty.summary()
    assert summary.at[finding.details["parameter"], "estimate"] == -np.inf
    others = summary.drop(finding.details["parameter"])
    assert_allclose(others, absent.summary(), rtol=5e-3, atol=1e-3)
    assert empty.result.info["steps"] <= absent.result.info["steps"] + 1

    options = {"grid": grid(), "weights": "km2", "at": {"age": 3}}
    index = empty.index("year", **options)[["estimate", "se"]]
    assert index.loc[2002].tolist() == [0, np.inf]
    expected = absent.index("year", levels=[2001, 2003], **options)[["estimate", "se"]]
    # REML integrates over that coefficient too, so the zeros keep a trace of weight.
    assert_allclose(index.drop(2002), expected, rtol=1e-2 if reml else 1e-3)


def test_zeros_that_a_family_can_fit_are_not_taken_to_run_off():
    rows = table()
    rows["level"] = rows["level"].mask(rows["age"] == 3, 0)
    fitted = examples.gaussian("0 + C(age) + field(X, Y, group=age)", rows).fit("mle")
    assert fitted.summary().at["C(age)[3]", "estimate"] == pytest.approx(0, abs=1e-6)


def test_own_sigmas_are_tested_against_a_shared_one_away_from_any_boundary():
    own = fit(f"{CELLS} + {OWN}")
    test = cpg.lr_test(fit(f"{CELLS} + field(X, Y, group=age)"), own)
    assert (test.df, test.boundary) == (2, 0)
    on_another_mesh = model(f"{CELLS} + field(X, Y, group=age)", mesh=examples.lattice(4))
    with pytest.raises(cpg.InputError, match="not nested"):
        cpg.lr_test(on_another_mesh.fit("mle"), own)


def test_an_age_without_a_field_hides_no_doubt_about_the_others():
    rows = examples.ages().query("year == 2001").copy()
    rng = np.random.default_rng(1)
    lasting = np.sin(rows["X"] / 20 + rows["age"]) * (rows["age"] > 1)
    rows["level"] = lasting + rng.normal(0, 0.3, len(rows)) * (rows["age"] > 1)
    rows = pd.concat([rows, rows.assign(year=2002)], ignore_index=True)  # so rho runs to 1
    terms = "C(age) + field(X, Y, time=year, process='ar1', group=age, own_sigma=TRUE)"
    findings = {x.code: x for x in examples.gaussian(terms, rows).fit("mle").check()}
    assert "no such field for age 1" in findings["sd-at-zero"].message
    assert findings["dependence-at-limit"].details["parameter"] == "field:year:age_rho"


def test_maps_show_each_level():
    fitted = fit(f"{CELLS} + {OWN} + {YEARLY}")

    def images(figure):
        return [image.get_array() for axes in figure.axes for image in axes.images]

    lasting = images(cpg.plots.map(fitted, grid(), kind="field:age"))
    (third,) = images(cpg.plots.map(fitted, grid(), kind="field:age", at={"age": 3}))
    assert len(lasting) == 3
    assert_allclose(lasting[2], third)
    by_age = images(cpg.plots.map(fitted, grid(), kind="field:year:age", at={"year": 2001}))
    by_year = images(cpg.plots.map(fitted, grid(), kind="field:year:age", at={"age": 2}))
    assert_allclose(by_age[1], by_year[0])
    assert len(images(cpg.plots.map(fitted, grid(), at={"year": 2002}))) == 3
    with pytest.raises(cpg.InputError, match=r"changes with age.*at=\{'age': 3\}"):
        cpg.plots.map(fitted, grid(), kind="field:year:age")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("field(X, Y, own_sigma=TRUE)", "own_sigma but no group"),
        ("field(X, Y, group=age, own_sigma='yes')", "TRUE or FALSE"),
        ("field(X, Y, group='age')", "without quotes"),
        ("field(X, Y, group=agee)", "agee"),
        ("field(X, Y, group=age + year)", "one factor"),
        ("field(X, Y, group=level)", "450 levels in 450 rows"),
        ("field(X, Y, group=X)", "both a coordinate and the group"),
        ("field(X, Y, time=year, group=year)", "time and group both"),
        ("field(X, Y, group=I(0 * age))", "only one level"),
        ("field(X, Y, time=year, group=I(0 * age))", "only one level"),
        ("field(X, Y, by=C(age))", r"write group=C\(age\)"),
        (f"{OWN} + field(X, Y, group=age)", "same term"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, words):
    with pytest.raises(cpg.InputError, match=words):
        model(terms)


def test_the_posterior_is_that_of_a_field_for_each_level(monkeypatch):
    """The sampler holds these in low rank, and one age has a year with no rows to inform it."""
    monkeypatch.setattr(plan, "_STRONGLY_INFORMED", np.inf)
    rows = table().query("not (year == 2002 and age == 3)")
    posteriors = []
    for terms in ("field(X, Y, time=year, group=age, own_sigma=TRUE)", one_by_one(", time=year")):
        free = model(f"C(age) + {terms}", rows, mesh=examples.lattice(3))
        # The default prior of a slope's sigma follows the size of its `by`.
        priors = {name: "HalfNormal(1)" for name in free.priors if name.endswith("_sigma")}
        posteriors.append(free.update(priors=priors))
    grouped, apart = posteriors
    expected = apart.fit("nuts", 1, chains=2, progressbar=False).summary()
    for method, options in (("nuts", {"chains": 2}), ("ep", {})):
        found = grouped.fit(method, 2, progressbar=False, **options).summary()
        gaps = (found["estimate"].to_numpy() - expected["estimate"]) / expected["se"]
        assert gaps.abs().max() < 0.25
        assert_allclose(found["se"], expected["se"], rtol=0.25)

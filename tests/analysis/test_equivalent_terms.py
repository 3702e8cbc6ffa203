"""Rewriting a survey changes no index over a grid, whatever its terms, and no composition."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests.analysis.spoiling import SPIT, pick
from tests.meshes.test_barrier import in_degrees

pytestmark = pytest.mark.filterwarnings("ignore::cpgbayes.FitWarning")

EFFORT = " + offset(log(swept_km2))"
CELLS = cpg.datasets.survey_grid().iloc[::9].assign(km2=144.0)
SEEDS = st.integers(0, 10**6)


@dataclass(frozen=True, eq=False)
class Survey:
    """A model of a simulated survey, whose totals are `scale` times those of the first one."""

    factory: object
    formula: str
    family: str
    tows: pd.DataFrame
    grid: pd.DataFrame
    mesh: object = None
    scale: float = 1.0

    def fit(self):
        mesh = self.mesh if "field" in self.formula else None
        model = self.factory(self.formula + EFFORT, self.tows, family=self.family, mesh=mesh)
        return model.fit("mle", seed=1)

    def with_both(self, change):
        return replace(self, tows=change(self.tows), grid=change(self.grid))


def shuffle_rows(x, rng):
    return x.with_both(lambda table: table.sample(frac=1, random_state=rng))


def shift_years(x, rng):
    return replace(x, tows=x.tows.assign(year=x.tows["year"] - rng.integers(1, 2014)))


def change_unit_of_effort(x, rng):
    tows = x.tows.assign(swept_km2=100 * x.tows["swept_km2"])
    return replace(x, tows=tows, scale=x.scale / 100)


def change_unit_and_sign_of_slope(x, rng):
    factor = pick(rng, -3.281, 1000.0)
    return x.with_both(lambda table: table.assign(z=factor * table["z"]))


def relabel_regions(x, rng):
    return x.with_both(lambda table: table.replace({"region": {"north": "z", "south": "a"}}))


def turn_the_map(x, rng):
    if x.mesh.barrier is not None:
        return x  # its land is in degrees
    angle = rng.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def turned(table):
        east, north = (table[["X", "Y"]].to_numpy() @ rotation).T
        return table.assign(X=east, Y=north)

    mesh = cpg.Mesh(x.mesh.vertices @ rotation, x.mesh.triangles)
    return replace(x.with_both(turned), mesh=mesh)


def cut_cells_in_two(x, rng):
    part = rng.uniform(0.1, 0.4, len(x.grid))
    pieces = [x.grid.assign(km2=x.grid["km2"] * share) for share in (part, 1 - part)]
    # One whole cell shows how large a cell is.
    pieces = [x.grid.iloc[:1], *(piece.iloc[1:] for piece in pieces)]
    return replace(x, grid=pd.concat(pieces, ignore_index=True))


def repeat_grid_by_year(x, rng):
    return replace(x, grid=x.grid.merge(x.tows[["year"]].drop_duplicates(), how="cross"))


# In the order in which they can follow one another.
REWRITES = [
    shift_years,
    change_unit_of_effort,
    change_unit_and_sign_of_slope,
    relabel_regions,
    turn_the_map,
    cut_cells_in_two,
    repeat_grid_by_year,
    shuffle_rows,
]
SOME_REWRITES = st.sets(st.sampled_from(REWRITES), max_size=3).map(
    lambda skipped: [rewrite for rewrite in REWRITES if rewrite not in skipped]
)


def rewritten(survey, rewrites, rng):
    for rewrite in rewrites:
        survey = rewrite(survey, rng)
    return survey


def with_slope(table):
    return table.assign(z=np.log(table["depth"] / 150))


TERMS = {
    "shared anisotropy": "field(X, Y, anisotropy='shared')",
    "barrier": "field(X, Y)",
    "ar1 slope": "z + ar1(year, by=z)",
    "rw slope": "z + rw(year, by=z)",
    "shrunk smooth": "s(z, bs='ts', k=5)",
    "random slope": "s(region, bs='re', by=z)",
}


@cache
def plain_survey(name):
    """Return a survey with one of the `TERMS`, and its index."""
    tows = with_slope(cpg.datasets.survey(tows=360, years=4))
    # The slope of depth changes with the year and region, so that such terms are needed.
    tows["catch_kg"] *= np.exp(0.8 * np.sin(tows["year"]) * tows["z"])
    tows["catch_kg"] *= np.exp(np.where(tows["region"] == "north", 0.8, -0.8) * tows["z"])
    mesh = cpg.mesh(tows, vertices=30)
    factory, family = (cpg.delta, "gamma") if "anisotropy" in name else (cpg.glmm, "tweedie")
    formula = f"catch_kg ~ C(year) + {TERMS[name]}"
    survey = Survey(factory, formula, family, tows, with_slope(CELLS), mesh)
    if name == "barrier":
        survey = survey.with_both(lambda x: x[~shapely.intersects_xy(SPIT, x["X"], x["Y"])])
        survey = replace(survey, mesh=mesh.with_barrier(in_degrees(SPIT)))
    fit = survey.fit()
    assert fit.summary().filter(like="sigma", axis=0)["estimate"].min() > 0.01
    return survey, fit.index("year", grid=survey.grid, weights="km2")


@pytest.mark.parametrize("name", TERMS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=SEEDS, rewrites=SOME_REWRITES)
def test_rewriting_a_survey_changes_no_index(name, seed, rewrites):
    survey, expected = plain_survey(name)
    survey = rewritten(survey, rewrites, np.random.default_rng(seed))
    index = survey.fit().index("year", grid=survey.grid, weights="km2")
    assert_allclose(index["estimate"] / survey.scale, expected["estimate"], rtol=1e-3)
    assert_allclose(index["cv"], expected["cv"], rtol=1e-2)


# Compositions.

AGE_TERMS = {
    "fields": "0 + C(year):C(age) + z + field(X, Y, group=age)",
    "own sigmas": "C(year) * C(age) + field(X, Y, group=age, own_sigma=TRUE)",
    "random": "C(year) + C(age):z + (1|year:age) + (1|region:age)",
}
# Labels for ages 8 to 11, which as text do not sort in that order.
LABELS = {
    "floats": lambda age: age.astype(float),
    "text": lambda age: age.astype(str).replace("11", "11+"),
    "words": lambda age: "age " + age.astype(str),
    "categories": lambda age: age.astype(str).astype("category"),
    "ordered": lambda age: pd.Categorical.from_codes(age - 8, ["s", "m", "l", "xl", "-"], True),
    "intervals": lambda age: pd.cut(age, [0, 9, 10, 11, np.inf], right=False),
    "intervals as text": lambda age: pd.cut(age, [7, 8, 9, 10, 11]).astype(str),
}


@cache
def aged_survey(name):
    """Return a survey with some of the `AGE_TERMS`, and its composition."""
    tows = with_slope(cpg.datasets.aged_survey(tows=120, years=2, ages=4)).eval("age = age + 7")
    mesh = cpg.mesh(tows, vertices=30)
    formula = f"count ~ {AGE_TERMS[name]}"
    survey = Survey(cpg.glmm, formula, "negbinomial", tows, with_slope(CELLS), mesh)
    return survey, survey.fit().composition("year", "age", grid=survey.grid, weights="km2")


@pytest.mark.parametrize("labels", LABELS)
@settings(max_examples=3, phases=[Phase.generate])
@given(
    name=st.sampled_from(list(AGE_TERMS)),
    seed=SEEDS,
    rewrites=SOME_REWRITES,
    grid_has_ages=st.booleans(),
)
def test_rewriting_a_survey_changes_no_composition(labels, name, seed, rewrites, grid_has_ages):
    survey, expected = aged_survey(name)
    survey = replace(survey, tows=survey.tows.assign(age=LABELS[labels](survey.tows["age"])))
    survey = rewritten(survey, rewrites, np.random.default_rng(seed))
    grid = survey.grid
    if grid_has_ages:
        grid = grid.merge(survey.tows[["age"]].drop_duplicates(), how="cross")
    fit = survey.fit()
    found = fit.composition("year", "age", grid=grid, weights="km2")
    assert_allclose(found["total"] / survey.scale, expected["total"], rtol=1e-3)
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-2)

    assert_allclose(found["estimate"].groupby(level="year").sum(), 1)
    assert (np.diff(found[["lower", "estimate", "upper"]], prepend=0, append=1) > 0).all()
    covariance = fit.composition_covariance("year", "age", grid=grid, weights="km2").to_numpy()
    assert_allclose(covariance.diagonal(), found["se"] ** 2)
    assert_allclose(covariance.reshape(8, 2, 4).sum(axis=2), 0, atol=1e-12)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12

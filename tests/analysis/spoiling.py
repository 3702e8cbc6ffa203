"""Small simulated spatial surveys, and the ways in which people spoil a grid or a table.

For a wider hunt than the suite's, run: python -m tests.analysis.spoiling FIRST_SEED LAST_SEED
"""

import sys
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import shapely

import cpgbayes as cpg
from cpgbayes.findings import held_findings
from tests.meshes.test_barrier import in_degrees

OFFSET = " + offset(log(swept_km2))"
# The factory, and the terms.
MODELS = [
    (cpg.glmm, "C(year) + poly(depth, 2) + field(X, Y)"),
    (cpg.glmm, "fyear + depth + field(X, Y, time=year)"),
    (cpg.glmm, "s(depth, k=4) + field(X, Y, time=year, process='rw')"),
    (cpg.delta, "C(year) + poly(log(depth), 2)"),
    (cpg.glmm, "region + s(depth, k=4) + ar1(year)"),
    (cpg.delta, "C(year) + log(depth) + field(X, Y, anisotropy='shared')"),
    (cpg.glmm, "C(year) + s(depth, k=4, bs='ts') + field(X, Y)"),
    (cpg.glmm, "C(year) + poly(depth, 2) + ar1(year, by=depth) + s(region, bs='re', by=depth)"),
    (cpg.glmm, "C(year) + poly(depth, 2) + rw(year, by=depth)"),
    (cpg.glmm, "C(year) + depth + field(X, Y, time=year, group=region, own_sigma=TRUE)"),
]
# The model whose mesh has a barrier: a spit that reaches 60 km out from the coast.
WITH_BARRIER = 6
SPIT = shapely.box(490, 5112, 600, 5136)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a user gives to get an index.

    It is unchanged if it is `scale` times the sound one, to within the share `tolerance`.
    """

    factory: object
    terms: str
    tows: pd.DataFrame
    grid: pd.DataFrame
    mesh: object
    by: str = "year"
    scale: float = 1.0
    tolerance: float = 0.01

    @cached_property
    def fit(self):
        mesh = {"mesh": self.mesh} if "field" in self.terms else {}
        model = self.factory(f"catch_kg ~ {self.terms}{OFFSET}", self.tows, **mesh)
        return model.fit("mle", seed=1)

    def with_grid(self, grid):
        changed = replace(self, grid=grid)
        vars(changed)["fit"] = self.fit
        return changed

    @cached_property
    def outcome(self):
        """The index, or None if it was refused; and the topics of its warnings."""
        try:
            with held_findings():
                options = {"grid": self.grid, "weights": "km2"}
                index = self.fit.computed_index(self.by, **options)
        except cpg.InputError:
            return None, set()
        return index.table(0.95), {x.topic for x in index.findings if x.severity == "warning"}

    def yearly(self, name="year", labels=lambda years: years):
        years = labels(np.unique(self.tows["year"]))
        return pd.concat([self.grid.assign(**{name: year}) for year in years])


@cache
def analysis(seed):
    """Return a random survey of three to five years, with one of the models."""
    rng = np.random.default_rng(seed)
    years = int(rng.integers(3, 6))
    tows = cpg.datasets.survey(seed=seed, tows=years * int(rng.integers(50, 90)), years=years)
    tows["fyear"] = pd.Categorical(tows["year"])
    grid = cpg.datasets.survey_grid().iloc[::3].assign(km2=48.0)
    mesh = cpg.mesh(tows, vertices=30)
    if seed % len(MODELS) == WITH_BARRIER:
        mesh = mesh.with_barrier(in_degrees(SPIT))
        assert mesh.is_land.any()
        tows, grid = (x[~shapely.intersects_xy(SPIT, x["X"], x["Y"])] for x in (tows, grid))
    fresh = Analysis(*MODELS[seed % len(MODELS)], tows, grid, mesh)
    assert fresh.outcome[0] is not None
    return fresh


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def a_part(table, rng):
    """Return a mask of a region, of a band of depths, or of scattered rows."""
    scattered = rng.random(len(table)) < rng.uniform(0.1, 0.5)
    return np.asarray(pick(rng, table["region"] == "south", table["depth"] > 150, scattered))


def a_few(table, rng):
    return rng.permutation(len(table)) < rng.integers(1, 12)


def a_year(table, rng):
    return np.asarray(table["year"] == rng.choice(np.unique(table["year"])))


def changed(table, name, rows, values):
    return table.assign(**{name: np.where(rows, values, table[name])})


# Spoiling the grid.


def repeat_grid_by_year(x, rng):
    name = pick(rng, "year", "fyear", "Year", "time", "survey")
    return x.with_grid(x.yearly(name))


def repeat_grid_by_retyped_year(x, rng):
    name = pick(rng, "year", "fyear", "time")
    retype = pick(rng, lambda y: y.astype(str), lambda y: y.astype(float), lambda y: y[::-1])
    grid = x.yearly(name, retype)
    return x.with_grid(grid.astype({name: "category"}) if rng.random() < 0.5 else grid)


def repeat_grid_by_recoded_year(x, rng):
    recode = pick(rng, lambda y: y - 2014, lambda y: [f"y{year}" for year in y])
    grid = x.yearly(pick(rng, "time", "t", "YEAR"), recode)
    # A covariate that changes with the year makes the copies differ.
    return x.with_grid(grid.assign(depth=grid["depth"] + pick(rng, 0, rng.random(len(grid)))))


def append_grid_to_itself(x, rng):
    grid = pick(rng, x.grid, x.yearly())
    again = pick(rng, grid, grid[a_part(grid, rng)], grid[a_few(grid, rng)])
    return x.with_grid(pd.concat([grid, again], ignore_index=rng.random() < 0.5))


def repeat_grid_without_positions(x, rng):
    grid = pick(rng, pd.concat([x.grid] * 2), x.yearly("time"), x.yearly("t", lambda y: y - 2014))
    if "field" in x.terms:
        return x.with_grid(grid.drop(columns=["lon", "lat"]))
    return x.with_grid(grid.drop(columns=["X", "Y", "lon", "lat"]))


def drop_part_of_grid_in_one_year(x, rng):
    grid = x.yearly()
    grid = grid[~(a_year(grid, rng) & a_part(grid, rng))]
    return x.with_grid(grid.rename(columns={"year": pick(rng, "year", "fyear", "time")}))


def zero_areas_in_one_year(x, rng):
    grid = x.yearly()
    return x.with_grid(changed(grid, "km2", a_year(grid, rng) & a_part(grid, rng), 0.0))


def change_unit_of_areas_in_one_year(x, rng):
    grid = x.yearly()
    return x.with_grid(changed(grid, "km2", a_year(grid, rng), grid["km2"] * 100))


def change_unit_of_grid_depth(x, rng):
    depth = x.grid["depth"]
    standardised = (depth - depth.mean()) / depth.std()
    other = pick(rng, depth * 3.281, depth / 1.829, depth / 1000, np.log(depth), standardised)
    return x.with_grid(x.grid.assign(depth=other))


def change_sign_of_grid_depth(x, rng):
    rows = pick(rng, True, a_part(x.grid, rng))
    return x.with_grid(changed(x.grid, "depth", rows, -x.grid["depth"]))


def code_missing_grid_values(x, rng):
    name = pick(rng, "depth", "depth", "km2")
    code = pick(rng, -9999, 9999, -999, 999, -99, np.nan, 0 if name == "depth" else -1)
    return x.with_grid(changed(x.grid, name, a_few(x.grid, rng), code))


def spoil_grid_positions(x, rng):
    grid = x.grid
    swapped = grid.assign(X=grid["Y"], Y=grid["X"])
    metres = grid.assign(X=grid["X"] * 1000, Y=grid["Y"] * 1000)
    return x.with_grid(pick(rng, swapped, metres, grid.assign(X=grid["lon"], Y=grid["lat"])))


# Spoiling the table.


def append_tows_again(x, rng):
    again = pick(rng, x.tows, x.tows[a_year(x.tows, rng)])
    return replace(x, tows=pd.concat([x.tows, again]))


def code_missing_tow_values(x, rng):
    # A series that ran to the year 9999 would take the fit far too long.
    year = ["year"] if "C(year)" in x.terms else []
    name = pick(rng, "depth", "swept_km2", "catch_kg", *year)
    code = pick(rng, -9999, 9999, -999, 99999)
    return replace(x, tows=changed(x.tows, name, a_few(x.tows, rng), code))


def change_unit_of_effort_in_one_year(x, rng):
    effort = x.tows["swept_km2"] * pick(rng, 100, 1e6)
    return replace(x, tows=changed(x.tows, "swept_km2", a_year(x.tows, rng), effort))


def change_sign_of_tow_depth(x, rng):
    rows = pick(rng, True, a_year(x.tows, rng))
    return replace(x, tows=changed(x.tows, "depth", rows, -x.tows["depth"]))


def change_unit_of_tow_depth(x, rng):
    rows = pick(rng, True, a_year(x.tows, rng))
    depth = x.tows["depth"] * pick(rng, 3.281, 1 / 1.829)
    return replace(x, tows=changed(x.tows, "depth", rows, depth))


def change_units_throughout(x, rng):
    tows = x.tows.eval("catch_kg = catch_kg / 1000").eval("swept_km2 = swept_km2 * 100")
    tows, grid = (table.assign(depth=table["depth"] / 1.829) for table in (tows, x.grid))
    return replace(x, tows=tows, grid=grid.assign(km2=grid["km2"] * 100), scale=0.001)


def retype_year(x, rng):
    year = x.tows["year"].astype(pick(rng, float, str, "category", "Int64", object))
    return replace(x, tows=x.tows.assign(year=year), grid=pick(rng, x.grid, x.yearly()))


def rename_year(x, rng):
    name = pick(rng, "Year", "time", "chain")
    terms = x.terms.replace("(year", f"({name}").replace("=year", f"={name}")
    tows = x.tows.rename(columns={"year": name})
    tows = tows.set_index(name, drop=False) if rng.random() < 0.5 else tows
    return replace(x, terms=terms, tows=tows, by=name, grid=pick(rng, x.grid, x.yearly()))


def shift_time(x, rng):
    shifted = pick(rng, lambda y: y - 2014, lambda y: y - 2017, lambda y: y + 1000)
    tows = x.tows.assign(year=shifted(x.tows["year"]))
    # The grid may or may not have been kept in step.
    return replace(x, tows=tows, grid=pick(rng, x.grid, x.yearly("year", shifted), x.yearly("t")))


def rescale_time(x, rng):
    tows = x.tows.assign(year=x.tows["year"] * pick(rng, 2, 3, 0.1))
    # A walk's first value has the variance of one step, so with other steps it is another model.
    return replace(x, tows=tows, tolerance=0.05 if "rw" in x.terms else x.tolerance)


GRID_SPOILERS = [
    repeat_grid_by_year,
    repeat_grid_by_retyped_year,
    repeat_grid_by_recoded_year,
    append_grid_to_itself,
    repeat_grid_without_positions,
    drop_part_of_grid_in_one_year,
    zero_areas_in_one_year,
    change_unit_of_areas_in_one_year,
    change_unit_of_grid_depth,
    change_sign_of_grid_depth,
    code_missing_grid_values,
    spoil_grid_positions,
]
TABLE_SPOILERS = [
    append_tows_again,
    code_missing_tow_values,
    change_unit_of_effort_in_one_year,
    change_sign_of_tow_depth,
    change_unit_of_tow_depth,
    change_units_throughout,
    retype_year,
    rename_year,
    shift_time,
    rescale_time,
]


def verdict(sound, spoiled):
    """Return "refused", "warned", "unchanged", or the ratio by which it silently changed."""
    index, topics = spoiled.outcome
    right, topics_before = sound.outcome
    if index is None:
        return "refused"
    if topics - topics_before:
        return "warned"
    surveyed = index.drop(index.attrs["unsurveyed"])
    if len(surveyed) != len(right):
        return f"{len(surveyed)} years for {len(right)}"
    ratios = surveyed["estimate"].to_numpy() / right["estimate"].to_numpy() / spoiled.scale
    worst = ratios[np.abs(np.log(ratios)).argmax()]
    return (
        "unchanged" if abs(worst - 1) < spoiled.tolerance else f"{worst:.3g} times the right index"
    )


def hunt(seeds):
    verdicts = []
    for seed in seeds:
        sound = analysis(seed)
        for number, spoil in enumerate(GRID_SPOILERS * 3 + TABLE_SPOILERS):
            found = verdict(sound, spoil(sound, np.random.default_rng([seed, number])))
            if found not in ("refused", "warned", "unchanged"):
                print(
                    f"seed {seed}, draw {number}, {sound.terms}: {spoil.__name__}: {found}",
                    flush=True,
                )
                found = "silent"
            verdicts.append((spoil.__name__, found))
    print(pd.crosstab(*map(list, zip(*verdicts, strict=True)), margins=True).to_string())


if __name__ == "__main__":
    hunt(range(int(sys.argv[1]), int(sys.argv[2]) + 1))

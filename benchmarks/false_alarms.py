"""How often the guards of an index speak up on ordinary work, real and simulated.

Every model is one that an analyst might fit, with its grid as it was published. An alarm is a
finding of the guards with the severity "warning", which is what fails ``--strict``.

Run: python -m benchmarks.false_alarms [number of simulated surveys]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

import cpgbayes as cpg
from benchmarks.common import markdown, read
from cpgbayes.analysis.fitted import as_fitted

GUARDS = ("ground", "extrapolation", "magnitude", "records")
FIELDS = "field(X, Y) + field(X, Y, time=year)"
VERTICES = 70


def spatial_models(response, tows, offset="", depth=True, family="tweedie"):
    """Yield the usual models of a survey that has a grid."""
    mesh = cpg.mesh(tows, vertices=VERTICES)
    start = f"{response} ~ C(year){offset}"
    curve = " + poly(log(depth), 2)" if depth else ""
    yield "fields", cpg.glmm(f"{start}{curve} + {FIELDS}", tows, family=family, mesh=mesh)
    linked = f"{response} ~ 1{offset}{curve} + field(X, Y, time=year, process='ar1')"
    yield "AR(1) fields", cpg.glmm(linked, tows, family=family, mesh=mesh)
    if depth:
        smooth = f"{start} + s(log(depth)) + field(X, Y)"
        yield "smooth, field", cpg.glmm(smooth, tows, family=family, mesh=mesh)
        yield "smooth alone", cpg.glmm(f"{start} + s(depth)", tows, family=family)
    if family == "tweedie":
        formula = f"{start}{curve} + field(X, Y)"
        yield "delta-gamma", cpg.delta(formula, tows, family="gamma", mesh=mesh)
        yield "Poisson-link delta-lognormal", cpg.delta(formula, tows, link="poisson", mesh=mesh)


def over_grid(model, tows, grid):
    """Return the usual ways to ask for an index over a grid."""
    yearly = grid.merge(tows[["year"]].drop_duplicates(), how="cross")
    halves = grid.assign(half=np.where(grid["Y"] > tows["Y"].median(), "north", "south"))
    asked = [
        {"grid": grid, "weights": "km2"},
        {"grid": yearly, "weights": "km2", "bias_correct": "epsilon"},
        {"grid": halves, "weights": "km2", "stratum": "half"},
    ]
    # Only a model with year effects has an index without a grid.
    return [*asked, {}] if "year" in model.structure.designs[0].factors else asked


def real_surveys():
    """Yield each real table that has a grid: its name, a model's, the model, `by` and options."""
    swept = " + offset(log(swept_km2))"
    surveys = [
        ("pcod", "density", None, {}),
        ("dogfish", "catch_weight", None, {"offset": " + offset(log(area_swept))"}),
        (
            "yelloweye",
            "catch_count",
            None,
            {"offset": " + offset(log(hook_count))", "family": "negbinomial"},
        ),
        ("yellowtail", "catch_t", "year >= 2016", {"offset": f" + pass{swept}", "depth": False}),
        ("pollock", "cpue", "year >= 2018", {"depth": False}),
        ("red_snapper", "value", "kind == 'weight'", {"offset": swept, "depth": False}),
        ("pollock_ages", "per_ha", "age == 3", {"depth": False}),
    ]
    for name, response, rows, arguments in surveys:
        tows = read(f"{name}.csv")
        tows = tows if rows is None else tows.query(rows)
        grid = read(f"{name.removesuffix('_ages')}_grid.csv")
        for label, model in spatial_models(response, tows, **arguments):
            yield name, label, model, "year", over_grid(model, tows, grid)


def real_tables():
    """Yield the same for the real tables that have no grid."""
    halibut = " ~ C(year) + region + s(depth_fm) + offset(log(hooks)) + (1|vessel)"
    lingcod = " ~ C(year) + stratum + depth_m + offset(log(area_swept_ha)) + (1|stratum:year)"
    gulf = " ~ C(year) + C(stratum) + offset(log(swept_ha))"
    flathead = "weight_kg ~ poly(bathymetry, 2) + s(coast) + offset(log(area_ha))"
    tables = [
        ("halibut_longline", "halibut_lb" + halibut, "tweedie", "year", "region"),
        ("halibut_longline", "spiny_dogfish" + halibut, "negbinomial", "year", "region"),
        ("halibut_longline", "blue_shark" + halibut, "negbinomial", "year", "region"),
        ("lingcod_trawl", "catch_kg" + lingcod, "tweedie", "year", "stratum"),
        ("gulf_invertebrates", "urchin_kg" + gulf, "tweedie", "year", "stratum"),
        ("gulf_invertebrates", "starfish_n" + gulf, "negbinomial", "year", "stratum"),
        ("tiger_flathead", flathead, "tweedie", "coast", None),
        ("irish_wind", "VAL ~ C(year) + C(month)", "tweedie", "year", "month"),
        ("fine_root", "RLD ~ Stock + Zone + (1|Plant)", "tweedie", "Stock", "Zone"),
        ("recaptures", "capture ~ gender + age + nation", "truncated_poisson", "age", "nation"),
    ]
    for name, formula, family, by, stratum in tables:
        table = read(f"{name}.csv")
        frequency = "freq" if "freq" in table else None
        model = cpg.glmm(formula, table, family=family, frequency=frequency)
        yield name, formula.split()[0], model, by, over_strata(table, stratum)


def over_strata(table, stratum):
    """Return the usual ways to ask for an index without a grid. The areas are made up."""
    asked = [{}, {"average": "population"}]
    if stratum is None:
        return asked
    strata = table[stratum].unique()
    areas = pd.Series(np.random.default_rng(1).uniform(500, 5000, len(strata)), strata)
    return [*asked, {"stratum": stratum}, {"stratum": stratum, "areas": areas}]


def simulated(count):
    """Yield the same for simulated surveys of many sizes, and for simulated fisheries."""
    grid = cpg.datasets.survey_grid().iloc[::3].assign(km2=48.0)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        years = int(rng.integers(2, 6))
        tows = cpg.datasets.survey(
            seed=seed,
            tows=years * int(rng.choice([30, 60, 120])),
            years=years,
            field_range=float(rng.choice([30, 60, 120])),
        )
        name = "simulated surveys"
        if seed // 6 % 3 == 2:
            # A stock that keeps inshore leaves most of the grid with nothing but empty tows.
            name += ", inshore stock"
            is_present = rng.random(len(tows)) < special.expit((110 - tows["depth"]) / 10)
            tows["catch_kg"] *= is_present
        models = list(spatial_models("catch_kg", tows, " + offset(log(swept_km2))"))
        label, model = models[seed % len(models)]
        yield (
            name,
            f"{label}, seed {seed}",
            model,
            "year",
            over_grid(model, tows, grid),
        )
    formula = "catch_kg ~ C(year) + stratum + offset(log(hooks)) + (1|vessel) + (1|stratum:year)"
    fisheries = [cpg.datasets.longline(seed=seed, hauls=800, years=6) for seed in range(count // 6)]
    for number, hauls in enumerate([*fisheries, read("longline_simulated.csv")]):
        model = cpg.glmm(formula, hauls)
        yield (
            "simulated fisheries",
            f"number {number}",
            model,
            "year",
            over_strata(hauls, "stratum"),
        )


def as_draws(fit):
    """Return a quick fit as draws from its Gaussian, which take the path that a posterior takes."""
    result = fit.result
    states = result.gaussian.draw(result.point, 200, np.random.default_rng(1))
    return cpg.Fit(fit.model, replace(result, draws=states[None], gaussian=None))


def alarms(fit, by, options):
    findings = as_fitted(fit).computed_index(by, **options).findings
    return [x for x in findings if x.topic in GUARDS and x.severity == "warning"]


def over_raw_rate(fit, by, options):
    """Set an index and its draws' mean against the raw rate, to show if an alarm is true."""
    area = options["grid"]["km2"].sum() if "grid" in options else 1.0
    rate = fit.nominal(by)["rate"]
    ratios = [x.index(by, **options)["estimate"] / area / rate for x in (fit, as_draws(fit))]
    return "; by draws ".join(f"{x.min():.3g} to {x.max():.3g}" for x in ratios)


def main(count):
    rows = []
    for source in (real_surveys(), real_tables(), simulated(count)):
        for table, label, model, by, requests in source:
            fit = model.fit("mle", seed=1)
            found = [alarms(fit, by, options) for options in requests]
            found.append(alarms(as_draws(fit), by, requests[0]))
            for number, findings in enumerate(found):
                for finding in findings:
                    print(f"{table}, {label}, request {number}: {finding.message}", flush=True)
            if any(found):
                print("    Over the raw rate:", over_raw_rate(fit, by, requests[0]), flush=True)
            alarmed = sum(map(bool, found))
            rows.append((table, 1, len(found), int(alarmed > 0), alarmed))
    columns = ["Table", "Fits", "Indices", "Fits with an alarm", "Indices with an alarm"]
    counts = pd.DataFrame(rows, columns=columns).groupby("Table", sort=False).sum()
    markdown(counts.reset_index())


if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)

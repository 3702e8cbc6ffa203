"""How often `check()` says that the default mesh looks too coarse, and how often it is.

Each model is refitted with twice the vertices. An alarm is false if no year then moves by half a
standard error, and a mesh is missed if it is not flagged and some year moves by a whole one.
"""

import sys

import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown, read
from cpgbayes.findings import held_findings

LASTING = " + field(X, Y)"
BOTH = LASTING + " + field(X, Y, time=year)"
DEPTH = " + poly(log(depth), 2)"
SURVEYS_PER_RANGE = 15


def real_models():
    pollock, grid = read("pollock.csv"), read("pollock_grid.csv")
    recent = pollock.query("2018 <= year <= 2021")
    yield (
        "Pollock, 2018-21",
        cpg.delta("cpue ~ 0 + C(year)" + BOTH, recent, None, "gamma", "poisson"),
        grid,
    )
    early = pollock.query("1990 <= year <= 1992")
    yield "Pollock, 1990-92", cpg.glmm("cpue ~ 0 + C(year)" + BOTH, early), grid
    formula = "density ~ C(year)" + DEPTH + BOTH
    yield "Pacific cod", cpg.glmm(formula, read("pcod.csv")), read("pcod_grid.csv")
    formula = "catch_weight ~ C(year) + offset(log(area_swept))" + DEPTH + BOTH
    yield "Dogfish", cpg.glmm(formula, read("dogfish.csv")), read("dogfish_grid.csv")
    formula = "catch_count ~ C(year) + offset(log(hook_count))" + DEPTH + LASTING
    model = cpg.glmm(formula, read("yelloweye.csv"), family="negbinomial")
    yield "Yelloweye", model, read("yelloweye_grid.csv")
    formula = "catch_t ~ C(year) + offset(log(swept_km2))" + BOTH
    model = cpg.glmm(formula, read("yellowtail.csv").query("year >= 2018"))
    yield "Yellowtail, 2018-23", model, read("yellowtail_grid.csv")
    formula = "value ~ C(year) + offset(log(swept_km2))" + LASTING
    model = cpg.glmm(formula, read("red_snapper.csv").query("kind == 'weight'"))
    yield "Red snapper, by weight", model, read("red_snapper_grid.csv")


def simulated_models():
    formula = "catch_kg ~ C(year) + offset(log(swept_km2))" + DEPTH + BOTH
    grid = cpg.datasets.survey_grid().iloc[::4]
    for field_range in (60, 120):
        for seed in range(SURVEYS_PER_RANGE):
            tows = cpg.datasets.survey(seed=seed, tows=600, years=3, field_range=field_range)
            yield f"Simulated, range {field_range} km", cpg.glmm(formula, tows), grid


def outcome(name, model, grid):
    with held_findings():
        fit = model.fit("mle", seed=1)
        alarms = [x for x in fit.check() if "mesh_sensitivity" in x.advice]
        finer = 2 * model.structure.terms[0].nodes
        found = cpg.mesh_sensitivity(
            fit, "year", grid=grid, weights="km2", vertices=finer, workers=1
        )
    signs = sorted({finding.topic for finding in alarms})
    shift = found.summary["shift"].abs().max()
    print(f"{name}: {signs}, shift {shift:.2f}", file=sys.stderr)
    return {
        "data": name,
        "fits": 1,
        "by residuals": int("mesh" in signs),
        "by range": int("range" in signs),
        "false alarms": int(bool(signs) and shift < 0.5),
        "missed": int(not signs and shift > 1),
        "shift": shift,
    }


if __name__ == "__main__":
    rows = pd.DataFrame([outcome(*x) for x in (*real_models(), *simulated_models())])
    groups = rows.groupby("data", sort=False)
    table = groups.sum().assign(shift=groups["shift"].max().map("{:.1f}".format))
    markdown(table.rename(columns={"shift": "largest shift"}).reset_index())

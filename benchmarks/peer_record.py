"""Record what glmmTMB, mgcv and sdmTMB find on small simulated tables, for tests/peers.

Name the tools to run, such as ``python -m benchmarks.peer_record glmmTMB mgcv``. A table is
simulated only if its file is missing, so that one tool's record can be renewed alone.
"""

import argparse
import json

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks import peers
from benchmarks.common import ROOT

FOLDER = ROOT / "tests" / "peers" / "record"

LONGLINE = "catch_kg ~ C(year) + depth_class + offset(log(hooks)) + (1|vessel) + (1|stratum:year)"
SERIES = "catch_kg ~ depth_class + offset(log(hooks))"
LOGBOOK = "count ~ I(year - 1988) + temperature + offset(log(hooks)) + (1|vessel)"
EFFORT = "offset(log(swept_km2))"
BY_DEPTH = f"poly(log(depth), 2) + {EFFORT}"
SURVEY = f"catch_kg ~ C(year) + {BY_DEPTH}"


def write_tables():
    """Simulate each table that has no file yet."""
    # With this seed no field's variance is fitted at zero, where its range would be arbitrary.
    tows = cpg.datasets.survey(seed=4, tows=800, years=4, field_range=80, rho=0.3)
    sets = cpg.datasets.logbook(sets=900, vessels=12, years=6)
    mesh = cpg.mesh(tows, vertices=80)
    # Every fifth cell stands for five.
    cells = cpg.datasets.survey_grid().iloc[::5]
    tables = {
        "longline": cpg.datasets.longline(hauls=500, vessels=12, years=8, strata=6),
        "logbook": sets,
        "survey": tows[["year", "X", "Y", "depth", "region", "swept_km2", "catch_kg"]],
        "grid": cells[["X", "Y", "depth"]].assign(km2=5 * cells["km2"]),
        "vertices": pd.DataFrame(mesh.vertices.round(2), columns=["X", "Y"]),
        "triangles": pd.DataFrame(mesh.triangles, columns=["first", "second", "third"]),
    }
    for name, table in tables.items():
        if not (FOLDER / f"{name}.csv").exists():
            table.to_csv(FOLDER / f"{name}.csv", index=False)


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def glmmtmb_entry(data, model, parameters, *, rows=None, reml=False, **in_r):
    """Fit by glmmTMB; `parameters` has an R expression for each of ours that is no coefficient."""
    table = read(data) if rows is None else read(data).query(rows)
    report = {
        "coefficients": "unname(c(fixef(fit)$cond, fixef(fit)$zi))",
        "se": "unname(sqrt(unlist(lapply(vcov(fit), diag))))[seq_along(result$coefficients)]",
        "converged": "fit$fit$convergence == 0 && fit$sdr$pdHess",
        **parameters,
    }
    job = {"family": "tweedie", "formula": model["formula"], **in_r}
    found = peers.in_r("glmmTMB", table=table, repeats=1, reml=reml, report=report, **job)
    return {
        "data": data,
        "rows": rows,
        "model": model,
        "reml": reml,
        **kept(found, "coefficients", "se", "loglik"),
        "parameters": {name: found[name] for name in parameters},
    }


def kept(found, *names):
    """Return the peer's version and some of its results, provided that it converged."""
    if not found["converged"]:
        raise SystemExit("The peer did not converge, so its results would hold us to nothing.")
    return {name: found[name] for name in ("version", *names)}


def sd_of(group):
    return f"attr(VarCorr(fit)$cond[['{group}']], 'stddev')[[1]]"


def glmmtmb_record():
    tweedie = {"phi": "sigma(fit)", "p": "family_params(fit)[[1]]"}
    vessels = {"1|vessel_sigma": sd_of("vessel")}
    glmm = {**tweedie, **vessels, "1|stratum:year_sigma": sd_of("stratum:year")}
    series = {
        **tweedie,
        "ar1(year)_sigma": sd_of("stratum"),
        "ar1(year)_rho": "attr(VarCorr(fit)$cond$stratum, 'correlation')[1, 2]",
    }
    counts = {"alpha": "sigma(fit)", **vessels}
    inflation = "~ I(year - 1988)"
    return {
        "tweedie": glmmtmb_entry("longline", {"formula": LONGLINE}, glmm),
        "tweedie_reml": glmmtmb_entry("longline", {"formula": LONGLINE}, glmm, reml=True),
        "ar1": glmmtmb_entry(
            "longline",
            {"formula": f"{SERIES} + ar1(year, group=stratum)"},
            series,
            formula=f"{SERIES} + ar1(0 + factor(year) | stratum)",
        ),
        "truncated_negbinomial": glmmtmb_entry(
            "logbook",
            {"formula": LOGBOOK, "family": "truncated_negbinomial"},
            counts,
            rows="count > 0",
            family="truncated_nbinom2",
        ),
        "zero_inflated_negbinomial": glmmtmb_entry(
            "logbook",
            {"formula": LOGBOOK, "family": "negbinomial", "zero_inflation": inflation},
            counts,
            family="nbinom2",
            zero_inflation=inflation,
        ),
    }


def mgcv_record():
    smooths = {
        "thin_plate": "s(depth)",
        "cubic": "s(log(depth), bs='cr', k=8)",
        "surface": "s(X, Y, k=30)",
        "by_factor": "region + s(depth, by=region, k=6)",
        "tensor": "te(depth, Y)",
    }
    report = {
        "se": "as.numeric(predict(fit, se.fit = TRUE)$se.fit)",
        "edf": "as.list(setNames(summary(fit)$edf, rownames(summary(fit)$s.table)))",
        "converged": "fit$outer.info$conv == 'full convergence'",
    }
    table = read("survey")
    at = np.arange(0, len(table), 25)
    record = {}
    for name, smooth in smooths.items():
        formula = f"catch_kg ~ C(year) + {smooth} + {EFFORT}"
        found = peers.in_r("gam", "tweedie", table, formula, 1, report=report)
        record[name] = {
            "formula": formula,
            **kept(found, "edf"),
            "at": at.tolist(),
            "log_mean": np.take(found["log_mean"], at).round(7).tolist(),
            "se": np.take(found["se"], at).round(7).tolist(),
        }
    return record


def sdmtmb_record():
    both = f"{SURVEY} + field(X, Y) + field(X, Y, time=year)"
    delta = {"factory": "delta", "family": "gamma", "formula": both}
    formulas = {
        "field": f"{SURVEY} + field(X, Y)",
        "yearly": both,
        "ar1": f"catch_kg ~ {BY_DEPTH} + field(X, Y, time=year, process='ar1')",
        "anisotropy": both.replace("field(X, Y)", "field(X, Y, anisotropy=TRUE)"),
    }
    models = {name: {"factory": "glmm", "formula": text} for name, text in formulas.items()}
    models |= {f"delta_{link}": {**delta, "link": link} for link in ("logit", "poisson")}
    report = {
        "n_parameters": "length(fit$model$par)",
        "converged": "fit$pos_def_hessian && max(abs(fit$gradients)) < 1e-4",
    }
    mesh = cpg.Mesh(read("vertices").to_numpy(), read("triangles").to_numpy())
    record = {}
    for name, model in models.items():
        entry = {"model": model}
        found = peers.sdmtmb_fit(entry, read("survey"), mesh, read("grid"), report=report)
        record[name] = entry | kept(found, "n_parameters", "loglik", "index", "index_log_se")
    return record


RECORDS = {"glmmTMB": glmmtmb_record, "mgcv": mgcv_record, "sdmTMB": sdmtmb_record}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tools", nargs="+", choices=RECORDS)
    tools = parser.parse_args().tools
    FOLDER.mkdir(exist_ok=True)
    write_tables()
    for tool in tools:
        (FOLDER / f"{tool}.json").write_text(json.dumps(RECORDS[tool](), indent=1) + "\n")

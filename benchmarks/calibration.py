"""Simulation-based calibration of each model's posterior, on small simulated designs."""

import argparse
import sys

import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown

SLOPE, SD = "Normal(0, 0.3)", "HalfNormal(0.5)"
SHAPE = "LogNormal(0.7, 0.4)"
OPTIONS = {"nuts": {"chains": 2, "draws": 1000}, "ep": {"draws": 1000}}


def models():
    hauls = cpg.datasets.longline(hauls=80, vessels=8, years=3)
    formula = "catch_kg ~ C(year) + offset(log(hooks / 7000)) + (1|vessel)"
    shared = {"Intercept": "Normal(0.7, 0.4)", "C(year)": SLOPE, "1|vessel_sigma": SD}
    priors = {**shared, "phi": "LogNormal(0.3, 0.4)", "p": "Beta(6, 6)"}
    yield "Tweedie GLMM", cpg.glmm(formula, hauls, priors=priors)
    priors = {**shared, "summand_Intercept": "Normal(0, 0.5)", "summand_C(year)": SLOPE}
    priors |= {"Intercept": "Normal(0, 0.3)", "alpha": "LogNormal(0, 0.4)"}
    yield "PGM", cpg.pgm(formula, hauls, "~ C(year)", priors=priors)
    counts = hauls.assign(catch_kg=1 + hauls.index % 4)
    model = cpg.glmm(formula, counts, "truncated_negbinomial", priors={**shared, "alpha": SHAPE})
    yield "Truncated negative binomial", model
    priors = {"a": SHAPE, "b": SHAPE, "c": "LogNormal(1.4, 0.4)", "d": "LogNormal(1.8, 0.4)"}
    for factory, discrete in ((cpg.rlol, False), (cpg.rdlol, True)):
        tows = cpg.datasets.strata(discrete, strata=10, tows=6)
        yield (
            factory.__name__.upper(),
            factory(tows.columns[-1], tows, effort="effort", priors=priors),
        )


def terms():
    hauls = cpg.datasets.longline(hauls=100, vessels=8, years=8)
    priors = {"Intercept": "Normal(0.7, 0.4)", "phi": "LogNormal(0.3, 0.4)", "p": "Beta(6, 6)"}
    own = {"s(hooks)_linear": SLOPE, "s(hooks)_sigma": SD}
    yield "Smooth", cpg.glmm("catch_kg ~ s(hooks, k=6)", hauls, priors=priors | own)
    own = {"ar1(year)_sigma": SD, "ar1(year)_rho": "Beta(4, 2)"}
    yield "AR(1)", cpg.glmm("catch_kg ~ ar1(year)", hauls, priors=priors | own)
    tows = cpg.datasets.survey(tows=120, years=2)
    own = {"field_sigma": "HalfNormal(0.8)", "field_range": "LogNormal(4.4, 0.3)"}
    mesh = cpg.mesh(tows, vertices=40)
    yield "Field", cpg.glmm("catch_kg ~ field(X, Y)", tows, mesh=mesh, priors=priors | own)


def changing_fields():
    """One model for each way in which NUTS holds a field that changes over the years."""
    tows = cpg.datasets.survey(tows=120, years=3)
    mesh = cpg.mesh(tows, vertices=30)
    tweedie = {"Intercept": "Normal(0.7, 0.4)", "phi": "LogNormal(0.3, 0.4)", "p": "Beta(6, 6)"}
    yearly = {"field:year_sigma": "HalfNormal(0.8)", "field_range": "LogNormal(4.4, 0.3)"}

    formula = "catch_kg ~ field(X, Y) + field(X, Y, time=year)"
    priors = {**tweedie, **yearly, "field_sigma": "HalfNormal(0.8)"}
    yield "Lasting and yearly fields", cpg.glmm(formula, tows, mesh=mesh, priors=priors)

    formula = "catch_kg ~ field(X, Y, time=year, anisotropy=TRUE)"
    priors = {"Intercept": "Normal(0.3, 0.4)", **yearly}
    priors |= {f"field_anisotropy_{part}": "Normal(0, 0.4)" for part in ("xx", "xy")}
    priors |= {f"presence_{name}": prior for name, prior in priors.items()}
    priors["alpha"] = SHAPE
    model = cpg.delta(formula, tows, family="gamma", link="poisson", mesh=mesh, priors=priors)
    yield "Delta, anisotropic yearly fields", model

    formula = "catch_kg ~ field(X, Y, time=year, process='ar1')"
    priors = {**tweedie, **yearly, "field:year_rho": "Beta(4, 2)"}
    yield "AR(1) fields", cpg.glmm(formula, tows, mesh=mesh, priors=priors)


def fields_by_category():
    tows = cpg.datasets.survey(tows=80, years=2)
    mesh = cpg.mesh(tows, vertices=30)
    rows = tows.merge(pd.DataFrame({"age": [1, 2]}), how="cross")
    formula = "catch_kg ~ C(age) + field(X, Y, group=age, own_sigma=TRUE)"
    formula += " + field(X, Y, time=year, group=age)"
    priors = {"Intercept": "Normal(0.7, 0.4)", "phi": "LogNormal(0.3, 0.4)", "p": "Beta(6, 6)"}
    priors |= {"C(age)": SLOPE, "field_range": "LogNormal(4.4, 0.3)"}
    fields = ("field:age[1]", "field:age[2]", "field:year:age")
    priors |= {f"{name}_sigma": "HalfNormal(0.8)" for name in fields}
    yield "Fields by age", cpg.glmm(formula, rows, mesh=mesh, priors=priors)


def other_families():
    hauls = cpg.datasets.longline(hauls=120, vessels=8, years=3)
    formula = "catch_kg ~ C(year) + offset(log(hooks / 7000)) + (1|vessel)"
    shared = {"Intercept": "Normal(0.7, 0.4)", "C(year)": SLOPE, "1|vessel_sigma": SD}
    delta = {**shared, "presence_Intercept": "Normal(0.3, 0.4)", "presence_C(year)": SLOPE}
    counts = hauls.assign(catch_kg=hauls.index % 4)
    priors = {**delta, "sigma": "LogNormal(-0.3, 0.2)", "q": "Normal(0.4, 0.3)"}
    for link in ("logit", "poisson"):
        model = cpg.delta(formula, counts, "~ C(year)", "gengamma", link, priors=priors)
        yield f"Delta generalised gamma, {link} link", model
    for family, label, own in (
        ("poisson", "Poisson", {}),
        ("negbinomial", "negative binomial", {"alpha": SHAPE}),
    ):
        model = cpg.delta(formula, counts, "~ C(year)", f"truncated_{family}", priors=delta | own)
        yield f"Hurdle {label}", model
        priors = {**shared, **own, "zero_inflation": "Beta(3, 6)"}
        model = cpg.glmm(formula, counts, family, zero_inflation="~ 1", priors=priors)
        yield f"Zero-inflated {label}", model
    counted = counts.assign(fish=counts["catch_kg"].where(counts.index % 5 > 0))
    priors = {**shared, "summand_Intercept": "Normal(0, 0.5)", "alpha": SHAPE}
    yield "PGM with counts", cpg.pgm(formula, counted, count="fish", priors=priors)


def kinds_of_record():
    hauls = cpg.datasets.longline(hauls=120, vessels=8, years=3)
    formula = "catch_kg ~ C(year) + offset(log(hooks / 7000)) + (1|vessel)"
    shared = {"Intercept": "Normal(-0.3, 0.4)", "C(year)": SLOPE, "1|vessel_sigma": SD}
    shares = hauls.assign(catch_kg=hauls.index % 2, trials=1 + hauls.index % 5)
    for link in ("logit", "cloglog"):
        model = cpg.glmm(formula, shares, "binomial", link, trials="trials", priors=shared)
        yield f"Binomial, {link} link", model
    positive = hauls.assign(catch_kg=1 + hauls.index % 4)
    priors = {**shared, "sigma": "LogNormal(-0.3, 0.3)"}
    yield "Lognormal", cpg.glmm(formula, positive, "lognormal", priors=priors)
    family = {"weight": "tweedie", "count": "negbinomial", "encounter": "binomial"}
    records = shares.assign(kind=list(family) * (len(hauls) // len(family)))
    priors = {**shared, "kind": SLOPE, "count_alpha": SHAPE}
    priors |= {"weight_phi": "LogNormal(0.3, 0.4)", "weight_p": "Beta(6, 6)"}
    model = cpg.glmm(formula + " + kind", records, family, family_by="kind", priors=priors)
    yield "Three kinds of record", model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model")
    parser.add_argument("--method", choices=OPTIONS, default="nuts")
    parser.add_argument("--workers", type=int)
    options, lines = parser.parse_args(), []
    groups = (models, terms, changing_fields, fields_by_category, other_families, kinds_of_record)
    for name, model in (each for group in groups for each in group()):
        if options.model not in (None, name):
            continue
        if options.method == "ep" and name in ("RLOL", "RDLOL"):
            continue
        result = cpg.calibrate(
            model,
            options.replicates,
            options.seed,
            method=options.method,
            workers=options.workers,
            **OPTIONS[options.method],
        )
        print(name, result, sep="\n", file=sys.stderr)
        line = {
            "Model": name,
            "Parameters": len(result.summary),
            "Smallest p-value": f"{result.summary['p_value'].min():.2g}",
            "Uniform": "yes" if result.summary["uniform"].all() else "NO",
            "No rank": len(result.failures),
            "Failed a diagnostic": result.unconverged,
        }
        lines.append(line)
    markdown(pd.DataFrame(lines))

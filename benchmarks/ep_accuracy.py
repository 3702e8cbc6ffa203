"""Expectation propagation against long runs of NUTS, where it works and where it fails.

With CPGBAYES_PEERS set to a folder, each run of NUTS is kept there.
"""

import argparse
import json
import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import data_file, markdown, read, reference
from benchmarks.fields import surveys
from cpgbayes.analysis.fitted import as_fitted

NUTS = {"draws": 2000, "chains": 4, "progressbar": False}


def real_models():
    """Yield a name, a model and its index's column."""
    fits = {name: (entry, table) for name, entry, table in reference("fits.json")}
    fits |= {name: (entry, table) for name, entry, table in reference("smooths.json")}
    for label, name in (
        ("Halibut", "halibut"),
        ("Lingcod", "lingcod"),
        ("Longline (simulated)", "longline"),
        ("A smooth, Pacific cod", "thin_plate"),
        ("Truncated negative binomial, dogfish", "dogfish"),
        ("Truncated negative binomial, blue shark", "shark_negbinomial"),
    ):
        entry, table = fits[name]
        yield label, cpg.glmm(entry["formula"], table, entry["family"]), "year"
    formula = "catch_kg ~ stratum + ar1(year) + (1|stratum:year) + offset(log(area_swept_ha))"
    yield "`ar1`, lingcod", cpg.glmm(formula, read("lingcod_trawl.csv")), "year"
    sets = read("halibut_longline.csv").dropna().query("year >= 2010 and hooks_observed > 0")
    formula = "spiny_dogfish ~ C(year) + offset(log(hooks_observed)) + (1|region) + (1|vessel)"
    model = cpg.glmm(formula, sets, "negbinomial", zero_inflation="~ scale(depth_fm)")
    yield "Zero-inflated negative binomial, dogfish", model, "year"
    formula = "weight_kg ~ poly(bathymetry, 2) + poly(coast, 3) + offset(log(area_ha))"
    model = cpg.pgm(formula, read("tiger_flathead.csv"), "~ poly(bathymetry, 2)")
    yield "PGM, tiger flathead", model, None


def hard_models():
    """Simulated cases that are chosen to be hard."""
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(500), 2)
    counts = rng.poisson(np.exp(1.5 * rng.standard_normal(500)[group] - 1))
    pairs = pd.DataFrame({"group": group, "count": counts})
    yield "500 Poisson groups of two", cpg.glmm("count ~ (1|group)", pairs, "poisson"), None

    hauls = cpg.datasets.longline(hauls=800, vessels=8, years=8)
    empty = hauls.assign(catch_kg=hauls["catch_kg"] * (hauls["year"] != hauls["year"].max()))
    for label, term in (("a factor", "C(year)"), ("`ar1`", "ar1(year)")):
        formula = f"catch_kg ~ {term} + offset(log(hooks)) + (1|vessel)"
        yield f"A year with no catch, as {label}", cpg.glmm(formula, empty), "year"
    noise = hauls.assign(day=rng.integers(12, size=len(hauls)))
    formula = "catch_kg ~ C(year) + offset(log(hooks)) + (1|vessel) + (1|day)"
    yield "A variance that is truly zero", cpg.glmm(formula, noise), "year"


def describe(fit, by, **options):
    """Return the parameters' means and errors, and the index's log medians and log errors."""
    index = pd.DataFrame(columns=["median", "log_sd"], dtype=float)
    if by is not None:
        draws = as_fitted(fit).computed_index(by, **options).draws
        index = pd.DataFrame({"median": np.median(draws, 0), "log_sd": np.log(draws).std(0)})
    return fit.summary()[["estimate", "se"]], index


def sampled(label, model, by):
    folder = os.environ.get("CPGBAYES_PEERS")
    kept = Path(folder or ".", f"nuts-{''.join(filter(str.isalnum, label))}.pickle")
    if folder and kept.exists():
        return pickle.loads(kept.read_bytes())
    found = describe(model.fit("nuts", 1, **NUTS), by)
    if folder:
        kept.write_bytes(pickle.dumps(found))
    return found


def line(label, fit, ours, theirs):
    (parameters, index), (exact_parameters, exact_index) = ours, theirs
    shift = (parameters["estimate"] - exact_parameters["estimate"]).abs() / exact_parameters["se"]
    ratio = parameters["se"] / exact_parameters["se"]
    index_shift = np.log(index["median"] / exact_index["median"]).abs() / exact_index["log_sd"]
    index_ratio = index["log_sd"] / exact_index["log_sd"]
    is_close = (
        (shift < 0.35).all()
        and ratio.between(0.8, 1.25).all()
        and (index_shift < 0.2).all()
        and index_ratio.between(0.9, 1.1).all()
    )
    has_warned = any(finding.severity == "warning" for finding in fit.result.findings)
    return {
        "Model": label,
        "Index: shift": f"{index_shift.max():.2f}" if len(index) else "",
        "Its error": f"{index_ratio.min():.2f} to {index_ratio.max():.2f}" if len(index) else "",
        "Parameters: shift": f"{shift.max():.2f}",
        "Their errors": f"{ratio.min():.2f} to {ratio.max():.2f}",
        "Close": "yes" if is_close else "no",
        "Warned": "yes" if has_warned else "no",
    }


def against_references(seed):
    for name, entry in json.loads(data_file("../reference/posteriors.json").read_text()).items():
        survey = surveys()[name]
        fit = survey.model().fit("ep", seed)
        exact = pd.DataFrame(entry["parameters"]).set_index("parameter")
        ours = describe(fit, "year", grid=survey.grid, weights="km2")
        yield line(f"`{name}`", fit, ours, (exact, pd.DataFrame(entry["index"])))


def against_nuts(models, seed):
    for label, model, by in models:
        fit = model.fit("ep", seed)
        yield line(label, fit, describe(fit, by), sampled(label, model, by))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore", cpg.FitWarning)
    models = [*real_models(), *hard_models()]
    markdown(pd.DataFrame([*against_references(seed), *against_nuts(models, seed)]))

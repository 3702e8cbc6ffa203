"""Fields by age and their composition, on Bering Sea pollock, for the table of `speed`.

tinyVAST's time is the one that the reference file records. The whole series needs the file
pollock_ages_all.csv, with the columns of pollock_ages.csv, beside the other data or at the path in
CPGBAYES_ALL_AGES. It is ``bering_sea_pollock_ages`` of the R package tinyVAST, with its positions
put in EPSG:32602 by `cpgbayes.add_xy`. Without it, that line is left out.
"""

import functools
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import DATA, data_file, duration, read, reference, timed
from benchmarks.rows import converged_sample, in_new_process, limit_row, memory_row, once, row

ALL_AGES = Path(os.environ.get("CPGBAYES_ALL_AGES", DATA / "pollock_ages_all.csv"))


@functools.cache
def three_ages():
    """Return the entry of production.json, and its rows."""
    return next(found[1:] for found in reference("production.json") if found[0] == "ages")


def model_of(table, linked_years=False):
    entry, _ = three_ages()
    formula = entry["model"]["formula"]
    if linked_years:
        formula = formula.replace("time=year", "time=year, process='ar1'")
    return cpg.glmm(formula, table, mesh=cpg.read_mesh(data_file(f"../reference/{entry['mesh']}")))


def composition_of(fit, **options):
    entry, _ = three_ages()
    return fit.composition("year", "age", grid=read(entry["grid"]), weights="km2", **options)


def fit_and_composition(table, linked_years=False, **options):
    fit = model_of(table, linked_years).fit("mle")
    composition = composition_of(fit, **options)
    if not (fit.converged and np.isfinite(composition["se"]).all()):
        raise SystemExit("The fit by age did not converge, so its time means nothing.")
    return fit, composition


def ages():
    entry, table = three_ages()
    seconds, (fit, composition) = timed(lambda: fit_and_composition(table, bias_correct="epsilon"))
    theirs = pd.DataFrame(entry["totals"]).set_index(["year", "age"])["total"]
    gap = (composition["total"] / theirs - 1).abs().max(skipna=False)
    if not (abs(fit.loglik - entry["loglik"]) < 1e-3 and gap < 1e-3):
        raise SystemExit("tinyVAST disagrees with us, so its time means nothing.")
    recorded = entry["fit_seconds"] + entry["index_seconds"]
    yield row("MLE and composition, ages", seconds, "tinyVAST, as recorded", recorded, 20)

    every_age = read(entry["data"])
    longer, _ = timed(lambda: fit_and_composition(every_age, bias_correct="epsilon"))
    yield limit_row(f"The same, 15 ages ({duration(longer)}) over 3", longer / seconds, 7)


def ages_posterior():
    model = model_of(three_ages()[1])
    sampling, sampled = once(lambda: converged_sample(model))
    seconds, propagated = timed(lambda: model.fit("ep", 1, progressbar=False), 1)
    exact = composition_of(sampled)
    gap = ((composition_of(propagated)["estimate"] - exact["estimate"]) / exact["se"]).abs().max()
    print(f"EP's shares are within {gap:.2f} errors of those of NUTS", file=sys.stderr)
    if not (propagated.converged and gap < 0.25):
        raise SystemExit("EP disagrees with NUTS on the ages, so its time means nothing.")
    yield row("EP, ages", seconds, "our NUTS", sampling, 1)


def all_ages():
    if not ALL_AGES.exists():
        print(f"There is no {ALL_AGES}, so the whole series is left out.", file=sys.stderr)
        return
    # A short fit first compiles or loads the kernels.
    setup = f"""
from benchmarks.categories import fit_and_composition, three_ages
fit_and_composition(three_ages()[1], linked_years=True)
rows = pd.read_csv({str(ALL_AGES.resolve())!r})
"""
    seconds, _, peak = in_new_process(setup, "fit_and_composition(rows, linked_years=True)[0]")
    yield memory_row("MLE and composition, 15 ages in 41 linked years", seconds, peak, 8)


GROUPS = (ages, ages_posterior, all_ages)

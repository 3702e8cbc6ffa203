"""How fields by age and their composition scale, on Bering Sea pollock, for the table of `speed`.

The whole series needs the file pollock_ages_all.csv, with the columns of pollock_ages.csv, beside
the other data or at the path in CPGBAYES_ALL_AGES. It is ``bering_sea_pollock_ages`` of the R
package tinyVAST, with its positions put in EPSG:32602 by `cpgbayes.add_xy`. Without it, that line
is left out.
"""

import os
import sys
from pathlib import Path

import numpy as np

import cpgbayes as cpg
from benchmarks.agencies import surveys
from benchmarks.common import DATA, duration, read, timed
from benchmarks.rows import in_new_process, limit_row, memory_row

ALL_AGES = Path(os.environ.get("CPGBAYES_ALL_AGES", DATA / "pollock_ages_all.csv"))


def fit_and_composition(table, linked_years=False, **options):
    survey = surveys()["ages"]
    formula = survey.entry["model"]["formula"]
    if linked_years:
        formula = formula.replace("time=year", "time=year, process='ar1'")
    fit = cpg.glmm(formula, table, mesh=survey.mesh).fit("mle")
    _, composition = survey.indexed(fit, **options)
    if not (fit.converged and np.isfinite(composition["se"]).all()):
        raise SystemExit("The fit by age did not converge, so its time means nothing.")
    return fit


def more_ages():
    def seconds(table):
        return timed(lambda: fit_and_composition(table, bias_correct="epsilon"))[0]

    three = seconds(surveys()["ages"].table)
    fifteen = seconds(read("pollock_ages.csv"))
    work = f"MLE and composition, 15 ages ({duration(fifteen)}) over 3"
    yield limit_row(work, fifteen / three, 7)


def all_ages():
    if not ALL_AGES.exists():
        print(f"There is no {ALL_AGES}, so the whole series is left out.", file=sys.stderr)
        return
    # A short fit first compiles or loads the kernels.
    setup = f"""
from benchmarks.categories import fit_and_composition, surveys
fit_and_composition(surveys()["ages"].table, linked_years=True)
rows = pd.read_csv({str(ALL_AGES.resolve())!r})
"""
    seconds, _, peak = in_new_process(setup, "fit_and_composition(rows, linked_years=True)")
    yield memory_row("MLE and composition, 15 ages in 41 linked years", seconds, peak, 8)


GROUPS = (more_ages, all_ages)

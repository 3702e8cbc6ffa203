"""Quick fits and EP at production size, for the table of `speed`.

Bering Sea pollock is held against this project's commit 6d75080, which is taken from git and run
beside us. With CPGBAYES_PEERS set to a folder, its result is kept there, as the peers' are.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cpgbayes as cpg
from benchmarks.common import DATA, ROOT, data_file, duration, timed
from benchmarks.fields import SURVEY, field_row, mesh_of
from benchmarks.rows import in_new_process, limit_row, memory_row, row

EARLIER = "6d75080"
# It uses only what both commits have. A short fit first compiles or loads the kernels.
POLLOCK = """
import json, sys, time, warnings
from pathlib import Path
import pandas as pd, cpgbayes as cpg
warnings.simplefilter("ignore")
data, method = Path(sys.argv[1]), sys.argv[2]
entry = json.loads((data / "../reference/production.json").read_text())["pollock_ar1"]
hauls, grid = pd.read_csv(data / entry["data"]), pd.read_csv(data / entry["grid"])
mesh = cpg.read_mesh(data / "../reference" / entry["mesh"])
arguments = {name: value for name, value in entry["model"].items() if name != "factory"}
options = {"bias_correct": "epsilon"} if method == "mle" else {}

def run(hauls, **changes):
    cells = grid.merge(hauls[["year", "env"]].drop_duplicates(), how="cross")
    started = time.perf_counter()
    fit = cpg.delta(data=hauls, mesh=mesh, **{**arguments, **changes}).fit(method, 1)
    fitting = time.perf_counter() - started
    index = fit.index("year", grid=cells, weights="km2", **options)
    return fit, index, fitting, time.perf_counter() - started

yearly = "cpue ~ 0 + C(year) + field(X, Y, time=year, process='ar1')"
run(hauls[hauls["year"] >= 2021], formula=yearly)
fit, index, fitting, seconds = run(hauls)
print(json.dumps({
    "fitting": fitting,
    "seconds": seconds,
    "peak": int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6,
    "converged": bool(fit.converged),
    "loglik": fit.result.loglik,
    "summary": fit.summary()[["estimate", "se"]].to_dict("list"),
    "index": index[["estimate", "se"]].to_dict("list"),
}))
"""


def pollock_by(package, method):
    """Fit in a new process, which imports cpgbayes from the folder `package`."""
    data_file("pollock.csv")
    command = [sys.executable, "-c", POLLOCK, str(DATA.resolve()), method]
    environment = {**os.environ, "PYTHONPATH": str(package)}
    return json.loads(subprocess.check_output(command, cwd=package, env=environment))


@functools.cache
def earlier_pollock():
    with tempfile.TemporaryDirectory() as folder:
        kept = Path(os.environ.get("CPGBAYES_PEERS", folder), f"cpgbayes-{EARLIER}-pollock.json")
        if not kept.exists():
            archive = subprocess.check_output(["git", "archive", EARLIER, "cpgbayes"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            kept.write_text(json.dumps(pollock_by(folder, "mle")))
        return json.loads(kept.read_text())


def largest_ratio_gap(ours, theirs, table, column):
    return np.abs(np.divide(ours[table][column], theirs[table][column]) - 1).max()


def pollock():
    ours, theirs = pollock_by(ROOT, "mle"), earlier_pollock()
    moves = np.subtract(ours["summary"]["estimate"], theirs["summary"]["estimate"])
    # Each gap, with the most that is allowed.
    gaps = {
        "log-likelihood": (abs(ours["loglik"] - theirs["loglik"]), 1e-5),
        "estimates, in errors": (np.abs(moves / theirs["summary"]["se"]).max(), 1e-3),
        "their errors": (largest_ratio_gap(ours, theirs, "summary", "se"), 1e-2),
        "index": (largest_ratio_gap(ours, theirs, "index", "estimate"), 1e-5),
        "its errors": (largest_ratio_gap(ours, theirs, "index", "se"), 2e-3),
    }
    print(*(f"{name}: {gap:.1e}" for name, (gap, _) in gaps.items()), sep="; ", file=sys.stderr)
    if not (ours["converged"] and all(gap < most for gap, most in gaps.values())):
        raise SystemExit(f"Commit {EARLIER} disagrees with us, so its time means nothing.")
    yield row("MLE and index, pollock_ar1", ours["seconds"], EARLIER, theirs["seconds"], 5)
    yield memory_row("The same, memory", ours["seconds"], ours["peak"], round(theirs["peak"], 2))


def pollock_by_ep():
    ours, theirs = pollock_by(ROOT, "ep"), earlier_pollock()
    gap = largest_ratio_gap(ours, theirs, "index", "estimate")
    print(f"EP's index is within {gap:.1%} of the MLE's", file=sys.stderr)
    if not (ours["converged"] and gap < 0.1):
        raise SystemExit("EP did not converge on pollock, so its time means nothing.")
    work = f"EP and index, pollock_ar1 (the fit {duration(ours['fitting'])}; {ours['peak']:.1f} GB)"
    yield row(work, ours["seconds"], f"{EARLIER}'s MLE and index", theirs["seconds"], 1)


def yellowtail():
    yield field_row("yellowtail", 80)


def linked_years():
    formula = SURVEY.replace("time=year", "time=year, process='ar1'")

    def seconds(years):
        tows = cpg.datasets.survey(tows=400 * years, years=years)
        mesh = mesh_of(tows, 250)
        return timed(lambda: cpg.glmm(formula, tows, mesh=mesh).fit("mle"), 1)[0]

    before = seconds(8)
    for years in (16, 32):
        after = seconds(years)
        work = f"AR(1) fields, {years} years ({duration(after)}) over {years // 2}"
        yield limit_row(work, after / before, 2.5)
        before = after


def million_hauls():
    formula = "catch_kg ~ C(year) + depth_class + stratum + offset(log(hooks))"
    formula += " + (1|vessel) + (1|stratum:year)"
    setup = "rows = cpg.datasets.longline(hauls=1_000_000, vessels=500, years=40, strata=135)"
    fit = f"len((fit := cpg.glmm({formula!r}, rows).fit('mle')).random_effects()) >= 5000 and fit"
    seconds, _, peak = in_new_process(setup, fit)
    met = "yes" if seconds <= 15 else "NO"
    yield "1,000,000 hauls, over 5,000 effects", duration(seconds), "", "", "15 s", met
    yield memory_row("The same, memory", seconds, peak, 4)


GROUPS = (yellowtail, linked_years, million_hauls, pollock, pollock_by_ep)

"""Default NUTS and its index on the surveys with fields, for the table of `speed`.

Each fit runs in a new process, so that its memory can be measured. A short fit first loads the
kernels. Its answer is held against a long reference run before its time is believed.
"""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import ROOT, data_file
from benchmarks.fields import SURVEY, surveys
from benchmarks.rows import converged_sample, memory_row, once, row

# In Monte Carlo errors of the two runs together, for the worst of some fifty numbers.
LARGEST_GAP = 4.0


def check_against_reference(name, fit, index):
    entry = json.loads(data_file("../reference/posteriors.json").read_text())[name]
    exact = pd.DataFrame(entry["parameters"]).set_index("parameter")
    ours = fit.summary()
    errors = exact["se"] * np.sqrt(1 / ours["ess_bulk"] + 1 / exact["ess_bulk"])
    worst = ((ours["estimate"] - exact["estimate"]) / errors).abs().max()
    ratios = index["estimate"].to_numpy() / pd.DataFrame(entry["index"])["estimate"]
    found = f"means within {worst:.1f} errors, index {ratios.min():.3f} to {ratios.max():.3f}"
    print(f"{name}: {found} of the reference", file=sys.stderr)
    if worst > LARGEST_GAP or (ratios - 1).abs().max() > 0.1:
        raise SystemExit("NUTS disagrees with the reference, so its time means nothing.")


def measure(name, cores):
    """Return the seconds of the fit and of its index, the least ESS, and the peak in GB."""
    survey = surveys()[name]
    tows = cpg.datasets.survey(tows=300, years=3)
    small = cpg.glmm(SURVEY, tows, mesh=cpg.mesh(tows, vertices=40))
    small.fit("nuts", 1, draws=10, tune=10, chains=1, progressbar=False)
    fitting, fit = once(lambda: converged_sample(survey.model(), cores=cores))
    indexing, (_, index) = once(lambda: survey.indexed(fit))
    check_against_reference(name, fit, index)
    with open("/proc/self/status") as status:
        peak = int(status.read().split("VmHWM:")[1].split()[0]) / 1e6
    return fitting, indexing, fit.summary()["ess_bulk"].min(), peak


def in_its_own_process(name, cores=2):
    command = [sys.executable, "-m", "benchmarks.nuts", name, str(cores)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def against_sdmtmb(name, target):
    fitting, indexing, ess, peak = in_its_own_process(name)
    work = f"Default NUTS and index, {name} (least ESS {ess:,.0f}; index {indexing:.1f} s)"
    yield row(work, fitting + indexing, *surveys()[name].peer[:2], target)
    yield memory_row("The same, memory", fitting + indexing, peak, 3)


def nuts_pcod_iid():
    yield from against_sdmtmb("pcod_iid", 3)


def nuts_pcod_delta():
    yield from against_sdmtmb("pcod_delta", 3)


def nuts_yellowtail():
    yield from against_sdmtmb("yellowtail", 2)


def nuts_cores():
    one, two = (in_its_own_process("pcod_delta", cores) for cores in (1, 2))
    if one[2] != two[2]:
        raise SystemExit("The draws depend on the number of cores.")
    yield row("Default NUTS on two cores, pcod_delta", two[0], "one core", one[0], 1.7)


GROUPS = (nuts_pcod_iid, nuts_pcod_delta, nuts_yellowtail, nuts_cores)

if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))

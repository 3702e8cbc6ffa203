"""The lines of the speed table, and the checks that come before any time is believed."""

import json
import subprocess
import sys
import time
from importlib import metadata

import numpy as np

from benchmarks.common import ROOT, duration

VERSIONS = {name: metadata.version(name) for name in ("cpgbayes", "numba", "nutpie", "pymc")}


def row(work, ours, peer, theirs, target):
    """A line of the table; `target` is how many times faster than the peer we should be."""
    met = "yes" if theirs / ours >= target else "NO"
    return (
        work,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        f"{theirs / ours:.3g}",
        f"{target:.3g}",
        met,
    )


def limit_row(work, ratio, limit):
    """A line for how a time or a size grows."""
    return work, f"{ratio:.1f} times", "", "", f"{limit} times", "yes" if ratio <= limit else "NO"


def converged_sample(model, ess=400, **options):
    """Return a posterior, having stopped unless it passes every diagnostic."""
    fit = model.fit("nuts", 1, progressbar=False, **options)
    summary, info = fit.summary(), fit.result.info
    least, worst = summary["ess_bulk"].min(), summary["r_hat"].max()
    steps = fit.result.sample_stats["n_steps"].mean()
    run = f"{info['draws']} draws at {info['target_accept']}, {steps:.0f} steps each"
    print(f"ESS {least:.0f}, R-hat {worst:.4f}, {run}", file=sys.stderr)
    if least < ess or worst > 1.01 or info["divergences"]:
        raise SystemExit("The chains did not converge, so their time means nothing.")
    return fit


def once(function):
    """Return the seconds of one call, for work too long to repeat, and its result."""
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def check_agreement(fit, peer, name, loglik=0.005, errors=0.02):
    """Stop unless the peer found our maximum; `loglik` is how far below it the peer may stop."""
    VERSIONS[name] = peer["version"]
    summary = fit.summary().iloc[: len(fit.structure.with_role("coefficient"))]
    gaps = np.abs(summary["estimate"] - peer["coefficients"][: len(summary)]) / summary["se"]
    below = 0 if loglik is None else fit.loglik - peer["loglik"]
    print(
        f"{name}: {below:.4f} below our maximum, estimates within {gaps.max():.3f} se",
        file=sys.stderr,
    )
    if not (fit.converged and gaps.max() < errors and -0.005 < below <= (loglik or 0)):
        raise SystemExit(f"{name} disagrees with us, so its time means nothing.")


def in_new_process(setup, fit, repeated=False):
    """Return a fit's seconds, the memory that it adds (if `repeated`) and the peak, in GB."""
    script = f"""
import json, time, tracemalloc, warnings
import pandas as pd, cpgbayes as cpg
warnings.simplefilter("ignore")
{setup}
def run():
    assert ({fit}).converged
    return time.perf_counter()
ends = [time.perf_counter(), *(run() for _ in range({1 + 5 * repeated}))]
seconds = min(end - start for start, end in zip(ends, ends[1:]))
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6
tracemalloc.start()
if {repeated}:
    run()
print(json.dumps([seconds, tracemalloc.get_traced_memory()[1] / 1e9, peak]))
"""
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT))


def memory_row(work, seconds, peak, limit):
    return (
        work,
        f"{duration(seconds)}, {peak:.2f} GB",
        "",
        "",
        f"{limit} GB",
        "yes" if peak < limit else "NO",
    )

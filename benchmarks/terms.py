"""Smooths against mgcv and time series against glmmTMB, for the table of `speed`."""

import re
import sys

import numpy as np

import cpgbayes as cpg
from benchmarks import peers
from benchmarks.common import duration, reference, timed
from benchmarks.rows import (
    VERSIONS,
    check_agreement,
    converged_sample,
    in_new_process,
    memory_row,
    once,
    row,
)

CROSSED = """
import numpy as np
rng, levels = np.random.default_rng(1), 10_000
vessel = np.repeat(np.arange(levels), 20)
skipper = (vessel + rng.integers(-30, 31, len(vessel))).clip(0, levels - 1)
mean = np.exp(rng.normal(0, 0.5, levels)[vessel] + rng.normal(0, 0.3, levels)[skipper])
catch = rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)
names = rng.permutation(levels)
rows = pd.DataFrame({"catch": catch, "vessel": names[vessel], "skipper": names[::-1][skipper]})
"""


def in_mgcv(tool, entry, table):
    formula, settings = entry["formula"].replace("(1|vessel)", "s(vessel, bs='re')"), {}
    if knots := re.search(r"s\((\w+),.*(, knots=c\((.*?), (.*?)\))", formula):
        formula = formula.replace(knots[2], "")
        settings["knots"] = {knots[1]: [float(knots[3]), float(knots[4])]}
    if "vessel" in formula:
        settings["prepare"] = "vessel <- factor(vessel)"
    peer = peers.in_r(tool, "tweedie", table, formula, **settings)
    VERSIONS["mgcv"] = peer["version"]
    return peer


def smooths():
    for name, entry, table in reference("smooths.json"):
        formula = entry["formula"]
        ours, fit = timed(lambda: cpg.glmm(formula, table).fit("mle", reml=entry["reml"]))  # noqa: B023
        if entry["peer"] == "glmmTMB":
            # glmmTMB's ar1 would close the gaps; its ou is the same process across them.
            kind = "ou" if np.diff(np.unique(table["year"])).max() > 1 else "ar1"
            formula = re.sub(r"ar1\(year, group=(\w+)\)", kind + r"(0 + time | \1)", formula)
            years = "time <- numFactor(year)"
            peer = peers.in_r("glmmTMB", "tweedie", table, formula, prepare=years)
            check_agreement(fit, peer, "glmmTMB")
            yield row(f"Time series, {name}", ours, "glmmTMB", peer["seconds"], 10)
            continue
        gam, bam = (in_mgcv(tool, entry, table) for tool in ("gam", "bam"))
        at = entry["at"]
        gaps = np.log(fit.predict()["estimate"].to_numpy()[at]) - np.array(gam["log_mean"])[at]
        print(f"{name}: within {np.abs(gaps / entry['se']).max():.3f} se of gam", file=sys.stderr)
        if not (np.abs(gaps) < 0.1 * np.array(entry["se"])).all():
            raise SystemExit("mgcv disagrees with us, so its time means nothing.")
        yield row(f"Smooth, {name}", ours, "mgcv::gam", gam["seconds"], 3)
        yield row(f"Smooth, {name}", ours, "mgcv::bam", bam["seconds"], 1)


def smooth_posteriors():
    for name, entry, table in reference("smooths.json"):
        seconds, fit = once(lambda: converged_sample(cpg.glmm(entry["formula"], table)))  # noqa: B023
        least = fit.summary()["ess_bulk"].min()
        yield f"Default NUTS, {name} (least ESS {least:,.0f})", duration(seconds), "", "", "", "yes"


def crossed():
    fit = "cpg.glmm('catch ~ (1|vessel) + (1|skipper)', rows).fit('mle')"
    seconds, _, peak = in_new_process(CROSSED, fit)
    yield memory_row("Two crossed factors of 10,000 levels, 200,000 rows", seconds, peak, 4)


GROUPS = (smooths, smooth_posteriors, crossed)

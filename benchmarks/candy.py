"""Coverage of the relative index in simulated fisheries where better vessels replace worse ones."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown
from cpgbayes.parallel import Failure, run_tasks

GLM = "catch_kg ~ C(year) + stratum + depth_class + offset(log(hooks))"
GLMM = GLM + " + (1|vessel) + (1|stratum:year)"
FITS = {
    "GLMM, NUTS": (GLMM, "nuts", {"chains": 2, "cores": 1, "progressbar": False}),
    "GLMM, REML": (GLMM, "mle", {"reml": True}),
    "GLMM, MLE": (GLMM, "mle", {}),
    "GLMM without vessels, REML": (GLM + " + (1|stratum:year)", "mle", {"reml": True}),
    "GLM, MLE": (GLM, "mle", {}),
}


def one_fishery(seed):
    hauls = cpg.datasets.longline(seed=seed, years=15, strata=15, vessels=54, turnover=0.7)
    truth, scores = np.array(hauls.attrs["truth"]["index"]), {}
    for name, (formula, method, options) in FITS.items():
        fit = cpg.glmm(formula, hauls).fit(method, seed, **options)
        index = fit.index("year", relative="geometric")
        errors = np.log(index["estimate"] / truth).to_numpy()
        covered = ((index["lower"] <= truth) & (truth <= index["upper"])).mean()
        scores[name] = covered, errors[-1] - errors[0], not fit.converged
    return pd.DataFrame(scores, ["covered", "drift", "doubtful"], dtype=float).T


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    tasks = {seed: partial(one_fishery, seed) for seed in range(count)}
    outcomes = dict(run_tasks(tasks, "Fisheries", None, None, True))
    if failures := [str(x) for x in outcomes.values() if isinstance(x, Failure)]:
        raise SystemExit(f"{len(failures)} fisheries failed: {failures[0]}")
    scores = pd.concat(outcomes.values()).groupby(level=0, sort=False)
    table = {
        "Coverage": scores["covered"].mean().map("{:.1%}".format),
        "Its Monte Carlo error": scores["covered"].sem().map("{:.1%}".format),
        "Bias of last year over first": np.expm1(scores["drift"].mean()).map("{:+.1%}".format),
        "Failed a diagnostic": scores["doubtful"].sum().astype(int),
    }
    markdown(pd.DataFrame(table).rename_axis("Fit").reset_index())

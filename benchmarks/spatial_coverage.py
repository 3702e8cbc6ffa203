"""How often the index's 95% intervals cover the true biomass of simulated surveys."""

import argparse
import warnings

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown
from benchmarks.fields import SURVEY

LARGE = {"tows": 1200, "years": 6}
DESIGNS = {"mle": LARGE, "reml": LARGE, "nuts": {"tows": 300, "years": 3}}
SAMPLING = {"chains": 2, "draws": 250, "cores": 1, "target_accept": 0.8, "progressbar": False}


def one_survey(method, seed):
    tows, grid = cpg.datasets.survey(seed=seed, **DESIGNS[method]), cpg.datasets.survey_grid()
    if method == "nuts":
        model = cpg.glmm(SURVEY, tows, mesh=cpg.mesh(tows, cutoff=20))
        fit = model.fit("nuts", seed, **SAMPLING)
    else:
        fit = cpg.glmm(SURVEY, tows).fit("mle", reml=method == "reml")
    index, truth = fit.index("year", grid=grid, weights="km2"), tows.attrs["truth"]["total"]
    return index.assign(truth=truth, seed=seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--method", choices=DESIGNS)
    options, lines = parser.parse_args(), []
    warnings.simplefilter("ignore", cpg.FitWarning)
    for method in [options.method] if options.method else DESIGNS:
        years = pd.concat([one_survey(method, seed) for seed in range(1, options.surveys + 1)])
        covered = years["truth"].between(years["lower"], years["upper"])
        by_survey = covered.groupby(years["seed"].to_numpy()).mean()
        line = {
            "Method": method,
            "Intervals": len(years),
            "Coverage": covered.mean(),
            "Its error": by_survey.sem(),
            "Truth above": (years["truth"] > years["upper"]).mean(),
            "Mean estimate over truth": np.mean(years["estimate"] / years["truth"]),
        }
        lines.append(line)
    markdown(pd.DataFrame(lines))

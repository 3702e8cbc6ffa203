"""How often the 95% intervals of a composition cover the true shares of simulated surveys.

The truth is each survey's own: the number of fish at each age over the grid, with the fields as
they fell. The fields are drawn without a mesh, so the mesh's error is part of what is tested.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown

FORMULA = (
    "count ~ 0 + C(year):C(age) + offset(log(swept_km2))"
    " + field(X, Y, group=age) + field(X, Y, time=year, group=age)"
)
SURVEY = {"tows": 300, "years": 3, "ages": 4}
OPTIONS = {
    "mle": {},
    "reml": {"reml": True},
    "ep": {"draws": 2000, "cores": 1, "progressbar": False},
}


def one_survey(method, seed, vertices):
    """Return a survey's composition beside the truth. A fit that fails misses every share."""
    aged = cpg.datasets.aged_survey(seed=seed, **SURVEY)
    model = cpg.glmm(FORMULA, aged, "negbinomial", mesh=cpg.mesh(aged, vertices=vertices))
    truth = aged.attrs["truth"]
    try:
        fit = model.fit("mle" if method == "reml" else method, seed, **OPTIONS[method])
        table = fit.composition("year", "age", grid=cpg.datasets.survey_grid(), weights="km2")
    except cpg.InputError as error:
        print(f"Survey {seed}: {error}", file=sys.stderr)
        table = pd.DataFrame(np.nan, range(np.size(truth["share"])), ["estimate"])
    columns = {"share": np.ravel(truth["share"]), "true_total": np.ravel(truth["total"])}
    return pd.DataFrame(table).reset_index(drop=True).assign(seed=seed, **columns)


def coverage(method, surveys, vertices):
    """Return a line of the table. Surveys are independent, and the shares within one are not."""
    rows = pd.concat([one_survey(method, seed, vertices) for seed in range(1, surveys + 1)])
    covered = rows["share"].between(rows["lower"], rows["upper"])
    # A multinomial sample of the size that is given would have this variance.
    variance = rows["share"] * (1 - rows["share"]) / rows["sample_size"]
    return {
        "Method": method,
        "Surveys": surveys,
        "Intervals": len(rows),
        "Coverage": covered.mean(),
        "Its error": covered.groupby(rows["seed"].to_numpy()).mean().sem(),
        "Truth above": (rows["share"] > rows["upper"]).mean(),
        "Mean total over truth": np.mean(rows["total"] / rows["true_total"]),
        "Squared error over multinomial": np.mean(
            (rows["estimate"] - rows["share"]) ** 2 / variance
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=120)
    parser.add_argument("--method", choices=OPTIONS)
    parser.add_argument("--vertices", type=int, help="by default, those of the default mesh")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpg.FitWarning)
    methods = OPTIONS if options.method is None else [options.method]
    markdown(
        pd.DataFrame([coverage(method, options.surveys, options.vertices) for method in methods])
    )

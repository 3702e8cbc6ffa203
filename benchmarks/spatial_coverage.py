"""How often the index's 95% intervals cover the true biomass of simulated surveys."""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import cpgbayes as cpg
from benchmarks.common import markdown
from benchmarks.fields import SURVEY
from cpgbayes.datasets import _matern

LARGE = {"tows": 1200, "years": 6}
SMALL = {"tows": 300, "years": 3}
OPTIONS = {
    "mle": {},
    "reml": {"reml": True},
    "ep": {"draws": 2000, "cores": 1, "progressbar": False},
    "nuts": {"chains": 2, "draws": 250, "cores": 1, "target_accept": 0.8, "progressbar": False},
}
METHODS = {"tweedie": ("mle", "reml", "ep", "nuts"), "sparse": ("mle", "ep")}


def tweedie_survey(method, seed):
    """Return the model and the true biomass. NUTS gets smaller surveys, to save time."""
    tows = cpg.datasets.survey(seed=seed, **(SMALL if method == "nuts" else LARGE))
    mesh = cpg.mesh(tows, cutoff=20) if method == "nuts" else None
    return cpg.glmm(SURVEY, tows, mesh=mesh), tows.attrs["truth"]["total"]


def sparse_survey(method, seed):
    """The same for a patchy species: a delta-gamma with four fields, and 85% zeros on average."""
    rng, cells = np.random.default_rng(seed), cpg.datasets.survey_grid()
    years, count = LARGE["years"], LARGE["tows"]
    fields = _matern(rng, cells[["X", "Y"]].to_numpy(), 60.0, 2 + 2 * years)
    habitat = -(np.log(cells["depth"].to_numpy() / 150) ** 2)
    chance = expit(-1.82 + habitat + 1.5 * fields[0] + 0.6 * fields[2 : 2 + years])
    trend = -0.1 * np.arange(years)[:, None]
    size = 500 * np.exp(trend + 0.8 * fields[1] + 0.6 * fields[2 + years :])

    year, cell = np.arange(count) * years // count, rng.integers(len(cells), size=count)
    tows = cells.iloc[cell].reset_index(drop=True).assign(year=2015 + year, swept_km2=0.05)
    is_caught = rng.random(count) < chance[year, cell]
    tows["catch_kg"] = is_caught * rng.gamma(1.0, 0.05 * size[year, cell])
    return cpg.delta(SURVEY, tows, family="gamma"), (chance * size) @ cells["km2"].to_numpy()


def one_survey(design, method, seed):
    model, truth = {"tweedie": tweedie_survey, "sparse": sparse_survey}[design](method, seed)
    try:
        fit = model.fit("mle" if method == "reml" else method, seed, **OPTIONS[method])
        index = fit.index("year", grid=cpg.datasets.survey_grid(), weights="km2")
        has_warned = any(finding.severity == "warning" for finding in fit.result.findings)
    except cpg.InputError as error:  # a fit that fails counts as missing the truth
        print(f"Survey {seed}: {error}", file=sys.stderr)
        index = pd.DataFrame(np.nan, range(len(truth)), ["estimate", "lower", "upper"])
        has_warned = True
    zeros = np.mean(model.data["catch_kg"] == 0)
    return pd.DataFrame(index).assign(truth=truth, seed=seed, zeros=zeros, warned=has_warned)


def coverage(design, method, surveys):
    years = pd.concat([one_survey(design, method, seed) for seed in range(1, surveys + 1)])
    covered = years["truth"].between(years["lower"], years["upper"])
    return {
        "Design": design,
        "Zeros": years["zeros"].mean(),
        "Method": method,
        "Intervals": len(years),
        "Coverage": covered.mean(),
        "Its error": covered.groupby(years["seed"].to_numpy()).mean().sem(),
        "Truth above": (years["truth"] > years["upper"]).mean(),
        "Mean estimate over truth": np.mean(years["estimate"] / years["truth"]),
        "Warned": years["warned"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--design", choices=METHODS)
    parser.add_argument("--method", choices=OPTIONS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpg.FitWarning)
    lines = [
        coverage(design, method, options.surveys)
        for design, methods in METHODS.items()
        for method in methods
        if options.design in (None, design) and options.method in (None, method)
    ]
    markdown(pd.DataFrame(lines))

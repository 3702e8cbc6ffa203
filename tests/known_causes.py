"""Simulated models in which one known thing, or nothing, sets the MLE apart from the posterior."""

import numpy as np
import pandas as pd

import cpgbayes as cpg

YEAR_EFFECTS = np.array([0.0, -0.35, -0.7, -1.06])


def catches(rng, mean):
    """Draw Tweedie catches with p = 1.33, as sums of gamma weights."""
    return rng.gamma(2 * rng.poisson(mean), 0.5)


def hauls(rng, rows, effects=YEAR_EFFECTS):
    year = np.arange(rows) % len(effects)
    return pd.DataFrame({"year": 2001 + year, "catch": catches(rng, 2 * np.exp(effects[year]))})


def large_glm(rng):
    return cpg.glmm("catch ~ C(year)", hauls(rng, 400))


def many_vessels(rng):
    year = np.arange(480) % 4
    vessel = np.arange(480) // 8
    mean = 10 * np.exp(YEAR_EFFECTS[year] + rng.normal(0, 0.4, 60)[vessel])
    table = pd.DataFrame({"year": 2001 + year, "vessel": vessel, "catch": rng.poisson(mean)})
    return cpg.glmm("catch ~ C(year) + (1|vessel)", table, family="poisson")


def strata(rng, **arguments):
    tows = cpg.datasets.strata(seed=int(rng.integers(2**31)), strata=30, tows=10)
    return cpg.rlol("weight_kg", tows, "stratum", "effort", **arguments)


def wrong_prior(rng):
    return cpg.glmm("catch ~ C(year)", hauls(rng, 200), priors={"C(year)": "Normal(0, 0.1)"})


def wrong_prior_among_vessels(rng):
    return many_vessels(rng).update(priors={"C(year)": "Normal(0, 0.05)"})


def wrong_prior_of_strata(rng):
    return strata(rng, priors={"a": "LogNormal(3, 0.1)"})


def true_strong_prior(rng):
    effects = np.r_[0, rng.normal(0, 0.05, 3)]
    table = hauls(rng, 120, effects)
    return cpg.glmm("catch ~ C(year)", table, priors={"C(year)": "Normal(0, 0.05)"})


def few_cells(rng):
    """Fixed effects take 8 of the 20 cells' degrees of freedom. Laplace is all but exact."""
    cell = np.arange(200) % 20
    year, stratum = np.divmod(cell, 5)
    mean = 30 * np.exp(YEAR_EFFECTS[year] + rng.normal(0, 0.3, 20)[cell])
    table = pd.DataFrame({"year": 2001 + year, "stratum": stratum, "catch": rng.poisson(mean)})
    return cpg.glmm("catch ~ C(year) + C(stratum) + (1|stratum:year)", table, family="poisson")


def sparse_stations(rng):
    """Each of 600 effects rests on one count, most of them zero. The priors are swamped."""
    year = np.arange(600) % 2
    mean = 0.15 * np.exp(YEAR_EFFECTS[year] + rng.normal(0, 1.5, 600))
    table = pd.DataFrame({"year": 2001 + year, "tow": np.arange(600), "catch": rng.poisson(mean)})
    return cpg.glmm("catch ~ C(year) + (1|tow)", table, family="poisson")

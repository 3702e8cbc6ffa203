"""How often the verdict on a quick fit is right, in simulated cases whose cause is known.

Each case is built so that one thing, or nothing, sets the likelihood fit's index apart from the
posterior's. The posterior is by NUTS with its default settings.

Run: python -m benchmarks.verdicts [replicates] [first seed]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown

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


# The name of each case, its model, and the cause that it is built to have.
CASES = [
    ("Tweedie GLM, 400 hauls", large_glm, ""),
    ("Poisson, 60 vessels", many_vessels, ""),
    ("RLOL, 30 strata", strata, ""),
    ("Tweedie GLM, wrong prior on years", wrong_prior, "prior"),
    ("60 vessels, wrong prior on years", wrong_prior_among_vessels, "prior"),
    ("RLOL, wrong prior on a", wrong_prior_of_strata, "prior"),
    ("120 hauls, strong and true prior", true_strong_prior, "prior"),
    ("4 years by 5 strata", few_cells, "low variances"),
    ("An effect for each sparse count", sparse_stations, "approximation"),
]
OUTCOMES = ["Agrees", "Too few draws", "Right cause", "Cause unknown", "Wrong cause or wolf"]


def outcome(table, cause):
    verdict = table.attrs["verdict"]
    if verdict != "differs":
        return verdict.capitalize()
    if cause and table.attrs["cause"] == cause:
        return "Right cause"
    return "Cause unknown" if cause and table.attrs["cause"] == "unknown" else OUTCOMES[-1]


def main(replicates, first_seed):
    by_nuts, by_weights, findings = [], [], []
    for name, make_model, cause in CASES:
        counts = Counter()
        for seed in range(first_seed, first_seed + replicates):
            model = make_model(np.random.default_rng(seed))
            by = "year" if "year" in model.data else "stratum"
            quick = model.fit("mle", seed=seed)
            posterior = model.fit("nuts", seed=seed, progressbar=False, cores=1)
            counts["nuts", outcome(cpg.compare_uncertainty(quick, posterior, index=by), cause)] += 1
            counts["weights", outcome(quick.importance_check(index=by), cause)] += 1
            counts.update(finding.code for finding in posterior.check())
        by_nuts.append([name, cause or "none", *(counts["nuts", x] for x in OUTCOMES)])
        by_weights.append([name, cause or "none", *(counts["weights", x] for x in OUTCOMES)])
        findings.append([name, counts["prior-conflict"], counts["prior-decides-index"]])
        print(by_nuts[-1], by_weights[-1][2:], findings[-1][1:], file=sys.stderr, flush=True)
    print("compare_uncertainty")
    markdown(pd.DataFrame(by_nuts, columns=["Case", "Cause", *OUTCOMES]))
    print("importance_check")
    markdown(pd.DataFrame(by_weights, columns=["Case", "Cause", *OUTCOMES]))
    print("check")
    markdown(pd.DataFrame(findings, columns=["Case", "Conflict", "Decides the index"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    main(
        int(sys.argv[1]) if len(sys.argv) > 1 else 100,
        int(sys.argv[2]) if len(sys.argv) > 2 else 1000,
    )

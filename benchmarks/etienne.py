"""Bias and coverage of RLOL over numbers of strata and tows (Etienne et al., section 4.2)."""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import cpgbayes as cpg
from benchmarks.common import markdown
from cpgbayes.analysis.strata.ellipsoids import refit

# Our fit to the gulf urchins' weights, and their typical tow in hectares.
URCHINS = {"a": 0.954261, "b": 0.288627, "c": 4.606014, "d": 4.726746}
EFFORT = 0.27
STRATA, TOWS = (9, 16, 36, 64), (5, 15, 40)
SPARSE = (16, 5)


def design(strata, tows):
    """Return a model whose catches only set the default priors: one draw at the true values."""
    rng = np.random.default_rng(0)
    a, b, c, d = URCHINS.values()
    stratum = np.repeat(np.arange(strata), tows)
    density, rate = rng.gamma(a, 1 / b, strata)[stratum], rng.gamma(c, 1 / d, strata)[stratum]
    catch = cpg.stats.law_of_leaks.rvs(density * EFFORT, rate, random_state=rng)
    table = pd.DataFrame({"stratum": stratum, "effort": EFFORT, "catch": catch})
    return cpg.rlol("catch", table, effort="effort")


def cell(strata, tows, replicates):
    structure = design(strata, tows).structure
    state = np.r_[np.log(list(URCHINS.values())), np.zeros(2 * strata)]
    fits = refit(structure, state, replicates, np.random.default_rng([strata, tows]))
    # Where c runs off, the mean estimate does not exist, so the bias is that of the median.
    bias = np.expm1(np.median(fits.errors, axis=0))
    inside = fits.distances(range(4)) ** 2 <= stats.chi2(4).ppf(0.95)
    return {
        "Strata": strata,
        "Tows": tows,
        **{f"Bias {name}": f"{value:+.0%}" for name, value in zip(URCHINS, bias, strict=True)},
        "c ran off": int((fits.errors[:, 2] > np.log(1000)).sum()),
        "Failed": fits.failed,
        "Ellipsoid covers": f"{inside.mean():.1%}",
    }


def intervals(replicates):
    methods, options = ["wald", "profile", "nuts"], {"nuts": {"chains": 2}}
    study = cpg.simulation_study(
        design(*SPARSE), methods, replicates, truth=URCHINS, options=options
    )
    rows = study.estimates.assign(open=lambda x: np.isinf(x["upper"]))
    table = study.summary["coverage"].unstack().loc[methods].map("{:.1%}".format)
    table["No upper limit for c"] = rows.query("name == 'c'").groupby("method")["open"].sum()
    table["Failed"] = study.summary["failed"].groupby("method").max()
    markdown(table.rename_axis(index="Interval", columns=None).reset_index())


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    markdown(pd.DataFrame([cell(strata, tows, count) for strata in STRATA for tows in TOWS]))
    intervals(count // 2)

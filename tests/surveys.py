"""Small simulated surveys with the gaps that real ones have, for every family."""

import numpy as np
import pandas as pd

import cpgbayes as cpg

FORMULA = "catch ~ C(year) + stratum + offset(log(effort))"
GAPS = ("empty year", "empty stratum", "full year", "lone haul")
AREAS = {"a": 1.0, "b": 2.0, "c": 1.5}

# Name -> the factory and its arguments.
MODELS = {
    "tweedie": (cpg.glmm, {}),
    "pgm": (cpg.pgm, {"summand": "~ C(year) + stratum"}),
    **{
        f"delta_{family}_{link}": (cpg.delta, {"family": family, "link": link})
        for family in ("lognormal", "gamma")
        for link in ("logit", "poisson")
    },
    **{
        family: (cpg.glmm, {"family": family})
        for family in (
            "poisson",
            "negbinomial",
            "truncated_poisson",
            "truncated_negbinomial",
            "gamma",
            "gaussian",
        )
    },
}


def survey(name, gaps, seed):
    """Return 3 to 6 years of 12 to 30 hauls. "Empty" is the least that the family allows."""
    rng = np.random.default_rng(seed)
    years, hauls = rng.integers(3, 7), 3 * rng.integers(4, 11)
    year, stratum = np.repeat(np.arange(years), hauls), np.resize(range(3), years * hauls)
    effort = rng.uniform(0.5, 2, len(year))
    mean = 1.2 * effort * np.exp(rng.normal(0, 0.4, years)[year] + rng.normal(0, 0.4, 3)[stratum])
    count = rng.poisson(mean * (rng.gamma(3, 1 / 3, len(year)) if "negbin" in name else 1))
    empty, full, lone = rng.permutation(years)[:3]
    if "full year" in gaps:
        count[year == full] += 1
    if "empty year" in gaps:
        count[year == empty] = 0
    if "empty stratum" in gaps:
        count[(stratum == rng.integers(3)) & ((year != full) | ("full year" not in gaps))] = 0
    if name.startswith("truncated"):
        catch = count + 1
    elif name in ("poisson", "negbinomial"):
        catch = count
    else:
        catch = rng.gamma(2 * count + (name == "gamma"), 5)
    columns = {"year": 2001 + year, "stratum": np.array(list(AREAS))[stratum], "effort": effort}
    table = pd.DataFrame({**columns, "catch": catch})
    if "lone haul" in gaps:
        table = table.drop(rng.permutation(np.flatnonzero(year == lone))[1:])
    return table


def model(name, table, formula=FORMULA):
    factory, arguments = MODELS[name]
    return factory(formula, table, **arguments)

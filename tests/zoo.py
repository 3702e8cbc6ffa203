"""One small simulated example of every kind of model, and fits of them that tests share."""

import functools
import warnings

import numpy as np
import pandas as pd

import cpgbayes as cpg
from cpgbayes.workflow.replication import simulated_model

FIXED = "catch ~ C(year) + depth + offset(log(hooks))"
MIXED = FIXED + " + (1|vessel)"
KINDS = {"weight": "tweedie", "count": "negbinomial", "encounter": "binomial"}

# Name -> the factory, its arguments, and the column of `table()` that suits it.
REGRESSIONS = {
    "tweedie": (cpg.glmm, {}, "weight"),
    "pgm": (cpg.pgm, {"summand": "~ depth"}, "weight"),
    "delta_lognormal": (cpg.delta, {}, "weight"),
    "delta_gamma": (cpg.delta, {"family": "gamma", "link": "poisson"}, "weight"),
    "delta_gengamma": (cpg.delta, {"family": "gengamma", "link": "poisson"}, "weight"),
    "counted": (cpg.pgm, {"summand": "~ depth", "count": "fish"}, "weight"),
    "hurdle": (cpg.delta, {"family": "truncated_negbinomial"}, "patchy"),
    "inflated": (cpg.glmm, {"family": "negbinomial", "zero_inflation": "~ 1"}, "patchy"),
    "poisson": (cpg.glmm, {"family": "poisson"}, "number"),
    "negbinomial": (cpg.glmm, {"family": "negbinomial"}, "number"),
    "truncated_poisson": (cpg.glmm, {"family": "truncated_poisson"}, "some"),
    "truncated_negbinomial": (cpg.glmm, {"family": "truncated_negbinomial"}, "some"),
    "gamma": (cpg.glmm, {"family": "gamma"}, "positive"),
    "gaussian": (cpg.glmm, {"family": "gaussian", "link": "sqrt"}, "positive"),
    "lognormal": (cpg.glmm, {"family": "lognormal"}, "positive"),
    "binomial": (cpg.glmm, {"family": "binomial", "trials": "traps"}, "successes"),
    "kinds": (cpg.glmm, {"family": KINDS, "family_by": "kind"}, "by kind"),
}
COUNTS = ("number", "some", "patchy", "successes", "by kind")
LEAKS = ("rlol", "rdlol")
NAMES = (*REGRESSIONS, *LEAKS)
CASES = [
    *((name, method) for name in NAMES for method in ("mle", "map", "nuts")),
    *((name, "ep") for name in ("tweedie", "delta_gamma", "inflated")),
    ("tweedie", "pql"),
    *((name, "mcem") for name in LEAKS),
]


def table(name="tweedie", rows=400, seed=1):
    rng = np.random.default_rng(seed)
    year, vessel = rng.integers(4, size=rows), rng.integers(8, size=rows)
    depth, hooks = rng.uniform(50, 300, rows), rng.uniform(50, 150, rows)
    skill = np.linspace(-0.6, 0.6, 8)[vessel]
    mean = hooks * 0.03 * np.exp(-0.2 * year + 0.002 * (depth - 175) + skill)
    number = rng.poisson(mean * rng.gamma(4, 1 / 4, rows))
    fish = rng.poisson(mean / 1.5)
    responses = {
        "weight": rng.gamma(2 * fish, 3),
        "number": number,
        "some": number,
        "positive": rng.gamma(6, mean / 6),
        "patchy": rng.poisson(mean * rng.gamma(3, 1, rows)) * (rng.random(rows) > 0.3),
    }
    traps = rng.integers(5, 25, rows)
    responses["successes"] = rng.binomial(traps, mean / (mean + 8))
    kind = np.resize(list(KINDS), rows)
    of_kinds = [responses["weight"], number, rng.poisson(mean / 4) > 0]
    responses["by kind"] = np.select([kind == label for label in KINDS], of_kinds)
    column = REGRESSIONS[name][2]
    columns = {"year": 2001 + year, "vessel": np.array(list("ABCDEFGH"))[vessel]}
    frame = pd.DataFrame({**columns, "depth": depth, "hooks": hooks, "catch": responses[column]})
    if name == "counted":
        frame["fish"] = np.where(np.arange(rows) % 8 > 0, fish, np.nan)
    if name == "binomial":
        frame["traps"] = traps
    if name == "kinds":
        frame["kind"] = kind
    return frame[frame["catch"] > 0] if column == "some" else frame


def model(name, formula=MIXED, data=None, **arguments):
    if name in LEAKS:
        tows = cpg.datasets.strata(name == "rdlol", strata=20, seed=3) if data is None else data
        return getattr(cpg, name)(tows.columns[-1], tows, "stratum", "effort", **arguments)
    factory, own, _ = REGRESSIONS[name]
    if name == "kinds":
        formula += " + kind"
    return factory(formula, table(name) if data is None else data, **{**own, **arguments})


def quietly(model, method="mle", seed=1, **options):
    if method == "nuts":
        options = {"progressbar": False, "chains": 2, "draws": 600, **options}
    if method == "ep":
        options = {"progressbar": False, "draws": 2000, "cores": 1, **options}
    with warnings.catch_warnings(action="ignore", category=cpg.FitWarning):
        return model.fit(method, seed, **options)


@functools.cache
def fit(name, method="mle"):
    return quietly(model(name), method)


def replicate(fit, seed):
    if fit.structure.family.companion is None:
        return fit.model.with_response(fit.simulate(seed=seed)[0])
    return simulated_model(fit.model, fit.result.point, np.random.default_rng(seed))


def at(name, **values):
    """Return the `at` of an index, which for several kinds of record must state one."""
    return {**values, "kind": "weight"} if name == "kinds" else values


def index_options(name):
    return {"at": at(name)} if at(name) else {}


def by(name):
    return "stratum" if name in LEAKS else "year"

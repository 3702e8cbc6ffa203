"""The table of docs/performance.md. Answers are checked against the peers' before times are."""

import platform
import sys
import tempfile
import time
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks import agencies, categories, fields, nuts, peers, production, terms
from benchmarks.common import data_file, markdown, read, timed
from benchmarks.rows import (
    VERSIONS,
    check_agreement,
    converged_sample,
    in_new_process,
    limit_row,
    memory_row,
    once,
    row,
)
from cpgbayes.inference.methods import posterior_density
from cpgbayes.threads import available_cores

MODELS = {
    "longline": (
        "longline_simulated.csv",
        "catch_kg ~ C(year) + depth_class + stratum + offset(log(hooks))"
        " + (1|vessel) + (1|stratum:year)",
    ),
    "halibut": (
        "halibut_longline.csv",
        "halibut_lb ~ C(year) + region + poly(depth_fm, 2) + offset(log(hooks))"
        " + (1|vessel) + (1|region:year)",
    ),
    "lingcod": (
        "lingcod_trawl.csv",
        "catch_kg ~ C(year) + stratum + offset(log(area_swept_ha)) + (1|vessel) + (1|stratum:year)",
    ),
}
LONGLINE = MODELS["longline"][1]
FLATHEAD = "weight_kg ~ poly(bathymetry, 2) + poly(coast, 3) + offset(log(area_ha))"
CELLS = "vessel <- factor(vessel); cell <- interaction(stratum, year, drop = TRUE)"
LOGBOOK = "count ~ I(year - 1993) + temperature + offset(log(hooks)) + (1|vessel)"


def density():
    import superglm

    VERSIONS["superglm"] = metadata.version("superglm")
    model = cpg.glmm(LONGLINE, read(MODELS["longline"][0]))
    y, mu = model.structure.y, model.fit("mle").predict()["estimate"].to_numpy()
    ours, values = timed(lambda: cpg.stats.tweedie.logpdf(y, mu, 68.76, 1.2986), 200)
    theirs, expected = timed(lambda: superglm.tweedie_logpdf(y, mu, 68.76, 1.2986), 200)
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    yield row("Log-density of all rows", ours, "superglm", theirs, 5)
    posterior = posterior_density(model.structure, 1)
    z = np.random.default_rng(1).normal(size=posterior.size)
    ours, theirs = (
        timed(lambda: posterior(z), 2000)[0],
        timed(peers.pymc_poisson_gradient(model), 2000)[0],
    )
    yield row("The sampler's log-density and gradient", ours, "PyMC Poisson GLMM", theirs, 1 / 1.5)


def fits():
    for name, (file, formula) in MODELS.items():
        hauls = read(file)
        ours, fit = timed(lambda: cpg.glmm(formula, hauls).fit("mle"))  # noqa: B023
        peer = peers.in_r("glmmTMB", "tweedie", data_file(file), formula)
        check_agreement(fit, peer, "glmmTMB")
        work = f"MLE with standard errors, {name}"
        yield row(work, ours, "glmmTMB", peer["seconds"], 150 if name == "longline" else 5)
        if name == "longline":
            yield from other_peers(work, fit, hauls, ours)
            yield row("Quantile residuals", timed(fit.residuals)[0], "our MLE", ours, 1)
            yield from sampling(hauls, peer["seconds"])
    tows, file = read("tiger_flathead.csv"), data_file("tiger_flathead.csv")
    peer = peers.in_r("glmmTMB", "tweedie", file, FLATHEAD, 9)
    check_agreement(cpg.glmm(FLATHEAD, tows).fit("mle"), peer, "glmmTMB")
    ours = timed(lambda: cpg.pgm(FLATHEAD, tows, "~ poly(bathymetry, 2)").fit("mle"), 50)[0]
    yield row("PGM, tiger flathead", ours, "glmmTMB Tweedie", peer["seconds"], 10)


def other_peers(work, fit, hauls, ours):
    smooths = LONGLINE.replace("(1|vessel)", "s(vessel, bs='re')")
    smooths = smooths.replace("(1|stratum:year)", "s(cell, bs='re')")
    peer = peers.in_r("bam", "tweedie", hauls, smooths, prepare=CELLS)
    check_agreement(fit, peer, "mgcv", loglik=None, errors=0.25)  # a REML approximation
    yield row(work, ours, "mgcv::bam", peer["seconds"], 1)
    # GPBoost stops short of the maximum in both of its modes; the faster one is timed.
    runs = [peers.gpboost_fit(hauls, mode) for mode in ("cholesky", "iterative")]
    check_agreement(fit, max(runs, key=lambda run: run["loglik"]), "GPBoost", loglik=20, errors=1)
    yield row(work, ours, "GPBoost", min(run["seconds"] for run in runs), 1)


def sampling(hauls, point_estimate):
    import arviz as az
    import nutpie

    ours, fit = timed(lambda: converged_sample(cpg.glmm(LONGLINE, hauls), 1000), 3)
    summary = fit.summary()
    work = f"NUTS, default settings (least ESS {summary['ess_bulk'].min():,.0f})"
    yield row(work, ours, "glmmTMB's point estimate", point_estimate, 1 / 0.15)

    # The plain model is not charged for compiling, and runs long enough to measure its ESS.
    compiled = nutpie.compile_pymc_model(fit.model.to_pymc(centered=True))
    started = time.perf_counter()
    plain = nutpie.sample(compiled, chains=4, cores=available_cores(), seed=1, progress_bar=False)
    seconds = time.perf_counter() - started
    names = [name for name in fit.idata.posterior.data_vars if "|" not in name or "sigma" in name]
    theirs, own = (az.summary(x, var_names=names, round_to="none") for x in (plain, fit.idata))
    assert (
        np.abs(theirs["mean"] - own["mean"]) < 5 * np.hypot(theirs["mcse_mean"], own["mcse_mean"])
    ).all()
    rates = ours / summary["ess_bulk"].min(), seconds / theirs["ess_bulk"].min()
    yield row("Time per effective draw, worst parameter", rates[0], "centred PyMC", rates[1], 30)


def cores():
    for count in (2000, 15_712):
        model = cpg.glmm(LONGLINE, read(MODELS["longline"][0]).sample(count, random_state=1))
        (one, first), (two, second) = (
            timed(lambda: model.fit("nuts", 1, cores=k, progressbar=False), 1)  # noqa: B023
            for k in (1, 2)
        )
        np.testing.assert_array_equal(first.result.draws, second.result.draws)
        yield row(f"Four chains on two cores, {count:,} rows", two, "one core", one, 1.7)


def large_survey():
    hauls = cpg.datasets.longline(hauls=17_000, vessels=40, years=25, strata=26)
    formula = "catch_kg ~ C(year) + depth_class + offset(log(hooks))"
    formula += " + (1|vessel) + (1|stratum:year) + (1|vessel:year)"
    fit, peer = (
        cpg.glmm(formula, hauls).fit("mle"),
        peers.in_r("glmmTMB", "tweedie", hauls, formula, 1),
    )
    check_agreement(fit, peer, "glmmTMB")
    ours = once(lambda: converged_sample(cpg.glmm(formula, hauls), 1000))[0]
    work = f"NUTS to ESS 1,000: 17,000 hauls, {len(fit.random_effects()):,} effects in three terms"
    yield row(work, ours, "glmmTMB's point estimate", peer["seconds"], 1)


def scaling():
    fit = f"cpg.glmm({LONGLINE!r}, rows).fit('mle')"
    sizes = "vessels=54, years=15, strata=15"
    small, large = (
        in_new_process(f"rows = cpg.datasets.longline(hauls={count}, {sizes})", fit, True)
        for count in (15_712, 157_120)
    )
    for what, ratio in zip(("time", "memory"), np.divide(large, small), strict=False):
        yield limit_row(f"10 times the rows: {what}", ratio, 12)


def truncated():
    sets = cpg.datasets.logbook(sets=700_000, vessels=200).query("count > 0").head(214_234)
    assert len(sets) == 214_234
    with tempfile.TemporaryDirectory() as folder:
        sets.to_csv(path := Path(folder) / "sets.csv", index=False)
        peer = peers.in_r("glmmTMB", "truncated_nbinom2", path, LOGBOOK, 1)
        call = f"cpg.glmm({LOGBOOK!r}, rows, 'truncated_negbinomial').fit('mle')"
        seconds, _, peak = in_new_process(f"rows = pd.read_csv({str(path)!r})", call)
    ours, fit = timed(lambda: cpg.glmm(LOGBOOK, sets, "truncated_negbinomial").fit("mle"), 3)
    check_agreement(fit, peer, "glmmTMB")
    work = "Truncated negative binomial, 214,234 sets"
    yield row(work, ours, "glmmTMB", peer["seconds"], 5)
    yield memory_row("The same, memory", seconds, peak, 2)


def leaks():
    tows = read("gulf_invertebrates.csv")
    for factory, response in ((cpg.rlol, "urchin_kg"), (cpg.rdlol, "urchin_n")):
        (ours, exact), (theirs, sampled) = (
            timed(lambda: factory(response, tows, effort="swept_ha").fit(method, 1))  # noqa: B023
            for method in ("mle", "mcem")
        )
        assert (
            (exact.summary() - sampled.summary())["estimate"].abs() < 0.1 * exact.summary()["se"]
        ).all()
        yield row(f"Exact {factory.__name__.upper()}, urchins", ours, "our MCEM", theirs, 10)
    setup = f"rows = pd.read_csv({str(data_file('gulf_invertebrates.csv'))!r})\n"
    call = "cpg.rdlol('urchin_n', rows, effort='swept_ha').fit('mle')"
    for work, change, fit in (
        (
            "RLOL, 10 times the tows",
            "rows = pd.concat([rows] * 10)",
            call.replace("rdlol('urchin_n", "rlol('urchin_kg"),
        ),
        ("RDLOL, 10 times the tows", "rows = pd.concat([rows] * 10)", call),
        (
            "RDLOL, 100,000 in one tow",
            "rows.loc[rows.urchin_n.idxmax(), 'urchin_n'] = 100_000",
            call,
        ),
    ):
        seconds, _, peak = in_new_process(setup + change, fit)
        yield memory_row(work, seconds, peak, 2)


OWN = (density, fits, cores, large_survey, scaling, truncated, leaks)
GROUPS = {
    group.__name__: group
    for group in (
        *OWN,
        *terms.GROUPS,
        *fields.GROUPS,
        *production.GROUPS,
        *nuts.GROUPS,
        *agencies.GROUPS,
        *categories.GROUPS,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    lines = []
    for name in sys.argv[1:] or GROUPS:
        for line in GROUPS[name]():
            print(*line, sep="; ", file=sys.stderr, flush=True)
            lines.append(line)
    markdown(pd.DataFrame(lines, columns=["Work", "Ours", "Peer", "Times faster", "Target", "Met"]))
    versions = ", ".join(f"{name} {number}" for name, number in VERSIONS.items())
    print(f"Python {platform.python_version()}, {versions}; {available_cores()} cores.")

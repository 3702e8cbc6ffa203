"""Bambi's posterior, with our families, against ours under the same priors. Simulated data."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown

PRIORS = {
    "Intercept": bmb.Prior("Normal", mu=0, sigma=5),
    "x": bmb.Prior("Normal", mu=0, sigma=1),
}
SD, SCALE = bmb.Prior("HalfNormal", sigma=1), bmb.Prior("LogNormal", mu=0, sigma=3)


def compare(family, table, own):
    formula = "y ~ x + offset(log_effort) + (1|vessel)"
    ours = cpg.glmm(formula, table, family, priors={**PRIORS, **own, "1|vessel_sigma": SD})
    priors = {**PRIORS, **own, "1|vessel": bmb.Prior("Normal", mu=0, sigma=SD)}
    theirs = bmb.Model(
        formula, table, family=cpg.bambi_family(family), priors=priors, center_predictors=False
    )
    fits = (
        ours.fit("nuts", 1, draws=2500, progressbar=False).idata,
        theirs.fit(
            2500,
            chains=4,
            inference_method="nutpie",
            random_seed=1,
            progressbar=False,
            target_accept=0.9,
        ),
    )
    names = [*ours.priors, "1|vessel"]
    one, other = (az.summary(x, var_names=names, round_to="none") for x in fits)
    gap = (one["mean"] - other["mean"]).abs()
    return {
        "Family": family,
        "Quantities": int(gap.count()),
        "Largest gap in means, in SDs": (gap / one["sd"]).max(),
        "In Monte Carlo errors": (gap / np.hypot(one["mcse_mean"], other["mcse_mean"])).max(),
        "Largest gap in SDs": f"{(one['sd'] / other['sd'] - 1).abs().max():.1%}",
    }


if __name__ == "__main__":
    hauls = cpg.datasets.longline(hauls=500, vessels=12)
    sets = cpg.datasets.logbook(sets=1200, vessels=12).query("count > 0")
    tables = [
        rows.assign(
            y=y, x=(rows["year"] - rows["year"].mean()) / 4, log_effort=np.log(rows["hooks"])
        )
        for rows, y in ((hauls, hauls["catch_kg"]), (sets, sets["count"]))
    ]
    lines = [
        compare("tweedie", tables[0], {"phi": SCALE, "p": bmb.Prior("Uniform", lower=1, upper=2)}),
        compare("truncated_negbinomial", tables[1], {"alpha": SCALE}),
    ]
    markdown(pd.DataFrame(lines))

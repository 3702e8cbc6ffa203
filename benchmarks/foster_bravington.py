"""Tables 1 and 3 of Foster & Bravington (2013), on the covariates of the tiger flathead trawls."""

import sys

import numpy as np
import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown, read

FORMULA = "weight_kg ~ poly(depth, 2) + poly(coast, 3) + offset(log(area_ha))"
# By parameter: the true value, then the paper's mean, standard deviation and mean standard error.
TABLE_1 = [
    (-2.428, -2.448, 0.146, 0.144),
    (-8.147, -8.440, 1.933, 1.869),
    (-4.132, -4.210, 1.826, 1.748),
    (3.161, 3.271, 1.667, 1.626),
    (-1.797, -1.936, 1.700, 1.631),
    (-1.387, -1.383, 1.741, 1.671),
    (1.703, 1.636, 0.202, 0.194),
    (-11.668, -11.733, 2.600, 2.529),
    (-3.328, -3.747, 2.338, 2.249),
    (-0.755, -0.721, 0.168, 0.161),
]
TABLE_3 = [
    (-0.879, -0.975, 0.216, 0.204),
    (-22.121, -22.288, 2.753, 2.648),
    (-7.648, -8.090, 2.452, 2.369),
    (5.749, 5.874, 2.584, 2.409),
    (-4.116, -4.701, 2.590, 2.412),
    (4.660, 4.681, 2.547, 2.422),
    (7.461, 7.238, 0.778, 0.777),
    (1.656, 1.646, 0.031, 0.030),
]


def reproduce(model, published, replicates):
    paper = pd.DataFrame(published, list(model.priors), ["true", "mean", "sd", "se"])
    truth = {name: np.exp(x) if name == "alpha" else x for name, x in paper["true"].items()}
    study = cpg.simulation_study(model, "mle", replicates, truth=truth)
    rows = study.estimates[~study.estimates["failed"]].copy()
    alpha = rows["name"] == "alpha"  # which the paper gives as its log
    rows.loc[alpha, "se"] /= rows["estimate"]
    rows.loc[alpha, "estimate"] = np.log(rows.loc[alpha, "estimate"])
    ours = rows.groupby("name", sort=False).agg(
        mean=("estimate", "mean"), sd=("estimate", "std"), se=("se", "mean")
    )
    table = {"Parameter": paper.index.str.replace("alpha", "log alpha"), "True": paper["true"]}
    for column, heading in (("mean", "Mean"), ("sd", "SD"), ("se", "Mean SE")):
        pairs = zip(ours[column], paper[column], strict=True)
        table[heading] = [f"{our:.3f} ({their:.3f})" for our, their in pairs]
    # The paper's figures have Monte Carlo error too, and are rounded.
    error = np.sqrt(ours["sd"] ** 2 / replicates + paper["sd"] ** 2 / 10_000 + 1e-6 / 12)
    table["z of mean"] = ((ours["mean"] - paper["mean"]) / error).map("{:.1f}".format)
    print(f"{model.structure.family.name}: {len(study.failures)} of {replicates:,} fits failed.\n")
    markdown(pd.DataFrame(table))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    tows = read("tiger_flathead.csv").rename(columns={"bathymetry": "depth"})
    reproduce(cpg.pgm(FORMULA, tows, "~ poly(depth, 2)"), TABLE_1, count)
    reproduce(cpg.glmm(FORMULA, tows), TABLE_3, count)

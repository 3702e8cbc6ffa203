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
from tests import known_causes as cases

# The name of each case, its model, and the cause that it is built to have.
CASES = [
    ("Tweedie GLM, 400 hauls", cases.large_glm, ""),
    ("Poisson, 60 vessels", cases.many_vessels, ""),
    ("RLOL, 30 strata", cases.strata, ""),
    ("Tweedie GLM, wrong prior on years", cases.wrong_prior, "prior"),
    ("60 vessels, wrong prior on years", cases.wrong_prior_among_vessels, "prior"),
    ("RLOL, wrong prior on a", cases.wrong_prior_of_strata, "prior"),
    ("120 hauls, strong and true prior", cases.true_strong_prior, "prior"),
    ("4 years by 5 strata", cases.few_cells, "low variances"),
    ("An effect for each sparse count", cases.sparse_stations, "approximation"),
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
        int(sys.argv[2]) if len(sys.argv) > 2 else 2000,
    )

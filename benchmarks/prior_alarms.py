"""How often `check` speaks of the default priors, on real tables and simulated ones.

The models are those of `false_alarms`. Each is fitted by MAP, and every so many by EP too. Where a
model has a grid, the index over it is judged as well.

Run: python -m benchmarks.prior_alarms [number of simulated surveys] [EP for one in so many]
"""

import sys
import time
import warnings

import pandas as pd

import cpgbayes as cpg
from benchmarks.common import markdown
from benchmarks.false_alarms import real_surveys, real_tables, simulated

CODES = ("prior-conflict", "prior-decides-index")


def main(count, one_in):
    rows = []
    seconds = []
    sources = {"Real": [real_surveys(), real_tables()], "Simulated": [simulated(count)]}
    for kind, parts in sources.items():
        models = (model for part in parts for model in part)
        for number, (table, label, model, _, requests) in enumerate(models):
            grid = {key: requests[0][key] for key in ("grid", "weights") if key in requests[0]}
            fits = [model.fit("map", seed=1)]
            if number % one_in == 0:
                fits.append(model.fit("ep", seed=1, draws=1000, cores=1, progressbar=False))
            for fit in fits:
                started = time.process_time()
                found = list(fit._prior_findings)
                seconds.append(time.process_time() - started)
                if grid:
                    found += [finding for finding in fit.check(**grid) if finding.code in CODES]
                for message in dict.fromkeys(finding.message for finding in found):
                    print(f"{table}, {label}, {fit.method}: {message}", flush=True)
                codes = {finding.code for finding in found}
                rows.append((kind, fit.method, 1, *(int(code in codes) for code in CODES)))
    counts = pd.DataFrame(rows, columns=["Tables", "Method", "Fits", *CODES])
    markdown(counts.groupby(["Tables", "Method"], sort=False).sum().reset_index())
    print(f"Seconds: median {pd.Series(seconds).median():.3f}, most {max(seconds):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    main(
        int(sys.argv[1]) if len(sys.argv) > 1 else 36,
        int(sys.argv[2]) if len(sys.argv) > 2 else 1,
    )

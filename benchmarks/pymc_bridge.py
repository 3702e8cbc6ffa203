"""pm.sample on `to_pymc` against fit("nuts"), in processor time per effective draw.

Run as ``python -m benchmarks.pymc_bridge``. Compiling is left out; the Laplace fit behind the
preconditioning is counted. nutpie is called as ``pm.sample`` calls it: with its defaults, and
with the option that docs/pymc.md advises.
"""

import sys
import time
import warnings

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import cpgbayes as cpg
from benchmarks.common import duration, markdown, read
from benchmarks.speed import LONGLINE

FIELD = "density ~ C(year) + field(X, Y)"
# The plain model takes so long that it gets few draws, and so is not charged for its tuning.
PLAIN = {"chains": 1, "draws": 150, "tune": 150}
WAYS = {
    "preconditioned, exact normal": (True, {"chains": 4, "exact_normal_trajectory": True}),
    "preconditioned": (True, {"chains": 4}),
    "plain": (False, PLAIN),
}


def added(rows):
    """Two parameters, whose columns the intercept and the years can nearly stand in for."""
    effort = np.log(rows["hooks"].to_numpy())
    drift = (rows["year"] - rows["year"].mean()).to_numpy() + np.sin(np.arange(len(rows)))
    return pm.Normal("saturation", 0, 0.3) * effort + pm.Normal("drift", 0, 0.1) * drift


def seconds_and_result(function):
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def ours(model):
    model.fit("nuts", 0, draws=10, tune=10, chains=1, progressbar=False)
    seconds, fit = seconds_and_result(lambda: model.fit("nuts", 1, progressbar=False))
    return seconds / fit.summary()["ess_bulk"].min(), fit.summary()


def theirs(model, options, **arguments):
    """Return the seconds per effective draw of the worst parameter, and the summary."""
    is_plain = not arguments.get("precondition")
    model.to_pymc(**arguments)
    building, graph = seconds_and_result(lambda: model.to_pymc(**arguments))
    compiled = nutpie.compile_pymc_model(graph)
    seconds, idata = seconds_and_result(
        lambda: nutpie.sample(compiled, seed=1, progress_bar=False, **options)
    )
    if is_plain:
        steps = idata.sample_stats["n_steps"].sum(), idata.warmup_sample_stats["n_steps"].sum()
        seconds *= float(steps[0] / sum(steps))
    summary = model.from_idata(idata).summary()
    least = [
        az.ess(idata, var_names=[x])[x] for x in ("saturation", "drift") if x in idata.posterior
    ]
    return (building + seconds) / float(min([summary["ess_bulk"].min(), *least])), summary


def rows():
    longline = cpg.glmm(LONGLINE, read("longline_simulated.csv"))
    models = {"Longline": longline, "Pacific cod, a field": cpg.glmm(FIELD, read("pcod.csv"))}
    references = {name: ours(model) for name, model in models.items()}
    for name, (rate, summary) in references.items():
        yield name, 'fit("nuts")', rate, rate, summary
    for way, (precondition, options) in WAYS.items():
        for name, extra in ("Longline", None), ("Longline", added), ("Pacific cod, a field", None):
            rate, summary = theirs(models[name], options, extra=extra, precondition=precondition)
            base, expected = references[name]
            if precondition and extra is None:
                error = np.hypot(*(x["se"] / np.sqrt(x["ess_bulk"]) for x in (summary, expected)))
                assert ((summary["estimate"] - expected["estimate"]).abs() < 5 * error).all()
            yield name, way + ", with extra" * bool(extra), rate, base, summary


def main():
    warnings.simplefilter("ignore", cpg.FitWarning)
    table = []
    for name, way, rate, base, summary in rows():
        least = f"{summary['ess_bulk'].min():,.0f}"
        table.append((name, way, duration(rate), f"{rate / base:.3g}", least))
        print(*table[-1], sep="; ", file=sys.stderr, flush=True)
    columns = ["Model", "Sampled by", "Time per effective draw", "Ratio", "Least ESS"]
    markdown(pd.DataFrame(table, columns=columns))


if __name__ == "__main__":
    main()

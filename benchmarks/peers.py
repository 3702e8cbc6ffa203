"""The other tools, run beside us. None is a dependency of the package."""

import json
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd


def in_r(tool, family, path, formula, repeats=3):
    if not shutil.which("Rscript"):
        raise SystemExit("This needs R: apt install r-cran-glmmtmb r-cran-mgcv r-cran-jsonlite")
    script = Path(__file__).with_name("peers.R")
    formula = formula.replace("C(year)", "year")
    command = ["Rscript", script, tool, family, path, formula, str(repeats)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def gpboost_fit(hauls, inversion):
    """Fit the longline model, with standard errors."""
    import gpboost

    started = time.perf_counter()
    factors = hauls[["year", "depth_class", "stratum"]].astype("category")
    design = np.column_stack([np.ones(len(hauls)), pd.get_dummies(factors, drop_first=True)])
    groups = np.column_stack([hauls["vessel"], hauls["stratum"] + hauls["year"].astype(str)])
    model = gpboost.GPModel(
        group_data=groups.astype(str), likelihood="tweedie", matrix_inversion_method=inversion
    )
    model.fit(y=hauls["catch_kg"], X=design.astype(float), offset=np.log(hauls["hooks"].to_numpy()))
    coefficients = np.asarray(model.get_coef(std_err=True))[0]
    return {
        "seconds": time.perf_counter() - started,
        "loglik": -model.get_current_neg_log_likelihood(),
        "coefficients": coefficients,
        "version": gpboost.__version__,
    }


def pymc_poisson_gradient(model):
    """Return the compiled log-density and gradient of a Poisson GLMM of the same design."""
    from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
    from pytensor import function, grad

    counts = model.data.assign(catch_kg=lambda x: np.rint(x["catch_kg"] / 500))
    pymc_model = model.update(counts, family="poisson").to_pymc(centered=True)
    point = pymc_model.initial_point()
    (logp,), joined = join_nonshared_inputs(point, [pymc_model.logp()], pymc_model.value_vars)
    logp = rewrite_pregrad(logp)
    compiled = function([joined], [logp, grad(logp, joined)], mode="NUMBA", trust_input=True)
    values = np.hstack([point[variable.name] for variable in pymc_model.value_vars])
    # The bare Numba function, as nutpie calls it, without PyTensor's wrapper.
    return lambda: compiled.vm.jit_fn(values)

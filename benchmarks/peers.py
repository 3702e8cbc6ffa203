"""The other tools, run beside us. None is a dependency of the package."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

_SDMTMB_FAMILIES = {
    "tweedie": "tweedie()",
    "negbinomial": "nbinom2()",
    "binomial": "binomial(link = 'cloglog')",
}


def in_r(tool, family, table, formula, repeats=3, **settings):
    """Fit by `tool`, a function in peers.R; `table` is a file or a DataFrame.

    With CPGBAYES_PEERS set to a folder, each result is kept there, to spare reruns while tuning.
    """
    if not shutil.which("Rscript"):
        raise SystemExit("This needs R: apt install r-cran-glmmtmb r-cran-mgcv r-cran-jsonlite")
    text = table.read_text() if isinstance(table, Path) else table.to_csv(index=False)
    formula = formula.replace("C(", "factor(")
    job = {"tool": tool, "family": family, "formula": formula, "repeats": repeats, **settings}
    with tempfile.TemporaryDirectory() as folder:
        key = hashlib.sha256((json.dumps(job) + text).encode()).hexdigest()[:16]
        kept = Path(os.environ.get("CPGBAYES_PEERS", folder), f"{tool}-{key}.json")
        if not kept.exists():
            files = [Path(folder, name) for name in ("job.json", "rows.csv")]
            for file, content in zip(files, (json.dumps(job), text), strict=True):
                file.write_text(content)
            command = ["Rscript", Path(__file__).with_name("peers.R"), *files, kept]
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                raise SystemExit(done.stderr)
        return json.loads(kept.read_text())


def is_installed(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def sdmtmb_fit(entry, table, mesh, grid, **settings):
    """Fit an entry of fields.json, and find its bias-corrected index if there is a grid."""
    model, formula = entry["model"], entry["model"]["formula"]
    fields = re.findall(r" \+ field\((.*?)\)", formula)
    yearly = next((x for x in fields if "time=" in x), None)
    process = "off" if yearly is None else (re.findall(r"process='(\w+)'", yearly) or ["iid"])[0]
    family = _SDMTMB_FAMILIES[model.get("family", "tweedie")] if model["factory"] == "glmm" else ""
    if model["factory"] == "delta":
        link = "poisson-link" if model.get("link") == "poisson" else "standard"
        family = f"delta_{model['family']}(type = '{link}')"
    if slope := re.search(r" \+ ar1\(year, by=(.*?\))\) ", formula + " "):
        settings["time_varying"] = f"~ 0 + {slope[1]}"
        formula = formula.replace(slope[0], " ")
    if "land_triangles" in entry:
        settings["land_triangles"] = entry["land_triangles"]
    return in_r(
        "sdmTMB",
        family,
        table,
        re.sub(r" \+ (field\(.*?\)|offset\(.*?\)\))", "", formula),
        1,
        offset=(re.findall(r"offset\((.*?\))\)", formula) or ["0"])[0],
        spatial="on" if any("time=" not in x for x in fields) else "off",
        process=process,
        share_range="own_range" not in formula,
        anisotropy="anisotropy" in formula,
        vertices=mesh.vertices.tolist(),
        triangles=mesh.triangles.tolist(),
        grid=None if grid is None else grid.to_dict("list"),
        **settings,
    )


def tinyvast_fit(entry, table, mesh, grid):
    """Fit `kinds` or `ages` of production.json: lasting and yearly fields for each variable."""
    model = entry["model"]
    if "family_by" in model:
        table = table.assign(variable="density", distribution=table[model["family_by"]])
        family = "list(encounter = binomial('cloglog'), count = poisson(), weight = tweedie())"
    else:
        table = table.assign(variable="age" + table["age"].astype(str), distribution="weight")
        family = "list(weight = tweedie())"
    return in_r(
        "tinyVAST",
        family,
        table,
        re.sub(r" \+ field\(.*?\)", "", model["formula"]),
        1,
        vertices=mesh.vertices.tolist(),
        triangles=mesh.triangles.tolist(),
        grid=None if grid is None else grid.to_dict("list"),
    )


def gpboost_field(tows):
    """Fit the nearest form of pcod_space: a Matérn field by Vecchia's approximation."""
    import gpboost

    started, depth = time.perf_counter(), np.log(tows["depth"])
    years = pd.get_dummies(tows["year"], drop_first=True)
    design = np.column_stack([np.ones(len(tows)), years, depth, depth**2]).astype(float)
    model = gpboost.GPModel(
        gp_coords=tows[["X", "Y"]].to_numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood="tweedie",
        gp_approx="vecchia",
    )
    model.fit(y=tows["density"], X=design)
    return {
        "coefficients": np.asarray(model.get_coef(std_err=True))[0],
        "seconds": time.perf_counter() - started,
        "version": gpboost.__version__,
    }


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
    from pymc.model.transform.optimization import freeze_dims_and_data
    from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
    from pytensor import function, grad

    counts = model.data.assign(catch_kg=lambda x: np.rint(x["catch_kg"] / 500))
    pymc_model = freeze_dims_and_data(model.update(counts, family="poisson").to_pymc(centered=True))
    point = pymc_model.initial_point()
    (logp,), joined = join_nonshared_inputs(point, [pymc_model.logp()], pymc_model.value_vars)
    logp = rewrite_pregrad(logp)
    compiled = function([joined], [logp, grad(logp, joined)], mode="NUMBA", trust_input=True)
    values = np.hstack([point[variable.name] for variable in pymc_model.value_vars])
    # The bare Numba function, as nutpie calls it, without PyTensor's wrapper.
    return lambda: compiled.vm.jit_fn(values)

"""The saved fits of format 2 in `fixtures`, and the answers that each must keep giving.

The release that introduced format 2 wrote them, from simulated data, with
``python -m tests.storage.format_2``. They must never be written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import cpgbayes as cpg
from tests.terms import examples

FIXTURES = Path(__file__).parent / "fixtures"
ANSWERS = FIXTURES / "format-2.json"
DEPTH_BREAKS = [50, 100, 200, 300]


def with_bands(table):
    return table.assign(band=pd.cut(table["depth"], DEPTH_BREAKS))


def grid():
    """Return 16 cells that lie well inside the simulated survey."""
    east, north = np.meshgrid([420.0, 440, 460, 480], [5020.0, 5040, 5060, 5080])
    columns = {"X": east.ravel(), "Y": north.ravel(), "depth": np.linspace(70, 280, 16)}
    columns["warmth"] = np.cos(np.arange(16))
    return with_bands(pd.DataFrame({**columns, "km2": np.linspace(300, 500, 16)}))


def answers(fit):
    """Return the tables that a user would ask of a fit, as lists."""
    used = [name for name in grid() if name in fit.model.data]
    new_rows = grid().assign(year=2003, zone="north", vessel=2)
    tables = {
        "summary": fit.summary(),
        "fitted": fit.predict().head(8),
        "new rows": fit.predict(new_rows).head(8),
        "effects": fit.random_effects().head(8),
        "index": fit.index("year", grid=grid()[[*used, "km2"]], weights="km2"),
    }
    columns = ["estimate", "se", "lower", "upper"]
    return {
        "parameters": list(fit.summary().index),
        "priors": [prior.to_text() for prior in fit.model.priors.values()],
        "tables": {name: table[columns].to_numpy().tolist() for name, table in tables.items()},
    }


def write_fixtures():
    table = with_bands(examples.table())
    fields = "depth + field(X, Y) + field(X, Y, time=year)"
    linked = "1 + field(X, Y, time=year, process='ar1', anisotropy=TRUE)"
    short_chains = {"chains": 2, "draws": 50, "progressbar": False}
    cases = {
        "smooth-reml": ("C(year) + s(depth, k=5) + (1|vessel)", cpg.glmm, {"reml": True}),
        "surfaces-map": ("C(year) + s(X, Y, k=8) + te(depth, warmth, k=3)", cpg.glmm, {}),
        "ar1-mle": ("depth + ar1(year)", cpg.glmm, {}),
        "walk-map": ("depth + rw(year)", cpg.glmm, {}),
        "field-mle": (fields, cpg.glmm, {}),
        "linked-map": (linked, cpg.glmm, {}),
        "delta-nuts": ("C(year) + s(depth, k=4) + field(X, Y)", cpg.delta, short_chains),
        "bands-mle": ("C(year) + band + (1|band:year)", cpg.glmm, {}),
    }
    expected = {}
    for name, (terms, factory, options) in cases.items():
        method = name.partition("-")[2].replace("reml", "mle")
        fit = examples.model(terms, factory, data=table).fit(method, 1, **options)
        fit.save(FIXTURES / f"format-2-{name}.nc")
        expected[name] = answers(cpg.load(FIXTURES / f"format-2-{name}.nc"))
    lines = [f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in expected.items()]
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    write_fixtures()

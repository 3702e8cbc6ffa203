"""Our fits against those of glmmTMB, mgcv and sdmTMB on simulated tables, with no need of R.

`benchmarks.peer_record` wrote the tables and the peers' results.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from tests.terms.test_reference_fits import ERROR_GAP, INDEX_GAP, LOGLIK_GAP

RECORD = Path(__file__).with_name("record")


def read(name):
    return pd.read_csv(RECORD / f"{name}.csv")


def each_fit_by(tool):
    entries = json.loads((RECORD / f"{tool}.json").read_text())
    return pytest.mark.parametrize("peer", entries.values(), ids=list(entries))


@each_fit_by("glmmTMB")
def test_mixed_models_match_glmmtmb(peer):
    table = read(peer["data"])
    if peer["rows"]:
        table = table.query(peer["rows"])
    fit = cpg.glmm(data=table, **peer["model"]).fit("mle", reml=peer["reml"])
    assert fit.converged
    assert fit.loglik == pytest.approx(peer["loglik"], abs=0.005)

    summary = fit.summary()
    coefficients = summary.drop(index=list(peer["parameters"]))
    assert_allclose(coefficients["se"], peer["se"], rtol=0.02)
    expected = dict(zip(coefficients.index, peer["coefficients"], strict=True)) | peer["parameters"]
    gaps = (summary["estimate"] - pd.Series(expected)) / summary["se"]
    assert np.isfinite(summary["se"]).all()
    assert_allclose(gaps, 0, atol=0.02)


@each_fit_by("mgcv")
def test_smooths_match_mgcv(peer):
    fit = cpg.glmm(peer["formula"], read("survey")).fit("mle", reml=True)
    assert fit.converged
    log_mean = np.log(fit.predict()["estimate"].to_numpy()[peer["at"]])
    assert_allclose((log_mean - peer["log_mean"]) / peer["se"], 0, atol=0.01)
    edf = fit.summary().attrs["edf"]
    in_mgcv_names = {name.replace("[", "").replace("]", ""): x for name, x in edf.items()}
    assert in_mgcv_names == pytest.approx(peer["edf"], abs=0.2)


@each_fit_by("sdmTMB")
def test_fields_and_their_indices_match_sdmtmb(peer):
    arguments = dict(peer["model"])
    factory = getattr(cpg, arguments.pop("factory"))
    mesh = cpg.Mesh(read("vertices").to_numpy(), read("triangles").to_numpy())
    fit = factory(data=read("survey"), mesh=mesh, **arguments).fit("mle")
    assert fit.converged
    assert len(fit.summary()) == peer["n_parameters"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=LOGLIK_GAP)

    index = fit.index("year", grid=read("grid"), weights="km2", bias_correct="epsilon")
    assert_allclose(index["estimate"], peer["index"], rtol=INDEX_GAP)
    assert_allclose(index["cv"], peer["index_log_se"], rtol=ERROR_GAP)

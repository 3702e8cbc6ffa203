"""Smooths against mgcv, AR(1) against glmmTMB and fields against sdmTMB, on real surveys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg

SMOOTHS = ["thin_plate", "cubic", "surface", "by_factor", "tensor", "cyclic"]
SERIES = ["ar1_by_stratum", "ar1_with_gaps"]
# The yellowtail survey takes too long for the suite; benchmarks/fields.py checks it.
FIELDS = [f"pcod_{x}" for x in ("space", "iid", "own_range", "anisotropic", "delta", "ar1", "rw")]
# What docs/validation.md claims against sdmTMB, times a margin: on another machine, rounding ends
# the search at a slightly different point.
MARGIN = 10
LOGLIK_GAP = MARGIN * 1e-8
INDEX_GAP = MARGIN * 1e-6
ERROR_GAP = MARGIN * 2e-4


@pytest.mark.parametrize("name", SMOOTHS)
def test_smooths_match_mgcv(name, reference):
    entry, table = reference("smooths.json", name)
    fit = cpg.glmm(entry["formula"], table).fit("mle", reml=True)
    assert fit.converged
    log_mean = np.log(fit.predict()["estimate"].iloc[entry["at"]])
    assert (np.abs(log_mean - entry["log_mean"]) < 0.01 * np.array(entry["se"])).all()
    ours = {
        x.replace("[", "").replace("]", ""): edf for x, edf in fit.summary().attrs["edf"].items()
    }
    theirs = {x: edf for x, edf in entry["edf"].items() if x != "s(vessel)"}
    assert ours == pytest.approx(theirs, abs=0.2)


@pytest.mark.parametrize("name", SERIES)
def test_ar1_matches_glmmtmb(name, reference):
    entry, table = reference("smooths.json", name)
    fit = cpg.glmm(entry["formula"], table).fit("mle")
    summary, count = fit.summary(), len(entry["estimate"])
    assert fit.loglik == pytest.approx(entry["loglik"], abs=0.005)
    expected = pd.Series(
        [*entry["estimate"], entry["sigma"], entry["rho"]], summary.index.delete([count, count + 1])
    )
    assert ((summary["estimate"] - expected) / summary["se"]).abs().max() < 0.02
    assert_allclose(summary["se"][:count], entry["se"], rtol=0.02)


def field_model(entry, table, shared, **changes):
    arguments = {
        **entry["model"],
        "mesh": cpg.read_mesh(shared / "reference" / entry["mesh"]),
        **changes,
    }
    return getattr(cpg, arguments.pop("factory"))(data=table, **arguments)


@pytest.mark.parametrize("name", FIELDS)
def test_fields_match_sdmtmb(name, reference, shared, shared_table):
    entry, table = reference("fields.json", name)
    fit = field_model(entry, table, shared).fit("mle")
    assert fit.converged
    assert len(fit.summary()) == entry["n_parameters"]
    assert fit.loglik == pytest.approx(entry["loglik"], abs=LOGLIK_GAP)
    if "index" in entry:
        expected, grid = pd.DataFrame(entry["index"]), shared_table(entry["grid"])
        index = fit.index("year", grid=grid, weights="km2", bias_correct="epsilon")
        assert list(index.index) == list(expected["year"])
        assert_allclose(index["estimate"], expected["estimate"], rtol=INDEX_GAP)
        assert_allclose(index["cv"], expected["log_se"], rtol=ERROR_GAP)


def test_our_own_mesh_gives_the_reference_index(reference, shared, shared_table):
    entry, table = reference("fields.json", "pcod_iid")
    fit, expected = (
        field_model(entry, table, shared, mesh=None).fit("mle"),
        pd.DataFrame(entry["index"]),
    )
    assert fit.converged
    index = fit.index(
        "year", grid=shared_table(entry["grid"]), weights="km2", bias_correct="epsilon"
    )
    gaps = np.log(index["estimate"].to_numpy() / expected["estimate"]) / expected["log_se"]
    # The reference depends on its mesh: sdmTMB's own move single years by 0.6 to 2.6 errors.
    assert gaps.abs().median() < 0.5
    assert gaps.abs().max() < 2

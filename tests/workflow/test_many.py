"""Many fits at once: on processes and on a Dask cluster on loopback, with failures and resuming."""

import os
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

import cpgbayes as cpg
from cpgbayes import parallel
from cpgbayes.parallel import Failure, run_tasks
from cpgbayes.workflow import studies
from tests import zoo

PRIORS = {"Intercept": "Normal(1, 0.3)", "scale(depth)": "Normal(0, 0.3)"}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def study(replicates=6, **options):
    return cpg.simulation_study(zoo.fit("tweedie"), replicates=replicates, index="year", **options)


def test_a_study_is_the_same_on_any_workers(client):
    alone = study(workers=1).estimates
    pd.testing.assert_frame_equal(study(workers=2).estimates, alone)
    pd.testing.assert_frame_equal(study(client=client).estimates, alone)


@pytest.mark.parametrize("where", ["processes", "dask"])
def test_a_killed_worker_or_an_error_costs_only_its_task(where, request, tmp_path):
    def die_once(marker):
        if not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(9)
        return "survived"

    tasks = {
        "once": partial(die_once, str(tmp_path / "died")),
        "error": partial(int, "x"),
        **{number: partial(pow, number, 2) for number in range(10)},
    }
    if where == "processes":
        tasks["always"] = partial(os._exit, 1)
    place = (2, None) if where == "processes" else (None, request.getfixturevalue("client"))
    outcomes = dict(run_tasks(tasks, "Tasks", *place, progressbar=False))
    assert outcomes.keys() == tasks.keys()
    assert outcomes["once"] == "survived"
    assert "ValueError" in str(outcomes["error"])
    assert [outcomes[number] for number in range(10)] == [number**2 for number in range(10)]
    assert where == "dask" or outcomes["always"] == Failure(str(outcomes["always"]), True)


def test_a_worker_that_dies_while_idle_costs_nothing(monkeypatch):
    pools = []
    start = parallel.one_worker
    monkeypatch.setattr(parallel, "one_worker", lambda: pools.append(start()) or pools[-1])
    # With no second attempt, a death that was counted against a task would fail it.
    monkeypatch.setattr(parallel, "_ATTEMPTS", 1)
    outcomes = run_tasks(dict.fromkeys(range(6), os.getpid), "Tasks", 2, None, progressbar=False)
    _, idle = next(outcomes)
    (pool,) = (pool for pool in pools if idle in pool._processes)
    psutil.Process(idle).kill()
    while pool._flags.broken is None:
        time.sleep(0.01)
    rest = [outcome for _, outcome in outcomes]
    assert [type(outcome) for outcome in rest] == [int] * 5


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    calls, real = [], studies._replicate

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(studies, "_replicate", counted)
    with pytest.raises(KeyboardInterrupt):
        study(workers=1, folder=tmp_path)
    (journal,) = tmp_path.iterdir()
    journal.write_bytes(journal.read_bytes()[:-9])
    resumed = study(workers=1, folder=tmp_path)
    assert len(calls) == 4 + 4
    pd.testing.assert_frame_equal(resumed.estimates, study(workers=1).estimates)
    assert not study(workers=1, folder=tmp_path, seed=9).estimates.equals(resumed.estimates)


def test_a_study_measures_a_known_bias_and_coverage():
    model = cpg.glmm("catch ~ 1", zoo.table("gaussian", rows=6), "gaussian", "identity")
    truth = {"Intercept": 3.0, "sigma": 2.0}
    summary = cpg.simulation_study(model, "wald", 600, truth=truth, workers=1).summary.loc["wald"]
    # With six rows the MLE of sigma has mean 0.8686 sigma, and z in place of t covers 86.6%.
    assert summary.at["sigma", "mean"] == pytest.approx(2 * 0.8686, abs=0.07)
    assert summary.at["Intercept", "coverage"] == pytest.approx(0.866, abs=0.04)
    assert summary.at["Intercept", "sd"] == pytest.approx(2 / np.sqrt(6), rel=0.1)


def test_failed_fits_are_counted_and_cover_nothing():
    model = cpg.glmm("catch ~ 1", zoo.table("poisson", rows=5), "poisson")
    result = cpg.simulation_study(
        model, ["mle", "profile"], 100, truth={"Intercept": -2}, workers=1
    )
    row = result.summary.loc["mle", "Intercept"]
    assert (
        row["failed"]
        == len(result.failures) / 2
        == pytest.approx(100 * np.exp(-5 * np.exp(-2)), abs=15)
    )
    assert row["coverage"] <= 1 - row["failed"] / 100
    assert "zero in every row" in result.failures["reason"].iloc[0]
    with pytest.raises(cpg.InputError, match="needs a finite value for Intercept"):
        cpg.simulation_study(model)


def test_calibration_passes_the_posterior_and_catches_the_mle():
    model = zoo.model(
        "poisson", "catch ~ scale(depth)", zoo.table("poisson", rows=4), priors=PRIORS
    )
    right = cpg.calibrate(model, 60, workers=1, chains=1, draws=200, tune=100)
    assert right.summary["uniform"].all()
    assert right.ranks.shape == (60, 2)
    tight = zoo.model("gaussian", "catch ~ 1", zoo.table("gaussian", rows=3), link="identity")
    wrong = cpg.calibrate(tight, 200, method="mle", workers=1)
    assert not wrong.summary.at["sigma", "uniform"]
    assert len(cpg.plots.calibration(wrong).axes) == 2


def test_fit_many_keeps_going_and_resumes(tmp_path):
    with pytest.warns(cpg.FitWarning):
        too_large = zoo.model(
            "tweedie",
            "catch ~ C(depth)",
            zoo.table().head(10).assign(x=1),
            dispersion="~ hooks + I(2 * hooks)",
        )
    models = {"a/b": zoo.model("tweedie"), "bad": too_large, "leaks": zoo.model("rlol")}
    with pytest.warns(cpg.FitWarning, match="1 of 3 fits failed: bad"):
        fits = cpg.fit_many(models, "mle", workers=2, folder=tmp_path)
    assert list(fits) == ["a/b", "leaks"]
    assert "parameters" in fits.failures["bad"]
    assert_allclose(fits["a/b"].summary(), zoo.fit("tweedie").summary())
    again = cpg.fit_many({"leaks": models["leaks"]}, "mle", folder=tmp_path)
    assert again["leaks"].result.info["seconds"] == fits["leaks"].result.info["seconds"]
    changed = cpg.fit_many(
        {"a/b": zoo.model("tweedie", data=zoo.table(seed=2))}, "mle", folder=tmp_path
    )
    assert changed["a/b"].loglik != fits["a/b"].loglik

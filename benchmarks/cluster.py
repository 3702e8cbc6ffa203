"""A batch of spatial fits on a local Dask cluster, with and without the death of a worker."""

import threading
import time
import warnings

import pandas as pd
import psutil
from distributed import Client, LocalCluster

import cpgbayes as cpg
from benchmarks.common import duration, markdown
from benchmarks.fields import SURVEY
from benchmarks.rows import once

SETTINGS = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}


def kill_a_busy_worker(client, cluster, killed, delay):
    """Wait until some fits are done, then kill one of our own workers in the middle of another."""
    time.sleep(delay)
    worker = next(iter(cluster.workers.values()))
    while not client.processing().get(worker.worker_address):
        time.sleep(0.05)
    killed.append(worker.pid)
    psutil.Process(worker.pid).kill()


if __name__ == "__main__":
    warnings.simplefilter("ignore", cpg.FitWarning)
    models = [cpg.glmm(SURVEY, cpg.datasets.survey(seed=seed)) for seed in range(16)]
    alone, expected = once(lambda: cpg.fit_many(models, "mle", workers=1))
    lines, killed = [("One process", duration(alone))], []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **SETTINGS) as cluster,
        Client(cluster) as client,
    ):
        cpg.fit_many(models[:2], "mle", client=client)  # the workers import the package
        for name in ("Two workers", "Two workers, one killed"):
            if "killed" in name:
                arguments = client, cluster, killed, alone / 4
                threading.Thread(target=kill_a_busy_worker, args=arguments, daemon=True).start()
            seconds, fits = once(lambda: cpg.fit_many(models, "mle", client=client))
            assert fits.keys() == expected.keys()
            for number, fit in fits.items():
                pd.testing.assert_frame_equal(fit.summary(), expected[number].summary(), rtol=1e-8)
            lines.append((name, duration(seconds)))
        assert killed
    markdown(pd.DataFrame(lines, columns=["16 spatial fits, all with the same answers", "Time"]))

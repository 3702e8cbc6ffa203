"""Threads share a process's settings, and ours leave them as they were."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import matplotlib as mpl
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cpgbayes as cpg
from cpgbayes.errors import library_warnings_ignored
from cpgbayes.findings import held_findings, warn, warning
from cpgbayes.plots.style import temporary_settings
from cpgbayes.threads import available_cores, share_out, single_blas_thread, using_cores
from tests import zoo
from tests.terms import examples


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


@contextmanager
def in_another_thread(context):
    """Enter a context in a second thread; yield a function that makes it leave."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(context.__enter__).result()
        yield lambda: thread.submit(context.__exit__, None, None, None).result()


@pytest.mark.usefixtures("two_blas_threads")
def test_the_blas_limit_lasts_until_the_last_thread_leaves():
    with in_another_thread(single_blas_thread()) as leave, single_blas_thread():
        leave()
        assert blas_threads() == {1}
    assert blas_threads() == {2}


def test_one_threads_silence_is_not_anothers():
    filters = list(warnings.filters)
    with in_another_thread(held_findings()) as leave:
        with pytest.warns(cpg.FitWarning, match="ours"):
            warn(warning("not-converged", "ours"))
        leave()
    with warnings.catch_warnings(action="error"):
        with in_another_thread(library_warnings_ignored()) as leave:
            with pytest.raises(UserWarning, match="theirs"):
                warnings.warn("theirs", stacklevel=1)
            with library_warnings_ignored("their"):
                leave()
                warnings.warn("theirs", stacklevel=1)
                with pytest.raises(UserWarning, match="another"):
                    warnings.warn("another", stacklevel=1)
        assert warnings.filters[0][0] == "error"
    assert warnings.filters == filters


def test_plots_in_two_threads_leave_matplotlibs_settings():
    before = mpl.rcParams["font.size"]
    inside, first_has_left = threading.Event(), threading.Event()

    def second():
        with temporary_settings({"font.size": before + 2}):
            inside.set()
            first_has_left.wait()

    thread = threading.Thread(target=second)
    with temporary_settings({"font.size": before + 1}):
        thread.start()
        inside.wait(0.2)  # in vain, if threads take turns
    first_has_left.set()
    thread.join()
    assert mpl.rcParams["font.size"] == before


@pytest.mark.usefixtures("two_blas_threads")
def test_fits_on_a_threaded_dask_client_are_right_and_leave_no_trace():
    distributed = pytest.importorskip("distributed")
    # One object under several names, so that the threads would share any work space that it has.
    spatial = examples.model("field")
    models = {f"field {number}": spatial for number in range(4)}
    models |= {name: zoo.model(name) for name in ("tweedie", "delta_gamma", "poisson", "gamma")}
    alone = cpg.fit_many(models, "map", workers=1)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    settings["protocol"] = "tcp://"
    with (
        distributed.Client(
            processes=False, n_workers=1, threads_per_worker=4, **settings
        ) as client,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        filters = list(warnings.filters)
        together = cpg.fit_many(models, "map", client=client)
        assert warnings.filters == filters
        warn(warning("not-converged", "a later warning"))
    assert str(caught[-1].message).startswith("a later warning")
    assert blas_threads() == {2}
    for name in models:
        pd.testing.assert_frame_equal(together[name].summary(), alone[name].summary())


LAZY_IMPORT_IN_THREADS = """
from functools import partial
import arviz_base, distributed
from scipy.special import logsumexp
from cpgbayes.parallel import run_tasks

settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
with distributed.Client(processes=False, n_workers=1, threads_per_worker=4, **settings) as client:
    tasks = {number: partial(logsumexp, [0.0]) for number in range(4)}
    print(*(outcome for _, outcome in run_tasks(tasks, "Tasks", None, client, False)))
"""


@pytest.mark.skipif(sys.version_info >= (3, 12, 3), reason="lazy imports are safe in threads")
def test_threads_do_not_meet_a_half_imported_jax():
    pytest.importorskip("distributed")
    command = [sys.executable, "-c", LAZY_IMPORT_IN_THREADS]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["0.0"] * 4


def test_shared_tasks_keep_their_order_and_have_one_core_each():
    both_running = threading.Barrier(2, timeout=60)

    def task(item):
        if item < 2:
            both_running.wait()
        return item, available_cores()

    with using_cores(2):
        assert share_out(task, range(9)) == [(item, 1) for item in range(9)]
        assert available_cores() == 2


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_a_shared_task_reaches_the_caller(failing):
    both_running = threading.Barrier(2, timeout=60)

    def task(item):
        both_running.wait()
        return 1 / (item - failing)

    with using_cores(2), pytest.raises(ZeroDivisionError):
        share_out(task, range(2))

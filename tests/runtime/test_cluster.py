"""A real Dask scheduler and worker processes, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from support import COHORT, EVENTS, VISITS, numbers, tied_cohort, tied_events, visits

import causurv as cs
from causurv.runtime.tasks import run_tasks


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize(
    "analyse",
    [
        lambda: cs.risk(tied_cohort(), **COHORT, horizon=5, variance="bootstrap", resamples=20),
        lambda: cs.hazard_difference(tied_cohort(200), **COHORT, learners="forest", folds=3),
        lambda: cs.mean_count(tied_events(), **EVENTS, horizon=5, folds=3),
        lambda: cs.treatment_timing(visits(), **VISITS | {"variance": "bootstrap"}, resamples=20),
        lambda: cs.risk(tied_cohort().eval("x = x.mask(x > 1)"), **COHORT, horizon=5, missing="impute", imputations=3),
    ],
    ids=["resamples", "forest-folds", "count-folds", "timing-resamples", "imputations"],
)
def test_the_cluster_gives_the_local_numbers(client, analyse):
    local, before = analyse(), tasks_run(client)
    with joblib.parallel_config(backend="dask"):
        remote = analyse()
    assert tasks_run(client) > before
    assert_array_equal(numbers(remote), numbers(local))
    assert remote.warnings == local.warnings


def test_data_goes_to_each_worker_once_and_tasks_have_one_thread(client):
    def inspect(data, item):
        import threadpoolctl

        from causurv.runtime import threads

        time.sleep(0.05)
        blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        data["seen"] = data.get("seen", 0) + 1
        return os.getpid(), data["seen"], threads.available(), max(blas)

    with joblib.parallel_config(backend="dask"):
        seen = pd.DataFrame(run_tasks(partial(inspect, {"matrix": np.zeros(10**5)}), range(30), "Tasks"))
    assert seen[0].nunique() == 2 and (seen[[2, 3]] == 1).all(axis=None)
    # Had a worker been sent a second copy, its count would have started again.
    assert (seen.groupby(0)[1].max() == seen.groupby(0).size()).all()


def test_the_command_line_reaches_the_scheduler(client):
    command = [sys.executable, "-m", "causurv", "study", "rava-1", "--replications=6", "--n=200"]
    before = tasks_run(client)
    remote = subprocess.run(
        [*command, "--scheduler", client.scheduler.address], capture_output=True, text=True, check=True
    )
    assert tasks_run(client) > before
    assert remote.stdout.strip() == str(cs.simulation.study("rava-1", replications=6, n=200, n_jobs=1))


def test_a_worker_killed_midway_changes_nothing(client):
    analyse = partial(cs.risk, tied_cohort(300), **COHORT, horizon=5, variance="bootstrap", resamples=400)
    before, victim, killed = tasks_run(client), next(iter(client.run(os.getpid).values())), threading.Event()

    def kill():
        deadline = time.monotonic() + 60
        while tasks_run(client) < before + 4 and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        killed.set()

    threading.Thread(target=kill).start()
    with joblib.parallel_config(backend="dask"):
        remote = analyse()
    assert killed.is_set()
    assert_array_equal(numbers(remote), numbers(analyse()))
    client.wait_for_workers(2, timeout=60)  # The other tests share this cluster, and may run later.


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        command = [sys.executable, "-m", "causurv", "study", "rava-1", "--scheduler", address]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "No Dask scheduler answers" in done.stderr and "Traceback" not in done.stderr

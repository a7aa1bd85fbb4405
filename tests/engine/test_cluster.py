import math
import os
import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxga
from tests.support import SQUARE, assert_same, bowl

PRIVATE = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **PRIVATE) as cluster,
        Client(cluster) as client,
    ):
        yield client


def killing_a_worker(client, generation):
    """A callback that kills a worker process outright, midway."""
    client.wait_for_workers(2)
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def callback(result):
        if result.nit.max() == generation:
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

    return {"callback": callback, "callback_every": generation}, killed


@pytest.mark.slow
def test_tiles_survive_the_loss_of_a_worker(client):
    options, killed = killing_a_worker(client, 30)
    assert_same(bowl(runs=20, workers=client, **options), bowl(runs=20))
    assert killed


def test_host_evaluations_survive_the_loss_of_a_worker(client):
    def run(**options):
        return jaxga.minimize(
            lambda x: math.hypot(*x), SQUARE, jaxga.GA(8), host=True, generations=6, **options
        )

    options, killed = killing_a_worker(client, 3)
    assert_same(run(workers=client, **options), run())
    assert killed


def on_host(objective=lambda x: math.hypot(*x), **options):
    return jaxga.minimize(objective, SQUARE, jaxga.GA(8), host=True, **{"generations": 2} | options)


@pytest.mark.slow
def test_only_running_time_counts_against_a_timeout(client):
    client.wait_for_workers(2)
    blockers = client.map(time.sleep, [1.5, 1.6], pure=False)
    assert on_host(workers=client, timeout=1).failures == 0 and blockers
    with pytest.warns(UserWarning, match="1 × TimeoutError"):
        result = on_host(
            lambda x: time.sleep(2 * (x[0] == 0)) or 1.0,
            workers=client,
            timeout=0.5,
            initial=[0, 0],
            generations=0,
        )
    assert result.failures == 1


def test_host_data_travel_once_and_leave_the_gpu_alone(client, monkeypatch):
    sent, submit = [], client.submit

    def measured(function, *arguments, **options):
        sent.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return submit(function, *arguments, **options)

    def objective(x, table):
        return x[0] + table[0] + (os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] != "false")

    monkeypatch.setattr(client, "submit", measured)
    result = on_host(objective, data=np.zeros(250_000), workers=client)
    assert result.fun == result.x[0] and len(sent) > 16 and 2e6 < sum(sent) < 2.1e6


def test_fits_on_a_cluster_equal_local_ones(client):
    x = np.linspace(0, 4, 9)
    curves = np.arange(1, 6)[:, None] * x + np.resize([0.1, -0.1], 9)

    def fit(**options):
        space = {"a": (-9, 9), "b": (-9, 9)}
        return jaxga.fit(lambda x, p: p["a"] * x + p["b"], x, curves, space, **options)

    np.testing.assert_array_equal(fit(workers=client).values, fit().values)


@pytest.fixture
def empty():
    """A cluster that has no worker yet. Its workers are threads, which start at once."""
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **PRIVATE
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def test_a_cluster_without_workers_is_waited_for(empty):
    cluster, client = empty
    threading.Timer(0.5, cluster.scale, [1]).start()
    with pytest.warns(UserWarning, match="no worker; waiting"):
        result = on_host(lambda block: np.hypot(*block.T), vectorized=True, workers=client)
    assert_same(result, on_host(lambda block: np.hypot(*block.T), vectorized=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the Dask cluster has no worker", "ignore:the connection")
@pytest.mark.parametrize("ending", ["cancel", "close"])
@pytest.mark.parametrize("run", [bowl, on_host])
def test_after_the_last_worker_has_left_the_best_so_far_is_returned(empty, run, ending):
    (cluster, client), cancel = empty, threading.Event()
    cluster.scale(1)
    client.wait_for_workers(1)

    def leave(result):
        if result.nit == 3:
            cluster.scale(0)
            while client.nthreads():
                time.sleep(0.01)
            threading.Timer(0.3, cancel.set if ending == "cancel" else client.close).start()

    result = run(generations=99, workers=client, cancel=cancel, callback=leave, callback_every=3)
    assert result.interrupted and result.fun == run(generations=3).fun
